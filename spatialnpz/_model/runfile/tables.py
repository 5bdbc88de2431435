"""From the rows in a run file to tables, and to measured delay kernels."""

import warnings
from dataclasses import replace

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import BadKey, InputError
from spatialnpz._model.datafiles.codes import is_among
from spatialnpz._model.datafiles.time_units import TimeUnits, in_days
from spatialnpz._model.kernels import Kernel, PiecewiseLinear
from spatialnpz._model.table import ROUNDING, Gaps, Table
from spatialnpz._numerics.interpolation import bridged, fit

from .clock import Clock
from .inlining import Places, axes_of
from .schema import Document
from .settings import Number, bounded

_SMOOTHNESS = {"step": 0, "linear": 1, "cubic": 3}
_PERIOD_SLACK = 1e-7  # coordinates are often rounded, or stored in single precision
_LARGEST = 1e150  # so that the product of two does not overflow
_YEARLY = (360, 366)  # days: the periods that are some calendar's year
_NEAR_YEARS = 4  # over more, leap days would move a yearly table by more than a day
_BRIDGE = 'Fill it in, or set gaps = "bridge" to interpolate across it.'
_NOTHING_BEYOND = "No value lies beyond it to bridge to. Fill it in, or keep the run short of it."


def make_table(key: str, entry: Document, number: Number, clock: Clock, end: float, places: Places) -> Table:
    """`end` is the run's, and `places` says where a file had its gaps."""
    axes, period = axes_of(entry), 0.0
    if "period" in entry:
        period = bounded(f"{key}.period", number(f"{key}.period", entry["period"]), strictly=True)
    points = dict(zip(axes, _points(key, entry, number, clock), strict=True))
    values = np.where(is_among(entry["values"], entry.get("missing", ())), np.nan, entry["values"])
    if "point_units" in entry:
        if "t" not in axes:
            raise BadKey(f"{key}.point_units", "applies only along t. Remove it.")
        try:
            points["t"] = _on_the_clock(key, points["t"], entry["point_units"], clock, period, end)
        except InputError as error:
            raise BadKey(key, str(error)) from None
    if len(axes) > 1:
        return _in_time_and_space(key, entry, points, values, period)
    (along,), (rows,) = axes, points.values()
    knots, known = _in_order(key, rows, values)
    missing = np.flatnonzero(np.isnan(values) & ~np.isin(rows, knots))
    spans = _spans(knots, rows[missing], period, entry.get("interpolation") == "step")
    bridge = entry.get("gaps") == "bridge"
    if bridge:
        missing, spans = (part[np.isinf(spans).any(axis=1)] for part in (missing, spans))

    def describe(gap: int) -> str:
        row = int(missing[gap])
        return f"{along} = {rows[row]:.12g}" + (f" ({places[row]})" if row in places else "")

    gaps = Gaps(spans, None, describe, _NOTHING_BEYOND if bridge else _BRIDGE)
    return replace(_fitted(key, entry, along, knots, known, period), gaps=gaps)


def _points(key: str, entry: Document, number: Number, clock: Clock) -> list[np.ndarray]:
    coordinate, count = entry.get("coordinate"), len(axes_of(entry))
    for name in ("origin", "where", "skip"):
        if name in entry:
            raise BadKey(
                f"{key}.{name}", "applies as a file's columns are read. Give it together with `file`."
            )
    if "values" not in entry or "column" in entry or ("points" in entry) == (coordinate is not None):
        raise BadKey(key, "needs `file`, `column` and `coordinate`, or else `points` and `values`.")
    if coordinate is None or count > 1:
        points = entry.get("points", [])
        points = [points] if getattr(points, "ndim", 0) == 1 else list(points)
        if len(points) != count:
            raise BadKey(f"{key}.points", "must be one list for each axis in `along`.")
        return points
    is_pair = isinstance(coordinate, list) and len(coordinate) == 2
    if not is_pair or any(isinstance(end, dict) for end in coordinate):
        raise BadKey(f"{key}.coordinate", "must be a column of a `file`, or [first, last].")
    first, last = (clock.time(f"{key}.coordinate", end, number) for end in coordinate)
    return [np.linspace(first, last, entry["values"].size)]


def _on_the_clock(
    key: str, points: np.ndarray, spelt: str, clock: Clock, period: float, end: float
) -> np.ndarray:
    """Points with units of time, as the run's t. Without a start, t = 0 is the date that they count from."""
    days, units = in_days(np.append(points, 0), spelt)
    days, zero = days[:-1] - days[-1], days[-1]
    if clock.unit == "1":
        raise InputError("its times have a unit, and the run's have none. Set time.units.")
    if not (clock.start and units.since):
        return clock.from_days(days)
    yearly = _YEARLY[0] <= period * clock.days <= _YEARLY[1]
    year = units.year if yearly and abs(units.year - clock.start.year) > _NEAR_YEARS else None
    if units.calendar and not period:
        _warn_of_drift(key, units, clock, end)
    return clock.from_days(days + zero - units.days_until(clock.start, year))


def _warn_of_drift(key: str, units: TimeUnits, clock: Clock, end: float) -> None:
    if clock.start and (last := clock.date(end)):
        drift = end * clock.days - (units.days_until(last) - units.days_until(clock.start))
        if round(drift):
            warnings.warn(
                f"{key} is in the {units.calendar} calendar. Its days follow one another from the start, "
                f"so by {clock.instant(end)} its own date is {abs(drift):.0f} day{'s' * (abs(drift) > 1.5)} "
                f"{'ahead' if drift > 0 else 'behind'}.",
                stacklevel=2,
            )


