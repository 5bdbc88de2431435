"""The passes over the grid that make up an Adams step, each on the SIMD vectors from `start` to `stop`.

The type of `zero` says what a vector is: `Lanes` on a grid, and a float where there is one cell.
"""

from spatialnpz._solver.core.evaluation import deliver_share
from spatialnpz._solver.layout import BLOCK, Workspace
from spatialnpz._solver.runtime.array_loops import shift
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import LANES, Lanes, absolute, lanes, load, load_at, store, total, width
from spatialnpz._solver.runtime.pointers import Floats, skip
from spatialnpz._solver.runtime.threads import run_job

from .adams_state import Adams, adams_at
from .weights import find_moments, find_weights

PREDICTOR, CORRECTOR, SHIFT, DIFFERENCE, DENSE_OUTPUT, WEIGHTS = range(6)


@inlined
def _differences(w: Workspace, adams: Adams, zero: Lanes, vector: int, channel: int) -> tuple[Floats, int]:
    """Return a pointer to a channel's first difference, and the distance in floats to the next."""
    if width(zero) < LANES:
        return skip(adams.differences, channel), adams.pitch
    return skip(adams.differences, (vector * w.channels + channel) * adams.terms * LANES), LANES


@inlined
def weights_of(w: Workspace, adams: Adams, zero: Lanes, vector: int, operator: int) -> Floats:
    place = vector * adams.own_weights * w.operators + operator
    return skip(adams.weights, place * adams.terms * width(zero))


@inlined
def extrapolate(
    adams: Adams, zero: Lanes, differences: Floats, pitch: int, like: Lanes, weights: Floats
) -> tuple[Lanes, Lanes]:
    """Return a channel extrapolated through `order` points, and its integral over the step."""
    extrapolated = integral = zero
    for j in range(adams.order):
        term = adams.ratios[j] * load_at(zero, differences, j * pitch)
        extrapolated += term
        integral += load(like, weights, 1 + j) * term
    return extrapolated, integral


@inlined
def advance(w: Workspace, state: int, vector: int, weights: Floats, integral: Lanes) -> None:
    """Set a state's trial value to exp(-λh) y + gain × integral, and pass it to the rates' inputs."""
    present = load(integral, w.solution[w.present + state], vector)
    value = load(integral, weights, 0) * present + w.gain[state] * integral
    store(w.solution[w.trial + state], vector, value)
    deliver_share(w, state, vector, value)


@compiled
def _update_weights(w: Workspace, adams: Adams, vector: int, out: Floats) -> None:
    zero = lanes(0.0)
    for operator in range(w.operators):
        moments = weights_of(w, adams, zero, vector, operator)
        weights = skip(out, operator * adams.terms * LANES)
        if adams.new_moments or not adams.own_weights:
            find_moments(moments, load(zero, w.decay[operator], vector), adams.trial_gaps[1], adams.order)
        find_weights(zero, weights, moments, adams.polynomials, adams.order, 1)
        store(adams.spans[operator], vector, load(zero, weights, 1))
        store(adams.correctors[operator], vector, load(zero, weights, 1 + adams.order))


@compiled
def _predict_grid(w: Workspace, adams: Adams, job: int, start: int, stop: int, scratch: Floats) -> None:
    """Add a pending point to the differences. Then, unless the job is SHIFT, predict by Adams-Bashforth."""
    zero = lanes(0.0)
    for vector in range(start, stop):
        for channel in range(w.channels if adams.shift_pending else 0):
            differences, pitch = _differences(w, adams, zero, vector, channel)
            shift(load(zero, w.forcing[channel], vector), differences, pitch, adams.shift_ratios, adams.depth)
        if job == SHIFT:
            continue
        own = weights_of(w, adams, zero, vector, 0) if adams.has_weights or not adams.own_weights else scratch
        if adams.new_weights and adams.own_weights:
            _update_weights(w, adams, vector, own)
        for row in range(w.rows):
            channel, weights = w.channel[row], skip(own, w.operator[row] * adams.terms * LANES)
            differences, pitch = _differences(w, adams, zero, vector, channel)
            extrapolated, integral = extrapolate(adams, zero, differences, pitch, zero, weights)
            store(w.extrapolated[channel], vector, extrapolated)
            if row < w.states:
                advance(w, row, vector, weights, integral)


