"""Detecting a departure from an unstable state of rest: of the whole run, or ahead of a front."""

import math

from spatialnpz._solver.core.evaluation import rates_in_cells
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign, magnitude
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .detector_state import MIN_TOLERANCES, Detectors, unresolved

_AMPLIFIED = 1e3
_A_FRONT, _NUDGE = 1e-2, 1e-7  # of a field's size, and of its range
_LOST = 1e-11  # of a value: a smaller departure from it has few digits
_FEW_CELLS = 4  # which a profile that merely passes through that value does not fill


@vectorised
def _speed(gain: float, forcing: Floats, decay: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(gain * forcing[i] - decay[i] * values[i])
    return total


@compiled
def note_pace(w: Workspace, detectors: Detectors) -> None:
    """Without forcing, the rates grow just as errors do. So a state that all but stood still, and then
    moved off, has amplified something that the steps could not resolve."""
    pace = 0.0
    for state in range(w.states):
        if w.size[state] and not w.fixed_size[state]:
            forcing, decay = w.forcing[w.channel[state]], w.decay[w.operator[state]]
            speed = _speed(w.gain[state], forcing, decay, w.solution[w.present + state], w.entries)
            pace = max(pace, speed / w.size[state])
    detectors.pace = pace
    stiller, moved = 0 < pace < detectors.least_pace, 0.0
    if stiller:
        detectors.least_pace, detectors.stillest = pace, w.time
    for field in range(w.fields):
        size = magnitude(w.solution[w.present + field], w.entries)
        detectors.at_rest[field] = size if stiller else detectors.at_rest[field]
        moved = max(moved, abs(size - detectors.at_rest[field]) / w.guards.peak[field]) if size else moved
    stood_still = detectors.least_pace * (w.time - detectors.stillest) < unresolved(w.rtol)
    moved_off = pace > _AMPLIFIED * detectors.least_pace and moved > MIN_TOLERANCES * unresolved(w.rtol)
    if stood_still and moved_off and detectors.amplified[0] == math.inf and not detectors.is_forced:
        detectors.amplified[0], detectors.amplified[1] = detectors.stillest, w.time


@compiled
def note_poise(w: Workspace, detectors: Detectors) -> None:
    """Ahead of a front into an unstable value other than 0, what decides its speed is lost in rounding."""
    for field in range(w.fields):
        if not detectors.alone[field]:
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
            detectors.poised[field] += growth * (w.time - detectors.checked)
    detectors.checked = w.time
