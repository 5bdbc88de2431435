"""Finding the bifurcations on a branch of equilibria.

Each is a zero of a smooth function: of the arclength for a real root, and of the arclength and the
frequency for a Hopf point. No root is tracked, so none can be confused with another.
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

_STEPS_IN_A_CELL = 4  # of the continuation, in each cell from which a search for zeros starts
# Walls of the cells, as shares of the highest frequency that a root on the imaginary axis can have.
_FREQUENCIES = np.concatenate([2.0 ** np.arange(-34, -10, 4), 2.0 ** np.arange(-10, 1)])
_ON_THE_END = 1e-10  # scaled: an event so near to an end of the range is on it
_SAME_PLACE = 1e-7  # scaled, for places that different equations gave
_SAME_EVENT = 2e-9  # scaled, for two solutions of the same equations
_ON_THE_BRANCH = 1e-4  # scaled: beside a crossing the branch itself is known no better
_TRUE_CROSSING = 1e-9  # the largest imbalance at which two branches cross, not just come close
_BLURRED = 1e-3  # arclength over which rounding may blur one multiple zero, as at a pitchfork
_CORNER = 1e-3  # arclength within which a branch turns back at a corner
_INSIDE = 1e-8  # arclength from the end of a branch
_NO_DIFFUSION = 1e-9  # of the most on the branch
_SINGULAR = 1e-6  # of the growth rate: the root belongs to the absent species


@dataclass(frozen=True, eq=False)
class Event:
    locus: Equilibria
    x: np.ndarray
    along: float  # its arclength on the branch
    listed: bool = True
    multiplicity: int = 1

    @cached_property
    def place(self) -> np.ndarray:
        """On an end of the range it is exactly there, and not at -1e-30."""
        family = self.locus.family
        place, within = self.x[: family.free.stop].copy(), _ON_THE_END * family.parameter_scale(self.x)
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
        if not any(event.repeats(other) for other in kept[-32:]):
            kept.append(event)
    return kept


def _walls(trace: Trace) -> np.ndarray:
    """Short steps mark something narrow, so they share no cell with long ones."""
    along, walls = trace.arclength, [0]
    for end in range(2, len(along)):
        steps = np.diff(along[walls[-1] : end + 1])
        if len(steps) > _STEPS_IN_A_CELL or steps.max() > 3 * steps.min():
            walls.append(end - 1)
    return np.append(along[walls], along[-1])


def sign_changes(
    trace: Trace,
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    sought: str,
    modes: range = range(1),
    most_cells: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The arclengths, roughly, at which a function of arclength and mode changes sign, and the modes.

    If the search runs out of cells, the trace gets a doubt about the `sought` points.
    """
    walls = _walls(trace)
    lower, upper = (np.tile(ends, len(modes))[:, None] for ends in (walls[:-1], walls[1:]))
    labels = np.repeat(modes, len(walls) - 1)
    zeros = find_zeros(lambda s, mode: function(s[:, 0], mode)[:, None], lower, upper, labels, most_cells)
    if not zeros.complete and zeros.unsettled > _BLURRED:
        trace.doubts.append(
            f"{sought.capitalize()} points may be missing on {trace.name}: the quantity that changes sign at "
            "them stays at 0 there, or changes too often."
        )
    return zeros.points[zeros.simple, 0], zeros.labels[zeros.simple]


def _events(trace: Trace, loci: Sequence[Bifurcation], solved: np.ndarray, along: np.ndarray) -> list[Event]:
    """Those of the solutions that lie on the branch, each once."""
    found = np.flatnonzero(np.isfinite(solved).all(axis=1))
    if not found.size:
        return []
    places = solved[found, : trace.places.shape[1]]
    along = trace.position(places, along[found]).clip(0, trace.arclength[-1])
    events = [Event(loci[int(i)], solved[i], float(s)) for i, s in zip(found, along, strict=True)]
    on_branch = [event.is_at(x, _ON_THE_BRANCH) for event, x in zip(events, trace.at(along), strict=True)]
    return distinct([event for event, on in zip(events, on_branch, strict=True) if on and event.in_range])


def _where_singular(trace: Trace, locus: Bifurcation) -> list[Event]:
    along, _ = sign_changes(trace, lambda along, _: locus.conditions(trace.at(along))[0], locus.kind)
    return _events(trace, [locus] * len(along), locus.solve(trace.at(along)), along) if along.size else []


def _crossings(trace: Trace) -> list[Event]:
    """The Jacobian bordered by the tangent is singular where branches cross, and not at a fold."""
    locus, family = trace.locus, trace.locus.family

    def bordered(along: np.ndarray, _: np.ndarray) -> np.ndarray:
        x = trace.at(along)
        border = (trace.tangents(along) / locus.scale(x) ** 2)[:, None]
        matrix = np.concatenate([family.jacobian(x, with_parameters=True), border], axis=1)
        return determinant(matrix, np.append(locus.living, True))

    events = []
    for along in sign_changes(trace, bordered, "transcritical")[0][:, None]:
        around = trace.at(np.append(along, along + np.array([-0.1, 0.1])).clip(0, trace.arclength[-1]))
        rows = (family.jacobian(around, with_parameters=True) * locus.scale(around[0]))[:, locus.living]
        sizes = np.nanmax(np.abs(rows), axis=(0, 2))
        crossing = locus.with_condition(Crossing, parameter=next(iter(family.ranges)), sizes=sizes)
        if not np.all(sizes > 0):
            continue
        solved = crossing.solve(crossing.completed(around[0])[None])
        events += _events(trace, [crossing], solved, along) if abs(solved[0, -1]) < _TRUE_CROSSING else []
    return distinct(events)


