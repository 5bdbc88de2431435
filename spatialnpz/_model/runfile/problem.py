"""A run file, fully read and checked: what the solver and the analysis work from."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._model.conservation import check_conserved
from spatialnpz._model.expressions.arrays import in_order
from spatialnpz._model.expressions.calculus import is_arithmetic
from spatialnpz._model.expressions.graph import Expr, evaluate, number
from spatialnpz._model.expressions.parser import tokens
from spatialnpz._model.remembering import NotedValues, Remembering
from spatialnpz._model.table import Table
from spatialnpz._model.transport import check_transport
from spatialnpz._model.validity import Validity, check_constants, constant_terms

from .classes.indices import family_of, texts_in
from .classes.members import with_members
from .clock import read_clock
from .events import read_schedules, refuse_clamps
from .inlining import inline_files
from .layers import ONE_CLASS, Layers
from .reading import read_definitions, read_equations, read_parameters, read_start
from .schema import Document, as_toml
from .scope import Scope
from .settings import Timing, read_solver, read_timing
from .space import read_domain
from .tables import make_table

_SETTINGS = ("time", "solver")  # no formula of the model depends on these sections
_NUMBERS = attrgetter("domain", "clock", "timing", "solver", "schedules", "tables", "equilibrium_guess")
_PROSE = {"title", "reference", "units", "description", "standard_name"}


class Problem(Remembering):
    """Treat as immutable: `overridden`, `freed` and `replaced` give changed copies.

    One that differs from the problem it is `like` only in numbers shares that one's `equations` and `start`.
    """

    def __init__(
        self,
        layers: Layers,
        free: Sequence[str] = (),
        by_class: Mapping[str, Any] = {},
        like: Problem | None = None,
    ) -> None:
        self.layers = layers
        self._by_class = by_class
        self.free = tuple(free)
        with self.blame():
            document, self._gap_places = inline_files(layers.document)
            self.layers = replace(layers, document=document)
            numbers = like._numbers_changed_in(self.layers) if like else None
            if like and numbers is not None:
                self._share_formulas(like, numbers)
            else:
                like = None
                self._read_formulas(self.document)
            self._read_numbers(like)
            self._check_additions()
            self._check_settings()
            check_constants(self.equations, self.parameters)
        if not self.equations.memories and "earlier" in document:  # so that a chain of restarts stays small
            self.layers = replace(self.layers, document=document | {"earlier": document["earlier"][-1:]})

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.layers, self.free, self._by_class)

    def _read_formulas(self, document: Document) -> None:
        self._scope = self._scope_as_read = scope = Scope(document)
        self._set_parameters(read_parameters(scope, document, self.free))
        self._by_member = document = with_members(scope, document)
        for key, value in self._by_class.items():
            section, member, *inner = key.split(".")
            entries = document.setdefault(section, {})
            entries[member] = entries[member] | {inner[0]: value} if inner else value
        self.domain = scope.domain = read_domain(document, self._early_number)
        read_definitions(scope, document)
        self.equations = read_equations(scope, document)
        self.start = read_start(scope, document, self.domain.axes)
        self._scope = scope.copy(self._formulas)
        self._texts: dict[str, tuple[Any, str]] = {}

    def _numbers_changed_in(self, layers: Layers) -> dict[str, float] | None:
        """The parameters that have other numbers there; or None, if its formulas may be read otherwise."""
        old, new = self.document, layers.document
        if self._by_class or any(
            old.get(k) is not new.get(k) for k in {*old, *new} - {"parameters", *_SETTINGS}
        ):
            return None
        numbers = {}
        for name, entry in new.get("parameters", {}).items():
            if entry is not (before := old.get("parameters", {}).get(name, {})):
                if name in self.classes.deciding or not (_is_number(entry) and _is_number(before)):
                    return None
                if entry != before | {"value": entry["value"]}:  # its labels
                    return None
                numbers[name] = entry["value"]
        return numbers

    def _share_formulas(self, like: Problem, numbers: Mapping[str, float]) -> None:
        self._set_parameters(like._formulas | {name: number(value) for name, value in numbers.items()})
        self._scope_as_read, self._by_member, self._texts = like._scope_as_read, like._by_member, like._texts
        self._scope = self._scope_as_read.copy(self._formulas)
        domain = read_domain(self._by_member, self.number)
        self.domain = self._scope.domain = like.domain if like.domain == domain else domain
        self.equations, self.start = like.equations, like.start

    def _set_parameters(self, formulas: dict[str, Expr]) -> None:
        self._formulas = formulas
        values: dict[str, float] = {}
        for name, expression in formulas.items():
            values[name] = _finite(f"parameters.{name}", expression, values)
        self.parameters = {n: values[n] for n in self.document.get("parameters", {}) if n in values}

    def _read_numbers(self, like: Problem | None) -> None:
        document = self._by_member | {key: self.document.get(key, {}) for key in _SETTINGS}
        self.classes = self._scope.classes
        self.clock = read_clock(document)
        self.timing: Timing | None = read_timing(document, self.number, self.clock)
        if like and like.timing == self.timing:
            self.timing = like.timing  # which knows its saved times
        self.solver = read_solver(document, self.number)
        end = self.timing.end if self.timing else 0
        self.schedules = read_schedules(document, self.number, self.time, end)
        self._read_tables(document, end, like)
        fields = list(document["fields"])
        self.equilibrium_guess: dict[str, float] = {}
        for name, value in document.get("equilibrium", {}).items():
            if name not in fields:
                raise BadKey(f"equilibrium.{name}", f"there is no such field. {suggestion(name, fields)}")
            self.equilibrium_guess[name] = self.number(f"equilibrium.{name}", value)

    def _read_tables(self, document: Document, end: float, like: Problem | None) -> None:
        same_span = like and (like.clock, like.timing) == (self.clock, self.timing)
        if like and same_span and like._behind_tables.agree_with(self.parameters):
            self.tables: dict[str, Table] = like.tables
            self._behind_tables: NotedValues = like._behind_tables
            return
        self._behind_tables = NotedValues(self.parameters)

        def noted(key: str, value: str | float) -> float:
            return _finite(key, self.formula(key, value), self._behind_tables)

        self.tables = {
            name: make_table(f"data.{name}", entry, noted, self.clock, end, self._gap_places.get(name, {}))
            for name, entry in document.get("data", {}).items()
        }

    def _early_number(self, key: str, value: str | float) -> float:
        """As `number`, before the definitions are read, since those may need the domain."""
        read_definitions(self._scope, self.document, used_by=value)
        return self.number(key, value)

    def _check_settings(self) -> None:
        equations = self.equations
        equations.remember("validity", lambda: Validity(equations)).check(self.parameters)
        refuse_clamps(equations.events, self.parameters)
        equations.remember("transport", lambda: check_transport(equations, self.domain, self.document))
        check_conserved(equations, self.parameters, bool(self.domain.axes))

    def _check_additions(self) -> None:
        """A new name that nothing uses is a misspelt old one, which would otherwise be ignored."""
        if not self.layers.added:
            return
        used = _words(self.document | {"earlier": None}) | set(self.equations.conserved)
        for key in sorted(self.layers.added):
            section, name = key.split(".")
            if name not in used:
                hint = suggestion(name, [other for other in self.document[section] if other != name])
                raise BadKey(key, f"the model has no such name and nothing uses it. {hint}")

    @property
    def document(self) -> Document:
        return self.layers.document

    @property
    def name(self) -> str:
        return self.layers.name

    def blame(self) -> AbstractContextManager[None]:
        """Report a `BadKey` raised inside as an `InputError` that names the file and the value."""
        return self.layers.blame()

    def number(self, key: str, value: str | float) -> float:
        """The value of a number or an expression in parameters, found at `key`."""
        if not isinstance(value, str) and math.isfinite(value):
            return value + 0.0
        return _finite(key, self.formula(key, value), self.parameters)

    def time(self, key: str, value: str | float) -> float:
        """As `number`, but a date will do too, and gives its t."""
        return self.clock.time(key, value, self.number)

    def formula(self, key: str, value: str | float) -> Expr:
        """As `number`, but with the parameters still symbols."""
        return self._scope.constant(key, value)

    def value(self, expression: Expr) -> float:
        return float(evaluate(expression, self.parameters))

    def verdict(self, condition: Expr) -> bool:
        """Return whether a condition on the parameters holds. A `NotingProblem` notes only the answer."""
        return self.value(condition) == 1

    def saved_times(self) -> np.ndarray:
        with self.blame():
            if self.timing is None:
                raise BadKey("time.end", "is missing. Say in [time] for how long to run.")
        return self.timing.saved_times

    def labels(self, name: str) -> dict[str, str]:
        """CF attributes of a parameter, field, delay, stage or table."""
        name = family_of(name)
        section = self._scope.sections.get(name, "")
        entry = self.document[section][name] if section not in ("", "definitions", "classes") else {}
        labels = {"long_name": entry.get("description", name), "units": entry.get("units", "1")}
        return labels | ({"standard_name": entry["standard_name"]} if "standard_name" in entry else {})

    @cached_property
    def run_file(self) -> str:
        """TOML that needs no other file, with tables and arrays written in."""
        return as_toml(self.document, self._texts)

    def overridden(self, overrides: Mapping[str, Any]) -> Problem:
        # Overrides may rightly leave unused what the run file added.
        return Problem(replace(self.layers, added=frozenset()).overridden(overrides), self.free, like=self)

    def replaced(self, **parts: Any) -> Problem:
        """Return an unchecked copy with these attributes. Its `document` is still this one's."""
        other = object.__new__(Problem)  # a copy would read the run file again
        other.__dict__ = {**vars(self), "_remembered": {}, **parts}
        return other

    def parameters_of_batch(self, columns: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], Any]:
        """Return the parameters that vary in a batch, whose first member is this problem, and a mask.

        The mask marks the members that are valid, and differ from this problem in nothing but parameters.
        """
        changed, alike = {}, np.ones(len(next(iter(columns.values()))), bool)
        for key, values in columns.items():
            name = key.removeprefix("parameters.")
            if name in self.parameters and name not in self.classes.deciding and not self._by_class:
                changed[name] = values + 0.0
            else:
                alike &= values == values[0]
        for name, formula in self._formulas.items():
            if (used := formula.names & changed.keys()) and is_arithmetic([formula]):
                changed[name] = evaluate(formula, self.parameters | changed)
            elif used:  # one by one, since NumPy's powers of arrays and numbers can differ in the last digit
                rows = zip(*(changed[other].tolist() for other in used), strict=True)
                each = (self.parameters | dict(zip(used, row, strict=True)) for row in rows)
                changed[name] = np.array([evaluate(formula, values) for values in each])
        # Reading the settings again, and checking them, shows which parameters they depend on.
        noted = NotedValues(self.parameters)
        reader = self.replaced(parameters=noted)
        read_domain(self._by_member, reader.number)
        reader._read_numbers(self)
        reader._check_settings()
        every = self.parameters | changed
        for values in (*changed.values(), *constant_terms(self.equations, every)):
            alike &= np.isfinite(values)
        return changed, alike & noted.agree_with(every)

    def differs_only_in_parameters(self, other: Problem) -> bool:
        shares_formulas = self.equations is other.equations and self.start is other.start
        return shares_formulas and _NUMBERS(self) == _NUMBERS(other)

    def whole(self) -> Problem:
        """For work that uses all the parameters, and that other users of this problem are to share."""
        return self

    def overridden_by_class(self, overrides: Mapping[str, Any]) -> Problem:
        """For the analyses' runs. A key may name one class, as in initial.P[3], which `run_file` omits."""
        by_class = {key: value for key, value in overrides.items() if "[" in key}
        plain = {key: value for key, value in overrides.items() if key not in by_class}
        # An array that was given for another grid must not be read.
        plain |= {family_of(key): 0 for key in by_class if key.startswith("initial.")}
        return Problem(replace(self.layers, added=frozenset()).overridden(plain), self.free, by_class)

    def freed(self, keys: Sequence[str]) -> tuple[Problem, list[str]]:
        """A copy whose equations depend on each key through one plain parameter, and those parameters.

        A key is a parameter or the dotted path of a number. Parameters derived from a freed one are
        written out in the equations; a conserved total's own value is then `parameter_formula`.
        """
        overrides: dict[str, Any] = {}
        names = []
        for key in keys:
            name = key.removeprefix("parameters.")
            current = self.layers.lookup(key)
            if name in self.parameters:
                overrides[name] = self.parameters[name]
            elif (
                family_of(name) in self.classes.over
                and f"parameters.{family_of(name)}" in self.layers.origins
            ):
                raise InputError(
                    f"{self.layers.label}: cannot vary {key}, which is over classes. "
                    f"Multiply it by a plain parameter, and vary that. {ONE_CLASS}"
                )
            elif "." in key and isinstance(current, str | int | float):
                name = key.replace(".", "_")
                with self.blame():
                    overrides |= {f"parameters.{name}": self.number(key, current), key: name}
            else:
                hint = "Give it a value first." if "." in key else suggestion(key, self.parameters)
                raise InputError(
                    f"{self.layers.label}: cannot vary {key}, which is not a number of this run. {hint}"
                )
            names.append(name)
        return Problem(replace(self.layers, added=frozenset()).overridden(overrides), names), names

    @cached_property
    def class_parameters(self) -> dict[str, np.ndarray]:
        """The values of those that are over classes, with their axes in the order of `over`."""
        found = {}
        for name, over in self.classes.over.items():
            if self._scope.sections.get(name) == "parameters":
                formula = self.parameter_formula(name)
                found[name] = in_order(evaluate(formula, self.parameters), formula.free, over)
        return found

    def parameter_formula(self, name: str) -> Expr:
        """What a parameter stands for in the equations: its symbol, or its formula in the freed ones."""
        return self._scope.meanings[name]


def _is_number(parameter: Document) -> bool:
    return isinstance(parameter.get("value"), int | float) and not parameter.get("over")


def _finite(key: str, expression: Expr, parameters: Mapping[str, float]) -> float:
    value = float(evaluate(expression, parameters))
    if not math.isfinite(value):
        raise BadKey(key, f"works out as {value}, but must be a finite number.")
    return value


def _words(value: Any) -> set[str]:
    if isinstance(value, dict):
        return set().union(*(_words(item) for key, item in value.items() if key not in _PROSE))
    if isinstance(value, list):
        return set().union(*map(_words, value))
    return {word for text in texts_in(value) for word in tokens(text)}
