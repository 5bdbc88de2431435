"""The unstable roots along a branch of profiles, and the bifurcations where their number changes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spatialnpz._numerics.continuation import Point, between, locate

from .curve import Profiles
from .pencil_root_count import Count, count_right
from .pencil_roots import NEUTRAL, Root, polished, roots_near
from .steady_equations import EXTINCT

_MAX_HALVINGS = 5  # times that a step is halved to separate the roots that cross in it
_MIRROR_HALVINGS = 2  # halvings of a step that turns back with no root crossing, in case two have cancelled
_TOLERANCE = 1e-8  # a real part counts as 0 below this fraction of its change over the step
_JUMP_TOLERANCE = 1e-2  # likewise where a kink in a rate makes a root jump; other roots lie further off
_MAX_INVASION_ROOTS = 6  # where a field is absent, further unstable roots are only its higher modes
_NEGLIGIBLE = 1e-5  # entries of an eigenvector below this fraction of its largest count as 0
_UNCOUNTED = Count(None)


@dataclass(frozen=True)
class Station:
    """A point of a branch. A bifurcation has a `kind`, and a real root's eigenvector as its `direction`."""

    point: Point
    count: Count = _UNCOUNTED
    kind: str = ""
    frequency: float = 0.0
    direction: np.ndarray | None = None

    @property
    def x(self) -> np.ndarray:
        return self.point.x


def _with_count(curve: Profiles, point: Point) -> Station:
    pencil = curve.pencil(point.x)
    return Station(point, count_right(pencil, NEUTRAL * pencil.resolution) if pencil else _UNCOUNTED)


def _absent_rows(curve: Profiles, x: np.ndarray) -> np.ndarray:
    """Return the rows of the positive fields that have died out."""
    gone = np.abs(curve.state(x)).max(axis=1) < EXTINCT * curve.sizes(x)
    return np.flatnonzero(curve.model.positive & gone[: len(curve.model.positive)])


