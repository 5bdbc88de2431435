"""What each name in a run file means, and which names each key may use."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._model.domain import Domain
from spatialnpz._model.equations import TIME, Delay
from spatialnpz._model.expressions.calculus import slope_in
from spatialnpz._model.expressions.classes import for_each_class, members, symbols
from spatialnpz._model.expressions.functions import FUNCTION_NAMES
from spatialnpz._model.expressions.graph import (
    GRID,
    ONE,
    REDUCTIONS,
    ZERO,
    Expr,
    apply,
    number,
    substitute,
    symbol,
    walk,
)
from spatialnpz._model.expressions.parser import parse, tokens

from .classes.indices import Classes, InClass
from .schema import Document

Read = Callable[[str, str | float], Expr]  # from a key and its value to a checked expression
NOISE = "noise#"
_SECTIONS = ("classes", "parameters", "definitions", "fields", "delays", "stages", "data")
_ACCESSORS = {"pending": "delays", "total": "stages", "outflow": "stages", "slope": "data"}
_MISPLACED = {
    "balance": '"balance" stands alone, as the [initial] value of one field.',
    "history": '"history" stands alone, as the [initial] value of a stage.',
}
_OTHER_SPELLINGS = {
    "ln": "log(x)",
    "pow": "x^y",
    "heaviside": "step(x)",
    "arctan": "atan(x)",
    "arcsinh": "asinh(x)",
    "arccos": "acos(x)",
    "arcsin": "asin(x)",
    "arctan2": "atan2(y, x)",
    "sgn": "sign(x)",
    "ceil": "-floor(-x)",
    "erfc": "1 - erf(x)",
    **dict.fromkeys(("ifelse", "where"), "if(test, a, b)"),
    "minimum": "min(x, y)",
    "maximum": "max(x, y)",
    "laplacian": "the field's `diffusivity` instead",
    **dict.fromkeys(
        ("grad", "gradient"), "a `velocity` from the fields' values; slopes in space cannot be used"
    ),
}


def dependency_order(section: str, texts: Mapping[str, object]) -> list[str]:
    """The names of a section, each after those of the section that its text uses."""
    uses = {name: [word for word in tokens(str(text)) if word in texts] for name, text in texts.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        chain = " -> ".join(circle)
        raise BadKey(f"{section}.{circle[0]}", f"depends on itself: {chain}. Break the circle.") from None


class Scope:
    """Parses the expressions of one document, and collects the delays written as u(t - lag)."""

    def __init__(self, document: Document) -> None:
        self.sections: dict[str, str] = {}
        for section in _SECTIONS:
            for name in document.get(section, {}):
                if name == "t":
                    raise BadKey(f"{section}.t", "t is time and cannot be declared. Choose another name.")
                if name in self.sections:
                    raise BadKey(
                        f"{section}.{name}", f"is also in [{self.sections[name]}]. Rename one of them."
                    )
                self.sections[name] = section
        self.meanings = {name: symbol(f"@{name}") for name in "txyzs"}
        self.meanings |= dict.fromkeys(("pi", "π"), number(math.pi))
        self.meanings |= {f"{name}_eq": symbol(f"{name}@eq") for name in self.declared("fields", "stages")}
        self.meanings |= {name: symbol(name) for name in self.sections}
        self.lags: dict[tuple[Expr, Expr], Delay] = {}
        self.noises = 0
        self.domain = Domain()  # until it has been read
        self._key = self._text = ""
        self._texts: set[str] = set()
        self._length = 0
        self.classes = Classes()
        self._formulas: dict[tuple[str, str], Expr] = {}  # over classes, each parsed once for them all

    def copy(self, parameters: Mapping[str, Expr]) -> "Scope":
        """For reading further numbers, with these formulas for the parameters. This one stays as it is."""
        other = copy.copy(self)
        other.lags, other._texts, other._formulas = {**self.lags}, {*self._texts}, {**self._formulas}
        other.classes = self.classes.copy(parameters)
        return other

    def declare_members(self) -> None:
        """Each class of a field or delay becomes one of its own, and the name stands for them all."""
        for name, over in self.classes.over.items():
            if name not in self.sections:
                self.meanings[name] = symbols(name.removesuffix("_eq"), over, "@eq")
            elif self.sections[name] in ("fields", "delays"):
                self.sections |= dict.fromkeys(self.classes.members(name), self.sections[name])
                self.meanings[name] = symbols(name, over)

    def declared(self, *sections: str) -> set[str]:
        return {name for name, section in self.sections.items() if section in sections}

    def parse(self, key: str, value: str | float) -> Expr:
        """Return an expression with no free index: a formula over classes is taken at its own class."""
        if not isinstance(value, InClass):
            expression = self.formula(key, value)
            self.classes.require_within(key, expression, ())
            return expression
        shared = value.owner, value
        if shared not in self._formulas or "noise" in value:  # each class has noise of its own
            self._formulas[shared] = self.formula(key, value)
        self.classes.require_within(key, self._formulas[shared], value.over)
        return members(self._formulas[shared], value.over)[value.rank]

    def formula(self, key: str, value: str | float) -> Expr:
        """An expression over whichever classes it uses."""
        if not isinstance(value, str):
            return number(value)
        self._key, self._text = key, value
        try:
            self._count(value)
            expression = parse(value, self._name, self._call_over_classes, self._pick, self.sections)
            for node in walk([expression]):
                if not node.free and not math.isfinite(node.value):
                    raise InputError(
                        f"a constant in it works out as {node.value}, but must be a finite number."
                    )
            return expression
        except InputError as error:
            raise BadKey(key, str(error)) from None

    def _count(self, text: str) -> None:
        if text not in self._texts and len(text) <= _limits.EXPRESSION_LENGTH:
            self._texts.add(text)
            self._length += len(text)
        if self._length > _limits.EXPRESSIONS_LENGTH:
            raise InputError(
                f"a run's expressions may have {_limits.EXPRESSIONS_LENGTH} characters in all. "
                "Name repeated parts in [definitions]."
            )

    def restricted(self, key: str, value: str | float, allowed: Callable[[str], bool], rule: str) -> Expr:
        expression = self.parse(key, value)
        for name in sorted(expression.names) if getattr(value, "rank", 0) < 2 else ():  # the rest are alike
            if not allowed(name):
                raise BadKey(key, f"depends on {self._spelling(name)}, but {rule}.")
        return expression

    def constant(self, key: str, value: str | float) -> Expr:
        rule = "may use only numbers and parameters"
        return self.restricted(key, value, lambda name: self.sections.get(name) == "parameters", rule)

    def _spelling(self, name: str) -> str:
        if name.startswith(NOISE):
            return "noise()"
        if name == GRID:
            return "a whole profile"
        if name.startswith("lag#"):
            return "a lagged value"
        return name.replace("@eq", "_eq").removeprefix("@")

    def _name(self, word: str) -> Expr:
        if word not in self.meanings:
            if word in FUNCTION_NAMES or word in _ACCESSORS or word in ("noise", "sum"):
                raise InputError(f"{word} is a function. Write {word}(...), or declare the name.")
            if self._key == "parameters.model" or word in ("balance", "history"):
                raise InputError(_MISPLACED.get(word, "`model` belongs at the top, before any [table]."))
            alike = [name for name in self.meanings if word[-3:] == name[-3:]]
            hint = suggestion(word, [*self.sections, *alike])
            raise InputError(f"'{word}' is not declared. {hint} A new constant belongs in [parameters].")
        return self.meanings[word]

    def _pick(self, word: str, places: list[Expr], lag: list[Expr] | None) -> Expr:
        picked = self.classes.picked(word, self._name(word), places)
        return picked if lag is None else self._call_over_classes(word, lag, picked)

    def _call_over_classes(self, word: str, args: list[Expr], source: Expr | None = None) -> Expr:
        if word == "sum" and word not in self.sections:
            return self.classes.sum(args)
        source = source or self.meanings.get(word, ZERO)
        return for_each_class(lambda own, *args: self._call(word, list(args), own), source, *args)

    def _call(self, word: str, args: list[Expr], source: Expr) -> Expr:
        """For one class. `source` is what the word itself stands for there."""
        has_past = self.sections.get(word) in ("fields", "definitions", "data")
        if has_past and any(TIME in arg.names for arg in args):
            return self._lagged(word, args, source)
        if word in _ACCESSORS:
            choices: Collection[str] = sorted(self.declared(_ACCESSORS[word]))
            if len(args) != 1 or args[0].name not in choices:
                hint = suggestion(args[0].name if args else "", choices)
                raise InputError(f"{word}() takes one name from [{_ACCESSORS[word]}]. {hint}")
            return symbol(f"{word}({args[0].name})")
        if word in REDUCTIONS and word not in self.sections:
            if len(args) != 1:
                raise InputError(f"{word}() takes one argument, not {len(args)}.")
            if self.domain.periodic and word != "integral":
                raise InputError(f"{word}() needs walls, but domain.walls is periodic.")
            if not self.domain.axes or (word == "above" and not self.domain.walls):
                raise InputError(f"{word}() needs a [domain]{' with a `depth`' * (word != 'integral')}.")
            if word in ("top", "bottom") and word not in self.domain.walls:
                raise InputError(f"the domain has no {word} wall. {word}() needs one with a `depth`.")
            return apply(word, args[0], symbol(GRID))
        if word == "noise" and not args:
            self.noises += 1
            return symbol(f"{NOISE}{self.noises}")
        if word in _OTHER_SPELLINGS and word not in self.sections:
            raise InputError(f"{word}() is not a function. Write {_OTHER_SPELLINGS[word]}.")
        if word == "noise":
            raise InputError("noise() takes no argument. Scale it, as in 0.01*noise().")
        if word in self.meanings:
            raise InputError(f"{word}(...) is neither a product nor a lag. Write {word}*(...) or u(t - lag).")
        # No nearest match is offered: acosh is close to cosh, and would give a wrong model.
        known = sorted([*FUNCTION_NAMES, *_ACCESSORS, *REDUCTIONS, "noise", "sum"])
        hint = f"Write {word.lower()}()." if word.lower() in known else f"There are: {', '.join(known)}."
        raise InputError(f"{word}() is not a function. {hint}")

    def _lagged(self, word: str, args: list[Expr], source: Expr) -> Expr:
        if self.sections[word] == "data" and len(args) == 1 and args[0] is symbol(TIME):
            return self.meanings[word]  # H(t), as it is written on paper
        lag = -substitute(args[0], {TIME: ZERO})
        constant = args[0].names - {TIME} <= self.declared("parameters")
        name = f"lag#{len(self.lags) + 1}"
        if len(args) == 1 and constant and slope_in(args[0], TIME) is ONE:
            delay = Delay(name, self._key, source, "discrete", {"mean": lag}, diffusivity=ZERO)
        elif len(args) == 1 and self._begins_with_time(word, args[0]):
            argument = _uncancelled(args[0])
            delay = Delay(name, self._key, source, "moving", {}, argument=argument, diffusivity=ZERO)
        else:
            raise InputError(f"write a product as {word}*(...), or a lag as {word}(t - lag), with t first.")
        return symbol(self.lags.setdefault((source, args[0] if delay.argument else lag), delay).name)

    def _begins_with_time(self, word: str, argument: Expr) -> bool:
        while argument.op in ("+", "-", "*", "/", "^", "take"):
            argument = argument.args[0]
        text = f" {' '.join(tokens(self._text))} "
        return argument.name == TIME and (f" {word} ( t " in text or " ] ( t " in text)


def _uncancelled(argument: Expr) -> Expr:
    """t - (t - a) as a, which rounding would otherwise blur where a is small."""
    time, (first, lag, *_) = symbol(TIME), argument.args
    return lag.args[1] if argument.op == lag.op == "-" and first is lag.args[0] is time else argument
