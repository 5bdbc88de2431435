"""Expressions as LaTeX, as they were written: definitions by name, and nothing simplified.

The text has already passed the parser, so only its names, numbers and operators reach the LaTeX.
"""

import re
from typing import NamedTuple

from .parser import NAME, tokens

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_KNOWN_TO_LATEX = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")
_SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(5)


class _Piece(NamedTuple):
    latex: str
    rank: int  # how tightly it holds together

    def bracketed_below(self, rank: int) -> str:
        return rf"\left({self.latex}\right)" if self.rank < rank else self.latex


def latex_name(name: str) -> str:
    """gamma1 is γ₁, N_T has the subscript T, and a word stands upright."""
    stem, _, subscript = name.partition("_")
    if not subscript and (numbered := re.fullmatch(r"(\D+)(\d+)", name)):
        stem, subscript = numbered.groups()
    return f"{_word(stem)}_{{{_word(subscript)}}}" if subscript else _word(name)


def _word(word: str) -> str:
    if word in _GREEK.split():
        return f"\\{word}"
    word = word.replace("_", r"\_")
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def latex(formula: str | float, *, as_factor: bool = False) -> str:
    piece = _Typesetter(str(formula)).sum()
    return piece.bracketed_below(_PRODUCT) if as_factor else piece.latex


class _Typesetter:
    """Follows the parser's grammar, whose own result has lost the names and the order of writing."""

    def __init__(self, text: str) -> None:
        self.words = ["", *reversed(tokens(text))]

    def take(self, *wanted: str) -> str:
        return self.words.pop() if self.words[-1] in wanted else ""

    def sum(self) -> _Piece:
        result = self.product()
        while op := self.take("+", "-"):
            result = _Piece(f"{result.latex} {op} {self.product().bracketed_below(_PRODUCT)}", _SUM)
        return result

    def product(self) -> _Piece:
        if sign := self.take("+", "-"):
            return _Piece(sign + self.product().bracketed_below(_PRODUCT), _SUM)
        factors = [self.power()]
        while op := self.take("*", "/"):
            factor = self.power()
            if op == "*":
                factors.append(factor)
                continue
            # What has been multiplied since the last fraction is this one's numerator.
            start = max((i + 1 for i, f in enumerate(factors[:-1]) if f.rank == _FRACTION), default=0)
            factors[start:] = [
                _Piece(rf"\frac{{{_joined(factors[start:]).latex}}}{{{factor.latex}}}", _FRACTION)
            ]
        return _joined(factors)

    def power(self) -> _Piece:
        if sign := self.take("+", "-"):
            return _Piece(sign + self.power().bracketed_below(_PRODUCT), _SUM)
        base = self.atom()
        if self.take("^", "**"):
            return _Piece(f"{{{base.bracketed_below(_ATOM)}}}^{{{self.power().latex}}}", _POWER)
        return base

    def atom(self) -> _Piece:
        word = self.words.pop()
        if word == "(":
            inner = self.sum()
            self.take(")")
            return inner
        if NAME.fullmatch(word):
            return self.call(word) if self.take("(") else _Piece(latex_name(word), _ATOM)
        digits, _, exponent = word.lower().partition("e")
        if not exponent:
            return _Piece(digits, _ATOM)
        return _Piece(rf"{digits} \times 10^{{{int(exponent)}}}".removeprefix(r"1 \times "), _PRODUCT)

    def call(self, word: str) -> _Piece:
        arguments = []
        while not self.take(")"):
            arguments.append(self.sum().latex)
            self.take(",")
        inside = ", ".join(arguments)
        if word == "sqrt":
            return _Piece(rf"\sqrt{{{inside}}}", _ATOM)
        if word == "abs":
            return _Piece(rf"\left\lvert {inside}\right\rvert", _ATOM)
        name = f"\\{word}" if word in _KNOWN_TO_LATEX else latex_name(word)
        return _Piece(rf"{name}\left({inside}\right)", _ATOM)


def _joined(factors: list[_Piece]) -> _Piece:
    if len(factors) == 1:
        return factors[0]
    first, *rest = (factor.bracketed_below(_PRODUCT) for factor in factors)
    # Side by side, 2*3 would read as 23, and 2*(1/3) as a mixed number.
    marks = [r" \cdot " if re.match(r"(\\frac)?\{*[\d.]", text) else r"\," for text in rest]
    return _Piece(first + "".join(mark + text for mark, text in zip(marks, rest, strict=True)), _PRODUCT)
