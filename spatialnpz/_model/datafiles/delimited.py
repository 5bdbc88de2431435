"""Rows of numbers from delimited text."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._files.text import read_text

from .column_values import Column, decimal_marks, is_value
from .dates import dated_axis, holds_dates, is_clock, moment
from .delimiters import STAMP, find_delimiter, lines_of
from .preamble import Preamble, read_preamble
from .request import Axis, Coordinate, Name, Request, Rows, no_match
from .rows import data_rows
from .sheet import SAMPLE_ROWS, Row, Sheet
from .time_units import has_reference, in_days

_TIME_OF_DAY = re.compile(
    r"\W*(?:\w+[ _])?(?:time|clock|hour|hh?|hr|hhmm\w*|utc|gmt|zeit|heure|hora)(?:\b|_)", re.I
)
_SPREADSHEET_DATES = 10_000  # they count the days from 1900, so this is 1927


def read_delimited(path: Path, request: Request) -> Rows:
    text, guessed = read_text(path, "the file", _limits.TABLE_BYTES, request.encoding)
    preamble = read_preamble(lines_of(text), request.skip or 0)
    if not preamble.body:
        raise InputError("nothing is left of it. Lower `skip`.")
    sheet = Sheet(preamble, find_delimiter(preamble.body))
    if request.column is None:
        lag, weight = sheet.kernel_columns()
        request = replace(request, column=weight, coordinates=(Coordinate("lag", (lag,)),))
    assert request.column is not None
    wanted = [*(name for coordinate in request.coordinates for name in coordinate.names), request.column]
    if len(wanted) == 1 and sheet.is_one_column_with_commas(wanted[0], request.decimal):
        sheet = Sheet(preamble, ";")
    if _counts_clock_apart(sheet, request, wanted):
        body = [line._replace(text=STAMP.sub(r"\1  \2", line.text)) for line in preamble.body]
        sheet = Sheet(preamble._replace(body=body), find_delimiter(body))
    try:
        columns = _Columns(sheet, preamble, request, wanted)
    except InputError as error:
        if guessed and not all(str(name).isascii() for name in wanted):
            error.args = (f'{error} The file is not UTF-8: name its code page, as in encoding = "cp1250".',)
        raise
    axes = [columns.axis(coordinate, path) for coordinate in request.coordinates]
    values = columns.named(request.column, [word for word in request.missing if isinstance(word, str)])
    return Rows(axes, values.numbers(), values.place)


def _counts_clock_apart(sheet: Sheet, request: Request, wanted: Sequence[Name]) -> bool:
    """Between spaces, 2021-03-01 06:00 is one column, unless the header or the request shows two."""
    stamps = [place for place, cell in enumerate(sheet.sample[-1].cells, 1) if STAMP.match(cell)]
    if not sheet.spaced or not stamps:
        return False
    if names := [name for name in wanted if isinstance(name, str)]:
        return len(sheet.headings(sheet.rows[sheet.named_header(names)], names)) == sheet.width + len(stamps)
    stamp, column = stamps[0], int(wanted[-1])
    if column > sheet.width or any(c.names[:2] == (stamp, stamp + 1) for c in request.coordinates):
        return True
    if column > stamp + 1 and request.coordinates:
        warnings.warn(
            f"A date and its clock were counted as one column, so column {column} ends with "
            f"{sheet.sample[-1].cell(column - 1)}. To count them as two, write "
            f"coordinate = {{ date = [{stamp}, {stamp + 1}] }}.",
            stacklevel=2,
        )
    return False


class _Columns:
    """The data rows that `where` keeps."""

    def __init__(self, sheet: Sheet, preamble: Preamble, request: Request, wanted: Sequence[Name]) -> None:
        self.preamble, self.decimal = preamble, request.decimal
        numbered = all(isinstance(name, int) for name in wanted)
        where = {int(k) if numbered and k.isdecimal() else k: value for k, value in request.where.items()}
        names = [*wanted, *(name for name in where if name not in wanted)]
        header, self.headings, places = sheet.locate(names, len(wanted) == 1, request.skip is not None)
        self.places = dict(zip(names, places, strict=True))
        self.units, self.rows = data_rows(sheet, header, places[: len(wanted)], request)
        marks = decimal_marks(cell for row in self.rows[:SAMPLE_ROWS] for cell in row.cells)
        # Semicolons go with decimal commas, and there 1.234 may well be a thousand.
        self.marks = marks or ({","} if sheet.delimiter == ";" and sheet.width > 1 else {"."})
        for name, value in where.items():
            self.rows = self._matching(name, value)

    def _at(self, place: int, name: Name, words: Sequence[str] = ()) -> Column:
        cells, lines = [row.cell(place) for row in self.rows], [row.line.number for row in self.rows]
        return Column(repr(name), cells, lines, self.decimal, self.marks, self.preamble.codes_of(name), words)

    def named(self, name: Name, words: Sequence[str] = ()) -> Column:
        return self._at(self.places[name], name, words)

    def _matching(self, name: Name, value: str | float) -> list[Row]:
        column = self.named(name)
        found: Sequence[str] | np.ndarray = column.cells
        if isinstance(value, str):
            keep = [cell == value or _same_moment(cell, value) for cell in column.cells]
        else:
            texts = {cell for cell in set(column.cells) if not is_value(cell)}
            numbers = replace(column, words=texts).numbers()
            keep, found = (numbers == value).tolist(), numbers if np.isfinite(numbers).any() else found
        if not any(keep):
            raise no_match(str(name), value, found)
        return [row for row, kept in zip(self.rows, keep, strict=True) if kept]

    def axis(self, coordinate: Coordinate, path: Path) -> Axis:
        parts = [self.named(name) for name in coordinate.names]
        if coordinate.is_date:
            return dated_axis(parts)
        (name,), (column,) = coordinate.names, parts
        if coordinate.axis == "t" and holds_dates(column):
            return dated_axis([column, *self._clock_of(name, column)])
        points = column.numbers()
        units = self.units.cell(self.places[name]) if self.units else ""
        if coordinate.axis == "t" and has_reference(units) and np.isfinite(points).any():
            try:
                return Axis(*in_days(points, units))
            except InputError as error:
                raise InputError(f"column {column.name} {error}") from None
        if "date" in str(name).lower() and not (points <= _SPREADSHEET_DATES).any():
            warnings.warn(
                f"{path.name}: column {name!r} holds numbers such as {points[0]:g}, which are used as they "
                "are. If they are a spreadsheet's dates, save them as 2024-01-31.",
                stacklevel=2,
            )
        return Axis(points)

    def _clock_of(self, name: Name, dates: Column) -> list[Column]:
        """The column, if any, that gives these dates their time of day. Sunrise, say, does not."""
        if any(":" in cell for cell in dates.cells):
            return []
        own, sample = self.places[name], self.rows[:SAMPLE_ROWS]
        others = [place for place in range(len(sample[0].cells)) if place not in self.places.values()]
        titles = {p: self.headings[p] if p < len(self.headings) else p + 1 for p in others}
        clocks = [place for place in others if any(is_clock(row.cell(place)) for row in sample)]
        timely = [place for place in others if _TIME_OF_DAY.match(str(titles[place]))]
        sure = [p for p in clocks if p in timely or (p == own + 1 and isinstance(titles[p], int))]
        if len(sure) == 1:
            return [self._at(sure[0], titles[sure[0]])]
        changing = [place for place in timely if len({row.cell(place) for row in sample}) > 1]
        hours = [place for place in changing if is_value(sample[0].cell(place))]
        repeats = len(set(dates.cells)) < len(dates.cells)
        for place in sure or (clocks + hours if repeats else []):
            raise InputError(
                f"column {titles[place]!r} may hold the time of day for the dates in {name!r}. If so, write "
                f"coordinate = {{ date = [{name!r}, {titles[place]!r}] }}; if not, {{ date = [{name!r}] }}."
            )
        return []


def _same_moment(cell: str, wanted: str) -> bool:
    try:
        return wanted[4:5] == "-" and moment(cell) == moment(wanted)
    except ValueError:
        return False
