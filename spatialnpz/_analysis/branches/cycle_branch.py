"""The families of periodic orbits that are born at Hopf points of the uniform mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import xarray as xr

from spatialnpz._analysis.bifurcations.detection import Event
from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._analysis.orbits.collocation import Orbits
from spatialnpz._analysis.orbits.floquet import KEPT_MULTIPLIERS, Monodromy, Multipliers
from spatialnpz._analysis.orbits.jumps import MOVING_JUMP, has_moving_jump
from spatialnpz._analysis.orbits.mesh import Mesh
from spatialnpz._analysis.orbits.orbit_equations import OrbitEquations
from spatialnpz._analysis.spectrum.linearisation import Linearisation
from spatialnpz._numerics.continuation import Path, Point, advance, correct, locate
from spatialnpz._progress import progress

from .branch_table import ORBITS, BranchTable, branch_numbers

_FIRST_AMPLITUDE = 0.004  # scaled distance of the first orbit from the Hopf point
_FIRST_INTERVALS = 6  # collocation intervals of the first orbit
_RESOLUTION = 1e-7  # error tolerance of the collocation mesh
_MAX_EXCESS = 1e3  # an orbit whose error stays this many times the tolerance ends the family
_MULTIPLIER_TOLERANCE = 1e-3  # allowed difference between two meshes, of which the finer is far more exact
_MIN_SLOPE = 1e-5  # fraction of the range per unit arclength below which a turn may be numerical error
_SAME_EXTREMES = 1e-2  # fraction of a field's amplitude: with extremes this close, only the period has grown
_SAME_VALUE = 1e-5  # fraction of the range within which the parameter has not changed
_NEAR_END = 1e-3  # fraction of the way from the Hopf point to an end of the range that is close to that end
_MIN_GAIN = 1.2  # factor by which each doubling of the period must near that end, as in a power law
_SAME_HOPF = 0.15  # relative distance, in parameter plus period, within which a family ends on a Hopf point
_MAX_MISS = 1e-3  # a located multiplier further from the unit circle has jumped, not crossed
_CIRCLE_TOLERANCE = 1e-7  # a multiplier this near the unit circle is on it, and the search ends


@dataclass(frozen=True)
class _Row:
    """One orbit of a family. `extremes` holds each unknown's minimum and maximum."""

    value: float
    period: float
    extremes: np.ndarray
    kind: str = ""
    stable: bool = False
    unsure: bool = False


def cycle_branches(family: Family, events: list[Event], doubts: list[str], stalls: list[str]) -> xr.Dataset:
    """Follow the cycles from each Hopf point of the uniform mode, and add to `doubts` and `stalls`."""
    hopfs = [event for event in events if event.frequency and not event.mode]
    waiting, branches = list(hopfs), []
    with progress("Following cycles") as report, np.errstate(all="ignore"):
        while waiting:
            branches.append(_follow(family, waiting.pop(0), waiting, doubts, stalls))
            report(1 - len(waiting) / len(hopfs))
    return _dataset(family, branches)


def _at_hopf(hopf: Event) -> _Row:
    return _Row(hopf.place[-1], 2 * np.pi / hopf.frequency, np.column_stack([hopf.place[:-1]] * 2), "hopf")


def _first_point(orbits: Orbits, hopf: Event) -> Point | None:
    """Return a small orbit near the Hopf point, corrected from the critical eigenvector, or None."""
    state, value, frequency = hopf.place[:-1], float(hopf.place[-1]), hopf.frequency
    equations, (low, high) = orbits.equations, orbits.interval
    matrix = Linearisation(equations.problem, state, {orbits.name: value}).mode(0.0).matrix(1j * frequency)
    vector = np.linalg.svd(matrix)[2][-1].conj() / np.where(equations.logged, state, 1)
    mesh = Mesh(np.full(_FIRST_INTERVALS, 2 * np.pi / frequency / _FIRST_INTERVALS))
    wave = (vector[:, None] * np.exp(1j * frequency * mesh.times)).real
    steady = orbits.pack(mesh, equations.to_unknowns(state[:, None]) + 0 * wave, value)
    largest = np.abs(state).max()
    about_zero = ~equations.logged & (np.abs(state) <= 1e-9 * largest) & (np.abs(vector) > 1e-9)
    # Where all fields rest at 0, only the effect of an oscillation on the parameter shows their scale.
    any_size = [(10.0**n, 1.0) for n in range(9, -13, -1)]
    trials = [(largest, share) for share in (1, 0.1, 0.01)] if largest else any_size
    for size, share in trials:
        orbits.least_sizes = about_zero * np.abs(vector) * size
        direction = np.append(wave, np.zeros(_FIRST_INTERVALS + 1))
        direction /= np.linalg.norm(direction / orbits.scale(steady))
        guess = steady + _FIRST_AMPLITUDE * share * direction
        orbits.hold_phase(guess)
        point = correct(orbits, guess, direction)
        if point and low <= point.x[-1] <= high and (largest or _is_near_hopf(orbits, point, steady)):
            return point
    return None


