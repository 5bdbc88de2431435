"""Sixteen floats that compiled code handles as one value, in vector registers.

The passes of a step are written once, for a value `zero` that is either `Lanes` (on a grid) or a
plain float (well mixed). Sums over the past then stay in registers, which a loop over modes that
the compiler vectorises by itself cannot achieve.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Lanes: TypeAlias = Any
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any, kind: Any = _VECTOR) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _llvm(builder: Any, name: str, value: Any) -> Any:
    suffix = f"v{LANES}f64" if value.type == _VECTOR else "f64"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [value]
    )


def _define_operator(function: Any, instruction: str) -> None:
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(function)(lambda _: lambda left, right: _LANES if (left, right) in pairs else None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, arg) for arg in args), flags=["contract"])

    for pair in pairs:
        lower_builtin(function, *pair)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define_operator(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


def _primitive(result: Callable[..., Any], generate: Callable[..., Any]) -> Any:
    """An intrinsic of one to three arguments: `result` maps their types to its type."""

    def define(*kinds: Any) -> Any:
        return result(*kinds)(*kinds), lambda _, builder, __, args: generate(builder, *args)

    arities = {
        1: lambda context, a: define(a),
        2: lambda context, a, b: define(a, b),
        3: lambda context, a, b, c: define(a, b, c),
    }
    return intrinsic(arities[result.__code__.co_argcount])


def _at(builder: Any, like: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(pointer, like.type.as_pointer()), [index])


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> Any:
    builder.store(value, _at(builder, value, pointer, index), align=8)
    return index


def _fold(builder: Any, value: Any, join: Callable[[Any, Any], Any]) -> Any:
    count = LANES if value.type == _VECTOR else 0
    while count > 1:
        count //= 2
        mask = ir.VectorType(_INDEX, count)
        value = join(
            *(builder.shuffle_vector(value, value, mask(list(range(i, i + count)))) for i in (0, count))
        )
    return builder.extract_element(value, _INDEX(0)) if count else value


def _extreme(comparison: str) -> Any:
    def generate(builder: Any, value: Any) -> Any:
        return _fold(
            builder, value, lambda a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)
        )

    return _primitive(lambda value: types.float64, generate)


def _choose(builder: Any, test: Any, positive: Any, other: Any) -> Any:
    chosen = builder.fcmp_ordered(">", test, ir.Constant(test.type, None))
    return builder.select(chosen, _spread(builder, positive, test.type), _spread(builder, other, test.type))


lanes = _primitive(lambda value: _LANES, _spread)
width = _primitive(
    lambda like: types.int64, lambda _, like: ir.IntType(64)(LANES if like.type == _VECTOR else 1)
)
# Indices count whole values, of `width` floats each.
load = _primitive(
    lambda like, row, index: like, lambda builder, *place: builder.load(_at(builder, *place), align=8)
)
store = _primitive(lambda row, index, value: index, _store)
absolute = _primitive(lambda value: value, lambda builder, value: _llvm(builder, "fabs", value))
exponential = _primitive(lambda value: value, lambda builder, value: _llvm(builder, "exp", value))
where_positive = _primitive(lambda test, positive, other: test, _choose)
total = _primitive(lambda value: types.float64, lambda builder, value: _fold(builder, value, builder.fadd))
largest = _extreme(">")
smallest = _extreme("<")
