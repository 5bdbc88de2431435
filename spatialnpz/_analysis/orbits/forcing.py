"""Periodic forcing: its values, its corners (jumps and kinks), and a check that it has the given period."""

import copy
import math

import numpy as np

from spatialnpz._equilibria.equilibrium_equations import Steady, steady_of, switched_off
from spatialnpz._errors import BadKey, InputError
from spatialnpz._model.equations import TIME
from spatialnpz._model.expressions.calculus import rounding_scale
from spatialnpz._model.expressions.graph import Evaluator, Expr, substitute
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.setup.corners import find_corners

# Fractions of the period: closer corners are merged, and a node on a corner is evaluated this much earlier.
_SAME_CORNER, _JUST_BEFORE = 1e-12, 1e-11
_TRIALS = 2000  # times at which the forcing is compared with itself some periods later
_PERIODS_COMPARED = (1, 2, 7)
_REPEAT_TOLERANCE = 1e-6  # relative to a rate's terms; loose enough for a period typed with eight digits
_PROPAGATIONS = 2  # times that the lags repeat a corner; after that it is smooth enough for the mesh


class Forcing:
    """The time-dependent terms of a model. Building it checks that they repeat after `period`."""

    def __init__(self, problem: Problem, period: float) -> None:
        is_number = isinstance(period, int | float | np.number) and not isinstance(period, bool)
        if not (is_number and 0 < period < math.inf):
            raise InputError(f"period = {period!r}: give the time after which the forcing repeats, above 0.")
        self._problem, self.period = problem, float(period)
        if not _time_symbols(problem, {}):
            raise InputError(
                f"period = {period:g}, but nothing in the equations depends on t. Leave the period out: "
                "an unforced cycle has its own."
            )
        self._names = _time_symbols(problem, switched_off(problem))
        with problem.blame():
            self._check_repeats()

    def values(self, times: np.ndarray) -> dict[str, np.ndarray]:
        return self._values((times - _JUST_BEFORE * self.period) % self.period)

    def _values(self, times: np.ndarray) -> dict[str, np.ndarray]:
        values = {TIME: times}
        for name, table in self._problem.tables.items():
            for symbol in self._names & {name, f"slope({name})"}:
                values[symbol] = table(times, slope=symbol != name)
        return values

    def _check_repeats(self) -> None:
        """Raise unless the rates at random states and times are the same some periods later."""
        problem, random = self._problem, np.random.default_rng(0)
        for name, table in problem.tables.items():
            if self._names & {name, f"slope({name})"} and not table.period:
                raise BadKey(table.key, "has no `period`, so the forcing does not repeat. Give it one.")
        dynamics = problem.equations.dynamics
        evaluator = Evaluator([*dynamics, *map(rounding_scale, dynamics)])
        state = {name: 10 ** random.uniform(-2, 2, _TRIALS) for name in sorted(problem.equations.names)}
        times = self.period * (np.arange(_TRIALS) + random.uniform(size=_TRIALS)) / _TRIALS

        def after(periods: int) -> list[np.ndarray]:
            found = evaluator(state | problem.parameters | self._values(times + periods * self.period))
            return np.split(np.array(np.broadcast_arrays(times, *found)[1:]), 2)

        first, sizes = after(0)
        typical = np.median(np.nan_to_num(sizes), axis=1, keepdims=True)
        for periods in _PERIODS_COMPARED:
            with np.errstate(invalid="ignore"):
                differs = np.abs(after(periods)[0] - first) > periods * _REPEAT_TOLERANCE * (sizes + typical)
            if differs.any():
                time = times[differs.any(axis=0)][0]
                raise InputError(
                    f"period = {self.period:.12g}, but the forcing does not repeat after that time: the "
                    f"equations at t = {time:.6g} and t = {time + periods * self.period:.6g} differ. Give a "
                    "common period of all the forcing, to eight digits or more."
                )

    def switches(self, expressions: list[Expr], span: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times in [0, span] of the expressions' corners, and the lowest derivative that jumps."""
        with self._problem.blame():
            # Curved switches are listed only for a span that starts in the history.
            times, orders = find_corners(self._problem, expressions, "t", -self.period, span)
        within = (times >= -_SAME_CORNER * self.period) & (times <= span)
        return times[within].clip(0), orders[within]

    def corners(self, span: float) -> np.ndarray:
        """Return 0 and the times up to `span` at which the orbit is known not to be smooth."""
        problem = self._problem
        times, orders = self.switches(problem.equations.dynamics, span)
        kernels = [delay.kernel(problem.parameters) for delay in problem.equations.delays]
        lags = np.array([lag for kernel in kernels for lag, smoothing in kernel.corners if not smoothing])
        delayed = times[orders < 2]  # jumps in a rate or in its slope
        for _ in range(_PROPAGATIONS):
            delayed = np.unique(delayed[:, None] + lags) % span
            times = np.append(times, delayed)
        times = np.sort(np.append(times[times < span - _SAME_CORNER * self.period], 0))
        return times[np.diff(times, prepend=-span) > _SAME_CORNER * self.period]


def _time_symbols(problem: Problem, off: dict[str, Expr]) -> set[str]:
    """Return the symbols through which the equations depend on time."""
    tables = [name for name, table in problem.tables.items() if table.along == "t" and not table.across]
    used = {name for expression in problem.equations.dynamics for name in substitute(expression, off).names}
    return used & {TIME, *tables, *(f"slope({name})" for name in tables)}


def steady_structure(problem: Problem, forcing: Forcing | None) -> Steady:
    """Return which fields an orbit has, and which equations the totals replace. Forcing changes neither."""
    if not forcing:
        try:
            return steady_of(problem)
        except InputError:
            if not _time_symbols(problem, switched_off(problem)):
                raise
        raise InputError(
            f"{problem.layers.label}: the model depends on time t, so its cycles keep step with the forcing. "
            "Give the time after which that repeats: --period T, or period=T from Python."
        )
    frozen, symbols = copy.copy(problem), _time_symbols(problem, {})
    frozen.parameters = problem.parameters | dict.fromkeys(symbols, 0.37)  # any value will do
    with problem.blame():
        return problem.remember("steady under forcing", lambda: Steady(frozen))
