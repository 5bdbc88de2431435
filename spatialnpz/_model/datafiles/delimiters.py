"""From delimited text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from spatialnpz import _limits
from spatialnpz._errors import InputError
from spatialnpz._files.text import INVISIBLE, MINUS_SIGNS

from .column_values import is_gap, is_value, is_well_formed, is_word

WIDE_SPACE, SPACE = "  ", " "
STAMP = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?) (\d\d?:)")  # a date, and the start of its clock
_DELIMITERS = ("\t", ";", "|", ",", WIDE_SPACE, SPACE)  # the first of equals wins
_SAMPLE_LINES = 200  # from the end, where there is no header
_LINES_IN_A_CELL = 20  # past these, an opening quote is taken for a stray one
_AS_TYPED = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000\f", " ")
    | dict.fromkeys(INVISIBLE, "")
)
_COMMENT = re.compile(r"""\s*"?(?:#+|%+|//|!)""")
_LATE_COMMENT = re.compile(r"""(?<=[\d"])\s+#(?!N/A|\w+(?:/0)?[!?])[^"]*$""")
_SPACED_CELL = r""""[^"]*"|\d{4}-\d\d-\d\d \d\d?:\S+|"""
_CELLS = {WIDE_SPACE: re.compile(rf"{_SPACED_CELL}\S+(?: \S+)*"), SPACE: re.compile(rf"{_SPACED_CELL}\S+")}


class Line(NamedTuple):
    number: int
    text: str  # less a comment's mark
    is_comment: bool


def as_typed(text: str) -> str:
    return text.translate(_AS_TYPED)


def lines_of(text: str) -> list[Line]:
    if text.count("\n") > 2 * _limits.TABLE_ROWS:
        raise InputError(f"a table may have {_limits.TABLE_ROWS} rows. Thin it.")
    physical = as_typed(text).split("\n")
    lines, index = [], 0
    while index < len(physical):
        line, number = physical[index], index + 1
        if len(line) > _limits.TABLE_LINE_LENGTH:
            raise InputError(
                f"line {number} has over {_limits.TABLE_LINE_LENGTH} characters. Give each row a line."
            )
        mark = _COMMENT.match(line)
        # A spreadsheet's #N/A is a gap, not a comment.
        if mark and not is_gap(re.split(r"[\s,;|]", line.strip().replace('"', ""))[0]):
            lines.append(Line(number, line[mark.end() :], True))
        else:
            more = _continuation(physical, index) if '"' in line else 0
            line = " ".join(physical[index : index + more + 1])
            lines.append(Line(number, _LATE_COMMENT.sub("", line) if "#" in line else line, False))
            index += more
        index += 1
    return lines


def _continuation(physical: Sequence[str], index: int) -> int:
    """How many more lines a quoted cell that opens on this one runs over."""
    if physical[index].count('"') % 2 and re.search(r'(?:^|[,;\t])"(?:[^"]|"")*$', physical[index]):
        for more, line in enumerate(physical[index + 1 : index + _LINES_IN_A_CELL], 1):
            if line.count('"') % 2:
                return more if re.match(r'(?:[^"]|"")*"(?:[,;\t]|$)', line) else 0
    return 0


def split(text: str, delimiter: str) -> list[str]:
    if delimiter in _CELLS:
        cells = _CELLS[delimiter].findall(text)
    elif '"' in text and not text.count('"') % 2:  # a lone quote would swallow the rest of the row
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def find_delimiter(lines: Sequence[Line]) -> str:
    """Each line votes for the delimiters that leave most of its digits in well-formed numbers."""
    if declared := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0].text):  # as Excel writes
        return declared[1]
    votes: Counter[str] = Counter()
    rows = (line for line in reversed(lines) if not line.is_comment and re.search(r"\d", line.text))
    sample = [line.text for line in islice(rows, _SAMPLE_LINES)]
    for text in sample:
        scores = {delimiter: _digits_in_values(split(text, delimiter)) for delimiter in _DELIMITERS}
        votes.update(d for d, score in scores.items() if score == max(scores.values()) > 0)
    best = max(_DELIMITERS, key=votes.__getitem__) if votes else ";"
    if best in _CELLS:  # spaces win wherever cells hold text such as Station 12
        return next((d for d in _DELIMITERS if d not in _CELLS and _parts_evenly(sample, d)), best)
    return best


def _parts_evenly(texts: Sequence[str], delimiter: str) -> bool:
    """Whether it gives most lines one width and a value, and leaves no numbers side by side in a cell."""
    rows = [cells for text in texts if any(map(is_value, cells := split(text, delimiter)))]
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    spaced = {cell for row in rows if len(row) == width for cell in row if " " in cell and not is_value(cell)}
    # With a comma the same rows could have decimal commas, as in Jan 1,5, unless there are more of them.
    enough = width > (2 if delimiter == "," else 1) and 2 * count > len(texts)
    return enough and all(any(map(is_word, cell.split())) for cell in spaced)


def _digits_in_values(cells: list[str]) -> int:
    return sum(map(str.isdigit, "".join(filter(is_well_formed, cells)))) if len(cells) > 1 else 0
