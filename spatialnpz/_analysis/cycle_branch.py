"""The families of periodic orbits that are born at Hopf points of the uniform mode."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from spatialnpz._analysis.orbits.collocation import LEAST_POINTS, Orbits, extremes
from spatialnpz._analysis.orbits.equations import OrbitEquations
from spatialnpz._analysis.orbits.floquet import Monodromy, without_trivial
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.continuation import Path, Point, advance, correct, locate
from spatialnpz._progress import progress
from spatialnpz._steady.equations import steady_of

from .results import DURATION, Variables

if TYPE_CHECKING:
    import xarray as xr

Hopf = tuple[float, np.ndarray, float]  # the parameter, the equilibrium and the frequency
_FIRST_AMPLITUDE = 0.004  # in the scaled unknowns
_RESOLUTION = 1e-7
_MOST_UNKNOWNS = 900
_UPRIGHT = 1e-5  # a family this steep, as in a canard, turns back and forth within its own error
_LONGEST = 30  # periods at the Hopf point, beyond which the orbit is taken to be nearly homoclinic
_SAME_HOPF = 0.15  # how near, in parameter and period, a family must end to a Hopf point to have joined it
_TRUSTED = 1e-2  # the largest error in the multipliers at which bifurcations are looked for
_ON_CIRCLE = 1e-4  # a located multiplier further from the unit circle has jumped, not crossed


@dataclass(frozen=True)
class _Row:
    value: float
    period: float
    extremes: np.ndarray
    kind: str = ""
    unstable: int = 0  # multipliers outside the unit circle


@dataclass
class _Family:
    rows: list[_Row]
    doubts: list[str] = field(default_factory=list)
    stalls: list[str] = field(default_factory=list)


def cycle_branches(
    problem: Problem, name: str, interval: tuple[float, float], hopfs: list[Hopf]
) -> tuple[xr.Dataset, list[str], list[str]]:
    """The orbits' variables, the doubts, and the stalls. A family that joins two Hopf points comes once."""
    waiting, families = list(hopfs), []
    with progress("Following cycles") as report, np.errstate(all="ignore"):
        while waiting:
            families.append(_follow(problem, name, interval, waiting.pop(0), waiting))
            report(1 - len(waiting) / len(hopfs))
    doubts = [doubt for family in families for doubt in family.doubts]
    return (
        _dataset(problem, name, families),
        doubts,
        [stall for family in families for stall in family.stalls],
    )


def _at_hopf(hopf: Hopf) -> _Row:
    return _Row(hopf[0], 2 * np.pi / hopf[2], np.column_stack([hopf[1], hopf[1]]), "hopf")


def _first_point(orbits: Orbits, hopf: Hopf) -> Point | None:
    value, state, frequency = hopf
    equations, (low, high) = orbits.equations, orbits.interval
    matrix = Linearisation(equations.problem, state, {orbits.name: value}).mode(0.0).matrix(1j * frequency)
    vector = np.linalg.svd(matrix)[2][-1].conj() / np.where(equations.logged, state, 1)
    wave = (vector[:, None] * np.exp(2j * np.pi * np.arange(LEAST_POINTS) / LEAST_POINTS)).real
    rest = np.append(equations.held(state[:, None]) + 0 * wave, [2 * np.pi / frequency, value])
    largest = np.abs(state).max()
    about_zero = ~equations.logged & (np.abs(state) <= 1e-9 * largest) & (np.abs(vector) > 1e-9)
    # Where all fields rest at 0, only the effect of a swing on the parameter tells their size.
    trials = (
        [(largest, share) for share in (1, 0.1, 0.01)]
        if largest
        else [(10.0**n, 1) for n in range(9, -13, -1)]
    )
    for size, share in trials:
        orbits.least_sizes = about_zero * np.abs(vector) * size
        direction = np.append(wave, [0, 0])
        direction /= np.linalg.norm(direction / orbits.scale(rest))
        guess = rest + _FIRST_AMPLITUDE * share * direction
        orbits.hold_phase(guess)
        point = correct(orbits, guess, direction)
        if point and low <= point.x[-1] <= high and (largest or _is_beside(orbits, point, rest)):
            return point
    return None


def _is_beside(orbits: Orbits, point: Point, rest: np.ndarray) -> bool:
    return bool((np.abs(point.x - rest) / orbits.scale(rest))[-2:].max() < 1e-4)


def _swing(orbits: Orbits, point: Point) -> np.ndarray:
    unknowns = orbits.unknowns(point.x)
    return (unknowns - unknowns.mean(axis=1, keepdims=True)).ravel() / orbits.scale(point.x)[:-2]


def _multipliers(orbits: Orbits, point: Point) -> tuple[np.ndarray, float]:
    return without_trivial(Monodromy(orbits.along(point.x), 6).multipliers())


def _row(orbits: Orbits, point: Point, kind: str = "", unstable: int = 0) -> _Row:
    ends = orbits.equations.plain(extremes(orbits.unknowns(point.x)))
    return _Row(point.x[-1], point.x[-2], ends, kind, unstable)


