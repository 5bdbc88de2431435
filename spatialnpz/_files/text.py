"""Reading text files as people save them."""

import codecs
import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from spatialnpz import _limits
from spatialnpz._errors import InputError

MINUS_SIGNS = "−–—‐‑‒﹣－"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff\xad"
_SAMPLE_BYTES = 2000  # enough lines to tell an encoding by
# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook, a document or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook or a document",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
}
_VALUE_ENDS = r"(?=[^\S\n]*(?:[,\]}#=]|$))"
_TOML_PIECE = re.compile(
    r"(?P<kept>#.*|\"\"\"(?s:\\.|[^\\])*?\"\"\"|'''(?s:.)*?'''|\"(?:\\.|[^\"\\\n])*+\"|'[^'\n]*+')"
    rf"|[\"“”„«»](?P<double>.{{0,10000}}?)[\"“”«»]{_VALUE_ENDS}"
    rf"|['‘’‚](?P<single>.{{0,10000}}?)['‘’]{_VALUE_ENDS}"
    r"|(?P<unclosed>[\"'“”„«»‘’‚].*)|[^\0-\x7f]",
    re.MULTILINE,
)
# tomllib takes a time that grows as the square of a key's length.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
_TOML_HINTS = {
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a comma.",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "Put a digit on both sides of the point, as in 0.5 or 5.0.",
    r'"[^"]*\\': "In a path write / for \\, or use 'single quotes'.",
    r"""^[^="'#]*[^\0-\x7f]""": 'Put a name that has other letters than A to Z in quotes: "λ" = 0.1.',
    r"=\s*(#|$)": "Give it a value.",
    r"""=\s*[^\s"'\[{]""": "Put an expression or a word in quotes, and start a comment with #.",
    r"^\s*[^\s=\[][^=]*$": "Write key = value, or start a comment with #.",
}


class Text(NamedTuple):
    content: str  # with plain line ends
    guessed: bool  # whether it had to be taken for Windows-1252


def read_text(path: Path, label: str, limit: int, encoding: str | None = None) -> Text:
    with path.open("rb") as file:
        raw = file.read(limit + 1) if path.stat().st_size <= limit else None
    if raw is None or len(raw) > limit:
        raise InputError(f"{label} is larger than the limit of {limit // 2**20} MiB. Is it the right file?")
    for signature, kind in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise InputError(f"{label} is {kind}. Save it as plain text.")
    content, guessed = _decode(raw, label, encoding)
    content = content.rstrip("\0\x1a").removeprefix("\ufeff")
    if "\0" in content:
        raise InputError(f"{label} is not a text file. Save it as plain text in UTF-8.")
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return Text(content, guessed)


def _decode(raw: bytes, label: str, encoding: str | None) -> Text:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        return Text(raw.decode(known or "utf-8"), False)
    except LookupError:
        raise InputError(f"encoding = {encoding!r} is not known. Try cp1252, cp1250 or utf-8.") from None
    except ValueError:
        if known:
            raise InputError(f"{label} is not valid {known}. Save it again as UTF-8.") from None
    return Text(raw.decode("cp1252", errors="replace"), True)


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    even, odd = raw[0:_SAMPLE_BYTES:2].count(0), raw[1:_SAMPLE_BYTES:2].count(0)
    if abs(even - odd) <= len(raw[:_SAMPLE_BYTES]) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def read_toml(path: Path, label: str) -> dict[str, Any]:
    text, guessed = read_text(path, label, _limits.RUN_FILE_BYTES)
    document = parse_toml(text, label)
    if guessed and (word := re.search(r"\w*[^\0-\x7f]\w*", repr(document))):
        warnings.warn(
            f"{label} is not UTF-8, so it was read as Windows-1252, which gives {word[0]!r}. "
            "If that is wrong, save it as UTF-8.",
            UnicodeWarning,
            stacklevel=2,
        )
    return document


def parse_toml(text: str, label: str) -> dict[str, Any]:
    """TOML, also with the quotes, minus signs, spaces and ligatures of a typeset page."""
    too_deep = InputError(f"{label}: keys or brackets nest too deep. A run file needs three levels.")
    if _ENDLESS_KEY.search(text):
        raise too_deep
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text := _TOML_PIECE.sub(_as_typed, text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{label}: {_explain(str(error), text)}") from None


def _as_typed(piece: re.Match[str]) -> str:
    if piece.lastgroup in ("kept", "unclosed"):
        return piece[0]
    if piece.lastgroup == "double":
        return f'"{piece["double"]}"'
    if piece.lastgroup == "single":
        return f"'{piece['single']}'"
    char = piece[0]
    if char in MINUS_SIGNS:
        return "-"
    if char in INVISIBLE or char.isspace():
        return " " * char.isspace()
    # Only ligatures: the same rule would turn 10² into 102.
    return unicodedata.normalize("NFKC", char) if "ﬀ" <= char <= "ﬆ" else char


def _explain(error: str, text: str) -> str:
    problem, _, place = error.partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:200]
    if not place:
        return "a number has too many digits. Shorten it."
    if "overwrite" in problem or "twice" in problem or "Duplicate" in problem:
        hint = "Give each key and each [table] once."
    else:
        hints = (hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line))
        hint = next(hints, "Check the quotes and brackets up to here.")
    return f"line {number}, `{line}`, is not valid TOML: {problem}. {hint}"
