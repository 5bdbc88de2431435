"""Reading text files as people save them."""

import tomllib
from pathlib import Path
from typing import Any

from .._errors import InputError


def read_toml(path: Path, label: str) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{label}: {error}") from None
