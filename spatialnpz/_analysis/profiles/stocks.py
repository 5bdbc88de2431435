"""Stocks: the totals that a closed system conserves, declared or not, with its pools and pending amounts.

Each makes the steady states a family, with a root of 0. So it gets an equation of its own, and an unknown
source that is spread over one field and is 0 at a solution. That removes the root and leaves the others.
"""

from dataclasses import replace

import numpy as np

from spatialnpz._analysis.conserved_sums import ConservedSums
from spatialnpz._model.expressions.calculus import derivative, rounding_scale
from spatialnpz._model.expressions.graph import ZERO, Evaluator, symbol
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.grids import make_grid
from spatialnpz._solver.setup.starting_state import StartingState
from spatialnpz._solver.simulation import Simulation

from .local_equations import Row, Rows
from .steady_equations import SteadyEquations

_EXTRA_TRIALS = 8  # random states, beyond one for each part of a stock
_DECADES = 2  # trials span this many decades about a row's size, to find a leak that starts at a threshold
_NEARBY = 0.999  # factor on the free parameter, to test whether the weights depend on it


class Stocks:
    """A model's conserved stocks. Each is a weighted sum of parts: fields, links and pending amounts."""

    def __init__(self, base: Rows, problem: Problem, sizes: np.ndarray) -> None:
        self._base, self._sizes = base, sizes
        self._parts = [
            index
            for index, row in enumerate(base.rows)
            if row.kind == "rate"
            or (row.kind == "delayed" and row.delay and all(w.kind == "closed" for w in row.delay.walls))
        ]
        sums = self._conserved(problem)
        is_rate = np.array([base.rows[index].kind == "rate" for index in self._parts])
        self._pivots = sums.pivots(is_rate, sizes[self._parts])
        self._weights = sums.weights(self._pivots)
        self.rows = self._with_stock_rows() if sums.count else base
        self._is_fixed = not (sums.count and problem.free) or self._weights_are_constant(problem)

    def _weights_at(self, problem: Problem) -> np.ndarray:
        sums = self._conserved(problem, thorough=False)
        # There are more only where a flux is switched off.
        return sums.weights(self._pivots) if sums.count == len(self._pivots) else self._weights

    def _weights_are_constant(self, problem: Problem) -> bool:
        """Whether the weights are the same at another value of the free parameter."""
        other = problem.overridden({name: _NEARBY * problem.parameters[name] for name in problem.free})
        sums, pivots = self._conserved(other), self._pivots
        return sums.count == len(pivots) and np.allclose(sums.weights(pivots), self._weights, 1e-9, 1e-12)

    def _conserved(self, problem: Problem, thorough: bool = True) -> ConservedSums:
        """Find the sums whose mean rate over the domain is 0 for random profiles."""
        equations = SteadyEquations(self._base, problem)
        rows, domain, random = self._base.rows, equations.domain, np.random.default_rng(0)
        terms = Evaluator([rounding_scale(row.drive) for row in rows])
        free = [i for i, row in enumerate(rows) if row.kind in ("rate", "delayed", "pending")]
        ramps = np.outer([rows[i].anchor is None for i in free], np.linspace(0, 3, domain.size))
        changes, scales = [], []
        for trial in range(2 * (len(self._parts) + _EXTRA_TRIALS) if thorough else len(self._parts) + 2):
            common = 10 ** random.uniform(-_DECADES, _DECADES) if trial % 2 else 1.0
            waves = np.cos(ramps + random.uniform(0, 7, (len(free), 1)))  # random phases
            heights = common * self._sizes[free, None] * random.uniform(0.3, 1, (len(free), 1))
            values = heights * (1 + waves / 2)
            y = equations.completed({rows[i].name: row for i, row in zip(free, values, strict=True)})
            waiting = y * np.array([[row.kind == "delayed"] for row in rows])
            rates, moved = equations.drives(y) - waiting, equations.transport(y)
            scale = equations.evaluated(terms, y) + np.abs(moved) + waiting
            if np.isfinite(rates + scale).all():
                changes.append(domain.mean(rates[self._parts]))
                scales.append(domain.mean(scale[self._parts]))
        return ConservedSums(*np.reshape([changes, scales], (2, len(changes), len(self._parts))))

    def _with_stock_rows(self) -> Rows:
        """Return the rows with a mean and a source for each stock, and any pending amount that it holds."""
        rows, amounts = list(self._base.rows), []
        for index, weights in zip(self._parts, self._weights.T, strict=True):
            row = rows[index]
            name = row.delay.pending if row.delay and row.kind == "delayed" else row.name
            if weights.any() and name not in self._base.names:
                rows.append(Row(name, "pending", row.drive, delay=row.delay))
            amounts.append(symbol(name) if weights.any() else ZERO)
        for stock, pivot in enumerate(self._pivots):
            index, source, mean = self._parts[pivot], symbol(f"#source{stock}"), symbol(f"#stock{stock}")
            rows[index] = replace(rows[index], drive=rows[index].drive + source)
            held = sum((symbol(f"#weight{stock},{k}") * amount for k, amount in enumerate(amounts)), ZERO)
            rows.append(Row(mean.name, "mean", held))
            rows.append(Row(source.name, "value", source + (symbol(f"#amount{stock}") - mean), -1))
        return replace(self._base, rows=tuple(rows), stocks=len(self._pivots))

    def equations_at(self, problem: Problem) -> SteadyEquations:
        """Return the equations, with each stock as at the start. A declared total follows its parameter."""
        equations = SteadyEquations(self.rows, problem)
        if not self.rows.stocks:
            return equations
        weights = self._weights if self._is_fixed else self._weights_at(problem)
        for stock, amount in enumerate(weights @ self._initial_means(problem)):
            equations.values |= {f"#weight{stock},{k}": weight for k, weight in enumerate(weights[stock])}
            equations.values[f"#amount{stock}"] = amount
        return equations

    def _initial_means(self, problem: Problem) -> np.ndarray:
        """Return the mean of each part over the domain at the start."""
        rows, totals = [self._base.rows[index] for index in self._parts], problem.equations.conserved
        # What a part holds of a field or a pending(), for each unit of its own. Links share theirs evenly.
        names = [row.delay.pending if row.delay else row.name for row in rows]
        shares = np.array([1 / names.count(name) for name in names])
        rates = [-problem.value(derivative(row.drive, row.name)) if row.feeder else 1 for row in rows]
        declared = [[problem.value(derivative(total, name)) for name in names] for total in totals.values()]
        amounts = np.zeros(len(rows))
        if not problem.free or len(totals) < self.rows.stocks:
            starting = StartingState(problem, make_grid(problem, int(not self.rows.on_modes)), Simulation)
            found = dict(starting.fields)
            for delay in (d for d in problem.equations.delays if d.name in starting.delay_pasts):
                found[delay.pending] = starting.grid.to_cells(starting.delay_pasts[delay.name].pending)
            amounts = shares * [problem.domain.mean(found[name]) if name in found else 0 for name in names]
        if problem.free and totals:
            wanted = [problem.value(problem.parameter_formula(name)) for name in totals]
            amounts += np.linalg.lstsq(declared, wanted - np.dot(declared, amounts), rcond=None)[0]
        return amounts * rates
