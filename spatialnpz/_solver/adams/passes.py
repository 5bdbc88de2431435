"""The passes over the modes that make up a step, each on the vectors of modes from `start` to `stop`.

`zero` says what a vector is: `Lanes` on a grid, and a float where there is one mode.
"""

import math

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import Lanes, absolute, load, store, total, width
from spatialnpz._solver.runtime.structs import Floats, skip

from .weights import find_weights


@inlined
def _differences(w: Workspace, zero: Lanes, vector: int, channel: int) -> Floats:
    return skip(w.differences, (vector * w.channels + channel) * w.terms * width(zero))


@inlined
def _weights(w: Workspace, zero: Lanes, vector: int, operator: int) -> Floats:
    return skip(w.weights, (vector * w.operators + operator) * w.terms * width(zero))


@inlined
def _deliver(w: Workspace, state: int, vector: int, value: Lanes) -> None:
    """Put a state's share into the input of the rate function that it feeds."""
    if w.target[state] >= 0:
        cells = w.cells[w.target[state]]
        share = w.share[state] * value
        store(cells, vector, share if w.opens[state] else share + load(value, cells, vector))


@inlined
def shift_differences(w: Workspace, zero: Lanes, start: int, stop: int) -> None:
    """Move the differences on to the accepted point."""
    last, ratios = w.depth - 1, w.shift_ratios
    for vector in range(start, stop):
        for channel in range(w.channels):
            differences = _differences(w, zero, vector, channel)
            carry = load(zero, w.forcing[channel], vector)
            for j in range(last):
                earlier = load(zero, differences, j)
                store(differences, j, carry)
                carry -= ratios[j] * earlier
            store(differences, last, carry)


@inlined
def _weigh(w: Workspace, zero: Lanes, vector: int) -> None:
    for operator in range(w.operators):
        weights, decay = _weights(w, zero, vector, operator), load(zero, w.decay[operator], vector)
        find_weights(weights, w.polynomials, decay, w.trial_gaps[1], w.order)
        store(w.spans[operator], vector, load(zero, weights, 1))
        store(w.correctors[operator], vector, load(zero, weights, 1 + w.order))


@compiled
def predict(w: Workspace, zero: Lanes, start: int, stop: int) -> None:
    """Adams-Bashforth: extrapolate each channel through `order` points, and integrate that."""
    order, ratios = w.order, w.ratios
    for vector in range(start, stop):
        if w.unshifted:
            shift_differences(w, zero, vector, vector + 1)
        if w.new_weights:
            _weigh(w, zero, vector)
        for row in range(w.rows):
            differences = _differences(w, zero, vector, w.channel[row])
            weights = _weights(w, zero, vector, w.operator[row])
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
                _deliver(w, row, vector, value)


@compiled
def correct(w: Workspace, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """Adams-Moulton: add the term of the new point. Sum that term's effect on each row, and the row's size.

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
                    load(zero, trial, vector) + load(zero, w.correctors[w.operator[row]], vector) * surplus
                )
                store(trial, vector, value)
                _deliver(w, row, vector, value)
                surplus *= load(zero, w.spans[w.operator[row]], vector)
            effect += absolute(surplus)
            size += absolute(value)
        sums[row], sums[w.rows + row] = total(effect), total(size)


@compiled
def measure_difference(w: Workspace, zero: Lanes, start: int, stop: int, sums: Floats) -> None:
    """As the first sum of `correct`, for the stored difference `measured_order`."""
    for row in range(w.rows):
        effect = zero
        for vector in range(start, stop):
            surplus = load(zero, _differences(w, zero, vector, w.channel[row]), w.measured_order)
            if row < w.states:
                surplus *= load(zero, w.spans[w.operator[row]], vector)
            effect += absolute(surplus)
        sums[row] = w.gain[row] * total(effect)


@compiled
def deliver_present(w: Workspace, zero: Lanes, start: int, stop: int) -> None:
    for vector in range(start, stop):
        for state in range(w.states):
            _deliver(w, state, vector, load(zero, w.solution[w.present + state], vector))
            if w.link[state] >= 0:
                store(
                    w.forcing[w.channel[state]],
                    vector,
                    load(zero, w.solution[w.present + w.link[state]], vector),
                )


@compiled
def sample(w: Workspace, zero: Lanes, start: int, stop: int, weights: Floats) -> None:
    """Deliver the states at `elapsed` into the last step, by `sample_polynomials`."""
    for vector in range(start, stop):
        for state in range(w.states):
            if state == 0 or w.operator[state] != w.operator[state - 1]:
                decay = load(zero, w.decay[w.operator[state]], vector)
                find_weights(weights, w.sample_polynomials, decay, w.elapsed, w.last_order)
            differences = _differences(w, zero, vector, w.channel[state])
            integral = zero
            for j in range(w.last_order + 1):
                integral += load(zero, weights, 1 + j) * load(zero, differences, j)
            value = (
                load(zero, weights, 0) * load(zero, w.solution[w.trial + state], vector)
                + w.gain[state] * integral
            )
            _deliver(w, state, vector, value)
            if vector == 0:
                first = skip(weights, w.terms * width(zero))
                store(first, 0, value)
                w.sampled[state] = first[0] / math.sqrt(w.modes)
