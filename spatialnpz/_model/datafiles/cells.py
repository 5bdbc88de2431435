"""The cells of one column, as numbers or as dates. Nothing that could be read in two ways is guessed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from spatialnpz._errors import InputError

from . import dates

_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,'’]\d+)*[.]?|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:[.,]\d+)?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?)(?:[T ]+(\d\d?)(:.*))?)?", re.ASCII)
_LOCAL_DATE = re.compile(r"\d\d?([-/. ])(?:\d\d?|[^\W\d]{3,9})\1\d{2,4}(?: .*)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLINGS = {
    point: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+)(?:[{point}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_TO_PYTHON = {point: str.maketrans(f"{point}dD", ".ee", f"{group}'’ ") for point, group in (".,", ",.")}
_GAP = re.compile(r"|[-.?*]+|[-+]?(?:nan|inf)|n[./]?[ad]\.?|null|none|nil|missing|#n/a|#\w+(?:/0)?[!?]", re.I)


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell) or _LOCAL_DATE.fullmatch(cell))


def is_well_formed(cell: str) -> bool:
    """Stricter than `is_value`: 0,80.5 is no number with either decimal mark."""
    return is_value(cell) and (not _NUMBER.fullmatch(cell) or _is_spelt(cell, ".") or _is_spelt(cell, ","))


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is text, and not even a mistyped number."""
    return not is_gap(cell) and not re.match(r"[-+<>~]?[.,]?\d", cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal: 80,5 and 1.234,5 do, and 1,234 does not."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or _THOUSANDS_OR_DECIMAL.fullmatch(cell):
            continue
        marks |= {point for point in ".," if _is_spelt(cell, point)}
    return marks


def _is_spelt(cell: str, point: str) -> bool:
    return bool((_NUMBER.fullmatch(cell) or _SPACED.fullmatch(cell)) and _SPELLINGS[point].fullmatch(cell))


@dataclass(frozen=True)
class Column:
    name: str  # as messages give it
    cells: Sequence[str]
    lines: Sequence[int]

    def fault(self, index: int, problem: str) -> InputError:
        return InputError(
            f"line {self.lines[index]}, column {self.name}: {self.cells[index][:40]!r} {problem}"
        )

    def require_whole(self) -> None:
        gaps = [line for line, cell in zip(self.lines, self.cells, strict=True) if is_gap(cell)]
        if gaps:
            raise gap_error(f"column {self.name}", "line", gaps)

    @property
    def holds_dates(self) -> bool:
        return bool(_DATE.fullmatch(self.cells[0]))

    def numbers(self, declared: str | None, usual: set[str]) -> np.ndarray:
        """`declared` is the run file's decimal mark, and `usual` those that the rest of the file suggests."""
        point = declared or self._decimal_mark(usual)
        for index, cell in enumerate(self.cells):
            if _is_spelt(cell, point):
                continue
            if _LOCAL_DATE.fullmatch(cell):
                raise self.fault(
                    index, "is not an ISO date, so day and month are in doubt. Write 2024-01-31."
                )
            if _NUMBER.fullmatch(cell):
                raise self.fault(
                    index, f"is not a number with the decimal mark '{point}'. Use one throughout."
                )
            raise self.fault(index, "is not a number. Correct it, or start the line with # to leave it out.")
        values = np.array([float(cell.translate(_TO_PYTHON[point])) for cell in self.cells])
        if not np.isfinite(values).all():
            raise self.fault(int(np.argmin(np.isfinite(values))), "is too large. Correct it.")
        return values

    def _decimal_mark(self, usual: set[str]) -> str:
        shown = decimal_marks(self.cells)
        marks = shown or usual
        for index, cell in enumerate(self.cells):
            if len(shown) < 2 and _THOUSANDS_OR_DECIMAL.fullmatch(cell) and marks != {cell[-4]}:
                both_marks = any("." in other and "," in other for other in self.cells)
                if both_marks or shown == {"."}:
                    break
                raise self.fault(
                    index,
                    f"may be {cell[:-4]}.{cell[-3:]} or {cell[:-4]}{cell[-3:]}. "
                    'Say which mark is the decimal one, with decimal = "." or decimal = ",".',
                )
        return "," if marks == {","} else "."

    def days(self) -> tuple[np.ndarray, datetime]:
        """ISO dates as days from the earliest, and that date."""
        moments = [self._moment(index) for index in range(len(self.cells))]
        for index, moment in enumerate(moments):
            if (moment.tzinfo is None) != (moments[0].tzinfo is None):
                raise self.fault(index, "differs from the first date. Give a time zone on all or on none.")
        first = min(moments)
        days = np.array([(moment - first) / timedelta(days=1) for moment in moments])
        return days, dates.moment(first)

    def _moment(self, index: int) -> datetime:
        if parts := _DATE.fullmatch(self.cells[index]):
            year, month, day, hour, rest = parts.groups()
            rest = (rest or ":00").replace("UTC", "Z").replace(" ", "")
            try:
                return datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}T{hour or 0:0>2}{rest}")
            except ValueError:
                pass
        raise self.fault(index, "is not a date. Write it as 2024-01-31 or 2024-01-31T06:00.")


def gap_error(what: str, place: str, places: Sequence[int]) -> InputError:
    listed = ", ".join(map(str, places[:10])) + (f" and {len(places) - 10} more" if len(places) > 10 else "")
    return InputError(
        f"{what} has a gap (a missing value) at {place} {listed}. Fill it in, or, if the coordinate is a "
        "column too, remove the row to interpolate across it."
    )


def fill_values(values: np.ndarray) -> np.ndarray:
    """Where a customary code for a missing value, such as -999 or 1e20, stands far from the rest."""
    nines = [digits + tail for digits in (999, 9999, 99999, 999999) for tail in (0, 0.9, 0.99)]
    codes = [-99, -99.9, -99.99, -32767, -32768, -2147483647, *nines[3:], *(-code for code in nines)]
    suspect = np.isin(np.round(np.clip(values, -1e10, 1e10), 2), codes) | (np.abs(values) >= 1e20)
    rest = values[~suspect]
    if not rest.any():
        return np.zeros(len(values), bool)
    far = np.abs(values) / np.where(np.abs(values) >= 1e20, 1e9, 5) > np.abs(rest).max()
    return suspect & (far | ((values < 0) & (rest.min() >= 0)))
