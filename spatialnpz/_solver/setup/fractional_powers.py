"""Regularising the roots that drive a field to zero in finite time, as in -sqrt(P).

At zero such a rate has an infinite slope, which no method can follow while anything feeds the field. So P^p
becomes P (|P| + c)^(p - 1), which is linear below the field's root cutoff c, far under the tolerance.
Nothing is lost by that: what a root has brought so low is gone in an instant, whatever its digits.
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
    standing_in,
    substitute,
    symbol,
    walk,
)
from spatialnpz._model.runfile.problem import Problem
from spatialnpz._solver.core.small_values import ROOT_CUTOFF


def root_cutoff(name: str) -> str:
    """Return the name of the constant that holds a field's root cutoff."""
    return f"root_cutoff#{name}"


@lru_cache(maxsize=1024)
def _powers_of_field(rate: Expr, name: str, parameters: frozenset[str]) -> tuple[Expr, ...]:
    """Return the powers in a rate that depend on this field alone, and whose base vanishes with it."""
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
    nodes = _powers_of_field(field.rate, field.name, problem.equations.parameters)
    powers = {node: node.args[1] if node.op == "^" else number(0.5) for node in nodes}
    return {node: p for node, p in powers.items() if field.name not in p.names and 0 < problem.value(p) < 1}


def regularise_roots(
    problem: Problem, fields: Mapping[str, np.ndarray]
) -> tuple[dict[Expr, Expr], dict[str, float]]:
    """Return the regularised form of each root that empties its field, and the cutoff of each such field."""
    regularised, cutoffs = {}, {}
    # Adams alone cannot follow the straight line either, but does find the moment when the field is gone.
    is_exempt = problem.classes.indices or problem.solver.method == "adams"
    for field in () if is_exempt else problem.equations.fields:
        name = field.name
        powers = fractional_powers(problem, field)
        if not powers or field.signed or GRID in field.rate.names:
            continue
        # With the rest of the rate held at its value at zero, do the roots lower the field?
        only_roots = standing_in(field.rate, dict.fromkeys(powers, "root#"))
        values = dict.fromkeys(only_roots.names, 1.0) | problem.parameters | {name: 0.0}
        if not np.diff(evaluate(only_roots, values | {"root#": np.array([0, 1e-6])}))[0] < 0:
            continue
        size = np.abs(fields[name]).max() or max(np.abs(row).max() for row in fields.values())
        cutoffs[name] = ROOT_CUTOFF * problem.solver.rtol * (size or 1.0)
        for node, power in powers.items():
            base = node.args[0]
            cutoff = substitute(base, {name: symbol(root_cutoff(name))})
            regularised[node] = base * (apply("abs", base) + cutoff) ** (power - 1)
    return regularised, cutoffs
