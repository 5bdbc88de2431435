"""The equilibria that matter where there are too many communities to list.

These are the one with every class alive, and those that no absent class can invade. For the latter the
model is mixed with a reservoir that holds every class, at a rate λ:

    0 = F(u) + λ (reservoir - u)

For a large λ the one solution is the reservoir. As λ falls to 0 the solution stays positive, so it ends
on an equilibrium that nothing can invade, stable or not (Hofbauer's "saturated" ones). Other reservoirs
may lead to others.
"""

from typing import Any

import numpy as np

from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.continuation import Curve, Path, advance, correct

from .descent import Flows
from .equilibrium_equations import Parameters, Steady, steady_of
from .findings import MOST_ALIKE, Equilibrium
from .search import Search

WHICH = "the one with every class alive, if there is one, and those found that no absent class can invade"
_MOST_FIELDS = 32  # each start of the full search costs their cube
_MOST_MORTAL = 8  # fields that can die out: they make up to 256 communities
_STARTS_A_RESERVOIR = 48  # what a caller would spend on one community, against one reservoir in vain
_MOST_RESERVOIRS = 64
_SPREADS = (0.0, 2.0, 5.0, 9.0)  # of a reservoir's logarithms, in turn: the widest favour a single class
_HANDICAP = 1e-6  # of all the others in a reservoir that is to favour one
_NUDGE = 1e-7  # in a logarithm, for derivatives by differences
_SWAMPED = 1e4  # the first λ, against the fastest rate at the reservoir
_FAINT = 1e-8  # λ against the fastest rate, from which it is asked who is left
_LOG_RANGE = 100.0  # of λ, and of the fields against the reservoir
_FADING, _STEADY = 0.2, 1e-5  # d log u / d log λ, of a class that dies out and of one that stays
_NEUTRAL = 1e-7  # of the fastest rate: an invader that grows more slowly is on its threshold


def is_crowded(problem: Problem) -> bool:
    def decide() -> bool:
        steady = steady_of(problem)
        if len(steady.names) > _MOST_FIELDS:
            return True
        return len(Flows(steady, problem.parameters).per_capita(problem.parameters)) > _MOST_MORTAL

    return bool(problem.classes.indices) and problem.remember("crowded", decide)


def search_of(problem: Problem, parameters: Parameters, starts: int = 24, most: int = MOST_ALIKE) -> Search:
    return (CrowdedSearch if is_crowded(problem) else Search)(problem, parameters, starts, most)


@np.errstate(all="ignore")
def resists_invasion(steady: Steady, state: np.ndarray, parameters: Parameters) -> bool:
    absent = state == 0
    if not absent.any():
        return True
    jacobian = np.nan_to_num(steady.jacobian(state, parameters)).reshape(len(state), -1)
    growth = np.linalg.eigvals(jacobian[np.ix_(absent, absent)]).real.max()
    return bool(growth <= _NEUTRAL * np.abs(np.diagonal(jacobian)).max())


