"""Pseudo-arclength continuation: following the curve on which n equations in n + 1 unknowns hold.

Lengths and angles are measured in unknowns divided by their `scale`, so a step of 0.05 changes
none by more than a twentieth of its scale, whatever its units.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

_MOST_ITERATIONS = 10  # a correction that needs more comes from too long a step
_SETTLING = 1e-5  # scaled: below this, updates need not contract, since rounding enters
_LOCATED = 1e-11  # of a step
_ON_THE_CURVE = 1e-6  # scaled distance, and share of a step
_SAFETY = 0.7  # of the largest turn, at which the next step aims; also the most that it shrinks
_FINEST_FEATURE = 200  # parts of the largest step: shorter steps are taken to be resolved
_CORNER = 100  # times the smallest step: a turn that is still sharp is a corner
_PAST_CORNER = 1e-4  # scaled: clear of where differences blur a corner
_STRAIGHT = 0.05  # radians


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    tangent: np.ndarray  # in the units of x, and of length 1 once scaled


@dataclass
class Path:
    """It ends on a "bound", "closed" on its start, "stopped" by the caller, or "stalled" for `reason`."""

    points: list[Point] = field(default_factory=list)
    end: Literal["bound", "closed", "stopped", "stalled"] = "stopped"
    reason: str = ""


class Curve(ABC):
    """A subclass gives `system` and `scale`, and changes whichever of the rest it needs."""

    largest_step = 0.05
    smallest_step = 1e-9
    largest_turn = 0.2  # radians in a step
    tolerance = 1e-10  # of the last scaled Newton update
    contraction = 2.0  # each Newton update may be this many times the one before
    most_points = 5000
    has_corners = False  # whether a stall may be a corner too sharp to step round, as abs() makes

    @abstractmethod
    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """The residual and its n by n + 1 Jacobian, dense or scipy.sparse. NaN where undefined."""

    @abstractmethod
    def scale(self, x: np.ndarray) -> np.ndarray:
        """A positive size for each unknown, near x."""

    def bounds(self, x: np.ndarray) -> tuple[Any, Any]:
        """The least and greatest value of each unknown. The last point lies exactly on the one it meets."""
        return -np.inf, np.inf

    def step_is_resolved(self, first: np.ndarray, second: np.ndarray) -> bool:
        """False if something may happen between two points that neither of them shows."""
        return True

    def rebased(self, point: Point) -> Point:
        """Called before each step: the place to renew a phase condition or to move to another mesh."""
        return point

    def solve_bordered(
        self, jacobian: Any, scale: np.ndarray, row: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        """Solve the scaled Jacobian with one more row: the place to use a structure that it has."""
        return _bordered_solve(jacobian, scale, row, rhs)


def _bordered_solve(jacobian: Any, scale: np.ndarray, row: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve the scaled Jacobian with one more row. NaN if that is singular."""
    try:
        if isinstance(jacobian, np.ndarray):
            matrix = np.vstack([jacobian * scale, row])
            sizes = np.abs(matrix).max(axis=1, keepdims=True)
            return np.linalg.solve(matrix / sizes, rhs / sizes)
        from scipy.sparse import diags_array, vstack
        from scipy.sparse.linalg import splu

        return splu(vstack([jacobian @ diags_array(scale), row[None]], format="csc")).solve(rhs)  # type: ignore[no-any-return]
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(rhs.shape, np.nan)


