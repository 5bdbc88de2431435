"""The keys that a run file may have, and the type of each."""

import datetime
import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tomli_w

from spatialnpz import _limits
from spatialnpz._errors import BadKey, suggestion
from spatialnpz._model.datafiles.dates import moment
from spatialnpz._model.expressions.parser import NAME, tokens
from spatialnpz._model.kernels import WIDTH_KEYS

from .clock import TIME_UNITS
from .starts.labelled import in_grid_order

Document = dict[str, Any]
Check = Callable[[str, Any], Any]
WALLS = ("top", "bottom", "left", "right")
FILE_KEYS = {"file", "encoding", "decimal", "skip"}
# Where a key belongs that is often put under the wrong heading.
HOMES = {
    **dict.fromkeys(("end", "save_every", "save_from", "start"), "time"),
    **dict.fromkeys(("rtol", "atol", "max_step", "form", "method"), "solver"),
    **dict.fromkeys(("space", "seed", "threads", "checkpoint_seconds"), "solver"),
    **dict.fromkeys(("length", "depth", "cells", "edges"), "domain"),
    "also": "output",
}


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", None))


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise BadKey(key, "must be text in quotes.")
    if any(char == "\0" or "\ud800" <= char <= "\udfff" for char in value):
        raise BadKey(key, "holds a character that is not text. Remove it.")
    return value


def _path(key: str, value: Any) -> str:
    return _text(key, os.fspath(value) if isinstance(value, os.PathLike) else value)


