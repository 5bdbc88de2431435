"""The stripes that leave the Turing points of a uniform branch, on one axis."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import xarray as xr

from spatialnpz._analysis.bifurcations.detection import Event
from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._analysis.profiles.crossings import Station
from spatialnpz._analysis.profiles.curve import Profiles
from spatialnpz._analysis.profiles.pencil_roots import Root, polished
from spatialnpz._analysis.profiles.profile_network import ProfileNetwork
from spatialnpz._analysis.profiles.profile_variables import add_axes, add_profile, dataset_of
from spatialnpz._analysis.profiles.pseudo_transient import RunSamples
from spatialnpz._errors import BadKey
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.blas_threads import one_thread
from spatialnpz._numerics.continuation import Point
from spatialnpz._progress import progress

from .branch_table import PATTERNS, BranchTable, branch_numbers

_MAX_TURINGS = 12  # limits the time, since the patterns from each take a few seconds
_MIN_CELLS = 4  # cells needed to resolve half a wavelength
_SAME = 2e-2  # scaled distance allowed between a Turing point and its counterpart on the grid


def require_line(problem: Problem) -> None:
    with problem.blame():
        if len(problem.domain.axes) != 1 or problem.domain.size < _MIN_CELLS:
            raise BadKey("domain", f"patterns are followed on one axis, with at least {_MIN_CELLS} cells.")
        if problem.domain.periodic:
            raise BadKey(
                "domain.walls",
                "a pattern can slide round a ring. Use closed walls and half the length, which has the same "
                "stripes.",
            )


class _Stripes(ProfileNetwork):
    """Branches of patterns, each of which ends where it returns to a uniform state."""

    end_kind = "turing"

    def follow(self, start: Point, junction: Station | None = None) -> list[Station]:
        """Follow a branch until it turns back at stripes of a higher mode: the rest is its mirror image."""
        stations = super().follow(start, junction)
        turns = [i for i, one in enumerate(stations) if one.kind == "branch-point" and one.direction is None]
        del stations[min(turns, default=len(stations)) + 1 :]
        return stations

    def _deviation(self, x: np.ndarray) -> np.ndarray:
        y = self.curve.state(x)[: len(self.curve.model.positive)]
        return ((y - y.mean(axis=1, keepdims=True)) / self.curve.sizes(x)[: len(y), None]).ravel()

    def passes_end(self, first: np.ndarray, second: np.ndarray) -> bool:
        return bool(self._deviation(first) @ self._deviation(second) < 0) or super().passes_end(first, second)

    def end_measure(self, first: np.ndarray, second: np.ndarray) -> Callable[[np.ndarray], float] | None:
        shape = self._deviation(first)
        return (lambda x: float(self._deviation(x) @ shape)) if shape @ self._deviation(second) < 0 else None


def _as_samples(family: Family, events: Sequence[Event]) -> RunSamples:
    """Return the uniform states at the Turing points as if sampled from a run, to set the fields' scales."""
    steady, count = family.steady, family.problem.domain.size
    states = np.array([event.place[: len(steady.fields)] for event in events])
    late = {field.name: np.repeat(states[:, [i]], count, axis=1) for i, field in enumerate(steady.fields)}
    signed = {field.name for field, may in zip(steady.fields, steady.signed, strict=False) if may}
    return RunSamples({name: values[0] for name, values in late.items()}, late, signed, {}, 1.0, True)


def _departures(curve: Profiles, event: Event, fields: dict[str, float]) -> list[tuple[Station, np.ndarray]]:
    """Return the Turing point with each direction in which stripes leave it, omitting mirror images."""
    value = float(event.place[-1])
    equations = curve.equations_at(value)
    x = np.append(equations.completed(fields), value)
    curve.restart(x)
    domain, pencil = equations.domain, curve.pencil(x)
    wave = np.cos(domain.wavenumber(0, event.mode) * domain.centres[domain.axes[0]])
    guess = np.outer(np.random.default_rng(0).uniform(0.5, 1, equations.shape[0]), wave).ravel() + 0j
    if not (pencil and (root := polished(pencil, Root(0j, guess)))):
        return []
    direction = np.append(root.vector.real * pencil.sizes, 0)
    direction *= np.sign(direction[0]) or 1
    junction = Station(Point(x, direction), kind="turing")
    return [(junction, sign * direction) for sign in ((1,) if event.mode % 2 else (1, -1))]


