"""The periodic orbit that a run settles on, and its stability to each wavenumber."""

from typing import Any

import numpy as np
import xarray as xr

from spatialnpz._analysis.results import DURATION, MODE, Variables, finished
from spatialnpz._analysis.uniform import require_mode_count, require_uniform
from spatialnpz._equilibria.constant_lags import refuse_moving_lags
from spatialnpz._errors import ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.units import units_inverse
from spatialnpz._progress import progress

from .floquet import KEPT_MULTIPLIERS, Monodromy, Multipliers
from .forcing import Forcing, steady_structure
from .jumps import MOVING_JUMP, has_moving_jump
from .orbit_values import OrbitValues
from .refining import refined
from .spin_up import SpinUp
from .totals import declared, undeclared_totals

_FIXED = ("period", "phase", "mode", "rank", "wavenumber", "stable", "largest_multiplier")
_MAX_MODES = 1000
_MULTIPLIER_TOLERANCE = 1e-7  # difference allowed between two meshes; the finer is then far better
_MAX_MULTIPLIER_ERROR, _MAX_ORBIT_ERROR = 1e-4, 1e-6  # larger errors get a warning
_MIN_PHASES, _MAX_PHASES = 256, 2**16
_OUTPUT_TOLERANCE = 2e-3  # error of linear interpolation between saved phases, over a field's amplitude


def cycle(setup: Source, modes: int = 8, *, period: float | None = None) -> xr.Dataset:
    """The periodic orbit that the run settles on, with its period, extremes and Floquet multipliers.

    For a model in space it is the uniform oscillation. That breaks up into patterns if any wavenumber
    has a multiplier outside the unit circle.

    Parameters
    ----------
    setup : Setup, str, path or dict
        A model's name, a run file, or what `load` returns.
    modes : int, default 8
        How many of the lowest wavenumbers get multipliers. Without a domain there is one.
    period : float, optional
        For a forced model, the time after which its forcing repeats. The orbit repeats after that or a
        multiple of it, and phase 0 is t = 0.

    Returns
    -------
    xarray.Dataset
        `period`, `NAME_min` and `NAME_max`; each field along `phase`; and along `mode`, `wavenumber`,
        `largest_multiplier`, `stable`, `multiplier_real` and `multiplier_imag`.

    Raises
    ------
    InputError
        If the setup is faulty, its equations depend on place, or they depend on time and do not repeat
        after `period`.
    ComputationError
        If the run comes to rest or stays irregular. The message says which.

    Examples
    --------
    >>> import spatialnpz as npz
    >>> orbit = npz.cycle(npz.load("edwards-npzd-1", {"d": 1.5}))
    >>> round(float(orbit.period), 4)
    33.8102
    """
    problem = require_uniform(problem_of(setup))
    refuse_moving_lags(problem)
    require_mode_count(1 if modes is True else modes, _MAX_MODES)  # True has always been taken for 1
    forcing = None if period is None else Forcing(problem, period)
    with progress("Finding the cycle") as report, np.errstate(all="ignore"):
        spin_up, closed, totals = SpinUp(problem, forcing), None, dict[str, float]()
        for length, loops, done in spin_up.guesses():
            report(done)
            if not closed:
                closed, totals = _with_all_totals(problem, forcing)
            parameters = closed.parameters | spin_up.totals
            found = refined(closed, parameters, forcing, spin_up.lap, length, loops, spin_up.start_size)
            if found:
                orbit, orbit_error = found
                monodromy = Monodromy(orbit)
                uniform = monodromy.spectrum(_MULTIPLIER_TOLERANCE)
                if uniform.largest < 1 or not uniform.decided:
                    break
        else:
            raise ComputationError(f"The run settles on no cycle: {spin_up.outcome}. Try other values.")
        wavenumbers = [wavenumber for wavenumber, _ in problem.domain.lowest_modes(modes)]
        spectra = [uniform, *(monodromy.spectrum(_MULTIPLIER_TOLERANCE, k**2) for k in wavenumbers[1:])]
        doubts = [*spin_up.doubts, *_doubts(orbit, orbit_error, spectra)]
    data, fields = _dataset(orbit, wavenumbers, spectra)
    error = np.nan if has_moving_jump(orbit) else max(spectrum.error for spectrum in spectra)
    details: dict[str, Any] = {"fields": " ".join(fields), "multiplier_error": error}
    if totals:
        details["undeclared_totals"] = "; ".join(f"{total} = {value:.9g}" for total, value in totals.items())
    return finished(data, problem, "cycle", [], doubts, **details)


