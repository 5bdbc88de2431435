"""The linearisation about a uniform steady state, which all analyses share.

A perturbation exp(σt) cos(κx) exists where Δ(σ, κ²) is singular:

    Δ = σI + κ²D - A - Σ B_j f̄_j(σ + d_j κ²) C_j,    A = ∂F/∂u,  B_j = ∂F/∂m_j,  C_j = ∂g_j/∂u

For pending(), (1 - f̄(z))/z takes the place of f̄(z). A stage with births b, speed v, mortality μ
and delay τ = maturity/v has, with S(z) = (1 - exp(-zτ))/z and the steady outflow O = b exp(-μτ),

    δoutflow = O δv/v + exp(-στ) exp(-μτ) (δb - b δv/v) + S(σ) O (μ δv/v - δμ)
    δtotal   = S(σ + μ) δb - S(σ) O δv/v - b δμ (S(μ) - S(σ + μ))/σ

In the uniform mode each conserved total's linearisation takes the place of a row. That divides the
determinant by the root that changes the total, whether that root is 0 or a rate of relaxation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnpz._equilibria.constant_lags import steady_lag
from spatialnpz._equilibria.equilibrium_equations import Parameters, stage_delay, stage_survival, steady_of
from spatialnpz._model.equations import Delay, Stage
from spatialnpz._model.expressions.calculus import derivative
from spatialnpz._model.expressions.graph import ONE, ZERO, Expr, substitute
from spatialnpz._model.kernels import Discrete
from spatialnpz._model.runfile.problem import Problem

from .characteristic import Characteristic, Matrix, Term
from .responses import Exposure, Pending, Response, batch_kernel

Gradient = dict[str, Expr]  # non-zero derivatives, by unknown or by memory


@dataclass(frozen=True, eq=False)
class _MemoryTerm:
    """One term in a memory's perturbation: a transfer function of this `kind`, times `row` · δu."""

    memory: str
    owner: Delay | Stage
    kind: str
    row: Gradient


class _Coefficients:
    """Every coefficient of Δ as an expression in the unknowns."""

    def __init__(self, problem: Problem) -> None:
        """Set the `rows` of A and B, the memories' `terms`, and the distinct `coefficients` to evaluate."""
        self.steady = steady = steady_of(problem)
        delays, stages = problem.equations.delays, problem.equations.stages
        self.rows = [self._gradient(rate) for rate in steady.rates]
        self.rows += [{name: -ONE} for name in steady.inner_memories]
        self.constrained_rows = self._with_totals()
        self.terms = [
            _MemoryTerm(memory, delay, kind, self._gradient(delay.source))
            for delay in delays
            for memory, kind in ((delay.name, "delayed"), (delay.pending, "pending"))
        ]
        self.terms += [term for stage in stages for term in self._stage_terms(stage)]
        used = {name for row in [*self.rows, *self.constrained_rows] for name in row}
        self.terms = [term for term in self.terms if term.memory in used and term.row]
        rows = [*self.rows, *self.constrained_rows, *(term.row for term in self.terms)]
        needed = [value for row in rows for value in row.values()]
        needed += [f.diffusivity for f in steady.fields] + [d.diffusivity for d in delays]
        needed += [value for stage in stages for value in (stage_delay(stage), stage.mortality)]
        self.lags = {d.name: steady_lag(problem, d) for d in delays if d.argument and d.name in used}
        self.coefficients = tuple(dict.fromkeys([*needed, *self.lags.values()]))

    def _gradient(self, expression: Expr) -> Gradient:
        """Return the derivatives by each unknown and each memory, with memories at their steady values."""
        steady = self.steady
        outer = {name: value for name, value in steady.memories.items() if name not in steady.names}
        names = [name for name in (*steady.names, *outer) if name in expression.names]
        return _weighted_sum((ONE, {name: substitute(derivative(expression, name), outer) for name in names}))

    def _with_totals(self) -> list[Gradient]:
        """Replace redundant rows by conserved totals, each reduced to one replaced field with weight -1."""
        steady, rows = self.steady, list(self.rows)
        for name, index in steady.replaced.items():
            rows[index] = self._gradient(steady.totals[name])
        for index in steady.replaced.values():
            pivot = steady.names[index]
            rows[index] = _weighted_sum((-1 / rows[index][pivot], rows[index])) | {pivot: -ONE}
            for other in set(steady.replaced.values()) - {index}:
                rows[other] = _weighted_sum((ONE, rows[other]), (rows[other].get(pivot, ZERO), rows[index]))
                rows[other].pop(pivot, None)
        return rows

    def _stage_terms(self, stage: Stage) -> Iterator[_MemoryTerm]:
        """Yield the terms of δoutflow and δtotal, as the module's docstring gives them."""
        births, speed, mortality = map(self._gradient, stage.rates)
        survival = stage_survival(stage)
        outflow = stage.births * survival
        density = outflow / stage.speed
        for memory, kind, parts in (
            (stage.outflow, "instant", [(density, speed)]),
            (stage.outflow, "delayed", [(survival, births), (-density, speed)]),
            (stage.outflow, "pending", [(density * stage.mortality, speed), (-outflow, mortality)]),
            (stage.total, "surviving", [(ONE, births)]),
            (stage.total, "pending", [(-density, speed)]),
            (stage.total, "exposed", [(-stage.births, mortality)]),
        ):
            yield _MemoryTerm(memory, stage, kind, _weighted_sum(*parts))


