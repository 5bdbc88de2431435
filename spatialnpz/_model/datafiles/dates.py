"""Dates in text: in one cell, or spread over columns. Day and month are never guessed."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np

from .column_values import Column
from .request import Axis
from .time_units import TimeUnits

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_THEN_CLOCK = r"(?:(?:[T_]|,? +)(\d.*)|(Z))?"
_YEAR_FIRST = re.compile(
    rf"(\d{{4}})(?:[-/]|\.(?=\d+\.))(\d\d?|[A-Za-z]+)(?:[-/.](\d\d?){_THEN_CLOCK})?", re.A
)
_YEAR_LAST = re.compile(rf"(\d\d?|[A-Za-z]+)[-/. ]+(\d\d?|[A-Za-z]+)[-/., ]+(\d{{4}}){_THEN_CLOCK}", re.A)
_PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)?(?:[T_ ]?(\d\d.*))?", re.A)
# Only within these years is a number such as 20210120 taken for a date unasked. Unix times lie below them.
_PACKED_UNASKED = re.compile(r"(?:18[5-9]|19\d|2[01]\d)\d{5}(?:[T_ ]?\d\d[\d:]*Z?)?", re.A)
_CLOCK = re.compile(
    r"(\d\d?)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)? *(?:([AP])M)? *(Z|UTC|GMT)? *(?:([-+]\d\d):?(\d\d)?)?",
    re.A | re.I,
)
_DAY_OF_YEAR = re.compile(r"\b(?:doy|sdy|j_?day|y(?:ea)?r?_?day|day[ _]?of[ _]?year|julian)", re.I)
_SMALLER_UNITS = (("hours", 24), ("minutes", 59), ("seconds", 60))  # and the most of each
_NOT_A_DATE = "is not a date. Write it as 2024-01-31 or 2024-01-31T06:00."


def moment(value: str | date) -> datetime:
    """A date with its year first, in UTC, which is also assumed if it names no zone. Raises ValueError."""
    text = str(value).strip()
    try:
        parsed = datetime.fromisoformat(text)
    except ValueError:
        if not _YEAR_FIRST.fullmatch(text):
            raise
        parsed = _read(text, False)
    try:
        return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    except OverflowError:
        raise ValueError(text) from None


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(_CLOCK.fullmatch(cell))


def holds_dates(column: Column) -> bool:
    cells = [cell for cell, gap in zip(column.cells, column.gaps, strict=True) if not gap]
    if not cells or _YEAR_FIRST.fullmatch(cells[0]) or _YEAR_LAST.fullmatch(cells[0]):
        return bool(cells)
    if re.search("yyyy_?mm|yearmonth", column.name, re.I) and _PACKED.fullmatch(cells[0]):
        return True
    packed = all(map(_PACKED_UNASKED.fullmatch, cells))
    return packed and ("date" in column.name.lower() or all(_try(cell, False) for cell in cells))


def dated_axis(columns: Sequence[Column]) -> Axis:
    """From a column of dates or of years, and any of smaller units."""
    first, *rest = columns
    rows = np.flatnonzero(~np.any([column.gaps for column in columns], axis=0)).tolist()
    if not rows:
        raise first.fault(0, _NOT_A_DATE)
    if rest and re.fullmatch(r"\d{1,4}(?:\.0*)?", first.cells[rows[0]]):
        moments, rest = _from_parts(columns, rows)
    else:
        moments = _from_cells(first, rows)
    if len(rest) > len(_SMALLER_UNITS):
        raise rest[-1].fault(rows[0], "comes after the seconds. List the columns from the largest unit down.")
    for column, (unit, most) in zip(rest, _SMALLER_UNITS, strict=False):
        moments = _with_time(moments, column, rows, unit, most)
    for row, found in zip(rows, moments, strict=True):
        if (found.tzinfo is None) != (moments[0].tzinfo is None):
            raise first.fault(row, "differs from the first date. Give a time zone on all or on none.")
    earliest, days = min(moments), np.full(len(first.cells), np.nan)
    days[rows] = [(found - earliest) / timedelta(days=1) for found in moments]
    return Axis(days, TimeUnits(earliest.replace(tzinfo=None).isoformat()))


def _from_cells(column: Column, rows: Sequence[int]) -> list[datetime]:
    """With the year last, the rows themselves must rule out one order of day and month."""
    orders = (False, True) if _YEAR_LAST.fullmatch(column.cells[rows[0]]) else (False,)
    readings = [[_try(column.cells[row], day_first) for row in rows] for day_first in orders]
    whole = [list(filter(None, reading)) for reading in readings if all(reading)]
    if not whole:
        raise column.fault(rows[max(reading.index(None) for reading in readings)], _NOT_A_DATE)
    for row, one, other in zip(rows, whole[0], whole[-1], strict=True):
        if one != other:
            raise column.fault(row, "is not an ISO date, so day and month are in doubt. Write 2024-01-31.")
    return whole[0]


def _try(cell: str, day_first: bool) -> datetime | None:
    try:
        return _read(cell, day_first)
    except ValueError:
        return None


def _read(cell: str, day_first: bool) -> datetime:
    if found := _YEAR_FIRST.fullmatch(cell) or _PACKED.fullmatch(cell):
        year, month, day, clock = found.groups()[:4]
    elif found := _YEAR_LAST.fullmatch(cell):
        month, day, year, clock = found.groups()[:4]
        if day.isalpha() or (day_first and month.isdigit()):
            month, day = day, month
    else:
        raise ValueError(cell)
    midnight = datetime(int(year), int(_MONTH_NUMBERS.get(month.lower(), month)), int(day or 1))
    return _at(midnight, clock) if clock else midnight


def _at(midnight: datetime, clock: str) -> datetime:
    """In UTC if the clock names a zone."""
    if not (found := _CLOCK.fullmatch(clock)):
        raise ValueError(clock)
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in found.groups()[:3])
    half, utc, zone_hours, zone_minutes = found.groups()[3:]
    if minute >= 60 or second >= 61 or (hour > 12 if half else (hour, minute, second) > (24, 0, 0)):
        raise ValueError(clock)
    if half:
        hour = hour % 12 + 12 * (half in "Pp")
    if zone_hours:
        hour, minute = hour - int(zone_hours), minute - int(zone_hours[0] + (zone_minutes or "0"))
    try:
        later = midnight + timedelta(hours=hour, minutes=minute, seconds=second)
    except OverflowError:
        raise ValueError(clock) from None
    return later.replace(tzinfo=UTC) if utc or zone_hours else later


def _from_parts(columns: Sequence[Column], rows: Sequence[int]) -> tuple[list[datetime], list[Column]]:
    """Year, month and day, or year and day of the year; and the columns that are left."""
    by_ordinal = bool(_DAY_OF_YEAR.search(columns[1].name))
    used = columns[: 2 if by_ordinal else 3]
    numbers = [column.numbers().tolist() for column in used]
    moments = []
    for row in rows:
        year, *rest = (values[row] for values in numbers)
        month, day = (1, rest[0]) if by_ordinal else (*rest, 1)[:2]
        try:
            first = datetime(int(year), int(month), 1)
            found = first + timedelta(days=day - 1)
        except (ValueError, OverflowError):
            found = None
        if not found or found.year != year or not (by_ordinal or found.month == month):
            parts = " ".join(column.cells[row] for column in used)
            raise used[0].fault(row, f"begins {parts}, which is no date. List the largest unit first.")
        moments.append(found)
    return moments, list(columns[len(used) :])


def _with_time(
    moments: Sequence[datetime], column: Column, rows: Sequence[int], unit: str, most: int
) -> list[datetime]:
    """The moments with a column of clock times, or of one `unit`, added."""
    cells = [column.cells[row] for row in rows]
    packed = "hhmm" in column.name.lower() or all(re.fullmatch(r"\d{4}|\d{6}", cell) for cell in cells)
    if unit == "hours" and (packed or is_clock(cells[0])):
        width = 6 if packed and max(map(len, cells)) > 4 else 4
        later = []
        for row, day, cell in zip(rows, moments, cells, strict=True):
            try:
                later.append(_at(day, cell if ":" in cell else cell.zfill(width)))
            except ValueError:
                raise column.fault(row, "is not a time of day. Write it as 06:30.") from None
        return later
    amounts = column.numbers()[rows].tolist()
    for row, amount in zip(rows, amounts, strict=True):
        if not 0 <= amount < most + 1:
            raise column.fault(
                row, f"is not a number of {unit} from 0 to {most}. List the largest unit first."
            )
    return [day + timedelta(**{unit: amount}) for day, amount in zip(moments, amounts, strict=True)]
