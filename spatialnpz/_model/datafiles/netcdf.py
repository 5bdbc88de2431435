"""Rows of numbers from the variables of a NetCDF file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from spatialnpz import _limits
from spatialnpz._errors import InputError, suggestion
from spatialnpz._files.format import drop_nominal_date

from .codes import is_among
from .column_values import Column
from .dates import dated_axis, moment
from .request import Axis, Coordinate, Name, Request, Rows, no_match
from .time_units import has_reference, in_days

_NEVER_WRITTEN = 9.969209968386869e36  # what the library leaves in a variable of floats
_NO_UNITS = ("", "1", "none")
_SAME_MOMENT = 1e-5  # days: about a second


def read_netcdf(path: Path, engine: str, request: Request) -> Rows:
    try:
        # Through a file object, HDF5 takes no lock and does not mind who else has the file open.
        with path.open("rb") as file:
            source = path if engine == "netcdf4" else file
            with xr.open_dataset(source, engine=engine, decode_cf=False) as data:
                return _rows(drop_nominal_date(data), request)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, ImportError, OverflowError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"it cannot be read as NetCDF ({reason}). Save it again as NetCDF-4.") from None


def _rows(data: xr.Dataset, request: Request) -> Rows:
    for name, value in request.where.items():
        data = _selected(data, name, value)
    variable = _variable(data, request.column or "weight")
    coordinates = request.coordinates if request.column else (Coordinate("t", ("lag",)),)
    if not 1 <= variable.ndim <= max(len(coordinates), 1):
        wanted = "two dimensions" if len(coordinates) > 1 else "one dimension"
        raise InputError(
            f"'{variable.name}' has the sizes {dict(variable.sizes)}, but this table runs along {wanted}. "
            "Pick along the others with `where`, as in where = { depth = 5 }."
        )
    if variable.size > _limits.TABLE_ROWS:
        raise InputError(
            f"'{variable.name}' has more than the {_limits.TABLE_ROWS} values that a table may. Thin it."
        )
    axes = [_axis(data, variable, coordinate) for coordinate in coordinates]
    values, shape = _numbers(variable, request.missing), variable.shape
    return Rows(axes, values, lambda row: "index " + ", ".join(map(str, np.unravel_index(row, shape))))


def _find(name: Name, names: Sequence[str]) -> str:
    folded = str(name).strip().casefold()
    found = [n for n in names if n == name] or [n for n in names if n.casefold() == folded]
    if len(found) != 1:
        raise InputError(f"no variable is named {name!r}. {suggestion(str(name), names)}")
    return found[0]


def _variable(data: xr.Dataset, name: Name) -> xr.DataArray:
    variable = data[_find(name, list(map(str, data.variables)))].squeeze(drop=True)
    if variable.dtype.kind not in "iuf":
        raise InputError(f"'{name}' does not hold numbers. Name another variable.")
    return variable


def _selected(data: xr.Dataset, name: str, value: str | float) -> xr.Dataset:
    """A dimension with no coordinate counts from 0, as in xarray."""
    variable = data[_find(name, sorted(map(str, {*data.variables, *data.dims})))]
    stored, dims = variable.values, variable.dims
    found: list[str] | np.ndarray
    if stored.dtype == "S1" and stored.ndim:  # the classic format keeps text letter by letter
        stored, dims = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}"), dims[:-1]
    if len(dims) > 1:
        raise InputError(f"'{name}' has several dimensions. In `where`, give the index along each of {dims}.")
    if stored.dtype.kind not in "iuf":
        texts = (text.decode(errors="replace") if isinstance(text, bytes) else text for text in stored.flat)
        found = [str(text).strip() for text in texts]
        keep = np.array(found) == str(value)
    elif isinstance(value, str) and has_reference(str(variable.attrs.get("units", ""))):
        days, units = _time_axis(variable)[:2]
        assert units
        try:
            keep = np.abs(days - units.days_until(moment(value))) < _SAME_MOMENT
        except ValueError:
            keep = np.zeros(0, bool)
        found = [units.date_after(day).isoformat() for day in days[np.isfinite(days)][:1000]]
    else:
        found = _numbers(variable)
        keep = is_among(found, [value])
    if not keep.any():
        raise no_match(name, value, found)
    return data.isel({dim: np.flatnonzero(keep) for dim in dims})


def _own_coordinate(data: xr.Dataset, variable: xr.DataArray, axis: str) -> str:
    dims = list(map(str, variable.dims))
    if len(dims) > 1:
        dated = [dim for dim in dims if has_reference(str(data[dim].attrs.get("units")))]
        dims = [dim for dim in dims if (dim in dated or dim.lower() in ("t", "time")) == (axis == "t")]
    if len(dims) != 1 or dims[0] not in data.variables:
        raise InputError(
            f"'{variable.name}' has no coordinate that is plainly {axis}. Name it in `coordinate`"
            + (", or give coordinate = [first, last]." if variable.ndim == 1 else ".")
        )
    return dims[0]


def _axis(data: xr.Dataset, variable: xr.DataArray, coordinate: Coordinate) -> Axis:
    parts = []
    for name in coordinate.names or [_own_coordinate(data, variable, coordinate.axis)]:
        part = _variable(data, name)
        if not part.dims or not set(part.dims) <= set(variable.dims):
            raise InputError(f"'{part.name}' does not lie along {variable.dims} as the values do.")
        parts.append(part.copy().broadcast_like(variable).transpose(*variable.dims))
    first = parts[0]
    if coordinate.is_date:
        return dated_axis([_as_text(part) for part in parts])
    if coordinate.axis == "t":
        return _time_axis(first)
    upwards = str(first.attrs.get("positive", "")).strip().lower() == "up"
    return Axis(_numbers(first), None, upwards, str(first.attrs.get("units", "")))


def _as_text(part: xr.DataArray) -> Column:
    cells = [f"{value:.15g}" for value in _numbers(part)]
    return Column(repr(part.name), cells, range(len(cells)), ".", set(), (), (), "index")


def _time_axis(coordinate: xr.DataArray) -> Axis:
    points, units = _numbers(coordinate), str(coordinate.attrs.get("units", ""))
    if units.strip().lower() in _NO_UNITS or np.isnan(points).all():
        return Axis(points)
    try:
        return Axis(*in_days(points, units, str(coordinate.attrs.get("calendar", ""))))
    except InputError as error:
        raise InputError(f"'{coordinate.name}' {error}") from None


def _numbers(variable: xr.DataArray, codes: Sequence[str | float] = ()) -> np.ndarray:
    """Flat and unpacked, with NaN wherever CF, the library or one of `codes` marks a missing value."""
    stored, attrs = variable.values.ravel(), variable.attrs
    packed = xr.Dataset({"values": ("row", stored, attrs)})
    values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].values.astype(float)
    low, high = attrs.get("valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)))
    # The bounds should be in packed units, but their type may show that they are not.
    bounded = values if stored.dtype.kind in "iu" and np.result_type(low, high).kind == "f" else stored
    missing = ~np.isfinite(values) | (bounded < low) | (bounded > high)
    if stored.dtype.kind == "i" and stored.itemsize > 1 and "_FillValue" not in attrs:
        missing |= stored <= np.iinfo(stored.dtype).min + 2  # never written, or NaT
    if stored.dtype.kind == "u" and stored.itemsize > 1 and "_FillValue" not in attrs:
        missing |= stored >= np.iinfo(stored.dtype).max - 1
    missing |= is_among(stored.astype(float), [_NEVER_WRITTEN, *codes])
    return np.where(missing, np.nan, values)
