"""The equations that a uniform steady state obeys.

A state is an array whose last axis runs over `Steady.names`. Parameters are a mapping with every
parameter of the problem, and may be arrays that broadcast with the state's leading axes.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Equations, Field, Stage
from spatialnpz._model.expressions.calculus import derivative, rounding_scale
from spatialnpz._model.expressions.graph import (
    GRID,
    ONE,
    ZERO,
    Expr,
    apply,
    evaluate,
    number,
    prepared,
    substitute,
    symbol,
)
from spatialnpz._model.runfile.classes.indices import family_of
from spatialnpz._model.runfile.problem import Problem

from .signs import signed_unknowns

Parameters = Mapping[str, Any]
# An extinct field is evaluated just above zero, so that P/(P + l) has its limit even at l = 0.
_TRACE = 1e-100
_NEGLIGIBLE = 1e-45  # what a trace leaves in a rate, even under a square root
_SERIES_BELOW = 0.02  # where eight terms reach rounding
_CANCELLED = 1e-12  # of a weight: what elimination leaves of one that should vanish


class Steady:
    """Get one from `steady_of`.

    fields     the fields that have a steady value: one that nothing depends on is left out
    names      the unknowns: those fields, then any memory on which a stage's own rates depend
    signed     which of them may be negative
    rates      the right-hand side for each unknown, in the unknowns and the memories
    memories   the steady value of each delay, pending(), total() and outflow(), in the unknowns
    replaced   for each conserved total, the index of the redundant equation that it replaces
    balances   the steady rate of each unknown, then each total less its parameter
    residuals  the square system: `balances`, with the totals in place of the redundant rates
    """

    def __init__(self, problem: Problem) -> None:
        vars(self).update(problem.equations.remember("steady", lambda: self._read(problem)))
        self._idle = dict.fromkeys(_idle_forcing(problem, self.balances, self.names), 0.0)
        self.replaced = self._redundant_equations(problem) if self.totals else {}
        self.residuals = self.balances[: len(self.names)]
        for index, balance in zip(self.replaced.values(), self.balances[len(self.names) :], strict=True):
            self.residuals[index] = balance
        rates, parameters = self.balances[: len(self.names)], problem.parameters
        self.signed = signed_unknowns(problem, self.names, lambda u: self.evaluate(rates, u, parameters))

    def _read(self, problem: Problem) -> dict[str, Any]:
        """The attributes that no parameter's value changes."""
        equations = problem.equations
        if any(GRID in rate.names for rate in equations.reactions):
            raise BadKey("initial", "a model whose rates depend on whole profiles has no uniform NAME_eq.")
        self.fields = _coupled_fields(equations)
        self.memories = steady_memories(equations)
        inner = {name for stage in equations.stages for rate in stage.rates for name in rate.names}
        self.inner_memories = tuple(sorted(inner & equations.memories))
        self.names = (*(field.name for field in self.fields), *self.inner_memories)
        self.rates = [field.rate for field in self.fields]
        self.totals = dict(equations.conserved)
        outer = {name: value for name, value in self.memories.items() if name not in self.inner_memories}
        self.balances = [
            *(substitute(rate, outer) for rate in self.rates),
            *(self.memories[name] - symbol(name) for name in self.inner_memories),
            *(substitute(q, outer) - problem.parameter_formula(name) for name, q in self.totals.items()),
        ]
        random = np.random.default_rng(0)
        self._probe = {name: random.uniform(0.3, 1) for name in (*self.memories, *self.names)}
        return dict(vars(self))

    def _redundant_equations(self, problem: Problem) -> dict[str, int]:
        """Elimination on the totals' weights. Species that can die out keep their own equations."""
        values = self._probe | problem.parameters | self._idle
        names = [field.name for field in self.fields]
        totals = self.totals.values()
        weights = np.array([[evaluate(derivative(q, n), values) for n in names] for q in totals])
        replaced: dict[str, int] = {}
        for row, name in enumerate(self.totals):
            usable = [i for i, w in enumerate(weights[row]) if abs(w) > 0 and i not in replaced.values()]
            if not usable:
                fault = "has no field of its own, or follows from the other totals. Remove it."
                raise BadKey(f"conserved.{name}", fault)
            supplied = (i for i in usable if evaluate(self.balances[i], values | {names[i]: 0.0}) != 0)
            replaced[name] = pivot = next(supplied, usable[0])
            for later in weights[row + 1 :]:
                removed = later[pivot] / weights[row, pivot] * weights[row]
                rest = later - removed
                later[:] = np.where(np.abs(rest) > _CANCELLED * np.abs(removed), rest, 0)
        return replaced

    def columns(self, expressions: Sequence[Expr], state: np.ndarray, parameters: Parameters) -> list[Any]:
        """Each expression in the unknowns and parameters, as an array or a number."""
        state = np.asarray(state, float)
        extinct = state == 0
        traced = extinct.any()
        state = np.where(extinct, _TRACE, state) if traced else state
        unknowns = state.transpose(-1, *range(state.ndim - 1))
        values = {**parameters, **self._idle, **dict(zip(self.names, unknowns, strict=True))}
        results = prepared(tuple(expressions))(values)
        if traced:
            least = _NEGLIGIBLE * extinct.any(axis=-1)
            results = [np.where(np.abs(result) < least, 0.0, result) for result in results]
        return results

    def evaluate(self, expressions: Sequence[Expr], state: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The same, stacked along a last axis."""
        stacked = self.stack(expressions, state, parameters)
        return stacked.transpose(*range(1, stacked.ndim), 0)

    def stack(self, expressions: Sequence[Expr], state: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The same, stacked along a first axis."""
        results = self.columns(expressions, state, parameters)
        shapes = {np.shape(state)[:-1], *(getattr(result, "shape", ()) for result in results)}
        stacked = np.empty((len(results), *np.broadcast_shapes(*shapes)))
        for index, result in enumerate(results):
            stacked[index] = result
        return stacked

    def residual(self, state: np.ndarray, parameters: Parameters) -> np.ndarray:
        return self.evaluate(self.residuals, state, parameters)

    def jacobian(
        self, state: np.ndarray, parameters: Parameters, by: Sequence[str] | None = None
    ) -> np.ndarray:
        """The residual's derivatives (..., equation, name), by the unknowns or by any names given."""
        by = self.names if by is None else tuple(by)
        flat = self.evaluate(partials(tuple(self.residuals), by), state, parameters)
        return flat.reshape(*flat.shape[:-1], len(self.names), len(by))

    def memory_values(self, state: np.ndarray, parameters: Parameters) -> dict[str, Any]:
        values = self.columns([*self.memories.values()], state, parameters)
        return dict(zip(self.memories, values, strict=True))

    def is_smooth(self, state: np.ndarray, parameters: Parameters) -> bool:
        """Whether the derivatives have one limit as extinct fields go to 0, unlike sqrt(P) or P/(N + P)."""
        unequal = 1e5 * _TRACE * np.arange(1, state.shape[-1] + 1)
        limit, near = (self.jacobian(np.where(state == 0, low, state), parameters) for low in (0, unequal))
        return bool(np.allclose(limit, near, rtol=1e-6, atol=1e-40))

    def holds(self, state: np.ndarray, parameters: Parameters, tolerance: float = 1e-10) -> np.ndarray:
        """Whether every rate and total balances, relative to the terms that cancel in it."""
        both = self.evaluate([*self.balances, *scales(tuple(self.balances))], state, parameters)
        miss, size = np.split(both, 2, axis=-1)
        return np.all((np.abs(miss) <= tolerance * size) & np.isfinite(miss), axis=-1)  # type: ignore[no-any-return]


def steady_of(problem: Problem) -> Steady:
    """Raises InputError, with the reason, for a model that has no uniform steady state."""
    with problem.blame():
        return problem.remember("steady", lambda: Steady(problem))


@lru_cache(maxsize=256)
def partials(expressions: tuple[Expr, ...], names: tuple[str, ...]) -> tuple[Expr, ...]:
    return tuple(derivative(expression, name) for expression in expressions for name in names)


@lru_cache(maxsize=64)
def scales(expressions: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(map(rounding_scale, expressions))


def stage_delay(stage: Stage) -> Expr:
    return stage.maturity / stage.speed


def stage_survival(stage: Stage) -> Expr:
    return apply("exp", -stage.mortality * stage_delay(stage))


@lru_cache(maxsize=64)
def _mean_decay(z: Expr) -> Expr:
    """(1 - exp(-z)) / z, by its series near 0 so that it and its derivatives are accurate there."""
    near = apply("step", _SERIES_BELOW - apply("abs", z))
    series = ONE
    for order in range(8, 1, -1):
        series = 1 - near * z * series / order
    # abs changes no value. It tells the search for equilibria that this is one positive factor.
    return apply("abs", near * series + (1 - near) * (1 - apply("exp", -z)) / (z + near))


def steady_memories(equations: Equations) -> dict[str, Expr]:
    values: dict[str, Expr] = {}
    for delay in equations.delays:
        if delay.argument:
            values[delay.name] = delay.source
            continue
        mean = number(delay.measured.mean) if delay.measured else delay.numbers["mean"]
        values |= {delay.name: delay.source, delay.pending: mean * delay.source}
    for stage in equations.stages:
        lag = stage_delay(stage)
        values[stage.outflow] = stage.births * stage_survival(stage)
        values[stage.total] = stage.births * lag * _mean_decay(stage.mortality * lag)
    return values


def _coupled_fields(equations: Equations) -> tuple[Field, ...]:
    """Leave out fields that only add up others, such as a clock or the export so far."""
    fields = equations.fields
    while True:
        used = {name for e in [*(f.rate for f in fields), *equations.conserved.values()] for name in e.names}
        used |= {name for stage in equations.stages for rate in stage.rates for name in rate.names}
        for delay in reversed(equations.delays):
            if used & {delay.name, delay.pending}:
                used |= delay.source.names | (delay.argument or ZERO).names
        kept = tuple(field for field in fields if field.name in used)
        if not kept:
            raise BadKey("fields", "no rate depends on a field, so there is no equilibrium to analyse.")
        if len(kept) == len(fields):
            return fields
        fields = kept


def switched_off(problem: Problem) -> dict[str, Expr]:
    """The parameters that are 0 and stay so, for `substitute`."""
    zeros = (name for name, value in problem.parameters.items() if value == 0)
    return {name: ZERO for name in zeros if name not in problem.free}


def _idle_forcing(problem: Problem, balances: Sequence[Expr], unknowns: Sequence[str]) -> set[str]:
    """The coordinates and data that a parameter of 0 switches off. Any other is refused."""
    known = {*unknowns, *problem.parameters}
    forcing = {name for balance in balances for name in balance.names} - known
    for balance, name in zip(balances, unknowns, strict=False) if forcing else ():
        for used in sorted(substitute(balance, switched_off(problem)).names - known):
            table = problem.tables.get(used.removeprefix("slope(").removesuffix(")"))
            axis = table.along if table else used.removeprefix("@")
            through = f" through the data {used}" if table else ""
            if axis == "t":
                variable, kind, instead = "time t", "steady", "`cycle` finds the orbit of a given period"
            else:
                variable, kind, instead = axis, "uniform steady", "`steady` finds its steady profile"
            raise BadKey(
                f"fields.{name}.rate" if family_of(name) in problem.document["fields"] else "stages",
                f"depends on {variable}{through}, so the model has no {kind} state to analyse or to use as "
                f"NAME_eq. Put a constant in place of the forcing, or start a run from numbers. {instead}.",
            )
    return forcing
