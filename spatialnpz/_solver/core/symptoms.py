"""Watching a run for what error control cannot see. `diagnosis.py` puts it into words."""

import math

import numpy as np

from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign, magnitude
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .evaluation import rates_in_cells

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
STILL = 1e3  # tolerances: errors of one tolerance a step leave no three digits of a smaller disturbance
_RESOLVED, _BARELY = 1e-4, 10  # a loose tolerance does not ask for three digits
_AMPLIFIED = 1e3
_A_FRONT, _NUDGE = 1e-2, 1e-7  # of a field's size, and of its range
_LOST = 1e-11  # of a value: a smaller departure from it has few digits
_FEW_CELLS = 4  # which a profile that merely passes through that value does not fill


@compiled
def unresolved(rtol: float) -> float:
    """The relative size below which a disturbance is not to be trusted."""
    return max(min(STILL * rtol, _RESOLVED), _BARELY * rtol)


@compiled
def note_swings(w: Workspace) -> None:
    """After each step, from each field's first cell."""
    if w.time < w.save_times[0] or w.save_count < A_SERIES:
        return
    for field in range(w.fields):
        swing, value = w.symptoms.swings[field], w.cells[field][0]
        advance = (value - swing[EXTREME]) * swing[DIRECTION]
        if advance < 0:
            if -advance <= max(_TURN, 100 * w.rtol) * abs(value) + w.tolerance[field]:
                continue
            if swing[REACHED] - swing[TURN_BEFORE] < 2 * w.symptoms.save_gap:
                duration = swing[REACHED] - swing[LAST_TURN]
                swing[HIDDEN] += duration
                swing[HIDDEN_TURNS] += 1
                swing[HIDDEN_HEIGHT] += duration * abs(swing[EXTREME] - swing[TURNED_AT])
            swing[TURN_BEFORE], swing[LAST_TURN] = swing[LAST_TURN], swing[REACHED]
            swing[TURNED_AT], swing[DIRECTION] = swing[EXTREME], -swing[DIRECTION]
        swing[EXTREME], swing[REACHED] = value, w.time
        swing[LEAST], swing[GREATEST] = min(swing[LEAST], value), max(swing[GREATEST], value)


@vectorised
def _speed(gain: float, forcing: Floats, decay: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(gain * forcing[i] - decay[i] * values[i])
    return total


@compiled
def note_pace(w: Workspace) -> None:
    """Without forcing, the rates grow just as errors do. So a state that all but stood still, and then
    moved off, has amplified something that the steps could not resolve."""
    symptoms, pace = w.symptoms, 0.0
    for state in range(w.states):
        if w.size[state] and not w.fixed_size[state]:
            forcing, decay = w.forcing[w.channel[state]], w.decay[w.operator[state]]
            speed = _speed(w.gain[state], forcing, decay, w.solution[w.present + state], w.entries)
            pace = max(pace, speed / w.size[state])
    symptoms.pace = pace
    stiller, moved = 0 < pace < symptoms.least_pace, 0.0
    if stiller:
        symptoms.least_pace, symptoms.stillest = pace, w.time
    for field in range(w.fields):
        size = magnitude(w.solution[w.present + field], w.entries)
        symptoms.at_rest[field] = size if stiller else symptoms.at_rest[field]
        moved = max(moved, abs(size - symptoms.at_rest[field]) / w.guards.peak[field]) if size else moved
    stood_still = symptoms.least_pace * (w.time - symptoms.stillest) < unresolved(w.rtol)
    moved_off = pace > _AMPLIFIED * symptoms.least_pace and moved > _BARELY * unresolved(w.rtol)
    if stood_still and moved_off and symptoms.amplified[0] == math.inf:
        symptoms.amplified[0], symptoms.amplified[1] = symptoms.stillest, w.time


@compiled
def note_poise(w: Workspace) -> None:
    """Ahead of a front into an unstable value other than 0, what decides its speed is lost in rounding."""
    symptoms = w.symptoms
    for field in range(w.fields):
        if not symptoms.alone[field]:
            continue
        cells, plain, nudged = w.cells[field], w.between[field], w.extrapolated[w.channel[field]]
        low, high, growth, poised = math.inf, -math.inf, 0.0, 0
        for i in range(w.entries):
            low, high = min(low, cells[i]), max(high, cells[i])
        if high - low > _A_FRONT * max(high, -low):
            nudge = _NUDGE * (high - low)
            for shift in (nudge, -nudge):
                assign(plain, 1.0, nudged, w.entries)
                for i in range(w.entries):
                    cells[i] += shift
                rates_in_cells(w)
            own = w.decay[w.operator[field]][0]
            for i in range(w.entries):
                slope = (plain[i] - nudged[i]) / nudge - own
                if abs(nudged[i] - own * cells[i]) < _LOST * slope * abs(cells[i]):
                    growth, poised = max(growth, slope), poised + 1
        if poised >= _FEW_CELLS:
            symptoms.poised[field] += growth * (w.time - symptoms.checked)
    symptoms.checked = w.time
