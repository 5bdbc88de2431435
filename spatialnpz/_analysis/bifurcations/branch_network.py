"""The branches of equilibria in one parameter, with the points where they meet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialnpz._equilibria.crowded import WHICH, is_crowded, resists_invasion, search_of
from spatialnpz._equilibria.reference import candidates, reference_state
from spatialnpz._errors import InputError
from spatialnpz._numerics.continuation import Point, correct

from .communities import absent_groups, equilibria_through, living_at
from .detection import Event, real_events
from .family import Family
from .following import Branch, ends_at_zero, follow_branch
from .loci import Crossing, Equilibria, Invasion
from .seeds import Seeds, seeds, settled
from .traces import Trace, start_at

_MOST_BRANCHES = 200  # n competitors can make 2ⁿ
_TOO_MANY = f"there are more than {_MOST_BRANCHES} branches, and the rest were left"
_MOST_ROUGH_SEEDS = 24  # tried, of those that lie on no branch so far
_USUAL = 0.75  # the quantile of a signed field's sizes that is taken as typical
_BESIDE = 1e-3  # of the range
_UPRIGHT = 1e-10  # scaled: a curve that spans no more than its points' error is a continuum at one value
_ASIDE = 1e-3  # scaled step from a crossing onto the other branch
_FEW = 10.0 ** -np.arange(5, 18, 3)  # invaders, beside the residents, tried in turn
_NEARBY = 0.3  # scaled: how far from an invasion a state that grows from it may lie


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
        places = family.trial_places(values)
        places = places[family.defined(places)]
        found = candidates(family.problem, family.parameters(places)) if len(places) else []
        self.note_sizes(np.reshape([one.state for best in found for one in best], (-1, family.size)))
        for value, equilibria in zip(places[:, -1], found, strict=True):
            self._spread([np.append(one.state, value) for one in equilibria if one.isolated])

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
            if _TOO_MANY not in self.stalls and not self._holds(x):
                self._spread([x])
        rough, seen = found.rough, 0
        for _ in range(_MOST_ROUGH_SEEDS):
            for branch in self.branches[seen:]:
                living = (rough[:, :-1] != 0) | self.family.steady.signed
                alike = (living == branch.trace.locus.living).all(axis=1)
                alike[alike] = branch.trace.is_near(rough[alike]) if alike.any() else False
                rough = rough[~alike]
            if _TOO_MANY in self.stalls or not len(rough):
                break
            # Those that are no equilibria crowd together, as on the way to infinity, so any may be next.
            seen, chosen = len(self.branches), self._random.integers(len(rough))
            self._spread(settled(self.family, rough[chosen]))
            rough = np.delete(rough, chosen, axis=0)
        self.doubts += [f"Not every branch is complete: {stall}." for stall in self.stalls[before:][:3]]
        del self.stalls[before:]

    def _holds(self, x: np.ndarray) -> bool:
        living = (x[:-1] != 0) | self.family.steady.signed
        return any((b.trace.locus.living == living).all() and b.trace.contains(x) for b in self.branches)

    def _spread(self, places: list[np.ndarray]) -> None:
        waiting = list(self._seeds_at(places))
        while waiting:
            seed = waiting.pop(0)
            if self._is_known(seed):
                continue
            if len(self.branches) == _MOST_BRANCHES:
                self.stalls.append(_TOO_MANY)
                break
            branch = follow_branch(seed.locus, seed.start)
            if _is_continuum(branch.trace):
                continue
            if any(_covers(known.trace, branch.trace) for known in self.branches):
                continue  # the seed lay just past the place where that one stopped
            self.stalls += branch.trace.stalls
            if len(branch.trace.points) > 1:
                branch.events = real_events(branch.trace) if branch.trace.is_smooth else []
                self.branches.append(branch)
                self.doubts += ends_at_zero(branch.trace)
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

    def _matters(self, x: np.ndarray) -> bool:
        """Among many classes, a junction that yet another class can invade leads to no end of branches."""
        family, state = self.family, x[: self.family.size]
        return not is_crowded(family.problem) or resists_invasion(family.steady, state, family.parameters(x))

    def _neighbours(self, branch: Branch) -> Iterator[_Seed]:
        ends = [end.x for end in branch.ends if self._matters(end.x)]
        yield from self._seeds_at(ends, branch.trace.locus.typical)
        for event in (event for event in branch.events if self._matters(event.place)):
            if isinstance(event.locus, Crossing):
                tangent = branch.trace.tangents(np.array(event.along))
                direction = _other_direction(event.locus, event.place, tangent)
                yield from _across(branch.trace.locus, event.place, direction)
            elif isinstance(event.locus, Invasion):
                yield from _invaders(event.locus, event.x)
                if absent_groups(self.family, event.x, event.locus.living)[1]:
                    yield from self._seeds_at(_hangers_on(event.locus, event.x))


def explored(family: Family) -> tuple[Network, str]:
    """The branches, those joined to the reference equilibrium first, and what was searched."""
    [(name, (low, high))] = family.ranges.items()
    first = family.problem.parameters[name]
    first = first if low <= first <= high else low
    signed = [f.name for f, s in zip(family.steady.fields, family.steady.signed, strict=False) if s]
    network = Network(family)
    if found := seeds(family):
        network.note_sizes(found.exact)
    # A start that is singular, or has no equilibrium, gives way to a value beside it.
    for value in first + _BESIDE * (high - low) * np.array([0, 1, -1]):
        if low <= value <= high and not (network.branches or network.stalls):
            network.explore([value])
    if found is None:
        searched = "from the reference equilibrium only"
        network.doubts.append(f"There are too many equilibria to search, so branches were sought {searched}.")
    else:
        network.complete(found, first)
        searched = f"at {found.values} values of {name} and between them, "
        searched += f"with {', '.join(signed)} of either sign" if signed else "with no field below 0"
        if is_crowded(family.problem):
            searched = f"at {found.values} values of {name}, through {WHICH}"
            network.doubts.append(
                f"There are too many classes to follow every community. Branches were sought {searched}."
            )
        if 2 * len(np.unique(found.continua[:, -1])) > found.values:
            network.doubts.append(
                f"A continuum of equilibria, as at {family.describe(found.continua[-1])}, was not followed. "
                "If the model keeps a total constant, declare it in [conserved]."
            )
    if network.branches or network.stalls:
        return network, searched
    if found is None or len(found.continua):
        reference_state(family.problem)  # says why
    kernels = ", or a kernel reaches into the future throughout it" * bool(family.problem.equations.delays)
    raise InputError(
        f"vary {name}={low:g}:{high:g}: no isolated equilibrium was found in this range{kernels}. "
        "Try another range, or give a field that may be negative signed = true."
    )


def _is_continuum(trace: Trace) -> bool:
    """Whether it stays at one value of the parameter, and so is no branch.

    On an end of the range, rounding carries it over the bound after any number of steps. If they are too
    few to show that it stays, its tangents do.
    """
    least = _UPRIGHT * trace.locus.scale(trace.middle)[-1]
    is_upright = all(abs(point.tangent[-1]) < least for point in trace.points)
    return bool(np.ptp(trace.places[:, -1]) < least and (len(trace.points) > 2 or is_upright))


def _covers(known: Trace, new: Trace) -> bool:
    sample = new.places[np.linspace(0, len(new.points) - 1, 6).astype(int)[1:-1]]
    return np.array_equal(known.locus.living, new.locus.living) and all(map(known.contains, sample))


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
        parameters = {name: float(value) for name, value in family.parameters(near).items()}
        [found] = search_of(family.problem, parameters).everything()
        places += [np.append(one.state, near[-1]) for one in found if one.state[invasion.group].all()]
    reach = np.where(np.append(invasion.living, True), _NEARBY * invasion.scale(x), np.inf)
    return [place for place in places if np.all(np.abs(place - x) < reach)]