def _bifurcation(orbits: Orbits, before: Point, after: Point, counts: tuple[int, int]) -> list[_Row]:
    """The fold, or the crossing of the unit circle, between two neighbours."""
    if max(abs(before.tangent[-1]), abs(after.tangent[-1])) < _UPRIGHT * np.ptp(orbits.interval):
        return []
    if before.tangent[-1] * after.tangent[-1] < 0:
        fold = locate(orbits, before, after, lambda point: point.tangent[-1])
        return [_row(orbits, fold, "fold", max(counts))] if fold else []
    if counts[0] == counts[1]:
        return []

    def critical(point: Point) -> complex:
        return complex(np.append(_multipliers(orbits, point)[0], np.zeros(8))[min(counts)])

    found = locate(orbits, before, after, lambda point: round(abs(critical(point)) - 1, 7))
    multiplier = critical(found) if found else 1 + 0j
    if not found or abs(multiplier - 1) < _TRUSTED or abs(abs(multiplier) - 1) > _ON_CIRCLE:
        return []
    return [_row(orbits, found, "torus" if multiplier.imag else "period-doubling", max(counts))]


def _follow(
    problem: Problem, name: str, interval: tuple[float, float], hopf: Hopf, others: list[Hopf]
) -> _Family:
    """Takes from `others` the Hopf point at which the family ends."""
    orbits = Orbits(
        OrbitEquations(problem, hopf[1] > 0), problem.parameters, _RESOLUTION, _MOST_UNKNOWNS, name, interval
    )
    family, origin = _Family([_at_hopf(hopf)]), f"The cycles born at {name} = {hopf[0]:.6g}"
    start = _first_point(orbits, hopf)
    if not start:
        family.stalls.append(f"no small cycle was found beside the Hopf point at {name} = {hopf[0]:.6g}")
        return family
    path, unstable, worst = Path([start]), -1, 0.0
    for point in advance(orbits, path):
        before = path.points[-2]
        if len(before.x) != len(point.x):
            count = orbits.unknowns(point.x).shape[1]
            before = Point(orbits.on_grid(before.x, count), orbits.on_grid(before.tangent, count))
        swing = _swing(orbits, point)
        if swing @ _swing(orbits, before) < 0.1 * _FIRST_AMPLITUDE**2 and len(path.points) > 4:
            _close(family, orbits, others)  # it has shrunk through an equilibrium
            break
        period = orbits.equations.problem.clock.span(point.x[-2], 4)
        where = f"{name} = {point.x[-1]:.6g}, where the period is {period}"
        if point.x[-2] > _LONGEST * family.rows[0].period:
            family.doubts.append(f"{origin} were left at {where}: they approach a homoclinic orbit.")
            break
        if orbits.unknowns(point.x).shape[1] == orbits.most_grid_points and not orbits.is_resolved(point.x):
            family.doubts.append(f"{origin} were left at {where}: they are too sharp to follow further.")
            break
        multipliers, error = _multipliers(orbits, point)
        outside = int(np.sum(np.abs(multipliers) > 1))
        if error > np.abs(np.abs(multipliers) - 1).min(initial=0.1):
            worst = max(worst, error)
        if unstable >= 0 and error < _TRUSTED:
            family.rows += _bifurcation(orbits, before, point, (unstable, outside))
        family.rows.append(_row(orbits, point, "", unstable := outside))
    if path.end == "stalled":
        family.stalls.append(f"the cycles stall at {name} = {path.points[-1].x[-1]:.6g}: {path.reason}")
    if worst > _TRUSTED:
        family.doubts.append(
            f"{origin} have multipliers in error by {worst:.1g}, so their stability is unsure."
        )
    return family


def _close(family: _Family, orbits: Orbits, others: list[Hopf]) -> None:
    last, width = family.rows[-1], orbits.interval[1] - orbits.interval[0]
    gaps = [abs(h[0] - last.value) / width + abs(2 * np.pi / h[2] / last.period - 1) for h in others]
    if gaps and min(gaps) < _SAME_HOPF:
        family.rows.append(_at_hopf(others.pop(int(np.argmin(gaps)))))


def _dataset(problem: Problem, name: str, families: list[_Family]) -> xr.Dataset:
    import xarray as xr

    rows, table = [row for family in families for row in family.rows], Variables(())
    numbers = [number for number, family in enumerate(families) for _ in family.rows]
    units = problem.labels(name)["units"]
    table.add("orbit_value", "orbit", [row.value for row in rows], float, f"{name} on the orbit", units)
    table.add("orbit_branch", "orbit", numbers, int, "number of the family of orbits")
    table.add("orbit_period", "orbit", [row.period for row in rows], float, "period", DURATION)
    stable = [not row.unstable and not row.kind for row in rows]
    table.add("orbit_stable", "orbit", stable, bool, "whether uniform perturbations of the orbit decay")
    table.add("orbit_kind", "orbit", [row.kind for row in rows], str, "bifurcation at this orbit, if any")
    for index, own in enumerate(steady_of(problem).fields):
        for column, (suffix, word) in enumerate((("min", "least"), ("max", "greatest"))):
            values, units = [row.extremes[index, column] for row in rows], problem.labels(own.name)["units"]
            table.add(
                f"{own.name}_{suffix}", "orbit", values, float, f"{word} {own.name} on the orbit", units
            )
    return xr.Dataset(table.entries)
