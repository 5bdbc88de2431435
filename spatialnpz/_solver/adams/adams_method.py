"""An exponential Adams predictor-corrector of order 2 to 13, with variable steps (Shampine and Gordon 1975).

A step predicts from the last `order` points, evaluates the rates, corrects, and evaluates them again (PECE).
The result has the order `order` + 1.
"""

from collections.abc import Mapping

import numpy as np

from spatialnpz._solver.core.control import scaled_norm, set_tolerances
from spatialnpz._solver.core.seams import Method, restore, saved
from spatialnpz._solver.layout import ToMethod, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined, linked
from spatialnpz._solver.runtime.lanes import LANES, lanes, load, quad, shifted, store, store_at
from spatialnpz._solver.runtime.threads import run_job

from .adams_control import error_constant, plan_next_step, plan_retry
from .adams_state import MAX_ORDER, Adams, adams_at
from .one_cell_passes import one_cell_job
from .passes import CORRECTOR, DENSE_OUTPUT, PREDICTOR, WEIGHTS, finish_shift, grid_job, run_pass
from .stiffness import finish_stiffness_test, start_stiffness_test
from .weights import find_basis

_MAX_GRID_ORDER = 9  # higher orders need more frequent changes of step, which cost a grid more than they save
_POWER_INTEGRALS = 1 / np.arange(1, LANES + 1)  # ∫ θ^m dθ from 0 to 1, for m = 0, 1, ...
_SAVED = (
    *("order", "last_order", "depth", "ramping", "held_steps"),
    *("gaps", "stiff_steps", "fastest", "highest_error"),
)


@inlined
def _gaps_match_cache(adams: Adams) -> bool:
    j = adams.order - 1
    while j and adams.gaps[j] == adams.cached_gaps[j]:
        j -= 1
    return j == 0


@inlined
def _predict(w: Workspace, adams: Adams) -> None:
    """Predict the states at `trial_time` by Adams-Bashforth, with new weights if the steps have changed."""
    step, order, wide = w.trial_step, adams.order, lanes(0.0)
    gaps = load(wide, adams.gaps, 0)
    trial_gaps = shifted(gaps + step)
    store(adams.trial_gaps, 0, trial_gaps)
    store(adams.ratios, 0, trial_gaps / gaps)
    product = adams.ratios[0] = 1.0
    for j in range(1, adams.depth):
        product = adams.ratios[j] = product * adams.ratios[j]
    same = order == adams.cached_order and step == adams.cached_step
    adams.new_weights = not (same and adams.has_weights and _gaps_match_cache(adams))
    if adams.new_weights:
        adams.new_moments = adams.has_weights or not same
        inverse = 1.0 / trial_gaps
        find_basis(adams.polynomials, step * inverse, shifted(gaps) * inverse, order)
        store(adams.cached_gaps, 0, gaps)
        adams.has_weights = adams.trial_gaps[order - 1] == adams.gaps[order - 1]
        adams.cached_order, adams.cached_step = order, step
        adams.error_constant = error_constant(adams)
        if w.entries > 1 and not adams.own_weights:
            run_job(w.team, adams.job_function, WEIGHTS, 1)
    w.stencil = adams.order + 1
    run_pass(w, adams, PREDICTOR)
    adams.shift_pending = 0


@inlined
def _correct(w: Workspace, adams: Adams) -> None:
    """Correct the states by Adams-Moulton, and set `w.error` from the size of the correction."""
    run_pass(w, adams, CORRECTOR)
    for state in range(0, w.in_quads, 4):
        store_at(w.round_off_time, state, quad(adams.spans[0][0]))
    for state in range(w.in_quads, w.states):
        w.round_off_time[state] = adams.spans[w.operator[state]][0]
    set_tolerances(w)
    w.error = adams.error_constant * scaled_norm(w)
    start_stiffness_test(w, adams)


