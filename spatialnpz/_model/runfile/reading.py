"""From a document's text to its equations and starting values."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey, suggestion
from spatialnpz._model.equations import SIZE, TIME, Delay, Equations, Field, Stage
from spatialnpz._model.expressions.classes import listed
from spatialnpz._model.expressions.graph import GRID, Expr, walk
from spatialnpz._model.expressions.parser import tokens
from spatialnpz._model.kernels import WIDTH_KEYS

from .classes.indices import InClass, listed_numbers, require_shape, texts_in
from .classes.members import by_member
from .events import read_events
from .inlining import axes_of
from .layers import kernel_keys
from .schema import WALLS, Document
from .scope import NOISE, Scope, dependency_order
from .space import read_transport
from .tables import measured_kernel

_NOT_OF_KERNEL = {"of", "kernel", "diffusivity", "velocity", *WALLS, "units", "description", "standard_name"}


@dataclass(frozen=True)
class Start:
    """Values are expressions, arrays, or the words "balance" and "history".

    Besides the symbols of the equations they may use "NAME@eq" and "noise#1", "noise#2", ...
    A field's name stands for its own starting value.
    """

    initial: dict[str, Expr | np.ndarray | str]
    history: dict[str, Expr | np.ndarray]


def required(table: Document, key: str, name: str) -> str | float:
    if name not in table:
        raise BadKey(key, f"has no `{name}`. Add it.")
    return table[name]


def read_parameters(scope: Scope, document: Document, free: Collection[str]) -> dict[str, Expr]:
    """Each parameter's expression, in an order in which they can be evaluated.

    A parameter that is derived from a `free` one is written out wherever it is used, so that
    varying or differentiating by the free one reaches it.
    """
    entries, counts = document.get("parameters", {}), document.get("classes", {})
    texts = {name: required(entry, f"parameters.{name}", "value") for name, entry in entries.items()}
    needs = {name: " ".join([*texts_in(texts[name]), *entries[name].get("over", ())]) for name in texts}
    expressions: dict[str, Expr] = {}
    scope.classes.know(expressions, free)
    for name in dependency_order("parameters", counts | needs):
        key = f"parameters.{name}"
        if name in counts:
            scope.meanings[name] = scope.classes.add(name, scope.constant(f"classes.{name}", counts[name]))
        elif entries[name].get("over") or isinstance(texts[name], np.ndarray):
            scope.meanings[name] = _parameter_over_classes(scope, name, entries[name])
        else:
            expressions[name] = scope.constant(key, texts[name])
            if name not in free and not expressions[name].names.isdisjoint(free):
                scope.meanings[name] = expressions[name]
    return expressions


def _parameter_over_classes(scope: Scope, name: str, entry: Document) -> Expr:
    key, value = f"parameters.{name}", entry["value"]
    over = scope.classes.declare(key, name, entry.get("over", ()))
    if isinstance(value, np.ndarray):
        require_shape(key, over, value.shape)
        if value.dtype == object:
            return listed(over, [scope.constant(key, item) for item in value.flat])
        return listed_numbers(over, value)
    scope.constant(key, InClass.of(str(value), name, over, 0))
    return scope.formula(key, value)


def read_definitions(scope: Scope, document: Document, used_by: str | float | None = None) -> None:
    """All of them, or only those that a formula needs."""
    texts = document.get("definitions", {})
    if used_by is not None:
        needed = [word for word in tokens(used_by) if word in texts] if isinstance(used_by, str) else []
        for name in needed:
            needed += [word for word in tokens(str(texts[name])) if word in texts and word not in needed]
        texts = {name: texts[name] for name in needed}
    for name in dependency_order("definitions", texts):
        scope.meanings[name] = scope.formula(f"definitions.{name}", texts[name])


def _ambient(scope: Scope, document: Document, axes: Collection[str]) -> set[str]:
    """Parameters, and the coordinates and data along `axes`."""
    tables = [name for name, entry in document.get("data", {}).items() if {*axes_of(entry)} <= {*axes}]
    slopes = [f"slope({name})" for name in tables]
    return {*scope.declared("parameters"), *(f"@{axis}" for axis in axes), GRID, *tables, *slopes}


def read_equations(scope: Scope, document: Document) -> Equations:
    axes = scope.domain.axes
    if not document.get("fields"):
        raise BadKey("fields", 'the run has no equations. Add a [fields.NAME] table, or model = "NAME".')
    present = _ambient(scope, document, ["t", *axes]) | scope.declared("fields")
    stored = {f"pending({name})" for name in scope.declared("delays")}
    stored |= {f"total({name})" for name in scope.declared("stages")}
    known = present | stored | scope.declared("delays")
    known |= {f"outflow({name})" for name in scope.declared("stages")}

    def rate(key: str, value: str | float) -> Expr:
        rule = (
            "a rate may use only parameters, fields, delays, total() or outflow() of a stage, "
            "and time, data and the axes of its [domain]"
        )
        return scope.restricted(key, value, lambda used: used in known or used.startswith("lag#"), rule)

    def coefficient(key: str, value: str | float) -> Expr:
        rule = "may use only parameters, fields, time, data and the axes of the [domain]"
        return scope.restricted(key, value, present.__contains__, rule)

    fields, stages, delays = [], [], []
    for name, entry in document["fields"].items():
        key, pool = f"fields.{name}", entry.get("pool", False) and bool(axes)
        reaction = rate(f"{key}.rate", required(entry, key, "rate"))
        transport = read_transport(key, entry, scope.domain, coefficient, rate)
        fields.append(Field(name, reaction, entry.get("signed", False), pool, **transport))
    for name, entry in document.get("stages", {}).items():
        key = f"stages.{name}"
        if axes:
            raise BadKey(key, "stages are for well-mixed models. Remove the [domain].")
        births, speed = (rate(f"{key}.{part}", required(entry, key, part)) for part in ("births", "speed"))
        mortality = rate(f"{key}.mortality", entry.get("mortality", 0))
        maturity = scope.constant(f"{key}.maturity", required(entry, key, "maturity"))
        stages.append(Stage(name, births, speed, mortality, maturity))
    for name, entry in document.get("delays", {}).items():
        transport = read_transport(f"delays.{name}", entry, scope.domain, coefficient, rate)
        delays.append(_read_delay(scope, name, entry, transport))
    conserved, parameters = {}, frozenset(scope.declared("parameters"))
    summands = parameters | scope.declared("fields") | stored
    for name, text in document.get("conserved", {}).items():
        key = f"conserved.{name}"
        if name not in parameters:
            hint = suggestion(name, sorted(parameters))
            raise BadKey(key, f"a total is tied to a parameter, and this is none. {hint}")
        rule = "a total may use only fields, other parameters, pending() and total()"
        conserved[name] = scope.restricted(key, text, (summands - {name}).__contains__, rule)
    outputs = {}
    for name in document.get("output", {}).get("also", []):
        if name not in (choices := scope.declared("definitions", "data")):
            hint = suggestion(name, sorted(choices))
            raise BadKey("output.also", f"{name} is not a definition or data. {hint}")
        for member, formula in by_member(scope.classes, "output", {name: name}).items():
            outputs[member] = rate("output.also", formula)
    events = read_events(scope.classes, document, rate)
    used = Equations(tuple(fields), (), tuple(stages), {}, events=events).names
    used = used.union(*(output.names for output in outputs.values()))
    for delay in reversed(scope.lags.values()):  # an outer one may use an inner one
        if delay.argument and delay.name in used:
            used |= delay.argument.names
            for name in delay.argument.names:
                if name.startswith("outflow(") or not (name in known or name.startswith("lag#")):
                    raise BadKey(delay.key, "a lag may use what a rate may use, but for outflow().")
    for delay in [*delays, *scope.lags.values()]:
        if not delay.source.names <= present:
            raise BadKey(
                f"{delay.key}.of" if delay.named else delay.key,
                "what is delayed may use only parameters, fields, time, data and the axes of the [domain]. "
                "For a delay of a delay, add the lags or make the inner quantity a field.",
            )
    delays += [delay for delay in scope.lags.values() if delay.name in used]
    equations = Equations(tuple(fields), tuple(delays), tuple(stages), conserved, outputs, parameters, events)
    if len(walk(equations.dynamics)) > _limits.MODEL_OPERATIONS:
        raise BadKey("fields", f"the equations may have {_limits.MODEL_OPERATIONS} operations in all.")
    return equations


def _read_delay(scope: Scope, name: str, entry: Document, transport: dict[str, Any]) -> Delay:
    key = f"delays.{name}"
    kind = str(required(entry, key, "kernel"))
    for stray in sorted(entry.keys() - _NOT_OF_KERNEL - kernel_keys(kind)):
        raise BadKey(f"{key}.{stray}", f"the {kind} kernel has no {stray}. Remove it or change {key}.kernel.")
    source = scope.parse(f"{key}.of", required(entry, key, "of"))
    if kind == "table":
        return Delay(name, key, source, kind, {}, measured_kernel(key, entry), **transport)
    widths = [width for width in WIDTH_KEYS[kind] if width in entry]
    if WIDTH_KEYS[kind] and len(widths) != 1:
        raise BadKey(f"{key}.kernel", f"needs exactly one of {' and '.join(WIDTH_KEYS[kind])}.")
    parts = ["mean", *widths]
    numbers = {part: scope.constant(f"{key}.{part}", required(entry, key, part)) for part in parts}
    return Delay(name, key, source, kind, numbers, **transport)


def read_start(scope: Scope, document: Document, axes: Collection[str]) -> Start:
    fields, stages = scope.declared("fields"), scope.declared("stages")
    steady = {f"{name}@eq" for name in fields} | fields
    start = Start({}, {})
    for section, names in (("initial", fields | stages), ("history", fields)):
        for name, value in document.get(section, {}).items():
            key = f"{section}.{name}"
            if name not in names:
                raise BadKey(key, f"there is no such field. {suggestion(name, sorted(names))}")
            if name in stages:
                allowed = _ambient(scope, document, ["s"]) | steady | {f"{name}@eq", SIZE}
            else:
                allowed = _ambient(scope, document, ["t", *axes]) | steady | {TIME}
            word = "history" if name in stages else "balance"
            if section == "initial" and isinstance(value, str) and value.strip() == word:
                value = word
            elif not isinstance(value, np.ndarray):
                value = _start_formula(scope, key, value, allowed)
            getattr(start, section)[name] = value
    return start


def _start_formula(scope: Scope, key: str, value: str | float, allowed: set[str]) -> Expr:
    rule = "may use only parameters, other fields, NAME_eq, noise(), data and its own coordinates"
    return scope.restricted(key, value, lambda used: used in allowed or used.startswith(NOISE), rule)
