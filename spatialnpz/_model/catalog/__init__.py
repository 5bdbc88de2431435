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
    """List the built-in models.

    Returns
    -------
    dict
        Each model's name, which `load` takes, and its title.

    Examples
    --------
    >>> "gourley-ruan" in models()
    True
    >>> text = load("gourley-ruan").run_file  # a run file to start your own from
    """
    return {name: tomllib.loads(path(name).read_text("utf-8"))["title"] for name in names()}