class RootCrossings:
    """Locates where roots cross the imaginary axis on a curve, and adds what it cannot to `doubts`."""

    def __init__(self, curve: Profiles) -> None:
        self._curve = curve
        self.doubts: list[str] = []

    def stations(self, points: list[Point]) -> list[Station]:
        """Count the unstable roots at each point, and insert the bifurcations between the points."""
        stations = [_with_count(self._curve, point) for point in points[:1]]
        for point in points[1:]:
            station = _with_count(self._curve, point)
            stations += [*self._bifurcations(stations[-1], station, _MAX_HALVINGS), station]
        if unknown := [one for one in stations if one.count.roots is None and not one.kind]:
            self.doubts.append(f"The roots could not be counted at {self._curve.describe(unknown[0].x)}.")
        for first, second in pairwise(stations):  # a coarse grid may blur the junction with a state like 0/0
            if first.kind or second.kind or (first.count.roots is None) == (second.count.roots is None):
                continue
            fading = np.setxor1d(_absent_rows(self._curve, first.x), _absent_rows(self._curve, second.x))
            if len(fading):
                self.doubts.append(
                    f"{self._curve.model.rows.names[fading[0]]} dies out near "
                    f"{self._curve.describe(second.x)}, where no bifurcation was located. Raise domain.cells."
                )
                break
        return stations

    def _bifurcations(self, first: Station, second: Station, halvings: int) -> list[Station]:
        """Return the stations to insert between two neighbours, halving the step where it is ambiguous."""
        curve, counts = self._curve, (first.count.roots, second.count.roots)
        change = None if counts[0] is None or counts[1] is None else abs(counts[1] - counts[0])
        turns = first.point.tangent[-1] * second.point.tangent[-1] < 0
        if turns and change == 0 and halvings <= _MAX_HALVINGS - _MIRROR_HALVINGS:
            # With no root crossing, it has met a branch of more symmetry, and goes back as its mirror image.
            return [Station(self._turning_point(first.point, second.point), kind="branch-point")]
        if turns and (change in (None, 1) or not halvings):
            point = locate(curve, first.point, second.point, lambda point: float(point.tangent[-1]))
            return [Station(point or self._turning_point(first.point, second.point), kind="fold")]
        fewest = min(count or 0 for count in counts)
        only_higher_modes = fewest > _MAX_INVASION_ROOTS and len(_absent_rows(curve, first.x))
        if not turns and (not change or only_higher_modes):
            return []
        if not turns and change in (1, 2) and (found := self._crossing(first, second, change)) is not None:
            return found
        if halvings and (point := between(curve, first.point, second.point, 0.5)):
            middle = _with_count(curve, point)
            before = self._bifurcations(first, middle, halvings - 1)
            return [*before, middle, *self._bifurcations(middle, second, halvings - 1)]
        self.doubts.append(
            f"The number of unstable roots changes near {curve.describe(second.x)}, where no bifurcation was "
            "located. Roots may be repeated, or the model not smooth."
        )
        return []

    def _turning_point(self, first: Point, second: Point) -> Point:
        """Estimate the parameter's extremum by Hermite interpolation, where Newton's method is singular."""
        samples = [hermite_point(self._curve, first, second, part) for part in np.linspace(0, 1, 1001)]
        return Point(max(samples, key=lambda x: x[-1] * first.tangent[-1]), first.tangent)

    def _root_at(self, x: np.ndarray, guess: Root) -> Root | None:
        pencil = self._curve.pencil(x)
        return polished(pencil, guess) if pencil else None

    def _crossing(self, first: Station, second: Station, change: int) -> list[Station] | None:
        """Locate the one root or pair that explains a `change` in the count. Return None if none does."""
        curve = self._curve
        fewer, more = sorted((first, second), key=lambda station: station.count.roots or 0)
        pencil = curve.pencil(more.x)
        assert pencil
        roots = roots_near(pencil, 0.0, [0.0] if change == 1 else more.count.heights)
        for root in (root for root in roots[::-1] if root.value.real > 0 and root.order == change):
            other = self._root_at(fewer.x, root)
            if not other or other.order != change or other.value.real > 2 * NEUTRAL * pencil.resolution:
                continue
            if change == 1 and self._is_higher_mode(more.x, root):
                return []
            if found := self._locate(first.point, second.point, root, root.value.real - other.value.real):
                point, root = found
                if change == 2:
                    return [Station(point, kind="hopf", frequency=root.value.imag)]
                direction = np.append(root.vector.real * pencil.sizes, 0)
                kind = "transcritical" if self._invading_part(point.x, root).size else "branch-point"
                return [Station(point, kind=kind, direction=direction)]
        return None

    def _invading_part(self, x: np.ndarray, root: Root) -> np.ndarray:
        """Return the part of a real eigenvector that lies in absent fields, or an empty array."""
        part = root.vector.real.reshape(self._curve.state(x).shape)[_absent_rows(self._curve, x)]
        return part if np.abs(part).max(initial=0) > _NEGLIGIBLE else np.zeros(0)

    def _is_higher_mode(self, x: np.ndarray, root: Root) -> bool:
        """Whether the root's branch could lead only to populations that are negative somewhere."""
        part = self._invading_part(x, root)
        return bool(part.size and min(part.max(), -part.min()) > _NEGLIGIBLE * np.abs(part).max())

    def _locate(self, first: Point, second: Point, root: Root, change: float) -> tuple[Point, Root] | None:
        """Follow `root` to where its real part, which varies by `change` in the step, is 0. None if lost."""
        tried: list[tuple[Point, Root]] = []

        def real_part(point: Point) -> float:
            if not (found := self._root_at(point.x, root)):
                return np.nan
            tried.append((point, found))
            return found.value.real * (abs(found.value.real) > _TOLERANCE * change)

        locate(self._curve, first, second, real_part)
        best = min(tried, key=lambda pair: abs(pair[1].value.real), default=None)
        is_bracketed = len(tried) > 8 and self._curve.distance(tried[-1][0].x, tried[-2][0].x) < 1e-6
        return best if best and (is_bracketed or abs(best[1].value.real) < _JUMP_TOLERANCE * change) else None


def hermite_point(curve: Profiles, first: Point, second: Point, part: float) -> np.ndarray:
    """Return the cubic Hermite interpolant at a fraction `part` of the way between two neighbours."""
    chord, scale = second.x - first.x, curve.scale(first.x)
    before, after = (
        p.tangent * np.linalg.norm(chord / scale) / np.linalg.norm(p.tangent / scale) for p in (first, second)
    )
    bend = (1 - part) * (before - chord) - part * (after - chord)
    return first.x + part * chord + part * (1 - part) * bend
