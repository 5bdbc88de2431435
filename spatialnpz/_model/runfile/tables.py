"""Users' data as functions of one coordinate, and measured delay kernels."""

import os
import warnings
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError, suggestion
from spatialnpz._model.datafiles.dates import days_from_origin, moment, warn_of_shifts
from spatialnpz._model.kernels import Kernel, PiecewiseLinear
from spatialnpz._numerics.interpolation import fit

from .schema import FILE_KEYS, Document
from .settings import Number, bounded

_SMOOTHNESS = {"step": 0, "linear": 1, "cubic": 3}
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """On [knots[i], knots[i + 1]) the value is Σ coefficients[i, n] (x - knots[i])^n, n = 0 to 3."""

    key: str
    along: str
    knots: np.ndarray  # rising; with a period, they span exactly one
    coefficients: np.ndarray
    period: float  # 0 if there is none
    smoothness: int  # the lowest derivative that jumps at a knot: 0 step, 1 linear, 3 cubic
    last: float  # the value at the last knot, where no piece starts

    def __call__(self, where: np.ndarray | float, slope: bool = False) -> np.ndarray:
        """Values or slopes. Raises `BadKey` outside the range of a table without a period."""
        where, knots = np.asarray(where, float), self.knots
        if self.period:
            where = where - self.period * np.floor((where - knots[0]) / self.period)
        else:
            self._require_inside(where)
        piece = np.clip(np.searchsorted(knots, where, side="right") - 1, 0, len(knots) - 2)
        x, (c0, c1, c2, c3) = where - knots[piece], np.moveaxis(self.coefficients[piece], -1, 0)
        if slope:
            return np.asarray(c1 + x * (2 * c2 + x * 3 * c3))
        return np.where(where >= knots[-1], self.last, c0 + x * (c1 + x * (c2 + x * c3)))

    def _require_inside(self, where: np.ndarray) -> None:
        first, last = self.knots[[0, -1]]
        slack = _ROUNDING * max(abs(first), abs(last))
        outside = where[(where < first - slack) | (where > last + slack)]
        if outside.size:
            raise BadKey(
                self.key,
                f"the table covers {self.along} = {first:.12g} to {last:.12g}, but the run needs "
                f"{self.along} = {outside[np.argmax(np.abs(outside - first))]:.12g}. Add rows, keep the run "
                "within that range, or give the table a period.",
            )


def inline_files(document: Document) -> Document:
    """A copy in which each `file` is replaced by what it holds: points and values, or lags and weights."""
    copy = dict(document)
    starts: dict[str, tuple[datetime, bool]] = {}
    for section, inline in (("data", partial(_inline_data, starts)), ("delays", _inline_kernel)):
        for name, entry in document.get(section, {}).items():
            if "file" in entry:
                copy[section] = copy[section] | {name: inline(f"{section}.{name}", entry)}
    warn_of_shifts(starts)
    return copy


def _inline_data(starts: dict[str, tuple[datetime, bool]], key: str, entry: Document) -> Document:
    _refuse_both(key, entry, "points", "values")
    if "column" not in entry:
        raise BadKey(key, "has no `column`. Add the heading of the values, or its number from 1.")
    coordinate = entry.get("coordinate")
    evenly = isinstance(coordinate, list)  # its ends may be expressions, so it stays as it is
    wanted = [entry["column"]] if evenly else [coordinate, entry["column"]]
    (*points, values), first_date = _read_columns(key, entry, wanted)
    shift = days_from_origin(key, entry, first_date)
    if first_date:
        starts[key] = moment(entry.get("origin", first_date)), "period" in entry
    dropped = FILE_KEYS | ({"column"} if evenly else {"column", "coordinate", "origin"})
    kept = {name: value for name, value in entry.items() if name not in dropped}
    return kept | ({} if evenly else {"points": points[0] + shift}) | {"values": values}


def _inline_kernel(key: str, entry: Document) -> Document:
    if entry.get("kernel") != "table":
        raise BadKey(f"{key}.file", f'only a table kernel has a file. Set {key}.kernel = "table".')
    _refuse_both(key, entry, "lags", "weights")
    lags, weights = _read_columns(key, entry, None)[0]
    kept = {name: value for name, value in entry.items() if name not in FILE_KEYS}
    return kept | {"lags": lags, "weights": weights}


def _refuse_both(key: str, entry: Document, *inline: str) -> None:
    if entry.keys() & set(inline):
        raise BadKey(key, f"has both a file and {' or '.join(inline)}. Remove one.")


def _read_columns(key: str, entry: Document, wanted: list | None) -> tuple[list[np.ndarray], datetime | None]:
    from spatialnpz._model.datafiles.delimited import read_delimited
    from spatialnpz._model.datafiles.netcdf import netcdf_engine, read_netcdf

    try:
        path = _existing(entry["file"])
        if netcdf_engine(path):
            return read_netcdf(path, wanted or ["lag", "weight"], entry.get("along", "t") == "t")
        if wanted and wanted[0] is None:
            raise InputError(f"{key} has no `coordinate`. Name a column, or give [first, last].")
        return read_delimited(path, wanted, entry.get("encoding"), entry.get("decimal"))
    except OSError as error:
        raise BadKey(f"{key}.file", f"cannot be read: {error.strerror or error}.") from None
    except InputError as error:
        raise BadKey(f"{key}.file", str(error)) from None


