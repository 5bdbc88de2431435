"""The cells of one column, as numbers. Nothing that could be read in two ways is guessed."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialnpz._errors import InputError

from .codes import is_among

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
# MM is how buoys write a missing value, and <0.05 or BDL is one beyond a limit of detection.
_GAP = re.compile(
    r"|[-.?*]+|[-+]?(?:nan|inf)|n[./]?[ad]\.?|null|none|nil|missing|#n/a|#\w+(?:/0)?[!?]"
    r"|(?-i:MM)|[<>≤≥]=? ?[\d.,]+(?:e-?\d+)?|b\.?d\.?l\.?|< ?(?:lo[dq]|m?dl)",
    re.I,
)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or _LOCAL_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or is_date(cell)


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
    decimal: str | None  # the run file's decimal mark
    usual_marks: set[str]  # those that the rest of the file suggests
    codes: Sequence[float]  # what the file declares to be missing
    words: Collection[str]  # what the run file does
    counted_by: str = "line"

    def fault(self, index: int, problem: str) -> InputError:
        cell = self.cells[index][:40]
        return InputError(f"{self.counted_by} {self.lines[index]}, column {self.name}: {cell!r} {problem}")

    def place(self, index: int) -> str:
        cell = self.cells[index][:40]
        return f"{self.counted_by} {self.lines[index]}" + (f": {cell}" if cell else "")

    @cached_property
    def gaps(self) -> list[bool]:
        spelt = {*self.words, *(f"{code:g}" for code in self.codes)}
        return [cell in spelt or is_gap(cell) for cell in self.cells]

    def numbers(self) -> np.ndarray:
        """With NaN for a gap."""
        point = self.decimal or self._decimal_mark()
        values = np.full(len(self.cells), np.nan)
        for index, (cell, gap) in enumerate(zip(self.cells, self.gaps, strict=True)):
            if gap:
                continue
            if not _is_spelt(cell, point):
                raise self.fault(index, _why_no_number(cell, point))
            values[index] = float(cell.translate(_TO_PYTHON[point]))
        if np.isinf(values).any():
            raise self.fault(int(np.argmax(np.isinf(values))), "is too large. Correct it.")
        return np.where(is_among(values, self.codes), np.nan, values)

    def _decimal_mark(self) -> str:
        shown = decimal_marks(self.cells)
        marks = shown or self.usual_marks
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


def _why_no_number(cell: str, point: str) -> str:
    if is_date(cell):
        return "is no number, nor a date that can be used here. Write dates along t as 2024-01-31."
    if _NUMBER.fullmatch(cell):
        return f"is not a number with the decimal mark '{point}'. Use one throughout."
    if re.fullmatch(r"\d\d?:\d\d.*", cell):
        return 'is a time of day. Join it to its date, as in coordinate = { date = ["Date", "Time"] }.'
    return "is not a number. Correct it, list it in `missing`, or start the line with # to leave it out."
