"""What the lines above a table declare: where they end, the columns' names, and codes for missing values."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .delimiters import Line

_LONGEST = 5000  # lines in which declarations are sought
_ENDS = re.compile(r"\s*(?:/end_header@?|\*END\*|\*END_METADATA\*|\*/)[\s,]*", re.I)
_DATA_END = re.compile(r"\*?END_DATA\*?[\s,]*")
_NAMES = re.compile(r"\s*/?(?:fields|columns|variables|(?:column|field)[ _]names)\s*[=:]\s*(\S.*)", re.I)
_NUMBERED_NAME = re.compile(r"\s*name \d+ = (([^:]+).*)")  # as Sea-Bird writes
_CODE = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?"
_MISSING = re.compile(
    r"\s*(?:(?P<column>\w+)[,:] ?)??"
    r"(?:(?P<formal>bad_flag|/missing|/(?:below|above)_detection_limit|_FillValue|missing_value)"
    r"|(?:missing|fill|no[ _]?data|bad)(?:[ _]?(?:data|values?|flags?|codes?))*)"
    rf"\s*[=:,;\t]\s*(?P<codes>{_CODE}(?:[,; ]+{_CODE})*)[fd]?[\s,;]*",
    re.I,
)
_LOOKS_LIKE_A_CODE = re.compile(r"-0*[1-9].*|99+\.?[09]*|.*[eE]\+?[23]\d")  # "missing values: 3" is a count


class Preamble(NamedTuple):
    body: list[Line]
    headers: list[tuple[Line, list[str]]]  # lists of names, which need not be parted as the data are
    codes: list[tuple[str | None, float]]  # each for one column, or for all

    def codes_of(self, name: str | int) -> list[float]:
        return [code for column, code in self.codes if column in (None, name)]


def read_preamble(lines: Sequence[Line], skip: int) -> Preamble:
    """Skipped lines may still declare names and codes."""
    headers: list[tuple[Line, list[str]]] = []
    codes: list[tuple[str | None, float]] = []
    numbered, declaring = [], set()
    for line in lines[:_LONGEST]:
        if _ENDS.fullmatch(line.text) and any(later.text.strip() for later in lines[line.number :][:50]):
            skip = max(skip, line.number)
        elif names := _NAMES.fullmatch(line.text):
            parted = re.split(r"[,;\t]" if re.search(r"[,;\t]", names[1]) else r"\s+", names[1].strip())
            headers.append((line, [name.strip(" \"'") for name in parted]))
            declaring.add(line.number)
        elif name := _NUMBERED_NAME.fullmatch(line.text):
            numbered.append((line, name))
        elif missing := _MISSING.fullmatch(line.text):
            found = re.findall(_CODE, missing["codes"])
            if missing["formal"] or all(map(_LOOKS_LIKE_A_CODE.fullmatch, found)):
                codes += [(missing["column"], float(code)) for code in found]
                declaring.add(line.number)
    if numbered:  # the short names, and the whole ones
        headers += [(numbered[-1][0], [name[part].strip() for _, name in numbered]) for part in (2, 1)]
    body = [
        line._replace(is_comment=True) if line.number in declaring else line
        for line in lines
        if line.number > skip and not _DATA_END.fullmatch(line.text)
    ]
    return Preamble(body, headers, codes)
