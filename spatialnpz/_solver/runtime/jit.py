"""Compilation with numba: the kinds of compiled function, and generated modules."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import numba

from .bounds import CHECKED, raise_if_violated
from .cache import caching
from .structs import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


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
    """The function compiled and cached, to be called from Python."""
    with caching():
        entry = numba.njit("int64(int64, int64)", cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(
            function
        )

    def checked(first: int, second: int) -> int:
        result = entry(first, second)
        raise_if_violated()
        return result

    return checked if CHECKED else entry


@cache
def generated_module(source: str) -> ModuleType:
    """Run generated source as a module. Its name holds the source's hash, by which its code is cached."""
    name = f"spatialnpz_generated_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    module = sys.modules[name] = ModuleType(name)
    with caching():
        exec(compile(source, f"<{name}>", "exec"), vars(module))
    return module
