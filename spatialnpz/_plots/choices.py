"""The fields and the scale that a user asks for. They travel to each picture as attributes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from spatialnpz._errors import InputError, suggestion

if TYPE_CHECKING:
    import xarray as xr

MOST_FIELDS = 12  # in one picture
CHOSEN, _LOG = "@fields", "@log"  # no parameter can have these names
_UNDERSHOOT = 1e-3  # of the largest value: a field that goes further below 0 has no logarithm worth drawing


def with_choices(
    data: xr.Dataset, command: str, fields: str | Sequence[str] | None, log: bool | None
) -> xr.Dataset:
    if fields is None and log is None:
        return data
    if command in ("dispersion", "chart"):
        raise InputError(f"The plots of {command} show no fields, so they take neither `fields` nor `log`.")
    if not isinstance(log, bool | np.bool_ | None):
        raise InputError(f"log = {log!r}: give True, False, or None to leave the scale to the data.")
    data, is_timed = data.copy(), command in ("run", "sweep")
    if is_timed:
        known = [str(name) for name, variable in data.data_vars.items() if _is_record(variable, data)]
    else:
        known = [name for name in data.attrs.get("fields", "").split() if name in data]
    for name in known if log is not None else ():
        data[name].attrs[_LOG] = log
    if fields is not None:
        data.attrs[CHOSEN if is_timed else "fields"] = " ".join(_names(fields, known))
    return data


def _is_record(variable: xr.DataArray, data: xr.Dataset) -> bool:
    return "time" in variable.dims or ("time" not in data.dims and variable.dtype.kind == "f")


def _names(fields: str | Sequence[str], known: list[str]) -> list[str]:
    if isinstance(fields, str):
        fields = fields.replace(",", " ").split()
    names = list(dict.fromkeys(map(str, fields))) if isinstance(fields, Iterable) else []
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
