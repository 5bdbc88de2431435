"""The fields at and before t = 0, from [initial] and [history]."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import LEAST_SPEED, SIZE, TIME, Stage
from spatialnpz._model.expressions.graph import GRID, Evaluator, Expr, apply, substitute, symbol
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.scope import NOISE


def ambient_values(problem: Problem, names: frozenset[str], **coordinates: Any) -> dict[str, Any]:
    """The parameters, and those coordinates and data among `names`. Space comes from the domain."""
    domain = problem.domain
    values: dict[str, Any] = {**problem.parameters, GRID: domain}
    needed = {name.removeprefix("slope(").removesuffix(")") for name in names}
    for axis in domain.axes:
        if f"@{axis}" in names or any(
            axis in (t.along, t.across) and n in needed for n, t in problem.tables.items()
        ):
            coordinates.setdefault(axis, domain.along(axis, domain.centres[axis]))
    values |= {f"@{axis}": where for axis, where in coordinates.items()}
    for name, table in problem.tables.items():
        for used, slope in ((name, False), (f"slope({name})", True)):
            if used in names and table.along in coordinates:
                values[used] = table(coordinates[table.along], slope, coordinates.get(table.across))
    return values


def time_symbols(problem: Problem) -> set[str]:
    tables = [name for name, table in problem.tables.items() if table.along == "t"]
    return {TIME, *tables, *(f"slope({name})" for name in tables)}


class Start:
    """Fields as expressions in time, space and `fixed` arrays. A balanced field is one of those arrays."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.fixed: dict[str, Any] = {}
        self.balanced: list[str] = []
        initial = {field.name: self._expression("initial", field.name) for field in problem.equations.fields}
        try:
            order = TopologicalSorter({name: value.names & initial.keys() for name, value in initial.items()})
            self.initial: dict[str, Expr] = {}
            for name in order.static_order():
                self.initial[name] = substitute(initial[name], self.initial)
        except CycleError as error:
            raise BadKey(
                f"initial.{error.args[1][0]}", "depends on itself. Give it a value of its own."
            ) from None
        self.past = self.initial | {
            name: substitute(self._expression("history", name), self.initial)
            for name in problem.start.history
        }
        self._fix_symbols([*self.initial.values(), *self.past.values()], problem.domain.size)

    def _expression(self, section: str, name: str) -> Expr:
        key, value = f"{section}.{name}", getattr(self.problem.start, section).get(name)
        if value is None:
            example = f"{family_of(name)} = 0.1"
            raise BadKey(
                key, f"is missing. Give every field a starting value, such as {example} in [initial]."
            )
        if isinstance(value, Expr):
            return value
        if isinstance(value, str):
            self.balanced.append(name)
        else:
            shape = self.problem.domain.shape
            value = value.reshape(-1) if self.problem.domain.column and value.size == len(value) else value
            try:
                self.fixed[key] = np.broadcast_to(value, shape or 1).ravel()
            except ValueError:
                raise BadKey(
                    key, f"has shape {value.shape}, but the grid has shape {shape}, as z, y, x."
                ) from None
        return symbol(key)

    def _fix_symbols(self, expressions: Sequence[Expr], cells: int) -> None:
        for name in (
            frozenset[str]().union(*(expression.names for expression in expressions)) - self.fixed.keys()
        ):
            if name.startswith(NOISE):
                seed = [self.problem.solver.seed, int(name.removeprefix(NOISE))]
                self.fixed[name] = np.random.default_rng(seed).standard_normal(cells)
            elif name.endswith("@eq"):
                from spatialnpz._steady.reference import reference_equilibrium

                steady = reference_equilibrium(self.problem)
                field = name.removesuffix("@eq")
                if field not in steady:
                    raise BadKey("initial", f"{field} has no equilibrium, so there is no {field}_eq.")
                self.fixed[name] = steady[field]

    @property
    def noisy(self) -> bool:
        return any(name.startswith(NOISE) for name in self.fixed)

    def in_the_past(self, expression: Expr) -> Expr:
        return substitute(expression, self.past)

    def is_constant(self, expression: Expr) -> bool:
        """Whether an expression in the fields has the same value at all times before 0."""
        return self.in_the_past(expression).names.isdisjoint(time_symbols(self.problem))

    def evaluate(self, expressions: Sequence[Expr], times: np.ndarray) -> np.ndarray:
        """Expressions that `in_the_past` or `initial` gave, as expression x time x cell."""
        names = frozenset[str]().union(*(expression.names for expression in expressions))
        results = Evaluator(expressions)(ambient_values(self.problem, names, t=times[:, None]) | self.fixed)
        out = np.empty((len(expressions), len(times), self.problem.domain.size))
        for row, result in zip(out, results, strict=True):
            row[:] = result
        return out

    def fields(self) -> dict[str, np.ndarray]:
        rows = self.evaluate(list(self.initial.values()), np.zeros(1))[:, 0]
        pools = {field.name for field in self.problem.equations.fields if field.pool}
        for name, row in zip(self.initial, rows, strict=True):
            if not np.isfinite(row).all():
                raise BadKey(f"initial.{name}", "is not a finite number everywhere.")
            if name in pools and np.ptp(row):
                raise BadKey(f"initial.{name}", "varies in space, but a pool is one number.")
        return dict(zip(self.initial, rows, strict=True))

    def spectrum(self, stage: Stage, value: Expr, cells: int) -> Expr:
        """A stage's starting expression, with its equilibrium profile and the fields written out."""
        steady: Mapping[str, Expr] = {name: symbol(f"{name}@eq") for name in self.initial}
        if f"{stage.name}@eq" in value.names:
            if any(rate.names & self.problem.equations.memories for rate in stage.rates):
                raise BadKey(
                    f"initial.{stage.name}", "a stage that depends on delays or stages has no known _eq."
                )
            births, speed, mortality = (substitute(rate, steady) for rate in stage.rates)
            speed = apply("max", speed, LEAST_SPEED)
            profile = births / speed * apply("exp", -mortality * symbol(SIZE) / speed)
            value = substitute(value, {f"{stage.name}@eq": profile})
        value = substitute(value, self.initial)
        self._fix_symbols([value], cells)
        return value
