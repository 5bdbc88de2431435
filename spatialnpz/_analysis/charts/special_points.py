"""Points of codimension two, and turns, on bifurcation curves. A place is a vector (unknowns, parameters)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from spatialnpz._analysis.bifurcations.detection import sign_changes
from spatialnpz._analysis.bifurcations.family import Family
from spatialnpz._analysis.bifurcations.loci import Bifurcation, Fold, Hopf, imaginary_root
from spatialnpz._analysis.bifurcations.lyapunov import lyapunov, why_unavailable
from spatialnpz._analysis.bifurcations.traces import Trace
from spatialnpz._numerics.continuation import Point, locate

_MIN_TURN = 1e-6  # smallest change in a scaled tangent that is more than round-off
_CUSP_SPEED = 1e-6  # largest scaled speed of a fold curve in the parameter plane at a cusp
_BAUTIN_CELLS = 1500  # limit on the search: a true zero needs a few cells, and round-off would use any number
_ZERO_NOT_POLE = 1e-4  # a sign change is a zero if the coefficient falls to this fraction of its end values
_SAME = 1e-7  # scaled distance within which a point coincides with another, or with the edge
_TAKENS_FREQUENCY = 1e-3  # fraction of its typical frequency below which a Hopf curve ends on a fold curve
_TAKENS_COSINE = 0.99  # least cosine there between its tangent and the frequency axis
_SAME_STATE = 0.02  # scaled distance beyond which curves that cross in the plane are on different sheets


@dataclass(frozen=True, eq=False)
class Special:
    """A bifurcation of codimension two."""

    kind: str
    place: np.ndarray
    curves: tuple[int, int]  # the same twice, unless two cross here
    frequencies: tuple[float, float] = (np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _DoubleHopf(Bifurcation):
    """Two pairs of roots lie on the imaginary axis. The place ends with their two frequencies."""

    other_mode: int = field(kw_only=True)

    def conditions(self, x: np.ndarray) -> list[np.ndarray]:
        first = imaginary_root(self.family, x, x[..., -2], self.mode)
        return first + imaginary_root(self.family, x, x[..., -1], self.other_mode)

    def _scale(self, extra: np.ndarray) -> np.ndarray:
        return np.abs(extra)  # type: ignore[no-any-return]


def _zeros(trace: Trace, index: Any, test: Callable[[Point], float]) -> Iterator[tuple[int, Point]]:
    """Yield the zero of `test` in step `index`, if it is found, with the index of the point after it."""
    first, second = trace.points[index : index + 2]
    if point := locate(trace.locus, first, second, test):
        yield index + 1, point


def _turns(trace: Trace) -> Iterator[tuple[int, Point]]:
    """Yield the points where a parameter is extreme, so that the output holds the curve's extremes."""
    family = trace.locus.family
    tangents = np.array([point.tangent for point in trace.points]) / trace.locus.scale(trace.places)
    for column in range(family.free.start, family.free.stop):
        rate = tangents[:, column]
        for index in np.flatnonzero((rate[1:] * rate[:-1] < 0) & (np.abs(np.diff(rate)) > _MIN_TURN)):
            yield from _zeros(trace, index, lambda point, column=column: point.tangent[column])  # type: ignore[misc]


def _cusps(trace: Trace) -> Iterator[tuple[int, Point]]:
    """Yield the cusps, where a fold curve is smooth in the state but its projection stops and turns back."""
    locus, free = trace.locus, trace.locus.family.free
    scales = locus.scale(trace.places)[:, free]
    projections = np.array([point.tangent[free] for point in trace.points]) / scales
    for index in np.flatnonzero(np.sum(projections[1:] * projections[:-1], axis=1) < 0):
        heading = projections[index] / scales[index]
        for slot, point in _zeros(trace, index, lambda point, h=heading: point.tangent[free] @ h):  # type: ignore[misc]
            if np.linalg.norm(point.tangent[free] / scales[index]) < _CUSP_SPEED:
                yield slot, point


def _bautins(trace: Trace, locus: Hopf) -> Iterator[tuple[int, Point]]:
    """Yield the zeros of the Lyapunov coefficient, but not its poles, where 0 or 2iω is also a root."""
    # Where the equilibrium is degenerate the coefficient is round-off, which no subdivision resolves.
    s, _ = sign_changes(trace, lambda s, _: lyapunov(locus, trace.at(s)), "bautin", most_cells=_BAUTIN_CELLS)
    for index in np.unique(np.searchsorted(trace.arclength, s).clip(1, len(trace.points) - 1)) - 1:
        for slot, point in _zeros(trace, index, lambda point: lyapunov(locus, point.x[None])[0]):
            here, *ends = np.abs(lyapunov(locus, np.vstack([point.x, trace.places[index : index + 2]])))
            if here < _ZERO_NOT_POLE * max(ends):
                yield slot, point


