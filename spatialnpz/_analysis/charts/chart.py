"""Stability over a plane of two parameters, with the curves on which it changes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from spatialnpz._analysis.bifurcations.branch_stability import modes_to_examine
from spatialnpz._analysis.bifurcations.family import Family, free_family
from spatialnpz._analysis.bifurcations.loci import Hopf
from spatialnpz._analysis.bifurcations.lyapunov import lyapunov, why_unavailable
from spatialnpz._analysis.results import FREQUENCY, LYAPUNOV, MODE, Variables, finished, steady_quantities
from spatialnpz._analysis.uniform import require_uniform
from spatialnpz._equilibria.reference import reference_state
from spatialnpz._errors import InputError
from spatialnpz._model.runfile.setup import Source, problem_of
from spatialnpz._model.runfile.vary import Vary, read_grid
from spatialnpz._progress import progress

from .curves import Curves
from .growth_grid import GrowthGrid, growth_grid
from .special_points import Special, double_hopfs, sample_curve

_RESERVED_NAMES = (
    *("growth_rate", "frequency", "mode", "point", "curve", "curve_kind", "curve_mode", "curve_frequency"),
    *("curve_lyapunov", "bifurcation", "kind", "bifurcation_curve", "bifurcation_other_curve"),
    *("bifurcation_frequency", "bifurcation_other_frequency"),
)
_LINES = 7  # lines scanned for curves, in each direction across the plane
_MAX_EXTRA_LINES = 64  # bounds the time spent on changes of stability that no curve explains
_MIN_MODES = 4  # always examined, since a mode that cannot grow may still be the slowest to decay
_NEGLIGIBLE_RATIO = 0.01  # of a diffusivity to its next value, where a tenth as many modes can grow
_LINE_OFFSET = 0.011  # moves the lines off round values, along which a curve might lie
_MODE_SAMPLES = 9  # points along each axis at which the highest mode that can grow is sought


def chart(setup: Source, vary: Vary, *, curves: bool = True) -> xr.Dataset:
    """The growth rate of the reference equilibrium over two parameters, and the bifurcation curves.

    Parameters
    ----------
    setup : Setup, str, path, dict or Dataset
        Anything that `load` takes.
    vary : list of str, or dict
        Two parameters, or dotted paths of numbers, and their values:
        `["tau=0:20:100", "N_T=0.01:10:100:log"]` or `{"tau": values, "N_T": values}`.
    curves : bool, default True
        If false, compute the grid alone, which is quicker.

    Returns
    -------
    xarray.Dataset
        Over the grid, `growth_rate`, which is NaN where no one equilibrium is the reference. Along `point`,
        the Hopf, fold, transcritical and Turing curves: `curve`, `curve_kind`, `curve_NAME` for each
        parameter and field, `curve_frequency` and `curve_lyapunov`. Along `bifurcation`, the `kind`
        (double-hopf, bautin, cusp, bogdanov-takens) and `bifurcation_NAME` of special points.

    Raises
    ------
    InputError
        If an argument is at fault, or the model is forced.
    ComputationError
        If a curve stalls. The rest is its `partial`.

    Examples
    --------
    >>> chart("edwards-npzd-2", ["d=0.8:2:40", "omega=0:2:40"]).growth_rate.plot()
    """
    problem = problem_of(setup)
    given = read_grid(problem, vary)
    if len(given) != 2 or min(map(len, given.values())) < 2:
        raise InputError("vary: a chart needs two parameters with two or more values each, as P=LO:HI:N.")
    require_uniform(problem.freed(list(given))[0])  # a velocity of 0 may be the very thing that is varied
    family = free_family(problem, {key: (float(v.min()), float(v.max())) for key, v in given.items()})
    axes = list(given.values())
    table = Variables(_RESERVED_NAMES)
    with progress("Charting") as report, np.errstate(all="ignore"):
        family, grid, doubts = _growth(family, axes)
        found = Curves(family, axes)
        if curves:
            _find_curves(found, grid.growth_rate[np.ix_(*map(np.argsort, axes))], report)
        names = _add_grid(table, family, axes, grid)
        curve_names = _add_curves(table, found, names)
    reasons, counts = np.unique(grid.reason[grid.reason != ""].astype(str), return_counts=True)
    notes = [why_unavailable(one.locus) for one in found.traces if isinstance(one.locus, Hopf)]
    doubts += found.doubts + [doubt for one in found.traces for doubt in one.doubts][:3]
    details = {
        "varied": " ".join(names),
        "curve_variables": " ".join(curve_names),
        "undefined": "\n".join(f"{count} points: {why}" for why, count in zip(reasons, counts, strict=True)),
        "lyapunov_note": "; ".join(sorted(set(notes) - {""})),
    }
    return finished(table.dataset(), problem, "chart", found.stalls, doubts, without=family.ranges, **details)


def _places(axes: list[np.ndarray], grid: GrowthGrid) -> np.ndarray:
    """Return the vector (unknowns, both parameters) at each point of the grid, along the last axis."""
    return np.dstack([grid.state, *np.meshgrid(*axes, indexing="ij")])


def _growth(family: Family, axes: list[np.ndarray]) -> tuple[Family, GrowthGrid, list[str]]:
    """Compute the growth rates: first of the uniform mode, whose equilibria show which others can grow."""
    problem, values = family.problem, dict(zip(family.ranges, axes, strict=True))
    grid = growth_grid(problem, values)
    if not np.isfinite(grid.state).any():
        reference_state(problem)  # says why, if the model is at fault
    if not problem.domain.axes:
        return family, grid, []
    sample = [np.unique(np.linspace(0, len(axis) - 1, _MODE_SAMPLES).round().astype(int)) for axis in axes]
    places = _places(axes, grid)[np.ix_(*sample)].reshape(-1, family.free.stop)
    places = places[np.isfinite(places).all(axis=1)]
    modes, doubts = modes_to_examine(family, places, _MIN_MODES)
    if resolved := _first_diffusive(family, axes):
        coarser = replace(family, resolved=resolved)
        fewer, others = modes_to_examine(coarser, places, _MIN_MODES)
        if not others and (doubts or modes > 2 * fewer):
            below = " or ".join(f"{name} = {value:.4g}" for name, value in resolved.items())
            family, modes = coarser, fewer
            doubts = [
                f"Below {below}, where a diffusivity falls towards 0, only the {modes} lowest modes were "
                "examined. Higher ones may grow there, and have curves of their own."
            ]
    if modes == 1:
        return family, grid, doubts
    squares = [family.squared_wavenumber(_places(axes, grid), mode) for mode in range(modes)]
    return family, growth_grid(problem, values, squares), doubts


def _first_diffusive(family: Family, axes: list[np.ndarray]) -> dict[str, float]:
    """Return the second value of each axis at whose first a diffusivity is negligible.

    Ever more modes can grow on the way to 0, and their curves crowd into the first row of cells.
    """
    found = {}
    for index, (name, axis) in enumerate(zip(family.ranges, axes, strict=True)):
        x = np.tile(np.append(np.ones(family.size), family.limits.mean(axis=0)), (2, 1))
        x[:, family.size + index] = np.sort(axis)[:2]
        first, second = family.diffusivities(x).T
        if np.any(first < _NEGLIGIBLE_RATIO * second):
            found[name] = float(np.sort(axis)[1])
    return found


def _find_curves(found: Curves, growth: np.ndarray, report: Callable[[float], None]) -> None:
    """Scan evenly spaced lines, then any grid line with a change of stability that no curve explains."""
    fractions = np.linspace(0, 1, _LINES) + _LINE_OFFSET * np.sin(np.linspace(0, np.pi, _LINES))
    done = [(axis, fraction) for fraction in fractions for axis in (0, 1)]
    for count, line in enumerate(done):
        found.scan(*line)
        report(count / len(done))
    while missed := [line for line in found.missed_lines(growth) if line not in done]:
        if len(done) == 2 * _LINES + _MAX_EXTRA_LINES:
            found.doubts.append("Stability changes on the grid in some places where no curve was found.")
            break
        done.append(missed[len(missed) // 2])
        found.scan(*done[-1])


def _add_grid(table: Variables, family: Family, axes: list[np.ndarray], grid: GrowthGrid) -> list[str]:
    """Add the variables over the grid, and return the names of its two dimensions."""
    varied = zip(family.ranges, axes, strict=True)
    dims = [table.add_users(name, None, values, family.problem.labels(name)) for name, values in varied]
    table.add("growth_rate", dims, grid.growth_rate, float, "real part of the rightmost root", FREQUENCY)
    table.add("frequency", dims, grid.frequency, float, "imaginary part of the rightmost root", FREQUENCY)
    table.add("mode", dims, grid.mode, int, f"{MODE}, of the rightmost root")
    parameters = family.parameters(_places(axes, grid))
    for name, values, labels in steady_quantities(family.problem, grid.state, parameters):
        table.add_users(f"{name}_eq", dims, values, labels)
    return dims


def _add_curves(table: Variables, found: Curves, dims: list[str]) -> list[str]:
    """Add the curves and special points. Return the parameters' names along `point`, then `bifurcation`."""
    family, end = found.family, found.family.free.stop
    lines, specials = [], list[Special]()
    frequencies, coefficients = [], []
    for number, trace in enumerate(found.traces):
        line, own = sample_curve(trace, number)
        lines.append(line)
        specials += own
        hopf = trace.locus if isinstance(trace.locus, Hopf) else None
        frequencies += [*line[:, -1]] if hopf else [0.0] * len(line)
        coefficients += [*lyapunov(hopf, line)] if hopf else [np.nan] * len(line)
    specials += double_hopfs(found.traces, lines)

    numbers = [number for number, line in enumerate(lines) for _ in line]
    loci = [found.traces[number].locus for number in numbers]
    table.add("curve", "point", numbers, int, "number of the curve")
    table.add("curve_kind", "point", [locus.kind for locus in loci], str, "kind of bifurcation")
    table.add("curve_mode", "point", [getattr(locus, "mode", 0) for locus in loci], int, MODE)
    table.add("curve_frequency", "point", frequencies, float, "angular frequency", FREQUENCY)
    table.add("curve_lyapunov", "point", coefficients, float, LYAPUNOV)
    table.add("kind", "bifurcation", [one.kind for one in specials], str, "kind of special point")
    for index, prefix in enumerate(["bifurcation", "bifurcation_other"]):
        on, omega = [one.curves[index] for one in specials], [one.frequencies[index] for one in specials]
        table.add(f"{prefix}_curve", "bifurcation", on, int, "number of a curve through the point")
        table.add(f"{prefix}_frequency", "bifurcation", omega, float, "angular frequency", FREQUENCY)

    names = []
    for prefix, dim, rows in (
        ("curve", "point", [line[:, :end] for line in lines]),
        ("bifurcation", "bifurcation", [one.place for one in specials]),
    ):
        places = np.vstack([np.empty((0, end)), *rows])
        for name, label, values in zip(family.ranges, dims, places[:, family.free].T, strict=True):
            names.append(table.add_users(f"{prefix}_{label}", dim, values, family.problem.labels(name)))
        for name, values, labels in steady_quantities(family.problem, places, family.parameters(places)):
            table.add_users(f"{prefix}_{name}", dim, values, labels)
    return names
