"""Floats that compiled code handles as one value, in vector registers: sixteen `Lanes`, or a quad of four.

The passes of a step are written once, for a value `zero` that is either `Lanes` (on a grid) or a
plain float (well mixed). Sums over the past then stay in registers, which a loop over modes that
the compiler vectorises by itself cannot achieve.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .bounds_checks import element
from .jit import inlined
from .pointers import Floats, primitive, skip, tag_alias

LANES = 16
Lanes: TypeAlias = Any
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), count)
        super().__init__(f"Lanes{count}")


_LANES, _QUAD = _LanesType(LANES), _LanesType(4)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


def _count(value: Any) -> int:
    return getattr(value.type, "count", 1)


def _shuffle(builder: Any, left: Any, right: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_INDEX, len(picks))(list(picks)))


def _splat(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(kind, None), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * kind.count)


def _llvm(builder: Any, name: str, value: Any) -> Any:
    suffix = f"v{_count(value)}f64" if _count(value) > 1 else "f64"
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, [value])


def _define_operator(function: Any, instruction: str) -> None:
    real = types.float64
    results = {pair: kind for kind in (_LANES, _QUAD) for pair in ((kind, kind), (kind, real), (real, kind))}
    type_callable(function)(lambda _: lambda left, right: results.get((left, right)))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [_splat(builder, arg, signature.return_type.vector) for arg in args]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for pair in results:
        lower_builtin(function, *pair)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define_operator(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


def _at(builder: Any, like: Any, pointer: Any, index: Any, verb: str = "reads") -> Any:
    return element(builder, builder.bitcast(pointer, like.type.as_pointer()), index, verb)


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> Any:
    tag_alias(builder.store(value, _at(builder, value, pointer, index, "writes"), align=8), types.float64)
    return index


def _reduce(builder: Any, value: Any, join: Callable[[Any, Any], Any]) -> Any:
    """Reduce the lanes to one float, by joining halves."""
    if _count(value) == 1:
        return value
    while count := _count(value) // 2:
        value = join(*(_shuffle(builder, value, value, range(i, i + count)) for i in (0, count)))
    return builder.extract_element(value, _INDEX(0))


def _extremes(comparison: str) -> tuple[Any, Any]:
    """Return `max` or `min` of a value's lanes, and of two values lane by lane (the first, given a NaN)."""

    def pick(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    def over_lanes(builder: Any, value: Any) -> Any:
        return _reduce(builder, value, partial(pick, builder))

    def by_lane(builder: Any, first: Any, second: Any) -> Any:
        return pick(builder, _splat(builder, second, first.type), first)

    return primitive(lambda value: types.float64, over_lanes), primitive(lambda first, second: first, by_lane)


def _choose(builder: Any, test: Any, positive: Any, other: Any) -> Any:
    chosen = builder.fcmp_ordered(">", test, ir.Constant(test.type, None))
    return builder.select(chosen, _splat(builder, positive, test.type), _splat(builder, other, test.type))


def _transpose(builder: Any, rows: Any) -> Any:
    a, b, c, d = cgutils.unpack_tuple(builder, rows)
    pairs = [[_shuffle(builder, u, v, (i, i + 4, i + 2, i + 6)) for u, v in ((a, b), (c, d))] for i in (0, 1)]
    columns = [_shuffle(builder, u, v, (i, i + 1, i + 4, i + 5)) for i in (0, 2) for u, v in pairs]
    return cgutils.pack_array(builder, columns)


def _shift(builder: Any, value: Any) -> Any:
    return _shuffle(builder, value, ir.Constant(value.type, None), [_count(value), *range(_count(value) - 1)])


def _power_of_two(builder: Any, exponent: Any) -> Any:
    """Emit 2^exponent for a whole exponent from -1022 to 1023. Adding 2^52 leaves it in the last bits."""
    word = ir.IntType(64)
    words = ir.VectorType(word, _count(exponent)) if _count(exponent) > 1 else word
    biased = builder.fadd(exponent, _splat(builder, ir.DoubleType()(2.0**52 + 1023), exponent.type))
    bits = builder.shl(builder.bitcast(biased, words), _splat(builder, word(52), words))
    return builder.bitcast(bits, exponent.type)


lanes = primitive(lambda value: _LANES, lambda builder, value: _splat(builder, value, _LANES.vector))
quad = primitive(lambda value: _QUAD, lambda builder, value: _splat(builder, value, _QUAD.vector))
transposed = primitive(lambda quads: quads, _transpose)
width = primitive(lambda like: types.int64, lambda _, like: ir.IntType(64)(_count(like)))
# Indices count whole values, of `width` floats each.
load = primitive(
    lambda like, row, index: like,
    lambda builder, *place: tag_alias(builder.load(_at(builder, *place), align=8), types.float64),
)
store = primitive(lambda row, index, value: index, _store)
absolute = primitive(lambda value: value, lambda builder, value: _llvm(builder, "fabs", value))
nearest_whole = primitive(lambda value: value, lambda builder, value: _llvm(builder, "rint", value))
power_of_two = primitive(lambda exponent: exponent, _power_of_two)
shifted = primitive(lambda value: value, _shift)  # each lane moves up by one, and the first becomes 0
where_positive = primitive(lambda test, positive, other: test, _choose)
total = primitive(lambda value: types.float64, lambda builder, value: _reduce(builder, value, builder.fadd))
largest, greater = _extremes(">")
smallest, lesser = _extremes("<")


@inlined
def load_at(like: Lanes, values: Floats, index: int) -> Lanes:
    """Load like `load`, but at an index that counts floats."""
    return load(like, skip(values, index), 0)


@inlined
def quad_at(values: Floats, index: int) -> Lanes:
    return load_at(quad(0.0), values, index)


@inlined
def store_at(values: Floats, index: int, value: Lanes) -> None:
    store(skip(values, index), 0, value)


@inlined
def clamp(value: Lanes, least: Lanes, most: Lanes) -> Lanes:
    """Return the value, limited to this range. A NaN comes through."""
    return greater(lesser(value, most), least)
