"""Each data file that a run file names, read and written into it, so that nothing later needs the file."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._model.datafiles.codes import is_among, plain_codes, possible_codes
from spatialnpz._model.datafiles.dates import moment
from spatialnpz._model.datafiles.request import Axis, Coordinate, Request, Rows
from spatialnpz._model.datafiles.time_units import TimeUnits
from spatialnpz._model.table import listed
from spatialnpz._model.units import length_ratio

from .clock import Clock, read_clock
from .schema import FILE_KEYS, Document, as_list

Places = Mapping[int, str]  # for each gap in a table's values, where it was in the file
_NETCDF_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}


def inline_files(document: Document) -> tuple[Document, dict[str, Places]]:
    """A copy in which each `file` is replaced by what it holds, and the places of each table's gaps."""
    copy, places, starts = dict(document), {}, {}
    for section in ("data", "delays"):
        for name, entry in document.get(section, {}).items():
            if "file" not in entry:
                continue
            key = f"{section}.{name}"
            try:
                if section == "delays":
                    inline = _inline_kernel(key, entry, read_clock(document))
                else:
                    inline, places[name], starts[key] = _inline_data(key, entry, document.get("domain", {}))
            except OSError as error:
                raise BadKey(f"{key}.file", f"cannot be read: {error.strerror or error}.") from None
            except BadKey:
                raise
            except InputError as error:
                raise BadKey(f"{key}.file", str(error)) from None
            copy[section] = copy[section] | {name: inline}
    if "start" not in document.get("time", {}):
        yearly = any("period" in document["data"][key[5:]] for key, start in starts.items() if start)
        _warn_of_shifts({key: start for key, start in starts.items() if start}, yearly)
    return copy, places


def _warn_of_shifts(starts: Mapping[str, str], yearly: bool) -> None:
    """`starts` has each dated table's date at t = 0. Beside a periodic table, all years are alike."""
    if len({start[4:] if yearly else start for start in starts.values()}) > 1:
        dates = ", ".join(f"{start[:16].replace('T', ' ')} in {key}" for key, start in starts.items())
        warnings.warn(
            f"t = 0 is {dates}, so these tables are shifted against each other. Give [time] a `start`.",
            stacklevel=2,
        )


def axes_of(entry: Document) -> list[str]:
    return as_list(entry.get("along", "t"))


def _coordinates(key: str, entry: Document) -> tuple[Coordinate, ...]:
    axes, given = axes_of(entry), entry.get("coordinate")
    if len(axes) == 1 and isinstance(given, list):  # [first, last] may be expressions, so they stay
        return ()
    each = given if isinstance(given, list) else [given] * len(axes)
    if len(axes) > 1 and given is not None and (given is not each or len(each) != 2):
        raise BadKey(f"{key}.coordinate", f"must name two columns, for {' and '.join(axes)} in that order.")
    coordinates = []
    for axis, name in zip(axes, each, strict=True):
        if isinstance(name, dict) and axis != "t":
            raise BadKey(f"{key}.coordinate", f"is a date, which cannot run along {axis}.")
        names = name["date"] if isinstance(name, dict) else [] if name is None else [name]
        if any(isinstance(part, float) for part in names):
            raise BadKey(f"{key}.coordinate", "must hold headings in quotes, or whole numbers from 1.")
        coordinates.append(Coordinate(axis, tuple(names), isinstance(name, dict)))
    return tuple(coordinates)


def _inline_data(key: str, entry: Document, domain: Document) -> tuple[Document, Places, str]:
    """The entry, the places of its gaps, and its own date at t = 0, if any."""
    _refuse_both(key, entry, "points", "values", "point_units")
    if "column" not in entry:
        raise BadKey(key, "has no `column`. Add the heading of the values, or its number from 1.")
    coordinates = _coordinates(key, entry)
    request = Request(entry["column"], coordinates, entry.get("where", {}), entry.get("missing", ()))
    rows = _read(key, entry, request)
    values, places = _with_codes_as_gaps(key, entry, rows)
    dropped = FILE_KEYS | {"column", "where"} | ({"coordinate", "origin"} if coordinates else set())
    inline = {name: value for name, value in entry.items() if name not in dropped}
    if not coordinates:
        return inline | {"values": values}, places, ""
    axes = dict(zip(axes_of(entry), rows.axes, strict=True))
    # On a box z is a plain axis, but in a column, or beside time, it is depth.
    is_depth = len(axes) > 1 or (bool(domain) and "length" not in domain)
    points = {name: _in_domain(name, a, domain) if is_depth else a.points for name, a in axes.items()}
    units, start = axes["t"].time if "t" in axes else None, ""
    if "origin" in entry:
        if not (units and units.since):
            raise BadKey(f"{key}.origin", "needs a coordinate of dates. Remove it.")
        origin = moment(entry["origin"])
        points["t"] = points["t"] - units.days_until(origin)
        units, start = TimeUnits(), origin.replace(tzinfo=None).isoformat()
    if units:
        inline["point_units"], start = str(units), start or units.since
    kept = _rows_with_coordinates(entry, rows, values)
    located, values = [column[kept] for column in points.values()], values[kept]
    if len(located) > 1:
        return inline | _on_a_grid(located, values), {}, start
    lost = np.isnan(points[coordinates[0].axis])
    places = {int(np.searchsorted(kept, row)): place for row, place in places.items() if not lost[row]}
    return inline | {"points": located[0], "values": values}, places, start


