"""Formulas over classes, rearranged so that their loops are exact and short."""

import math
from collections.abc import Sequence

from .arrays import Indices
from .calculus import without_cancellation
from .graph import ONE, Expr, apply, rewrite


def regrouped(roots: Sequence[Expr], fixed: frozenset[str]) -> dict[Expr, Expr]:
    """Return the new form of each root. `fixed` names the symbols that never change in a run."""
    exact = without_cancellation(roots)  # here, since the parts of such a form may go to different kernels
    short = rewrite(exact, lambda node, args: _factored(node, args, fixed))
    return {root: short[own] for root, own in zip(roots, exact, strict=True)}


def _factored(node: Expr, args: list[Expr], fixed: frozenset[str]) -> Expr | None:
    """A sum of products, with what lacks its index taken outside. Grazing becomes a matrix times a vector."""
    if node.op != "sum" or args[0].op not in ("*", "/"):
        return None
    [index], factors = args[1].free, [(args[0], "*")]
    groups: dict[tuple[Indices, bool], Expr] = {}  # by their indices, and whether they are fixed
    for factor, op in factors:
        is_matrix = index in factor.free and len(factor.free) > 1
        if factor.op in ("*", "/") and is_matrix and not factor.names <= fixed:
            factors += [(factor.args[0], op), (factor.args[1], "*" if factor.op == op else "/")]
        else:
            group = factor.free, len(factor.free) > 1 and factor.names <= fixed
            groups[group] = apply(op, groups.get(group, ONE), factor)
    vector = groups.pop(((index,), False), ONE)
    matrix, outside = (
        math.prod((part for (free, _), part in groups.items() if (index in free) == inside), start=ONE)
        for inside in (True, False)
    )
    return outside * apply("sum", matrix * vector, args[1])
