"""The passes over the modes that make up a step, each on one block."""

from .jit import compiled, vectorised
from .layout import BLOCK, Workspace
from .loops import accumulate, assign, fill, magnitude, weighted_magnitude
from .structs import Floats, Rows, skip
from .weights import DECAY_ROW, combine_moments, find_moments


@compiled
def deliver(w: Workspace, state: int, values: Floats, start: int, count: int) -> None:
    """Put a state's share into the input of the rate function that it feeds."""
    if w.target[state] >= 0:
        cells = skip(w.cells[w.target[state]], start)
        if w.opens[state]:
            assign(cells, w.share[state], values, count)
        else:
            accumulate(cells, w.share[state], values, count)


@compiled
def weigh(w: Workspace, block: int, scratch: Rows) -> None:
    """The weights of the trial step, for one block of all the decay rates laid end to end."""
    start = block * BLOCK
    count = min(BLOCK, w.operators * w.modes - start)
    step = w.trial_gaps[1]
    find_moments(scratch, skip(w.decay, start), step, w.order, count)
    assign(skip(w.weights[DECAY_ROW], start), 1.0, scratch[DECAY_ROW], count)
    for j in range(w.order + 1):
        combine_moments(skip(w.weights[j], start), scratch, w.polynomials[j], j, step, count)


@vectorised
def predict(w: Workspace, block: int) -> None:
    """Adams-Bashforth: extrapolate each channel through `order` points, and integrate that."""
    start = block * BLOCK
    count = min(BLOCK, w.modes - start)
    for row in range(w.rows):
        channel = w.channel[row]
        place = channel * w.modes + start
        extrapolated = skip(w.extrapolated[channel], start)
        fill(extrapolated, 0.0, count)
        if row >= w.states:
            for j in range(w.order):
                accumulate(extrapolated, w.ratios[j], skip(w.differences[j], place), count)
            continue
        rates = w.operator[row] * w.modes + start
        present, trial = skip(w.solution[w.present + row], start), skip(w.solution[w.trial + row], start)
        fill(trial, 0.0, count)
        for j in range(w.order - 1, -1, -1):
            ratio, difference, weight = w.ratios[j], skip(w.differences[j], place), skip(w.weights[j], rates)
            for i in range(count):
                term = ratio * difference[i]
                extrapolated[i] += term
                trial[i] += weight[i] * term
        gain, survival = w.gain[row], skip(w.weights[DECAY_ROW], rates)
        for i in range(count):
            trial[i] = survival[i] * present[i] + gain * trial[i]
        deliver(w, row, trial, start, count)


@vectorised
def correct(w: Workspace, block: int) -> None:
    """Adams-Moulton: add the term of the new point. Sum each row's size and that term's effect.

    A chain is corrected link by link, so that a short delay passes its source straight through.
    """
    start = block * BLOCK
    count = min(BLOCK, w.modes - start)
    sums = w.sums[block]
    for row in range(w.rows):
        channel = w.channel[row]
        forcing, extrapolated = skip(w.forcing[channel], start), skip(w.extrapolated[channel], start)
        effect = 0.0
        if row >= w.states:
            for i in range(count):
                effect += abs(forcing[i] - extrapolated[i])
            sums[row], sums[w.rows + row] = effect, magnitude(forcing, count)
            continue
        if w.link[row] >= 0:
            assign(forcing, 1.0, skip(w.solution[w.trial + w.link[row]], start), count)
        rates = w.operator[row] * w.modes + start
        gain, trial = w.gain[row], skip(w.solution[w.trial + row], start)
        weight, span = skip(w.weights[w.order], rates), skip(w.weights[0], rates)
        size = 0.0
        for i in range(count):
            surplus = gain * (forcing[i] - extrapolated[i])
            trial[i] += weight[i] * surplus
            effect += abs(span[i] * surplus)
            size += abs(trial[i])
        sums[row], sums[w.rows + row] = effect, size
        deliver(w, row, trial, start, count)


@vectorised
def shift_differences(w: Workspace, block: int) -> None:
    """Move the differences on to the accepted point, for one block of all the channels laid end to end."""
    start = block * BLOCK
    count = min(BLOCK, w.channels * w.modes - start)
    newest = skip(w.forcing[0], start)
    carry = skip(w.differences[w.depth - 1], start)
    assign(carry, 1.0, newest, count)
    for j in range(w.depth - 1):
        ratio, difference = w.ratios[j], skip(w.differences[j], start)
        for i in range(count):
            new = carry[i]
            carry[i] = new - ratio * difference[i]
            difference[i] = new


@compiled
def measure_difference(w: Workspace, block: int, order: int) -> None:
    """As the first sum of `correct`, for a stored difference."""
    start = block * BLOCK
    count = min(BLOCK, w.modes - start)
    for row in range(w.rows):
        difference = skip(w.differences[order], w.channel[row] * w.modes + start)
        if row < w.states:
            span = skip(w.weights[0], w.operator[row] * w.modes + start)
            w.sums[block][row] = w.gain[row] * weighted_magnitude(span, difference, count)
        else:
            w.sums[block][row] = magnitude(difference, count)
