"""Expressions as straight-line code: a list of instructions, which the solver compiles.

An instruction is an operation's name followed by its operands. For an operator or a function these are the
positions of earlier instructions. `("output", k, position)` stores the value of the k-th expression, and
`("literal", value)` is a number that is compiled in. The caller chooses the instructions that read symbols
and all other numbers. So the code holds no user's text, and depends only on the form of the expressions.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .calculus import without_cancellation
from .graph import ONE, ZERO, Expr, rewrite, walk

Instruction = tuple[Any, ...]
Code = tuple[Instruction, ...]
_MULTIPLIED_OUT = range(2, 9)  # exponents for which products are quicker than pow()
_LITERAL_EXPONENTS = (0.5, -1.0)  # LLVM turns these into a square root and a division


def _multiplied_out(node: Expr, args: list[Expr]) -> Expr | None:
    if node.op == "^" and args[1].op == "number" and args[1].value in _MULTIPLIED_OUT:
        return math.prod(args[:1] * int(args[1].value), start=ONE)
    return None


def emit(
    expressions: Sequence[Expr | None],
    read_symbol: Mapping[str, Instruction],
    read_number: Callable[[float], Instruction],
) -> Code:
    """Return the code that computes and outputs each expression that is not None.

    `read_number` is called for each use of a number, so that the code is the same whether or not two
    numbers happen to be equal.
    """
    wanted = {place: expression for place, expression in enumerate(expressions) if expression}
    exact = without_cancellation(list(wanted.values()))
    final = rewrite(exact, _multiplied_out)
    outputs: dict[Expr, list[int]] = {}
    for place, expression in zip(wanted, exact, strict=True):
        outputs.setdefault(final[expression], []).append(place)
    code: list[Instruction] = []
    positions: dict[Expr, int] = {}

    def add(instruction: Instruction) -> int:
        code.append(instruction)
        return len(code) - 1

    def position(node: Expr, is_exponent: bool = False) -> int:
        if node.op != "number":
            return positions[node]
        is_literal = node is ZERO or (is_exponent and node.value in _LITERAL_EXPONENTS)
        return add(("literal", node.value) if is_literal else read_number(node.value))

    for node in walk(outputs):
        if node.op == "symbol":
            positions[node] = add(read_symbol[node.name])
        elif node.op != "number":
            operands = [position(arg, node.op == "^" and k == 1) for k, arg in enumerate(node.args)]
            positions[node] = add((node.op, *operands))
        for place in outputs.get(node, ()):
            add(("output", place, position(node)))
    return tuple(code)
