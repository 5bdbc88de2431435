"""The reference equilibrium at every point of a grid in two parameters.

The coarsest points get the full search. A finer point is solved from the four coarser ones around it if
they are of one kind: the same signs of the fields, and the same reason if undefined. Wherever neighbours
differ in kind the search is repeated, which follows a border however thin the region behind it.
"""

import numpy as np

from spatialnpz._equilibria.descent import Flows
from spatialnpz._equilibria.equilibrium_equations import Parameters, steady_of
from spatialnpz._equilibria.reference import candidates, objection
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.validity import Validity
from spatialnpz._numerics.batches import taken
from spatialnpz._numerics.levels import Patch, neighbours, patches

_MAX_LOG_SPREAD = 1.0  # neighbours whose fields differ by more in logarithm may lie on different sheets
_STARTS = 12  # starting guesses of a search: few, since the neighbours' states are tried too
_BATCH_SIZE = 512  # points searched at once, to bound memory
_MAX_TIED = 3  # tied equilibria kept as guesses for a point's neighbours: there are three between two folds
_INVALID = -1  # the kind of a point whose parameters are invalid, or that is not yet solved
_MAX_OVERSHOOT = 1e-2  # relative distance that a state may lie outside the span of its neighbours


class StateGrid:
    """The `states` (point, unknown), NaN where `reasons` is not empty. `parameters` are flattened too."""

    def __init__(self, problem: Problem, parameters: Parameters, axes: list[np.ndarray]) -> None:
        """Solve at every point, from the coarsest grid to the finest, and then along the borders."""
        self._problem, self._parameters = problem, parameters
        self._steady = steady = steady_of(problem)
        self._flows = Flows(steady, parameters)
        self._shape = len(axes[0]), len(axes[1])
        count = len(axes[0]) * len(axes[1])
        self.states = np.full((count, len(steady.names)), np.nan)
        self._tied = np.empty((0, *self.states.shape))  # equally good candidates; allocated on first use
        self.reasons = Validity(problem.equations).reasons(parameters, count)
        self._valid = self.reasons == ""
        self._kinds = np.full(count, _INVALID)
        self._known_kinds: dict[tuple[str, bytes], int] = {}
        for patch in patches(axes):
            self._fill(patch.where(self._valid[patch.points]))
        self._follow_borders()

    def _fill(self, patch: Patch) -> None:
        kinds = self._kinds[patch.surrounding]
        alike = (kinds == kinds[0]).all(axis=0) & (kinds[0] != _INVALID)
        self._kinds[patch.points[alike]] = kinds[0, alike]
        self.reasons[patch.points[alike]] = self.reasons[patch.surrounding[0, alike]]
        defined = np.isfinite(self.states[patch.surrounding[0], 0])
        doubtful = ~alike
        doubtful[alike & defined] = ~self._interpolate(patch.where(alike & defined))
        self._search(patch.points[doubtful], patch.surrounding[:, doubtful])

    @np.errstate(all="ignore")
    def _interpolate(self, patch: Patch) -> np.ndarray:
        """Solve by Newton's method from the coarser points' interpolant. Return where it stayed close."""
        nearby = self.states.take(patch.surrounding, axis=0)
        low, high = np.abs(nearby).min(axis=0), np.abs(nearby).max(axis=0)
        guess = np.einsum("cp,cpn->pn", patch.weights, nearby)
        states, solved = self._flows.polish(guess, taken(self._parameters, patch.points), quick=True)
        self.states[patch.points] = states
        near = np.abs(states - guess) <= high - low + _MAX_OVERSHOOT * high
        sound = near & (np.sign(states) == np.sign(guess)) & (high <= low * np.exp(_MAX_LOG_SPREAD))
        return solved & sound.all(axis=1)  # type: ignore[no-any-return]

    def _search(self, points: np.ndarray, around: np.ndarray) -> None:
        """Run the full search at the points, with the states at the points `around` them as extra guesses."""
        for first in range(0, len(points), _BATCH_SIZE):
            chunk = slice(first, first + _BATCH_SIZE)
            parameters, hints = taken(self._parameters, points[chunk]), self.states[around[:, chunk]]
            if np.isfinite(tied := self._tied[:, around[:, chunk]]).any():
                hints = np.concatenate([hints, *tied])
            found = candidates(self._problem, parameters, _STARTS, hints)
            for point, best in zip(points[chunk], found, strict=True):
                self.reasons[point] = reason = objection(self._problem, best)
                self.states[point] = np.nan if reason else best[0].state
                for rank, one in enumerate(best[:_MAX_TIED] if reason else ()):
                    if not len(self._tied):
                        self._tied = np.full((_MAX_TIED, *self.states.shape), np.nan)
                    self._tied[rank, point] = one.state
                kind = reason, np.sign(best[0].state).tobytes() if best else b""
                self._kinds[point] = self._known_kinds.setdefault(kind, len(self._known_kinds))

    def _determinant_signs(self) -> np.ndarray:
        """Return where a species is extinct and det J > 0. This flips where it becomes able to invade."""
        flipped = np.zeros(len(self.states), bool)
        points = np.flatnonzero((self.states == 0).any(axis=1))
        for chunk in np.array_split(points, 1 + len(points) // 8192):
            jacobian = self._steady.jacobian(self.states[chunk], taken(self._parameters, chunk))
            with np.errstate(all="ignore"):
                flipped[chunk] = np.linalg.det(jacobian) > 0
        return flipped

    def _follow_borders(self) -> None:
        """Repeat the search where neighbours differ in kind, and again around each point that changes."""
        done, flipped = ~self._valid, self._determinant_signs()
        points = np.flatnonzero(self._valid)
        if np.ptp(2 * self._kinds + flipped) == 0:
            return
        while len(points):
            around = neighbours(points, self._shape)
            kinds = 2 * self._kinds + flipped  # kind and determinant's sign in one number
            border = ((kinds[around] != kinds[points]) & self._valid[around]).any(axis=0) & ~done[points]
            points, around = points[border], around[:, border]
            self._search(points, around)
            done[points] = True
            changed = self._kinds[points] != kinds[points] // 2
            points = np.unique(around[:, changed])
