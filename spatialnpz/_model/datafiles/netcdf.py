"""Columns of numbers from the variables of a NetCDF file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError, suggestion

from .cells import fill_values, gap_error
from .dates import moment

if TYPE_CHECKING:
    import xarray as xr

_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}
_IN_A_DAY = {
    "d|days?": 1,
    "h|hrs?|hours?": 24,
    "mins?|minutes?": 1440,
    "s|secs?|seconds?": 86400,
    "ms|milliseconds?": 86400e3,
    "us|microseconds?": 86400e6,
    "ns|nanoseconds?": 86400e9,
    "weeks?": 1 / 7,
}


def netcdf_engine(path: Path) -> str | None:
    with path.open("rb") as file:
        return _ENGINES.get(file.read(4))


def read_netcdf(
    path: Path, wanted: Sequence[str | int | None], in_time: bool
) -> tuple[list[np.ndarray], datetime | None]:
    """The last of `wanted`, after its coordinate if one is asked for; and the first date, if any.

    A coordinate of None is the variable's own.
    """
    import xarray as xr

    try:
        # Through a file object, HDF5 takes no lock and does not mind who else has the file open.
        with path.open("rb") as file:
            engine = netcdf_engine(path)
            source = path if engine == "netcdf4" else file
            with xr.open_dataset(source, engine=engine, decode_cf=False) as data:
                return _columns(data, wanted, in_time)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, ImportError, OverflowError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"it cannot be read as NetCDF ({reason}). Save it again as NetCDF-4.") from None


def _columns(
    data: xr.Dataset, wanted: Sequence[str | int | None], in_time: bool
) -> tuple[list[np.ndarray], datetime | None]:
    variable = _variable(data, wanted[-1])
    values = _numbers(variable)
    if (filled := fill_values(values)).any():
        raise gap_error(f"variable '{variable.name}'", "index", np.flatnonzero(filled).tolist())
    if len(wanted) == 1:
        return [values], None
    if wanted[0] is None and variable.dims[0] not in data.variables:
        raise InputError(
            f"'{variable.name}' has no coordinate. Name one, or give coordinate = [first, last]."
        )
    coordinate = _variable(data, str(variable.dims[0]) if wanted[0] is None else wanted[0])
    if coordinate.dims != variable.dims:
        raise InputError(f"'{coordinate.name}' does not lie along '{variable.dims[0]}' as the values do.")
    if not in_time:
        return [_numbers(coordinate), values], None
    return [_days(coordinate), values], _first_date(coordinate)


def _first_date(coordinate: xr.DataArray) -> datetime | None:
    """None unless it holds dates of the usual calendar."""
    import xarray as xr

    labels = {name: coordinate.attrs[name] for name in ("units", "calendar") if name in coordinate.attrs}
    try:
        first = xr.coders.CFDatetimeCoder(use_cftime=False).decode(
            xr.Variable("row", [_numbers(coordinate).min()], labels)
        )
        return moment(str(first.values[0].astype("datetime64[us]"))) if first.dtype.kind == "M" else None
    except (ValueError, OverflowError):
        return None


def _variable(data: xr.Dataset, name: str | int | None) -> xr.DataArray:
    names = [str(known) for known in data.variables]
    found = [name] if name in names else [n for n in names if n.casefold() == str(name).strip().casefold()]
    if len(found) != 1:
        raise InputError(f"no variable is named {name!r}. {suggestion(str(name), names)}")
    variable = data[found[0]].squeeze(drop=True)
    if variable.ndim != 1:
        raise InputError(
            f"'{name}' has the sizes {dict(data[found[0]].sizes)}, but a table runs along one dimension. "
            "Save one series or profile of it."
        )
    if variable.size > _limits.TABLE_ROWS:
        raise InputError(f"'{name}' has more than the {_limits.TABLE_ROWS} rows that a table may. Thin it.")
    if variable.dtype.kind not in "iuf":
        raise InputError(f"'{name}' does not hold numbers. Name another variable.")
    return variable


def _numbers(variable: xr.DataArray) -> np.ndarray:
    """Unpacked, with every way in which CF marks a missing value taken for a gap."""
    import xarray as xr

    stored, attrs = variable.values, variable.attrs
    packed = xr.Dataset({"values": ("row", stored, attrs)})
    values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].values.astype(float)
    low, high = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    # The bounds should be in packed units, but their type may show that they are not.
    bounded = values if stored.dtype.kind in "iu" and np.result_type(low, high).kind == "f" else stored
    missing = ~np.isfinite(values) | (bounded < low) | (bounded > high)
    if stored.dtype.kind == "i" and stored.itemsize > 1 and "_FillValue" not in attrs:
        missing |= stored <= np.iinfo(stored.dtype).min + 2  # never written, or NaT
    if missing.any():
        raise gap_error(f"variable '{variable.name}'", "index", np.flatnonzero(missing).tolist())
    return values


def _days(coordinate: xr.DataArray) -> np.ndarray:
    """Durations in days, and CF dates in days from the earliest, whatever their calendar."""
    units = str(coordinate.attrs.get("units", "day"))
    unit, since, _ = (part.strip() for part in units.lower().partition(" since "))
    values = _numbers(coordinate)
    values = values - values.min() if since else values
    for pattern, count in _IN_A_DAY.items():
        if re.fullmatch(pattern, unit):
            return values / count
    if unit.startswith("month") and coordinate.attrs.get("calendar") == "360_day":
        return values * 30
    if since or unit.startswith(("month", "year", "yr")):
        raise InputError(
            f"'{coordinate.name}' is in {units!r}, which is no fixed number of days. "
            "Convert it to days, or give coordinate = [first, last] in days."
        )
    return values