@compiled
def correct(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """Add the Adams-Moulton term of the new point. Set `sums` to each row's error, then to each row's size.

    A chain is corrected link by link, so that a short delay passes its source straight through.
    """
    for row in range(w.in_quads, w.rows):
        forcing, extrapolated = w.forcing[w.channel[row]], w.extrapolated[w.channel[row]]
        error = size = zero
        for vector in range(start, stop):
            if w.link[row] >= 0:
                store(forcing, vector, load(zero, w.solution[w.trial + w.link[row]], vector))
            value = load(zero, forcing, vector)
            defect = w.gain[row] * (value - load(zero, extrapolated, vector))
            if row < w.states:
                trial = w.solution[w.trial + row]
                corrector = load(zero, adams.correctors[w.operator[row]], vector * adams.own_weights)
                value = load(zero, trial, vector) + corrector * defect
                store(trial, vector, value)
                deliver_share(w, row, vector, value)
                defect *= load(zero, adams.spans[w.operator[row]], vector * adams.own_weights)
            if width(zero) > 1 and row < w.scaled_rows:
                defect *= load(zero, w.scales[row], vector)
            error += absolute(defect)
            size += absolute(value)
        sums[row], sums[w.rows + row] = total(error), total(size)


@compiled
def sum_difference(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """Set `sums` to each row's error as `correct` does, but from the stored difference `measured_order`."""
    for row in range(w.in_quads, w.rows):
        error = zero
        for vector in range(start, stop):
            differences, pitch = _differences(w, adams, zero, vector, w.channel[row])
            defect = load_at(zero, differences, adams.measured_order * pitch)
            if row < w.states:
                defect *= load(zero, adams.spans[w.operator[row]], vector * adams.own_weights)
            if width(zero) > 1 and row < w.scaled_rows:
                defect *= load(zero, w.scales[row], vector)
            error += absolute(defect)
        sums[row] = w.gain[row] * total(error)


@compiled
def interpolate(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, weights: Floats) -> None:
    """Set `w.between` by integrating `output_polynomials` from the start of the last step."""
    for vector in range(start, stop):
        for state in range(w.states):
            is_first = state == 0 and (vector == start or adams.own_weights or w.operators > 1)
            if is_first or w.operator[state] != w.operator[max(state - 1, 0)]:
                decay = load(zero, w.decay[w.operator[state]], vector * adams.own_weights)
                find_moments(weights, decay, w.elapsed, adams.last_order)
                find_weights(zero, weights, weights, adams.output_polynomials, adams.last_order, 0)
            differences, pitch = _differences(w, adams, zero, vector, w.channel[state])
            integral = zero
            for j in range(adams.last_order + 1):
                integral += load(zero, weights, 1 + j) * load_at(zero, differences, j * pitch)
            earlier = load(zero, w.solution[w.trial + state], vector)
            store(w.between[state], vector, load(zero, weights, 0) * earlier + w.gain[state] * integral)


@inlined
def do_job(
    w: Workspace, adams: Adams, zero: Lanes, job: int, block: int, thread: int, start: int, stop: int
) -> None:
    if job == CORRECTOR:
        correct(w, adams, zero, start, stop, w.sums[block])
    elif job == DIFFERENCE:
        sum_difference(w, adams, zero, start, stop, w.sums[block])
    else:
        interpolate(w, adams, zero, start, stop, adams.scratch[thread])


def grid_job(w: Workspace, job: int, block: int, thread: int) -> None:
    adams = adams_at(w.method)
    start, stop = block * (BLOCK // LANES), min((block + 1) * BLOCK, w.stride) // LANES
    if job in (PREDICTOR, SHIFT):
        _predict_grid(w, adams, job, start, stop, adams.scratch[thread])
    elif job == WEIGHTS:
        _update_weights(w, adams, 0, adams.weights)
    else:
        do_job(w, adams, lanes(0.0), job, block, thread, start, stop)


@compiled
def run_pass(w: Workspace, adams: Adams, job: int) -> None:
    run_job(w.team, adams.job_function, job, w.blocks)


@compiled
def finish_shift(w: Workspace, adams: Adams) -> None:
    """Add the last accepted point to the differences now, instead of during the next prediction."""
    if adams.shift_pending:
        run_pass(w, adams, SHIFT)
        adams.shift_pending = 0
