"""Symbolic derivatives of expressions, and bounds on their rounding error."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache

import numpy as np

from .arrays import REARRANGING
from .graph import (
    ONE,
    ZERO,
    Evaluator,
    Expr,
    apply,
    carried,
    is_positive,
    number,
    rewrite,
    substitute,
    symbol,
    walk,
)

# Each gives the partial derivatives of a node `f` by its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "+": lambda f, a, b: (ONE, ONE),
    "-": lambda f, a, b: (ONE, -ONE),
    "*": lambda f, a, b: (b, a),
    "/": lambda f, a, b: (1 / b, -f / b),
    "^": lambda f, a, b: (b * a ** (b - 1), f * apply("log", a)),
    "neg": lambda f, a: (-ONE,),
    "exp": lambda f, a: (f,),
    "log": lambda f, a: (1 / a,),
    "log10": lambda f, a: (1 / (a * math.log(10)),),
    "sqrt": lambda f, a: (0.5 / f,),
    "abs": lambda f, a: (2 * apply("step", a) - 1,),
    "sin": lambda f, a: (apply("cos", a),),
    "cos": lambda f, a: (-apply("sin", a),),
    "tan": lambda f, a: (1 + f * f,),
    "sinh": lambda f, a: (apply("cosh", a),),
    "cosh": lambda f, a: (apply("sinh", a),),
    "tanh": lambda f, a: (1 - f * f,),
    "asinh": lambda f, a: (1 / apply("sqrt", 1 + a * a),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "min": lambda f, a, b: (apply("step", b - a), 1 - apply("step", b - a)),
    "max": lambda f, a, b: (apply("step", a - b), 1 - apply("step", a - b)),
    "step": lambda f, a: (ZERO,),
    "floor": lambda f, a: (ZERO,),
    "acos": lambda f, a: (-1 / apply("sqrt", 1 - a * a),),
    "asin": lambda f, a: (1 / apply("sqrt", 1 - a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
    "log2": lambda f, a: (1 / (a * math.log(2)),),
}


def directional_derivative(expression: Expr, direction: Mapping[str, Expr]) -> Expr:
    """The rate of change of `expression` when each named symbol changes at the rate given."""
    return directional_derivatives([expression], direction)[expression]


def directional_derivatives(
    expressions: Sequence[Expr], direction: Mapping[str, Expr], keep_zeros: bool = False
) -> dict[Expr, Expr]:
    """Return that rate of change for every node under these.

    With `keep_zeros`, an argument that does not change adds 0 even if its slope is infinite, as in sqrt(0).
    """
    change: dict[Expr, Expr] = {}
    moving = frozenset(direction)
    for node in walk(expressions):
        if node.names.isdisjoint(moving):
            change[node] = ZERO
        elif node.op == "symbol":
            change[node] = direction[node.name]
        elif node.op in REARRANGING:
            change[node] = carried(node, change)
        elif node.op == "or else":
            change[node] = apply("or else", *(change[arg] for arg in node.args))
        elif node.op == "if":  # by choices, not products, so that a branch not taken spoils nothing
            test, yes, no = node.args
            blending = apply("if", is_positive(apply("abs", change[test])), (yes - no) * change[test], 0)
            change[node] = apply("if", test, change[yes], change[no]) + blending
        elif node.op == "+":  # most of a long rate, so it is spared the general rule's products
            change[node] = change[node.args[0]] + change[node.args[1]]
        else:
            change[node] = ZERO
            for partial, arg in zip(_PARTIALS[node.op](node, *node.args), node.args, strict=True):
                term = partial * change[arg]
                if keep_zeros and node.op in ("sqrt", "^", "asin", "acos"):
                    term = apply("if", is_positive(apply("abs", change[arg])), term, 0)
                change[node] += term
    return change


@lru_cache(maxsize=4096)
def derivative(expression: Expr, name: str) -> Expr:
    if expression.op == "take":  # the classes of a field share the work
        return apply("take", derivative(expression.args[0], name), *expression.args[1:])
    return directional_derivative(expression, {name: ONE})


def constant_slopes(
    rates: tuple[Expr, ...], names: tuple[str, ...], parameters: Mapping[str, float]
) -> dict[str, Expr]:
    """Return each rate's derivative by its own name, if parameters alone decide them all; otherwise none."""
    if len(names) == 1:
        slope = derivative(rates[0], names[0])
        return {names[0]: slope} if slope.names <= parameters.keys() else {}
    changes, used = _changes(rates, names)
    if not used <= parameters.keys():
        return {}
    seeds = {f"seed#{name}": row for name, row in zip(names, np.eye(len(names)), strict=True)}
    found = zip(names, changes({name: parameters[name] for name in used} | seeds), strict=True)
    return {name: number(np.broadcast_to(row, len(names))[k]) for k, (name, row) in enumerate(found)}


@lru_cache(maxsize=64)
def _changes(rates: tuple[Expr, ...], names: tuple[str, ...]) -> tuple[Evaluator, frozenset[str]]:
    """How they change with these names, each at its own seed's rate; and on what else that depends."""
    seeds = {name: symbol(f"seed#{name}") for name in names}
    change = directional_derivatives(rates, seeds)
    used = frozenset[str]().union(*{change[rate].names for rate in rates})
    return Evaluator([change[rate] for rate in rates]), used - {seed.name for seed in seeds.values()}


