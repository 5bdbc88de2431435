"""Following branches of profiles from their seeds to their ends, and on from junctions, where two meet."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from spatialnpz._numerics.continuation import Path, Point, advance, correct, passes, reverse

from .crossings import RootCrossings, Station, hermite_point
from .curve import NEAR_END, Profiles
from .steady_equations import without_roundoff
from .transport_jacobian import grid_warning

_OFFSETS = (1e-2, 2e-3, 4e-4)  # scaled distances to try from a junction to a new branch's first point
_CLEARANCE = 2e-3  # at a smaller scaled distance from a junction, round-off could decide a count of roots
_DYING = 0.1  # a field has died out as a whole if its maximum is below this fraction of its depth below 0
_UNBOUNDED = 1e6  # a row that exceeds its usual size by this factor is taken to grow without bound
_ASYMPTOTE = 1e-6  # a whole step within this scaled distance of a limit shows it to be an asymptote
_MAX_BRANCHES = 16
_SAME = 1e-3  # junctions on two branches are one if their scaled distance is below this


class ProfileNetwork:
    """The `branches` of profiles found so far, with messages about `stalls` and other `doubts`."""

    end_kind = "transcritical"  # the bifurcation at which a branch ends

    def __init__(self, curve: Profiles) -> None:
        self.curve, self._crossings = curve, RootCrossings(curve)
        self.branches: list[list[Station]] = []
        self.stalls: list[str] = []
        self.doubts = self._crossings.doubts
        curve.passes_end = self.passes_end

    def passes_end(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Return whether a step has passed the end of the branch: here, made a positive field negative."""
        return bool(self._negative(second).any())

    def _negative(self, x: np.ndarray) -> np.ndarray:
        return self.curve.model.below_zero(self.curve.state(x), self.curve.sizes(x))

    def end_measure(self, first: np.ndarray, second: np.ndarray) -> Callable[[np.ndarray], float] | None:
        """Return a function that is 0 at the junction, if any, where this step left the branch."""
        curve = self.curve
        for row in np.flatnonzero(self._negative(second)):
            before, after = curve.state(first)[row], curve.state(second)[row]
            if before.sum() > 0 > after.sum() and after.max() < -_DYING * after.min():
                return lambda x: float(curve.state(x)[row].sum())
        return None

    def is_known(self, x: np.ndarray) -> bool:
        steps = (pair for branch in self.branches for pair in pairwise(branch))
        return any(
            self.curve.distance(x, a.x) < 1e-5 or passes(self.curve, a.point, b.point, x, 1e-5)
            for a, b in steps
        ) or any(self.curve.distance(x, branch[-1].x) < 1e-5 for branch in self.branches)

    def _follow_one_way(self, start: Point) -> tuple[list[Point], Station | None, bool]:
        """Return the points in the tangent's direction, the junction at their end, and if they close."""
        curve, path = self.curve, Path([start])
        for new in advance(curve, path):
            last, where = path.points[-2], curve.describe(new.x)
            if self.passes_end(last.x, new.x):
                points = path.points[:-1]
                if not (measure := self.end_measure(last.x, new.x)):
                    name = curve.model.rows.names[int(np.argmax(self._negative(new.x)))]
                    advice = f"If it may be negative, set fields.{name}.signed = true."
                    if any(f.name == name and f.breeds for f in curve.model.rows.fields):
                        advice = "Its equation does not allow that, so raise domain.cells."
                    self.doubts.append(
                        f"A branch ends near {where}, where {name} reaches 0 somewhere. {advice}"
                    )
                    return points, None, False
                part = brentq(lambda part: measure(hermite_point(curve, last, new, part)), 0, 1)  # noqa: B023
                end = hermite_point(curve, last, new, part)
                points = [p for p in points if p is start or curve.distance(end, p.x) > _CLEARANCE]
                return points, Station(Point(end, last.tangent), kind=self.end_kind), False
            gaps = np.abs(np.subtract.outer([last.x[-1], new.x[-1]], curve.limits)).max(axis=0)
            is_asymptote = last is not start and gaps.min() < _ASYMPTOTE * curve.scale(new.x)[-1]
            is_huge = (np.abs(curve.state(new.x)).max(axis=1) > _UNBOUNDED * curve.model.usual).any()
            if is_asymptote or is_huge:
                self.doubts.append(f"A branch grows without bound near {where}, and was left there.")
                break
        if path.end == "stalled":
            self.stalls.append(f"a branch stops at {curve.describe(path.points[-1].x)}, since {path.reason}")
        return path.points, None, path.end == "closed"

    def follow(self, start: Point, junction: Station | None = None) -> list[Station]:
        """Follow and record a branch: both ways from the start, or only away from a `junction`."""
        self.curve.restart(start.x)
        points, last, is_closed = self._follow_one_way(start)
        if not (junction or is_closed):
            self.curve.restart(start.x)
            earlier, junction, _ = self._follow_one_way(reverse(start))
            points = [*map(reverse, earlier[:0:-1]), *points]
        stations = [*filter(None, [junction]), *self._crossings.stations(points), *filter(None, [last])]
        self.branches.append(stations)
        return stations

    def depart(self, junction: Station, direction: np.ndarray) -> Point | None:
        """Return the first point of the branch that leaves a junction in this direction, or None."""
        curve = self.curve
        direction = direction / np.linalg.norm(direction / curve.scale(junction.x))
        for offset in _OFFSETS:
            point = correct(curve, junction.x + offset * direction, direction)
            if point and curve.distance(junction.x, point.x) < NEAR_END:
                is_inside = curve.limits[0] <= point.x[-1] <= curve.limits[1]
                return point if is_inside and not self._negative(point.x).any() else None
        return None

    def _neighbours(self, branch: list[Station]) -> Iterator[tuple[Point, Station | None]]:
        """Yield a first point on each branch that meets this one, with the junction that it leaves."""
        curve = self.curve
        for index, station in enumerate(branch):
            if station.direction is not None:
                # A secant stands for the tangent, which Newton's method cannot give at a junction.
                weights, tangent = curve.scale(station.x) ** -2.0, branch[index + 1].x - branch[index - 1].x
                parallel = tangent * (station.direction * tangent @ weights) / (tangent**2 @ weights)
                across = station.direction - parallel
                for direction in (across, -across):
                    if not self._is_taken(station, direction) and (point := self.depart(station, direction)):
                        yield point, replace(station, direction=None)
        for end, inner in ((branch[0], branch[1:2]), (branch[-1], branch[-2:-1])):
            if end.kind == self.end_kind and not self._located_junction(end) and inner:
                y = curve.state(end.x).copy()
                y[np.abs(y).max(axis=1) < _SAME * curve.sizes(end.x)] = 0
                # Beside the junction, where Newton's method is not singular.
                aside = end.x[-1] + _CLEARANCE * curve.scale(end.x)[-1] * np.array([1, -1])
                value = aside[int(aside[0] > curve.limits[1])]
                point = curve.at_value(np.append(y, value))
                if point and curve.pencil(point.x):
                    yield point, None
                else:
                    self.doubts.append(
                        f"The branch that goes on from {curve.describe(end.x)} without what dies out there "
                        "was not followed. The rates may have no derivative on it."
                    )

    def _is_taken(self, junction: Station, direction: np.ndarray) -> bool:
        """Whether a known branch leaves the junction in this direction."""
        weights = self.curve.scale(junction.x) ** -2.0
        return any(
            self.curve.distance(junction.x, end.x) < _SAME and (inner.x - end.x) * direction @ weights > 0
            for branch in self.branches
            if len(branch) > 1
            for end, inner in (branch[:2], branch[:-3:-1])  # each end, and the station next to it
        )

    def _located_junction(self, end: Station) -> Station | None:
        located = (one for branch in self.branches for one in branch if one.direction is not None)
        return next((one for one in located if self.curve.distance(one.x, end.x) < _SAME), None)

    def explore(self, start: Point) -> None:
        """Follow the branch through a seed, and all that are connected to it."""
        waiting: list[Iterator[tuple[Point, Station | None]]] = [iter([(start, None)])]
        for seeds in waiting:
            for point, junction in seeds:
                if self.is_known(point.x):
                    continue
                if len(self.branches) >= _MAX_BRANCHES:
                    self.doubts.append(f"Only {_MAX_BRANCHES} branches were followed. Narrow the range.")
                    return
                waiting.append(self._neighbours(self.follow(point, junction)))

    def merged_branches(self) -> list[list[Station]]:
        """Return the branches, each ending exactly where the one that it meets has located the junction."""
        return [
            [(one.kind and one.direction is None and self._located_junction(one)) or one for one in branch]
            for branch in self.branches
        ]

    def states(self, stations: list[Station]) -> np.ndarray:
        """Return the profiles as an array (station x row x cell)."""
        curve = self.curve
        found = [without_roundoff(curve.model.rows, curve.state(s.x), curve.sizes(s.x)) for s in stations]
        return np.reshape(found, (len(stations), len(curve.largest), curve.problem.domain.size))

    def grid_warnings(self) -> list[str]:
        """Return a warning for the worst resolved profile, if the grid is too coarse for any."""
        curve, found = self.curve, [(0.0, "")]
        for one in (one for branch in self.branches for one in branch if not one.kind):
            equations, where = curve.equations_at(float(one.x[-1])), f"at {curve.describe(one.x)}"
            y, sizes = curve.state(one.x), curve.sizes(one.x)
            found.append(grid_warning(equations.transport, equations.rows, y, sizes, where))
        error, text = max(found)
        return [text] if error else []
