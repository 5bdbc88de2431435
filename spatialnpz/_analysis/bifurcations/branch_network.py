"""Branches of equilibria in one parameter, and where they meet. A place is a vector (unknowns, parameter)."""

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
from .following import Branch, follow_branch, zero_crossing_warnings
from .loci import Crossing, Equilibria, Invasion
from .seeds import Seeds, refine_seed, seeds
from .traces import Trace, start_at

_MAX_BRANCHES = 200  # a limit is needed, since n competitors can make 2ⁿ
_TOO_MANY = f"there are more than {_MAX_BRANCHES} branches, and the rest were left"
_MAX_ROUGH_SEEDS = 24  # approximate seeds that are tried, of those on no known branch
_QUANTILE = 0.75  # the quantile of a signed field's sizes that is taken as typical
_START_SHIFT = 1e-3  # fraction of the range by which a failed starting value is moved
_MIN_SPAN = 1e-10  # scaled error of a point: a curve that spans less in the parameter is a continuum
_SWITCH_STEP = 1e-3  # scaled step from a branch point onto the other branch
_INVADER_AMOUNTS = 10.0 ** -np.arange(5, 18, 3)  # relative to the residents, tried in turn
_MAX_DISTANCE = 0.3  # scaled distance from an invasion point to a state on the branch that leaves it


@dataclass(frozen=True)
class _Seed:
    """A point from which to follow a branch, with that branch's equations."""

    locus: Equilibria
    start: Point
    origin: np.ndarray | None = None  # the invasion point that the branch leaves


