"""From a run file, its ancestors and its overrides to one document that knows where each key came from."""

import os
import re
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._files.text import parse_toml, read_toml
from spatialnpz._model import catalog
from spatialnpz._model.expressions.parser import NAME, tokens
from spatialnpz._model.kernels import WIDTH_KEYS

from .schema import FILE_KEYS, HOMES, Document, as_list, validate
from .starts.restarts import as_in_format_1, continued, is_run, opened

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KERNEL_KEYS = {"mean", "shape", "variance", "half_width", "lags", "weights"} | FILE_KEYS
# Setting a key of one group withdraws the inherited keys of the others.
_RIVALS = {
    "events": [[{"every", "first"}, {"times"}, {"when"}]],
    "domain": [[{"cells"}, {"edges"}], [{"length"}, {"depth"}]],
    "wall": [[{"value"}, {"inflow"}]],
    "delays": [[{"shape"}, {"variance"}, {"half_width"}], [FILE_KEYS, {"lags", "weights"}]],
    "data": [
        [FILE_KEYS | {"column", "origin", "where"}, {"points", "values", "point_units"}],
        [{"coordinate"}, {"points"}, {"point_units"}],
    ],
}
_VARYING = ("fields", "definitions", "delays", "stages", "data")
ONE_CLASS = 'To change one class, give its entry a parameter of its own, as in value = ["first", 2].'
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 120