def pattern_branches(
    family: Family, events: Sequence[Event], taken: Collection[str], doubts: list[str], stalls: list[str]
) -> xr.Dataset:
    """Follow the stripes from the Turing points, and add to `doubts` and `stalls`. Avoid `taken` names."""
    problem, [(name, limits)] = family.problem, family.ranges.items()
    turings = sorted((e for e in events if e.locus.kind == "turing"), key=lambda event: event.mode)
    wanted = [e for e in turings if e.mode * _MIN_CELLS <= problem.domain.size][:_MAX_TURINGS]
    modes: list[int] = []
    if len(wanted) < len(turings):
        doubts.append(
            f"Patterns were followed from {len(wanted)} of {len(turings)} Turing points: those of the lowest "
            f"modes, at most {_MAX_TURINGS}, that the grid can hold. Narrow the range, or raise domain.cells."
        )
    if not wanted:
        return _dataset(problem, name, None, modes, taken)
    with problem.blame(), progress("Following patterns") as report, np.errstate(all="ignore"), one_thread():
        network = _Stripes(Profiles(problem, limits, _as_samples(family, wanted)))
        for done, event in enumerate(wanted):
            fields = {f.name: value for f, value in zip(family.steady.fields, event.place, strict=False)}
            for junction, direction in _departures(network.curve, event, fields):
                if _is_followed(network, junction, direction, event.mode):
                    continue
                if point := network.depart(junction, direction):
                    network.follow(point, junction)
                    modes.append(event.mode)
                elif np.all(event.place[: len(fields)]) and limits[0] < event.place[-1] < limits[1]:
                    doubts.append(
                        f"No pattern was found to leave the Turing point at {name} = {event.place[-1]:.6g}."
                    )
            report((done + 1) / len(wanted))
        doubts += [*network.doubts, *network.grid_warnings()]
    stalls += network.stalls
    return _dataset(problem, name, network, modes, taken)


def _is_followed(network: _Stripes, junction: Station, direction: np.ndarray, mode: int) -> bool:
    """Whether a known branch leaves this Turing point in `direction` (either way for an odd mode)."""
    curve = network.curve
    scale = curve.scale(junction.x)
    for branch in (branch for branch in network.branches if branch[-1].kind == "turing"):
        step = (branch[-2].x - branch[-1].x) / scale
        cosine = step @ (direction / scale) / np.linalg.norm(step) / np.linalg.norm(direction / scale)
        if curve.distance(junction.x, branch[-1].x) < _SAME and (abs(cosine) if mode % 2 else cosine) > 0.5:
            return True
    return False


def _dataset(
    problem: Problem, name: str, network: ProfileNetwork | None, modes: list[int], taken: Collection[str]
) -> xr.Dataset:
    """Return the dataset of the patterns. `modes` has the mode of each branch's Turing point."""
    table, branches = BranchTable(PATTERNS, problem, name), network.branches if network else []
    stations = [one for branch in branches for one in branch]
    table.add_columns(
        pattern_value=[one.x[-1] for one in stations],
        pattern_kind=[one.kind for one in stations],
        pattern_branch=branch_numbers(branches),
        pattern_stable=[one.count.roots == 0 for one in stations],
        pattern_mode=[modes[number] for number in branch_numbers(branches)],
    )
    if network:
        axes, states = add_axes(table, problem, taken), network.states(stations)
        for index, field in enumerate(network.curve.model.rows.fields):
            add_profile(table, problem, axes, field.name, ("pattern",), states[:, index], "pattern_")
    return dataset_of(table)
