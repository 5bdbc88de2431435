"""The unstable roots along a branch of profiles, and the places where their number changes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spatialnpz._numerics.continuation import Point, between, locate

from .curve import Profiles
from .pencil_root_count import Count, count_right
from .pencil_roots import NEUTRAL, Root, polished, roots_near
from .steady_equations import EXTINCT

_MOST_HALVINGS = 5  # of a step in which several roots cross
_MIRROR_HALVINGS = 2  # of a step that turns back with no root crossing, lest two have cancelled
_LOCATED = 1e-8  # of the change in a root's real part over a step
_ON_THE_AXIS = 1e-2  # of the same: a kink in a rate makes a root jump, but another root lies further off
_HOPELESS = 6  # unstable roots where a field is absent: more of them are only its higher modes
_ONE_SIGN = 1e-5  # of an eigenvector's largest value
_UNCOUNTED = Count(None)


@dataclass(frozen=True)
class Station:
    """A point of a branch. With a `kind` it is a bifurcation, whose `direction` a real root may give."""

    point: Point
    count: Count = _UNCOUNTED
    kind: str = ""
    frequency: float = 0.0
    direction: np.ndarray | None = None

    @property
    def x(self) -> np.ndarray:
        return self.point.x


def counted(curve: Profiles, point: Point) -> Station:
    pencil = curve.pencil(point.x)
    return Station(point, count_right(pencil, NEUTRAL * pencil.resolution) if pencil else _UNCOUNTED)


def absent(curve: Profiles, x: np.ndarray) -> np.ndarray:
    """The rows of the positive fields that have died out."""
    gone = np.abs(curve.state(x)).max(axis=1) < EXTINCT * curve.sizes(x)
    return np.flatnonzero(curve.model.positive & gone[: len(curve.model.positive)])


class Crossings:
    def __init__(self, curve: Profiles) -> None:
        self._curve = curve
        self.doubts: list[str] = []

    def along(self, points: list[Point]) -> list[Station]:
        """The points, with the bifurcations between them."""
        stations = [counted(self._curve, point) for point in points[:1]]
        for point in points[1:]:
            station = counted(self._curve, point)
            stations += [*self._inside(stations[-1], station, _MOST_HALVINGS), station]
        if unknown := [one for one in stations if one.count.roots is None and not one.kind]:
            self.doubts.append(f"The roots could not be counted at {self._curve.describe(unknown[0].x)}.")
        for first, second in pairwise(stations):  # a coarse grid may blur the junction with a state like 0/0
            if first.kind or second.kind or (first.count.roots is None) == (second.count.roots is None):
                continue
            fading = np.setxor1d(absent(self._curve, first.x), absent(self._curve, second.x))
            if len(fading):
                self.doubts.append(
                    f"{self._curve.model.rows.names[fading[0]]} dies out near "
                    f"{self._curve.describe(second.x)}, where no bifurcation was located. Raise domain.cells."
                )
                break
        return stations

    def _inside(self, first: Station, second: Station, halvings: int) -> list[Station]:
        curve, counts = self._curve, (first.count.roots, second.count.roots)
        change = None if counts[0] is None or counts[1] is None else abs(counts[1] - counts[0])
        turns = first.point.tangent[-1] * second.point.tangent[-1] < 0
        if turns and change == 0 and halvings <= _MOST_HALVINGS - _MIRROR_HALVINGS:
            # With no root crossing, it has met a branch of more symmetry, and goes back as its mirror image.
            return [Station(self._turning_point(first.point, second.point), kind="branch-point")]
        if turns and (change in (None, 1) or not halvings):
            point = locate(curve, first.point, second.point, lambda point: float(point.tangent[-1]))
            return [Station(point or self._turning_point(first.point, second.point), kind="fold")]
        is_hopeless = min(count or 0 for count in counts) > _HOPELESS and len(absent(curve, first.x))
        if not turns and (not change or is_hopeless):
            return []
        if not turns and change in (1, 2) and (found := self._crossing(first, second, change)) is not None:
            return found
        if halvings and (point := between(curve, first.point, second.point, 0.5)):
            middle = counted(curve, point)
            before = self._inside(first, middle, halvings - 1)
            return [*before, middle, *self._inside(middle, second, halvings - 1)]
        self.doubts.append(
            f"The number of unstable roots changes near {curve.describe(second.x)}, where no bifurcation was "
            "located. Roots may be repeated, or the model not smooth."
        )
        return []

    def _turning_point(self, first: Point, second: Point) -> Point:
        """By a cubic, for where Newton's method is singular."""
        places = [on_cubic(self._curve, first, second, part) for part in np.linspace(0, 1, 1001)]
        return Point(max(places, key=lambda x: x[-1] * first.tangent[-1]), first.tangent)

    def _root_at(self, x: np.ndarray, guess: Root) -> Root | None:
        pencil = self._curve.pencil(x)
        return polished(pencil, guess) if pencil else None

    def _crossing(self, first: Station, second: Station, change: int) -> list[Station] | None:
        """None unless one root, or one pair, explains the change."""
        curve = self._curve
        calm, restless = sorted((first, second), key=lambda station: station.count.roots or 0)
        pencil = curve.pencil(restless.x)
        assert pencil
        roots = roots_near(pencil, 0.0, [0.0] if change == 1 else restless.count.heights)
        for root in (root for root in roots[::-1] if root.value.real > 0 and root.order == change):
            other = self._root_at(calm.x, root)
            if not other or other.order != change or other.value.real > 2 * NEUTRAL * pencil.resolution:
                continue
            if change == 1 and self._is_higher_mode(restless.x, root):
                return []
            if found := self._located(first.point, second.point, root, root.value.real - other.value.real):
                point, root = found
                if change == 2:
                    return [Station(point, kind="hopf", frequency=root.value.imag)]
                direction = np.append(root.vector.real * pencil.sizes, 0)
                kind = "transcritical" if self._invaders(point.x, root).size else "branch-point"
                return [Station(point, kind=kind, direction=direction)]
        return None

    def _invaders(self, x: np.ndarray, root: Root) -> np.ndarray:
        """The part of a real eigenvector in fields that are absent, if it has one."""
        part = root.vector.real.reshape(self._curve.state(x).shape)[absent(self._curve, x)]
        return part if np.abs(part).max(initial=0) > _ONE_SIGN else np.zeros(0)

    def _is_higher_mode(self, x: np.ndarray, root: Root) -> bool:
        """Whether it could lead only to populations that are negative somewhere."""
        part = self._invaders(x, root)
        return bool(part.size and min(part.max(), -part.min()) > _ONE_SIGN * np.abs(part).max())

    def _located(self, first: Point, second: Point, root: Root, swing: float) -> tuple[Point, Root] | None:
        tried: list[tuple[Point, Root]] = []

        def real_part(point: Point) -> float:
            if not (found := self._root_at(point.x, root)):
                return np.nan
            tried.append((point, found))
            return found.value.real * (abs(found.value.real) > _LOCATED * swing)

        locate(self._curve, first, second, real_part)
        best = min(tried, key=lambda pair: abs(pair[1].value.real), default=None)
        is_bracketed = len(tried) > 8 and self._curve.distance(tried[-1][0].x, tried[-2][0].x) < 1e-6
        return best if best and (is_bracketed or abs(best[1].value.real) < _ON_THE_AXIS * swing) else None


def on_cubic(curve: Profiles, first: Point, second: Point, part: float) -> np.ndarray:
    """Hermite's interpolation between two neighbours."""
    chord, scale = second.x - first.x, curve.scale(first.x)
    before, after = (
        p.tangent * np.linalg.norm(chord / scale) / np.linalg.norm(p.tangent / scale) for p in (first, second)
    )
    bend = (1 - part) * (before - chord) - part * (after - chord)
    return first.x + part * chord + part * (1 - part) * bend
