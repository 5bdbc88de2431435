"""Which rows under a header are data, and whether their cells line up with it."""

import re
import warnings
from collections.abc import Sequence

from spatialnpz import _limits
from spatialnpz._errors import InputError

from .column_values import is_gap, is_value, is_word
from .request import Request
from .sheet import Row, Sheet

_SUMMARY_ROW = re.compile(r"(?:total|sum|mean|average)\b", re.I)
_RULE = re.compile(r"[\s,;|:+]*[-=_]{3}[-=_\s,;|:+]*")
_PURE_NUMBER_UNIT = re.compile(r"1|1(?:\.0*)?[eE]-\d+|0\.0+1")  # as for a fraction, or a salinity


def data_rows(
    sheet: Sheet, header: int, places: Sequence[int], request: Request
) -> tuple[Row | None, list[Row]]:
    """Any row of units; and the rows after the header, less rules, comments, empty rows and closing notes.

    `places` are those of any coordinates, then of the values.
    """
    heading = sheet.rows[header] if header >= 0 else None
    evenly = len(places) == 1
    rows = [
        row
        for row in sheet.rows[header + 1 :]
        if not row.line.is_comment
        and not (heading and row.line.text == heading.line.text)
        and (evenly or not _RULE.fullmatch(row.line.text))
    ]
    labelled = heading and rows and rows[0].cell(places[-1]) not in request.missing
    units = rows.pop(0) if labelled and _is_units(sheet, rows[0]) else None
    inside = [i for i, row in enumerate(rows) if row.has_value or _is_marked_gap(sheet, row, places, request)]
    if not inside:
        raise InputError("no numbers follow the header.")
    rows = rows[inside[0] : inside[-1] + 1]
    if evenly:
        _check_even_rows(sheet, rows)
    rows = [row for row in rows if any(row.cells)]
    if len(rows) > _limits.TABLE_ROWS:
        raise InputError(f"a table may have {_limits.TABLE_ROWS} rows. Thin it.")
    if not heading and request.skip is None:
        _check_first_row(sheet, rows)
    _check_widths(sheet, rows, heading, places)
    for row in filter(sheet.has_stray_date, rows):
        raise InputError(
            f"line {row.line.number} has a date where the other rows have a number, so it may be a heading. "
            f"If the table begins below it, set skip = {row.line.number}; and keep one table to a file."
        )
    return units, rows


def _is_units(sheet: Sheet, row: Row) -> bool:
    cells = [row.cell(place) for place in sorted(sheet.numeric)]
    if not cells or not all(_PURE_NUMBER_UNIT.fullmatch(cell) for cell in cells if is_value(cell)):
        return False
    return not is_value(cells[0]) and any(map(is_word, cells))


def _is_marked_gap(sheet: Sheet, row: Row, places: Sequence[int], request: Request) -> bool:
    """A row such as `NA`, or `Jan,` among evenly spaced rows, which a row of units or a note is not."""
    if not any(row.cells) or len(row.cells) <= max(places):
        return False
    if row.cell(places[-1]) in request.missing:
        return True
    return all(is_gap(row.cell(p)) for p in places) and not any(is_word(row.cell(p)) for p in sheet.numeric)


def _check_even_rows(sheet: Sheet, rows: Sequence[Row]) -> None:
    """With no coordinate column, a row too many or too few moves all the others."""
    if _SUMMARY_ROW.match(rows[-1].cells[0]):
        raise InputError(f"line {rows[-1].line.number} looks like a total, not a row of data. Remove it.")
    if sheet.width > 1 and set(rows[0].cells) <= {"", "-"}:
        raise InputError(
            f"line {rows[0].line.number} may be a row of units or a gap in the data. Remove it, or write NA."
        )
    for row in (row for row in rows if not any(row.cells)):
        where = f"line {row.line.number} is empty"
        if sheet.width == 1:
            raise InputError(f"{where}, which may be a gap (a missing value). Write NA there, or remove it.")
        if len(row.cells) > 1:
            warnings.warn(f"In a table of evenly spaced rows, {where} and was not counted.", stacklevel=2)


def _check_first_row(sheet: Sheet, rows: Sequence[Row]) -> None:
    """A header may be made of numbers, such as a count of rows, or depths over their columns."""
    first, *rest = rows
    odd_width = len(first.cells) != sheet.width and all(len(row.cells) == sheet.width for row in rest)
    if rest and (odd_width or (not first.cells[0] and all(row.cells[0] for row in rest))):
        number = first.line.number
        raise InputError(
            f"line {number} is not laid out like the rows below it, so it may be a header or a row of data. "
            f"Set skip = {number} to leave it out, or skip = {number - 1} to keep it."
        )


def _check_widths(sheet: Sheet, rows: Sequence[Row], heading: Row | None, places: Sequence[int]) -> None:
    """A cell too many or too few would put values in the wrong column."""
    is_header = heading is not None and len(heading.cells) > max(*places, sheet.width > 1)
    width = len(heading.cells) if heading and is_header and not sheet.spaced else sheet.width
    texts = [place for place in range(width) if is_word(sheet.sample[-1].cell(place))]
    for row in rows:
        surplus = any(map(is_value, row.cells[width:]))
        if sheet.spaced and len(row.cells) > width:  # a name such as Station 12 has become two cells
            surplus = surplus or any(is_value(row.cells[place]) for place in texts)
        if surplus or (sheet.spaced and len(row.cells) < width and row.has_value):
            cause = "Is a value missing (a gap)? Write NA for it."
            if surplus and sheet.delimiter == ",":
                cause = "With decimal commas, part the columns with semicolons."
            elif surplus:
                cause = "Give each column a heading, and put quotes around a cell that holds a space."
            raise InputError(
                f"line {row.line.number} has {len(row.cells)} cells where {width} belong. {cause}"
            )
