"""Fields that a root drives to zero in finite time, as in -sqrt(P).

At zero such a rate has an infinite slope, which no method can follow while anything feeds the field. Below a
trace far under the tolerance the root is therefore bent into a straight line. Nothing is lost by that: what
a root has brought so low is gone in an instant, whatever its digits.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from spatialnpz._model.equations import Field
from spatialnpz._model.expressions.graph import (
    GRID,
    ZERO,
    Expr,
    apply,
    evaluate,
    number,
    rewrite,
    standing_in,
    substitute,
    symbol,
    walk,
)
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.small_values import ROOT_CUTOFF


def trace(name: str) -> str:
    """The constant that holds a field's trace."""
    return f"trace#{name}"


@lru_cache(maxsize=1024)
def _candidates(rate: Expr, name: str, parameters: frozenset[str]) -> tuple[Expr, ...]:
    own = parameters | {name}
    return tuple(
        node
        for node in walk([rate])
        if node.op in ("sqrt", "^")
        and name in node.args[0].names
        and node.names <= own
        and substitute(node.args[0], {name: ZERO}) is ZERO
    )


def fractional_powers(problem: Problem, field: Field) -> dict[Expr, Expr]:
    """Return each power of a field in its own rate with an exponent between 0 and 1, and that exponent."""
    nodes = _candidates(field.rate, field.name, problem.equations.parameters)
    powers = {node: node.args[1] if node.op == "^" else number(0.5) for node in nodes}
    return {node: p for node, p in powers.items() if field.name not in p.names and 0 < problem.value(p) < 1}


def find_roots(
    problem: Problem, fields: Mapping[str, np.ndarray]
) -> tuple[dict[Expr, Expr], dict[str, float]]:
    """Each such root with its bent form, and each such field's trace."""
    bent, traces = {}, {}
    # Adams alone cannot follow the straight line either, but does find the moment when the field is gone.
    for field in (
        () if problem.classes.indices or problem.solver.method == "adams" else problem.equations.fields
    ):
        name = field.name
        powers = fractional_powers(problem, field)
        if not powers or field.signed or GRID in field.rate.names:
            continue
        # With the rest of the rate held at its value at zero, do the roots take away?
        only_roots = standing_in(field.rate, dict.fromkeys(powers, "root#"))
        values = dict.fromkeys(only_roots.names, 1.0) | problem.parameters | {name: 0.0}
        if not np.diff(evaluate(only_roots, values | {"root#": np.array([0, 1e-6])}))[0] < 0:
            continue
        size = np.abs(fields[name]).max() or max(np.abs(row).max() for row in fields.values())
        traces[name] = ROOT_CUTOFF * problem.solver.rtol * (size or 1.0)
        for node, power in powers.items():
            base = node.args[0]
            bent[node] = base * (apply("abs", base) + substitute(base, {name: symbol(trace(name))})) ** (
                power - 1
            )
    return bent, traces


def bend(expression: Expr, bent: Mapping[Expr, Expr]) -> Expr:
    return rewrite([expression], lambda node, _: bent.get(node))[expression] if bent else expression
