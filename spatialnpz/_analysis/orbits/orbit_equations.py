"""The equations of a uniform periodic orbit.

A species that can die out is held as its logarithm, so that it keeps its relative accuracy through a
crash. Each conserved total takes the place of one field's equation, as it does for an equilibrium.
"""

from typing import Any

import numpy as np

from spatialnpz._equilibria.equilibrium_equations import switched_off
from spatialnpz._errors import BadKey
from spatialnpz._model.equations import Field
from spatialnpz._model.expressions.graph import ONE, ZERO, Expr, apply, evaluate, rewrite, substitute, symbol
from spatialnpz._model.runfile.problem import Problem

from .forcing import Forcing, steady_structure

# Floor on a logarithm. Below it a per-capita rate has reached its limit, and evaluating it would underflow.
_MIN_LOG = -600.0
_TRIALS, _DECADES = 500, 9  # number of random states, and the decades that they span either side of 1


class OrbitEquations:
    """The `rates` and `totals` as expressions in the unknowns, which are logarithms where `logged`."""

    def __init__(self, problem: Problem, positive: np.ndarray, forcing: Forcing | None = None) -> None:
        """Build the equations. `positive` says which fields are above 0 all along the orbit."""
        self.problem, self.forcing, steady = problem, forcing, steady_structure(problem, forcing)
        if steady.inner_memories:
            with problem.blame():
                raise BadKey("stages", "cycles need stages whose own rates depend on the fields alone.")
        self.fields, self.names = steady.fields, steady.names
        off, self._values = switched_off(problem), {}
        for index, (field, above) in enumerate(zip(steady.fields, positive, strict=True)):
            extinct, unknown = off | {field.name: ZERO}, symbol(field.name)
            if not above or index in steady.replaced.values():
                continue
            if substitute(field.rate, extinct) is ZERO:
                self._values[field.name] = apply("exp", apply("max", unknown, _MIN_LOG))
            elif substitute(steady.balances[index], extinct) is ZERO and _is_supplied(problem, field):
                self._values[field.name] = apply("exp", unknown)
        self.logged = np.array([name in self._values for name in self.names])
        self.rates = [self.rewritten(field.rate) / self._values.get(field.name, 1.0) for field in self.fields]
        self.totals = {
            index: self.rewritten(steady.totals[name]) - problem.parameter_formula(name)
            for name, index in steady.replaced.items()
        }
        self.used = frozenset[str]().union(*(row.names for row in [*self.rates, *self.totals.values()]))
        self.delays = [delay for delay in problem.equations.delays if self.used & {delay.name, delay.pending}]
        self.stages = [s for s in problem.equations.stages if self.used & {s.total, s.outflow}]
        self.sources = {delay.name: self.rewritten(delay.source) for delay in self.delays}
        self.stage_rates = {stage.name: [*map(self.rewritten, stage.rates)] for stage in self.stages}

    def rewritten(self, expression: Expr) -> Expr:
        return substitute(_without_cancellation(expression), self._values)

    def to_unknowns(self, fields: np.ndarray) -> np.ndarray:
        """Convert fields (field x time) to unknowns, by taking the logarithm of those that are `logged`."""
        return np.where(self.logged[:, None], np.log(np.maximum(fields, 1e-300)), fields)

    def to_fields(self, unknowns: np.ndarray) -> np.ndarray:
        """Convert unknowns back to fields."""
        return np.where(self.logged[:, None], np.exp(np.minimum(unknowns, 700)), unknowns)  # no overflow


def _is_supplied(problem: Problem, field: Field) -> bool:
    """Whether the past can only add to a field that is at 0, so that it stays positive."""
    random, equations = np.random.default_rng(0), problem.equations

    def state() -> dict[str, Any]:
        sizes = {name: 10 ** random.uniform(-_DECADES, _DECADES, _TRIALS) for name in sorted(equations.names)}
        return sizes | problem.parameters

    past = {name: evaluate(d.source, state()) for d in equations.delays for name in (d.name, d.pending)}
    return not np.any(evaluate(field.rate, state() | past | {field.name: 0.0}) < 0)


def _without_cancellation(expression: Expr) -> Expr:
    """Rewrite 1 - exp(x) with tanh. Ivlev's 1 - exp(-P) rounds to 0 in a crash, and is then divided by P."""

    def change(node: Expr, args: list[Expr]) -> Expr | None:
        if node.op == "-" and ONE in args and (power := args[1] if args[0] is ONE else args[0]).op == "exp":
            excess = apply("tanh", power.args[0] / 2) * (power + 1)
            return -excess if args[0] is ONE else excess
        return None

    return rewrite([expression], change)[expression]