def is_arithmetic(expressions: Sequence[Expr]) -> bool:
    return all(node.op in ("number", "symbol", "+", "-", "*", "/", "neg") for node in walk(expressions))


def slope_in(expression: Expr, name: str) -> Expr | None:
    """Its derivative by that name if it is a straight line in it, with no jump; otherwise None."""
    if any(node.op in ("step", "floor") and name in node.names for node in walk([expression])):
        return None
    slope = derivative(expression, name)
    return None if name in slope.names else slope


def _uncancelled(node: Expr) -> tuple[Expr, str, Expr] | None:
    """Return (a, f, x) if the node is a f(x) for f = log1p or expm1, but written so that it cancels."""
    if node.op == "log" and node.args[0].op == "+" and ONE in node.args[0].args:
        return ONE, "log1p", node.args[0].args[node.args[0].args[0] is ONE]
    for sign, (whole, part) in ((-1, node.args), (1, node.args[::-1])) if node.op == "-" else ():
        for factor, power in (part.args, part.args[::-1]) if part.op == "*" else ((ONE, part),):
            if factor is whole and power.op == "exp":  # as in Ivlev's grazing
                return -whole if sign < 0 else whole, "expm1", power.args[0]
    return None


def without_cancellation(expressions: Sequence[Expr]) -> list[Expr]:
    """Rewrite log(1 + x) and a - a exp(x), which as written lose all digits when a population is small."""

    def exact(node: Expr, args: list[Expr]) -> Expr | None:
        found = node.op in ("log", "-") and _uncancelled(apply(node.op, *args))
        return found[0] * apply(*found[1:]) if found else None

    new = rewrite(expressions, exact)
    return [new[expression] for expression in expressions]


@lru_cache(maxsize=4096)
def vanishes_with(expression: Expr, name: str) -> bool:
    """Whether its form shows that it is 0 wherever that symbol is."""
    if expression.op != "take":
        return substitute(expression, {name: ZERO}) is ZERO
    shared, *place = expression.args
    lists = (node for node in walk([shared]) if node.op == "list" and node.free == shared.free)
    return any(
        apply("take", own, *place) is symbol(name) and _vanishes_in_class(shared, own) for own in lists
    )


@lru_cache(maxsize=256)
def _vanishes_in_class(shared: Expr, own: Expr) -> bool:
    def emptied(node: Expr, _: list[Expr]) -> Expr | None:
        others = node.op in ("take", "list") or not {*own.free} <= {*node.free}
        return ZERO if node is own else node if others else None

    return rewrite([shared], emptied)[shared] is ZERO


@lru_cache(maxsize=256)
def rounding_scale(expression: Expr) -> Expr:
    """The size of the terms that cancel in `expression`: times the machine epsilon, its rounding error."""
    return rounding_scales([expression])[expression]


def rounding_scales(expressions: Sequence[Expr], held: Collection[Expr] = ()) -> dict[Expr, Expr]:
    """The same for every node under these. Those that are `held` stand for a step."""
    scale: dict[Expr, Expr] = {}
    whole = {ONE, *held}  # made of steps, whose sums and products are exact, as 1 - step(x) is
    for node in walk(expressions):
        sizes = [scale[arg] for arg in node.args]
        if node.op == "step" or (node.op in ("+", "-", "*") and whole.issuperset(node.args)):
            whole.add(node)
        if node.op == "-" and whole.issuperset(node.args):
            on_ramps = (size - apply("abs", arg) for size, arg in zip(sizes, node.args, strict=True))
            scale[node] = apply("abs", node) + sum(on_ramps, ZERO)
        elif exact := _uncancelled(node):
            scale[node] = apply("abs", exact[0]) * apply("min", scale[exact[2]], 1) + apply("abs", node)
        elif node.op in ("+", "-"):
            scale[node] = sizes[0] + sizes[1]
        elif node.op in ("min", "max"):  # only the argument that is taken counts, however large the other
            first, second = _PARTIALS[node.op](node, *node.args)
            scale[node] = first * sizes[0] + second * sizes[1]
        elif node.op in REARRANGING:
            scale[node] = carried(node, scale)
        elif node.op == "or else":
            scale[node] = apply("or else", *sizes)
        elif node.op == "if":
            scale[node] = apply("abs", apply("if", node.args[0], sizes[1], sizes[2]))
        elif node.op == "*":
            left, right = (apply("abs", arg) for arg in node.args)
            scale[node] = apply("max", sizes[0] * right, left * sizes[1])
        elif node.op == "/":
            scale[node] = sizes[0] / apply("abs", node.args[1])
        elif node.op in ("neg", "abs"):
            scale[node] = sizes[0]
        elif node.op in ("log", "log10", "log2", "acos"):  # these are 0 where their argument is not
            scale[node] = apply("abs", node) + number(1)
        elif node.op in ("sin", "cos"):  # late in a run the phase is large, but it is rounded only once
            own = apply("min", sizes[0], 1) if node.op == "sin" else apply("abs", node) + ONE
            scale[node] = own + sizes[0] / 16
        elif node.op in ("tanh", "atan"):
            scale[node] = apply("min", sizes[0], 1)
        else:
            scale[node] = apply("abs", node)
    return scale
