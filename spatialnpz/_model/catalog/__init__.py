"""The built-in models, which are ordinary run files in this folder."""

import tomllib
from functools import cache
from pathlib import Path


def path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml")


@cache
def names() -> tuple[str, ...]:
    return tuple(sorted(file.stem for file in Path(__file__).parent.glob("*.toml")))


def models() -> dict[str, str]:
    """The name and title of each built-in model. `load(name).run_file` is a file to start from."""
    return {name: tomllib.loads(path(name).read_text("utf-8"))["title"] for name in names()}