@dataclass(frozen=True)
class Layers:
    """A merged document, and for each dotted key the file that set it last."""

    name: str
    label: str
    document: Document = field(default_factory=dict)
    origins: Mapping[str, str] = field(default_factory=dict)
    added: frozenset[str] = frozenset()  # parameters and definitions that the base model does not have
    tables: frozenset[str] = frozenset()  # the files from which tables were read

    def under(self, layer: Mapping[str, Any], label: str, folder: Path) -> "Layers":
        """These layers with one more on top, whose file names are relative to `folder`."""
        if is_run(layer.get("initial")):
            rest = self.under({key: part for key, part in layer.items() if key != "initial"}, label, folder)
            return rest._continuing(layer["initial"], label, folder)
        with Layers(self.name, label, dict(layer)).blame():
            checked = validate(layer)
        checked.pop("model", None)
        tables = set(self.tables)
        for section in ("data", "delays"):
            for entry in checked.get(section, {}).values():
                if "file" in entry:
                    entry["file"] = os.path.join(folder, os.path.expanduser(entry["file"]))
                    tables.add(entry["file"])
        new = {
            f"{section}.{name}"
            for section in ("parameters", "definitions")
            for name in checked.get(section, {})
            if self.document and name not in self.document.get(section, {})
        }
        origins = {**self.origins, **dict.fromkeys(_dotted_keys(checked), label)}
        document = _merge(self.document, checked, ())
        return Layers(self.name, self.label, document, origins, self.added | new, frozenset(tables))

    def _continuing(self, initial: Any, label: str, folder: Path) -> "Layers":
        shown = {} if hasattr(initial, "attrs") else {"initial": os.fspath(initial)}
        with Layers(self.name, label, shown).blame():
            data = opened(initial, folder)
            document = continued(self.document, data, _stored_document(data, f"{label}: initial"))
        return replace(self, document=document)

    def overridden(self, overrides: Mapping[str, Any]) -> "Layers":
        label = f"{self.label} (overridden)"
        if is_run(overrides.get("initial")):  # after the model's changes, and before those of its start
            start = {k: v for k, v in overrides.items() if str(k).partition(".")[0] in ("initial", "history")}
            if "initial" not in self.document.get("parameters", {}):
                model = self.overridden({k: v for k, v in overrides.items() if k not in start})
                return model._continuing(start.pop("initial"), label, Path.cwd()).overridden(start)
        layer: Document = {}
        for key, value in overrides.items():
            *tables, last = self._path(str(key), value, label)
            place = layer
            for table in tables:
                inner = place.get(table, {})
                if not isinstance(inner, Mapping):
                    raise InputError(
                        f"{label}: {key} clashes with the value set for {table}. Set one of them."
                    )
                place[table] = place = dict(inner)
            place[last] = value
        if "model" in layer:
            raise InputError(f"{label}: model cannot be overridden. Name the other model as the run.")
        return self.under(layer, label, Path.cwd())

    def _path(self, key: str, value: Any, label: str) -> list[str]:
        parameters = self.document.get("parameters", {})
        if key in parameters:
            return ["parameters", key]
        if "." in key or key in ("title", "reference", "model") or isinstance(value, Mapping):
            return key.split(".")
        known = [*_dotted_keys(self.document), *(f"{table}.{name}" for name, table in HOMES.items())]
        dotted = [path for path in known if path.endswith(f".{key}")]
        if key in self.document.get("fields", {}):
            dotted = [f"initial.{key}"]
        hint = f"Did you mean '{dotted[0]}'?" if dotted else suggestion(key, parameters)
        hint = ONE_CLASS if key.partition("[")[0] in parameters else hint
        raise InputError(f"{label}: {key} = {brief(value)}: there is no such parameter. {hint}")

    def lookup(self, key: str) -> Any:
        value: Any = self.document
        for part in key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        return value

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Report a `BadKey` raised inside with its file and its value."""
        try:
            yield
        except BadKey as fault:
            fault.key = re.sub(r"\[[\d,]+\]", "", fault.key)  # the classes of a field share its keys
            keys = [fault.key, *self._parameters_behind(fault.key)]
            # Of the keys involved, the one that the user set is the likeliest culprit.
            origins = [self.origins.get(key, self.label) for key in keys]
            overridden = f"{self.label} ("
            origin = max(origins, key=lambda origin: (origin.startswith(overridden), origin == self.label))
            if origin != self.label and not origin.startswith(overridden):
                origin = f"{self.label} (from {origin})"
            causes = ", ".join(self._shown(key).removeprefix("parameters.") for key in keys[1:])
            where = self._shown(fault.key) + (f", with {causes}" if causes else "")
            raise InputError(f"{origin}: {where}: {fault.problem}") from None

    def _value(self, key: str) -> Any:
        value = self.lookup(key)
        return value.get("value") if isinstance(value, Mapping) else value

    def _shown(self, key: str) -> str:
        value = self._value(key)
        return key if value is None or getattr(value, "ndim", None) else f"{key} = {brief(value)}"

    def _parameters_behind(self, key: str) -> list[str]:
        """The parameters that give a constant its value; of any other expression, those overridden."""
        if not self.origins:  # not validated yet
            return []
        keys = [key]
        for current in keys:
            texts = [text for text in as_list(self._value(current)) if isinstance(text, str)]
            names = [word for text in texts for word in tokens(text[:1000]) if NAME.fullmatch(word)]
            varies = any(name in self.document.get(part, {}) for name in names for part in _VARYING)
            for found in (f"parameters.{name}" for name in names):
                chosen = not varies or self.origins.get(found, "").endswith("(overridden)")
                if found in self.origins and found not in keys and chosen and len(keys) < 6:
                    keys.append(found)
        return [] if key.endswith(".file") else keys[1:]


def brief(value: Any) -> str:
    try:
        return _BRIEF.repr(value)
    except ValueError:  # Python declines to print an integer of thousands of digits
        return "..."


def _dotted_keys(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, Mapping):
            yield from _dotted_keys(value, f"{prefix}{key}.")


def _merge(base: Document, layer: Document, path: tuple[str, ...]) -> Document:
    withdrawn: set[str] = set()
    # Of a table that has named entries, the rivals lie inside each; a wall's lie inside that again.
    kind = "wall" if len(path) == 3 else path[0] if len(path) == 2 or path == ("domain",) else ""
    for groups in _RIVALS.get(kind, []):
        if any(group & layer.keys() for group in groups):
            withdrawn.update(*(group for group in groups if not group & layer.keys()))
    if kind == "delays" and "kernel" in layer:
        withdrawn |= _KERNEL_KEYS - kernel_keys(layer["kernel"])
    merged = {key: value for key, value in base.items() if key not in withdrawn}
    if "edges" in withdrawn and isinstance(base.get("edges"), list) and not base.keys() & {"length", "depth"}:
        merged |= {"depth": base["edges"][-1]} if base["edges"] and "length" not in layer else {}
    for key, value in layer.items():
        inherited = merged[key] if isinstance(merged.get(key), dict) else {}
        merged[key] = _merge(inherited, value, (*path, key)) if isinstance(value, dict) else value
    return merged


def kernel_keys(kind: str) -> set[str]:
    return FILE_KEYS | {"lags", "weights"} if kind == "table" else {"mean", *WIDTH_KEYS[kind]}


def read_layers(source: Any) -> Layers:
    """Read a built-in's name, a run file, an output file, a dataset or a dict, with all its ancestors."""
    if hasattr(source, "attrs"):
        name, label, folder = "run", "the dataset", Path.cwd()
        layer = _stored_document(source, label)
        if "time" in getattr(source, "coords", ()) and not source["time"].ndim:
            warnings.warn(
                "A result at one time stands for its run file, which starts from the beginning again. To go "
                'on from that time, give it as `initial`: load(setup, {"initial": result}).',
                stacklevel=3,
            )
    elif isinstance(source, Mapping):
        name, label, folder, layer = "run", "the dict", Path.cwd(), dict(source)
    elif isinstance(source, str | os.PathLike):
        path, label = _locate(os.fspath(source), Path(), "")
        name, folder, layer = path.stem, path.parent, _read(path, label)
    else:
        raise InputError(f"A run is a built-in's name, a path or a dict, not {brief(source)}.")
    chain = [(layer, label, folder)]
    while "model" in layer:
        if not isinstance(layer["model"], str | os.PathLike):
            raise InputError(f"{label}: model must be a built-in's name or a path, in quotes.")
        path, label = _locate(os.fspath(layer["model"]), folder, f"{label}: model: ")
        if len(chain) > _limits.INHERITANCE_DEPTH:
            raise InputError(
                f"{chain[0][1]}: model = {chain[0][0]['model']!r}: files inherit in a circle, or more than "
                f"{_limits.INHERITANCE_DEPTH} deep. End the chain with a built-in or a file without `model`."
            )
        layer, folder = _read(path, label), path.parent
        chain.append((layer, label, folder))
    layers = Layers(name, chain[0][1])
    for layer, label, folder in reversed(chain):
        # What an ancestor adds may rightly fall out of use in its descendants.
        layers = replace(layers, added=frozenset()).under(layer, label, folder.absolute())
    return layers


