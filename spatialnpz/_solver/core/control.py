"""Error control: the tolerance of each row, the error norm, and limits on the step size.

Each row's error is measured against its own size, so that a population keeps its relative accuracy
however far it falls. `small_values.py` lists the exceptions.
"""

import math

from spatialnpz._solver.layout import EPSILON, KINK, ToGrid, Workspace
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

_SIZE_DECAY = 0.4  # the share of a row's size lost in a typical step; the rest bridges a zero crossing
_MAX_SIZE_RATIO = 5.0  # a falling state's size is at most this times its last norm, to keep digits in a crash
_MAX_E_FOLDS = 2.0  # by which a freely decaying field may fall in one step
_FREE_DECAY_SHARE = 0.75  # a field falling at less of its decay rate follows its source, which sets the step
_SUPPLIED_ERROR = 0.1  # a field that leaves zero with a smaller relative error than this has a steady supply
_STAND_IN_SAFETY = 10.0  # a factor on the stand-in size with which the shortest step would just have passed
ROUND_OFF_ULPS = 16  # a rate's round-off is at most this many rounding errors of its largest term
_PAST_TOLERANCE = 3  # a factor for the stored past, whose error is taken at a step's end, well above its mean


@inlined
def _row_sum(w: Workspace, zero: Lanes, column: int) -> Lanes:
    """Sum a column of `w.sums` over the blocks. The type of `zero` selects one column or four."""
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
def loosen_worst_tolerance(w: Workspace) -> None:
    """Give a stand-in size to the row that failed the shortest step, as it may be rising from near zero."""
    top, needed = _greatest_size(w), _STAND_IN_SAFETY * w.error * w.tolerance[w.worst_row] / w.rtol
    w.stand_in_size[w.worst_row] = min(max(needed, MAX_STAND_IN * top), MAX_STAND_IN_AT_JUMP * top)


@compiled
def _set_stand_in_size(w: Workspace, row: int, expected: float) -> None:
    """Measure a row that is exactly zero against its expected size, until it has a size of its own."""
    top = _greatest_size(w)
    most = MAX_STAND_IN * top
    # A steady supply reaches the expected size. A higher power of t would be slow to follow from a tiny one.
    is_supplied = row < w.fields and _row_sum(w, 0.0, row) < _SUPPLIED_ERROR * _row_sum(w, 0.0, w.rows + row)
    least = 0.0 if is_supplied else MIN_STAND_IN * top
    w.stand_in_size[row] = min(max(expected, least), most) if expected > 0 else most


@compiled
def row_error_norm(w: Workspace, row: int, errors: Floats) -> float:
    """Return the 1-norm of one row's errors, weighted by the grid's `scales` if the row has any."""
    if row < w.scaled_rows:
        return weighted_magnitude(w.scales[row], errors, w.entries)
    return magnitude(errors, w.entries)


@compiled
def estimate_round_off(w: Workspace) -> None:
    """Bound the round-off in each rate and switch at the latest evaluation. No step size can reduce it."""
    call(w.grid_function, (w, ToGrid.BOUND_ROUNDING))
    for row in range(w.rows):
        if w.channel[row] >= w.links:
            round_off = ROUND_OFF_ULPS * EPSILON * row_error_norm(w, row, w.extrapolated[w.channel[row]])
            w.round_off[row] = round_off if round_off < math.inf else 0.0
    for index in range(w.guards.count):
        watch = w.guards.watches[index]
        if watch.kind <= KINK:
            scales, top = w.extrapolated[watch.row], 0.0
            for i in range(watch.count):
                top = scales[i] if top < scales[i] < math.inf else top
            watch.round_off = ROUND_OFF_ULPS * EPSILON * top


@inlined
def _allowed_error(w: Workspace, zero: Lanes, row: int) -> Lanes:
    size = greater(load_at(zero, w.size, row), _row_sum(w, zero, w.rows + row))
    fixed = load_at(zero, w.fixed_size, row)
    size = where_positive(fixed, fixed, greater(size, load_at(zero, w.stand_in_size, row)))
    return w.rtol * greater(size, load_at(zero, w.min_size, row)) + w.atol


@inlined
def _set_tolerance(w: Workspace, zero: Lanes, state: int) -> None:
    in_rate = load_at(zero, w.round_off, state) * load_at(zero, w.gain, state)
    round_off = in_rate * load_at(zero, w.round_off_time, state)
    store_at(w.tolerance, state, _allowed_error(w, zero, state) + round_off)


