"""The functions and comparisons that a formula may use, in terms of the graph's own operations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from spatialnpz._errors import InputError

from .graph import FUNCTIONS, ONE, ZERO, Expr, apply

# A run file that declares one of these names keeps its own meaning for it.
YIELDING = frozenset({"acos", "asin", "atan2", "erf", "log2", "floor", "sign", "mod", "if"})


def _at_least(a: Expr, b: Expr) -> Expr:
    """In a >= max(a, c) the difference is 0 over a whole range, so it becomes the a >= c that it means."""
    for own, extreme, op in ((a, b, "max"), (b, a, "min")):
        rivals = [extreme]
        while split := next((rival for rival in rivals if rival.op == op), None):
            rivals = [*(rival for rival in rivals if rival is not split), *split.args]
        if own in rivals:
            margins = (a - rival if op == "max" else rival - b for rival in rivals if rival is not own)
            return reduce(Expr.__mul__, (apply("step", margin) for margin in margins), ONE)
    return apply("step", a - b)


_COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    ">=": _at_least,
    "<=": lambda a, b: _at_least(b, a),
    ">": lambda a, b: 1 - _at_least(b, a),
    "<": lambda a, b: 1 - _at_least(a, b),
}


def compared(operators: Sequence[str], args: Sequence[Expr]) -> Expr:
    """1 or 0. A chain such as a < b < c holds if each of its links does."""
    links = (_COMPARISONS[op](a, b) for op, a, b in zip(operators, args, args[1:], strict=False))
    return reduce(Expr.__mul__, links)


def truth(test: Expr) -> Expr:
    """1 where `test` is not 0, and 0 where it is. Conditions joined by * or + keep their own switches."""
    if is_condition(test):
        return test
    if test.op == "+" and all(map(is_condition, test.args)):
        return 1 - (1 - test.args[0]) * (1 - test.args[1])
    return compared([">"], [test, ZERO]) + compared(["<"], [test, ZERO])


def is_condition(test: Expr) -> bool:
    parts = [test]
    for part in parts:
        if part.op in ("*", "min", "max") or (part.op == "-" and part.args[0] is ONE):
            parts += [arg for arg in part.args if arg not in parts]
        elif part.op == "take":
            parts.append(part.args[0])
        elif part.op != "step" and (part.names or not np.isin(part.value, (0, 1)).all()):
            return False
    return True


_DERIVED: dict[str, Callable[..., Expr]] = {
    "sign": lambda a: apply("step", a) - apply("step", -a),
    "mod": lambda a, b: a - b * apply("floor", a / b),
    "if": lambda test, yes, no: apply("if", truth(test), yes, no),
}
_ARGUMENTS = {"atan2": "y, x", "mod": "a, b", "if": "test, a, b"}
FUNCTION_NAMES = (*FUNCTIONS, "sign", "mod")


def standard_function(word: str, args: list[Expr]) -> Expr:
    if word in ("min", "max"):
        if len(args) < 2:
            raise InputError(f"{word}() takes two or more arguments.")
        return reduce(partial(apply, word), args)
    if word in _ARGUMENTS and len(args) != _ARGUMENTS[word].count(",") + 1:
        raise InputError(f"write {word}({_ARGUMENTS[word]}).")
    if word not in _ARGUMENTS and len(args) != 1:
        raise InputError(f"{word}() takes one argument, not {len(args)}.")
    return _DERIVED.get(word, partial(apply, word))(*args)