def correct(curve: Curve, guess: np.ndarray, direction: np.ndarray) -> Point | None:
    """The point of the curve in the plane through `guess` across `direction`, or None if Newton fails.

    Its tangent points along `direction`. A coordinate direction keeps that unknown fixed.
    """
    x, scale = np.array(guess, float), curve.scale(guess)
    row = direction / scale / np.linalg.norm(direction / scale)
    fixed = (row != 0) & (np.count_nonzero(row) == 1)
    rhs = np.zeros((len(x), 2))
    rhs[-1, 1] = 1
    before = math.inf
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            residual, jacobian = curve.system(x)
            rhs[:-1, 0] = -residual
            update, tangent = curve.solve_bordered(jacobian, scale, row, rhs).T
            size = np.linalg.norm(update)
            allowed = before * (curve.contraction if size > _SETTLING else 2)
            if not size < allowed or not np.isfinite(tangent).all():
                return None
            update[fixed] = 0
            x = x + update * scale
            # Updates that are tiny and no longer fall are rounding error.
            if size < curve.tolerance or before / 2 < size < 100 * curve.tolerance:
                return Point(x, tangent * scale / np.linalg.norm(tangent))
            before = float(size)
    return None


def between(curve: Curve, first: Point, second: Point, fraction: float) -> Point | None:
    """The point of the curve a fraction of the way between two neighbours."""
    chord, weights = second.x - first.x, curve.scale(first.x) ** -2.0
    bend = math.sqrt(chord**2 @ weights) * ((1 - fraction) * first.tangent - fraction * second.tangent)
    bend -= chord * (bend * chord @ weights) / (chord**2 @ weights)
    guess = first.x + fraction * chord + fraction * (1 - fraction) * bend
    return correct(curve, guess, chord * weights * curve.scale(guess) ** 2)


def locate(curve: Curve, first: Point, second: Point, test: Callable[[Point], float]) -> Point | None:
    """Where `test`, which differs in sign at two neighbours, is zero. None if the curve is lost there."""
    from scipy.optimize import brentq

    found: dict[float, Point | None] = {0.0: first, 1.0: second}

    def value(fraction: float) -> float:
        if fraction not in found:
            found[fraction] = between(curve, first, second, fraction)
        point = found[fraction]
        return test(point) if point else math.nan

    try:
        return found[brentq(value, 0.0, 1.0, xtol=_LOCATED)]
    except (ValueError, RuntimeError):
        return None


