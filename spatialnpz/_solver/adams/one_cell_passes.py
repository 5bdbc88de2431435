"""The passes of a step in a well-mixed run. SIMD vectors then run across the channels and the fields."""

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import shift
from spatialnpz._solver.runtime.jit import inlined
from spatialnpz._solver.runtime.lanes import LANES, Lanes, absolute, lanes, load_at, quad, quad_at, store_at
from spatialnpz._solver.runtime.pointers import skip

from .adams_state import Adams, adams_at
from .passes import CORRECTOR, DIFFERENCE, PREDICTOR, SHIFT, advance, do_job, extrapolate, weights_of
from .weights import find_scalar_weights


@inlined
def _set_trial_quad(w: Workspace, field: int, values: Lanes) -> None:
    store_at(w.solution[w.trial], field, values)
    store_at(w.cells[0], field, values)


@inlined
def _extrapolate_channels(w: Workspace, adams: Adams, zero: Lanes, first: int) -> None:
    sums = extrapolate(adams, zero, skip(adams.differences, first), adams.pitch, 0.0, adams.weights)
    store_at(w.extrapolated[0], first, sums[0])
    store_at(adams.scratch[0], first, sums[1])


@inlined
def _predict_one_cell(w: Workspace, adams: Adams, job: int) -> None:
    """Predict many states at a time with the first state's decay, then redo those that decay differently."""
    pitch, integrals, ratios, depth = adams.pitch, adams.scratch[0], adams.shift_ratios, adams.depth
    whole = pitch - pitch % LANES
    for first in range(0, whole if adams.shift_pending else 0, LANES):
        shift(load_at(lanes(0.0), w.forcing[0], first), skip(adams.differences, first), pitch, ratios, depth)
    for first in range(whole, pitch if adams.shift_pending else 0, 4):
        shift(quad_at(w.forcing[0], first), skip(adams.differences, first), pitch, ratios, depth)
    if job == SHIFT:
        return
    for operator in range(w.operators if adams.new_weights else 0):
        weights = weights_of(w, adams, 0.0, 0, operator)
        find_scalar_weights(weights, adams, w.decay[operator][0], adams.trial_gaps[1], adams.order)
        adams.spans[operator][0], adams.correctors[operator][0] = weights[1], weights[1 + adams.order]
    for first in range(0, whole, LANES):
        _extrapolate_channels(w, adams, lanes(0.0), first)
    for first in range(whole, pitch, 4):
        _extrapolate_channels(w, adams, quad(0.0), first)
    for state in range(0, w.in_quads, 4):
        present = quad_at(w.solution[w.present], state)
        _set_trial_quad(w, state, adams.weights[0] * present + quad_at(integrals, w.links + state))
    for state in range(w.in_quads, w.states):
        channel, weights = w.channel[state], weights_of(w, adams, 0.0, 0, w.operator[state])
        integral = integrals[channel]
        if w.operator[state]:
            integral = extrapolate(adams, 0.0, skip(adams.differences, channel), pitch, 0.0, weights)[1]
        advance(w, state, 0, weights, integral)


@inlined
def _correct_quads(w: Workspace, adams: Adams) -> None:
    span, corrector = adams.spans[0][0], adams.correctors[0][0]
    for field in range(0, w.in_quads, 4):
        defect = quad_at(w.forcing[w.links], field) - quad_at(w.extrapolated[w.links], field)
        values = quad_at(w.solution[w.trial], field) + corrector * defect
        _set_trial_quad(w, field, values)
        store_at(w.sums[0], field, absolute(span * defect))
        store_at(w.sums[0], w.rows + field, absolute(values))


def one_cell_job(w: Workspace, job: int, block: int, thread: int) -> None:
    adams = adams_at(w.method)
    if job in (PREDICTOR, SHIFT):
        _predict_one_cell(w, adams, job)
        return
    if job == CORRECTOR:
        _correct_quads(w, adams)
    for field in range(0, w.in_quads if job == DIFFERENCE else 0, 4):
        differences = quad_at(adams.differences, adams.measured_order * adams.pitch + w.links + field)
        store_at(w.sums[0], field, absolute(adams.spans[0][0] * differences))
    do_job(w, adams, 0.0, job, 0, 0, 0, 1)
