"""The search for steady states, with no guess, at one set of parameters or a batch.

Each set of fields that could live together is tried from starts scattered about the magnitudes in
the model, and then from starts around and between the states that were found. Only signed
fields are tried below 0.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.expressions.graph import walk
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._numerics.batches import taken

from .descent import RoamingFlows
from .equilibrium_equations import Parameters, steady_of
from .findings import MOST_ALIKE, Equilibrium, Findings
from .sole import ILL_POSED

_MOST_COMMUNITIES = 4096  # as twelve competitors make
_MOST_STARTS_AT_ONCE = 8192  # bounds the memory of a batch
_MOST_INVASIONS = 16  # tried from each state
_INVADERS = np.geomspace(1e-18, 1e18, 10)  # in any units
_MOST_SCANNED = 512  # states
_SCAN = np.geomspace(1e-4, 1e4, 4000)  # factors, half a percent apart
_NEIGHBOURHOODS = np.array([0.03, 0.3, 1, 3])  # in logarithms
_SPREADS = [1.0, 1.0, 2.0, 2.0, 2.0, 6.0]  # of the starts' logarithms, in turn
_RARE = 1e-6  # an invader, beside the residents
_ROUNDS = 4  # of starts around what the last round found
_VAST = 1e12  # per unit of time
_MOST_SIGNED = 6  # with more signed fields, they are tried at 0 all together and not in every combination
_RUNAWAY = 1e3  # the growth of a field during Newton's method


class Search(Findings):
    def __init__(
        self, problem: Problem, parameters: Parameters, starts: int = 24, most: int = MOST_ALIKE
    ) -> None:
        super().__init__(steady_of(problem), parameters, most)
        self._speeds = [stage.speed for stage in problem.equations.stages]
        self._starts = starts
        self._random = np.random.default_rng(0)
        self._magnitudes = self._log_magnitudes()

    def everything(self) -> list[list[Equilibrium]]:
        self._explore_all(np.arange(len(self.found)))
        return self.found

    def fullest(self, sole: bool = False) -> list[list[Equilibrium]]:
        """At least the equilibria with the most non-zero fields. If `sole`, a regular full one is alone."""
        owners = self._after_one_start() if sole else np.arange(len(self.found))
        if len(owners):
            self._explore(np.ones((1, self._size), bool), owners)
        if len(owners := self._without_full()):
            self._explore_all(owners)
        return self.found

    @np.errstate(all="ignore")
    def _after_one_start(self) -> np.ndarray:
        """The members that still have no full equilibrium that is regular, once each has had a start."""
        owners = self._without_full()
        self._try(np.ones((len(owners), self._size)), owners)
        none = np.full(self._size, np.nan)
        states = [next((one.state for one in found if one.state.min() > 0), none) for found in self.found]
        jacobians = np.moveaxis(self._flows.scaled_system(np.array(states), self._parameters)[1], -1, 0)
        sizes = np.linalg.svd(np.where(np.isfinite(jacobians), jacobians, 0), compute_uv=False)
        return np.flatnonzero(np.isnan(states).any(axis=1) | (sizes[:, -1] < 1 / ILL_POSED))

    def _without_full(self) -> np.ndarray:
        return np.flatnonzero([not any(one.state.min() > 0 for one in found) for found in self.found])

    def from_hints(self, hints: np.ndarray) -> None:
        usable = np.nonzero(self._allowed(hints))
        self._try(hints[usable], usable[1])

    def from_start(self, state: np.ndarray) -> list[list[Equilibrium]]:
        """Return what Newton's method reaches from `state` in each member. Add those of allowed signs."""
        states, solved = self._flows.polish(np.tile(state, (len(self.found), 1)), self._parameters)
        owners = np.flatnonzero(solved & self._allowed(states))
        self._record(states[owners], owners)
        return [[Equilibrium(end)] if reached else [] for end, reached in zip(states, solved, strict=True)]

    def roam(self, name: str, low: float, high: float) -> np.ndarray:
        """Rows of a state and a value of `name`, roughly in balance, with that free to move in its range.

        This reaches branches that exist at none of the batch's own values.
        """
        flows = RoamingFlows(self.steady, self._parameters, name, low, high)
        batches = self._scattered(self._communities, np.arange(len(self.found)))
        return np.vstack([flows.roam(starts, taken(self._parameters, owners)) for starts, owners in batches])

    def _allowed(self, states: np.ndarray) -> np.ndarray:
        return np.all(np.where(self.steady.signed, np.abs(states), states) >= 0, axis=-1)  # type: ignore[no-any-return]

    def _signs(self, count: int) -> np.ndarray:
        """(count, unknown): the signed ones all positive, all negative, and then at random, in turn."""
        signs, signed = np.ones((count, self._size)), self.steady.signed
        signs[:, signed] = self._random.choice([-1, 1], (count, signed.sum()))
        signs[::7, signed], signs[1::7, signed] = 1, -1
        return signs

    def _log_magnitudes(self) -> np.ndarray:
        """(member, candidate): the numbers in the equations, as likely scales of the fields."""
        nodes = walk([*self.steady.rates, *self.steady.totals.values()])
        names = {name for balance in self.steady.balances for name in balance.names} & self._parameters.keys()
        values = [self._parameters[name] for name in sorted(names)]
        values += [np.abs(node.value).max() for node in nodes if node.op in ("number", "table")]
        table = np.empty((len(self.found), len(values) + 1))
        for index, value in enumerate([*values, 1.0]):
            table[:, index] = value
        return np.log(np.where(table == 0, 1, np.abs(table)))

    @cached_property
    def _communities(self) -> np.ndarray:
        """The sets of living fields, as rows, that supply no field outside themselves."""
        flows, size = self._flows, self._size
        members = taken(self._parameters, np.arange(len(self.found)))
        probes = np.exp(self._random.normal(0, 2, (6, 1, 1, size)) + self._magnitudes.mean(axis=1)[:, None])
        probes *= self._signs(len(probes))[:, None, None]

        def fed_and_drained(living: np.ndarray) -> list[Any]:
            sides = flows(probes * living[:, None], members)
            return [(sides[0][:size] > 0).all(axis=(1, 3)).T, (sides[1][:size] != 0).any(axis=(1, 3)).T]

        # Only a field that loses nothing at 0 is sure to be alive whenever it is fed.
        material = ~np.diagonal(fed_and_drained(~np.eye(size, dtype=bool))[1])
        additions, signed = np.eye(size, dtype=bool), self.steady.signed
        if signed.sum() > _MOST_SIGNED:
            additions[signed] = signed
        closed: dict[bytes, np.ndarray] = {}
        seen: set[bytes] = set()
        frontier = [np.zeros(size, bool)]
        while frontier:
            living = np.array(frontier)
            frontier = []
            for old, new in zip(living, living | (fed_and_drained(living)[0] & material), strict=True):
                if (old == new).all():
                    closed[old.tobytes()] = old
                for larger in old | additions if (old == new).all() else [new]:
                    if larger.tobytes() not in seen:
                        seen.add(larger.tobytes())
                        frontier.append(larger)
            if len(closed) > _MOST_COMMUNITIES:
                raise BadKey(
                    "equilibrium",
                    f"more than {_MOST_COMMUNITIES} sets of fields could live together, which is too many to "
                    "search. Give every field a starting value in [equilibrium].",
                )
        return np.array(list(closed.values()))

    def _explore_all(self, owners: np.ndarray) -> None:
        """Every community, and then invasions at every magnitude, for a scale that no parameter shows."""
        communities = self._communities
        self._explore(communities, owners)
        starts, owned, rare = [], [], []
        for owner in owners.tolist():
            states = [one.state for one in self.found[owner] if self._allowed(one.state)]
            known = {(state != 0).tobytes() for state in states}
            unseen = communities[[community.tobytes() not in known for community in communities]]
            for state in states:
                for community in unseen[(unseen | (state == 0)).all(axis=1)][:_MOST_INVASIONS]:
                    starts.append(np.where(state != 0, state, community * _INVADERS[:, None]))
                    rare.append(np.where(state != 0, state, community * _RARE * (np.abs(state).max() or 1.0)))
                    owned.append(owner)
        if starts:
            self._follow(self._try(np.concatenate(starts), np.repeat(owned, len(_INVADERS))))
            self._follow(self._invade(np.array(rare), np.array(owned)))

    def _invade(self, starts: np.ndarray, owners: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Just past its threshold an invader has too little effect to guide a search in logarithms."""
        ends, solved = self._flows.polish(starts, taken(self._parameters, owners), quick=True)
        solved &= (np.sign(ends) == np.sign(starts)).all(axis=1)
        return self._try(ends[solved], owners[solved])

    @np.errstate(all="ignore")
    def scan(self) -> None:
        """Start wherever a field's balance changes sign as that field alone moves from a known state.

        This finds narrow basins, and the combinations of states of weakly coupled parts.
        """
        [found], done = self.found, 0
        while done < min(len(found), _MOST_SCANNED):
            starts = []
            for one in found[done:_MOST_SCANNED]:
                for index in np.flatnonzero((one.state > 0) | self.steady.signed):
                    factors = np.append(-_SCAN[::-1], _SCAN) if self.steady.signed[index] else _SCAN
                    line = np.tile(one.state, (len(factors), 1))
                    line[:, index] = (one.state[index] or 1.0) * factors
                    [balance] = self.steady.stack([self.steady.residuals[index]], line, self._parameters)
                    starts += [line[i] for i in np.flatnonzero(balance[1:] * balance[:-1] < 0)[:8]]
            done = len(found)
            self._try(np.array(starts), np.zeros(len(starts), int))

    def _follow(self, new: list[tuple[int, np.ndarray]]) -> None:
        for _ in range(_ROUNDS):
            if new:
                new = self._try(*self._nearby(new))

    def _explore(self, communities: np.ndarray, owners: np.ndarray) -> None:
        for starts, owned in self._scattered(communities, owners):
            self._follow(self._try(starts, owned))
            if self.steady.signed.any():  # no logarithm changes sign, and there may be too many signs to try
                ends, _ = self._flows.polish(starts, taken(self._parameters, owned), quick=True)
                usable = np.isfinite(ends).all(axis=1) & self._allowed(ends)
                self._follow(self._try(ends[usable], owned[usable]))

    def _scattered(
        self, communities: np.ndarray, owners: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of starts, and their owners. Half give all fields one magnitude, and some spread far."""
        random, pairs = self._random, np.arange(len(communities) * len(owners))
        for chunk in np.array_split(pairs, 1 + len(pairs) * self._starts // _MOST_STARTS_AT_ONCE):
            community, member = np.divmod(np.repeat(chunk, self._starts), len(owners))
            owned, shape = owners[member], (len(member), self._size)
            choice = random.integers(self._magnitudes.shape[1], size=shape)
            choice[::2] = choice[::2, :1]
            spread = np.resize(_SPREADS, len(owned))[:, None]
            sizes = np.exp(self._magnitudes[owned[:, None], choice] + spread * random.normal(-0.3, 1, shape))
            yield sizes * communities[community] * self._signs(len(owned)), owned

    def _nearby(self, new: list[tuple[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Starts on both sides of each new state, and between any two, where a saddle would lie."""
        owners, states = (np.array(part) for part in zip(*new, strict=True))
        moves = self._random.normal(size=(len(_NEIGHBOURHOODS), 1, self._size))
        moves *= _NEIGHBOURHOODS[:, None, None]
        starts = [*(states * np.exp(np.concatenate([moves, -moves]))).reshape(-1, self._size)]
        owned = [*np.tile(owners, 2 * len(moves))]
        for owner in set(owners.tolist()):
            for one, other in combinations([found.state for found in self.found[owner][:12]], 2):
                if ((one == 0) == (other == 0)).all():
                    for part in (0.2, 0.5, 0.8):
                        geometric = np.sign(one) * np.abs(one) ** part * np.abs(other) ** (1 - part)
                        starts.append(np.where(one * other < 0, part * one + (1 - part) * other, geometric))
                    owned += [owner] * 3
        return np.array(starts), np.array(owned)

    @np.errstate(all="ignore")
    def _try(self, starts: np.ndarray, owners: np.ndarray) -> list[tuple[int, np.ndarray]]:
        if not len(starts):
            return []
        ends, arrived = self._flows.descend(starts, taken(self._parameters, owners))
        ends, owners = ends[arrived], owners[arrived]
        known = {(o, key) for o in {*owners.tolist()} for f in self.found[o] for key in _keys(f.state[None])}
        fresh = {key: index for index, key in enumerate(zip(owners.tolist(), _keys(ends), strict=True))}
        chosen = [index for key, index in fresh.items() if key not in known]
        if not chosen:
            return []
        ends, owners = ends[chosen], owners[chosen]
        parameters = taken(self._parameters, owners)
        states, solved = self._flows.polish(ends, parameters)
        # A balance that is only approached as a field grows without bound is no equilibrium.
        bounded = np.abs(states) <= _RUNAWAY * np.abs(ends)
        solved &= np.all((np.sign(states) == np.sign(ends)) & bounded, axis=1)
        for speed in self.steady.columns(self._speeds, states, parameters):
            solved &= speed >= 0
        # Beside a vast rate, as exp() makes far out, rounding hides the other terms and all seems to balance.
        rates = np.diagonal(self.steady.jacobian(states, parameters), 0, 1, 2)
        for index in np.flatnonzero(solved & (np.abs(rates) * (states != 0) > _VAST).any(axis=1)):
            state, own = states[index], taken(parameters, [index])
            if self.is_singular(state, owners[index]) or self._flows.is_degenerate(state, own):
                solved[index] = False
        return self._record(states[solved], owners[solved])


def _keys(states: np.ndarray) -> list[bytes]:
    sizes = np.rint(1e4 * np.log(np.abs(states) + 1e-300)).astype(int)
    return [row.tobytes() for row in 2 * sizes + (states < 0)]