def _weighted_sum(*parts: tuple[Expr, Gradient]) -> Gradient:
    total: Gradient = {}
    for weight, row in parts:
        for name, value in row.items():
            total[name] = total.get(name, ZERO) + weight * value
    return {name: value for name, value in total.items() if value is not ZERO}


class Linearisation:
    """The model linearised about `state`, whose last axis runs over `steady_of(problem).names`.

    Leading axes of the state, and parameters that are arrays, make a batch. The state need not be
    exactly steady, so that finite differences in it give derivatives.
    """

    def __init__(self, problem: Problem, state: np.ndarray, parameters: Parameters | None = None) -> None:
        self._symbolic = symbolic = problem.remember("linearisation", lambda: _Coefficients(problem))
        self.steady = symbolic.steady
        self._parameters = parameters = {**problem.parameters, **(parameters or {})}
        values = self.steady.columns(symbolic.coefficients, state, parameters)
        self._values = dict(zip(symbolic.coefficients, values, strict=True))
        self._index = {name: index for index, name in enumerate(self.steady.names)}
        self.diffusivities = [self._values[field.diffusivity] for field in self.steady.fields]

    def matrix(self, sigma: Any, squared_wavenumber: Any = 0.0) -> np.ndarray:
        """Return Δ(σ, κ²) as an array (..., row, column), with no row replaced by a total."""
        return self.mode(squared_wavenumber, constrained=False).matrix(sigma)

    def mode(self, squared_wavenumber: Any = 0.0, constrained: bool | None = None) -> Characteristic:
        """Return a mode's characteristic function. By default, totals constrain it only if κ² is 0."""
        steady, symbolic = self.steady, self._symbolic
        if constrained is None:
            constrained = not np.any(squared_wavenumber)
        rows = symbolic.constrained_rows if constrained else symbolic.rows
        replaced = set(steady.replaced.values()) if constrained else set()
        dynamic = tuple(i < len(steady.fields) and i not in replaced for i in range(len(rows)))
        instant: Matrix = {(i, j): a for i, row in enumerate(rows) for j, a in self._row(row).items()}
        for i, diffusivity in enumerate(self.diffusivities):
            if dynamic[i] and np.any(squared_wavenumber):
                instant[i, i] = instant.get((i, i), 0.0) - diffusivity * squared_wavenumber
        terms = []
        for term in symbolic.terms:
            column, row = self._column(term.memory, rows), self._row(term.row)
            response = self._response(term, squared_wavenumber)
            if column and row and np.any(response.kernel.mean):
                source = [other.row for other in symbolic.terms].index(term.row)
                terms.append(Term(response, column, row, source))
            elif term.kind in ("instant", "delayed"):  # without a lag, the term is part of A
                for i, b in column.items():
                    instant |= {(i, j): instant.get((i, j), 0.0) + b * c for j, c in row.items()}
        return Characteristic(dynamic, instant, tuple(terms))

    def _row(self, row: Gradient) -> dict[int, Any]:
        """Return the non-zero values of a symbolic row, by index of the unknown."""
        values = {self._index[name]: self._values[row[name]] for name in row if name in self._index}
        return {index: value for index, value in values.items() if value.any()}

    def _column(self, memory: str, rows: list[Gradient]) -> dict[int, Any]:
        """Return the vector b: the non-zero derivatives of each row by a memory."""
        if memory in self._index:
            return {self._index[memory]: 1.0}
        values = {i: self._values[row[memory]] for i, row in enumerate(rows) if memory in row}
        return {index: value for index, value in values.items() if value.any()}

    def _response(self, term: _MemoryTerm, squared_wavenumber: Any) -> Response:
        """Return the transfer function h(σ) of one term, in the mode with this κ²."""
        owner, kind = term.owner, term.kind
        if owner.name in self._symbolic.lags:
            return Response(Discrete(self._values[self._symbolic.lags[owner.name]]))
        if isinstance(owner, Delay):
            shift = self._values[owner.diffusivity] * squared_wavenumber
            return (Response if kind == "delayed" else Pending)(batch_kernel(owner, self._parameters), shift)
        lag, mortality = Discrete(self._values[stage_delay(owner)]), self._values[owner.mortality]
        return {
            "instant": Response(Discrete(0.0)),
            "delayed": Response(lag),
            "pending": Pending(lag),
            "surviving": Pending(lag, mortality),
            "exposed": Exposure(lag, 0.0, mortality),
        }[kind]