def _first_bound(curve: Curve, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Where the line from start to end leaves the bounds, and which unknown does."""
    inside = np.clip(end, *curve.bounds(start))
    leaving = np.flatnonzero(inside != end)
    if not leaving.size:
        return None
    with np.errstate(all="ignore"):
        fractions = np.nan_to_num((inside - start)[leaving] / (end - start)[leaving]).clip(0, 1)
    index = int(leaving[np.argmin(fractions)])
    hit = start + fractions.min() * (end - start)
    hit[index] = inside[index]
    return hit, index


def _step(curve: Curve, point: Point, length: float) -> tuple[Point | None, bool]:
    """The next point, and whether it is on a bound."""
    guess = point.x + length * point.tangent
    bound = _first_bound(curve, point.x, guess)
    if not bound:
        new = correct(curve, guess, point.tangent)
        bound = _first_bound(curve, point.x, new.x) if new else None
        if not bound:
            return new, False
    hit, index = bound
    if hit[index] == point.x[index] and length < 1e-3 * curve.largest_step:
        return point, True
    if hit[index] == point.x[index]:  # it starts on this bound, and may dip inside before it leaves
        return None, False
    outward = np.zeros(len(hit))
    outward[index] = hit[index] - point.x[index]
    new = correct(curve, hit, outward)
    return (new if new and not _first_bound(curve, point.x, new.x) else None), True


def _turn(curve: Curve, first: Point, second: Point) -> float:
    """The angle turned in a step. The chord counts too, since it shows a jump to a parallel curve."""
    scale = curve.scale(first.x)
    before, after, chord = first.tangent / scale, second.tangent / scale, (second.x - first.x) / scale

    def angle(one: np.ndarray, other: np.ndarray) -> float:
        return math.acos(np.clip(one @ other / np.linalg.norm(one) / np.linalg.norm(other), -1, 1))

    resolved = np.linalg.norm(chord) > 1e3 * curve.tolerance
    return max(angle(before, after), 2 * angle(before, chord) if resolved else 0.0)


def _past_corner(curve: Curve, point: Point) -> Point | None:
    """The first point of another piece, which leaves where this one has stalled, perhaps backwards."""
    scale, rhs = curve.scale(point.x), np.eye(len(point.x))[:, -1:]
    with np.errstate(all="ignore"):
        jacobian = curve.system(point.x + _PAST_CORNER * point.tangent)[1]
        other = curve.solve_bordered(jacobian, scale, point.tangent / scale, rhs)[:, 0]
        other /= np.linalg.norm(other)
    if not other @ (point.tangent / scale) < math.cos(_STRAIGHT):
        return None
    for heading in (other, -other):
        new = correct(curve, guess := point.x + _PAST_CORNER * heading * scale, heading * scale)
        if new and heading @ (new.tangent / scale) > math.cos(_STRAIGHT / 2):
            is_near = np.linalg.norm((new.x - guess) / scale) < _PAST_CORNER / 2
            return new if is_near and not _first_bound(curve, point.x, new.x) else None
    return None


def passes(curve: Curve, first: Point, second: Point, x: np.ndarray, within: float = _ON_THE_CURVE) -> bool:
    """Whether x is on the curve between two neighbours."""
    if not len(first.x) == len(second.x) == len(x):
        return False
    scale = curve.scale(first.x)
    chord, offset = (second.x - first.x) / scale, (x - first.x) / scale
    fraction = float(offset @ chord / (chord @ chord))
    if (
        not -_ON_THE_CURVE <= fraction <= 1 + _ON_THE_CURVE
        or np.sum((offset - fraction * chord) ** 2) > 0.01 * chord @ chord
    ):
        return False
    nearest = between(curve, first, second, fraction)
    return bool(nearest and np.linalg.norm((nearest.x - x) / scale) < within)


def advance(curve: Curve, path: Path, step: float | None = None) -> Iterator[Point]:
    """Extend `path` from its last point and yield each new one, while the curve is still based on the last.

    When it ends, `path.end` says how. A caller may also just stop.
    """
    length = step or curve.largest_step / 4
    start, point = path.points[0], curve.rebased(path.points[-1])
    while len(path.points) < curve.most_points:
        new, on_bound = _step(curve, point, length)
        if new is point:
            path.end = "bound"
            return
        turn = _turn(curve, point, new) if new else math.inf
        corner = length < _CORNER * curve.smallest_step and turn < math.pi  # as min() and max() make
        too_long = turn > curve.largest_turn and not corner
        if (
            not new
            or too_long
            or (length > curve.largest_step / _FINEST_FEATURE and not curve.step_is_resolved(point.x, new.x))
        ):
            length /= 2
            if length < curve.smallest_step and curve.has_corners and (new := _past_corner(curve, point)):
                path.points.append(new)
                yield new
                point, length = curve.rebased(new), _PAST_CORNER
            elif length < curve.smallest_step:
                path.end, path.reason = "stalled", "Newton's method fails even for the smallest step"
                return
            continue
        closed = len(path.points) > 3 and passes(curve, point, new, start.x)
        path.points.append(start if closed else new)
        yield path.points[-1]
        if closed or on_bound:
            path.end = "closed" if closed else "bound"
            return
        growth = _SAFETY * curve.largest_turn / max(turn, 1e-9)
        length = min(curve.largest_step, length * min(2.0, max(growth, _SAFETY)))
        point = curve.rebased(new)
    path.end, path.reason = "stalled", f"it has not ended after {curve.most_points} points"


def follow(curve: Curve, start: Point, step: float | None = None) -> Path:
    """The curve from `start`, along its tangent, to its end."""
    path = Path([start])
    for _ in advance(curve, path, step):
        pass
    return path


def reverse(point: Point) -> Point:
    return Point(point.x, -point.tangent)
