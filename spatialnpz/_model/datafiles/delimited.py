"""Columns of numbers from delimited text."""

import warnings
from datetime import datetime
from pathlib import Path

import numpy as np

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._files.text import read_text

from .cells import Column, decimal_marks, fill_values
from .delimiters import find_delimiter, lines_of
from .sheet import Sheet, Wanted

_SAMPLE_ROWS = 200


def read_delimited(
    path: Path, wanted: Wanted | None, encoding: str | None, decimal: str | None
) -> tuple[list[np.ndarray], datetime | None]:
    """The wanted columns, or for None a kernel's lags and weights; and the first date, if there are dates."""
    text, guessed = read_text(path, "the file", _limits.TABLE_BYTES, encoding)
    lines = lines_of(text)
    sheet = Sheet(lines, find_delimiter(lines))
    wanted = wanted or sheet.kernel_columns()
    if len(wanted) == 1 and sheet.is_one_column_with_commas(wanted[0], decimal):
        sheet = Sheet(lines, ";")
    try:
        header, places = sheet.locate(wanted)
    except InputError as error:
        if guessed and not all(str(name).isascii() for name in wanted):
            error.args = (f'{error} The file is not UTF-8: name its code page, as in encoding = "cp1250".',)
        raise
    rows = sheet.data_rows(header, places)
    usual = decimal_marks(cell for row in rows[:_SAMPLE_ROWS] for cell in row.cells)
    # Semicolons go with decimal commas, and there 1.234 may well be a thousand.
    usual = usual or ({","} if sheet.delimiter == ";" and sheet.width > 1 else {"."})
    columns: list[np.ndarray] = []
    first_date = None
    for name, place in zip(wanted, places, strict=True):
        column = Column(repr(name), [row.cell(place) for row in rows], [row.line.number for row in rows])
        column.require_whole()
        is_coordinate = len(columns) < len(wanted) - 1
        if is_coordinate and column.holds_dates:
            values, first_date = column.days()
        else:
            values = column.numbers(decimal, usual)
        if not is_coordinate and (filled := fill_values(values)).any():
            raise column.fault(
                int(np.argmax(filled)),
                "looks like a code for a gap (a missing value). Fill it in or remove the row; "
                "if it is meant, write the numbers in the run file.",
            )
        if is_coordinate and "date" in str(name).lower() and values.min() > 10_000:
            warnings.warn(
                f"{path.name}: column {name!r} holds numbers such as {values[0]:g}, which are used as they "
                "are. If they are a spreadsheet's dates, save them as 2024-01-31.",
                stacklevel=2,
            )
        columns.append(values)
    return columns, first_date
