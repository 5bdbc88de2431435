"""Text to a tree as written, and that tree to an expression. Nothing that a user writes is run as Python.

New syntax needs a rule in `_Grammar`, and a case for its kind of node in `_build` and in `typeset._set`.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Container
from functools import lru_cache
from typing import Literal, NamedTuple

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._files.text import INVISIBLE, MINUS_SIGNS

from .functions import FUNCTION_NAMES, YIELDING, compared, standard_function
from .graph import Expr, apply, number

Name = Callable[[str], Expr]
Call = Callable[[str, list[Expr]], Expr]
Pick = Callable[[str, list[Expr], list[Expr] | None], Expr]  # a name, its classes, and any lag
NAME = re.compile(r"[^\W\d_]\w*")
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME.pattern}|\*\*|[<>]=|\S)")
# What a PDF or a word processor makes of operators.
_TYPESET = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys(INVISIBLE, "")
    | {"ˆ": "^", "≤": "<=", "≥": ">="}
)
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_HINTS = {
    ",": "Write a decimal point, not a comma.",
    ".": "Write functions without a prefix, as in exp(x), and numbers with one point.",
    "=": "Give the right-hand side alone. For a condition, use <, <=, > or >=.",
    **dict.fromkeys("?:", "Write if(test, a, b)."),
    **dict.fromkeys("&!", "Write (a < b)*(c < d) for 'and', and 1 - (a < b) for 'not'."),
    "%": "Write mod(a, b).",
    **dict.fromkeys("[]{}", "Use round brackets. Square ones follow a name, to pick a class."),
    **dict.fromkeys("_\\", "A name starts with a letter."),
    ")": "Check that the brackets match and that no operand is missing.",
    "|": "Write abs(x).",
    "√": "Write sqrt(x).",
    "#": "Put a comment after the closing quote.",
}


def tokens(text: str) -> list[str]:
    text = _RAISED.sub(lambda power: f"^({power[0].translate(_LOWERED)})", text.translate(_TYPESET))
    return _TOKEN.findall(unicodedata.normalize("NFC", text).rstrip())


class Node(NamedTuple):
    """Part of a formula as it was written, which the graph forgets: names, brackets and order.

    A chain such as a + b - c is one node, so that a tree is only as deep as its text is nested.
    """

    kind: Literal[
        "number", "name", "call", "pick", "brackets", "sign", "power", "product", "sum", "comparison"
    ]
    words: tuple[str, ...] = ()  # the number, name or sign; in a chain, the operators between the parts
    parts: tuple["Node", ...] = ()  # of a pick: the name or call, then what stands in the square brackets


@lru_cache(maxsize=256)
def read_tree(text: str) -> Node:
    if len(text) > _limits.EXPRESSION_LENGTH:
        raise InputError(
            f"an expression may have {_limits.EXPRESSION_LENGTH} characters. Split it into [definitions]."
        )
    grammar = _Grammar(tokens(text))
    tree = grammar.expression()
    grammar.expect("")
    return tree


def parse(text: str, name: Name, call: Call, pick: Pick, declared: Container[str] = ()) -> Expr:
    """Parse `text`. `name` resolves a name, and `call` any call but those of the standard functions."""

    def any_call(word: str, args: list[Expr]) -> Expr:
        standard = word in FUNCTION_NAMES and not (word in YIELDING and word in declared)
        return (standard_function if standard else call)(word, args)

    return _build(read_tree(text), name, any_call, pick)


class _Grammar:
    """One method for each level of precedence, the loosest first."""

    def __init__(self, words: list[str]) -> None:
        self.words = ["", *reversed(words)]  # a stack, with "" for the end
        self.depth = 0

    def take(self, *wanted: str) -> str:
        return self.words.pop() if self.words[-1] in wanted else ""

    def expect(self, wanted: str) -> None:
        found = self.words.pop()
        if found == wanted:
            return
        if not found:
            raise InputError(f"a bracket is not closed. Add '{wanted}'.")
        if found[0].isalnum() or found == "(":
            raise InputError(f"an operator is missing before '{found}'. Write products with *.")
        hint = _HINTS.get(found, "Use numbers, names, + - * / ^ and round brackets.")
        raise InputError(f"'{found}' is out of place. {hint}")

    def chain(
        self, kind: Literal["product", "sum", "comparison"], operand: Callable[[], Node], *wanted: str
    ) -> Node:
        operators, parts = [], [operand()]
        while operator := self.take(*wanted):
            operators.append(operator)
            parts.append(operand())
        return Node(kind, tuple(operators), tuple(parts)) if operators else parts[0]

    def expression(self) -> Node:
        return self.chain("comparison", self.sum, "<", "<=", ">", ">=")

    def sum(self) -> Node:
        return self.chain("sum", self.product, "+", "-")

    def product(self) -> Node:
        return self.chain("product", self.power, "*", "/")

    def power(self) -> Node:
        """A signed power: -2^2 is -4, 2^-1 is 0.5 and 2^3^2 is 2^9."""
        self.depth += 1
        if self.depth > _limits.EXPRESSION_NESTING:
            raise InputError(
                f"an expression may nest {_limits.EXPRESSION_NESTING} deep. Split it into [definitions]."
            )
        if sign := self.take("+", "-"):
            result = Node("sign", (sign,), (self.power(),))
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = Node("power", ("^",), (result, self.power()))
        self.depth -= 1
        return result

    def atom(self) -> Node:
        word = self.words.pop()
        if word == "(":
            inner = self.expression()
            self.expect(")")
            return Node("brackets", (), (inner,))
        if NAME.fullmatch(word):
            return self.named(word)
        if re.match(r"\.?[0-9]", word):
            if not math.isfinite(float(word)):
                raise InputError(f"{word[:30]} is too large for a floating-point number.")
            return Node("number", (word,))
        where = f"'{word}' is out of place" if word else "the expression ends too early"
        hint = _HINTS.get(word, "A number, a name or '(' belongs there.")
        raise InputError(f"{where}. {hint}")

    def named(self, word: str) -> Node:
        """P[j](t - lag) and P(t - lag)[j] are the same."""
        classes = self.arguments("]") if self.take("[") else None
        node = Node("call", (word,), self.arguments(")")) if self.take("(") else Node("name", (word,))
        if classes is None and self.take("["):
            classes = self.arguments("]")
        return node if classes is None else Node("pick", (word,), (node, *classes))

    def arguments(self, closing: str) -> tuple[Node, ...]:
        found = [] if self.words[-1] == closing else [self.expression()]
        while self.take(","):
            found.append(self.expression())
        self.expect(closing)
        return tuple(found)


def _build(node: Node, name: Name, call: Call, pick: Pick) -> Expr:
    args = [_build(part, name, call, pick) for part in node.parts[node.kind == "pick" :]]
    match node.kind:
        case "pick":
            lag = [_build(part, name, call, pick) for part in node.parts[0].parts]
            return pick(node.words[0], args, lag if node.parts[0].kind == "call" else None)
        case "number":
            return number(float(node.words[0]))
        case "name":
            return name(node.words[0])
        case "call":
            return call(node.words[0], args)
        case "brackets":
            return args[0]
        case "sign":
            return -args[0] if node.words[0] == "-" else args[0]
        case "comparison":
            return compared(node.words, args)
        case "power" | "product" | "sum":
            result = args[0]
            for operator, arg in zip(node.words, args[1:], strict=True):
                result = apply(operator, result, arg)
            return result
