"""Compilation with numba, cached in a per-user folder that is keyed by the package's own source.

numba notices edits only to the file of the function that it caches, and would otherwise write
beside the installed package.
"""

import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import platformdirs

from .structs import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_lock = threading.RLock()


def unboxed(**options: Any) -> Callable[[Function], Function]:
    """For functions that only compiled code calls. They cannot allocate, so they count no references."""

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(
            no_cpython_wrapper=True, no_cfunc_wrapper=True, **(_OPTIONS | {"forceinline": False} | options)
        )(function)
        # Left alone, numba compiles a function again for each constant that it is called with.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
        return dispatcher

    return decorate


compiled = unboxed(fastmath={"contract"})
inlined = unboxed(fastmath={"contract"}, forceinline=True)
# Fused multiply-add and reordered sums, but none of the flags that would hide a NaN.
vectorised = unboxed(fastmath={"contract", "reassoc", "nsz"})


@cache
def linked(function: Callable[..., None]) -> Any:
    """The function compiled on its own and cached, to be called through its `address`.

    numba optimises a callee again inside every caller. Calling the large parts by address keeps the
    first compile short, and leaves out the parts that a model does not need.
    """
    arguments = [numba_type(kind) for name, kind in function.__annotations__.items() if name != "return"]
    with caching():
        return numba.cfunc(numba.types.void(*arguments), cache=True, **_OPTIONS)(function)


def entry_point(function: Callable[[int, int], int]) -> Callable[[int, int], int]:
    with caching():
        return numba.njit("int64(int64, int64)", cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(
            function
        )


@cache
def cache_folder() -> Path:
    """SPATIALNPZ_CACHE or the user's cache; a temporary folder if that cannot be written."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.implementation.cache_tag}".encode())
    solver = Path(__file__).parents[1]
    # The Gauss rules of `piecewise` are compiled in as constants.
    for source in [*sorted(solver.rglob("*.py")), solver.parent / "_numerics" / "piecewise.py"]:
        digest.update(source.read_bytes())
    root = Path(os.environ.get("SPATIALNPZ_CACHE") or platformdirs.user_cache_path("spatialnpz"))
    folder = root / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(_scratch().name)
    return folder


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="spatialnpz-")


@contextmanager
def caching() -> Iterator[None]:
    """Functions decorated inside with `cache=True` keep their machine code in `cache_folder()`."""
    with _lock:
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(cache_folder())
        try:
            yield
        finally:
            numba.config.CACHE_DIR = usual


@cache
def generated_module(source: str) -> ModuleType:
    """Import generated source through a file named by its hash, since numba caches only code in files."""
    name = f"spatialnpz_generated_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.encode():
        descriptor, draft = tempfile.mkstemp(dir=path.parent)
        with os.fdopen(descriptor, "wb") as file:
            file.write(source.encode())
        os.replace(draft, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    with caching():
        spec.loader.exec_module(module)
    return module