class _Mixing(Curve):
    """In log λ and the logarithms of the unknowns; for a signed one, its asinh against the reservoir."""

    largest_step, smallest_step, largest_turn = 8.0, 1e-5, 0.6
    tolerance, contraction, most_points = 1e-4, 0.7, 1500

    def __init__(self, steady: Steady, parameters: Parameters, reservoir: np.ndarray) -> None:
        self._steady, self._parameters, self._reservoir = steady, parameters, reservoir
        self._mixed = np.arange(len(reservoir)) < len(steady.fields)
        self._mixed[list(steady.replaced.values())] = False
        self.fastest = 1.0

    def state(self, x: np.ndarray) -> np.ndarray:
        own = x[..., :-1]
        return self._reservoir * np.sinh(own, where=self._steady.signed, out=np.exp(own))

    def system(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        states = self.state(x + _NUDGE * np.eye(len(x), k=-1))
        sizes = np.where(self._steady.signed, np.hypot(states, self._reservoir), states)
        rates = self._steady.residual(states, self._parameters) / np.where(self._mixed, sizes, 1)
        supply = self._mixed * np.exp(x[-1]) * (self._reservoir - states) / sizes
        slopes, total = (rates[1:] - rates[0]).T / _NUDGE, rates[0] + supply[0]
        self.fastest = max(np.abs(rates[0, self._mixed]).max(), np.abs(slopes[self._mixed]).max())
        return total, np.column_stack([slopes + (supply[1:] - supply[0]).T / _NUDGE, supply[0]])

    def scale(self, x: np.ndarray) -> np.ndarray:
        return np.ones(len(x))

    def bounds(self, x: np.ndarray) -> tuple[Any, Any]:
        return np.append(np.full(len(x) - 1, -np.inf), -_LOG_RANGE), _LOG_RANGE

    @np.errstate(all="ignore")
    def end(self) -> np.ndarray | None:
        """Near the equilibrium to which it leads, with exact zeros."""
        x = np.append(np.where(self._steady.signed, np.arcsinh(1.0), 0.0), 0.0)
        self.system(x)
        x[-1] = np.log(_SWAMPED * self.fastest)
        if not (point := correct(self, x, -np.eye(len(x))[-1])):
            return None
        for point in advance(self, path := Path([point])):  # noqa: B020
            powers = point.tangent[:-1] / point.tangent[-1]
            decided = (powers > _FADING) | (np.abs(powers) < _STEADY)
            if np.exp(point.x[-1]) < _FAINT * self.fastest and decided.all():
                break
        last = path.points[-1]
        fading = (last.tangent[:-1] / last.tangent[-1] > _FADING) & ~self._steady.signed
        return np.where(fading, 0.0, self.state(last.x))


class CrowdedSearch(Search):
    def everything(self) -> list[list[Equilibrium]]:
        for owner in range(len(self.found)):
            self._search(owner)
        return self.found

    def fullest(self, sole: bool = False) -> list[list[Equilibrium]]:
        for owner, found in enumerate(self.found):
            own = taken(self._parameters, owner)
            if not any(resists_invasion(self.steady, one.state, own) for one in found):
                self._search(owner, until_full=True)
        return self.found

    def scan(self) -> None:
        """Left out, since it leads to states that can be invaded."""

    def roam(self, name: str, low: float, high: float) -> np.ndarray:
        return np.empty((0, self._size + 1))

    def _search(self, owner: int, until_full: bool = False) -> None:
        found, in_vain = self.found[owner], 0
        typical = np.exp(np.median(self._magnitudes[owner])) / self._size
        self._try(np.full((1, self._size), typical), np.array([owner]))
        for attempt in range(_MOST_RESERVOIRS):
            if until_full and any(one.state.all() for one in found):
                return
            if in_vain >= (self._starts / _STARTS_A_RESERVOIR if found else len(_SPREADS)):
                break
            known, logs = len(found), self._random.normal(0, _SPREADS[attempt % len(_SPREADS)], self._size)
            self._mix(owner, typical * np.exp(logs - logs.max()))
            in_vain = 0 if len(found) > known else in_vain + 1
        # Where the outcome depends on the start, each class that has not won yet gets a head start.
        for index, alone in enumerate(np.eye(self._size) if len(found) > 1 else ()):
            if not any(one.state[index] and not one.state.all() for one in found):
                self._mix(owner, typical * (alone + _HANDICAP))

    def _mix(self, owner: int, reservoir: np.ndarray) -> None:
        own, owners = taken(self._parameters, owner), np.array([owner])
        for index in self.steady.replaced.values():
            reservoir[index] = self._remainder(reservoir, index, own)
        if (end := _Mixing(self.steady, own, reservoir).end()) is not None:
            states, solved = self._flows.polish(end[None], taken(self._parameters, owners))
            if solved[0] and self._allowed(states[0]) and resists_invasion(self.steady, states[0], own):
                self._record(states, owners)

    def _remainder(self, reservoir: np.ndarray, index: int, parameters: Parameters) -> float:
        """What makes up a conserved total. The rest of the reservoir shrinks until that is positive."""
        for _ in range(_MOST_RESERVOIRS):
            states = reservoir * np.where(np.arange(self._size) == index, [[0.0], [1.0]], 1)
            without, within = self.steady.residual(states, parameters)[:, index]
            if (remainder := reservoir[index] * without / (without - within)) > 0:
                return float(remainder)
            reservoir /= 4
        return float(reservoir[index])
