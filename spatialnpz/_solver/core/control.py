"""What an error is measured against.

Each row's error is measured against its own size, so that a population keeps its relative accuracy
however far it falls.
"""

import math

from spatialnpz._solver.layout import BOUND_ROUNDING, EPSILON, KINK, Workspace
from spatialnpz._solver.runtime.array_loops import all_above, magnitude, weighted_magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.lanes import (
    Lanes,
    greater,
    largest,
    lesser,
    load_at,
    quad,
    store_at,
    where_positive,
)
from spatialnpz._solver.runtime.pointers import Floats, call

from .small_values import MAX_STAND_IN, MAX_STAND_IN_AT_JUMP, MIN_STAND_IN

_FORGETTING = 0.4  # of a row's size in a typical step; the rest carries it through a zero
_MOST_MEMORY = 5.0  # times a falling state's last size, so that it keeps its digits in a sudden crash
_MOST_FALL = 2.0  # e-folds in a step
_FREE_FALL = 0.75  # of its decay: a field that falls more slowly follows its source, which limits the step
_FED = 0.1  # the error of that step against its gain
_MARGIN = 10.0  # on the error that could not be avoided there
ROUNDINGS = 16  # that a rate's evaluation may add up, each of its largest term
_STORED_SLACK = 3  # the past's error is estimated at the end of a step, where it is several times its mean


@inlined
def _row_sum(w: Workspace, zero: Lanes, column: int) -> Lanes:
    found = load_at(zero, w.sums[0], column)
    for block in range(1, w.blocks):
        found += load_at(zero, w.sums[block], column)
    return found


@compiled
def _greatest_size(w: Workspace) -> float:
    top = 0.0
    for state in range(w.states):
        if w.target[state] >= 0:
            top = max(top, w.size[state], w.guards.peak[state])
    return top if top else 1.0


@compiled
def excuse_worst(w: Workspace) -> None:
    """The shortest step was too long for a row. One that rises from next to nothing gets a floor."""
    top, needed = _greatest_size(w), _MARGIN * w.error * w.tolerance[w.worst] / w.rtol
    w.stand_in_size[w.worst] = min(max(needed, MAX_STAND_IN * top), MAX_STAND_IN_AT_JUMP * top)


@compiled
def _grant_floor(w: Workspace, row: int, expected: float) -> None:
    """Nothing can be relative to zero, so until it has grown a row is measured against the size expected."""
    top = _greatest_size(w)
    most = MAX_STAND_IN * top
    # A steady supply keeps its promise. A higher power of time would be slow to follow from next to nothing.
    is_fed = row < w.fields and _row_sum(w, 0.0, row) < _FED * _row_sum(w, 0.0, w.rows + row)
    w.stand_in_size[row] = (
        min(max(expected, 0.0 if is_fed else MIN_STAND_IN * top), most) if expected > 0 else most
    )


@compiled
def weighed_size(w: Workspace, row: int, errors: Floats) -> float:
    if row < w.weighed:
        return weighted_magnitude(w.scales[row], errors, w.entries)
    return magnitude(errors, w.entries)


@compiled
def estimate_round_off(w: Workspace) -> None:
    """The rounding error of each rate at the latest evaluation, below which no error can be driven."""
    call(w.grid_function, (w, BOUND_ROUNDING))
    for row in range(w.rows):
        if w.channel[row] >= w.links:
            noise = ROUNDINGS * EPSILON * weighed_size(w, row, w.extrapolated[w.channel[row]])
            w.round_off[row] = noise if noise < math.inf else 0.0
    for index in range(w.guards.count):
        watch = w.guards.watches[index]
        if watch.kind <= KINK:
            scales, top = w.extrapolated[watch.row], 0.0
            for i in range(watch.count):
                top = scales[i] if top < scales[i] < math.inf else top
            watch.round_off = ROUNDINGS * EPSILON * top


@inlined
def _allowed(w: Workspace, zero: Lanes, row: int) -> Lanes:
    size = greater(load_at(zero, w.size, row), _row_sum(w, zero, w.rows + row))
    fixed = load_at(zero, w.fixed_size, row)
    size = where_positive(fixed, fixed, greater(size, load_at(zero, w.stand_in_size, row)))
    return w.rtol * greater(size, load_at(zero, w.min_size, row)) + w.atol


