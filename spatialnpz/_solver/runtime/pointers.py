"""Arrays as compiled code sees them: bare pointers, to index or to `skip` along.

They have no length, and their bounds are checked only in tests (`bounds_checks.py`).
"""

import operator
from collections.abc import Callable
from functools import partial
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


def primitive(result: Callable[..., Any], generate: Callable[..., Any]) -> Any:
    """Return an intrinsic of one to three arguments. `result` maps their types to its type.

    `generate` takes an LLVM builder and the arguments' values, emits the code, and returns its value.
    """

    def define(*kinds: Any) -> Any:
        return result(*kinds)(*kinds), lambda _, builder, __, args: generate(builder, *args)

    arities = {
        1: lambda context, a: define(a),
        2: lambda context, a, b: define(a, b),
        3: lambda context, a, b, c: define(a, b, c),
    }
    return intrinsic(arities[result.__code__.co_argcount])


def _bare(builder: Any, pointer: Any, count: Any) -> Any:
    """Emit the plain address for `numba.carray` or a C library, which will use `count` values."""
    return element(builder, pointer, _WORD(0), "hands over", count)


def _distance(builder: Any, first: Any, second: Any) -> Any:
    """Emit the count for which `skip(first, count)` is `second`."""
    start, end = builder.ptrtoint(first, _WORD), builder.ptrtoint(second, _WORD)
    return builder.ashr(builder.sub(end, start), _WORD(3))


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of arguments. It must return nothing."""

    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], index) for index in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return target.get_dummy_value()

    return types.none(address, arguments), generate


def _atomic_change(operation: str, builder: Any, pointer: Any, value: Any) -> Any:
    """Emit an indivisible change of an integer, and return its earlier value."""
    return builder.atomic_rmw(operation, element(builder, pointer, _WORD(0), "writes"), value, "seq_cst")


def _atomic_load(builder: Any, pointer: Any) -> Any:
    return builder.load_atomic(element(builder, pointer, _WORD(0), "reads"), "acquire", 8)


ints_at = primitive(lambda address: Pointer(types.int64), lambda builder, at: builder.inttoptr(at, _WORDS))
bare = primitive(lambda pointer, count: pointer, _bare)
distance = primitive(lambda first, second: types.int64, _distance)
atomic_add = primitive(lambda pointer, value: types.int64, partial(_atomic_change, "add"))
atomic_swap = primitive(lambda pointer, value: types.int64, partial(_atomic_change, "xchg"))
atomic_load = primitive(lambda pointer: types.int64, _atomic_load)
