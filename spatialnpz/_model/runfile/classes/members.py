"""A document in which each class of a field or delay is an entry of its own, named like P[3].

Everything after this sees plain fields. Their formulas are not written out: each is the one shared
formula, taken at its own class.
"""

from typing import Any

import numpy as np

from spatialnpz._errors import BadKey, InputError
from spatialnpz._model.expressions.arrays import Indices
from spatialnpz._model.expressions.classes import member_names, places
from spatialnpz._model.expressions.parser import Node, read_tree, tokens
from spatialnpz._model.runfile.schema import Document
from spatialnpz._model.runfile.scope import Scope, dependency_order

from .indices import Classes, InClass, require_shape

_BY_FIELD = ("initial", "history", "equilibrium")
_OF_DELAY = ("of", "mean", "shape", "variance", "half_width", "diffusivity", "velocity")


def with_members(scope: Scope, document: Document) -> Document:
    classes = scope.classes
    for section in ("fields", "delays", "events"):
        for name, entry in document.get(section, {}).items():
            if "over" in entry:
                classes.declare(f"{section}.{name}", name, entry["over"])
    if not classes.indices:
        return document
    for name in classes.indices.keys() & {"time", *("xyz" if "domain" in document else "")}:
        raise BadKey(f"classes.{name}", "is also an axis of the output. Choose another name.")
    for name in classes.over.keys() & document.get("fields", {}).keys():
        if f"{name}_eq" not in scope.sections:
            classes.over[f"{name}_eq"] = classes.over[name]
    _infer_classes(classes, document)
    scope.declare_members()
    sections = [s for s in ("fields", "delays", *_BY_FIELD) if isinstance(document.get(s), dict)]
    found = {section: by_member(classes, section, document[section]) for section in sections}
    return document | found | ({"events": _events(classes, document["events"])} if classes.events else {})


def _events(classes: Classes, table: Document) -> Document:
    """The event of one class sets that class of a field, and all of a field that is not over its index."""
    found: Document = {}
    for name, entry in table.items():
        key, over = f"events.{name}", classes.events.get(name, ())
        events = {at: in_class(entry, key, over, rank) | {"set": {}} for rank, at in enumerate(places(over))}
        for field, value in entry.get("set", {}).items():
            own = classes.over.get(field, ())
            both = over + tuple(index for index in own if index not in over)
            members = dict(zip(places(own), member_names(field, own), strict=True))
            for rank, place in enumerate(places(both)):
                member = members[tuple(place[both.index(index)] for index in own)]
                events[place[: len(over)]]["set"][member] = in_class(value, f"{key}.{field}", both, rank)
        found |= zip(member_names(name, over), events.values(), strict=True)
    return found


def by_member(classes: Classes, key: str, table: Document) -> Document:
    """Return a table whose keys are fields or delays, with an entry for each of their classes."""
    found = {}
    for name, value in table.items():
        over = classes.over.get(name, ())
        if not over:
            found[name] = value
        elif isinstance(value, np.ndarray):  # any further axes are the grid's
            require_shape(f"{key}.{name}", over, value.shape[: None if key == "equilibrium" else len(over)])
            rows = value.reshape(-1, *value.shape[len(over) :])
            found |= zip(classes.members(name), rows if rows.ndim > 1 else rows.tolist(), strict=True)
        else:
            for rank, member in enumerate(classes.members(name)):
                found[member] = in_class(value, f"{key}.{name}", over, rank)
    return found


def in_class(value: Any, owner: str, over: Indices, rank: int) -> Any:
    if isinstance(value, dict):
        return {key: in_class(item, owner, over, rank) for key, item in value.items() if key != "over"}
    if isinstance(value, list):
        return [in_class(item, owner, over, rank) for item in value]
    return InClass.of(value, owner, over, rank) if isinstance(value, str) else value


def _infer_classes(classes: Classes, document: Document) -> None:
    """A definition is over the classes that it uses, and so is a delay or an event that does not say."""
    definitions = document.get("definitions", {})
    ordered = dependency_order("definitions", definitions)
    formulas = [(f"definitions.{name}", name, [definitions[name]]) for name in ordered]
    delays = [
        (f"delays.{name}", name, [entry.get(key) for key in _OF_DELAY])
        for name, entry in document.get("delays", {}).items()
        if "over" not in entry
    ]
    events = [
        (f"events.{name}", name, [*map(entry.get, ("when", "every", "first")), *entry.get("times", ())])
        for name, entry in document.get("events", {}).items()
        if "over" not in entry
    ]
    binds = not any("sum" in section for section in document.values() if isinstance(section, dict))
    for key, name, texts in formulas + (delays + formulas if delays else []) + events:
        try:
            trees = [read_tree(text) for text in texts if isinstance(text, str)]
        except InputError:  # which is reported where the formula is read
            continue
        used = set[str]().union(*(_used(classes, tree, binds) for tree in trees))
        classes.declare(key, name, [index for index in document["classes"] if index in used])
        if name in definitions:
            classes.note_order(name, tokens(str(definitions[name])))


def _used(classes: Classes, node: Node, binds: bool) -> set[str]:
    parts = node.parts[0].parts + node.parts[1:] if node.kind == "pick" else node.parts
    used = set[str]().union(*(_used(classes, part, binds) for part in parts))
    if node.kind not in ("name", "call"):
        return used
    word = node.words[0]
    if word == "sum" and binds and parts:
        return used - set(parts[-1].words)
    over = classes.over.get(word, ())
    return used | {index.name for index in over} | ({word} & classes.indices.keys())
