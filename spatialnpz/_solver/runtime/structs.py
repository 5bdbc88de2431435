"""Structs that Python fills and compiled code reads and writes through one pointer.

numba passes a named tuple by value, word by word, which would cost more than a whole step of a small
model. A `Struct` subclass declares its fields by annotation. In compiled code its arrays are bare
pointers: index them, or `skip` along them; they have no length, and their bounds are checked only in
tests (`bounds.py`).
"""

import ctypes
import math
from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from .bounds import CHECKED, Extent, element

Floats = Annotated[np.ndarray, types.CPointer(types.float64)]
Ints = Annotated[np.ndarray, types.CPointer(types.int64)]
Rows = Annotated[np.ndarray, types.CPointer(types.CPointer(types.float64))]
_WORD = ir.IntType(64)


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _StructAttribute(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return kind.fields.get(name)


def _slot(context: Any, builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    word = builder.gep(struct, [_WORD(list(kind.fields).index(name))])
    return builder.bitcast(word, context.get_value_type(kind.fields[name]).as_pointer())


@lower_getattr_generic(_StructType)
def _load(context: Any, builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    return builder.load(_slot(context, builder, kind, struct, name))


@lower_setattr_generic(_StructType)
def _store(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, args[1], given, kind.fields[name])
    builder.store(value, _slot(context, builder, kind, args[0], name))


def address_of(array: np.ndarray) -> int:
    try:  # three times as fast as the general way
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # read-only or empty
        return array.ctypes.data


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    store = np.zeros(size + 8)
    start = -address_of(store) % 64 // 8
    return store[start : start + size].reshape(shape)


class _PointerField:
    def __init__(self, index: int, annotation: Any) -> None:
        self.index = index
        self.is_list = get_origin(annotation) is list
        self.is_rows = annotation is Rows
        self.dtype = np.dtype(np.int64 if annotation is Ints else np.float64)

    def __get__(self, struct: "Struct", owner: type) -> Any:
        return struct.held[self.index][0]

    def __set__(self, struct: "Struct", value: Any) -> None:
        if isinstance(value, Struct):
            target = value.words
        elif self.is_list:
            target = np.array([item.address for item in value], np.int64)
        else:
            target = value = np.ascontiguousarray(value, self.dtype)
            if self.is_rows:
                first, pitch = address_of(value), 8 * value.shape[1] or 8
                target = np.arange(first, first + len(value) * pitch, pitch)
        struct.held[self.index] = (value, target)
        struct.integers[self.index] = address_of(target)
        if CHECKED and not isinstance(value, Struct):
            self._tag(struct, value, target)

    def _tag(self, struct: "Struct", value: Any, target: np.ndarray) -> None:
        name = f"{type(struct).__name__}.{list(struct.numba_type.fields)[self.index]}"
        extents = [Extent(target, name)]
        struct.integers[self.index] += extents[0].tag
        if self.is_rows:
            extents.append(Extent(value, f"the values in {name}"))
            target += extents[1].tag
        struct.held[self.index] += (extents,)


def _number_field(index: int, kind: type) -> property:
    """Through a memoryview, which reads and writes one number faster than NumPy."""

    def write_real(struct: "Struct", value: Any) -> None:
        struct.reals[index] = float(value)  # type: ignore[call-overload]

    def write_integer(struct: "Struct", value: Any) -> None:
        struct.integers[index] = int(value)

    if kind is float:
        return property(lambda struct: struct.reals[index], write_real)
    return property(lambda struct: struct.integers[index], write_integer)


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is list:
        return types.CPointer(numba_type(get_args(annotation)[0]))
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    return {int: types.int64, float: types.float64}.get(annotation) or annotation.numba_type


class Struct:
    numba_type: ClassVar[_StructType]

    def __init_subclass__(cls) -> None:
        fields = {}
        for index, (name, annotation) in enumerate(cls.__annotations__.items()):
            make = _number_field if annotation in (int, float) else _PointerField
            setattr(cls, name, make(index, annotation))
            fields[name] = numba_type(annotation)
        cls.numba_type = _StructType(cls.__name__, fields)

    def __init__(self, **values: Any) -> None:
        self.words = np.zeros(len(self.numba_type.fields), np.int64)
        self.integers, self.reals = self.words.data, self.words.view(np.float64).data
        self.held: dict[int, tuple[Any, ...]] = {}  # keeps alive what the words point to
        self.address = address_of(self.words)
        self.fill(**values)

    def keep(self, other: object) -> None:
        """Keep alive something of which only the address is held."""
        self.held[-id(other)] = (other,)

    def fill(self, **values: Any) -> None:
        fields = vars(type(self))  # not setattr, which would take a misspelt name
        for name, value in values.items():
            fields[name].__set__(self, value)


def viewer(struct: type[Struct]) -> Any:
    """A compiled function that takes a struct's address and gives the struct."""

    @intrinsic
    def view(context: Any, address: Any) -> Any:
        return struct.numba_type(address), lambda _, builder, __, args: builder.inttoptr(
            args[0], _WORD.as_pointer()
        )

    return view


@intrinsic
def _skip(context: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def _bare(context: Any, pointer: Any, count: Any) -> Any:
    return pointer(pointer, types.int64), lambda _, builder, __, args: element(
        builder, args[0], _WORD(0), "hands over", args[1]
    )


@intrinsic
def _call(context: Any, address: Any, arguments: Any) -> Any:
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
def _atomic_load(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, builder, __, args: builder.load_atomic(
        element(builder, args[0], _WORD(0), "reads"), "acquire", 8
    )


atomic_load: Any = _atomic_load
atomic_add = _atomic("add")  # both return the earlier value
atomic_swap = _atomic("xchg")
skip: Any = _skip  # skip(pointer, count) is array[count:]
bare: Any = _bare  # bare(pointer, count) is for `numba.carray` or a C library, which will use `count` values
call: Any = _call  # call(address, (arguments, ...)) calls a C function that returns nothing
