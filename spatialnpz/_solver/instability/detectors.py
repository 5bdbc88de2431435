"""The one request through which the time loop reaches the detectors, and the warnings that they give."""

import math
from collections.abc import Iterator

import numpy as np

from spatialnpz._model.expressions.graph import GRID
from spatialnpz._solver.bdf.bdf_state import bdf_at
from spatialnpz._solver.core.seams import Method
from spatialnpz._solver.layout import ToDetectors, Workspace
from spatialnpz._solver.runtime.jit import linked
from spatialnpz._solver.runtime.pointers import call
from spatialnpz._solver.runtime.structs import viewer
from spatialnpz._solver.setup.assembly import Assembly
from spatialnpz._solver.setup.starting_state import StartingState

from .damped_growth import has_damped_growth
from .detector_state import Detectors
from .drift import check_drift, make_drift
from .rest_states import check_departure, check_fronts

_VISIBLE_GROWTH = 20.0  # e-folds that raise round-off, or the error of the steps, to a visible size
_detectors_at = viewer(Detectors)


def detectors_request(w: Workspace, request: int) -> None:
    detectors = _detectors_at(w.detectors)
    if request == ToDetectors.STEPPED_IMPLICITLY:
        call(detectors.sample_function, (w, bdf_at(w.method)))
    elif request != ToDetectors.RESTARTED:
        check_departure(w, detectors)
        if detectors.check_function:
            call(detectors.check_function, (w, detectors))
    elif w.guards.switches or w.track_count:  # what follows may move for other reasons than instability
        detectors.min_rate = math.inf


def attach_detectors(w: Workspace, assembly: Assembly, is_forced: bool) -> Detectors:
    """Make the detectors' struct, and enter it in the workspace."""
    is_forced |= not assembly.outline.is_undisturbed
    detectors, equations = Detectors(is_forced=is_forced, min_rate=np.inf), assembly.problem.equations
    detectors.fill(departure_times=[np.inf, np.inf], drift=make_drift(w))
    detectors.allocate(rest_sizes=w.fields, is_uncoupled=w.fields, front_growth=w.fields)
    if w.entries > 1:
        others = {*(field.name for field in equations.fields), *equations.memories, GRID}
        detectors.is_uncoupled[:] = [field.rate.names & others == {field.name} for field in equations.fields]
        detectors.check_function = linked(check_fronts) if detectors.is_uncoupled.any() else 0
    elif len(detectors.drift.errors):  # `make_drift` leaves it empty where that check does not apply
        detectors.check_function = linked(check_drift, True)
    w.fill(detectors=detectors.address, detectors_function=linked(detectors_request, w.entries == 1))
    return detectors


def instability_doubts(
    w: Workspace, detectors: Detectors, method: Method, starting: StartingState, assembly: Assembly
) -> Iterator[str]:
    """Yield a warning if the result depends on a perturbation that the error control did not resolve."""
    still, grown = detectors.departure_times.tolist()
    advice = "Start further from it, or lower solver.rtol."
    if grown < math.inf:
        yield (
            f"At t = {still:.6g} the state lay within about solver.rtol of an unstable equilibrium, and by "
            f"t = {grown:.6g} it has left it. The disturbance that grew was too small for the error control, "
            f"so its size and timing are not to be trusted. {advice}"
        )
    elif detectors.drift.times[1]:
        yield (
            "From about t = {:.6g} the state drifted along an unstable equilibrium, and by t = {:.6g} it has "
            "left it. The disturbance that grew was too small for the error control, so its timing is not to "
            "be trusted. Lower solver.rtol, or add a disturbance, such as a small periodic forcing."
        ).format(*detectors.drift.times)
    elif method.implicit and has_damped_growth(w, method.struct, assembly, starting.initial_states):
        yield (
            "The run rests on an unstable equilibrium, or drifts along one. The implicit method damps the "
            f"disturbances that would take it away, since they are below solver.rtol. {advice}"
        )
    for field in np.flatnonzero(detectors.front_growth > _VISIBLE_GROWTH) if w.entries > 1 else ():
        yield (
            f"A front in {assembly.inputs[field]} runs into an unstable value other than 0, where the tiny "
            "departures that set its speed are lost in rounding. Write the equation for the departure "
            "instead."
        )