def _locate(name: str, folder: Path, context: str) -> tuple[Path, str]:
    if name in catalog.names():
        return catalog.path(name), name
    path = folder / os.path.expanduser(name) if "\0" not in name else folder
    if not os.path.isfile(path):
        nearby = [os.path.join(os.path.dirname(name), file) for file in _run_files(path.parent)]
        hint = suggestion(name, nearby)
        hint = hint if hint.endswith("?") else suggestion(name, catalog.names())
        raise InputError(f"{context}{brief(name)} is neither a file nor a built-in model. {hint}")
    return path, str(path)


def _run_files(folder: Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.lower().endswith((".toml", ".toml.txt")))
    except (OSError, ValueError):
        return []


def _read(path: Path, label: str) -> Document:
    try:
        with path.open("rb") as file:
            is_output = file.read(8) == _HDF5_SIGNATURE
        if not is_output:
            return read_toml(path, label)
        from spatialnpz._files.datasets import stored

        with stored(path) as output:
            return _stored_document(output, label)
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error.strerror or error}.") from None


def _stored_document(output: Any, label: str) -> Document:
    """Return the run file in a dataset or an HDF5 file, with the values of any point picked from a sweep."""
    text = _attribute(output, "run_file")
    if not text:
        raise InputError(f"{label} has no run_file attribute, so spatialnpz did not write it.")
    document = parse_toml(text, label)
    if output.attrs.get("format_version") == 1:
        document = as_in_format_1(document)
    dims, keys = _attribute(output, "varied").split(), _attribute(output, "varied_keys").split()
    variables = getattr(output, "coords", output)
    varied = {key: variables[dim] for dim, key in zip(dims, keys, strict=False) if dim in variables}
    selected = {key: float(values[()]) for key, values in varied.items() if not values.shape}
    if not selected:
        return document
    return Layers("run", label).under(document, label, Path.cwd()).overridden(selected).document


def _attribute(output: Any, name: str) -> str:
    text = output.attrs.get(name)
    return text.decode(errors="replace") if isinstance(text, bytes) else text if isinstance(text, str) else ""
