"""What the solver counts as small, and what it does with such values.

Errors are measured against each row's own size, so a population keeps its digits however far it falls.
These are the only limits to that. The first five are arrays of the workspace.

    round_off      of a row's rate: an error that no step size can reduce, which is added to its tolerance
    stand_in_size  the size of a row that rises from zero, until it has a size of its own
    min_size       a smaller row is measured against this, and no longer against itself
    negligible     a field's value this close to zero is taken as zero
    root_cutoff    below this, a root that empties its field is linear: see `setup/fractional_powers.py`
    a cell floor   on a grid, the share of a field below which a single cell has no digits. A run in which
                   such cells grow to matter starts again on a grid with a lower floor
"""

import math

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import all_above, assign, magnitude
from spatialnpz._solver.runtime.jit import compiled, inlined
from spatialnpz._solver.runtime.pointers import Floats

from .evaluation import rates_in_cells

# Absolute values, from the end of floating-point numbers upwards.
UNDERFLOW = 1e-300  # the usual `min_size` and `negligible`; arithmetic on smaller numbers is slow
MIN_CELL_FLOOR = 1e-290
MIN_SIZE_ON_CELLS = 1e10 * MIN_CELL_FLOOR
MIN_SIZE_FOR_TAILS = 1e-280  # in a smaller field, the highest cosine modes are lost in underflow
TRIAL_POPULATION = 1e-250  # put in place of a field that has underflowed, to see whether it would grow
PRODUCTS_UNDERFLOW = 1e-150
UNDERFLOW_MARGIN = 1e5  # a field has underflowed below `min_size` times this, where it is still followed
# Shares of a field's own size.
CELL_FLOOR_DEPTHS = (1e-30, 1e-90, 1e-270)  # of its mean, on finite volumes at each attempt
CELL_FLOOR_ON_MODES = 1e-11  # of its largest value: below this a cell has fewer than five digits
# Of its mean: `negligible` on finite volumes. In a tail too steep to resolve, a step may undershoot zero by
# this much. Taking that as zero changes the total by less than adding it up does.
NEGLIGIBLE_ON_CELLS = 1e-16
RIPPLE_ON_MODES = 1e-7  # of its largest value: how far below zero a cosine series may be and count as zero
ROOT_CUTOFF = 1e-4  # times rtol, of its size at the start
ROOT_CUTOFF_ERROR = 0.01  # the error that is allowed below that cutoff, as a share of it
# Shares of the largest field or memory.
MAX_STAND_IN, MIN_STAND_IN = 1e-10, 1e-30  # the lower bound does not hold for a field with a steady supply
MAX_STAND_IN_AT_JUMP = 1e-2  # for a row that rises too suddenly for the resolution of time

_SUPPLIED_GROWTH = 1e100  # a trial population that grows this fast is fed from elsewhere


@inlined
def lowest_zero(w: Workspace, field: int) -> float:
    """Return the most negative value of a field that still counts as zero."""
    return -max(w.negligible[field], w.root_cutoff[field])


@inlined
def zero_between(values: Floats, low: float, high: float, count: int) -> None:
    """Set each value with low ≤ value < high to zero."""
    for i in range(count):
        values[i] = 0.0 if (low <= values[i]) & (values[i] < high) else values[i]


@compiled
def growth_when_rare(w: Workspace, field: int, seed: float, low: float, high: float) -> tuple[float, float]:
    """Return the mean and the greatest per-capita rate of a field in the cells with low ≤ |value| < high.

    Values below `seed` are first raised to it, so that empty cells can show how they would grow. Transport
    is left out, and so is the part of the rate that the method integrates exactly.
    """
    cells, rates = w.cells[field], w.extrapolated[w.channel[field]]
    assign(w.between[field], 1.0, cells, w.entries)
    for i in range(w.entries):
        cells[i] = seed if abs(cells[i]) < seed else cells[i]
    rates_in_cells(w)
    total = greatest = 0.0
    for i in range(w.entries):
        if low <= abs(cells[i]) < high:
            growth = rates[i] / cells[i]
            total, greatest = total + growth, growth if growth > greatest else greatest
    assign(cells, 1.0, w.between[field], w.entries)
    return total / w.entries, greatest


@compiled
def note_underflow(w: Workspace) -> None:
    """After a step, record when each field first underflowed in all cells, and when it could first regrow."""
    log, count = w.underflows, w.entries
    for field in range(w.fields):
        values = w.cells[field]
        if abs(values[0]) >= log.threshold or magnitude(values, count) >= log.threshold * count:
            continue
        now, before = w.solution[w.present + field], w.solution[w.trial + field]
        if 0 < magnitude(now, count) <= magnitude(before, count):
            log.fall_time[field] = min(log.fall_time[field], w.time)
        if log.fall_time[field] < log.regrowth_time[field] == math.inf and not log.is_washed_out[field]:
            growth = growth_when_rare(w, field, TRIAL_POPULATION, 0.0, math.inf)[0]
            if w.decay[w.operator[field]][0] < growth < _SUPPLIED_GROWTH:
                # One that could grow even as it falls is lost to transport or events, which its rate omits.
                log.is_washed_out[field] = w.time == log.fall_time[field]
                log.regrowth_time[field] = math.inf if log.is_washed_out[field] else w.time


@inlined
def flush_underflow(w: Workspace) -> None:
    """After a well-mixed step, set to zero each field that falls to round-off, which must not grow back."""
    values, earlier = w.solution[w.present], w.solution[w.trial]
    first = w.in_quads if w.in_quads and all_above(values, UNDERFLOW, w.in_quads) else 0
    has_lost = False
    for field in range(first, w.fields):
        if abs(values[field]) < w.negligible[field]:
            has_lost |= w.guards.peak[field] > 0
    if has_lost:
        note_underflow(w)
        for field in range(first, w.fields):
            if 0 < abs(values[field]) < min(w.negligible[field], abs(earlier[field])):
                values[field], w.at_break = 0.0, 1
