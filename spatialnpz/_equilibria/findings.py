"""The equilibria that a search has found, each once."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from spatialnpz._numerics.batches import taken

from .descent import FELT, WIDEST_BLUR, Flows
from .equilibrium_equations import Parameters, Steady

MOST_ALIKE = 1024  # equilibria with the same fields alive: a periodic rate has them without end
_SAME = 1e-6  # relative distance between two copies of a state
_BETWEEN = np.array([0.3, 0.6])[:, None, None]  # shares of the way from one state to another
_TRIED = 257  # places between two copies of a multiple root
_SINGULAR = 1e-12  # the least singular value of the scaled Jacobian, on a continuum
_ROUNDING = 4e-15  # of the terms of a balance


@dataclass(frozen=True, eq=False)
class Equilibrium:
    state: np.ndarray
    isolated: bool = True  # if not, it stands for a continuum


class Findings:
    """`parameters` may hold arrays of one length. `found` has a list of equilibria for each member.

    No list has more than `most` with the same fields alive.
    """

    def __init__(self, steady: Steady, parameters: Parameters, most: int) -> None:
        self.steady, self._size, self._most = steady, len(steady.names), most
        self._parameters = dict(parameters)
        self._flows = Flows(steady, parameters)
        members = max(map(np.size, [0, *parameters.values()]))
        self.found: list[list[Equilibrium]] = [[] for _ in range(members)]

    @property
    def is_full(self) -> bool:
        counts = (Counter((one.state == 0).tobytes() for one in found) for found in self.found)
        return any(self._most in count.values() for count in counts)

    def _record(self, states: np.ndarray, owners: np.ndarray) -> list[tuple[int, np.ndarray]]:
        new = []
        for owner, state in zip(owners.tolist(), states, strict=True):
            if not self._merged(state, owner):
                self.found[owner].append(Equilibrium(state))
                new.append((owner, state))
        return new

    def _merged(self, state: np.ndarray, owner: int) -> bool:
        """Whether a known equilibrium stands for this one too. It may be improved, or become a continuum."""
        if not (found := self.found[owner]):
            return False
        others = np.reshape([one.state for one in found], (-1, self._size))
        alike, gaps = (others == 0) == (state == 0), np.abs(others - state)
        if np.all(gaps <= _SAME * np.abs(state), axis=1).any() or alike.all(axis=1).sum() >= self._most:
            return True
        # A signed field that is 0 at a multiple root has copies on both sides.
        kin = np.flatnonzero((alike | self.steady.signed).all(axis=1))
        if not kin.size:
            return False
        parameters, between = taken(self._parameters, [owner]), state + _BETWEEN * (others[kin] - state)
        close = np.all(gaps[kin] <= WIDEST_BLUR * np.abs(state), axis=1)
        if close.any():  # at a multiple root, gains and losses cannot be told apart between two copies
            gains, losses = self._flows(between, parameters)
            balanced = np.all(np.abs(gains - losses) <= _ROUNDING * np.abs(gains + losses), axis=(0, 1))
            for index in kin[close & balanced]:
                found[index] = replace(found[index], state=self._best(others[index], state, owner))
                return True
        if alike.all(axis=1).any() and self.is_singular(state, owner):
            for index in np.flatnonzero(alike.all(axis=1)):
                if self.is_singular(others[index], owner):
                    found[index] = replace(found[index], isolated=False)
                    return True
        # Near a bifurcation rounding blurs a state, and all between two of its copies balances too.
        for index in kin[self.steady.holds(between, parameters, _ROUNDING).all(axis=0)]:
            if np.count_nonzero(state) < np.count_nonzero(others[index]):
                found[index] = replace(found[index], state=state)
            return True
        return False

    @np.errstate(all="ignore")
    def is_singular(self, state: np.ndarray, owner: int) -> bool:
        _, jacobian = self._flows.scaled_system(state[None], taken(self._parameters, [owner]))
        jacobian = jacobian[:, state != 0, 0]
        effects = np.linalg.norm(jacobian, axis=0)
        sizes = np.linalg.svd(np.where(effects > FELT / 10, jacobian / effects, 0), compute_uv=False)
        return bool(np.any(sizes < _SINGULAR))

    def _best(self, one: np.ndarray, other: np.ndarray, owner: int) -> np.ndarray:
        """The rates as written are often more exact than their gains less their losses."""
        states = np.linspace(one, other, _TRIED)
        misses = np.abs(self.steady.residual(states, taken(self._parameters, [owner]))).max(axis=1)
        best = states[misses == misses.min()]
        return best[len(best) // 2]  # type: ignore[no-any-return]
