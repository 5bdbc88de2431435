"""Finding the bifurcations on a branch of equilibria.

Each is a zero of a smooth function: of the arclength for a real root, and of the arclength and the
frequency for a Hopf point. No root is tracked, so none can be confused with another. A place is a vector
(unknowns, parameters), and s is the arclength.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialnpz._numerics.zeros import find_zeros

from .communities import absent_groups
from .loci import Bifurcation, Crossing, Equilibria, Fold, Hopf, Invasion, Turing, determinant, imaginary_root
from .traces import Trace

_STEPS_PER_CELL = 4  # continuation steps in each initial cell of a search for zeros
# Cell edges in frequency, as fractions of the highest frequency that a root on the imaginary axis can have.
_FREQUENCIES = np.concatenate([2.0 ** np.arange(-34, -10, 4), 2.0 ** np.arange(-10, 1)])
_SNAP_DISTANCE = 1e-10  # scaled distance within which an event is moved onto an end of the range
_SAME_PLACE = 1e-7  # scaled distance within which solutions of different equations coincide
_SAME_EVENT = 2e-9  # scaled distance within which two solutions of the same equations coincide
_BRANCH_ERROR = 1e-4  # scaled accuracy of the branch itself next to a branch point
_MAX_UNFOLDING = 1e-9  # largest |μ| of a `Crossing` at which two branches cross, not just come close
_MULTIPLE_ZERO_WIDTH = 1e-3  # arclength over which round-off may spread a multiple zero, as at a pitchfork
_CORNER = 1e-3  # arclength within which a branch turns back at a corner
_END_GAP = 1e-8  # arclength from an end of a branch within which a branch point is ignored
_NO_DIFFUSION = 1e-9  # fraction of the branch's largest total diffusivity that counts as none
_SINGULAR = 1e-6  # a singular value below this fraction of an absent species' growth rate counts as 0


@dataclass(frozen=True, eq=False)
class Event:
    """A bifurcation on a branch, not a run file's event: a solution `x` of the equations `locus`."""

    locus: Equilibria
    x: np.ndarray
    arclength: float
    listed: bool = True  # whether the dataset shows it; if not, it only explains a change in stability
    multiplicity: int = 1

    @cached_property
    def place(self) -> np.ndarray:
        """The unknowns and parameters. At an end of the range a parameter is exact: 0, and not -1e-30."""
        family = self.locus.family
        place, within = self.x[: family.free.stop].copy(), _SNAP_DISTANCE * family.parameter_scale(self.x)
        for end in family.limits:
            np.copyto(place[family.free], end, where=np.abs(place[family.free] - end) <= within)
        return place

    @property
    def mode(self) -> int:
        return getattr(self.locus, "mode", 0)

    @property
    def frequency(self) -> float:
        return float(self.x[-1]) if isinstance(self.locus, Hopf) else 0.0

    @property
    def in_range(self) -> bool:
        values = self.place[self.locus.family.free]
        return bool(np.all(values.clip(*self.locus.family.limits) == values))

    def is_at(self, x: np.ndarray, within: float = _SAME_PLACE) -> bool:
        return bool(np.all(np.abs(self.x[: len(x)] - x) < within * self.locus.scale(self.x)[: len(x)]))

    def repeats(self, other: Event) -> bool:
        same_kind = (self.locus.kind, self.mode) == (other.locus.kind, other.mode)
        return same_kind and self.is_at(other.x if self.frequency else other.place, _SAME_EVENT)


def distinct(events: list[Event]) -> list[Event]:
    kept: list[Event] = []
    for event in sorted(events, key=lambda event: event.place[-1]):
        if not any(event.repeats(other) for other in kept[-32:]):  # sorted, so repeats are close
            kept.append(event)
    return kept


def _cell_edges(trace: Trace) -> np.ndarray:
    """Return arclengths that group the steps into cells. Short steps show a narrow feature, so stay apart."""
    s, edges = trace.arclength, [0]
    for end in range(2, len(s)):
        steps = np.diff(s[edges[-1] : end + 1])
        if len(steps) > _STEPS_PER_CELL or steps.max() > 3 * steps.min():
            edges.append(end - 1)
    return np.append(s[edges], s[-1])


