"""The reference equilibrium at every point of a grid in two parameters.

The coarsest points get the full search. A finer point is solved from its corners if they are of one
kind. Wherever neighbours differ in kind the search is repeated, which follows a border however thin
the region behind it.
"""

import numpy as np

from spatialnpz._equilibria.descent import Flows
from spatialnpz._equilibria.equilibrium_equations import Parameters, steady_of
from spatialnpz._equilibria.reference import candidates, objection
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.validity import Validity
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.levels import Patch, neighbours, patches

_WIDEST_CELL = 1.0  # in the logarithm of a field: corners further apart may lie on different sheets
_STARTS = 12  # few, since the corners' states are tried too
_SEARCHED_AT_ONCE = 512  # bounds the memory of a batch
_MOST_TIED = 3  # states, as between two folds
_INVALID = -1
_BULGE = 1e-2  # relative: how far a state may lie outside the span of its corners


class StateGrid:
    """`states` (point, unknown) is NaN wherever `reasons` says why. `parameters` are flat too."""

    def __init__(self, problem: Problem, parameters: Parameters, axes: list[np.ndarray]) -> None:
        self._problem, self._parameters = problem, parameters
        self._steady = steady = steady_of(problem)
        self._flows = Flows(steady, parameters)
        self._shape = len(axes[0]), len(axes[1])
        count = len(axes[0]) * len(axes[1])
        self.states = np.full((count, len(steady.names)), np.nan)
        self._tied = np.empty(
            (0, *self.states.shape)
        )  # candidates with an equal claim; allocated on first use
        self.reasons = Validity(problem.equations).reasons(parameters, count)
        self._valid = self.reasons == ""
        self._kinds = np.full(count, _INVALID)
        self._known_kinds: dict[tuple[str, bytes], int] = {}
        for patch in patches(axes):
            self._fill(patch.where(self._valid[patch.points]))
        self._follow_borders()

    def _fill(self, patch: Patch) -> None:
        kinds = self._kinds[patch.corners]
        alike = (kinds == kinds[0]).all(axis=0) & (kinds[0] != _INVALID)
        self._kinds[patch.points[alike]] = kinds[0, alike]
        self.reasons[patch.points[alike]] = self.reasons[patch.corners[0, alike]]
        defined = np.isfinite(self.states[patch.corners[0], 0])
        doubtful = ~alike
        doubtful[alike & defined] = ~self._interpolate(patch.where(alike & defined))
        self._search(patch.points[doubtful], patch.corners[:, doubtful])

    @np.errstate(all="ignore")
    def _interpolate(self, patch: Patch) -> np.ndarray:
        """Newton's method from between the corners. Returns where it stayed among them."""
        corners = self.states.take(patch.corners, axis=0)
        low, high = np.abs(corners).min(axis=0), np.abs(corners).max(axis=0)
        guess = np.einsum("cp,cpn->pn", patch.weights, corners)
        states, solved = self._flows.polish(guess, taken(self._parameters, patch.points), quick=True)
        self.states[patch.points] = states
        near = np.abs(states - guess) <= high - low + _BULGE * high
        sound = near & (np.sign(states) == np.sign(guess)) & (high <= low * np.exp(_WIDEST_CELL))
        return solved & sound.all(axis=1)  # type: ignore[no-any-return]

    def _search(self, points: np.ndarray, around: np.ndarray) -> None:
        for first in range(0, len(points), _SEARCHED_AT_ONCE):
            chunk = slice(first, first + _SEARCHED_AT_ONCE)
            parameters, hints = taken(self._parameters, points[chunk]), self.states[around[:, chunk]]
            if np.isfinite(tied := self._tied[:, around[:, chunk]]).any():
                hints = np.concatenate([hints, *tied])
            found = candidates(self._problem, parameters, _STARTS, hints)
            for point, best in zip(points[chunk], found, strict=True):
                self.reasons[point] = reason = objection(self._problem, best)
                self.states[point] = np.nan if reason else best[0].state
                for rank, one in enumerate(best[:_MOST_TIED] if reason else ()):
                    if not len(self._tied):
                        self._tied = np.full((_MOST_TIED, *self.states.shape), np.nan)
                    self._tied[rank, point] = one.state
                kind = reason, np.sign(best[0].state).tobytes() if best else b""
                self._kinds[point] = self._known_kinds.setdefault(kind, len(self._known_kinds))

    def _invadable(self) -> np.ndarray:
        """A sign that flips where an extinct species could come back."""
        flipped = np.zeros(len(self.states), bool)
        points = np.flatnonzero((self.states == 0).any(axis=1))
        for chunk in np.array_split(points, 1 + len(points) // 8192):
            jacobian = self._steady.jacobian(self.states[chunk], taken(self._parameters, chunk))
            with np.errstate(all="ignore"):
                flipped[chunk] = np.linalg.det(jacobian) > 0
        return flipped

    def _follow_borders(self) -> None:
        done, flipped = ~self._valid, self._invadable()
        points = np.flatnonzero(self._valid)
        if np.ptp(2 * self._kinds + flipped) == 0:
            return
        while len(points):
            around = neighbours(points, self._shape)
            kinds = 2 * self._kinds + flipped
            border = ((kinds[around] != kinds[points]) & self._valid[around]).any(axis=0) & ~done[points]
            points, around = points[border], around[:, border]
            self._search(points, around)
            done[points] = True
            changed = self._kinds[points] != kinds[points] // 2
            points = np.unique(around[:, changed])