def _is_near_hopf(orbits: Orbits, point: Point, steady: np.ndarray) -> bool:
    slower = orbits.mesh(point.x).period / orbits.mesh(steady).period - 1
    return bool(max(abs(slower), abs(point.x[-1] - steady[-1]) / np.ptp(orbits.interval)) < 1e-4)


def _oscillation(orbits: Orbits, point: Point) -> np.ndarray:
    """Return the orbit's scaled deviation from its mean."""
    unknowns = orbits.unknowns(point.x)
    return (unknowns - unknowns.mean(axis=1, keepdims=True)) / orbits.unknowns(orbits.scale(point.x))


def _spectrum(orbits: Orbits, point: Point) -> Multipliers:
    return Monodromy(orbits.evaluated(point.x)).spectrum(_MULTIPLIER_TOLERANCE)


def _row(orbits: Orbits, point: Point, kind: str = "") -> _Row:
    mesh = orbits.mesh(point.x)
    extremes = orbits.equations.to_fields(mesh.extremes(orbits.unknowns(point.x)))
    return _Row(point.x[-1], mesh.period, extremes, kind)


def _bifurcation(orbits: Orbits, before: Point, after: Point, ends: Sequence[Multipliers]) -> list[_Row]:
    """Locate the fold, or the Floquet multiplier's crossing of the unit circle, between two neighbours."""
    orbits.hold_phase(before.x)
    slopes = before.tangent[-1], after.tangent[-1]
    is_vertical = np.abs(slopes).min() < _MIN_SLOPE * np.ptp(orbits.interval)
    if slopes[0] * slopes[1] < 0 and not is_vertical:
        fold = locate(orbits, before, after, lambda point: point.tangent[-1])
        return [_row(orbits, fold, "fold")] if fold else []
    if ends[0].outside == ends[1].outside or not (ends[0].decided and ends[1].decided):
        return []

    def critical(point: Point) -> complex:
        multipliers = np.append(_spectrum(orbits, point).multipliers, np.zeros(KEPT_MULTIPLIERS))
        return complex(multipliers[min(end.outside for end in ends)])  # the largest that may be inside

    def distance(point: Point) -> float:
        logarithm = float(np.log(np.clip(abs(critical(point)), 1e-10, 1e10)))
        return logarithm * (abs(logarithm) > _CIRCLE_TOLERANCE)

    found = locate(orbits, before, after, distance)
    multiplier = critical(found) if found else 0j
    if not found or abs(abs(multiplier) - 1) > _MAX_MISS:
        return []
    if multiplier.imag or multiplier.real < 0:
        return [_row(orbits, found, "torus" if multiplier.imag else "period-doubling")]
    # Where the parameter is too flat to show a turn, as in a canard explosion, the multiplier shows it.
    return [_row(orbits, found, "fold")] if is_vertical else []


def _why_period_diverges(rows: list[_Row], name: str, interval: tuple[float, float]) -> str:
    """Return the reason if the period's last doubling shows that it grows without bound, and otherwise ""."""
    last = rows[-1]
    earlier = next((row for row in reversed(rows) if row.period < last.period / 2), None)
    if not earlier:
        return ""
    for end in interval:  # as where a rate of 0 stops time for one field
        now, before, at_hopf = (abs(row.value - end) for row in (last, earlier, rows[0]))
        if now < before / _MIN_GAIN < _NEAR_END * at_hopf:
            return f"it grows without bound as {name} nears {end:.6g}"
    swings = np.ptp(last.extremes, axis=1, keepdims=True)
    same_loop = np.abs(last.extremes - earlier.extremes) <= _SAME_EXTREMES * (swings + 1e-9 * swings.max())
    same_value = abs(earlier.value - last.value) <= _SAME_VALUE * np.ptp(interval)
    return "they approach a homoclinic orbit" if same_value and same_loop.all() else ""


