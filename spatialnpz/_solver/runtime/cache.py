"""Machine code kept between processes, in a per-user folder that is keyed by the package's own source.

numba's own cache notices edits only to the file of the function that it caches, fails on a damaged
file or a full disk, and numbers its files without a lock, so that unlike machines can swap code. Here
each function has one file, named by all that its code depends on and guarded by a checksum. Whatever
goes wrong with the file, the function is compiled again.
"""

import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import ccallback, dispatcher
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from .bounds import CHECKED

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_lock = threading.RLock()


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


class _CodeFile(NullCache):
    def __init__(self, function: FunctionType) -> None:
        self._function = function

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        libraries = [item for item in function.__globals__.values() if isinstance(item, ModuleType)]
        versions = [vars(library).get("__version__") for library in libraries]
        processor = codegen.magic_tuple()
        key = function.__module__, function.__code__.co_firstlineno, str(signature), versions, processor
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        digest = hashlib.sha256(repr(key).encode() + closure).hexdigest()[:24]
        return cache_folder() / f"{function.__name__}-{digest}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        path, code = self._path(signature, result.codegen), dumps(result._reduce())
        draft = path.with_suffix(f".{os.urandom(6).hex()}.draft")
        try:
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                os.replace(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def _cache_of(function: FunctionType) -> Any:
    # Another thread may be decorating a function of the user's.
    return _CodeFile(function) if function.__module__.startswith("spatialnpz") else FunctionCache(function)


@contextmanager
def caching() -> Iterator[None]:
    """The package's functions that are decorated inside with `cache=True` use this cache."""
    with _lock:
        usual = ccallback.FunctionCache, dispatcher.FunctionCache
        ccallback.FunctionCache = dispatcher.FunctionCache = _cache_of
        try:
            yield
        finally:
            ccallback.FunctionCache, dispatcher.FunctionCache = usual
