"""Detecting an oscillation that is too fast for the saved times. `diagnosis.py` words the warning."""

import numpy as np

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.jit import compiled

# The columns of a field's row of `swings`: +1 if it is rising, or -1; its furthest value in that direction,
# and when; its value at the last turning point; the times of the last two turning points.
DIRECTION, EXTREME, EXTREME_TIME, TURN_VALUE, LAST_TURN, TURN_BEFORE = range(6)
# Sums over the half-periods shorter than `save_gap`: duration, duration times height, count. Then its range.
ALIASED_TIME, ALIASED_HEIGHT, ALIASED_TURNS, LEAST, GREATEST = range(6, 11)
NO_SWING = np.zeros(GREATEST + 1)
NO_SWING[[DIRECTION, LEAST]] = 1, np.inf
NO_SWING[[EXTREME, LAST_TURN, TURN_BEFORE, GREATEST]] = -np.inf
MIN_SAVES = 20  # fewer saved times than this are read as snapshots, not as a curve
_MIN_REVERSAL = 1e-4  # relative to the value: a smaller change of direction would not be seen in a plot


@compiled
def track_swings(w: Workspace) -> None:
    """After a step, find the turning points in each field's first cell, and sum the short half-periods."""
    if w.time < w.save_times[0] or w.save_count < MIN_SAVES:
        return
    for field in range(w.fields):
        swing, value = w.swings[field], w.cells[field][0]
        advance = (value - swing[EXTREME]) * swing[DIRECTION]
        if advance < 0:
            if -advance <= max(_MIN_REVERSAL, 100 * w.rtol) * abs(value) + w.tolerance[field]:
                continue
            if swing[EXTREME_TIME] - swing[TURN_BEFORE] < 2 * w.save_gap:
                duration = swing[EXTREME_TIME] - swing[LAST_TURN]
                swing[ALIASED_TIME] += duration
                swing[ALIASED_TURNS] += 1
                swing[ALIASED_HEIGHT] += duration * abs(swing[EXTREME] - swing[TURN_VALUE])
            swing[TURN_BEFORE], swing[LAST_TURN] = swing[LAST_TURN], swing[EXTREME_TIME]
            swing[TURN_VALUE], swing[DIRECTION] = swing[EXTREME], -swing[DIRECTION]
        swing[EXTREME], swing[EXTREME_TIME] = value, w.time
        swing[LEAST], swing[GREATEST] = min(swing[LEAST], value), max(swing[GREATEST], value)