def sign_changes(
    trace: Trace,
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    sought: str,
    modes: range = range(1),
    most_cells: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the approximate arclengths, and the modes, at which `function(arclength, mode)` changes sign.

    If the search runs out of cells, a warning about the `sought` points is added to the trace.
    """
    edges = _cell_edges(trace)
    lower, upper = (np.tile(ends, len(modes))[:, None] for ends in (edges[:-1], edges[1:]))
    labels = np.repeat(modes, len(edges) - 1)
    zeros = find_zeros(lambda s, mode: function(s[:, 0], mode)[:, None], lower, upper, labels, most_cells)
    if not zeros.complete and zeros.unsettled > _MULTIPLE_ZERO_WIDTH:
        trace.doubts.append(
            f"{sought.capitalize()} points may be missing on {trace.name}: the quantity that changes sign at "
            "them stays at 0 there, or changes too often."
        )
    return zeros.points[zeros.simple, 0], zeros.labels[zeros.simple]


def _events(trace: Trace, loci: Sequence[Bifurcation], solved: np.ndarray, s: np.ndarray) -> list[Event]:
    """Return an event for each distinct row of `solved` that lies on the branch and in the range."""
    found = np.flatnonzero(np.isfinite(solved).all(axis=1))
    if not found.size:
        return []
    places = solved[found, : trace.places.shape[1]]
    s = trace.position(places, s[found]).clip(0, trace.arclength[-1])
    events = [Event(loci[int(i)], solved[i], float(own)) for i, own in zip(found, s, strict=True)]
    on_branch = [event.is_at(x, _BRANCH_ERROR) for event, x in zip(events, trace.at(s), strict=True)]
    return distinct([event for event, on in zip(events, on_branch, strict=True) if on and event.in_range])


def _determinant_zeros(trace: Trace, locus: Bifurcation) -> list[Event]:
    """Locate the bifurcations of a kind whose only condition is that a determinant vanishes."""
    s, _ = sign_changes(trace, lambda s, _: locus.conditions(trace.at(s))[0], locus.kind)
    return _events(trace, [locus] * len(s), locus.solve(trace.at(s)), s) if s.size else []


def _branch_points(trace: Trace) -> list[Event]:
    """Locate the points where the Jacobian, bordered by the tangent, is singular. At a fold it is not."""
    locus, family = trace.locus, trace.locus.family

    def bordered(s: np.ndarray, _: np.ndarray) -> np.ndarray:
        x = trace.at(s)
        border = (trace.tangents(s) / locus.scale(x) ** 2)[:, None]
        matrix = np.concatenate([family.jacobian(x, with_parameters=True), border], axis=1)
        return determinant(matrix, np.append(locus.living, True))

    events = []
    for s in sign_changes(trace, bordered, "transcritical")[0][:, None]:
        around = trace.at(np.append(s, s + np.array([-0.1, 0.1])).clip(0, trace.arclength[-1]))
        rows = (family.jacobian(around, with_parameters=True) * locus.scale(around[0]))[:, locus.living]
        sizes = np.nanmax(np.abs(rows), axis=(0, 2))
        crossing = locus.with_condition(Crossing, parameter=next(iter(family.ranges)), sizes=sizes)
        if not np.all(sizes > 0):
            continue
        solved = crossing.solve(crossing.completed(around[0])[None])
        events += _events(trace, [crossing], solved, s) if abs(solved[0, -1]) < _MAX_UNFOLDING else []
    return distinct(events)


def real_events(trace: Trace) -> list[Event]:
    """Locate the folds and transcritical points of a branch."""
    locus, events = trace.locus, []
    for group in absent_groups(locus.family, trace.middle, locus.living)[0]:
        events += _determinant_zeros(trace, locus.with_condition(Invasion, group=group))
    if locus.living.any():
        crossings = _branch_points(trace)
        folds = _determinant_zeros(trace, locus.with_condition(Fold))
        folds += _corner_folds(trace, [*folds, *crossings]) if locus.has_corners else []
        events += [f for f in folds if not any(f.is_at(one.place, _BRANCH_ERROR) for one in crossings)]
        # On the very end of a range, as where a washout rate is 0, the other branch is often a continuum.
        events += [one for one in crossings if _END_GAP < one.arclength < trace.arclength[-1] - _END_GAP]
    return events


def _corner_folds(trace: Trace, known: list[Event]) -> list[Event]:
    """Locate where the branch turns back at a corner of abs(), min() or max(), with no root at 0."""
    found, slopes = list[Event](), np.array([point.tangent[-1] for point in trace.points])
    for s in trace.arclength[np.flatnonzero(slopes[1:] * slopes[:-1] < 0)]:
        if any(abs(event.arclength - s) < _CORNER for event in (*known, *found)):
            continue
        # The pieces on either side are straight, and the corner is where they meet.
        around = np.searchsorted(trace.arclength, [s - _CORNER / 10, s + _CORNER / 10]) - [1, 0]
        before, after = (trace.points[index] for index in around.clip(0, len(slopes) - 1))
        scale = trace.locus.scale(before.x)
        headings = np.column_stack([before.tangent / scale, -after.tangent / scale])
        lengths = np.linalg.lstsq(headings, (after.x - before.x) / scale, rcond=None)[0]
        if before.tangent[-1] * after.tangent[-1] < 0 and np.abs(lengths).max() < _CORNER:
            x = before.x + lengths[0] * before.tangent
            found.append(Event(trace.locus.with_condition(Fold), x, float(s)))
    return found


def turing_events(trace: Trace, modes: range) -> list[Event]:
    family = trace.locus.family
    s, found = sign_changes(
        trace, lambda s, mode: family.characteristic(trace.at(s), 0.0, mode).real, "turing", modes
    )
    if not s.size:
        return []
    loci = [trace.locus.with_condition(Turing, mode=int(mode)) for mode in found]
    solved = trace.locus.with_condition(Turing, mode=found).solve(trace.at(s))
    # With no diffusion at all, every mode has the neutral root of a conserved total.
    least = _NO_DIFFUSION * np.max(family.diffusion(trace.places))
    events = [e for e in _events(trace, loci, solved, s) if abs(family.diffusion(e.place)) > least]
    return list(map(unlist_if_negative, events))


def hopf_events(
    trace: Trace, modes: range, highest: float, intervals: np.ndarray | None = None
) -> list[Event]:
    """Locate the Hopf points with ω up to `highest`, on the whole branch or between pairs of arclengths."""
    family, frequencies = trace.locus.family, highest * _FREQUENCIES
    if intervals is None:
        intervals = np.lib.stride_tricks.sliding_window_view(_cell_edges(trace), 2)

    def on_axis(points: np.ndarray, mode: np.ndarray) -> np.ndarray:
        return np.column_stack(imaginary_root(family, trace.at(points[:, 0]), points[:, 1], mode))

    i, j, k = np.indices((len(intervals), len(frequencies) - 1, len(modes))).reshape(3, -1)
    lower, upper = (np.column_stack([intervals[i, end], frequencies[j + end]]) for end in (0, 1))
    zeros = find_zeros(on_axis, lower, upper, np.array(modes)[k])
    if not zeros.complete:
        trace.doubts.append(
            f"Hopf points may be missing on {trace.name}: "
            "roots stay on the imaginary axis there, or too many lie near it."
        )
    if not zeros.labels.size:
        return []
    s, omega = zeros.points.T
    batch = trace.locus.with_condition(Hopf, mode=zeros.labels, frequency=omega[:, None])
    loci = [replace(batch, mode=int(mode), frequency=w) for mode, w in zip(zeros.labels, omega, strict=True)]
    solved = batch.solve(np.column_stack([trace.at(s), omega]))
    return list(map(unlist_if_negative, _events(trace, loci, solved, s)))


def unlist_if_negative(event: Event) -> Event:
    """Unlist an event of an absent species that can invade, since its waves would be partly negative."""
    family, x = event.locus.family, event.place
    for group in absent_groups(family, x, event.locus.living)[0]:
        block = np.ix_(group, group)
        growth = np.linalg.eigvals(family.jacobian(x)[block])
        if np.any((growth.imag == 0) & (growth.real > 0)):
            square = family.squared_wavenumber(x, event.mode)
            matrix = family.linearised(x).matrix(1j * event.frequency, square)
            if np.linalg.svd(matrix[block], compute_uv=False)[-1] < _SINGULAR * np.abs(growth).max():
                return replace(event, listed=False)
    return event
