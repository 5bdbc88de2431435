"""Finding the header and the wanted columns in delimited text."""

import re
import unicodedata
import warnings
from bisect import insort
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from spatialnpz._errors import InputError, suggestion

from .column_values import is_date, is_value, is_word
from .delimiters import SPACE, WIDE_SPACE, Line, as_typed, split
from .preamble import Preamble
from .request import Name

Wanted = Sequence[Name]  # the coordinate, if there is one, comes first
KERNEL_COLUMNS = ("lag", "weight")
SAMPLE_ROWS = 200  # enough to tell the layout from
_SAMPLE_LINES = 5 * SAMPLE_ROWS  # with room for comments and empty lines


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
    def __init__(self, preamble: Preamble, delimiter: str) -> None:
        self.delimiter = delimiter
        self.spaced = delimiter in (SPACE, WIDE_SPACE)
        self.rows = [Row(line, split(line.text, delimiter)) for line in preamble.body]
        self.sample = [row for row in self.rows[-_SAMPLE_LINES:] if row.has_value]
        self.sample = self.sample or [row for row in self.rows if row.has_value][:SAMPLE_ROWS]
        if not self.sample:
            raise InputError(
                "no row holds numbers. Part the columns with commas, semicolons, tabs or spaces."
            )
        self.width = Counter(len(row.cells) for row in reversed(self.sample)).most_common(1)[0][0]
        counts = Counter(place for row in self.sample for place, c in enumerate(row.cells) if is_value(c))
        self.numeric = [place for place, count in counts.items() if 2 * count >= len(self.sample)]
        dated = sum(is_date(row.cells[0]) for row in self.sample)
        self._begins_undated = 0 in self.numeric and 2 * dated < counts[0]
        for line, names in preamble.headers:
            text = WIDE_SPACE.join(f'"{name}"' for name in names)
            insort(self.rows, Row(Line(line.number, text, True), names), key=lambda row: row.line.number)
        # Titles, metadata and the header lie before the first row that has values and no heading.
        plain = (index for index, row in enumerate(self.rows) if self._is_plain_data(row))
        self.first = next(plain, len(self.rows) - 1)

    def _is_plain_data(self, row: Row) -> bool:
        cells = [row.cell(place) for place in self.numeric]
        return row.has_value and len(row.cells) >= self.width and not any(map(is_word, cells))

    def has_stray_date(self, row: Row) -> bool:
        return self._begins_undated and is_date(row.cells[0])

    def headings(self, row: Row, names: Sequence[str] = ()) -> list[str]:
        """Between spaces a heading may have spaces of its own, as in `depth (m)`."""
        if not self.spaced:
            return row.cells
        whole = "".join(rf"{re.escape(name)}(?!\S)|" for name in sorted(names, key=len, reverse=True) if name)
        glued = re.findall(rf'{whole}"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', row.line.text, re.I)
        readings = [split(row.line.text, WIDE_SPACE), [cell.strip('"') for cell in glued], row.cells]
        return next((cells for cells in readings if len(cells) == self.width), readings[1])

    def _likely_header(self) -> list[str]:
        """For suggestions: of the rows before the data, the first that is as wide."""
        rows = sorted(self.rows[: self.first][-SAMPLE_ROWS:], key=lambda row: row.line.is_comment)
        headers = [[cell for cell in self.headings(row) if cell] for row in rows]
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

    def locate(self, wanted: Wanted, evenly: bool, skipped: bool) -> tuple[int, list[str], list[int]]:
        """The index of the header's row (-1 if there is none), its headings, and the place of each column."""
        names = [name for name in wanted if isinstance(name, str)]
        for number in (n for n in wanted if isinstance(n, int) and not 1 <= n <= self.width):
            raise InputError(
                f"there is no column {number}. They count from 1 to {self.width}; a heading goes in quotes."
            )
        header = self.named_header(names) if names else self._unnamed_header(wanted, evenly, skipped)
        cells = self.headings(self.rows[header], names) if header >= 0 else []
        if cells and len(cells) == self.width - 1 and self._has_row_names(self.rows[header], bool(names)):
            cells = ["", *cells]
            self.rows[header] = self.rows[header]._replace(cells=cells)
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
        return header, cells if names or len(cells) == self.width else [], places

    def _has_row_names(self, header: Row, by_name: bool) -> bool:
        """Whether a header that is one cell short lacks its first, as R writes it, and not its last."""
        rows = [row for row in self.sample if row.line.number > header.line.number]
        if not rows or not all(len(row.cells) == self.width and row.cells[-1] for row in rows):
            return False
        labels = [row.cells[0] for row in rows]
        if len(set(labels)) < len(labels):
            return False
        quoted = all(row.line.text.lstrip().startswith('"') for row in (header, *rows))
        if quoted and rows[-1].line.text.count('"') < 2 * self.width:
            return True
        steps = {int(b) - int(a) for a, b in pairwise(labels)} if all(map(str.isdecimal, labels)) else None
        if steps != {1} or self.delimiter == ",":  # there, the extra cell may come of decimal commas
            return False
        line = header.line.number
        doubt = f"the header on line {line} is one cell short, and the first column counts the rows"
        if by_name and not is_value(rows[-1].cells[-1]):
            raise InputError(
                f"{doubt}, so the first or the last has no heading. Give the columns by their numbers."
            )
        if by_name:
            warnings.warn(f"In a table, {doubt}, so that one was taken to have no heading.", stacklevel=2)
        return True

    def named_header(self, names: Sequence[str]) -> int:
        """The row with all the names: one as wide as the data if possible, then no comment, then the last."""
        early = range(max(self.first - _SAMPLE_LINES, 0), min(self.first + SAMPLE_ROWS, len(self.rows)))
        headings = {index: self.headings(self.rows[index], names) for index in early}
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

    def _follows_header(self, index: int) -> bool:
        above = self.rows[max(index - 1, 0)]
        return len(above.cells) == self.width and not above.line.is_comment and all(map(is_word, above.cells))

    def _unnamed_header(self, wanted: Wanted, evenly: bool, skipped: bool) -> int:
        """The last row of words before the data. One that has a coordinate is a faulty data row instead."""
        for index in reversed(range(self.first)):
            row = self.rows[index]
            if row.line.is_comment or not any(map(is_word, row.cells)):
                continue
            if any(is_value(row.cell(place)) for place in self.numeric) and self._follows_header(index):
                continue
            if len(row.cells) < 2 or not is_value(row.cell(int(wanted[0]) - 1)):
                return index
            if evenly and skipped and any(is_word(row.cell(place)) for place in self.numeric):
                return index
            if evenly and not skipped:
                raise InputError(
                    f"line {row.line.number} has both words and numbers, so it may be the header or a row of "
                    f"data. Name the column by its heading, or leave it out with skip = {row.line.number}."
                )
        return -1
