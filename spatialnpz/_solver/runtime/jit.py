"""The kinds of compiled function, and the addresses of their machine code."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from spatialnpz._version import source_hash

from . import cache as code_cache
from .bounds_checks import CHECKED, raise_if_violated
from .compiler import Program, call_fragment, fragment, link, load

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled_with(fastmath: set[str], inline: bool = False) -> Callable[[Function], Function]:
    """Return a decorator that lets compiled code call a function, which cannot then allocate or raise."""

    def decorate(function: Function) -> Function:
        def compiled_for(kinds: tuple[Any, ...]) -> Any:
            return fragment(function, tuple(map(types.unliteral, kinds)), frozenset(fastmath), inline)

        class Template(AbstractTemplate):
            key = staticmethod(function)

            def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
                return compiled_for(kinds).signature

        @lower_builtin(function, types.VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            callee = compiled_for(signature.args)
            context.add_linking_libs([callee.library, *callee.library.needs])
            return call_fragment(builder, callee, values)

        infer_global(function, types.Function(Template))
        return function

    return decorate


compiled = _compiled_with({"contract"})
inlined = _compiled_with({"contract"}, inline=True)
# Fused multiply-add and reordered sums, but none of the flags that would hide a NaN.
vectorised = _compiled_with({"contract", "reassoc", "nsz"})


def cached_program(label: str, key: object, build: Callable[[Program], None]) -> int:
    """Return the address of a program, from the cache or newly compiled. `key` must decide its code."""
    name = code_cache.program_name(label, key)
    # Loading relies on private parts of numba. If it fails in any way, compiling may still work.
    with suppress(Exception):
        if (code := code_cache.read(name)) and (address := load(name, code)):
            return address
    address, code = link(name, build)
    code_cache.write(name, code)
    return address


@cache
def linked(function: Callable[..., Any], mixed: bool = False) -> int:
    """Return the address of an annotated function, compiled as one program with all that it calls.

    Calling the large parts by address leaves out those that a model does not need. With `mixed` the code
    serves only a well-mixed run, and has no loops over the cells.
    """
    libraries = [item for item in function.__globals__.values() if isinstance(item, ModuleType)]
    versions = [vars(library).get("__version__") for library in libraries]
    # The Gauss rules of `piecewise` are compiled in as constants.
    sources = source_hash("_solver"), source_hash("_numerics/piecewise.py")
    key = function.__module__, function.__qualname__, mixed, versions, sources
    return cached_program(function.__name__, key, lambda program: program.wrap(function, mixed))


def entry_point(function: Callable[[int, int], int], mixed: bool = False) -> Callable[[int, int], int]:
    """Return a `linked` function as a Python callable. Other threads run during the call."""
    entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(linked(function, mixed))

    def checked(first: int, second: int) -> int:
        result = entry(first, second)
        raise_if_violated()
        return result

    return checked if CHECKED else entry
