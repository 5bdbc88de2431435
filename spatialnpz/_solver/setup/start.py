"""The fields at and before t = 0, from [initial] and [history]."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import LEAST_SPEED, SIZE, TIME, Stage
from spatialnpz._model.expressions.graph import GRID, Expr, apply, prepared, substitute, symbol
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._model.runfile.scope import NOISE

from .corners import find_corners
from .replay import Replay, Simulate, replay_of

_EARLIER = "earlier#"  # before a field's name: its past in an earlier run


def ambient_values(problem: Problem, names: frozenset[str], **coordinates: Any) -> dict[str, Any]:
    """Return the parameters, coordinates and data among `names`, by default at the cell centres."""
    domain, parameters = problem.domain, problem.parameters
    values: dict[str, Any] = {name: parameters[name] for name in parameters.keys() & names}
    values[GRID] = domain
    needed = {name.removeprefix("slope(").removesuffix(")") for name in names} if problem.tables else ()
    of_tables = {axis for n, t in problem.tables.items() if n in needed for axis in (t.along, t.across)}
    for axis in domain.axes:
        if f"@{axis}" in names or axis in of_tables:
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


@lru_cache(maxsize=64)
def _resolve_references(starts: tuple[tuple[str, Expr], ...]) -> dict[str, Expr]:
    """Return each field's start, with the starts of the other fields that it names substituted."""
    initial, found = dict(starts), dict[str, Expr]()
    references = {name: value.names & initial.keys() for name, value in starts}
    for name in TopologicalSorter(references).static_order():
        found[name] = substitute(initial[name], found)
    return {name: found[name] for name in initial}


class Start:
    """Fields as expressions in time, space and `fixed` arrays. A balanced field is one of those arrays."""

    def __init__(self, problem: Problem, simulate: Simulate) -> None:
        """Set `initial` and `past`, each field's expression at t = 0 and before. Replay a run if need be."""
        self.problem = problem
        self.fixed: dict[str, Any] = {}
        self.balanced: list[str] = []
        initial = {field.name: self._expression("initial", field.name) for field in problem.equations.fields}
        try:
            self.initial = dict(_resolve_references(tuple(initial.items())))
        except CycleError as error:
            key = f"initial.{error.args[1][0]}"
            raise BadKey(key, "depends on itself. Give it a value of its own.") from None
        self.replay: Replay | None = None
        self._earlier: dict[str, str] = {}
        if problem.equations.memories and (chain := problem.document.get("earlier")):
            fields = [name for name in initial if family_of(name) in chain[-1]["sizes"]]
            fields = [name for name in fields if name not in problem.start.history]
            self._earlier = {_EARLIER + name: name for name in fields}
            if fields or any(stage.name not in problem.start.initial for stage in problem.equations.stages):
                self.replay = replay_of(problem, simulate)
        self.past = self.initial | {name: symbol(key) for key, name in self._earlier.items()}
        for name in problem.start.history:
            self.past[name] = substitute(self._expression("history", name), self.initial)
        self._fix_symbols([*self.initial.values(), *self.past.values()], problem.domain.size)

    def _expression(self, section: str, name: str) -> Expr:
        """Return a field's entry in a section. An array or "balance" becomes a symbol, valued in `fixed`."""
        key, value = f"{section}.{name}", getattr(self.problem.start, section).get(name)
        if value is None:
            example = f"such as {family_of(name)} = 0.1 in [initial]"
            raise BadKey(key, f"is missing. Give every field a starting value, {example}.")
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
                fault = f"has shape {value.shape}, but the grid has shape {shape}, as z, y, x."
                raise BadKey(key, fault) from None
        return symbol(key)

    def _fix_symbols(self, expressions: Sequence[Expr], cells: int) -> None:
        """Put into `fixed` the random noise and the equilibrium values that the expressions name."""
        for name in {name for expression in expressions for name in expression.names} - self.fixed.keys():
            if name.startswith(NOISE):
                seed = [self.problem.solver.seed, int(name.removeprefix(NOISE))]
                self.fixed[name] = np.random.default_rng(seed).standard_normal(cells)
            elif name.endswith("@eq"):
                from spatialnpz._equilibria.reference import reference_equilibrium

                steady = reference_equilibrium(self.problem.whole())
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
        """Return whether an expression in the fields has the same value at all times before 0."""
        return self.in_the_past(expression).names.isdisjoint({*time_symbols(self.problem), *self._earlier})

    def corners(
        self, expressions: Sequence[Expr], span: float, all_edges: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the break points from -span to 0, in order, and their levels. With `all_edges`, include
        every time at which the polynomials of an earlier run join."""
        times, levels = find_corners(self.problem, expressions, "t", -span, 0)
        for key, name in self._earlier.items():
            if self.replay and span and any(key in expression.names for expression in expressions):
                more = np.setdiff1d(self.replay.corners(name, span, all_edges), times)
                times, levels = np.append(times, more), np.append(levels, np.zeros(len(more), int))
        if not len(times):
            return times, levels
        order = np.argsort(times, kind="stable")
        kept = order[(times[order] >= -span) & (times[order] < 0)]
        return times[kept], levels[kept]

    def evaluate(self, expressions: Sequence[Expr], times: np.ndarray) -> np.ndarray:
        """Evaluate expressions from `in_the_past` or `initial`, as an array (expression, time, cell)."""
        names = frozenset[str]().union(*(expression.names for expression in expressions))
        values = ambient_values(self.problem, names, t=times[:, None]) | self.fixed
        if self.replay:
            values |= {key: self.replay.values(self._earlier[key], times) for key in names & {*self._earlier}}
        results = prepared(tuple(expressions))(values)
        out = np.empty((len(expressions), len(times), self.problem.domain.size))
        for row, result in enumerate(results):
            out[row] = result
        return out

    def fields(self) -> dict[str, np.ndarray]:
        rows = self.evaluate(list(self.initial.values()), np.zeros(1))[:, 0]
        fields = dict(zip(self.initial, rows, strict=True))
        if not (finite := np.isfinite(rows)).all():
            name = [*fields][finite.all(axis=1).argmin()]
            raise BadKey(f"initial.{name}", "is not a finite number everywhere.")
        for field in self.problem.equations.fields:
            if field.pool and np.ptp(fields[field.name]):
                raise BadKey(f"initial.{field.name}", "varies in space, but a pool is one number.")
        return fields

    def size_spectrum(self, stage: Stage, value: Expr, cells: int) -> Expr:
        """Return a stage's starting expression, with its equilibrium profile and the fields substituted."""
        steady: Mapping[str, Expr] = {name: symbol(f"{name}@eq") for name in self.initial}
        if f"{stage.name}@eq" in value.names:
            if any(rate.names & self.problem.equations.memories for rate in stage.rates):
                key = f"initial.{stage.name}"
                raise BadKey(key, "a stage that depends on delays or stages has no known _eq.")
            births, speed, mortality = (substitute(rate, steady) for rate in stage.rates)
            speed = apply("max", speed, LEAST_SPEED)
            profile = births / speed * apply("exp", -mortality * symbol(SIZE) / speed)
            value = substitute(value, {f"{stage.name}@eq": profile})
        value = substitute(value, self.initial)
        self._fix_symbols([value], cells)
        return value