def _spans(known: np.ndarray, gaps: np.ndarray, period: float, held: bool = False) -> np.ndarray:
    """For each gap, the known points on either side. A row that is `held` has no effect before itself."""
    ends = (known[-1] - period, known[0] + period) if period else (-np.inf, np.inf)
    padded = np.concatenate([ends[:1], known, ends[1:]])
    before, after = padded[np.searchsorted(known, gaps)], padded[np.searchsorted(known, gaps, "right") + 1]
    return np.stack([np.where(held & np.isfinite(before), gaps, before), after], axis=1)


def _in_time_and_space(
    key: str, entry: Document, points: dict[str, np.ndarray], values: np.ndarray, period: float
) -> Table:
    if values.shape != (shape := tuple(axis.size for axis in points.values())):
        raise BadKey(f"{key}.values", f"must have {shape[0]} rows of {shape[1]}, to match the points.")
    values = values if next(iter(points)) == "t" else values.T
    times, (across, levels) = points.pop("t"), points.popitem()
    values = values[np.ix_(np.argsort(times), np.argsort(levels))]
    times, levels = np.sort(times), np.sort(levels)
    wet = np.flatnonzero(~np.isnan(values).all(axis=0))  # an ocean model has no values under its sea bed
    inside = slice(wet[0], wet[-1] + 1) if wet.size else slice(0)
    levels, values = levels[inside], values[:, inside]
    _check_sizes(key, [times, levels], values)
    if not (np.diff(times).all() and np.diff(levels).all()):
        raise BadKey(f"{key}.points", "repeats a coordinate. In time and space, give each once.")
    filled = bridged(times, bridged(levels, values).T, period).T
    bridge = entry.get("gaps") == "bridge"
    row, column = np.nonzero(np.isnan(filled if bridge else values))
    gaps = Gaps(
        _spans(times, times[row], period, entry.get("interpolation") == "step"),
        _spans(levels, levels[column], 0),
        lambda gap: f"(t = {times[row[gap]]:.12g}, {across} = {levels[column[gap]]:.12g})",
        _NOTHING_BEYOND if bridge else _BRIDGE,
    )
    # What is still missing is refused where it is met. Until then, any finite number will do.
    filled = np.where(np.isnan(filled), np.nanmean(filled), filled)
    return replace(_fitted(key, entry, "t", times, filled, period), gaps=gaps, across=across, levels=levels)


def _check_sizes(key: str, axes: list[np.ndarray], values: np.ndarray) -> None:
    if values.size > _limits.TABLE_ROWS:
        raise BadKey(key, f"a table may have {_limits.TABLE_ROWS} rows. Thin it.")
    if any((np.abs(numbers) > _LARGEST).any() for numbers in (*axes, values)):
        raise BadKey(key, f"holds a number beyond {_LARGEST:g}. Correct it, or change its units.")
    if np.isnan(values).all():
        raise BadKey(key, "holds nothing but gaps (missing values). Is it the right column?")
    if not all(axis.size and np.ptp(axis) for axis in axes):
        raise BadKey(key, "needs values at two coordinates or more. A constant belongs in [parameters].")


def _in_order(key: str, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with rising coordinates, and without gaps or those that only repeat the row before."""
    if points.ndim != 1 or points.shape != values.shape:
        raise BadKey(
            key, f"has {points.size} coordinates for {values.size} values. Give two flat lists alike."
        )
    _check_sizes(key, [points[~np.isnan(values)]], values)
    steps = np.diff(points)
    falling = np.sum(steps < 0) > np.sum(steps > 0)
    for row in np.flatnonzero(steps > 0 if falling else steps < 0):
        raise BadKey(
            key,
            f"the coordinate turns back, from {points[row]:.12g} to {points[row + 1]:.12g}, at data row "
            f"{row + 2}. Sort the rows by it, or pick one series with `where`.",
        )
    points, values = (column[~np.isnan(values)] for column in (points, values))
    new = np.append(True, (np.diff(points) != 0) | (np.diff(values) != 0))
    points, values = (column[new][:: -1 if falling else 1] for column in (points, values))
    for row in np.flatnonzero(points[2:] == points[:-2]):
        raise BadKey(key, f"has three or more values at {points[row]:.12g}. Keep one, or two for a jump.")
    return points, values


def _closed(key: str, points: np.ndarray, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span exactly one period: a shorter table goes on to its first row, one period later."""
    end = points[0] + period
    slack = _PERIOD_SLACK * period
    if points[-1] > end + slack:
        raise BadKey(
            f"{key}.period",
            f"the rows span {points[-1] - points[0]:.12g}, which is more than one period. "
            "Keep the rows of one period, or correct the period.",
        )
    if points[-1] < end - slack:
        return np.append(points, end), np.concatenate([values, values[:1]])
    if np.abs(values[-1] - values[0]).max() <= ROUNDING * np.abs(values).max():
        values = np.concatenate([values[:-1], values[:1]])
    return np.where(points >= min(points[-1], end), end, points), values


def _fitted(
    key: str, entry: Document, along: str, points: np.ndarray, values: np.ndarray, period: float
) -> Table:
    kind = entry.get("interpolation", "linear")
    if period:
        points, values = _closed(key, points, values, period)
    wraps = bool(period) and np.array_equal(values[-1], values[0])
    open_seam = bool(period) and not wraps
    if open_seam and kind != "step" and points[-1] != points[-2]:
        widest = np.argmax(np.abs(values[-1] - values[0]))
        before, after = (np.ravel(values[row])[widest] for row in (-1, 0))
        warnings.warn(
            f"{key} jumps from {before:g} to {after:g} where its period ends. If it should not, end "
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
    return Table(key, along, knots, coefficients, period, smoothness, np.asarray(last))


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
