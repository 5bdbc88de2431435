"""Floquet multipliers: eigenvalues of the map that takes a perturbation and its past round an orbit."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, splu

from spatialnpz._errors import ComputationError
from spatialnpz._model.expressions.graph import evaluate
from spatialnpz._model.kernels import Gamma
from spatialnpz._solver.setup.forms import Form, cheapest_form

from .equations import Along, Change, combined
from .grids import TAIL, Steps, resample

KEPT = 6  # multipliers for each mode
NEGLIGIBLE = 1e-10
_DENSE = 200
_MIXTURE_TOLERANCE = 1e-9  # of the exponential sum that stands for a gamma kernel
_MOST_WORK = 2e6  # entries of a kernel's matrix, which bounds time and memory


class Monodromy:
    def __init__(self, orbit: Along, steps_per_point: int = 10) -> None:
        equations, period = orbit.equations, orbit.grid.period
        self._forms = [
            cheapest_form(
                delay,
                orbit.kernels[delay.name],
                evaluate(delay.diffusivity, orbit.parameters),
                _MIXTURE_TOLERANCE,
            )
            for delay in equations.delays
        ]
        stored = [form.kernel.reach(TAIL) for form in self._forms if not form.links]
        reach = max([0.0, *stored, *(cohorts.ages.max() * 1.01 for cohorts in orbit.cohorts.values())])
        count = max(steps_per_point * orbit.grid.count, 30 * steps_per_point)
        # The work grows with the steps times those within the reach.
        count = min(count, int(np.sqrt(_MOST_WORK * period / max(reach, 1e-2 * period)))) | 1
        self._orbit = Along(equations, resample(orbit.unknowns, count), period, orbit.parameters)
        self._grid = Steps(count, period, reach + 2 * period / count)

    def _chain(self, form: Form, squared_wavenumber: float) -> tuple[dict[str, Change], dict[str, Change]]:
        """The equations of a gamma kernel's auxiliary variables, and its memories in terms of them."""
        grid, delay = self._grid, form.delay
        now, slope = grid.diagonal(np.ones(grid.count)), grid.derivative()
        names = [f"{delay.name}#{index}" for index in range(len(form.rates))]
        rows = {}
        for index, (name, rate) in enumerate(zip(names, form.rates, strict=True)):
            source = (
                {names[min(index, form.links) - 1]: now}
                if index
                else self._orbit.through(grid, now, delay.source)
            )
            own = {name: slope + (rate + form.diffusivity * squared_wavenumber) * now}
            rows[name] = combined([(1.0, own), (-rate, source)])
        memories = {
            memory: {name: weight * now for name, weight in zip(names, weights, strict=True) if weight}
            for memory, weights in ((delay.name, form.shares), (delay.pending, form.residences))
        }
        return rows, memories

    def _equations(self, squared_wavenumber: float) -> tuple[sparse.csc_array, int]:
        """Rows and columns run by time, then by unknown. Also the number of unknowns."""
        orbit, grid = self._orbit, self._grid
        rows: dict[str, Change] = {}
        known: dict[str, Change] = {}
        for form in self._forms:
            if form.links:
                chain, memories = self._chain(form, squared_wavenumber)
                rows, known = rows | chain, known | memories
        changes = orbit.memory_changes(grid, squared_wavenumber, known)
        rows |= zip(orbit.equations.names, orbit.linearised(grid, squared_wavenumber, changes), strict=True)
        place, size = {name: index for index, name in enumerate(rows)}, len(rows)
        blocks = [(place[r], place[c], block.tocoo()) for r, row in rows.items() for c, block in row.items()]
        where = (
            np.concatenate([block.row * size + row for row, _, block in blocks]),
            np.concatenate([block.col * size + column for _, column, block in blocks]),
        )
        values = np.concatenate([block.data for *_, block in blocks])
        return sparse.csc_array((values, where), (size * grid.count, size * (grid.past + grid.count))), size

    def multipliers(self, squared_wavenumber: float = 0.0, count: int = KEPT + 1) -> np.ndarray:
        """The largest, by falling size. Those that the method cannot tell from 0 are left out."""
        matrix, size = self._equations(squared_wavenumber)
        state = size * self._grid.past
        past, ahead = matrix[:, :state], splu(matrix[:, state:], permc_spec="NATURAL", diag_pivot_thresh=0.01)

        def once_round(before: np.ndarray) -> np.ndarray:
            return np.concatenate([before, -ahead.solve(past @ before)])[-state:]

        if state <= _DENSE:
            found = np.linalg.eigvals(once_round(np.eye(state)))
        else:
            start = once_round(np.random.default_rng(0).standard_normal(state))
            operator = LinearOperator((state, state), once_round, dtype=float)
            try:
                found = eigs(operator, count + 1, v0=start, ncv=4 * count + 8, tol=1e-9, maxiter=40)[0]
            except ArpackNoConvergence as partly:
                found = partly.eigenvalues
            if not len(found):
                raise ComputationError("The Floquet multipliers did not converge. Try a shorter delay.")
        found = found[np.lexsort((-found.imag, -np.abs(found).round(12)))][:count].astype(complex)
        return found[np.abs(found) > self._least(squared_wavenumber, found)]

    def _least(self, squared_wavenumber: float, found: np.ndarray) -> float:
        """Cutting off an endless kernel adds false multipliers, about as small as its tail makes things."""
        cut = [form for form in self._forms if isinstance(form.kernel, Gamma) and not form.links]
        rates = [0.5 * form.kernel.rate + form.diffusivity * squared_wavenumber for form in cut]  # type: ignore[attr-defined]
        return max(
            [NEGLIGIBLE * max(np.abs(found).max(), 1), *np.exp(-np.array(rates) * self._orbit.grid.period)]
        )


def without_trivial(multipliers: np.ndarray) -> tuple[np.ndarray, float]:
    """The uniform mode's multipliers less the 1 of a shift in time, and the error in that 1."""
    if not len(multipliers):
        return multipliers, 1.0
    nearest = np.abs(multipliers - 1).argmin()
    return np.delete(multipliers, nearest), float(abs(multipliers[nearest] - 1))