@inlined
def _accept(w: Workspace, adams: Adams) -> None:
    adams.last_order = adams.order
    adams.depth = min(adams.depth + 1, min(adams.order + 1, adams.max_order) + 1)
    adams.shift_pending = 1
    store(adams.shift_ratios, 0, load(lanes(0.0), adams.ratios, 0))
    store(adams.gaps, 0, load(lanes(0.0), adams.trial_gaps, 0))
    plan_next_step(w, adams)


@compiled
def _interpolate(w: Workspace, adams: Adams) -> None:
    """Set `w.between` to the states at `w.elapsed` into the last step."""
    gaps = load(lanes(0.0), adams.gaps, 0)
    offsets = (shifted(gaps) - adams.gaps[1]) / gaps
    find_basis(adams.output_polynomials, w.elapsed / gaps, offsets, adams.last_order)
    finish_shift(w, adams)
    run_pass(w, adams, DENSE_OUTPUT)


def adams_request(w: Workspace, request: int) -> None:
    """Answer a request `ToMethod`. The last branch is FLUSH."""
    adams = adams_at(w.method)
    if request == ToMethod.PREDICT:
        _predict(w, adams)
    elif request == ToMethod.CORRECT:
        _correct(w, adams)
    elif request == ToMethod.REVIEW:
        if adams.defect:
            finish_stiffness_test(w, adams)
    elif request == ToMethod.ACCEPT:
        _accept(w, adams)
    elif request == ToMethod.REJECT:
        plan_retry(w, adams)
    elif request == ToMethod.RESTART:
        adams.depth = adams.order = adams.ramping = adams.shift_pending = 1
        adams.fastest = 0.0
    elif request == ToMethod.INTERPOLATE:
        _interpolate(w, adams)
    else:
        finish_shift(w, adams)


class AdamsMethod(Method):
    name = "adams"

    def __init__(self, w: Workspace) -> None:
        """Compile the method, and allocate its differences and weights."""
        on_grid = w.entries > 1
        width, max_order = (LANES, _MAX_GRID_ORDER) if on_grid else (1, MAX_ORDER)
        vectors, terms, pitch = w.stride // width, max_order + 2, -(-w.channels // 4) * 4
        self._w, weight_sets = w, 1 if w.in_cells else vectors
        self.function = linked(adams_request, not on_grid)
        self.struct: Adams = Adams(
            job_function=linked(grid_job if on_grid else one_cell_job, not on_grid),
            own_weights=not w.in_cells,
            order=1,
            depth=1,
            max_order=max_order,
            terms=terms,
            pitch=pitch,
            power_integrals=_POWER_INTEGRALS,
        )
        self.struct.allocate(
            differences=(vectors, w.channels, terms, LANES) if on_grid else (terms, pitch),
            weights=(weight_sets, w.operators, terms, width),
            scratch=(w.team.threads, max(w.operators * terms * width, pitch, LANES)),
            **dict.fromkeys(("spans", "correctors"), (w.operators, weight_sets * width)),
            **dict.fromkeys(("polynomials", "output_polynomials"), (LANES, LANES)),
            **dict.fromkeys(("ratios", "shift_ratios", "gaps", "trial_gaps", "cached_gaps"), LANES),
        )

    def take_over(self, w: Workspace) -> None:
        super().take_over(w)
        self.struct.stiff_steps = 0

    def _differences_view(self) -> np.ndarray:
        """Return the valid differences as (term, channel, vector, lane), or (term, channel) in one cell."""
        if self._w.entries > 1:
            return self.struct.differences.transpose(2, 1, 0, 3)[: self.struct.depth]
        return self.struct.differences[: self.struct.depth, : self._w.channels]

    def save(self) -> dict[str, np.ndarray]:
        rows = self._differences_view().reshape(self.struct.depth, self._w.channels, -1)
        return saved(self.struct, _SAVED) | {"differences": rows[:, :, : self._w.entries].copy()}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        w = self._w
        restore(self.struct, _SAVED, state)
        padded = np.zeros((self.struct.depth, w.channels, w.stride))
        padded[:, :, : w.entries] = state["differences"]
        self._differences_view()[...] = padded.reshape(self._differences_view().shape)
