"""Finding a steady state near the end of a run, by pseudo-transient continuation (Kelley and Keyes 1998)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._errors import BadKey, ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import beyond_modes
from spatialnpz._solver.batch import run_once
from spatialnpz._solver.setup.forms import choose_form

from .local_equations import build_rows, require_constant_lags
from .steady_equations import SteadyEquations
from .stocks import Stocks

_DEFAULT_END = 100.0  # the length of the run if the run file gives none
_SAMPLES = 64  # times saved in the later half of the run
_FEW_MODES = 512  # the Jacobian on modes is dense, so with more unknowns than this cells are quicker
_MAX_DENSE = 3000  # the most unknowns allowed on modes
_MIN_SIZE = 1e-3  # floor on a row's size, as a fraction of the largest that it has been
_MAX_STEPS = 200
_NEWTON_STEP = 1e6  # a step this many times the first is as good as an infinite one, which is Newton's
# A pattern slides freely round a ring, so Newton's method is singular. There the step may grow only by this
# factor, and a relative drift this small in each step counts as steady.
_RING_STEP, _RING_DRIFT = 10.0, 1e-6
_MAX_CHANGE = 0.5  # the largest change in one step, as a fraction of a field's size
_UNDERSHOOT = 0.02  # reject a step that takes a positive field below 0 by this fraction of its maximum
_MIN_RATIO = 0.1  # a step's result is clipped to at least this fraction of each positive value
_CLIP_ABOVE, _TOLERANCE = 1e-4, 1e-10  # relative updates that end the clipping, and the iteration
_ROUNDOFF = 1e-8  # an update this small that no longer halves is round-off
_NEGATIVE = 1e-6  # a field is negative if below 0 by this fraction of its size, more than any ripple


@dataclass(frozen=True)
class RunSamples:
    """Samples of a run: each field at the `start`, and `late`, over the later half (time x cell)."""

    start: dict[str, np.ndarray]
    late: dict[str, np.ndarray]
    signed: set[str]
    totals: dict[str, float]
    span: float
    on_modes: bool


def sample_run(problem: Problem, run: bool = True) -> RunSamples:
    """Run the model and sample it. Without `run`, the initial state stands for all the samples."""
    end = problem.timing.end if problem.timing and problem.timing.end else _DEFAULT_END
    # Times spaced by the golden ratio, so that no cycle is met in one phase only.
    later = end * (0.5 + np.sort(np.arange(1, _SAMPLES) * (math.sqrt(5) - 1) / 2 % 1) / 2)
    times, fields = [0, *later, end] if run else [0.0], problem.equations.fields
    result = run_once(problem, times)
    if result.failure:
        raise ComputationError(f"The run leads to no steady state. {result.failure}")
    saved = {name: values.reshape(len(values), -1) for name, values in result.values.items()}
    return RunSamples(
        {field.name: saved[field.name][0] for field in fields},
        {field.name: saved[field.name][1 if run else 0 :] for field in fields},
        {f.name for f in fields if f.signed or saved[f.name].min() < -_NEGATIVE * saved[f.name].max()},
        {name: saved[name][0].item() for name in problem.equations.conserved},
        end / 2,
        result.statistics.get("solver_space") != "cells",
    )


def uses_modes(problem: Problem, run_used_modes: bool) -> bool:
    """Whether to use cosine modes: as a run would, unless there are many and finite volumes can serve."""
    equations, domain = problem.equations, problem.domain
    if domain.uneven or any(beyond_modes(equations, domain, problem.parameters, problem.free)):
        return False
    unknowns = domain.size * (len(equations.fields) + len(equations.delays))
    if problem.solver.space == "cells" and domain.size > 1:
        return False
    if domain.size < 4 or (run_used_modes and unknowns <= _FEW_MODES):
        return True
    try:
        forms = [choose_form(problem, delay, False, on_cells=True) for delay in equations.delays]
    except BadKey:
        forms = None
    is_dense = forms is None or any(form.carried and not form.links for form in forms)  # dense either way
    if forms is not None and problem.solver.space != "modes" and not (run_used_modes and is_dense):
        return False
    if unknowns > _MAX_DENSE:
        raise BadKey(
            "domain.cells",
            f"a steady state on modes may have {_MAX_DENSE} unknowns, and this has {unknowns}. "
            "Use fewer cells.",
        )
    return True


class ProfileModel:
    """The steady equations of a problem at any values of its parameters, and the usual size of each row."""

    def __init__(self, problem: Problem, samples: RunSamples) -> None:
        """Build the rows, add those of conserved totals, and take their sizes from the run."""
        require_constant_lags(problem)
        on_modes = uses_modes(problem, samples.on_modes)
        base = SteadyEquations(build_rows(problem, on_modes, samples.signed), problem)
        largest = {
            name: np.maximum(np.abs(late).max(axis=0), np.abs(samples.start[name]))
            for name, late in samples.late.items()
        }
        sizes = _row_sizes(base.completed(largest))
        self._stocks = Stocks(base.rows, problem, sizes)
        self.rows, self.equations_at = self._stocks.rows, self._stocks.equations_at
        self.usual = _row_sizes(self.equations_at(problem).completed(largest)) if self.rows.stocks else sizes
        for index, row in enumerate(self.rows.rows):  # a stock's source is a rate of its field
            for name in row.drive.names:
                if name.startswith("#source") and row.kind == "rate":
                    source = self.rows.names.index(name)
                    self.usual[[source - 1, source]] = self.usual[index]  # the stock's row is just before
        self.positive = np.array([not field.signed for field in self.rows.fields])

    def sizes(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(y).max(axis=1), _MIN_SIZE * self.usual)

    def below_zero(self, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return for each field whether it must be positive and yet is negative somewhere."""
        count = len(self.positive)
        return self.positive & (y[:count].min(axis=1) < -_NEGATIVE * sizes[:count])

    @np.errstate(all="ignore")
    def find_steady(
        self, equations: SteadyEquations, fields: dict[str, np.ndarray], span: float
    ) -> np.ndarray | None:
        """Find a steady state, or None. If time steps circle an unstable one, try damped Newton steps."""
        y = equations.completed(fields)
        found = self._iterate(equations, y, span)
        return self._iterate(equations, y, math.inf) if found is None else found

    def _iterate(self, equations: SteadyEquations, y: np.ndarray, step: float) -> np.ndarray | None:
        """Take ever longer linearly implicit Euler steps until y is steady. Infinite ones are Newton's."""
        count, before, is_newton, system = len(self.positive), math.inf, math.isinf(step), None
        is_ring = equations.domain.periodic
        newton_step = (_RING_STEP if is_ring else _NEWTON_STEP) * step
        rounding = _RING_DRIFT if is_ring else _ROUNDOFF
        for _ in range(_MAX_STEPS // 4 if is_newton else _MAX_STEPS):
            sizes = self.sizes(y)
            system = system or (equations.residual(y), equations.jacobian(y, sizes))
            matrix = sparse.diags_array(equations.dynamic / step) - system[1]
            update = solve_scaled(matrix, np.repeat(sizes, y.shape[1]), system[0]).reshape(y.shape)
            new, changes = y + update, np.abs(update).max(axis=1) / sizes
            if step >= newton_step and (changes.max() < _TOLERANCE or before / 2 < changes.max() < rounding):
                return None if self.below_zero(new, sizes).any() else new
            largest = (np.abs(update).max(axis=1) / np.maximum(sizes, 0.1 * self.usual))[:count].max()
            lowest = -_UNDERSHOOT * y[:count].max(axis=1) - _NEGATIVE * sizes[:count]
            undershoots = new[:count].min(axis=1) < lowest
            if is_newton and not np.isfinite(largest):
                return None
            if is_newton:
                new = y + update * min(1, _MAX_CHANGE / largest)
            elif not largest < _MAX_CHANGE or (undershoots & self.positive).any():
                step /= 4
                continue
            if changes.max() > _CLIP_ABOVE:
                own = np.flatnonzero(self.positive)
                new[own] = np.maximum(new[own], _MIN_RATIO * np.abs(y[own]))
            y, system, before = new, None, changes.max()
            step *= min(max(0.5 * _MAX_CHANGE / (largest + 1e-300), 1.2), 30)  # aim at half the limit
            step = min(step, newton_step) if is_ring else step
        return None


def _row_sizes(y: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.nan_to_num(y, posinf=0, neginf=0)).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def solve_scaled(matrix: Any, scale: np.ndarray, rhs: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """Solve with the unknowns scaled, and each row scaled to its weight. Return NaN if singular."""
    matrix = sparse.csr_array(matrix @ sparse.diags_array(scale))
    factors = weights / (abs(matrix) @ np.ones(len(scale)))
    try:
        if np.isfinite(factors).all() and np.isfinite(matrix.data).all():
            lu = splu(sparse.csc_array(sparse.diags_array(factors) @ matrix))
            return (lu.solve((rhs.T * factors).T).T * scale).T
    except RuntimeError:
        pass
    return np.full(rhs.shape, np.nan)
