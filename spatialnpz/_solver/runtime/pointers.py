"""Arrays as compiled code sees them: bare pointers, to index or to `skip` along.

They have no length, and their bounds are checked only in tests (`bounds_checks.py`).
"""

import operator
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from .bounds_checks import element

_WORD = ir.IntType(64)
_WORDS = _WORD.as_pointer()


class Pointer(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"Pointer({dtype})"


register_model(Pointer)(models.PointerModel)

Floats = Annotated[np.ndarray, Pointer(types.float64)]
Ints = Annotated[np.ndarray, Pointer(types.int64)]
Rows = Annotated[np.ndarray, Pointer(Pointer(types.float64))]


def tag_alias(access: Any, kind: Any) -> Any:
    """Tell LLVM that a load or a store shares memory only with others of this kind.

    Else it would read every field of a struct again after each store to an array.
    """
    module, offset = access.module, _WORD(0)
    tags = vars(module).setdefault("alias_tags", {})  # llvmlite is slow to find equal metadata
    if (name := str(kind)) not in tags:
        own = module.add_metadata([name, module.add_metadata(["spatialnpz"]), offset])
        tags[name] = module.add_metadata([own, own, offset])
    access.set_metadata("tbaa", tags[name])
    return access


@lower_builtin(operator.getitem, Pointer, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return tag_alias(builder.load(element(builder, args[0], args[1], "reads")), signature.args[0].dtype)


@lower_builtin(operator.setitem, Pointer, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> None:
    tag_alias(builder.store(args[2], element(builder, args[0], args[1], "writes")), signature.args[0].dtype)


@intrinsic
def skip(context: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer to `array[count:]`."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def ints_at(context: Any, address: Any) -> Any:
    """Return the array of integers at an address."""
    return Pointer(types.int64)(address), lambda _, builder, __, args: builder.inttoptr(args[0], _WORDS)


@intrinsic
def bare(context: Any, pointer: Any, count: Any) -> Any:
    """Return the plain address for `numba.carray` or a C library, which will use `count` values."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: element(
        builder, args[0], _WORD(0), "hands over", args[1]
    )


@intrinsic
def distance(context: Any, first: Any, second: Any) -> Any:
    """Return the count for which `skip(first, count)` is `second`."""

    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, end = (builder.ptrtoint(pointer, _WORD) for pointer in args)
        return builder.ashr(builder.sub(end, start), _WORD(3))

    return types.int64(first, second), generate


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of arguments. It must return nothing."""

    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return target.get_dummy_value()

    return types.none(address, arguments), generate


def _atomic(operation: str) -> Any:
    @intrinsic
    def change(context: Any, pointer: Any, value: Any) -> Any:
        return types.int64(pointer, types.int64), lambda _, builder, __, args: builder.atomic_rmw(
            operation, element(builder, args[0], _WORD(0), "writes"), args[1], "seq_cst"
        )

    return change


@intrinsic
def atomic_load(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, args: builder.load_atomic(
        element(builder, args[0], _WORD(0), "reads"), "acquire", 8
    )


atomic_add = _atomic("add")  # both return the earlier value
atomic_swap = _atomic("xchg")
