"""The equations of a uniform periodic orbit, and their linearisation about it.

A species that can die out is held as its logarithm, so that it keeps its relative accuracy through a
crash. Each conserved total takes the place of one field's equation, as it does for an equilibrium.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Stage
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import ZERO, Expr, apply, evaluate, substitute, symbol
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._steady.equations import prepared, steady_of, switched_off

from .grids import Harmonics, Steps

Grid = Harmonics | Steps
Change = dict[str, Any]  # a linear change: for each unknown, the matrix that acts on it


def combined(terms: Iterable[tuple[Any, Change]]) -> Change:
    """The sum of changes, each times a number or a function of time."""
    total: Change = {}
    for weight, change in terms:
        for name, matrix in change.items():
            term = matrix * (weight[:, None] if np.ndim(weight) else weight)
            total[name] = total[name] + term if name in total else term
    return total


class OrbitEquations:
    def __init__(self, problem: Problem, positive: np.ndarray) -> None:
        """`positive` says which of the steady fields are above 0 all along the orbit."""
        self.problem, steady = problem, steady_of(problem)
        if steady.inner_memories:
            with problem.blame():
                raise BadKey("stages", "cycles need stages whose own rates depend on the fields alone.")
        self.fields, self.names = steady.fields, steady.names
        off = switched_off(problem)
        self.logged = np.array(
            [
                above
                and index not in steady.replaced.values()
                and substitute(f.rate, off | {f.name: ZERO}) is ZERO
                for index, (f, above) in enumerate(zip(steady.fields, positive, strict=True))
            ]
        )
        self._values = {
            n: apply("exp", symbol(n)) for n, log in zip(self.names, self.logged, strict=True) if log
        }
        self.rates = [self.written(field.rate) / self._values.get(field.name, 1.0) for field in steady.fields]
        self.totals = {
            index: self.written(steady.totals[name]) - problem.parameter_formula(name)
            for name, index in steady.replaced.items()
        }
        self.used = frozenset[str]().union(*(row.names for row in [*self.rates, *self.totals.values()]))
        self.delays = [delay for delay in problem.equations.delays if self.used & {delay.name, delay.pending}]
        self.stages = [
            stage for stage in problem.equations.stages if self.used & {stage.total, stage.outflow}
        ]

    def written(self, expression: Expr) -> Expr:
        return substitute(expression, self._values)

    def held(self, fields: np.ndarray) -> np.ndarray:
        """The unknowns (field x time) that stand for these values."""
        return np.where(self.logged[:, None], np.log(np.maximum(fields, 1e-300)), fields)

    def plain(self, unknowns: np.ndarray) -> np.ndarray:
        return np.where(self.logged[:, None], np.exp(np.minimum(unknowns, 700)), unknowns)


@dataclass(frozen=True)
class _Cohorts:
    """A stage along an orbit. Those maturing at each time were born `ages` earlier."""

    ages: np.ndarray
    speed: np.ndarray
    mean_mortality: float
    wobble: np.ndarray  # exp of the periodic part of ∫ mortality
    survival: np.ndarray
    then: np.ndarray  # births, speed, mortality and d(births / speed)/dt, at the time of birth


class Along:
    """The model's values along one periodic function, which need not be an orbit yet."""

    def __init__(
        self, equations: OrbitEquations, unknowns: np.ndarray, period: float, parameters: Mapping[str, float]
    ) -> None:
        self.equations, self.unknowns, self.parameters = equations, unknowns, parameters
        self.grid = grid = Harmonics(unknowns.shape[1], period)
        # A coordinate or table that is left is one that a parameter of 0 switches off.
        self.values: dict[str, Any] = {**dict.fromkeys(equations.problem.equations.names, 0.0), **parameters}
        self.values |= zip(equations.names, unknowns, strict=True)
        self.kernels = {delay.name: delay.kernel(parameters) for delay in equations.delays}
        for delay in equations.delays:
            kernel, [source] = self.kernels[delay.name], self.of(equations.written(delay.source))
            self.values[delay.name] = grid.filtered(source, kernel.transform(grid.sigma))
            self.values[delay.pending] = grid.filtered(source, kernel.survival_transform(grid.sigma))
        self.cohorts = {stage.name: self._follow(stage) for stage in equations.stages}

    def of(self, *expressions: Expr) -> np.ndarray:
        rows = np.empty((len(expressions), self.grid.count))
        for row, result in zip(rows, prepared(expressions)(self.values), strict=True):
            row[:] = result
        return rows

    def _follow(self, stage: Stage) -> _Cohorts:
        grid = self.grid
        births, speed, mortality = self.of(*map(self.equations.written, stage.rates))
        maturity, lead, hazard = (
            evaluate(stage.maturity, self.parameters),
            grid.integral(speed),
            grid.integral(mortality),
        )
        growth = speed.mean() * grid.times + lead
        lap = speed.mean() * grid.period
        laps, rest = np.divmod(growth - maturity - growth[0], lap)
        born = np.interp(rest, np.append(growth - growth[0], lap), np.append(grid.times, grid.period))
        ages = grid.times - born - laps * grid.period
        for _ in range(20):
            lead_then, speed_then = grid.earlier(np.array([lead, speed]), ages)
            change = (maturity - speed.mean() * ages - lead + lead_then) / speed_then
            ages = ages + change.clip(-grid.times[1], grid.times[1])
            if not np.abs(change).max() > 1e-8 * grid.times[1]:
                break
        slope = grid.filtered(births / speed, grid.sigma)
        *then, hazard_then = grid.earlier(np.array([births, speed, mortality, slope, hazard]), ages)
        survival, wobble = np.exp(hazard_then - hazard - mortality.mean() * ages), np.exp(hazard)
        self.values[stage.outflow] = speed * survival * then[0] / then[1]
        self.values[stage.total] = grid.accumulated(births * wobble, ages, mortality.mean()) / wobble
        return _Cohorts(np.maximum(ages, 0), speed, mortality.mean(), wobble, survival, np.array(then))

    def residual(self) -> np.ndarray:
        rows = self.grid.filtered(self.unknowns, self.grid.sigma) - self.of(*self.equations.rates)
        for index, total in self.equations.totals.items():
            rows[index] = -self.of(total)[0]
        return rows

    def _slopes(self, expression: Expr, names: Iterable[str]) -> dict[str, np.ndarray]:
        used = [name for name in names if name in expression.names]
        return dict(zip(used, self.of(*(derivative(expression, name) for name in used)), strict=True))

    def through(self, grid: Grid, operator: Any, expression: Expr) -> Change:
        """An operator on the past, applied to the change in an expression of the fields."""
        slopes = self._slopes(self.equations.written(expression), self.equations.names)
        return {name: operator * grid.on_columns(slope) for name, slope in slopes.items()}

    def memory_changes(
        self, grid: Grid, squared_wavenumber: float, known: dict[str, Change]
    ) -> dict[str, Change]:
        changes = dict(known)
        for delay in self.equations.delays:
            decay = evaluate(delay.diffusivity, self.parameters) * squared_wavenumber
            for name in self.equations.used & {delay.name, delay.pending} - known.keys():
                operator = grid.convolution(self.kernels[delay.name], decay, name == delay.pending)
                changes[name] = self.through(grid, operator, delay.source)
        for stage in self.equations.stages:
            changes |= self._stage_changes(grid, stage)
        return changes

    def _stage_changes(self, grid: Grid, stage: Stage) -> dict[str, Change]:
        """Faster growth moves the time of birth by ∫ δspeed / speed(birth)."""
        own, outflow = self.cohorts[stage.name], self.values[stage.outflow]
        births, speed, mortality, slope = own.then
        at_birth, since = grid.lagged(own.ages), grid.window(own.ages, 0.0)
        surviving = grid.window(own.ages, own.mean_mortality) * grid.on_columns(own.wobble)
        moved = combined([(1 / speed, self.through(grid, since, stage.speed))])
        deaths = self.through(grid, since, stage.mortality)
        leaving = [
            (outflow / own.speed, self.through(grid, grid.diagonal(np.ones(grid.count)), stage.speed)),
            (-outflow / speed, self.through(grid, at_birth, stage.speed)),
            (own.speed * own.survival / speed, self.through(grid, at_birth, stage.births)),
            (own.speed * own.survival * slope + outflow * mortality, moved),
            (-outflow, deaths),
        ]
        staying = [
            (1 / own.wobble, self.through(grid, surviving, stage.births)),
            (-births * own.survival, moved),
        ]
        if deaths:  # `ever` counts the living as if none matured
            [born] = self.of(self.equations.written(stage.births))
            ever = (
                self.grid.filtered(born * own.wobble, 1 / (self.grid.sigma + (own.mean_mortality or 1)))
                / own.wobble
            )
            exposed = self.through(grid, surviving * grid.on_columns(ever), stage.mortality)
            staying += [
                (-1 / own.wobble, exposed),
                (self.grid.earlier(ever, own.ages) * own.survival, deaths),
            ]
        return {stage.outflow: combined(leaving), stage.total: combined(staying)}

    def linearised(self, grid: Grid, squared_wavenumber: float, memories: dict[str, Change]) -> list[Change]:
        """The change in each row of the residual. Totals constrain the uniform mode only."""
        equations, rows, slope = self.equations, [], grid.derivative()
        for index, field in enumerate(equations.fields):
            constrained = index in equations.totals and not squared_wavenumber
            expression = equations.totals[index] if constrained else equations.rates[index]
            local = {name: -value for name, value in self._slopes(expression, equations.names).items()}
            damping = evaluate(field.diffusivity, self.parameters) * squared_wavenumber
            local[field.name] = local.get(field.name, np.zeros(grid.count)) + damping
            row = {name: grid.diagonal(value) for name, value in local.items()}
            if not constrained:
                row[field.name] = row[field.name] + slope
            terms = [(-value, memories[name]) for name, value in self._slopes(expression, memories).items()]
            rows.append(combined([(1.0, row), *terms]) if terms else row)
        return rows
