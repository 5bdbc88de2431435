"""The equilibrium with every field alive, where the form of the equations allows at most one.

It is then the reference, and one start finds it where a search needs many. The proof bounds the elasticities
d log(gains/losses) / d log(field) over all positive states. Between two equilibria, the mean value theorem
would make some matrix within those bounds singular, and their signs often rule that out.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations, permutations
from typing import Any

import numpy as np

from spatialnpz._model.expressions.calculus import slope_in
from spatialnpz._model.expressions.graph import Evaluator, Expr, apply, prepared, rewrite, symbol, walk
from spatialnpz._model.runfile.problem import Problem

from .descent import LAST_STEP, gains_and_losses
from .equilibrium_equations import Parameters, partials, steady_of

_MOST_UNKNOWNS = 12  # beyond these, symbolic derivatives cost more than a search
_MOST_COUPLED = 6  # unknowns, whose determinant has 720 terms
_MOST_TRIALS = 25  # of Newton's method, before the search takes over
_LONGEST_STEP = 3.0  # in a logarithm
ILL_POSED = 1e5  # a field so sensitive is near a threshold, and the search knows what to call extinct
_LAST_MISS = 1e-6  # in log(gains/losses), before the last step

# A sign, and the least and greatest elasticity by each unknown. Bounds that differ are never reached.
Form = tuple[float, np.ndarray]
System = Callable[[list[float]], list[float]]  # of the unknowns and then the sizes of the constants


def sole_equilibrium(problem: Problem) -> np.ndarray | None:
    """Return the equilibrium; or None if there may be several, or if it is not readily found."""
    system, constants = proof(problem, problem.parameters)
    try:
        return _newton(system, len(steady_of(problem).names), np.abs(constants).tolist()) if system else None
    except (ArithmeticError, ValueError):  # an overflow, or a singular Jacobian
        return None


def proof(problem: Problem, parameters: Parameters) -> tuple[System | None, list[Any]]:
    """A system and its constants, if in no member of a batch a regular full equilibrium has a rival."""
    steady = steady_of(problem)
    if problem.equilibrium_guess or problem.equations.stages or problem.classes.indices:
        return None, []
    if steady.signed.any() or len(steady.names) > _MOST_UNKNOWNS:
        return None, []
    balances = (*steady.residuals, *(steady.balances[index] for index in steady.replaced.values()))
    constants = _constants(balances, problem.equations.parameters)
    values = prepared(constants)(parameters)
    signs = tuple(map(_sign, values))
    return None if None in signs else _proved_system(balances, steady.names, constants, signs), values


def _sign(value: Any) -> int | None:
    """None unless it is finite and the same throughout a batch."""
    if isinstance(value, np.ndarray):
        low, high = _sign(value.min()), _sign(value.max())
        return low if low == high else None
    return int(value > 0) - int(value < 0) if math.isfinite(value) else None


@np.errstate(all="ignore")
def _newton(system: System, size: int, constants: list[float]) -> np.ndarray | None:
    """Solve by Newton's method in logarithms, halving a failed step. The general search is far slower."""
    state, step, least = np.ones(size), np.zeros(size), math.inf
    for _ in range(_MOST_TRIALS):
        trial = state * np.exp(step)
        found = np.array(system(trial.tolist() + constants))
        misses = found[size * size :]
        if not (cost := misses[:size] @ misses[:size]) < least:
            step /= 2
            continue
        inverse = np.linalg.inv(found[: size * size].reshape(size, size) * trial)
        state, least, step = trial, cost, inverse @ -misses[:size]
        length = max(map(abs, step.tolist()))
        if length < LAST_STEP:
            sound = np.abs(inverse).max() < ILL_POSED and np.abs(misses).max() < _LAST_MISS
            return state + state * step if sound else None
        if length > _LONGEST_STEP:
            step *= _LONGEST_STEP / length
    return None


@lru_cache(maxsize=64)
def _constants(balances: tuple[Expr, ...], parameters: frozenset[str]) -> tuple[Expr, ...]:
    """The largest parts that are made of parameters alone."""
    parts = (arg for node in walk(balances) if not node.names <= parameters for arg in node.args)
    return tuple(dict.fromkeys(part for part in parts if part.names and part.names <= parameters))


