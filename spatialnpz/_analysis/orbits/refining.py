"""Refining a lap of a run, one nearly closed circuit, into a periodic orbit by Newton's method."""

from collections.abc import Callable, Mapping

import numpy as np

from spatialnpz._model.runfile.problem import Problem

from .collocation import Orbits
from .forcing import Forcing
from .mesh import Mesh, intervals_needed
from .orbit_equations import OrbitEquations
from .orbit_values import OrbitValues

Lap = Callable[[np.ndarray], np.ndarray]  # the fields at time 0 and then at the times given
_RESOLUTION = 1e-9
_GUESS_RESOLUTION = 1e-5  # tolerance of the first mesh, which holds only a lap of a run
_FIRST_INTERVALS = 24  # intervals of the first mesh for each loop of the orbit
_MAX_FITS = 12  # meshes tried for the guess; each can divide an interval by four
_MAX_DISTANCE = 0.05  # fraction of the amplitude: an orbit further from the lap is not the run's own
_DYING = 1e-9  # a species that falls, and stays below this fraction of the largest field, is dying out
_EXTINCT = 1e-100  # below this a species need not fall, since the run no longer follows it
_SAME = 1e-6  # two loops are equal if their mean difference is below this fraction of the amplitude


def refined(
    problem: Problem,
    parameters: Mapping[str, float],
    forcing: Forcing | None,
    lap: Lap,
    period: float,
    loops: int,
    start_size: float,
) -> tuple[OrbitValues, float] | None:
    """Return the orbit close to this lap and its estimated error, or None if there is none.

    `start_size` is that of the largest field when the run began.
    """
    corners = forcing.corners(period) if forcing else np.zeros(1)
    mesh = Mesh(np.array([period])).redistributed(np.array([_FIRST_INTERVALS * loops], float), corners)
    fields = lap(mesh.times)
    sizes, (first, last) = np.abs(fields).max(axis=1), np.abs(fields[:, [0, -1]].T)
    falling = (last <= (1 - _SAME) * first) | (sizes < _EXTINCT)
    dying = falling & (sizes < _DYING * max(sizes.max(), start_size))
    equations = OrbitEquations(problem, (fields > 0).all(axis=1) & ~dying, forcing)
    orbits = Orbits(equations, parameters, _RESOLUTION, corners=corners)
    for fit in range(_MAX_FITS):
        values = equations.to_unknowns(fields) * ~dying[:, None]
        trend = (values[:, -1:] - values[:, :1]) * (mesh.times / period - 0.5)
        values = values[:, 1:] - trend  # so that the lap closes
        excess = orbits.excess(orbits.pack(mesh, values, 0)) * _RESOLUTION / _GUESS_RESOLUTION
        finer = mesh.redistributed(intervals_needed(excess), corners)
        if (fit and excess.max() < 1) or fit == _MAX_FITS - 1 or len(finer.widths) > orbits.max_intervals:
            break
        mesh, fields = finer, lap(finer.times)
    guess = orbits.pack(mesh, values, 0)
    point = orbits.corrected(guess, np.ones(len(guess)))
    amplitude = np.ptp(values, axis=1) + _SAME * np.abs(values).max() + 1e-100
    if not point or (np.abs(orbits.unknowns(point.x) - values).max(axis=1) > _MAX_DISTANCE * amplitude).any():
        return None
    x = orbits.rebased(point).x
    unknowns = orbits.unknowns(x)  # a view of x
    unknowns[dying & (np.abs(unknowns).max(axis=1) < _DYING**2 * start_size)] = 0  # round-off
    orbit = orbits.evaluated(x)
    if (laps := _repetitions(orbit, loops, amplitude)) > 1:

        def once(times: np.ndarray) -> np.ndarray:
            return equations.to_fields(orbit.mesh.at(orbit.unknowns, np.append(0, times)))

        period = orbit.mesh.period / laps
        return refined(problem, parameters, forcing, once, period, loops // laps, start_size)
    return orbit, float(orbits.excess(x).max() * _RESOLUTION)


def _repetitions(orbit: OrbitValues, loops: int, amplitude: np.ndarray) -> int:
    """Count how often the orbit repeats itself: a run that spirals in can close first after several laps."""
    mesh, unknowns = orbit.mesh, orbit.unknowns
    for laps in range(loops, 1, -1):
        differences = np.abs(mesh.at(unknowns, mesh.times - mesh.period / laps) - unknowns)
        if not loops % laps and (mesh.mean(differences) < _SAME * amplitude).all():
            return laps
    return 1