def _formula(key: str, value: Any) -> str | float:
    if isinstance(value, str):
        return _text(key, value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise BadKey(key, "must be a number, or an expression in quotes.")
    if (isinstance(value, int) and abs(value) > 10**308) or not math.isfinite(value):
        raise BadKey(key, "must be a finite number.")
    return int(value) if isinstance(value, numbers.Integral) and abs(int(value)) < 2**63 else float(value)


def _formulas(key: str, value: Any) -> Any:
    return [_formula(key, item) for item in value] if _is_array(value) else _formula(key, value)


def _array(key: str, value: Any, gaps: bool = False) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:
        raise BadKey(key, "must have rows of equal length.") from None
    if array.dtype.kind in "iuf" and array.size:
        # np.array drops a mask, and shows what was under it.
        array = np.where(getattr(value, "_mask", False), np.nan, array.astype(float))
        if (np.isfinite(array) | (gaps & np.isnan(array))).all():
            return array
    raise BadKey(key, f"must hold finite numbers only, with {'nan for a gap' if gaps else 'no gaps'}.")


def _points(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2 and all(hasattr(v, "__len__") for v in value):
        axes = [_array(key, axis) for axis in value]
        if all(axis.ndim == 1 for axis in axes):
            return axes
    return _array(key, value)


def _start(key: str, value: Any) -> Any:
    if not _is_array(value):
        return _formula(key, value)
    return _array(key, in_grid_order(key, value) if hasattr(value, "dims") else value)


def _date(key: str, value: Any) -> str:
    try:
        return moment(value).isoformat()
    except ValueError:
        raise BadKey(key, "must be a date, such as 2024-01-31.") from None


def _flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BadKey(key, "must be true or false, without quotes.")
    return bool(value)


def _instant(key: str, value: Any) -> str | float:
    """A date, which is kept as text, or a formula."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    return value.isoformat() if isinstance(value, datetime.date) else _formula(key, value)


def _instants(key: str, value: Any) -> list[str | float]:
    values = np.asarray(value) if getattr(value, "ndim", None) else value
    return [_instant(key, v) for v in (values if isinstance(values, list | tuple | np.ndarray) else [values])]


def _time_unit(key: str, value: Any) -> str:
    return _choice(*TIME_UNITS)(key, str(value).strip().lower().removesuffix("s"))


def _count(key: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise BadKey(key, "must be a whole number from 0.")
    return int(value)


def _listed(check: Check) -> Check:
    return lambda key, value: [check(key, v) for v in (value if isinstance(value, list | tuple) else [value])]


def _column(key: str, value: Any) -> Any:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not isinstance(value, str) or not value.strip():
        raise BadKey(key, "must be a heading in quotes, or a whole number from 1.")
    return _text(key, value)


def _coordinate(key: str, value: Any) -> Any:
    """A column, a date in columns, a list of two such, or [first, last]."""
    if isinstance(value, list | tuple):
        return [(_coordinate if isinstance(item, Mapping) else _instant)(key, item) for item in value]
    if not isinstance(value, Mapping):
        return _column(key, value)
    spread = _table(date=_listed(_column))(key, value)
    if not spread.get("date"):
        raise BadKey(key, 'must list the columns of a date, as in { date = ["year", "month", "day"] }.')
    return spread


def _along(key: str, value: Any) -> str | list[str]:
    axes = _listed(_choice("t", "x", "y", "z", "s"))(key, value)
    if len(axes) != 1 and sorted(axes) not in (["t", "x"], ["t", "y"], ["t", "z"]):
        raise BadKey(key, 'must be one axis, or t and one axis of space, such as ["t", "z"].')
    return axes if len(axes) > 1 else axes[0]


def _where(key: str, value: Any) -> Document:
    return {_text(key, name): _instant(f"{key}.{name}", item) for name, item in _entries(key, value).items()}


def _choice(*options: str) -> Check:
    def check(key: str, value: Any) -> str:
        choice = _text(key, value).strip().lower()
        if choice not in options:
            raise BadKey(key, f"is not an option. {suggestion(choice, options)}")
        return choice

    return check


def _entries(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise BadKey(key, f"must be a table, such as [{key}].")
    if len(value) > _limits.TABLE_ENTRIES:
        raise BadKey(key, f"may have at most {_limits.TABLE_ENTRIES} entries.")
    return value


def _whereabouts(name: str, known: Mapping[str, Check]) -> str:
    if name in HOMES:
        return f"It belongs under [{HOMES[name]}]."
    if name in ("model", "title", "reference"):
        return "It belongs at the top of the file, before any [table]."
    hint = suggestion(name, known)
    return f"{hint} A parameter belongs under [parameters]." if "model" in known and hint[-1] != "?" else hint


def _table(**checks: Check) -> Check:
    def check(key: str, value: Any) -> Document:
        prefix = f"{key}." if key else ""
        for name in _entries(key, value):
            if name not in checks:
                raise BadKey(prefix + name, f"unknown key. {_whereabouts(name, checks)}")
        return {name: checks[name](prefix + name, item) for name, item in value.items()}

    return check


def _named(entry: Check) -> Check:
    def check(key: str, value: Any) -> Document:
        for name in _entries(key, value):
            if not NAME.fullmatch(name) or len(name) > 100 or tokens(name) != [name]:
                raise BadKey(f"{key}.{name}", "a name is a letter, then up to 99 letters, digits or _.")
        return {name: entry(f"{key}.{name}", item) for name, item in value.items()}

    return check


def _named_tables(**checks: Check) -> Check:
    return _named(_table(**checks))


def _wall(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        wall = _table(value=_formula, inflow=_formula)(key, value)
        if len(wall) == 1:
            return wall
    elif isinstance(value, str) and value.strip().lower() in ("closed", "open"):
        return value.strip().lower()
    raise BadKey(key, 'must be "closed", "open", { value = ... } or { inflow = ... }.')


_TRANSPORT: dict[str, Check] = {"diffusivity": _formula, "velocity": _formula, **dict.fromkeys(WALLS, _wall)}
_LABELS = {"units": _text, "description": _text, "standard_name": _text}
_FILE = {"file": _path, "encoding": _text, "decimal": _choice(".", ","), "skip": _count}
_OVER = {"over": _listed(_text)}


def _value(key: str, value: Any) -> Any:
    if not _is_array(value):
        return _formula(key, value)
    items = np.array(value, object)
    if not any(isinstance(item, str) for item in items.flat):
        return _array(key, value)
    return np.array([_formula(key, item) for item in items.flat], object).reshape(items.shape)


def _parameter(key: str, value: Any) -> Document:
    if isinstance(value, Mapping):
        return _table(value=_value, **_OVER, **_LABELS)(key, value)
    return {"value": _value(key, value)}


def _earlier(key: str, value: Any) -> Document:
    """What `initial = "earlier.nc"` leaves in a stored run file."""
    entry = _table(time=_formula, sizes=_named(_formula), run_file=_text)(key, value)
    if len(entry) < 3 or any(isinstance(n, str) or n < 0 for n in (entry["time"], *entry["sizes"].values())):
        raise BadKey(key, 'is not for writing by hand. Set initial = "earlier.nc".')
    return dict(entry)


_RUN_FILE = _table(
    model=_path,
    title=_text,
    reference=_text,
    classes=_named(_formula),
    parameters=_named(_parameter),
    definitions=_named(_formula),
    fields=_named_tables(rate=_formula, signed=_flag, pool=_flag, **_TRANSPORT, **_OVER, **_LABELS),
    delays=_named_tables(
        of=_formula,
        kernel=_choice(*WIDTH_KEYS),
        mean=_formula,
        shape=_formula,
        variance=_formula,
        half_width=_formula,
        lags=_array,
        weights=_array,
        **_TRANSPORT,
        **_OVER,
        **_FILE,
        **_LABELS,
    ),
    stages=_named_tables(
        births=_formula, speed=_formula, mortality=_formula, maturity=_formula, cells=_formula, **_LABELS
    ),
    events=_named_tables(
        every=_formula,
        first=_instant,
        times=_instants,
        when=_formula,
        set=_named(_formula),
        **_OVER,
        description=_text,
    ),
    conserved=_named(_formula),
    data=_named_tables(
        column=_column,
        coordinate=_coordinate,
        along=_along,
        interpolation=_choice("linear", "cubic", "step"),
        period=_formula,
        origin=_date,
        missing=_listed(_formula),
        gaps=_choice("refuse", "bridge"),
        where=_where,
        points=_points,
        point_units=_text,
        values=lambda key, value: _array(key, value, gaps=True),
        **_FILE,
        **_LABELS,
    ),
    domain=_table(
        length=_formulas,
        depth=_formula,
        cells=_formulas,
        edges=_formulas,
        walls=_choice("closed", "periodic"),
        units=_text,
    ),
    output=_table(also=_listed(_text)),
    initial=_named(_start),
    history=_named(_start),
    earlier=_listed(_earlier),
    equilibrium=_named(_value),
    time=_table(end=_instant, save_every=_formula, save_from=_instant, units=_time_unit, start=_date),
    solver=_table(
        rtol=_formula,
        atol=_formula,
        max_step=_formula,
        form=_choice("auto", "kernel", "auxiliary"),
        method=_choice("auto", "adams", "bdf"),
        space=_choice("auto", "modes", "cells"),
        seed=_formula,
        threads=_formula,
        checkpoint_seconds=_formula,
    ),
)


def validate(layer: Mapping[str, Any]) -> Document:
    """A checked copy of one file's contents, with every parameter as a table."""
    return dict(_RUN_FILE("", layer))


def as_toml(document: Document, known: dict[str, tuple[Any, str]]) -> str:
    """`known` keeps each table with its text, for other documents that hold the very same table."""

    def text(key: str, table: Any, placed: Document) -> str:
        found = known.get(key)
        if not found or found[0] is not table:
            found = known[key] = table, tomli_w.dumps(plain(placed))
        return found[1]

    texts = [tomli_w.dumps(plain({key: v for key, v in document.items() if not isinstance(v, dict)}))]
    for key, table in document.items():
        if key == "parameters" and table:
            bare = {name: entry["value"] for name, entry in table.items() if len(entry) == 1}
            texts += [tomli_w.dumps(plain({key: bare}))] if bare else []
            texts += [text(f"{key}.{n}", e, {key: {n: e}}) for n, e in table.items() if n not in bare]
        elif isinstance(table, dict):
            texts.append(text(key, table, {key: table}))
    return "\n".join(filter(None, texts))


def plain(value: Any) -> Any:
    """With lists in place of arrays."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
