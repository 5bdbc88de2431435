"""Sums that the equations conserve although the run file does not declare them.

Each makes the orbits a continuous family, on which Newton's method is singular, until its value is fixed.
"""

import numpy as np

from spatialnpz._analysis.conserved_sums import ROUNDOFF, ConservedSums
from spatialnpz._equilibria.equilibrium_equations import Steady
from spatialnpz._errors import InputError
from spatialnpz._model.conservation import total_rate
from spatialnpz._model.expressions.calculus import rounding_scale
from spatialnpz._model.expressions.graph import Evaluator, substitute, symbol
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.batch import run_once

_EXTRA_TRIALS = 100  # random states, beyond one for each part of a sum
_DECADES = 9  # states span this many decades either side of 1, to find a leak that starts at a threshold


def undeclared_totals(problem: Problem, steady: Steady) -> list[str]:
    """Return independent conserved sums with constant weights, as a run file would write them."""
    equations = problem.equations
    instant = {d.name: d.source for d in equations.delays if d.kernel(problem.parameters).mean == 0}
    # Without the fields whose equations the declared totals replace, only new totals are left.
    parts = [field.name for i, field in enumerate(steady.fields) if i not in steady.replaced.values()]
    if not (fields := len(parts)):
        return []
    parts += [delay.pending for delay in equations.delays if delay.name not in instant]
    parts += [stage.total for stage in equations.stages]
    rates = [substitute(total_rate(equations, symbol(part)), instant) for part in parts]
    evaluator, random = Evaluator([*rates, *map(rounding_scale, rates)]), np.random.default_rng(0)

    def sample(decades: float) -> np.ndarray:
        """Return the parts' rates, then the sizes of their terms, at random states (trial x 2 parts)."""
        common = 10 ** random.uniform(-decades, decades, len(parts) + _EXTRA_TRIALS)
        names = sorted(frozenset[str]().union(*(rate.names for rate in rates)))
        state = {name: common * 10 ** random.uniform(-1, 1, len(common)) for name in names}
        return np.transpose(np.broadcast_arrays(common, *evaluator(state | problem.parameters))[1:])

    sums = ConservedSums(*np.hsplit(np.vstack([sample(0), sample(_DECADES)]), 2))
    found = sums.verified_weights(np.arange(len(parts)) < fields)
    return [_formula(weights / weights[np.flatnonzero(weights)[0]], parts) for weights in found]


def _formula(weights: np.ndarray, parts: list[str]) -> str:
    text = ""
    for weight, part in zip(weights.tolist(), parts, strict=True):
        short = f"{abs(weight):.8g}"
        factor = short if abs(float(short) - abs(weight)) <= ROUNDOFF * abs(weight) else repr(abs(weight))
        if weight:
            text += (" - " if weight < 0 else " + ") + (part if factor == "1" else f"{factor}*{part}")
    return text.removeprefix(" + ")


def declared(problem: Problem, totals: list[str]) -> tuple[Problem, dict[str, float]] | None:
    """Return the problem with these totals declared and their initial values, or None if that is refused."""
    taken = {name for section in problem.document.values() if isinstance(section, dict) for name in section}
    stem = "total" + "_" * max(map(len, taken))
    names = {f"{stem}{index}": total for index, total in enumerate(totals)}
    try:
        changes = {f"conserved.{name}": total for name, total in names.items()}
        problem = problem.overridden({f"parameters.{name}": 1.0 for name in names} | changes)
        start = run_once(problem, [0]).values
    except InputError:
        return None
    values = {name: float(start[name][0]) for name in names}
    problem = problem.overridden({f"parameters.{name}": value for name, value in values.items()})
    return problem, {names[name]: value for name, value in values.items()}
