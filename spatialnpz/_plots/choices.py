"""The fields and the scale that a user asks for. They travel to each picture as attributes."""

import math
import re
import tomllib
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.figure import FigureBase

from spatialnpz._errors import InputError, suggestion
from spatialnpz._storage.class_axes import class_dims, spread_out, total, total_name

from .spatial.cell_geometry import widths
from .style import plain

MOST_FIELDS = 12  # in one picture
CHOSEN, _LOG = "@fields", "@log"  # no parameter can have these names
_UNDERSHOOT = 1e-3  # of the largest value: a field that goes further below 0 has no logarithm worth drawing
STAND_INS = "@stand-ins"  # of a run or sweep: for each such variable, their names
REMARK = "@remark"  # on a spectrum: what was averaged or added up to make it
_WITH_SPECTRA = (None, "overview", "spectrum", "profiles")
Fields = str | Sequence[str] | None


def with_choices(data: xr.Dataset, command: str, fields: Fields, log: bool | None) -> xr.Dataset:
    if fields is None and log is None:
        return data
    if command in ("dispersion", "chart"):
        raise InputError(f"The plots of {command} show no fields, so they take neither `fields` nor `log`.")
    if not isinstance(log, bool | np.bool_ | None):
        raise InputError(f"log = {log!r}: give True, False, or None to leave the scale to the data.")
    data, is_timed = data.copy(), command in ("run", "sweep")
    if is_timed:
        also = also_saved(tomllib.loads(data.attrs.get("run_file", "")))
        known = [str(n) for n, variable in data.data_vars.items() if n in also or _is_record(variable, data)]
    else:
        known = [name for name in data.attrs.get("fields", "").split() if name in data]
    for name in known if log is not None else ():
        data[name].attrs[_LOG] = log
    if fields is not None:
        data.attrs[CHOSEN if is_timed else "fields"] = " ".join(_names(fields, known))
    return data


def _is_record(variable: xr.DataArray, data: xr.Dataset) -> bool:
    return "time" in variable.dims or ("time" not in data.dims and variable.dtype.kind == "f")


def also_saved(model: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(model.get("output", {}).get("also", [])))


def chosen_names(fields: Fields) -> list[str]:
    if isinstance(fields, str):
        fields = re.findall(r"(?:[^\s,\[]|\[[^\]]*\]?)+", fields)  # a comma may also stand in G[1,2]
    return list(dict.fromkeys(map(str, fields))) if isinstance(fields, Iterable) else []


def first_fields(figure: FigureBase, names: Sequence[str], most: int = MOST_FIELDS) -> list[str]:
    """As many as fit. The picture names the rest."""
    if rest := names[most:]:
        text = f"{len(rest)} not drawn, which `fields` can choose: {', '.join(rest)}"
        figure.supxlabel(plain(text), fontsize="small", color="0.3")
    return list(names[:most])


def _names(fields: str | Sequence[str], known: list[str]) -> list[str]:
    names = chosen_names(fields)
    if not 0 < len(names) <= MOST_FIELDS:
        raise InputError(f"fields: give from 1 to {MOST_FIELDS} names, such as {known[0] if known else 'P'}.")
    for name in names:
        if name not in known:
            raise InputError(f"fields: the dataset has no field '{name}' to draw. {suggestion(name, known)}")
    return names


def scale(variable: xr.DataArray, values: np.ndarray, usually_log: bool = False) -> Literal["log", "linear"]:
    """For an axis or colour bar that shows these values of the variable."""
    values = values[np.isfinite(values)]
    is_positive = values.size and values.max() > 0 and values.min() > -_UNDERSHOOT * values.max()
    return "log" if variable.attrs.get(_LOG, usually_log) and is_positive else "linear"


def with_stand_ins(
    data: xr.Dataset, command: str, kind: str | None, fields: Fields
) -> tuple[xr.Dataset, Fields]:
    """A variable over classes is drawn as each class if they are few, or else as their sum.

    Returns the dataset and the fields to choose from it. A user may choose any stand-in, as P[3] or sum(P).
    """
    over = {str(name): dims for name, variable in data.data_vars.items() if (dims := class_dims(variable))}
    if not over or command in ("dispersion", "chart"):
        return data, fields
    chosen, listed = chosen_names(fields), data.attrs.get("fields", "").split()
    drawn = [name for name in chosen or listed or map(str, data.data_vars) if name in data]
    drawn = [name for name in drawn if data[name].dtype.kind == "f"]
    with_spectra = command == "run" and kind in _WITH_SPECTRA
    count = sum(math.prod(data.sizes[dim] for dim in over.get(name, ())) for name in drawn)
    new, stand_ins = dict[str, Any](), {}
    for name in [name for name in over if name in listed or not listed]:
        each = count <= MOST_FIELDS and name in drawn and not with_spectra
        members = _members(data, name, chosen, each)
        new |= members | {total_name(name): total(data[name])}
        classes = [one for one in members if one.startswith(name) and one.endswith("]")]
        stand_ins[name] = classes if each else [total_name(name)]
        if command == "run":
            new[name] = _spectrum(data[name])
    data = data.assign(new)
    if not listed:
        return data.assign_attrs({STAND_INS: stand_ins}), fields
    shown = [one for name in chosen or listed for one in stand_ins.get(name, [name])]
    known = [*listed, *new] if chosen else shown
    return data.assign_attrs(fields=" ".join(known)), shown if chosen else fields


def _members(data: xr.Dataset, name: str, chosen: list[str], each: bool) -> dict[str, xr.DataArray]:
    """With their extremes on cycles and their patterns, where the dataset has those."""
    if not each and not any(one.startswith(f"{name}[") for one in chosen):
        return {}
    return {
        prefix + name + place + suffix: member
        for prefix, suffix in (("", ""), ("", "_min"), ("", "_max"), ("pattern_", ""))
        if prefix + name + suffix in data
        for place, member in spread_out(data[prefix + name + suffix]).items()
        if each or name + place in chosen
    }


def _spectrum(variable: xr.DataArray) -> xr.DataArray:
    """Along time and the first index alone."""
    first, *others = class_dims(variable)
    space = [dim for dim in variable.dims if dim not in ("time", first, *others)]
    remarks = [f"summed over {', '.join(others)}"] * bool(others) + ["mean over the domain"] * bool(space)
    if not remarks:
        return variable
    own = widths(variable)
    weighted = variable if own is None else variable * (own / own.mean())
    reduced = weighted.sum(others, skipna=False).mean(space, skipna=False)
    return reduced.assign_attrs(variable.attrs | {REMARK: ", ".join(remarks)})
