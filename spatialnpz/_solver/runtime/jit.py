"""The kinds of compiled function, and the addresses of their machine code."""

import ctypes
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from . import cache as code_cache
from .bounds_checks import CHECKED, raise_if_violated
from .compiler import call_fragment, fragment, link, load

Function = TypeVar("Function", bound=Callable[..., Any])


def unboxed(fastmath: set[str], inline: bool = False) -> Callable[[Function], Function]:
    """For functions that compiled code calls. They cannot allocate or raise. To Python they stay as is."""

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


compiled = unboxed({"contract"})
inlined = unboxed({"contract"}, inline=True)
# Fused multiply-add and reordered sums, but none of the flags that would hide a NaN.
vectorised = unboxed({"contract", "reassoc", "nsz"})


@cache
def linked(function: Callable[..., Any], mixed: bool = False) -> int:
    """The address of an annotated function, compiled as a whole program with all that it calls, and cached.

    Calling the large parts by address leaves out those that a model does not need. With `mixed` the code
    serves only a well-mixed run, and has no loops over the cells.
    """
    name = code_cache.name_of(function, mixed)
    code = code_cache.read(name)
    if code is not None:
        return load(name, code)
    address, code = link(name, function, mixed)
    code_cache.write(name, code)
    return address


def entry_point(function: Callable[[int, int], int], mixed: bool = False) -> Callable[[int, int], int]:
    """As `linked`, to be called from Python. Other threads run meanwhile."""
    entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)(linked(function, mixed))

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
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    return module
