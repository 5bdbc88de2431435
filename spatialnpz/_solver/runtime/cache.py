"""The cache of machine code, in a per-user folder.

numba's own cache notices edits only to the file of the function that it caches, fails on a damaged
file or a full disk, and numbers its files without a lock, so that unlike machines can swap code. Here
each program has one file, named by all that its code depends on. Whatever goes wrong with the file, the
program is compiled again. The checksum detects damage only: whoever can write to the folder can run code.
"""

import hashlib
import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import platformdirs

from spatialnpz._version import source_hash

from .bounds_checks import CHECKED
from .compiler import processor

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KEPT_SECONDS = 60 * 86400  # how long a file is kept after its last use
_FOLDER_PATTERN = "[0-9a-f]" * 16
_NUMBA_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")


@cache
def cache_folder() -> Path:
    """Return the folder for today's compilers and their settings. It need not exist."""
    settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
    tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag, settings, CHECKED
    digest = hashlib.sha256(repr((tools, source_hash("_solver/runtime"))).encode())
    root = Path(os.environ.get("SPATIALNPZ_CACHE") or platformdirs.user_cache_path("spatialnpz"))
    return root.absolute() / digest.hexdigest()[:16]


def program_name(label: str, key: object) -> str:
    """Return the name of a program's file and symbol. The `repr` of `key` must decide its code."""
    return f"{label}_{hashlib.sha256(repr((key, processor())).encode()).hexdigest()[:24]}"


def read(name: str) -> bytes | None:
    """Return a program's object code, or None if its file is missing or damaged."""
    path = cache_folder() / f"{name}.code"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):  # the folder may be read-only
        os.utime(path)
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(name: str, code: bytes) -> None:
    """Store a program's object code, whole or not at all."""
    path = cache_folder() / f"{name}.code"
    _remove_unused(path.parent.parent)
    draft = path.with_suffix(f".{os.urandom(6).hex()}.draft")
    try:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


@cache
def _remove_unused(root: Path) -> None:
    """Delete the cache's files that have long been unused, and folders so emptied. Once in each process."""
    with suppress(OSError):
        for path in [*root.glob(f"{_FOLDER_PATTERN}/*.code"), *root.glob(f"{_FOLDER_PATTERN}/*.draft")]:
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - _KEPT_SECONDS:
                    path.unlink()
                    path.parent.rmdir()  # fails unless it is empty
