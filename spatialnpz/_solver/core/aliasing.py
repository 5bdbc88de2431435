"""Detecting an oscillation that is too fast for the saved times. `diagnosis.py` words the warning."""

import numpy as np

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled

# The columns of a field's swings: +1 or -1; its furthest value that way, and when; the value at the last
# turn; the times of the last two turns.
DIRECTION, EXTREME, REACHED, TURNED_AT, LAST_TURN, TURN_BEFORE = range(6)
# For how long it has swung faster than it is saved, that times the height, and in how many turns; its range.
HIDDEN, HIDDEN_HEIGHT, HIDDEN_TURNS, LEAST, GREATEST = range(6, 11)
NO_SWING = np.zeros(GREATEST + 1)
NO_SWING[[DIRECTION, LEAST]] = 1, np.inf
NO_SWING[[EXTREME, LAST_TURN, TURN_BEFORE, GREATEST]] = -np.inf
A_SERIES = 20  # saved times; fewer are read as snapshots, not as a curve
_TURN = 1e-4  # of a value: a smaller reversal would not be seen in a plot


@compiled
def note_swings(w: Workspace) -> None:
    """After each step, from each field's first cell."""
    if w.time < w.save_times[0] or w.save_count < A_SERIES:
        return
    for field in range(w.fields):
        swing, value = w.swings[field], w.cells[field][0]
        advance = (value - swing[EXTREME]) * swing[DIRECTION]
        if advance < 0:
            if -advance <= max(_TURN, 100 * w.rtol) * abs(value) + w.tolerance[field]:
                continue
            if swing[REACHED] - swing[TURN_BEFORE] < 2 * w.save_gap:
                duration = swing[REACHED] - swing[LAST_TURN]
                swing[HIDDEN] += duration
                swing[HIDDEN_TURNS] += 1
                swing[HIDDEN_HEIGHT] += duration * abs(swing[EXTREME] - swing[TURNED_AT])
            swing[TURN_BEFORE], swing[LAST_TURN] = swing[LAST_TURN], swing[REACHED]
            swing[TURNED_AT], swing[DIRECTION] = swing[EXTREME], -swing[DIRECTION]
        swing[EXTREME], swing[REACHED] = value, w.time
        swing[LEAST], swing[GREATEST] = min(swing[LEAST], value), max(swing[GREATEST], value)