@lru_cache(maxsize=64)
def _proved_system(
    balances: tuple[Expr, ...], names: tuple[str, ...], constants: tuple[Expr, ...], signs: tuple[int, ...]
) -> System | None:
    """The Jacobian of log(gains/losses), then its values, if constants of these signs allow just one root.

    The first balances make a square system, and the rest follow from them.
    """
    sizes = [symbol(f"constant#{index}") for index in range(len(constants))]
    values = (-size if sign < 0 else sign * size for sign, size in zip(signs, sizes, strict=True))
    signed = dict(zip(constants, values, strict=True))
    written = rewrite(balances, lambda node, _: signed.get(node))
    balances = tuple(written[balance] for balance in balances)
    arguments = (*names, *(size.name for size in sizes))
    sides = gains_and_losses(balances, arguments, frozenset())
    ratios = [gains / losses for gains, losses in zip(sides, sides[len(balances) :], strict=False)]
    square, forms = ratios[: len(names)], _forms(ratios, names)
    if not forms.keys() >= {*square} or not all(ratio.names <= {*arguments} for ratio in ratios):
        return None
    low, high = np.stack([forms[ratio][1] for ratio in square], axis=1)
    slopes = np.where(low >= 0, np.sign(high), np.where(high <= 0, -1, np.nan))
    if not _has_one_root(slopes, balances, names):
        return None
    logs = tuple(apply("log", ratio) for ratio in ratios)
    evaluator = Evaluator([*partials(logs[: len(names)], names), *logs])
    return lambda numbers: evaluator(dict(zip(arguments, numbers, strict=True)))


def _forms(expressions: Sequence[Expr], names: Sequence[str]) -> dict[Expr, Form]:
    """Of each node that is known to keep one sign, and never to be 0, where all symbols are positive."""
    forms: dict[Expr, Form] = {}
    for node in walk(expressions):
        if node.op == "symbol" or (node.op == "number" and 0 < abs(node.value) < math.inf):
            own = [float(node.name == name) for name in names]
            forms[node] = math.copysign(1, node.value), np.array([own, own])
        known = node.args and all(arg in forms for arg in node.args)
        if known and (form := _combined(node, forms[node.args[0]], forms[node.args[-1]])):
            forms[node] = form
    return forms


def _combined(node: Expr, left: Form, right: Form) -> Form | None:
    (sign, a), (other, b), op = left, right, node.op
    if op == "neg":
        return -sign, a
    if op in ("*", "/"):
        return sign * other, a + (b if op == "*" else -b[::-1])
    if op in ("+", "-") and sign == (other if op == "+" else -other):  # a weighted mean of the two
        return sign, np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])
    if sign > 0 and (op == "sqrt" or (op == "^" and node.args[1].op == "number")):
        return 1, np.sort(a * (0.5 if op == "sqrt" else node.args[1].value), axis=0)
    if op == "exp" or (op == "^" and sign > 0 and not b.any()):
        # The elasticity is multiplied by a factor of which only the sign is known.
        low, high = np.sort(a * other, axis=0)
        return 1, np.array([np.where(low < 0, -np.inf, 0), np.where(high > 0, np.inf, 0)])
    return None


def _has_one_root(slopes: np.ndarray, balances: Sequence[Expr], names: Sequence[str]) -> bool:
    """At most one, given that the Jacobian is regular at some root. A slope's sign is NaN if unknown."""
    rows, free = list(range(len(names))), list(range(len(names)))
    # A balance that is monotonic in the one unknown that is left in it settles that unknown.
    while settling := [
        row for row in rows if np.count_nonzero(own := slopes[row, free]) == 1 and np.isfinite(own).all()
    ]:
        rows.remove(settling[0])
        free = [column for column in free if slopes[settling[0], column] == 0]
    left = {names[column] for column in free}
    factors = (slope_in(balances[row], name) for row in rows for name in left)
    if all(factor and factor.names.isdisjoint(left) for factor in factors):  # the rest are linear
        return True
    if len(free) > _MOST_COUPLED:
        return False
    terms = [
        slopes[rows, order].prod() * (-1) ** sum(one > other for one, other in combinations(order, 2))
        for order in permutations(free)
        if slopes[rows, order].all()
    ]
    return abs(sum(terms)) == len(terms) > 0  # those of the determinant all have one sign