def _in_domain(name: str, axis: Axis, domain: Document) -> np.ndarray:
    points = axis.points * length_ratio(axis.units, domain.get("units", ""))
    return 0 - points if axis.upwards and name == "z" else points


def _with_codes_as_gaps(key: str, entry: Document, rows: Rows) -> tuple[np.ndarray, Places]:
    """An empty `missing` says that every number is meant."""
    values = np.where(is_among(rows.values, entry.get("missing", ())), np.nan, rows.values)
    places = {row: rows.place(row) for row in np.flatnonzero(np.isnan(values)).tolist()}
    if entry.get("missing") == []:
        return values, places
    plain = np.flatnonzero(plain_codes(values))
    values[plain] = np.nan
    places |= {row: f"{rows.place(row)}, a customary code, unless missing = []" for row in plain.tolist()}
    bridged = plain if entry.get("gaps") == "bridge" else plain[:0]
    for found, fate in ((bridged, "was bridged"), (possible_codes(values), "was used as it is")):
        if found.size:
            codes = ", ".join(f"{code:g}" for code in np.unique(rows.values[found])[:5])
            warnings.warn(
                f"{key}: {codes} looks like a code for a missing value ({listed(rows.place, found)}), and "
                f'{fate}. If it is one, set missing = [{codes}] and gaps = "bridge"; if not, missing = [].',
                stacklevel=2,
            )
    return values, places


def _rows_with_coordinates(entry: Document, rows: Rows, values: np.ndarray) -> np.ndarray:
    """A row with no coordinate lies nowhere, so no range is safe from it, unless it is mere padding."""
    lost = np.isnan([axis.points for axis in rows.axes]).any(axis=0)
    kept = np.flatnonzero(~lost)
    if not kept.size:
        raise InputError("its coordinate holds nothing but missing values.")
    index = np.arange(len(values))
    padding = np.isnan(values) & ((index < kept[0]) | (index > kept[-1]) | (len(rows.axes) > 1))
    if (found := np.flatnonzero(lost & ~padding)).size and entry.get("gaps") != "bridge":
        raise InputError(
            f"the coordinate has a gap (a missing value) beside {listed(rows.place, found)}. Fill it in, or "
            'set gaps = "bridge" to leave such rows out.'
        )
    return kept


def _on_a_grid(points: list[np.ndarray], values: np.ndarray) -> Document:
    """Rows of two coordinates and a value, as a matrix with a gap wherever no row lies."""
    (first, row), (second, column) = (np.unique(axis, return_inverse=True) for axis in points)
    if len(first) * len(second) > _limits.TABLE_ROWS:
        raise InputError(
            f"its rows span a grid of {len(first)} by {len(second)}, and a table may have "
            f"{_limits.TABLE_ROWS} values. Interpolate the profiles to common levels, or thin them."
        )
    grid, known = np.full((len(first), len(second)), np.nan), ~np.isnan(values)
    grid[row[known], column[known]] = values[known]
    for index in np.flatnonzero(known & (grid[row, column] != values)):
        raise InputError(
            f"it has two values at ({points[0][index]:.12g}, {points[1][index]:.12g}). Keep one, or pick "
            "rows with `where`."
        )
    return {"points": [first, second], "values": grid}


def _inline_kernel(key: str, entry: Document, clock: Clock) -> Document:
    if entry.get("kernel") != "table":
        raise BadKey(f"{key}.file", f'only a table kernel has a file. Set {key}.kernel = "table".')
    _refuse_both(key, entry, "lags", "weights")
    rows = _read(key, entry, Request(None))
    (axis,), weights = rows.axes, rows.values
    lags = clock.from_days(axis.points) if axis.time else axis.points
    if (found := np.flatnonzero(np.isnan(lags + weights) | plain_codes(weights))).size:
        raise InputError(
            f"it has a gap (a missing value) at {listed(rows.place, found)}. Fill it in, or remove the row."
        )
    kept = {name: value for name, value in entry.items() if name not in FILE_KEYS}
    return kept | {"lags": lags, "weights": weights}


def _refuse_both(key: str, entry: Document, *inline: str) -> None:
    if found := [name for name in inline if name in entry]:
        raise BadKey(key, f"has both a file and {' and '.join(found)}. Remove one.")


def _read(key: str, entry: Document, request: Request) -> Rows:
    from spatialnpz._model.datafiles.delimited import read_delimited

    path = _existing(entry["file"])
    with path.open("rb") as file:
        engine = _NETCDF_ENGINES.get(file.read(4))
    if engine:
        from spatialnpz._model.datafiles.netcdf import read_netcdf  # which imports xarray

        return read_netcdf(path, engine, request)
    if any(not coordinate.names for coordinate in request.coordinates):
        raise InputError(f"{key} has no `coordinate`. Name a column, or give [first, last].")
    options = {name: entry[name] for name in FILE_KEYS - {"file"} if name in entry}
    return read_delimited(path, replace(request, **options))


def _existing(name: str) -> Path:
    for spelling in (name, name.replace("\\", "/")):  # a run file may come from Windows
        if os.path.isfile(spelling):
            return Path(spelling)
    path = Path(name)
    files = [file.name for file in path.parent.iterdir() if file.is_file()] if path.parent.is_dir() else []
    hint = suggestion(path.name, files)
    hint = hint if hint.endswith("?") else "A path is relative to the run file that gives it."
    raise InputError(f"there is no such file. {hint}")