class Network:
    """The `branches` of equilibria found so far, with messages about `stalls` and other `doubts`."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.branches: list[Branch] = []
        self.stalls: list[str] = []
        self.doubts: list[str] = []
        self._random = np.random.default_rng(0)
        self._signed_sizes = np.zeros(family.size)  # a value near 0 says nothing of a signed field's scale

    def explore(self, values: Sequence[float]) -> None:
        """Add every branch connected to the reference equilibrium, if there is one, at each of the values."""
        family = self.family
        places = family.trial_places(values)
        places = places[family.defined(places)]
        found = candidates(family.problem, family.parameters(places)) if len(places) else []
        self.note_sizes(np.reshape([one.state for best in found for one in best], (-1, family.size)))
        for value, equilibria in zip(places[:, -1], found, strict=True):
            self._add_connected([np.append(one.state, value) for one in equilibria if one.isolated])

    def note_sizes(self, places: np.ndarray) -> None:
        """Raise the typical size of each signed field to cover its values at these places."""
        for index in np.flatnonzero(self.family.steady.signed):
            if (sizes := np.abs(places[places[:, index] != 0, index])).size:
                self._signed_sizes[index] = max(self._signed_sizes[index], np.quantile(sizes, _QUANTILE))

    def complete(self, found: Seeds, first: float) -> None:
        """Add the branches through the seeds, those with most species first, each from near `first`.

        The user may not need these branches, so a stall on one is only a warning.
        """
        before = len(self.stalls)
        for x in sorted(found.exact, key=lambda x: (-np.count_nonzero(x[:-1]), abs(x[-1] - first))):
            if _TOO_MANY not in self.stalls and not self._is_on_known_branch(x):
                self._add_connected([x])
        rough, seen = found.rough, 0
        for _ in range(_MAX_ROUGH_SEEDS):
            for branch in self.branches[seen:]:
                living = (rough[:, :-1] != 0) | self.family.steady.signed
                alike = (living == branch.trace.locus.living).all(axis=1)
                alike[alike] = branch.trace.is_near(rough[alike]) if alike.any() else False
                rough = rough[~alike]
            if _TOO_MANY in self.stalls or not len(rough):
                break
            # False seeds cluster, as on the way to infinity, so the next is chosen at random.
            seen, chosen = len(self.branches), self._random.integers(len(rough))
            self._add_connected(refine_seed(self.family, rough[chosen]))
            rough = np.delete(rough, chosen, axis=0)
        self.doubts += [f"Not every branch is complete: {stall}." for stall in self.stalls[before:][:3]]
        del self.stalls[before:]

    def _is_on_known_branch(self, x: np.ndarray) -> bool:
        living = (x[:-1] != 0) | self.family.steady.signed
        return any((b.trace.locus.living == living).all() and b.trace.contains(x) for b in self.branches)

    def _add_connected(self, places: list[np.ndarray]) -> None:
        """Follow the branch through each place, and every branch that meets one so found."""
        waiting = list(self._seeds_at(places))
        while waiting:
            seed = waiting.pop(0)
            if self._is_known(seed):
                continue
            if len(self.branches) == _MAX_BRANCHES:
                self.stalls.append(_TOO_MANY)
                break
            branch = follow_branch(seed.locus, seed.start)
            if _is_continuum(branch.trace):
                continue
            if any(_covers(known.trace, branch.trace) for known in self.branches):
                continue  # the seed lay just past the end of a known branch
            self.stalls += branch.trace.stalls
            if len(branch.trace.points) > 1:
                branch.events = real_events(branch.trace) if branch.trace.is_smooth else []
                self.branches.append(branch)
                self.doubts += zero_crossing_warnings(branch.trace)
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

    def _should_switch(self, x: np.ndarray) -> bool:
        """Return whether to follow the other branches at a junction.

        With many classes, one that yet another class can invade is skipped: it leads to too many branches.
        """
        family, state = self.family, x[: self.family.size]
        return not is_crowded(family.problem) or resists_invasion(family.steady, state, family.parameters(x))

    def _neighbours(self, branch: Branch) -> Iterator[_Seed]:
        """Yield a starting point on each branch that meets this one."""
        ends = [end.x for end in branch.ends if self._should_switch(end.x)]
        yield from self._seeds_at(ends, branch.trace.locus.typical)
        for event in (event for event in branch.events if self._should_switch(event.place)):
            if isinstance(event.locus, Crossing):
                tangent = branch.trace.tangents(np.array(event.arclength))
                direction = _other_direction(event.locus, event.place, tangent)
                yield from _switch_branch(branch.trace.locus, event.place, direction)
            elif isinstance(event.locus, Invasion):
                yield from _invasion_seed(event.locus, event.x)
                if absent_groups(self.family, event.x, event.locus.living)[1]:
                    yield from self._seeds_at(_joint_invasions(event.locus, event.x))


def find_branches(family: Family) -> tuple[Network, str]:
    """Find all branches, first those joined to the reference equilibrium. Also say what was searched."""
    [(name, (low, high))] = family.ranges.items()
    first = family.problem.parameters[name]
    first = first if low <= first <= high else low
    signed = [f.name for f, s in zip(family.steady.fields, family.steady.signed, strict=False) if s]
    network = Network(family)
    if found := seeds(family):
        network.note_sizes(found.exact)
    # A start that is singular, or has no equilibrium, is replaced by a value beside it.
    for value in first + _START_SHIFT * (high - low) * np.array([0, 1, -1]):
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
    """Return whether the curve stays at one value of the parameter, and so is not a branch.

    At an end of the range, round-off carries it over the bound after any number of steps. If those are
    too few to decide, the tangents are tested.
    """
    least = _MIN_SPAN * trace.locus.scale(trace.middle)[-1]
    is_vertical = all(abs(point.tangent[-1]) < least for point in trace.points)
    return bool(np.ptp(trace.places[:, -1]) < least and (len(trace.points) > 2 or is_vertical))


def _covers(known: Trace, new: Trace) -> bool:
    """Return whether four places spread over the new curve all lie on the known one."""
    sample = new.places[np.linspace(0, len(new.points) - 1, 6).astype(int)[1:-1]]
    return np.array_equal(known.locus.living, new.locus.living) and all(map(known.contains, sample))


def _other_direction(locus: Crossing, x: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """Return the null vector at a branch point that is orthogonal to `tangent`, in scaled variables."""
    columns = np.append(locus.living, True)
    scale = locus.scale(x)[columns]
    plane = np.linalg.svd(locus.rows(x) * scale)[2][-2:]
    first, second = plane @ (tangent[columns] / scale)
    direction = np.zeros(len(x))
    direction[columns] = (second * plane[0] - first * plane[1]) * scale / np.hypot(first, second)
    return direction


def _switch_branch(locus: Equilibria, x: np.ndarray, direction: np.ndarray) -> Iterator[_Seed]:
    """Yield the first point of the other branch, in whichever direction from x is within bounds."""
    for step in (_SWITCH_STEP, -_SWITCH_STEP):
        start = correct(locus, x + step * direction, direction)
        if start and (start.x.clip(*locus.bounds(x)) == start.x).all():
            yield _Seed(locus, start)
            return


def _invasion_seed(invasion: Invasion, x: np.ndarray) -> Iterator[_Seed]:
    """Yield a point with a little of the invading group. How little depends on its units, so try several."""
    family, group, size = invasion.family, invasion.group, invasion.family.size
    mix = np.linalg.svd(family.jacobian(x)[np.ix_(group, group)])[2][-1]
    if mix.min() * mix.max() < 0:
        return
    direction = np.zeros(len(x))
    direction[:size][group] = np.abs(mix) * invasion.typical[group].max()
    living, scale = living_at(family, x + direction), invasion.scale(x)
    new = np.append(living & ~invasion.living, False)
    locus = Equilibria(family, living, invasion.typical, invasion.lower)
    for amount in _INVADER_AMOUNTS:
        start = correct(locus, x + amount * direction, direction)
        moved = np.linalg.norm(((start.x - x) / scale)[~new]) if start else np.inf
        if start and moved < _SWITCH_STEP:
            if (start.x[new] >= 0).all() and Event(locus, start.x, 0.0).in_range:
                sizes = start.x[:size] / max(moved, _SWITCH_STEP * amount)
                typical = np.where(new[:size] & (sizes > 0), sizes, invasion.typical)
                locus = equilibria_through(family, start.x, typical)
                yield _Seed(locus, correct(locus, start.x, direction) or start, x)
            return


def _joint_invasions(invasion: Invasion, x: np.ndarray) -> list[np.ndarray]:
    """Search near an invasion point for equilibria that hold the invading group.

    A predator with no linear loss can invade together with its prey, which no null vector shows.
    """
    family, places = invasion.family, []
    for step in (_SWITCH_STEP, -_SWITCH_STEP):
        near = np.append(x[:-1], np.clip(x[-1] + step * invasion.scale(x)[-1], *family.limits[:, 0]))
        parameters = {name: float(value) for name, value in family.parameters(near).items()}
        [found] = search_of(family.problem, parameters).everything()
        places += [np.append(one.state, near[-1]) for one in found if one.state[invasion.group].all()]
    radius = np.where(np.append(invasion.living, True), _MAX_DISTANCE * invasion.scale(x), np.inf)
    return [place for place in places if np.all(np.abs(place - x) < radius)]
