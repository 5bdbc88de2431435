"""Machine code kept between processes, in a per-user folder that is keyed by the package's own source.

numba's own cache notices edits only to the file of the function that it caches, fails on a damaged
file or a full disk, and numbers its files without a lock, so that unlike machines can swap code. Here
each function has one file, named by all that its code depends on and guarded by a checksum. Whatever
goes wrong with the file, the function is compiled again.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import platformdirs

from .bounds_checks import CHECKED
from .compiler import processor

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def cache_folder() -> Path:
    """Under SPATIALNPZ_CACHE or the user's cache. It need not exist."""
    tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, CHECKED
    digest = hashlib.sha256(repr(tools).encode())
    solver = Path(__file__).parents[1]
    # The Gauss rules of `piecewise` are compiled in as constants.
    for source in [*sorted(solver.rglob("*.py")), solver.parent / "_numerics" / "piecewise.py"]:
        digest.update(source.read_bytes())
    root = Path(os.environ.get("SPATIALNPZ_CACHE") or platformdirs.user_cache_path("spatialnpz"))
    return root.absolute() / digest.hexdigest()[:16]


def name_of(function: Callable[..., Any], mixed: bool) -> str:
    """Of its file, and of its symbol."""
    libraries = [item for item in function.__globals__.values() if isinstance(item, ModuleType)]
    versions = [vars(library).get("__version__") for library in libraries]
    key = function.__module__, function.__qualname__, mixed, versions, processor()
    return f"{function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}"


def read(name: str) -> bytes | None:
    try:
        stored = (cache_folder() / f"{name}.code").read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(name: str, code: bytes) -> None:
    path = cache_folder() / f"{name}.code"
    draft = path.with_suffix(f".{os.urandom(6).hex()}.draft")
    try:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()
