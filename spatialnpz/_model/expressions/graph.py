"""Expressions as a graph of shared nodes, and their evaluation with NumPy.

Equal subexpressions are one object, so `is` compares them, chains of definitions do not multiply
in size, and generated code computes each once. No walk recurses, so depth cannot overflow the stack.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .arrays import REARRANGING, Indices, array_rule, free_indices, matrix_product, shape_of


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _choose(test: Any, yes: Any, no: Any) -> Any:
    """`test` is 1 or 0, but for a state that slides along a switch, which gets a blend of the two."""
    return np.where(test == 0, no, np.where(test == 1, yes, no + test * (yes - no)))[()]


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "or else": lambda first, second: _choose(np.isnan(first), second, first),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "min": np.minimum,
    "max": np.maximum,
    "step": lambda value: np.heaviside(value, 1.0),
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan2": np.arctan2,
    "erf": _erf,
    "log2": np.log2,
    "floor": np.floor,
    "if": _choose,
}
# Of a whole profile. The second argument is the symbol GRID, whose value is the domain.
GRID = "@grid"
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "above": lambda values, domain: domain.above(values),
    "integral": lambda values, domain: domain.integral(values),
    "top": lambda values, domain: domain.at_wall(values, 0),
    "bottom": lambda values, domain: domain.at_wall(values, 1),
}
_APPLY = OPERATORS | FUNCTIONS | REDUCTIONS


class Expr:
    """A node: a "number", a "symbol", or an operator or function `op` applied to `args`.

    Over classes there are also the nodes of `arrays.py`, and `free` has the indices on which it depends.
    """

    __slots__ = ("__weakref__", "args", "free", "name", "names", "op", "value")
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def __init__(self, op: str, args: tuple[Expr, ...] = (), value: Any = 0.0, name: str = "") -> None:
        self.op = op
        self.args = args
        self.value = value
        self.name = name
        named = [arg.names for arg in args if arg.names] or [frozenset([name] if name else [])]
        self.names: frozenset[str] = named[0].union(*named[1:]) if len(named) > 1 else named[0]
        self.free: Indices = free_indices(op, args)

    def __add__(self, other: Expr | float) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("^", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


_NODES: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def _shared(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, name: str = "") -> Expr:
    key = (op, value, name, *map(id, args))
    return _NODES.get(key) or _NODES.setdefault(key, Expr(op, args, value, name))


def number(value: float) -> Expr:
    return _shared("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return _shared("symbol", name=name)


def table(free: Indices, values: np.ndarray) -> Expr:
    values = np.broadcast_to(values, shape_of(free)) + 0.0
    if not free or not values.any():
        return number(values.flat[0])
    node = Expr("table", value=values)
    node.free = free
    return _NODES.setdefault(("table", free, values.tobytes()), node)


ZERO = number(0)
ONE = number(1)


def apply(op: str, *operands: Expr | float) -> Expr:
    """`op` of the operands, with constants folded and zeros and ones dropped."""
    args = tuple(arg if isinstance(arg, Expr) else number(arg) for arg in operands)
    if op in REARRANGING:
        return _rearranged(op, args)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_APPLY[op](*(np.float64(arg.value) for arg in args)))
    if not any(arg.names for arg in args):
        return _folded(op, args)
    left, right = args[0], args[-1]
    if (op in ("+", "-") and right is ZERO) or (op in ("*", "/", "^") and right is ONE):
        return left
    if (op == "+" and left is ZERO) or (op == "*" and left is ONE):
        return right
    if (op in ("*", "/") and left is ZERO) or (op == "*" and right is ZERO):
        return ZERO
    if op == "if" and (left in (ZERO, ONE) or args[1] is right):
        return args[1] if left is ONE else right
    if op == "-" and left is ZERO:
        return -right
    if op == "^" and right is ZERO:
        return ONE
    if op == "neg" and left.op == "neg":
        return left.args[0]
    return _shared(op, args)


def _folded(op: str, args: tuple[Expr, ...]) -> Expr:
    with np.errstate(all="ignore"):
        values = array_rule(op, args, _APPLY.get(op))(*(arg.value for arg in args))
    return table(free_indices(op, args), values)


def _rearranged(op: str, args: tuple[Expr, ...]) -> Expr:
    source = args[0]
    if op == "sum" and args[1].free[0] not in source.free:
        return args[1].free[0].size * source
    if op == "take":
        pairs = dict(zip(args[1::2], args[2::2], strict=True))
        for index, place in pairs.items():
            if place is ZERO:
                return ZERO
            if index.free[0] not in source.free:
                rest = [arg for pair in pairs.items() if pair[0] is not index for arg in pair]
                inner = apply("take", source, *rest)
                return inner if np.all(place.value) else apply("if", is_positive(place), inner, 0)
        if all(index is place for index, place in pairs.items()):
            return source
        if source.op in ("list", "take") and not any(place.free for place in pairs.values()):
            return _picked(source, args[1:])
    return _shared(op, args) if any(arg.names for arg in args) else _folded(op, args)


def _picked(source: Expr, pairs: tuple[Expr, ...]) -> Expr:
    """One entry of a list, or of what is taken from elsewhere, so that P[3] is a plain symbol."""
    chosen = dict(zip(pairs[::2], pairs[1::2], strict=True))
    if source.op == "take":
        own = [apply("take", arg, *pairs) if k % 2 else arg for k, arg in enumerate(source.args[1:])]
        return apply("take", source.args[0], *own)
    item = 0
    for index in source.args[: len(chosen)]:
        item = item * index.free[0].size + int(chosen[index].value) - 1
    return source.args[len(chosen) + item]


def carried(node: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """A list, take or sum of these values of its operands. All three are linear."""
    operands = slice(len(node.free), None) if node.op == "list" else slice(1)
    args = list(node.args)
    args[operands] = [values[arg] for arg in args[operands]]
    return apply(node.op, *args)


def is_positive(expression: Expr) -> Expr:
    """1 where it is above 0, and otherwise 0."""
    return 1 - apply("step", -expression)


def standing_in(expression: Expr, names: Mapping[Expr, str]) -> Expr:
    """With a symbol in place of each of these nodes."""
    return _standing_in(expression, tuple(names.items())) if names else expression


@lru_cache(maxsize=1024)
def _standing_in(expression: Expr, pairs: tuple[tuple[Expr, str], ...]) -> Expr:
    symbols = {node: symbol(name) for node, name in pairs}
    return rewrite([expression], lambda node, _: symbols.get(node))[expression]


def walk(roots: Iterable[Expr]) -> Sequence[Expr]:
    """Every node under `roots` once, each after its arguments."""
    return _walk(tuple(roots))


# Remembered, like substitutions and derivatives, because a sweep repeats them for every point.
@lru_cache(maxsize=1024)
def _walk(roots: tuple[Expr, ...]) -> tuple[Expr, ...]:
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return tuple(done)


def rewrite(roots: Sequence[Expr], change: Callable[[Expr, list[Expr]], Expr | None]) -> dict[Expr, Expr]:
    """A new node for each old one. `change` gets it and its new arguments; None keeps its form."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        new[node] = change(node, args) or (apply(node.op, *args) if args else node)
    return new