def real_events(trace: Trace) -> list[Event]:
    """Folds and transcritical points."""
    locus, events = trace.locus, []
    for group in absent_groups(locus.family, trace.middle, locus.living)[0]:
        events += _where_singular(trace, locus.with_condition(Invasion, group=group))
    if locus.living.any():
        crossings = _crossings(trace)
        folds = _where_singular(trace, locus.with_condition(Fold))
        folds += _corner_folds(trace, [*folds, *crossings]) if locus.has_corners else []
        events += [f for f in folds if not any(f.is_at(one.place, _ON_THE_BRANCH) for one in crossings)]
        # On the very end of a range, as where a washout rate is 0, the other branch is often a continuum.
        events += [one for one in crossings if _INSIDE < one.along < trace.arclength[-1] - _INSIDE]
    return events


def _corner_folds(trace: Trace, known: list[Event]) -> list[Event]:
    """Where the branch turns back at a corner of abs(), min() or max(), with no root at 0."""
    found, slopes = list[Event](), np.array([point.tangent[-1] for point in trace.points])
    for along in trace.arclength[np.flatnonzero(slopes[1:] * slopes[:-1] < 0)]:
        if any(abs(event.along - along) < _CORNER for event in (*known, *found)):
            continue
        # The pieces on either side are straight, and the corner is where they meet.
        sides = np.searchsorted(trace.arclength, [along - _CORNER / 10, along + _CORNER / 10]) - [1, 0]
        before, after = (trace.points[index] for index in sides.clip(0, len(slopes) - 1))
        scale = trace.locus.scale(before.x)
        headings = np.column_stack([before.tangent / scale, -after.tangent / scale])
        lengths = np.linalg.lstsq(headings, (after.x - before.x) / scale, rcond=None)[0]
        if before.tangent[-1] * after.tangent[-1] < 0 and np.abs(lengths).max() < _CORNER:
            x = before.x + lengths[0] * before.tangent
            found.append(Event(trace.locus.with_condition(Fold), x, float(along)))
    return found


def turing_events(trace: Trace, modes: range) -> list[Event]:
    family = trace.locus.family
    along, found = sign_changes(
        trace, lambda s, mode: family.characteristic(trace.at(s), 0.0, mode).real, "turing", modes
    )
    if not along.size:
        return []
    loci = [trace.locus.with_condition(Turing, mode=int(mode)) for mode in found]
    solved = trace.locus.with_condition(Turing, mode=found).solve(trace.at(along))
    # With no diffusion at all, every mode has the neutral root of a conserved total.
    least = _NO_DIFFUSION * np.max(family.diffusion(trace.places))
    events = [e for e in _events(trace, loci, solved, along) if abs(family.diffusion(e.place)) > least]
    return list(map(screened, events))


def hopf_events(
    trace: Trace, modes: range, highest: float, stretches: np.ndarray | None = None
) -> list[Event]:
    """With frequencies up to `highest`.

    `stretches` are pairs of arclengths to search between, if not the whole branch.
    """
    family, frequencies = trace.locus.family, highest * _FREQUENCIES
    if stretches is None:
        stretches = np.lib.stride_tricks.sliding_window_view(_walls(trace), 2)

    def on_axis(points: np.ndarray, mode: np.ndarray) -> np.ndarray:
        return np.column_stack(imaginary_root(family, trace.at(points[:, 0]), points[:, 1], mode))

    i, j, k = np.indices((len(stretches), len(frequencies) - 1, len(modes))).reshape(3, -1)
    lower, upper = (np.column_stack([stretches[i, end], frequencies[j + end]]) for end in (0, 1))
    zeros = find_zeros(on_axis, lower, upper, np.array(modes)[k])
    if not zeros.complete:
        trace.doubts.append(
            f"Hopf points may be missing on {trace.name}: "
            "roots stay on the imaginary axis there, or too many lie near it."
        )
    if not zeros.labels.size:
        return []
    along, omega = zeros.points.T
    batch = trace.locus.with_condition(Hopf, mode=zeros.labels, frequency=omega[:, None])
    loci = [replace(batch, mode=int(mode), frequency=w) for mode, w in zip(zeros.labels, omega, strict=True)]
    solved = batch.solve(np.column_stack([trace.at(along), omega]))
    return list(map(screened, _events(trace, loci, solved, along)))


def screened(event: Event) -> Event:
    """A species that can already invade has waves and patterns too, but they would be negative in places."""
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
