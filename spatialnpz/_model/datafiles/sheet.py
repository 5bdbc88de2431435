"""Finding the header, the data rows and the wanted columns in delimited text."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from spatialnpz import _limits
from spatialnpz._errors import InputError, suggestion

from .cells import is_gap, is_value, is_word
from .delimiters import SPACE, WIDE_SPACE, Line, as_typed, split

Wanted = Sequence[str | int]  # names, or numbers from 1; the coordinate, if there is one, comes first
KERNEL_COLUMNS = ("lag", "weight")
_SAMPLE_ROWS = 200
_SUMMARY_ROW = re.compile(r"(?:total|sum|mean|average)\b", re.I)


class Row(NamedTuple):
    line: Line
    cells: list[str]

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def has_value(self) -> bool:
        return not self.line.is_comment and any(map(is_value, self.cells))


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", as_typed(name)).casefold().split())


def _matches(name: str, cells: Sequence[str]) -> list[int]:
    exact = [place for place, cell in enumerate(cells) if cell == name]
    return exact or [place for place, cell in enumerate(cells) if _folded(cell) == _folded(name)]


class Sheet:
    def __init__(self, lines: Sequence[Line], delimiter: str) -> None:
        self.delimiter = delimiter
        self.spaced = delimiter in (SPACE, WIDE_SPACE)
        self.rows = [Row(line, split(line.text, delimiter)) for line in lines]
        self.sample = [row for row in self.rows[-5 * _SAMPLE_ROWS :] if row.has_value]
        self.sample = self.sample or [row for row in self.rows if row.has_value][:_SAMPLE_ROWS]
        if not self.sample:
            raise InputError(
                "no row holds numbers. Part the columns with commas, semicolons, tabs or spaces."
            )
        self.width = Counter(len(row.cells) for row in reversed(self.sample)).most_common(1)[0][0]
        counts = Counter(place for row in self.sample for place, c in enumerate(row.cells) if is_value(c))
        self.numeric = [place for place, count in counts.items() if 2 * count >= len(self.sample)]
        # Titles, metadata and the header lie before the first row that has values and no heading.
        self.first = next(
            (i for i, row in enumerate(self.rows) if self._is_plain_data(row)), len(self.rows) - 1
        )

    def _is_plain_data(self, row: Row) -> bool:
        cells = [row.cell(place) for place in self.numeric]
        return row.has_value and len(row.cells) >= self.width and not any(map(is_word, cells))

    def _headings(self, row: Row, names: Sequence[str] = ()) -> list[str]:
        """Between spaces a heading may have spaces of its own, as in `depth (m)`."""
        if not self.spaced:
            return row.cells
        whole = "".join(rf"{re.escape(name)}(?!\S)|" for name in sorted(names, key=len, reverse=True) if name)
        glued = re.findall(rf'{whole}"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', row.line.text, re.I)
        readings = [split(row.line.text, WIDE_SPACE), [cell.strip('"') for cell in glued], row.cells]
        return next((cells for cells in readings if len(cells) == self.width), readings[1])

    def _likely_header(self) -> list[str]:
        """For suggestions: of the rows before the data, the first that is as wide."""
        rows = sorted(self.rows[: self.first][-_SAMPLE_ROWS:], key=lambda row: row.line.is_comment)
        headers = [[cell for cell in self._headings(row) if cell] for row in rows]
        return min(filter(None, headers), key=lambda cells: abs(len(cells) - self.width), default=[])

    def kernel_columns(self) -> Wanted:
        header = self._likely_header()
        named = [[cell for cell in header if _folded(cell).startswith(name)] for name in KERNEL_COLUMNS]
        if all(len(cells) == 1 for cells in named):
            return [cells[0] for cells in named]
        if sorted(self.numeric) != [0, 1]:
            raise InputError("a kernel needs two columns of numbers, or two that are headed lag and weight.")
        return [1, 2]

    def is_one_column_with_commas(self, wanted: str | int, decimal: str | None) -> bool:
        """Whether rows such as 80,5 are one number each."""
        body = [row.line.text.strip() for row in self.rows[self.first :] if row.has_value]
        if self.delimiter != "," or not all(re.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", t) for t in body):
            return False
        if isinstance(wanted, str):
            return any(_matches(wanted, [row.line.text]) for row in self.rows[: self.first])
        if wanted == 1 and decimal is None and len(self._likely_header()) != 2:
            raise InputError(
                f'{self.rows[self.first].line.text!r} may be one number or two. Set decimal = "," or ".".'
            )
        return wanted == 1 and decimal == ","

    def locate(self, wanted: Wanted) -> tuple[int, list[int]]:
        """The index of the header's row (-1 if there is none), and the place of each wanted column."""
        names = [name for name in wanted if isinstance(name, str)]
        for number in (n for n in wanted if isinstance(n, int) and not 1 <= n <= self.width):
            raise InputError(f"there is no column {number}. They count from 1 to {self.width}.")
        header = self._named_header(names) if names else self._unnamed_header(wanted)
        cells = self._headings(self.rows[header], names) if names else []
        if names and self.spaced and len(cells) != self.width:
            raise InputError(
                f"the header on line {self.rows[header].line.number} has {len(cells)} words for {self.width} "
                "columns. Put headings in quotes, or part the columns with commas."
            )
        places = []
        for name in wanted:
            found = _matches(name, cells) if isinstance(name, str) else [name - 1]
            if len(found) > 1:
                numbers = " and ".join(str(place + 1) for place in found)
                raise InputError(f"columns {numbers} are all headed {name!r}. Give the number of one.")
            places += found
        if len(set(places)) < len(places):
            raise InputError("the column and the coordinate are the same. Name two columns.")
        return header, places

    def _named_header(self, names: Sequence[str]) -> int:
        """The row with all the names: one as wide as the data if possible, then no comment, then the last."""
        early = range(max(self.first - 5 * _SAMPLE_ROWS, 0), min(self.first + _SAMPLE_ROWS, len(self.rows)))
        headings = {index: self._headings(self.rows[index], names) for index in early}
        found = [i for i, cells in headings.items() if all(_matches(name, cells) for name in names)]
        if found:
            found = [index for index in found if index <= self.first] or found[:1]
            return max(
                found, key=lambda i: (len(headings[i]) == self.width, not self.rows[i].line.is_comment, i)
            )
        known = self._likely_header()
        name = next((name for name in names if not _matches(name, known)), names[0])
        hint = suggestion(name, known) if known else "There is no header, so give its number, from 1."
        raise InputError(f"no column is headed {name!r}. {hint}")

    def _unnamed_header(self, wanted: Wanted) -> int:
        """The last row of words before the data. One that has a coordinate is a faulty data row instead."""
        for index in reversed(range(self.first)):
            row = self.rows[index]
            if row.line.is_comment or not any(map(is_word, row.cells)):
                continue
            if len(row.cells) < 2 or not is_value(row.cell(int(wanted[0]) - 1)):
                return index
            if len(wanted) == 1:
                raise InputError(
                    f"line {row.line.number} has both words and numbers, so it may be the header or a row of "
                    "data. Name the column by its heading, or correct the line."
                )
        return -1

    def data_rows(self, header: int, places: Sequence[int]) -> list[Row]:
        """The rows after the header, less units, rules, comments, empty rows and closing notes."""
        heading = self.rows[header] if header >= 0 else None
        rows = [
            row
            for row in self.rows[header + 1 :]
            if not row.line.is_comment
            and not (heading and row.line.text == heading.line.text)
            and not re.fullmatch(r"[\s,;|:+]*[-=_]{3}[-=_\s,;|:+]*", row.line.text if len(places) > 1 else "")
        ]
        inside = [i for i, row in enumerate(rows) if row.has_value or self._is_marked_gap(row, places)]
        if not inside:
            raise InputError("no numbers follow the header.")
        rows = rows[inside[0] : inside[-1] + 1]
        if len(places) == 1:
            self._check_even_rows(rows)
        rows = [row for row in rows if any(row.cells)]
        if len(rows) > _limits.TABLE_ROWS:
            raise InputError(f"a table may have {_limits.TABLE_ROWS} rows. Thin it.")
        self._check_widths(rows, heading, places)
        return rows

    def _check_even_rows(self, rows: Sequence[Row]) -> None:
        """With no coordinate column, a row too many or too few moves all the others."""
        if _SUMMARY_ROW.match(rows[-1].cells[0]):
            raise InputError(f"line {rows[-1].line.number} looks like a total, not a row of data. Remove it.")
        for row in (row for row in rows if not any(row.cells)):
            where = f"line {row.line.number} is empty"
            if self.width == 1:
                raise InputError(f"{where}, which may be a gap (a missing value). Fill it in or remove it.")
            if len(row.cells) > 1:
                warnings.warn(f"In a table of evenly spaced rows, {where} and was not counted.", stacklevel=2)

    def _check_widths(self, rows: Sequence[Row], heading: Row | None, places: Sequence[int]) -> None:
        """A cell too many or too few would put values in the wrong column."""
        is_header = heading is not None and len(heading.cells) > max(*places, self.width > 1)
        width = len(heading.cells) if heading and is_header and not self.spaced else self.width
        for row in rows:
            surplus = any(map(is_value, row.cells[width:]))
            if surplus or (self.spaced and len(row.cells) < width and row.has_value):
                cause = "Is a value missing (a gap)?"
                if surplus:
                    cause = "With decimal commas, part the columns with semicolons."
                raise InputError(
                    f"line {row.line.number} has {len(row.cells)} cells where {width} belong. {cause}"
                )

    def _is_marked_gap(self, row: Row, places: Sequence[int]) -> bool:
        """A row such as `NA`, or `Jan,` among evenly spaced rows, which a row of units or a note is not."""
        if not any(row.cells) or len(row.cells) <= max(places):
            return False
        return all(is_gap(row.cell(p)) for p in places) and not any(
            is_word(row.cell(p)) for p in self.numeric
        )