def substitute(expression: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """`expression` with the named symbols replaced, all at once."""
    used = tuple((name, replacements[name]) for name in expression.names if name in replacements)
    return _substitute(expression, used) if used else expression


@lru_cache(maxsize=1024)
def _substitute(expression: Expr, pairs: tuple[tuple[str, Expr], ...]) -> Expr:
    if expression.op == "take":  # the classes of a field share the work
        return apply("take", _substitute(expression.args[0], pairs), *expression.args[1:])
    replacements = dict(pairs)
    return rewrite([expression], lambda node, _: replacements.get(node.name))[expression]


def _rule(node: Expr) -> tuple[Callable[..., Any], Sequence[Expr]]:
    """The function that gives its value, and the nodes whose values that takes."""
    if not node.free and node.op not in REARRANGING:
        return _APPLY[node.op], node.args
    body = node.args[0]
    if node.op == "sum" and body.op == "*" and (product := matrix_product(body.args, node.args[1].free[0])):
        return product, body.args
    return array_rule(node.op, node.args, _APPLY.get(node.op)), (body,) if node.op == "take" else node.args


class Evaluator:
    """Several expressions, prepared for repeated evaluation on numbers or arrays that broadcast."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        nodes = walk(expressions)
        place = {node: index for index, node in enumerate(nodes)}
        self._slots: list[Any] = [node.value if node.free else np.float64(node.value) for node in nodes]
        self._symbols = [(place[node], node.name) for node in nodes if node.op == "symbol"]
        needed, steps = set(expressions), []
        for node in reversed(nodes):
            if node.args and node in needed:
                function, args = _rule(node)
                needed.update(args)
                own = [place[arg] for arg in args]
                operands = (*own, -1, -1)[:3] if len(own) < 4 else (own, -2, -2)
                steps.append((place[node], function, *operands))
        self._steps: list[tuple[Any, ...]] = steps[::-1]
        self._results = [place[expression] for expression in expressions]

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """One result for each expression. Undefined operations give NaN or inf, silently."""
        slots = self._slots.copy()
        for index, name in self._symbols:
            value = values[name]
            slots[index] = np.float64(value) if isinstance(value, (float, int)) else value
        for index, function, first, second, third in self._steps:
            if second == -1:
                slots[index] = function(slots[first])
            elif second == -2:  # a list
                slots[index] = function(*(slots[arg] for arg in first))
            elif third < 0:
                slots[index] = function(slots[first], slots[second])
            else:
                slots[index] = function(slots[first], slots[second], slots[third])
        return [slots[index] for index in self._results]


# Equal expressions are one object, so this serves every problem with the same equations.
@lru_cache(maxsize=512)
def prepared(expressions: tuple[Expr, ...]) -> Evaluator:
    return Evaluator(expressions)


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Any:
    if expression.op == "number":
        return np.float64(expression.value)
    if expression.op == "symbol" and isinstance(value := values[expression.name], float):
        return np.float64(value)
    return prepared((expression,))(values)[0]