@inlined
def _set_tolerance(w: Workspace, zero: Lanes, state: int) -> None:
    noise = (
        load_at(zero, w.round_off, state) * load_at(zero, w.gain, state) * load_at(zero, w.exposure, state)
    )
    store_at(w.tolerance, state, _allowed(w, zero, state) + noise)


@inlined
def set_tolerances(w: Workspace) -> None:
    step = w.trial_step
    for row in range(w.in_quads if w.in_quads and all_above(w.size, 0.0, w.in_quads) else 0, w.rows):
        if w.size[row] == 0:
            expected = _row_sum(w, 0.0, w.rows + row)
            _grant_floor(w, row, expected * (w.typical_step / step if row < w.states else 1.0))
    for state in range(0, w.in_quads, 4):
        _set_tolerance(w, quad(0.0), state)
    for state in range(w.in_quads, w.states):
        _set_tolerance(w, 0.0, state)
    for row in range(w.states, w.rows):
        # An error in the stored past acts only for as long as its step lasts.
        brevity = max(w.typical_step / step, 1.0)
        w.tolerance[row] = (_STORED_SLACK * _allowed(w, 0.0, row) + w.round_off[row]) * brevity


@compiled
def _worst_quad(w: Workspace) -> int:
    top = firsts = quad(0.0)
    for row in range(0, w.in_quads, 4):
        ratios = lesser(quad(math.inf), _row_sum(w, top, row) / load_at(top, w.tolerance, row))
        top, firsts = greater(top, ratios), where_positive(ratios - top, float(row), firsts)
    return int(largest(where_positive(largest(top) - top, 0.0, firsts)))


@inlined
def scaled_norm(w: Workspace) -> float:
    """The largest summed row against its tolerance; infinite if any is not a number."""
    norm, quads = -1.0, w.in_quads
    back = quads - 4 - _worst_quad(w) if quads else 0
    for place in range(max(quads - 4, 0), w.rows):
        row = place - back if place < quads else place
        ratio = _row_sum(w, 0.0, row) / w.tolerance[row]
        if not ratio <= norm:
            norm = ratio if ratio < math.inf else math.inf
            w.worst = row
            if norm == math.inf:
                break
    return norm


@inlined
def _note_size(w: Workspace, zero: Lanes, row: int, memory: float) -> None:
    size, last = _row_sum(w, zero, w.rows + row), load_at(zero, w.last_size, row)
    earlier, floor = memory * load_at(zero, w.size, row), load_at(zero, w.stand_in_size, row)
    if row < w.states:
        earlier = where_positive(last - size, lesser(earlier, _MOST_MEMORY * last), earlier)
    if row < w.fields:
        floor = where_positive(last - size, 0.0, floor)  # it was granted for a rise
    store_at(w.last_size, row, size)
    store_at(w.size, row, where_positive(size, greater(size, earlier), 0.0))
    store_at(w.guards.peak, row, greater(load_at(zero, w.guards.peak, row), size))
    store_at(w.stand_in_size, row, where_positive(size - floor, 0.0, floor))


@inlined
def note_sizes(w: Workspace) -> None:
    memory = 1 - _FORGETTING * w.last_step / w.typical_step
    for row in range(0, w.in_quads, 4):
        _note_size(w, quad(0.0), row, memory)
    for row in range(w.in_quads, w.rows):
        _note_size(w, 0.0, row, memory)


@inlined
def limit_for_decays(w: Workspace, restarting: bool) -> float:
    """The longest next step; after a step, ask before `note_sizes`. A decay that is integrated exactly could
    take a field down by many decades at once, and leave it only the error of its former size."""
    longest = math.inf
    for field in range(w.fields if w.operators > 1 or w.decay[0][0] else 0):
        decay, last = w.decay[w.operator[field]][0], w.last_size[field]
        size = 0.0 if restarting else _row_sum(w, 0.0, w.rows + field)
        may_fall = decay > 0 and last > max(size, w.min_size[field], w.atol / w.rtol)
        if may_fall and size <= last * math.exp(-_FREE_FALL * decay * w.last_step):
            longest = min(longest, _MOST_FALL / decay)
    return longest


@compiled
def growth_for(error: float, order: int, most: float) -> float:
    """By how much a step may grow for that error to become 1; past `most`, just more for less error."""
    spare = -math.log(max(error, 1e-100)) - (order + 1) * math.log(most)
    return most * math.exp(spare / (order + 1) if spare < 0 else 1e-9 * spare)