def _existing(name: str) -> Path:
    for spelling in (name, name.replace("\\", "/")):  # a run file may come from Windows
        if os.path.isfile(spelling):
            return Path(spelling)
    path = Path(name)
    files = [file.name for file in path.parent.iterdir() if file.is_file()] if path.parent.is_dir() else []
    hint = suggestion(path.name, files)
    hint = hint if hint.endswith("?") else "A path is relative to the run file that gives it."
    raise InputError(f"there is no such file. {hint}")


def _in_order(key: str, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with rising coordinates, and without those that only repeat the row before."""
    if points.ndim != 1 or points.shape != values.shape:
        raise BadKey(
            key, f"has {points.size} coordinates for {values.size} values. Give two flat lists alike."
        )
    if len(points) > _limits.TABLE_ROWS:
        raise BadKey(key, f"a table may have {_limits.TABLE_ROWS} rows. Thin it.")
    if max(np.abs(points).max(), np.abs(values).max()) > 1e150:
        raise BadKey(key, "holds a number beyond 1e150. Correct it, or change its units.")
    if points.min() == points.max():
        raise BadKey(key, "needs rows at two coordinates or more. A constant belongs in [parameters].")
    steps = np.diff(points)
    falling = np.sum(steps < 0) > np.sum(steps > 0)
    for row in np.flatnonzero(steps > 0 if falling else steps < 0):
        raise BadKey(
            key,
            f"the coordinate turns back, from {points[row]:.12g} to {points[row + 1]:.12g}, at data row "
            f"{row + 2}. Sort the rows by it.",
        )
    new = np.append(True, (steps != 0) | (np.diff(values) != 0))
    points, values = (column[new][:: -1 if falling else 1] for column in (points, values))
    for row in np.flatnonzero(points[2:] == points[:-2]):
        raise BadKey(key, f"has three or more values at {points[row]:.12g}. Keep one, or two for a jump.")
    return points, values


def _points(key: str, entry: Document, number: Number) -> np.ndarray:
    coordinate = entry.get("coordinate")
    if "origin" in entry:
        raise BadKey(f"{key}.origin", "applies as a file's dates are read. Give it together with `file`.")
    if "values" not in entry or "column" in entry or ("points" in entry) == (coordinate is not None):
        raise BadKey(key, "needs `file`, `column` and `coordinate`, or else `points` and `values`.")
    if coordinate is None:
        return np.asarray(entry["points"])
    if not isinstance(coordinate, list) or len(coordinate) != 2:
        raise BadKey(f"{key}.coordinate", "must be a column of a `file`, or [first, last].")
    first, last = (number(f"{key}.coordinate", end) for end in coordinate)
    return np.linspace(first, last, entry["values"].size)


def _closed(key: str, points: np.ndarray, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span exactly one period: a shorter table goes on to its first row, one period later."""
    end = points[0] + period
    slack = 1e-7 * period  # coordinates are often rounded, or stored in single precision
    if points[-1] > end + slack:
        raise BadKey(
            f"{key}.period",
            f"the rows span {points[-1] - points[0]:.12g}, which is more than one period. "
            "Keep the rows of one period, or correct the period.",
        )
    if points[-1] < end - slack:
        return np.append(points, end), np.append(values, values[0])
    if abs(values[-1] - values[0]) <= _ROUNDING * np.abs(values).max():
        values = np.append(values[:-1], values[0])
    return np.where(points >= min(points[-1], end), end, points), values


def make_table(key: str, entry: Document, number: Number) -> Table:
    points, values = _in_order(key, _points(key, entry, number), entry["values"])
    kind, period = entry.get("interpolation", "linear"), 0.0
    if "period" in entry:
        period = bounded(f"{key}.period", number(f"{key}.period", entry["period"]), strictly=True)
        points, values = _closed(key, points, values, period)
    wraps = bool(period) and values[-1] == values[0]
    open_seam = bool(period) and not wraps
    if open_seam and kind != "step" and points[-1] != points[-2]:
        warnings.warn(
            f"{key} jumps from {values[-1]:g} to {values[0]:g} where its period ends. If it should not, end "
            "its coordinate before the period does; if it should, add a last row that holds the first value.",
            stacklevel=2,
        )
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            knots, coefficients = fit(points, values, kind, wraps)
    except (FloatingPointError, ValueError):
        raise BadKey(key, "has rows too close together to interpolate. Merge them.") from None
    smoothness = 0 if open_seam or len(knots) < len(points) else _SMOOTHNESS[kind]
    last = coefficients[0, 0] if period else values[-1]
    return Table(key, entry.get("along", "t"), knots, coefficients, period, smoothness, float(last))


def measured_kernel(key: str, entry: Document) -> Kernel:
    if not {"lags", "weights"} <= entry.keys():
        raise BadKey(key, "a table kernel needs a `file` of lags and weights, or else `lags` and `weights`.")
    lags, weights = _in_order(key, entry["lags"], entry["weights"])
    if len(lags) > _limits.KERNEL_ROWS:
        raise BadKey(key, f"a table kernel may have {_limits.KERNEL_ROWS} rows. Thin it.")
    if lags[0] < 0:
        raise BadKey(key, f"the lag {lags[0]:g} reaches into the future. Start the lags at 0 or later.")
    if weights.min() < 0:
        raise BadKey(key, f"the weight at lag {lags[weights.argmin()]:g} is negative. Use 0 or more.")
    carrying = np.flatnonzero((weights[1:] + weights[:-1]) * np.diff(lags) > 0)
    if not carrying.size:
        raise BadKey(key, "its weights enclose no area. Give some lags a weight above 0.")
    # Empty rows at either end would only lengthen the stored past.
    rows = slice(carrying[0], carrying[-1] + 2)
    return PiecewiseLinear.through(lags[rows], weights[rows])
