"""The periodic orbit that a run settles on, and its stability to each wavenumber."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from spatialnpz._analysis.orbits.collocation import LEAST_POINTS, Orbits, extremes, harmonics_needed
from spatialnpz._analysis.orbits.equations import Along, OrbitEquations
from spatialnpz._analysis.orbits.floquet import KEPT, Monodromy, without_trivial
from spatialnpz._analysis.orbits.grids import resample
from spatialnpz._analysis.orbits.settling import Settling
from spatialnpz._errors import ComputationError, InputError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.units import units_inverse
from spatialnpz._numerics.continuation import correct
from spatialnpz._progress import progress
from spatialnpz._steady.equations import steady_of

from .results import DURATION, MODE, Variables, finished

if TYPE_CHECKING:
    import xarray as xr

_FIXED = ("period", "phase", "mode", "rank", "wavenumber", "stable", "largest_multiplier")
_FIXED_PARTS = ("multiplier_real", "multiplier_imag")
_MOST_MODES = 1000
_MOST_UNKNOWNS = 3600
_RESOLUTION = 1e-9
_ROUGH = 1e-5  # the resolution of the first guess, which is only a lap of a run
_BESIDE = 0.05  # of a field's swing: an orbit further from the lap is not the one that the run is near
_DYING = 1e-9  # of the largest field: below this all along a lap, a species is taken to be dying out
_MARGIN = 10  # times its estimated error, by which a multiplier must clear the unit circle
_WORRYING = 1e-4  # an error in the multipliers that earns a warning


def cycle(setup: Source, modes: int = 8) -> xr.Dataset:
    """The periodic orbit that the run settles on, with its period, extremes and Floquet multipliers.

    For a model in space it is the uniform oscillation. That breaks up into patterns if any wavenumber
    has a multiplier outside the unit circle.

    Parameters
    ----------
    setup : Setup, str, path or dict
        A model's name, a run file, or what `load` returns.
    modes : int, default 8
        How many of the lowest wavenumbers get multipliers. Without a domain there is one.

    Returns
    -------
    xarray.Dataset
        `period`, `NAME_min` and `NAME_max`; each field along `phase`; and along `mode`, `wavenumber`,
        `largest_multiplier`, `stable`, `multiplier_real` and `multiplier_imag`.

    Raises
    ------
    InputError
        If the setup is faulty, or its equations depend on time or place.
    ComputationError
        If the run comes to rest or stays irregular. The message says which.

    Examples
    --------
    >>> import spatialnpz as npz
    >>> orbit = npz.cycle(npz.load("edwards-npzd-1", {"d": 1.5}))
    >>> round(float(orbit.period), 4)
    33.8102
    """
    problem = problem_of(setup)
    if not isinstance(modes, Integral) or not 1 <= modes <= _MOST_MODES:
        raise InputError(f"modes = {modes!r}: give a whole number from 1 to {_MOST_MODES}.")
    settling = Settling(problem)
    with progress("Finding the cycle") as report, np.errstate(all="ignore"):
        for lap, period, done in settling.guesses():
            report(done)
            found = _refined(problem, problem.parameters | settling.totals, lap, period)
            if found:
                orbit, doubts = found
                monodromy = Monodromy(orbit)
                uniform, error = without_trivial(monodromy.multipliers())
                if np.abs(uniform).max(initial=0) < 1 + _MARGIN * error:
                    break
        else:
            raise ComputationError(f"The run settles on no cycle: {settling.outcome}. Try other values.")
        wavenumbers = [wavenumber for wavenumber, _ in problem.domain.lowest_modes(modes)]
        spectra = [uniform, *(monodromy.multipliers(wavenumber**2, KEPT) for wavenumber in wavenumbers[1:])]
    if error > _WORRYING:
        doubts.append(
            f"The multiplier that must be 1 is off by {error:.1g}, and the others may be as far off."
        )
    if any(abs(np.abs(spectrum).max(initial=0) - 1) < _MARGIN * error + 1e-9 for spectrum in spectra):
        doubts.append("A multiplier lies on the unit circle to within its error, so stability is undecided.")
    data, fields = _dataset(orbit, wavenumbers, spectra)
    details = {"fields": " ".join(fields), "multiplier_error": error}
    return finished(data, problem, "cycle", [], [*settling.doubts, *doubts], **details)


def _refined(
    problem: Problem, parameters: dict[str, float], lap: np.ndarray, period: float
) -> tuple[Along, list[str]] | None:
    """The orbit close to this lap, if there is one, and any doubt about it."""
    dying = np.abs(lap).max(axis=1) < _DYING * np.abs(lap).max()
    equations = OrbitEquations(problem, (lap > 0).all(axis=1) & ~dying)
    orbits = Orbits(equations, parameters, _RESOLUTION, _MOST_UNKNOWNS)
    held = equations.held(lap)
    gap = 2 * held[:, -1:] - held[:, -2:-1] - held[:, :1]  # by which the lap fails to close
    held = held - gap * np.linspace(-0.5, 0.5, lap.shape[1])
    count = min(max(3 * harmonics_needed(held, _ROUGH), 2 * LEAST_POINTS) | 1, orbits.most_grid_points)
    guess = np.append(resample(held, count), [period, 0])
    orbits.hold_phase(guess)
    point = correct(orbits, guess, np.arange(len(guess)) == len(guess) - 1)
    swing = np.ptp(held, axis=1) + 1e-6 * np.abs(held).max()
    if not point or (np.abs(orbits.unknowns(point.x - guess)).max(axis=1) > _BESIDE * swing).any():
        return None
    x = orbits.rebased(point).x
    if (laps := _laps(orbits.unknowns(x))) > 1:
        once = resample(orbits.unknowns(x), 4095 * laps)[:, :4095]
        return _refined(problem, parameters, equations.plain(once), x[-2] / laps)
    doubts = []
    if not orbits.is_resolved(x):
        count = orbits.unknowns(x).shape[1]
        level = next(
            t for t in 10.0 ** np.arange(-9, 2) if harmonics_needed(orbits.unknowns(x), t) < 0.45 * count
        )
        if level > 1e-7:
            doubts.append(
                f"The orbit is too sharp for {count} points: its highest harmonics reach {level:g} of it."
            )
    return orbits.along(x), doubts


def _laps(unknowns: np.ndarray) -> int:
    """How often the orbit repeats itself: a run that spirals in can close sooner after several laps."""
    amplitudes = (
        np.abs(np.fft.rfft(unknowns))[:, 1:] / (np.abs(unknowns).max(axis=1, keepdims=True) + 1e-300)
    ).max(axis=0)
    return int(np.gcd.reduce(1 + np.flatnonzero(amplitudes > 1e-7 * amplitudes.max())))


def _dataset(
    orbit: Along, wavenumbers: list[float], spectra: list[np.ndarray]
) -> tuple[xr.Dataset, list[str]]:
    import xarray as xr

    equations, table = orbit.equations, Variables(_FIXED + _FIXED_PARTS)
    problem, count = equations.problem, max(256, 2 * orbit.grid.count)
    closed = resample(orbit.unknowns, count)[:, np.arange(count + 1) % count]
    table.add("period", (), orbit.grid.period, float, "period", DURATION)
    table.add("phase", "phase", np.linspace(0, 1, count + 1), float, "fraction of the period")
    names = [field.name for field in steady_of(problem).fields]
    values = zip(names, equations.plain(closed), strict=True)
    fields = [table.add_users(name, "phase", row, problem.labels(name)) for name, row in values]
    for name, pair in zip(names, equations.plain(extremes(orbit.unknowns)), strict=True):
        for suffix, word, value in zip(("min", "max"), ("least", "greatest"), pair, strict=True):
            labels = {"units": problem.labels(name)["units"], "long_name": f"{word} {name} on the orbit"}
            table.entries[table.add_users(f"{name}_{suffix}", "phase", value, labels)] = ((), value, labels)
    padded = np.full((len(spectra), KEPT), complex(np.nan, np.nan))
    for row, spectrum in zip(padded, spectra, strict=True):
        row[: len(spectrum)] = spectrum
    largest = np.nan_to_num(np.abs(padded[:, 0]))
    units = units_inverse(problem.domain.units)
    table.add("mode", "mode", range(len(spectra)), int, MODE)
    table.add("wavenumber", "mode", wavenumbers, float, "wavenumber", units)
    table.add("multiplier_real", ("mode", "rank"), padded.real, float, "real part of a Floquet multiplier")
    table.add(
        "multiplier_imag", ("mode", "rank"), padded.imag, float, "imaginary part of a Floquet multiplier"
    )
    table.add("largest_multiplier", "mode", largest, float, "modulus of the largest Floquet multiplier")
    table.add("stable", "mode", largest < 1, bool, "whether a perturbation of this wavenumber decays")
    return xr.Dataset(table.entries), fields
