"""The unit of time and the date of t = 0, and how times are then read and shown."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from spatialnpz._errors import BadKey
from spatialnpz._files.format import IN_YEARS, TIME_AXIS
from spatialnpz._model.datafiles.dates import moment
from spatialnpz._model.datafiles.time_units import DAYS_IN_A_YEAR
from spatialnpz._model.units import units_inverse

# A time without units is given the numerical defaults of one in days.
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "year": DAYS_IN_A_YEAR * 86400, "1": 86400}
TIME_UNITS = tuple(_SECONDS)
# Each of these is also arithmetic. The first is never meant as such; the second is not, beside a start.
_DATE = re.compile(r"(?:\d{4}-\d\d-\d\d|(?:19|20)\d\d-\d\d?-\d\d?)(?:[T ]+\d.*)?")
_LOOSE_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:19|20)\d\d)(?:[T ]+\d.*)?|\d{4}-[01]\d"
)


@dataclass(frozen=True)
class Clock:
    unit: str = "day"
    start: datetime | None = None  # in UTC

    @property
    def days(self) -> float:
        """The length of the unit."""
        return _SECONDS[self.unit] / 86400

    def from_days(self, days: Any) -> Any:
        return days * (86400 / _SECONDS[self.unit])

    def is_date(self, value: Any) -> bool:
        text = value.strip() if isinstance(value, str) else ""
        return bool(_DATE.fullmatch(text) or (self.start and _LOOSE_DATE.fullmatch(text)))

    def time(self, key: str, value: str | float, number: Any) -> float:
        """The t of a date, or else `number(key, value)`."""
        if not self.is_date(value):
            return float(number(key, value))
        if self.start is None:
            raise BadKey(
                key, 'is a date, so t = 0 needs one too. Add it to [time], as in start = "2021-01-01".'
            )
        try:
            return (moment(str(value)) - self.start).total_seconds() / _SECONDS[self.unit]
        except ValueError:
            raise BadKey(key, "is not a date. Write it as 2024-01-31 or 2024-01-31T06:00.") from None

    def date(self, time: float) -> datetime | None:
        """None without a start, and outside the years 1 to 9999."""
        try:
            return self.start and self.start + timedelta(seconds=round(time * _SECONDS[self.unit]))
        except OverflowError:
            return None

    @property
    def rate_unit(self) -> str:
        return units_inverse(self.unit)

    @property
    def axis_labels(self) -> dict[str, Any]:
        """CF attributes of a variable that holds t."""
        if self.start is None:  # xarray reads "day" as a plain number, where "days" would be a timedelta
            return {"units": self.unit, "long_name": "time"}
        # No calendar's year has one length, so `xarray.decode_cf` is told to turn years into days.
        years = {"scale_factor": DAYS_IN_A_YEAR, "long_name": IN_YEARS}
        unit, scale = ("day", years) if self.unit == "year" else (self.unit, {})
        since = self.start.replace(tzinfo=None).isoformat(" ")
        return {"units": f"{unit}s since {since}", "long_name": "time"} | TIME_AXIS | scale

    def span(self, length: float, digits: int = 6) -> str:
        """A length of time in words, such as 5 hours."""
        return f"{length:.{digits}g}" + ("" if self.unit == "1" else f" {self.unit}s")

    def instant(self, time: float) -> str:
        """A time in words: day 5, t = 5 or 2021-01-06."""
        if date := self.date(time):
            return date.replace(tzinfo=None).isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
        return f"{'t =' if self.unit == '1' else self.unit} {time:g}"


def read_clock(document: dict[str, Any]) -> Clock:
    table = document.get("time", {})
    clock = Clock(table.get("units", "day"), moment(table["start"]) if "start" in table else None)
    if clock.start and clock.unit == "1":
        raise BadKey("time.start", "is a date, so time needs a unit. Set time.units, or remove the start.")
    return clock
