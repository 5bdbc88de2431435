"""From a lap of a run that nearly closes to the periodic orbit beside it."""

from collections.abc import Callable, Mapping

import numpy as np

from spatialnpz._model.runfile.problem import Problem

from .along import Along
from .collocation import Orbits
from .forcing import Forcing
from .mesh import Mesh, shares_needed
from .orbit_equations import OrbitEquations

Lap = Callable[[np.ndarray], np.ndarray]  # the fields at time 0 and then at the times given
RESOLUTION = 1e-9
_ROUGH = 1e-5  # the resolution of the first guess, which is only a lap of a run
_FIRST_INTERVALS = 24  # in each loop
_MOST_FITS = 12  # each can divide an interval by four
_BESIDE = 0.05  # of a field's swing: an orbit further from the lap is not the one that the run is near
_DYING = 1e-9  # of the largest field: a species that is below this all along a lap, and falls, is dying out
_GONE = 1e-100  # below this it need not fall: the run no longer follows it
_SAME = 1e-6  # of a field's swing: the mean difference between two loops that are one


def refined(
    problem: Problem,
    parameters: Mapping[str, float],
    forcing: Forcing | None,
    lap: Lap,
    period: float,
    loops: int,
    start_size: float,
) -> tuple[Along, float] | None:
    """The orbit close to this lap, if there is one, and its estimated error.

    `start_size` is that of the largest field when the run began.
    """
    corners = forcing.corners(period) if forcing else np.zeros(1)
    mesh = Mesh(np.array([period])).redistributed(np.array([_FIRST_INTERVALS * loops], float), corners)
    fields = lap(mesh.times)
    sizes, (first, last) = np.abs(fields).max(axis=1), np.abs(fields[:, [0, -1]].T)
    falling = (last <= (1 - _SAME) * first) | (sizes < _GONE)
    dying = falling & (sizes < _DYING * max(sizes.max(), start_size))
    equations = OrbitEquations(problem, (fields > 0).all(axis=1) & ~dying, forcing)
    orbits = Orbits(equations, parameters, RESOLUTION, corners=corners)
    for fit in range(_MOST_FITS):
        held = equations.held(fields) * ~dying[:, None]
        held = held[:, 1:] - (held[:, -1:] - held[:, :1]) * (mesh.times / period - 0.5)  # closed by a tilt
        excess = orbits.excess(orbits.joined(mesh, held, 0)) * RESOLUTION / _ROUGH
        finer = mesh.redistributed(shares_needed(excess), corners)
        if (fit and excess.max() < 1) or fit == _MOST_FITS - 1 or len(finer.widths) > orbits.most_intervals:
            break
        mesh, fields = finer, lap(finer.times)
    guess = orbits.joined(mesh, held, 0)
    point = orbits.corrected(guess, np.ones(len(guess)))
    swing = np.ptp(held, axis=1) + _SAME * np.abs(held).max() + 1e-100
    if not point or (np.abs(orbits.unknowns(point.x) - held).max(axis=1) > _BESIDE * swing).any():
        return None
    x = orbits.rebased(point).x
    unknowns = orbits.unknowns(x)  # a view of x
    unknowns[dying & (np.abs(unknowns).max(axis=1) < _DYING**2 * start_size)] = 0  # Newton's rounding error
    orbit = orbits.along(x)
    if (laps := _laps(orbit, loops, swing)) > 1:

        def once(times: np.ndarray) -> np.ndarray:
            return equations.plain(orbit.mesh.at(orbit.unknowns, np.append(0, times)))

        period = orbit.mesh.period / laps
        return refined(problem, parameters, forcing, once, period, loops // laps, start_size)
    return orbit, float(orbits.excess(x).max() * RESOLUTION)


def _laps(orbit: Along, loops: int, swing: np.ndarray) -> int:
    """How often the orbit repeats itself: a run that spirals in can close sooner after several laps."""
    mesh, unknowns = orbit.mesh, orbit.unknowns
    for laps in range(loops, 1, -1):
        differences = np.abs(mesh.at(unknowns, mesh.times - mesh.period / laps) - unknowns)
        if not loops % laps and (mesh.mean(differences) < _SAME * swing).all():
            return laps
    return 1
