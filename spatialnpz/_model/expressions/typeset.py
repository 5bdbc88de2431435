"""Expressions as LaTeX, as they were written: definitions by name, and nothing simplified.

Only the parser's names, numbers and operators reach the LaTeX.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .parser import Node, read_tree

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_KNOWN_TO_LATEX = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")
_RELATIONS = {"<": r"\lt", ">": r"\gt", "<=": r"\le", ">=": r"\ge"}
_OVER_SPACE = {
    "above": r"\int_0^z \left(%s\right)",
    "integral": r"\int \left(%s\right)",
    "top": r"\left[%s\right]_{\mathrm{top}}",
    "bottom": r"\left[%s\right]_{\mathrm{bottom}}",
}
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


def subscripted(name: str, classes: Sequence[str]) -> str:
    """`classes` are LaTeX already."""
    return f"{{{latex_name(name)}}}_{{{','.join(classes)}}}" if classes else latex_name(name)


def _word(word: str) -> str:
    if word in _GREEK.split():
        return f"\\{word}"
    word = word.replace("_", r"\_")
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def latex(formula: str | float, *, as_factor: bool = False) -> str:
    piece = _set(read_tree(str(formula)))
    return piece.bracketed_below(_PRODUCT) if as_factor else piece.latex


def _set(node: Node) -> _Piece:
    match node.kind:
        case "number":
            return _number(node.words[0])
        case "name":
            return _Piece(latex_name(node.words[0]), _ATOM)
        case "call" if node.words[0] == "sum" and len(node.parts) == 2 and node.parts[1].kind == "name":
            body, index = map(_set, node.parts)
            return _Piece(rf"\sum_{{{index.latex}}}\left({body.latex}\right)", _ATOM)
        case "pick":
            target, *classes = node.parts
            name = subscripted(node.words[0], [_set(part).latex for part in classes])
            lag = ", ".join(_set(part).latex for part in target.parts)
            return _Piece(rf"{name}\left({lag}\right)" if lag else name, _ATOM)
        case "call":
            return _call(node.words[0], ", ".join(_set(part).latex for part in node.parts))
        case "brackets":  # set again only where they are needed
            return _set(node.parts[0])
        case "sign":
            return _signed(node.words[0], node.parts[0])
        case "power":
            base, exponent = map(_set, node.parts)
            return _Piece(f"{{{base.bracketed_below(_ATOM)}}}^{{{exponent.latex}}}", _POWER)
        case "product":
            return _product(node)
        case "comparison":  # Iverson's bracket, which is 1 or 0
            first, *rest = map(_set, node.parts)
            links = "".join(f" {_RELATIONS[op]} {t.latex}" for op, t in zip(node.words, rest, strict=True))
            return _Piece(rf"\left[{first.latex}{links}\right]", _ATOM)
        case "sum":
            first, *rest = map(_set, node.parts)
            terms = (f" {op} {t.bracketed_below(_PRODUCT)}" for op, t in zip(node.words, rest, strict=True))
            return _Piece(first.latex + "".join(terms), _SUM)


def _number(word: str) -> _Piece:
    digits, _, exponent = word.lower().partition("e")
    if not exponent:
        return _Piece(digits, _ATOM)
    return _Piece(rf"{digits} \times 10^{{{int(exponent)}}}".removeprefix(r"1 \times "), _PRODUCT)


def _call(word: str, inside: str) -> _Piece:
    if word == "sqrt":
        return _Piece(rf"\sqrt{{{inside}}}", _ATOM)
    if word == "abs":
        return _Piece(rf"\left\lvert {inside}\right\rvert", _ATOM)
    if word == "floor":
        return _Piece(rf"\left\lfloor {inside}\right\rfloor", _ATOM)
    if word in _OVER_SPACE and not re.match(r"(\\frac\{)?t\b", inside):  # or else it is a user's name, lagged
        return _Piece(_OVER_SPACE[word] % inside, _ATOM)
    name = f"\\{word}" if word in _KNOWN_TO_LATEX else latex_name(word)
    return _Piece(rf"{name}\left({inside}\right)", _ATOM)


def _signed(sign: str, operand: Node) -> _Piece:
    return _Piece(sign + _set(operand).bracketed_below(_PRODUCT), _SUM)


def _product(node: Node) -> _Piece:
    first, *rest = node.parts
    if first.kind == "sign":  # it stands before the whole product, and outside any fraction
        return _signed(first.words[0], node._replace(parts=(*first.parts, *rest)))
    factors = [_set(first)]
    for op, factor in zip(node.words, map(_set, rest), strict=True):
        if op == "*":
            factors.append(factor)
            continue
        # What has been multiplied since the last fraction is this one's numerator.
        start = max((i + 1 for i, f in enumerate(factors[:-1]) if f.rank == _FRACTION), default=0)
        factors[start:] = [_Piece(rf"\frac{{{_joined(factors[start:]).latex}}}{{{factor.latex}}}", _FRACTION)]
    return _joined(factors)


def _joined(factors: list[_Piece]) -> _Piece:
    if len(factors) == 1:
        return factors[0]
    first, *rest = (factor.bracketed_below(_PRODUCT) for factor in factors)
    # Side by side, 2*3 would read as 23, and 2*(1/3) as a mixed number.
    marks = [r" \cdot " if re.match(r"(\\frac)?\{*[\d.]", text) else r"\," for text in rest]
    return _Piece(first + "".join(mark + text for mark, text in zip(marks, rest, strict=True)), _PRODUCT)