def _is_inside(family: Family, x: np.ndarray) -> bool:
    (low, high), values = family.limits, x[family.free]
    return bool(np.all(np.minimum(values - low, high - values) > _SAME * family.parameter_scale(x)))


def sample_curve(trace: Trace, number: int) -> tuple[np.ndarray, list[Special]]:
    """Return places for a smooth line through the curve's turns and special points, and the latter."""
    locus, end = trace.locus, trace.locus.family.free.stop
    inserted, specials = list(_turns(trace)), []
    if isinstance(locus, Fold):
        cusps = list(_cusps(trace))
        inserted += cusps
        specials = [Special("cusp", p.x[:end], (number, number)) for _, p in cusps]
    if isinstance(locus, Hopf):
        bautins = [] if why_unavailable(locus) else list(_bautins(trace, locus))
        inserted += bautins
        specials = [Special("bautin", p.x[:end], (number, number), (p.x[-1], np.nan)) for _, p in bautins]
        for point in (trace.points[0], trace.points[-1]):
            heading = point.tangent / locus.scale(point.x)
            if point.x[-1] < _TAKENS_FREQUENCY * locus.frequency and abs(heading[-1]) > _TAKENS_COSINE:
                specials.append(Special("bogdanov-takens", point.x[:end], (number, number), (0.0, np.nan)))
    # On the very edge, as where a rate is 0, a degenerate model can pass for any of these.
    specials = [one for one in specials if _is_inside(locus.family, one.place)]
    middles = (trace.arclength[1:] + trace.arclength[:-1]) / 2
    extra = np.reshape([point.x for _, point in inserted], (-1, trace.places.shape[1]))
    positions = trace.position(extra, middles[[slot - 1 for slot, _ in inserted]])
    order = np.argsort(np.concatenate([trace.arclength, middles, positions]), kind="stable")
    return np.vstack([trace.places, trace.at(middles), extra])[order], specials


def _intersections(one: np.ndarray, other: np.ndarray, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the places on each of two polylines at which their projections on the parameter plane cross."""
    a, b = (line[:, columns] @ np.array([1, 1j]) for line in (one, other))  # as complex numbers
    step_a, step_b, gap = np.diff(a)[:, None], np.diff(b), b[:-1] - a[:-1, None]
    with np.errstate(all="ignore"):
        area = (step_a.conj() * step_b).imag
        s, t = (gap.conj() * step_b).imag / area, (gap.conj() * step_a).imag / area
    i, j = np.nonzero((s >= 0) & (s <= 1) & (t >= 0) & (t <= 1))
    on_one = one[i] + s[i, j, None] * (one[i + 1] - one[i])
    return on_one, other[j] + t[i, j, None] * (other[j + 1] - other[j])


def double_hopfs(traces: list[Trace], lines: list[np.ndarray]) -> list[Special]:
    """Locate the points where Hopf curves of one equilibrium cross each other or themselves."""
    hopfs = [(number, one.locus) for number, one in enumerate(traces) if isinstance(one.locus, Hopf)]
    specials = []
    for (i, first), (j, second) in combinations_with_replacement(hopfs, 2):
        if (first.living != second.living).any():
            continue
        a, b = _intersections(lines[i], lines[j], first.family.free)
        apart = np.abs(a - b) / first.scale(a)
        kept = (apart[:, :-1].max(axis=1) < _SAME_STATE) & ((i != j) | (a[:, -1] > b[:, -1] * (1 + 1e-6)))
        if not kept.any():
            continue
        locus = first.with_condition(_DoubleHopf, mode=first.mode, other_mode=second.mode)
        found: list[np.ndarray] = []
        for x in locus.solve(np.column_stack([a[kept], b[kept, -1]])):
            two_pairs = first.mode != second.mode or abs(x[-1] - x[-2]) > _SAME * x[-1]
            is_known = any(np.all(np.abs(x - y) < _SAME * locus.scale(x)) for y in found)
            if _is_inside(first.family, x) and two_pairs and not is_known:
                found.append(x)
        specials += [Special("double-hopf", x[:-2], (i, j), (x[-2], x[-1])) for x in found]
    return specials
