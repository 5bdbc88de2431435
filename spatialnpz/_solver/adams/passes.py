"""The passes over the entries that make up a step, each on the vectors from `start` to `stop`.

`zero` says what a vector is: `Lanes` on a grid, and a float where there is one cell.
"""

from spatialnpz._solver.core.evaluation import deliver_share
from spatialnpz._solver.layout import BLOCK, Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import LANES, Lanes, absolute, lanes, load, store, total, width
from spatialnpz._solver.runtime.structs import Floats, skip
from spatialnpz._solver.runtime.threads import run_job

from .state import Adams, adams_at
from .weights import find_weights

PREDICTING, CORRECTING, SHIFTING, MEASURING, SAMPLING = range(5)


@inlined
def _differences(w: Workspace, adams: Adams, zero: Lanes, vector: int, channel: int) -> Floats:
    return skip(adams.differences, (vector * w.channels + channel) * adams.terms * width(zero))


@inlined
def _weights(w: Workspace, adams: Adams, zero: Lanes, vector: int, operator: int) -> Floats:
    return skip(adams.weights, (vector * w.operators + operator) * adams.terms * width(zero))


@inlined
def shift_differences(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int) -> None:
    """Move the differences on to the accepted point."""
    last, ratios = adams.depth - 1, adams.shift_ratios
    for vector in range(start, stop):
        for channel in range(w.channels):
            differences = _differences(w, adams, zero, vector, channel)
            carry = load(zero, w.forcing[channel], vector)
            for j in range(last):
                earlier = load(zero, differences, j)
                store(differences, j, carry)
                carry -= ratios[j] * earlier
            store(differences, last, carry)


@inlined
def _weigh(w: Workspace, adams: Adams, zero: Lanes, vector: int) -> None:
    for operator in range(w.operators):
        weights, decay = _weights(w, adams, zero, vector, operator), load(zero, w.decay[operator], vector)
        find_weights(weights, adams.polynomials, decay, adams.trial_gaps[1], adams.order)
        store(adams.spans[operator], vector, load(zero, weights, 1))
        store(adams.correctors[operator], vector, load(zero, weights, 1 + adams.order))


@compiled
def predict(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int) -> None:
    """Adams-Bashforth: extrapolate each channel through `order` points, and integrate that."""
    order, ratios = adams.order, adams.ratios
    for vector in range(start, stop):
        if adams.unshifted:
            shift_differences(w, adams, zero, vector, vector + 1)
        if adams.new_weights:
            _weigh(w, adams, zero, vector)
        for row in range(w.rows):
            differences = _differences(w, adams, zero, vector, w.channel[row])
            weights = _weights(w, adams, zero, vector, w.operator[row])
            extrapolated = integral = zero
            for j in range(order):
                term = ratios[j] * load(zero, differences, j)
                extrapolated += term
                integral += load(zero, weights, 1 + j) * term
            store(w.extrapolated[w.channel[row]], vector, extrapolated)
            if row < w.states:
                value = (
                    load(zero, weights, 0) * load(zero, w.solution[w.present + row], vector)
                    + w.gain[row] * integral
                )
                store(w.solution[w.trial + row], vector, value)
                deliver_share(w, row, vector, value)


@compiled
def correct(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """Adams-Moulton: add the term of the new point. Sum its effect on each row, and the size of each row.

    A chain is corrected link by link, so that a short delay passes its source straight through.
    """
    for row in range(w.rows):
        forcing, extrapolated = w.forcing[w.channel[row]], w.extrapolated[w.channel[row]]
        effect = size = zero
        for vector in range(start, stop):
            if w.link[row] >= 0:
                store(forcing, vector, load(zero, w.solution[w.trial + w.link[row]], vector))
            value = load(zero, forcing, vector)
            surplus = w.gain[row] * (value - load(zero, extrapolated, vector))
            if row < w.states:
                trial = w.solution[w.trial + row]
                value = (
                    load(zero, trial, vector)
                    + load(zero, adams.correctors[w.operator[row]], vector) * surplus
                )
                store(trial, vector, value)
                deliver_share(w, row, vector, value)
                surplus *= load(zero, adams.spans[w.operator[row]], vector)
            if width(zero) > 1 and row < w.weighed:
                surplus *= load(zero, w.scales[row], vector)
            effect += absolute(surplus)
            size += absolute(value)
        sums[row], sums[w.rows + row] = total(effect), total(size)


@compiled
def measure_difference(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """As the first sum of `correct`, for the stored difference `measured_order`."""
    for row in range(w.rows):
        effect = zero
        for vector in range(start, stop):
            surplus = load(zero, _differences(w, adams, zero, vector, w.channel[row]), adams.measured_order)
            if row < w.states:
                surplus *= load(zero, adams.spans[w.operator[row]], vector)
            if width(zero) > 1 and row < w.weighed:
                surplus *= load(zero, w.scales[row], vector)
            effect += absolute(surplus)
        sums[row] = w.gain[row] * total(effect)


@compiled
def sample(w: Workspace, adams: Adams, zero: Lanes, start: int, stop: int, weights: Floats) -> None:
    """The states at `elapsed` into the last step, by `sample_polynomials`."""
    for vector in range(start, stop):
        for state in range(w.states):
            if state == 0 or w.operator[state] != w.operator[state - 1]:
                decay = load(zero, w.decay[w.operator[state]], vector)
                find_weights(weights, adams.sample_polynomials, decay, w.elapsed, adams.last_order)
            differences = _differences(w, adams, zero, vector, w.channel[state])
            integral = zero
            for j in range(adams.last_order + 1):
                integral += load(zero, weights, 1 + j) * load(zero, differences, j)
            value = (
                load(zero, weights, 0) * load(zero, w.solution[w.trial + state], vector)
                + w.gain[state] * integral
            )
            store(w.between[state], vector, value)


@inlined
def _do(w: Workspace, zero: Lanes, job: int, block: int, thread: int, start: int, stop: int) -> None:
    adams = adams_at(w.method)
    if job == PREDICTING:
        predict(w, adams, zero, start, stop)
    elif job == CORRECTING:
        correct(w, adams, zero, start, stop, w.sums[block])
    elif job == SHIFTING:
        shift_differences(w, adams, zero, start, stop)
    elif job == MEASURING:
        measure_difference(w, adams, zero, start, stop, w.sums[block])
    else:
        sample(w, adams, zero, start, stop, adams.scratch[thread])


def point_job(w: Workspace, job: int, block: int, thread: int) -> None:
    _do(w, 0.0, job, 0, 0, 0, 1)


def grid_job(w: Workspace, job: int, block: int, thread: int) -> None:
    stop = min((block + 1) * BLOCK, w.stride) // LANES
    _do(w, lanes(0.0), job, block, thread, block * (BLOCK // LANES), stop)


@compiled
def run_pass(w: Workspace, adams: Adams, job: int) -> None:
    run_job(w.team, adams.job_function, job, w.blocks)


@compiled
def settle(w: Workspace, adams: Adams) -> None:
    """Bring the differences up to the last step. The next prediction does so in passing, if left to."""
    if adams.unshifted:
        run_pass(w, adams, SHIFTING)
        adams.unshifted = 0