@inlined
def set_tolerances(w: Workspace) -> None:
    """Set each row's tolerance for the trial step: rtol * size + atol, plus the effect of round-off."""
    step = w.trial_step
    for row in range(w.in_quads if w.in_quads and all_above(w.size, 0.0, w.in_quads) else 0, w.rows):
        if w.size[row] == 0:
            expected = _row_sum(w, 0.0, w.rows + row)
            _set_stand_in_size(w, row, expected * (w.typical_step / step if row < w.states else 1.0))
    for state in range(0, w.in_quads, 4):
        _set_tolerance(w, quad(0.0), state)
    for state in range(w.in_quads, w.states):
        _set_tolerance(w, 0.0, state)
    for row in range(w.states, w.rows):
        # An error in the stored past acts only for as long as its step lasts.
        shortness = max(w.typical_step / step, 1.0)
        w.tolerance[row] = (_PAST_TOLERANCE * _allowed_error(w, 0.0, row) + w.round_off[row]) * shortness


@compiled
def _worst_quad(w: Workspace) -> int:
    """Return the first row of the group of four that holds the largest ratio of error to tolerance."""
    top = firsts = quad(0.0)
    for row in range(0, w.in_quads, 4):
        ratios = lesser(quad(math.inf), _row_sum(w, top, row) / load_at(top, w.tolerance, row))
        top, firsts = greater(top, ratios), where_positive(ratios - top, float(row), firsts)
    return int(largest(where_positive(largest(top) - top, 0.0, firsts)))


@inlined
def scaled_norm(w: Workspace) -> float:
    """Return the largest ratio of a row's error to its tolerance, with NaN as infinity, and note that row."""
    norm, quads = -1.0, w.in_quads
    back = quads - 4 - _worst_quad(w) if quads else 0
    for place in range(max(quads - 4, 0), w.rows):
        row = place - back if place < quads else place
        ratio = _row_sum(w, 0.0, row) / w.tolerance[row]
        if not ratio <= norm:
            norm = ratio if ratio < math.inf else math.inf
            w.worst_row = row
            if norm == math.inf:
                break
    return norm


@inlined
def _update_size(w: Workspace, zero: Lanes, row: int, retained: float) -> None:
    size, last = _row_sum(w, zero, w.rows + row), load_at(zero, w.last_size, row)
    earlier, stand_in = retained * load_at(zero, w.size, row), load_at(zero, w.stand_in_size, row)
    if row < w.states:
        earlier = where_positive(last - size, lesser(earlier, _MAX_SIZE_RATIO * last), earlier)
    if row < w.fields:
        stand_in = where_positive(last - size, 0.0, stand_in)  # it holds only while the field rises
    store_at(w.last_size, row, size)
    store_at(w.size, row, where_positive(size, greater(size, earlier), 0.0))
    store_at(w.guards.peak, row, greater(load_at(zero, w.guards.peak, row), size))
    store_at(w.stand_in_size, row, where_positive(size - stand_in, 0.0, stand_in))


@inlined
def update_sizes(w: Workspace) -> None:
    """After a step, set each row's size to its present norm, or to its decayed earlier size if larger."""
    retained = 1 - _SIZE_DECAY * w.last_step / w.typical_step
    for row in range(0, w.in_quads, 4):
        _update_size(w, quad(0.0), row, retained)
    for row in range(w.in_quads, w.rows):
        _update_size(w, 0.0, row, retained)


@inlined
def decay_step_limit(w: Workspace, restarting: bool) -> float:
    """Return the longest next step for the fields that decay freely. Call it before `update_sizes`.

    A decay that is integrated exactly could take a field down by many decades at once, and leave it only the
    error of its former size. At a restart there is no step to judge by, so every decay counts as free.
    """
    longest = math.inf
    for field in range(w.fields if w.operators > 1 or w.decay[0][0] else 0):
        decay, last = w.decay[w.operator[field]][0], w.last_size[field]
        size = 0.0 if restarting else _row_sum(w, 0.0, w.rows + field)
        may_fall = decay > 0 and last > max(size, w.min_size[field], w.atol / w.rtol)
        if may_fall and size <= last * math.exp(-_FREE_DECAY_SHARE * decay * w.last_step):
            longest = min(longest, _MAX_E_FOLDS / decay)
    return longest


@compiled
def step_size_factor(error: float, order: int, most: float) -> float:
    """Return error^(-1/(order + 1)), capped at `most`. The cap rises slightly, so that orders still rank."""
    spare = -math.log(max(error, 1e-100)) - (order + 1) * math.log(most)
    return most * math.exp(spare / (order + 1) if spare < 0 else 1e-9 * spare)