def _follow(
    family: Family, hopf: Event, rest: list[Event], doubts: list[str], stalls: list[str]
) -> list[_Row]:
    """Follow the family born at `hopf`. If it ends on another Hopf point, remove that one from `rest`."""
    problem, [(name, interval)] = family.problem, family.ranges.items()
    state, value = hopf.place[:-1], hopf.place[-1]
    orbits = Orbits(OrbitEquations(problem, state > 0), problem.parameters, _RESOLUTION, name, interval)
    rows, origin = [_at_hopf(hopf)], f"The cycles born at {name} = {value:.6g}"
    start = _first_point(orbits, hopf)
    if not start:
        stalls.append(f"no small cycle was found beside the Hopf point at {name} = {value:.6g}")
        return rows
    path, before, earlier = Path([start]), orbits.rebased(start), None
    for point in advance(orbits, path):
        overlap = np.sum(_oscillation(orbits, point) * _oscillation(orbits, before))
        if overlap < 0.1 * _FIRST_AMPLITUDE**2 and len(path.points) > 4:
            rows += _final_hopf(rows[-1], interval, rest)  # it has shrunk through an equilibrium
            break
        resolved = orbits.rebased(point)
        row, orbit = _row(orbits, resolved), orbits.evaluated(resolved.x)
        period = problem.clock.span(row.period, 4)
        left = f"{origin} were left at {name} = {row.value:.6g}, where the period is {period}"
        if orbits.excess(resolved.x).max() > _MAX_EXCESS:
            doubts.append(f"{left}: {orbit.mesh.count} points do not resolve them.")
            break
        spectrum, jumps = Monodromy(orbit).spectrum(_MULTIPLIER_TOLERANCE), has_moving_jump(orbit)
        if jumps:
            doubts.append(f"One of the cycles born at {name} = {value:.6g} {MOVING_JUMP}")
        if earlier:
            rows += _bifurcation(orbits, before, point, (earlier, spectrum))
        unsure = jumps or not spectrum.decided
        rows.append(replace(row, stable=not unsure and not spectrum.outside, unsure=unsure))
        if reason := _why_period_diverges(rows, name, interval):
            doubts.append(f"{left}: {reason}.")
            break
        before, earlier = resolved, spectrum
    if path.end == "stalled":
        stalls.append(f"the cycles stall at {name} = {path.points[-1].x[-1]:.6g}: {path.reason}")
    runs = [[row.value for row in run] for unsure, run in groupby(rows, lambda row: row.unsure) if unsure]
    ends = [(run[0], run[-1]) for run in runs if run[1:]]  # a lone one has merely landed beside a bifurcation
    if spans := [" to ".join(dict.fromkeys(f"{end:.6g}" for end in pair)) for pair in ends]:
        doubts.append(
            f"{origin} have multipliers too inexact to tell their stability at {name} = {', '.join(spans)}. "
            "They are marked `orbit_unsure`."
        )
    return rows


def _final_hopf(last: _Row, interval: tuple[float, float], rest: list[Event]) -> list[_Row]:
    """Remove from `rest` the Hopf point next to the last orbit, if there is one, and return its row."""
    rows = map(_at_hopf, rest)
    gaps = [abs(h.value - last.value) / np.ptp(interval) + abs(h.period / last.period - 1) for h in rows]
    return [_at_hopf(rest.pop(int(np.argmin(gaps))))] if gaps and min(gaps) < _SAME_HOPF else []


def _dataset(family: Family, branches: list[list[_Row]]) -> xr.Dataset:
    """Return the dataset of all the orbits, with each one's period, stability and extremes."""
    problem, [name] = family.problem, family.ranges
    rows, table = [row for branch in branches for row in branch], BranchTable(ORBITS, problem, name)
    table.add_columns(
        orbit_value=[row.value for row in rows],
        orbit_branch=branch_numbers(branches),
        orbit_period=[row.period for row in rows],
        orbit_stable=[row.stable for row in rows],
        orbit_unsure=[row.unsure for row in rows],
        orbit_kind=[row.kind for row in rows],
    )
    for index, own in enumerate(one.name for one in family.steady.fields):
        for column, (suffix, word) in enumerate((("min", "least"), ("max", "greatest"))):
            values, units = [row.extremes[index, column] for row in rows], problem.labels(own)["units"]
            table.add(f"{own}_{suffix}", "orbit", values, float, f"{word} {own} on the orbit", units)
    return table.dataset()
