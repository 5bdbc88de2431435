"""The branches of equilibria in one parameter, with the points where they meet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spatialnpz._numerics.continuation import Path, Point, advance, correct, reverse
from spatialnpz._steady.reference import candidates
from spatialnpz._steady.search import Search

from .communities import ROUNDING, absent_groups, equilibria_through, living_at
from .detection import Event, real_events
from .family import Family
from .loci import Crossing, Equilibria, Invasion
from .seeds import Seeds, settled
from .traces import Trace, joined, start_at

_MOST_BRANCHES = 200  # n competitors can make 2ⁿ
_TOO_MANY = f"there are more than {_MOST_BRANCHES} branches, and the rest were left"
_MOST_ROUGH_SEEDS = 24  # tried, of those that lie on no branch so far
_USUAL = 0.75  # the quantile of a signed field's sizes that is taken as typical
_UPRIGHT = 1e-13  # scaled: a curve that spans less of the parameter is a continuum at one value
_LOW = 100  # times its floor: a field that may be dying out
_NEAR_LIMIT = 1e-4  # scaled distance from the end of the range
_AHEAD = 0.1  # arclength within which an extinction is sought
_HIGHEST_POWER = 6  # fields that vanish together do so as powers of the distance below this
_ASIDE = 1e-3  # scaled step from a crossing onto the other branch
_FEW = 10.0 ** -np.arange(5, 18, 3)  # invaders, beside the residents, tried in turn
_NEARBY = 0.3  # scaled: how far from an invasion a state that grows from it may lie


@dataclass(eq=False)
class Branch:
    """`ends` are where it meets a branch with fewer living fields. The trace stops just short of them."""

    trace: Trace
    ends: list[Event]
    events: list[Event] = field(default_factory=list)


@dataclass(frozen=True)
class _Seed:
    locus: Equilibria
    start: Point
    origin: np.ndarray | None = None  # the invasion from which it grows


class Network:
    def __init__(self, family: Family) -> None:
        self.family = family
        self.branches: list[Branch] = []
        self.stalls: list[str] = []
        self.doubts: list[str] = []
        self._random = np.random.default_rng(0)
        self._signed_sizes = np.zeros(family.size)  # a value near 0 says nothing of a signed field's scale

    def explore(self, values: Sequence[float]) -> None:
        """Add all that can be reached from the reference equilibrium at each value, where there is one."""
        family = self.family
        places = np.column_stack([np.ones((len(values), family.size)), values])
        places = places[family.defined(places)]
        found = candidates(family.problem, family.parameters(places)) if len(places) else []
        self.note_sizes(np.reshape([one.state for best in found for one in best], (-1, family.size)))
        for value, equilibria in zip(places[:, -1], found, strict=True):
            self._spread(list(self._seeds_at([np.append(e.state, value) for e in equilibria if e.isolated])))

    def note_sizes(self, places: np.ndarray) -> None:
        for index in np.flatnonzero(self.family.steady.signed):
            if (sizes := np.abs(places[places[:, index] != 0, index])).size:
                self._signed_sizes[index] = max(self._signed_sizes[index], np.quantile(sizes, _USUAL))

    def complete(self, found: Seeds, first: float) -> None:
        """Add the branches through the seeds, the fullest first, each from near the value `first`.

        The user may not care for these, so a stall on one is only a doubt.
        """
        before = len(self.stalls)
        for x in sorted(found.exact, key=lambda x: (-np.count_nonzero(x[:-1]), abs(x[-1] - first))):
            if not self._is_full and not self._holds(x):
                self._spread(list(self._seeds_at([x])))
        rough, seen = found.rough, 0
        for _ in range(_MOST_ROUGH_SEEDS):
            for branch in self.branches[seen:]:
                alike = (((rough[:, :-1] != 0) | self.family.steady.signed) == branch.trace.locus.living).all(
                    axis=1
                )
                alike[alike] = branch.trace.is_near(rough[alike]) if alike.any() else False
                rough = rough[~alike]
            if self._is_full or not len(rough):
                break
            # Those that are no equilibria crowd together, as on the way to infinity, so any may be next.
            seen, chosen = len(self.branches), self._random.integers(len(rough))
            self._spread(list(self._seeds_at(settled(self.family, rough[chosen]))))
            rough = np.delete(rough, chosen, axis=0)
        self.doubts += [f"Not every branch is complete: {stall}." for stall in self.stalls[before:][:3]]
        del self.stalls[before:]

    @property
    def _is_full(self) -> bool:
        return _TOO_MANY in self.stalls

    def _holds(self, x: np.ndarray) -> bool:
        living = (x[:-1] != 0) | self.family.steady.signed
        return any((b.trace.locus.living == living).all() and b.trace.contains(x) for b in self.branches)

    def _spread(self, waiting: list[_Seed]) -> None:
        while waiting:
            seed = waiting.pop(0)
            if self._is_known(seed):
                continue
            if len(self.branches) == _MOST_BRANCHES:
                self.stalls.append(_TOO_MANY)
                break
            branch = _follow(seed)
            values = branch.trace.places[:, -1]
            if len(values) > 2 and np.ptp(values) < _UPRIGHT * seed.locus.scale(seed.start.x)[-1]:
                continue  # a continuum at one value, which is no branch
            if any(_covers(known.trace, branch.trace) for known in self.branches):
                continue  # the seed lay just past the place where that one stopped
            self.stalls += branch.trace.stalls
            if len(branch.trace.points) > 1:
                branch.events = real_events(branch.trace) if branch.trace.is_smooth else []
                self.branches.append(branch)
                self.doubts += _ends_at_zero(branch.trace)
                waiting += self._neighbours(branch)

    def _seeds_at(self, places: list[np.ndarray], typical: np.ndarray | None = None) -> Iterator[_Seed]:
        for x in places:
            locus = equilibria_through(self.family, x, typical)
            locus = replace(locus, typical=np.maximum(locus.typical, self._signed_sizes))
            if start := start_at(locus, x):
                yield _Seed(locus, start)

    def _is_known(self, seed: _Seed) -> bool:
        for branch in self.branches:
            if (branch.trace.locus.living == seed.locus.living).all():
                ends = [end for end in branch.ends if seed.origin is not None and end.is_at(seed.origin)]
                if ends or branch.trace.contains(seed.start.x):
                    return True
        return False

    def _neighbours(self, branch: Branch) -> Iterator[_Seed]:
        yield from self._seeds_at([end.x for end in branch.ends], branch.trace.locus.typical)
        for event in branch.events:
            if isinstance(event.locus, Crossing):
                tangent = branch.trace.tangents(np.array(event.along))
                direction = _other_direction(event.locus, event.place, tangent)
                yield from _across(branch.trace.locus, event.place, direction)
            elif isinstance(event.locus, Invasion):
                yield from _invaders(event.locus, event.x)
                if absent_groups(self.family, event.x, event.locus.living)[1]:
                    yield from self._seeds_at(_hangers_on(event.locus, event.x))


def _covers(known: Trace, new: Trace) -> bool:
    sample = new.places[np.linspace(0, len(new.points) - 1, 6).astype(int)[1:-1]]
    return np.array_equal(known.locus.living, new.locus.living) and all(map(known.contains, sample))


def _follow(seed: _Seed) -> Branch:
    locus, backward, first = _leg(seed.locus, reverse(seed.start))
    if backward.end == "closed":
        return Branch(joined(locus, backward, Path([seed.start])), [])
    locus, forward, last = _leg(locus, seed.start)
    trace = joined(locus, backward, forward)
    ends = [(first, 0.0), (last, trace.arclength[-1])]
    return Branch(trace, [replace(end, along=along) for end, along in ends if end])


def _ends_at_zero(trace: Trace) -> Iterator[str]:
    """Says where a field runs through 0, as opposed to dying out or vanishing with the parameter."""
    family = trace.locus.family
    for end in (trace.points[0], trace.points[-1]):
        spent = trace.locus.living & (end.x[:-1] <= trace.locus.floor.clip(None, 0))
        beside = end.x + np.array([[_ASIDE], [-_ASIDE]]) * end.tangent
        beside[:, :-1] *= np.abs(end.x[:-1]) > _LOW * ROUNDING * trace.locus.typical
        if spent.any() and not _is_at_limit(family, end.x):
            for index in np.flatnonzero(spent & (np.abs(family.residual(beside)) > 0).any(axis=0)):
                name = family.steady.names[index]
                where = family.describe(np.where(np.append(spent, False), 0, end.x))
                yield (
                    f"A branch ends at {where}, because {name} reaches 0. "
                    f"If {name} may be negative, set fields.{name}.signed = true."
                )


def _is_at_limit(family: Family, x: np.ndarray) -> bool:
    return bool(np.any(np.abs(x[family.free] - family.limits) < _NEAR_LIMIT * family.parameter_scale(x)))


def _leg(locus: Equilibria, start: Point) -> tuple[Equilibria, Path, Event | None]:
    """A field that becomes small either dies out, which ends the branch, or is followed on down to 0."""
    path = Path([start])
    while True:
        for _ in advance(locus, path):
            pass
        last = path.points[-1]
        low = locus.living & (last.x[: locus.family.size] <= _LOW * np.abs(locus.floor)) & (locus.floor > 0)
        if path.end == "closed" or not low.any():
            return locus, path, None
        if end := _extinction(locus, last, low):
            return locus, path, end
        if _is_at_limit(locus.family, last.x):
            return locus, path, None  # it vanishes with the parameter, and would be lost in rounding
        locus = replace(locus, floor=np.where(low, -ROUNDING * locus.typical, locus.floor))


def _extinction(locus: Equilibria, last: Point, low: np.ndarray) -> Event | None:
    """The transcritical point just ahead. Fields may vanish there as different powers of the distance."""
    family = locus.family
    state, rate = last.x[: family.size], last.tangent[: family.size]
    with np.errstate(all="ignore"):
        remaining = np.where(rate < 0, -state / rate, np.inf)
    if not remaining[low].min() < _AHEAD:
        return None
    x = last.x.copy()
    x[: family.size][remaining < _HIGHEST_POWER * remaining[low].min()] = 0
    if not family.steady.is_smooth(x[: family.size], family.parameters(x)):
        return None
    poorer = equilibria_through(family, x, locus.typical)
    for group in absent_groups(family, x, poorer.living)[0]:
        if (group & locus.living).any():
            invasion = poorer.with_condition(Invasion, group=group)
            event = Event(invasion, invasion.solve(x[None])[0], 0.0)
            if event.is_at(x, within=_AHEAD) and event.in_range:
                return event
    return None


def _other_direction(locus: Crossing, x: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """Where two branches cross there is a plane of null vectors. This one is at right angles to `tangent`."""
    columns = np.append(locus.living, True)
    scale = locus.scale(x)[columns]
    plane = np.linalg.svd(locus.rows(x) * scale)[2][-2:]
    first, second = plane @ (tangent[columns] / scale)
    direction = np.zeros(len(x))
    direction[columns] = (second * plane[0] - first * plane[1]) * scale / np.hypot(first, second)
    return direction


def _across(locus: Equilibria, x: np.ndarray, direction: np.ndarray) -> Iterator[_Seed]:
    for side in (_ASIDE, -_ASIDE):
        start = correct(locus, x + side * direction, direction)
        if start and (start.x.clip(*locus.bounds(x)) == start.x).all():
            yield _Seed(locus, start)
            return


def _invaders(invasion: Invasion, x: np.ndarray) -> Iterator[_Seed]:
    """A few of the group, with what they feed. How few is few depends on their units."""
    family, group, size = invasion.family, invasion.group, invasion.family.size
    mix = np.linalg.svd(family.jacobian(x)[np.ix_(group, group)])[2][-1]
    if mix.min() * mix.max() < 0:
        return
    direction = np.zeros(len(x))
    direction[:size][group] = np.abs(mix) * invasion.typical[group].max()
    living, scale = living_at(family, x + direction), invasion.scale(x)
    new = np.append(living & ~invasion.living, False)
    locus = Equilibria(family, living, invasion.typical, invasion.floor)
    for amount in _FEW:
        start = correct(locus, x + amount * direction, direction)
        moved = np.linalg.norm(((start.x - x) / scale)[~new]) if start else np.inf
        if start and moved < _ASIDE:
            if (start.x[new] >= 0).all() and Event(locus, start.x, 0.0).in_range:
                sizes = start.x[:size] / max(moved, _ASIDE * amount)
                typical = np.where(new[:size] & (sizes > 0), sizes, invasion.typical)
                locus = equilibria_through(family, start.x, typical)
                yield _Seed(locus, correct(locus, start.x, direction) or start, x)
            return


def _hangers_on(invasion: Invasion, x: np.ndarray) -> list[np.ndarray]:
    """A predator with no linear loss can come in with its prey, which no null vector shows. So search."""
    family, places = invasion.family, []
    for side in (_ASIDE, -_ASIDE):
        near = np.append(x[:-1], np.clip(x[-1] + side * invasion.scale(x)[-1], *family.limits[:, 0]))
        [found] = Search(
            family.problem, {k: float(v) for k, v in family.parameters(near).items()}
        ).everything()
        places += [np.append(one.state, near[-1]) for one in found if one.state[invasion.group].all()]
    reach = np.where(np.append(invasion.living, True), _NEARBY * invasion.scale(x), np.inf)
    return [place for place in places if np.all(np.abs(place - x) < reach)]
