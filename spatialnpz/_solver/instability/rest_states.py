"""Detecting a departure from an unstable equilibrium, by the whole state or ahead of a front."""

import math

from spatialnpz._solver.core.evaluation import rates_in_cells
from spatialnpz._solver.layout import Workspace
from spatialnpz._solver.runtime.array_loops import assign, magnitude
from spatialnpz._solver.runtime.jit import compiled, vectorised
from spatialnpz._solver.runtime.pointers import Floats

from .detector_state import MIN_TOLERANCES, Detectors, unresolved_size

_MIN_SPEED_UP = 1e3  # a state has departed once its relative rate is this many times its minimum
_MIN_FRONT_HEIGHT = 1e-2  # a field may have a front if its range exceeds this fraction of its size
_PERTURBATION = 1e-7  # of a finite difference, relative to that range
_ROUND_OFF_LEVEL = 1e-11  # a smaller relative distance from an equilibrium has few correct digits
_MIN_CELLS = 4  # a profile that merely crosses the equilibrium value has fewer cells that close to it


@vectorised
def _derivative_norm(gain: float, forcing: Floats, decay: Floats, values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += abs(gain * forcing[i] - decay[i] * values[i])
    return total


@compiled
def check_departure(w: Workspace, detectors: Detectors) -> None:
    """Set `departure_times` if the state nearly stood still, and has then moved away.

    Without forcing, y' obeys the same linearised equations as an error. So such a state has amplified a
    perturbation that the steps could not resolve.
    """
    rate = 0.0
    for state in range(w.states):
        if w.size[state] and not w.fixed_size[state]:
            forcing, decay = w.forcing[w.channel[state]], w.decay[w.operator[state]]
            speed = _derivative_norm(w.gain[state], forcing, decay, w.solution[w.present + state], w.entries)
            rate = max(rate, speed / w.size[state])
    detectors.relative_rate = rate
    is_minimum, moved = 0 < rate < detectors.min_rate, 0.0
    if is_minimum:
        detectors.min_rate, detectors.min_rate_time = rate, w.time
    for field in range(w.fields):
        size = magnitude(w.solution[w.present + field], w.entries)
        detectors.rest_sizes[field] = size if is_minimum else detectors.rest_sizes[field]
        moved = max(moved, abs(size - detectors.rest_sizes[field]) / w.guards.peak[field]) if size else moved
    stood_still = detectors.min_rate * (w.time - detectors.min_rate_time) < unresolved_size(w.rtol)
    moved_off = rate > _MIN_SPEED_UP * detectors.min_rate and moved > MIN_TOLERANCES * unresolved_size(w.rtol)
    times = detectors.departure_times
    if stood_still and moved_off and times[0] == math.inf and not detectors.is_forced:
        times[0], times[1] = detectors.min_rate_time, w.time


def check_fronts(w: Workspace, detectors: Detectors) -> None:
    """Add to `front_growth` where cells lie within round-off of an unstable value other than 0.

    The tiny departures that set the speed of a front into such cells are lost in round-off.
    """
    for field in range(w.fields):
        if not detectors.is_uncoupled[field]:
            continue
        cells, raised, rates = w.cells[field], w.between[field], w.extrapolated[w.channel[field]]
        low, high, growth, unstable_cells = math.inf, -math.inf, 0.0, 0
        for i in range(w.entries):
            low, high = min(low, cells[i]), max(high, cells[i])
        if high - low > _MIN_FRONT_HEIGHT * max(high, -low):
            delta = _PERTURBATION * (high - low)
            for shift in (delta, -delta):
                assign(raised, 1.0, rates, w.entries)
                for i in range(w.entries):
                    cells[i] += shift
                rates_in_cells(w)
            own = w.decay[w.operator[field]][0]
            for i in range(w.entries):
                slope = (raised[i] - rates[i]) / delta - own
                if abs(rates[i] - own * cells[i]) < _ROUND_OFF_LEVEL * slope * abs(cells[i]):
                    growth, unstable_cells = max(growth, slope), unstable_cells + 1
        if unstable_cells >= _MIN_CELLS:
            detectors.front_growth[field] += growth * (w.time - detectors.checked)
    detectors.checked = w.time
