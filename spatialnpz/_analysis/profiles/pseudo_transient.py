"""From where a run goes to a steady state, by implicit steps that grow until they are Newton's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialnpz._errors import BadKey, ComputationError
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.transport import beyond_modes
from spatialnpz._solver.setup.forms import choose_form
from spatialnpz._solver.simulation import Simulation

from .local_equations import require_constant_lags, rows_of
from .steady_equations import Balance
from .stocks import Stocks

_USUAL_END = 100.0  # of a run whose file names none
_SAMPLES = 64  # of its later half
_FEW_MODES = 512  # unknowns: the Jacobian on modes is dense, and beyond this cells are quicker
_MOST_DENSE = 3000  # unknowns
_LEAST_SIZE = 1e-3  # of the largest that a row has been
_MOST_STEPS = 200
_ENDLESS = 1e6  # times the first step: one that is as good as Newton's
# A pattern slides freely round a ring, so that Newton's method is singular. There steps stay shorter, and
# a creep of this much in each is rest.
_ON_A_RING, _SLIDING = 10.0, 1e-6
_MOST_CHANGE = 0.5  # of a field's size, in a step
_UNDERSHOOT = 0.02  # of a positive field's largest value: a step that goes further below 0 is too long
_DEEPEST_CUT = 0.1  # of a positive value, in a step
_NEARLY, _CONVERGED = 1e-4, 1e-10  # of a row's size
_ROUNDING = 1e-8  # an update this small that no longer halves is rounding error
NEGATIVE = 1e-6  # of a field's size: further below 0 than any ripple in a tail


@dataclass(frozen=True)
class Course:
    """Each field at the start of a run, and over its later half (time x cell)."""

    start: dict[str, np.ndarray]
    late: dict[str, np.ndarray]
    signed: set[str]
    totals: dict[str, float]
    span: float
    on_modes: bool


def course_of(problem: Problem, run: bool = True) -> Course:
    """Without `run`, the start stands for all of it."""
    end = problem.timing.end if problem.timing and problem.timing.end else _USUAL_END
    # Uneven times, so that no cycle is met in one phase only.
    later = end * (0.5 + np.sort(np.arange(1, _SAMPLES) * (math.sqrt(5) - 1) / 2 % 1) / 2)
    simulation, batches = Simulation(problem, np.array([0, *later, end] if run else [0.0])), []
    while not simulation.done:
        batches.append(simulation.advance())
    if simulation.failure:
        raise ComputationError(f"The run leads to no steady state. {simulation.failure}")
    count, fields = len(simulation.times), problem.equations.fields
    saved = {
        name: np.concatenate([batch[name] for batch in batches])[-count:].reshape(count, -1)
        for name in (*(field.name for field in fields), *problem.equations.conserved)
    }
    return Course(
        {field.name: saved[field.name][0] for field in fields},
        {field.name: saved[field.name][run:] for field in fields},
        {f.name for f in fields if f.signed or saved[f.name].min() < -NEGATIVE * saved[f.name].max()},
        {name: saved[name][0].item() for name in problem.equations.conserved},
        end / 2,
        simulation.statistics().get("solver_space") != "cells",
    )


def takes_modes(problem: Problem, run_did: bool = True) -> bool:
    """As a run would, unless there are many and finite volumes can serve."""
    equations, domain = problem.equations, problem.domain
    if domain.uneven or any(beyond_modes(equations, domain, problem.parameters, problem.free)):
        return False
    unknowns = domain.size * (len(equations.fields) + len(equations.delays))
    if problem.solver.space == "cells" and domain.size > 1:
        return False
    if domain.size < 4 or (run_did and unknowns <= _FEW_MODES):
        return True
    try:
        forms = [choose_form(problem, delay, False, on_cells=True) for delay in equations.delays]
    except BadKey:
        forms = None
    has_journey = forms is None or any(form.carried and not form.links for form in forms)  # dense either way
    if forms is not None and problem.solver.space != "modes" and not (run_did and has_journey):
        return False
    if unknowns > _MOST_DENSE:
        raise BadKey(
            "domain.cells",
            f"a steady state on modes may have {_MOST_DENSE} unknowns, and this has {unknowns}. "
            "Use fewer cells.",
        )
    return True


class Model:
    """The steady equations of a problem at any values of its parameters, and the usual size of each row."""

    def __init__(self, problem: Problem, course: Course) -> None:
        require_constant_lags(problem)
        on_modes = takes_modes(problem, course.on_modes)
        plain = Balance(rows_of(problem, on_modes, course.signed), problem)
        largest = {
            name: np.maximum(np.abs(late).max(axis=0), np.abs(course.start[name]))
            for name, late in course.late.items()
        }
        sizes = _positive(plain.completed(largest))
        self._stocks = Stocks(plain.rows, problem, sizes)
        self.rows, self.balance = self._stocks.rows, self._stocks.balance
        self.usual = _positive(self.balance(problem).completed(largest)) if self.rows.stocks else sizes
        for index, row in enumerate(self.rows.rows):  # a stock's source is a rate of its field
            for name in row.drive.names:
                if name.startswith("#source") and row.kind == "rate":
                    source = self.rows.names.index(name)
                    self.usual[[source - 1, source]] = self.usual[index]
        self.positive = np.array([not field.signed for field in self.rows.fields])

    def sizes(self, y: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(y).max(axis=1), _LEAST_SIZE * self.usual)

    def below_zero(self, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For each field, whether it is negative somewhere although it may not be."""
        count = len(self.positive)
        return self.positive & (y[:count].min(axis=1) < -NEGATIVE * sizes[:count])

    @np.errstate(all="ignore")
    def settled(self, balance: Balance, fields: dict[str, np.ndarray], span: float) -> np.ndarray | None:
        """Steps follow the run on. If they circle an unstable state, Newton's method is left."""
        y = balance.completed(fields)
        found = self._stepped(balance, y, span)
        return self._stepped(balance, y, math.inf) if found is None else found

    def _stepped(self, balance: Balance, y: np.ndarray, step: float) -> np.ndarray | None:
        count, before, is_newton, system = len(self.positive), math.inf, math.isinf(step), None
        is_ring = balance.domain.periodic
        endless, rounding = (_ON_A_RING * step, _SLIDING) if is_ring else (_ENDLESS * step, _ROUNDING)
        for _ in range(_MOST_STEPS // (1 + 3 * is_newton)):
            sizes = self.sizes(y)
            system = system or (balance.residual(y), balance.jacobian(y, sizes))
            matrix = sparse.diags_array(balance.dynamic / step) - system[1]
            update = solved(matrix, np.repeat(sizes, y.shape[1]), system[0]).reshape(y.shape)
            new, changes = y + update, np.abs(update).max(axis=1) / sizes
            if step >= endless and (changes.max() < _CONVERGED or before / 2 < changes.max() < rounding):
                return None if self.below_zero(new, sizes).any() else new
            reach = (np.abs(update).max(axis=1) / np.maximum(sizes, 0.1 * self.usual))[:count].max()
            sunk = new[:count].min(axis=1) < -_UNDERSHOOT * y[:count].max(axis=1) - NEGATIVE * sizes[:count]
            if is_newton and not np.isfinite(reach):
                return None
            if is_newton:
                new = y + update * min(1, _MOST_CHANGE / reach)
            elif not reach < _MOST_CHANGE or (sunk & self.positive).any():
                step /= 4
                continue
            if changes.max() > _NEARLY:
                own = np.flatnonzero(self.positive)
                new[own] = np.maximum(new[own], _DEEPEST_CUT * np.abs(y[own]))
            y, system, before = new, None, changes.max()
            step *= min(max(0.5 * _MOST_CHANGE / (reach + 1e-300), 1.2), 30)
            step = min(step, endless) if is_ring else step
        return None


def _positive(y: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.nan_to_num(y, posinf=0, neginf=0)).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def solved(matrix: Any, scale: np.ndarray, sides: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    """With the unknowns scaled, and each equation brought to its weight. NaN if the matrix is singular."""
    matrix = sparse.csr_array(matrix @ sparse.diags_array(scale))
    factors = weights / (abs(matrix) @ np.ones(len(scale)))
    try:
        if np.isfinite(factors).all() and np.isfinite(matrix.data).all():
            lu = splu(sparse.csc_array(sparse.diags_array(factors) @ matrix))
            return (lu.solve((sides.T * factors).T).T * scale).T
    except RuntimeError:
        pass
    return np.full(sides.shape, np.nan)