def _with_all_totals(problem: Problem, forcing: Forcing | None) -> tuple[Problem, dict[str, float]]:
    """Return the problem with every conserved sum declared, and the values of those that were not."""
    totals = undeclared_totals(problem, steady_structure(problem, forcing))
    if found := declared(problem, totals) if totals else (problem, {}):
        return found
    raise ComputationError(
        f"The run repeats itself, but {' and '.join(totals)} is conserved, and each value of that has its "
        "own cycle. Declare it under [conserved], with a name in [delays] for each lag that pending() counts."
    )


def _doubts(orbit: OrbitValues, orbit_error: float, spectra: list[Multipliers]) -> list[str]:
    doubts, error = [], max(spectrum.error for spectrum in spectra)
    if orbit_error > _MAX_ORBIT_ERROR:
        doubts.append(
            f"The orbit is not resolved by {orbit.mesh.count} points: it may be off by {orbit_error:.1g} of "
            "its swing."
        )
    if has_moving_jump(orbit):
        doubts.append(f"The orbit {MOVING_JUMP}")
    if error > _MAX_MULTIPLIER_ERROR:
        doubts.append(f"The multipliers may be off by {error:.1g}: they still change as the mesh is refined.")
    if not all(spectrum.decided for spectrum in spectra):
        doubts.append("A multiplier lies on the unit circle to within its error, so stability is undecided.")
    return doubts


def _sample_evenly(orbit: OrbitValues) -> np.ndarray:
    """Return the fields at even phases from 0 to 1, enough to show every spike and forcing period."""
    mesh, to_fields, forcing = orbit.mesh, orbit.equations.to_fields, orbit.equations.forcing
    count = _MIN_PHASES * (round(mesh.period / forcing.period) if forcing else 1)
    exact = to_fields(orbit.unknowns)
    allowed = _OUTPUT_TOLERANCE * np.ptp(exact, axis=1) + _MAX_ORBIT_ERROR * np.abs(exact).max()
    while True:
        times = np.linspace(0, mesh.period, count + 1)
        fields = to_fields(mesh.at(orbit.unknowns, times))
        errors = np.abs([np.interp(mesh.times, times, row) for row in fields] - exact).max(axis=1)
        if count >= _MAX_PHASES or (errors <= allowed).all():
            return fields
        count *= 2


def _dataset(
    orbit: OrbitValues, wavenumbers: list[float], spectra: list[Multipliers]
) -> tuple[xr.Dataset, list[str]]:
    """Return the dataset of the orbit and each mode's multipliers, and the names given to the fields."""
    equations, table = orbit.equations, Variables((*_FIXED, "multiplier_real", "multiplier_imag"))
    problem, names, even = equations.problem, equations.names, _sample_evenly(orbit)
    period, forcing = orbit.mesh.period, equations.forcing
    period = forcing.period * round(period / forcing.period) if forcing else period  # without rounding error
    table.add("period", (), period, float, "period", DURATION)
    table.add("phase", "phase", np.linspace(0, 1, even.shape[1]), float, "fraction of the period")
    values = zip(names, even, strict=True)
    fields = [table.add_users(name, "phase", row, problem.labels(name)) for name, row in values]
    for name, pair in zip(names, equations.to_fields(orbit.mesh.extremes(orbit.unknowns)), strict=True):
        for suffix, word, value in zip(("min", "max"), ("least", "greatest"), pair, strict=True):
            labels = {"units": problem.labels(name)["units"], "long_name": f"{word} {name} on the orbit"}
            table.add_users(f"{name}_{suffix}", (), value, labels)
    padded = np.full((len(spectra), KEPT_MULTIPLIERS), complex(np.nan, np.nan))
    for row, spectrum in zip(padded, spectra, strict=True):
        row[: len(spectrum.multipliers)] = spectrum.multipliers
    largest = np.nan_to_num(np.abs(padded[:, 0]))
    units, dims = units_inverse(problem.domain.units), ("mode", "rank")
    table.add("mode", "mode", range(len(spectra)), int, MODE)
    table.add("wavenumber", "mode", wavenumbers, float, "wavenumber", units)
    for suffix, word, part in (("real", "real", padded.real), ("imag", "imaginary", padded.imag)):
        table.add(f"multiplier_{suffix}", dims, part, float, f"{word} part of a Floquet multiplier")
    table.add("largest_multiplier", "mode", largest, float, "modulus of the largest Floquet multiplier")
    table.add("stable", "mode", largest < 1, bool, "whether a perturbation of this wavenumber decays")
    return table.dataset(), fields
