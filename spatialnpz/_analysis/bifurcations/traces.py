"""A curve of equilibria or bifurcations, followed by pseudo-arclength continuation (Keller 1977).

A place is a vector (unknowns, parameters, any extra unknowns), and s is the arclength.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialnpz._numerics.continuation import Path, Point, correct, follow, passes, reverse
from spatialnpz._numerics.differences import newton_on

from .loci import Equilibria

_MIN_STEP = 1e-13  # keeps the arclength strictly increasing, as a spline needs
_SPLINE_ERROR = 1e-2  # scaled distance from the spline beyond which a solution is on another curve
_CURVE_TOLERANCE = 1e-6  # scaled distance within which a place coincides with a point of the curve
_ROUGH_ERROR = 1e-3  # scaled distance from the spline within which an approximate place is on the curve
_MAX_BATCH = 2**22  # numbers in one array, to bound memory
_MAX_DETOUR = 1.02  # a path through a point of a step is at most this many times as long as the chord
_ROUND_OFF = 1e-9  # scaled size of a correction that is only round-off
_EDGE_DISTANCE = 1e-5  # scaled distance from a limit within which a stall is expected
_NEARLY_EXTINCT = 1e-6  # a falling field below this fraction of its typical size is dying out


@dataclass(eq=False)
class Trace:
    """The computed points of a curve, with a spline through them in scaled arclength."""

    locus: Equilibria
    points: list[Point]
    stalls: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # added by the searches along it

    @cached_property
    def places(self) -> np.ndarray:
        return np.array([point.x for point in self.points])

    @property
    def middle(self) -> np.ndarray:
        """The middle place, which is generic where an end is often degenerate."""
        return self.points[len(self.points) // 2].x

    @cached_property
    def arclength(self) -> np.ndarray:
        steps = np.diff(self.places, axis=0) / self.locus.scale((self.places[1:] + self.places[:-1]) / 2)
        return np.append(0, np.cumsum(np.maximum(np.linalg.norm(steps, axis=1), _MIN_STEP)))

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline

        tangents = np.array([point.tangent for point in self.points])
        tangents /= np.linalg.norm(tangents / self.locus.scale(self.places), axis=1, keepdims=True)
        return CubicHermiteSpline(self.arclength, self.places, tangents)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the branch has a linearisation, which the origin of a ratio-dependent model lacks."""
        return self.is_smooth_at(self.middle)

    def is_smooth_at(self, x: np.ndarray) -> bool:
        family = self.locus.family
        return all(self.locus.living) or family.steady.is_smooth(x[: family.size], family.parameters(x))

    @property
    def name(self) -> str:
        what = "branch" if self.locus.kind == "equilibrium" else f"{self.locus.kind} curve"
        return f"the {what} through {self.locus.family.describe(self.middle)}"

    def tangents(self, s: np.ndarray) -> np.ndarray:
        return self._spline(s, 1)  # type: ignore[no-any-return]

    def at(self, s: np.ndarray) -> np.ndarray:
        """Return the places at the given arclengths, corrected from the spline by Newton's method."""
        s, inverse = np.unique(s, return_inverse=True)
        guess, family = self._spline(s), self.locus.family
        guess[:, family.free] = guess[:, family.free].clip(*family.limits)
        scale = self.locus.scale(guess)
        normal = self.tangents(s) / scale**2

        def on_curve(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = self.locus.system(x)
            across = np.sum((x - guess) * normal, axis=-1, keepdims=True)
            return np.hstack([values, across]), np.hstack([jacobian, normal[:, None]])

        exact = newton_on(on_curve, guess, scale, reach=_SPLINE_ERROR)
        return np.where(np.isfinite(exact), exact, guess)[inverse]

    def position(self, x: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the arclength of each place, by projecting it onto the spline from the estimate `near`."""
        scale = self.locus.scale(x)
        for _ in range(3):
            tangents = self.tangents(near) / scale
            near = near + np.sum((x - self._spline(near)) / scale * tangents, 1) / np.sum(tangents**2, 1)
        return near

    def is_near(self, x: np.ndarray) -> np.ndarray:
        """Return which of a batch of approximate places lie on the curve, judged by the spline alone."""
        near = np.zeros(len(x), bool)
        scales = self.locus.scale(x)
        for part in np.array_split(np.arange(len(x)), 1 + len(x) * self.places.size // _MAX_BATCH):
            squares = np.sum(((x[part, None] - self.places) / scales[part, None]) ** 2, axis=-1)
            s = self.position(x[part], self.arclength[squares.argmin(axis=1)]).clip(0, self.arclength[-1])
            near[part] = np.linalg.norm((x[part] - self._spline(s)) / scales[part], axis=1) < _ROUGH_ERROR
        return near

    def contains(self, x: np.ndarray) -> bool:
        scale = self.locus.scale(x)
        distances = np.linalg.norm((self.places - x) / scale, axis=1)
        if distances.min() < _CURVE_TOLERANCE:
            return True
        chords = np.linalg.norm(np.diff(self.places, axis=0) / scale, axis=1)
        near = np.flatnonzero(distances[1:] + distances[:-1] < _MAX_DETOUR * chords)
        return any(passes(self.locus, self.points[index], self.points[index + 1], x) for index in near)


def start_at(locus: Equilibria, x: np.ndarray) -> Point | None:
    """Return x as a point whose tangent raises the first parameter, or None if Newton's method fails."""
    family, scale = locus.family, locus.scale(x)
    jacobian = locus.system(x)[1] * scale
    if not np.isfinite(jacobian).all():
        return None
    direction = np.linalg.svd(jacobian / np.abs(jacobian).max(axis=1, keepdims=True).clip(1e-300))[2][-1]
    direction[: family.size] *= locus.living
    point = correct(locus, x, direction * scale * np.copysign(1, direction[family.size]))
    if point and np.linalg.norm((point.x - x) / scale) < _ROUND_OFF:
        return Point(x, point.tangent)  # round-off must not carry it over a bound
    return point


def joined(locus: Equilibria, backward: Path, forward: Path) -> Trace:
    """Join two paths that leave one point in opposite directions, and record their unexpected stalls."""
    points = [*map(reverse, backward.points[:0:-1]), *forward.points]
    stalls = [
        f"the {locus.kind} curve stalled at {locus.family.describe(path.points[-1].x)}: {path.reason}"
        for path in (backward, forward)
        if path.end == "stalled" and not _is_expected_stall(locus, path.points[-1])
    ]
    return Trace(locus, points, stalls)


def trace(locus: Equilibria, start: Point) -> Trace:
    """Follow the curve through `start` in both directions, as far as it goes."""
    forward = follow(locus, start)
    return joined(locus, Path([start]) if forward.end == "closed" else follow(locus, reverse(start)), forward)


def _is_expected_stall(locus: Equilibria, point: Point) -> bool:
    """Return whether the point is next to an end of a range, an extinction, or invalid parameters."""
    family, size = locus.family, locus.family.size
    axes = np.eye(len(family.ranges))
    moves = _EDGE_DISTANCE * family.parameter_scale(point.x) * np.vstack([axes, -axes])
    around = np.tile(point.x, (len(moves), 1))
    around[:, family.free] += moves
    beyond = around[:, family.free].clip(*family.limits) != around[:, family.free]
    is_small = np.abs(point.x[:size]) < _NEARLY_EXTINCT * locus.typical
    dying = locus.living & ~family.steady.signed & is_small & (point.tangent[:size] < 0)
    return bool(beyond.any() or dying.any() or not family.defined(around).all())
