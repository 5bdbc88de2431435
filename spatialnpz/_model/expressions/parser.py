"""Text to expression, by a fixed grammar. Nothing that a user writes is run as Python."""

import math
import re
import unicodedata
from collections.abc import Callable

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._files.text import INVISIBLE, MINUS_SIGNS

from .graph import FUNCTIONS, Expr, apply, number

NAME = re.compile(r"[^\W\d_]\w*")
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME.pattern}|\*\*|\S)")
# What a PDF or a word processor makes of operators.
_TYPESET = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys(INVISIBLE, "")
    | {"ˆ": "^"}
)
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_HINTS = {
    ",": "Write a decimal point, not a comma.",
    ".": "Write functions without a prefix, as in exp(x), and numbers with one point.",
    "=": "Give the right-hand side alone. For a condition, use step(a - b), which is 1 where a ≥ b.",
    **dict.fromkeys("<>≤≥?", "For a condition, use step(a - b), which is 1 where a ≥ b."),
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys("_\\", "A name starts with a letter."),
    ")": "Check that the brackets match and that no operand is missing.",
    "|": "Write abs(x).",
    "√": "Write sqrt(x).",
    "#": "Put a comment after the closing quote.",
}


def tokens(text: str) -> list[str]:
    text = _RAISED.sub(lambda power: f"^({power[0].translate(_LOWERED)})", text.translate(_TYPESET))
    return _TOKEN.findall(unicodedata.normalize("NFC", text).rstrip())


def parse(text: str, name: Callable[[str], Expr], call: Callable[[str, list[Expr]], Expr]) -> Expr:
    """Parse `text`. `name` resolves a name, and `call` any call but those of the standard functions."""
    if len(text) > _limits.EXPRESSION_LENGTH:
        raise InputError(
            f"an expression may have {_limits.EXPRESSION_LENGTH} characters. Split it into [definitions]."
        )
    parser = _Parser(tokens(text), name, call)
    expression = parser.sum()
    parser.expect("")
    return expression


class _Parser:
    def __init__(
        self, words: list[str], name: Callable[[str], Expr], call: Callable[[str, list[Expr]], Expr]
    ) -> None:
        self.words = ["", *reversed(words)]  # a stack, with "" for the end
        self.name = name
        self.call = call
        self.depth = 0

    def take(self, *wanted: str) -> str:
        return self.words.pop() if self.words[-1] in wanted else ""

    def expect(self, wanted: str) -> None:
        found = self.words.pop()
        if found == wanted:
            return
        if not found:
            raise InputError("a bracket is not closed. Add ')'.")
        if found[0].isalnum() or found == "(":
            raise InputError(f"an operator is missing before '{found}'. Write products with *.")
        hint = _HINTS.get(found, "Use numbers, names, + - * / ^ and round brackets.")
        raise InputError(f"'{found}' is out of place. {hint}")

    def sum(self) -> Expr:
        result = self.product()
        while op := self.take("+", "-"):
            result = apply(op, result, self.product())
        return result

    def product(self) -> Expr:
        result = self.power()
        while op := self.take("*", "/"):
            result = apply(op, result, self.power())
        return result

    def power(self) -> Expr:
        """A signed power: -2^2 is -4, 2^-1 is 0.5 and 2^3^2 is 2^9."""
        self.depth += 1
        if self.depth > _limits.EXPRESSION_NESTING:
            raise InputError(
                f"an expression may nest {_limits.EXPRESSION_NESTING} deep. Split it into [definitions]."
            )
        if sign := self.take("+", "-"):
            result = self.power() if sign == "+" else -self.power()
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = result ** self.power()
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        word = self.words.pop()
        if word == "(":
            inner = self.sum()
            self.expect(")")
            return inner
        if NAME.fullmatch(word):
            if self.words[-1] == ".":  # before the name is looked up, since `np` is no slip of the pen
                self.expect("")
            return self.function(word) if self.take("(") else self.name(word)
        if re.match(r"\.?[0-9]", word):
            if not math.isfinite(float(word)):
                raise InputError(f"{word[:30]} is too large for a floating-point number.")
            return number(float(word))
        where = f"'{word}' is out of place" if word else "the expression ends too early"
        hint = _HINTS.get(word, "A number, a name or '(' belongs there.")
        raise InputError(f"{where}. {hint}")

    def function(self, word: str) -> Expr:
        args = [] if self.words[-1] == ")" else [self.sum()]
        while self.take(","):
            args.append(self.sum())
        self.expect(")")
        if word not in FUNCTIONS:
            return self.call(word, args)
        if word in ("min", "max"):
            if len(args) < 2:
                raise InputError(f"{word}() takes two or more arguments.")
            for arg in args[1:]:
                args[0] = apply(word, args[0], arg)
            return args[0]
        if len(args) != 1:
            raise InputError(f"{word}() takes one argument, not {len(args)}.")
        return apply(word, args[0])
