"""Units of time as CF spells them, in any of its calendars."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from spatialnpz._errors import InputError

DAYS_IN_A_YEAR = 365.25
_IN_A_DAY = {
    r"d|days?|(?:decimal|julian|year)[ _]?days?|days?[ _]of[ _](?:the[ _])?year": 1,
    "h|hrs?|hours?": 24,
    "mins?|minutes?": 1440,
    "s|secs?|seconds?": 86400,
    "ms|msecs?|milliseconds?": 86400e3,
    "us|microseconds?": 86400e6,
    "ns|nanoseconds?": 86400e9,
    "weeks?": 1 / 7,
    "common_years?": 1 / 365,
}
_YEAR = "a|yrs?|years?"
_EVEN_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_SINCE = re.compile(r"\s+(?:since|after|from|ref)\s+|\s*@\s*", re.I)
_CALENDAR = re.compile(r"(.*?)(?: \((\w+)\))?", re.S)


class TimeUnits(NamedTuple):
    """Days, from the date `since` if there is one. As text: day since 2021-03-01T00:00:00 (noleap)."""

    since: str = ""
    calendar: str = ""  # empty for the usual one

    def __str__(self) -> str:
        return "day" + f" since {self.since}" * bool(self.since) + f" ({self.calendar})" * bool(self.calendar)

    @property
    def year(self) -> int:
        return int(self.date_after(0).year)

    def date_after(self, days: float) -> Any:
        return _date(days, self.since, self.calendar or "proleptic_gregorian")

    def days_until(self, date: datetime, year: int | None = None) -> float:
        """The days of this calendar up to a date in UTC, or up to its like in another `year`."""
        first = self.date_after(0)
        parts = {part: getattr(date, part) for part in ("month", "hour", "minute", "second", "microsecond")}
        # Counted from the first of its month, since not every calendar has a 31st, or a 29 February.
        month = first.replace(year=date.year if year is None else year, day=1, **parts)
        return float((month - first).total_seconds() / 86400 + date.day - 1)


def _date(days: float, since: str, calendar: str) -> Any:
    import cftime

    # Climatologists count from a year 0, which the standard calendar does not have.
    year_zero = calendar == "proleptic_gregorian" or bool(re.match(r"0+-", since)) or None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cftime.CFWarning)
            return cftime.num2date(days, f"days since {since}", calendar, has_year_zero=year_zero)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"its times count from {since!r} in the {calendar} calendar, which is no date that can be "
            "aligned with another. Correct the file's time axis, or give coordinate = [first, last]."
        ) from None


def has_reference(units: str) -> bool:
    return bool(_SINCE.search(units))


def in_days(values: np.ndarray, units: str, calendar: str = "") -> tuple[np.ndarray, TimeUnits]:
    """Durations in days, and dates in days from the earliest. A unit that is not known is refused."""
    spelt, named = _CALENDAR.fullmatch(units.strip()).groups()  # type: ignore[union-attr]
    calendar = (named or calendar).strip().lower() or "standard"
    unit, since = [*_SINCE.split(spelt, maxsplit=1), ""][:2]
    count = _in_a_day(unit.lower(), calendar, bool(since))
    if count is None:
        raise InputError(
            f"is in {units!r}, which is no known and fixed number of days. "
            "Convert it to days, or give coordinate = [first, last]."
        )
    if not since:
        return values / count, TimeUnits()
    first = np.nanmin(values)
    with suppress(InputError):  # it does no harm until the table is to be aligned, and is refused then
        since = _date(first / count, since, calendar).isoformat()
    return (values - first) / count, TimeUnits(since, "" if calendar in _USUAL else calendar)


def _in_a_day(unit: str, calendar: str, dated: bool) -> float | None:
    if re.fullmatch("months?", unit):
        return 1 / 30 if calendar == "360_day" else None
    if re.fullmatch(_YEAR, unit):
        if dated:
            return 1 / _EVEN_YEARS[calendar] if calendar in _EVEN_YEARS else None
        return 1 / DAYS_IN_A_YEAR
    return next((count for pattern, count in _IN_A_DAY.items() if re.fullmatch(pattern, unit)), None)
