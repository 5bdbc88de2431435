"""Structs that Python fills and compiled code reads and writes through one pointer.

numba passes a named tuple by value, word by word, which would cost more than a whole step of a small
model. A `Struct` subclass declares its fields by annotation.
"""

import ctypes
from collections.abc import Iterator
from contextvars import ContextVar
from functools import lru_cache
from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from .allocation import BlockPlan, Shape, address_of
from .bounds_checks import CHECKED, Extent
from .pointers import Ints, Pointer, Rows, primitive, tag_alias

MIXED = "spatialnpz_mixed"  # a constant of each program: whether it serves only well-mixed runs
_WORD = ir.IntType(64)
new_structs = ContextVar[list["Struct"] | None]("new_structs", default=None)  # if set, each is appended


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any], when_mixed: dict[str, int]) -> None:
        self.fields, self.when_mixed = fields, when_mixed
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
    value = tag_alias(builder.load(_slot(context, builder, kind, struct, name)), f"{kind}.{name}")
    if name not in kind.when_mixed:
        return value
    flag = builder.module.globals.get(MIXED) or ir.GlobalVariable(builder.module, ir.IntType(1), MIXED)
    # A program's own definition takes the place of this one.
    flag.linkage, flag.global_constant, flag.initializer = "weak", True, ir.IntType(1)(0)
    return builder.select(builder.load(flag), _WORD(kind.when_mixed[name]), value)


@lower_setattr_generic(_StructType)
def _store(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, args[1], given, kind.fields[name])
    tag_alias(builder.store(value, _slot(context, builder, kind, args[0], name)), f"{kind}.{name}")


class _Block:
    """Arrays that were allocated together. Each is made only when Python first looks at it."""

    def __init__(self, words: np.ndarray, plan: BlockPlan) -> None:
        self.words, self.plan, self.arrays = words, plan, dict[int, np.ndarray]()


@lru_cache(maxsize=512)
def _block_plan(kind: Any, shapes: tuple[tuple[str, Shape], ...]) -> BlockPlan:
    fields = vars(kind)
    return BlockPlan([(fields[name].index, shape, fields[name].is_rows) for name, shape in shapes])


class _PointerField:
    """A descriptor for a field that holds an array, a struct or a list of structs, and keeps it alive."""

    def __init__(self, index: int, annotation: Any) -> None:
        self.index = index
        self.is_list = get_origin(annotation) is list
        self.is_rows = annotation is Rows
        self.dtype = np.dtype(np.int64 if annotation is Ints else np.float64)

    def __get__(self, struct: "Struct", owner: type) -> Any:
        held = struct.held[self.index]
        if type(held) is not _Block:
            return held[0]
        if self.index not in held.arrays:
            start, shape = held.plan.places[self.index]
            held.arrays[self.index] = np.ndarray(shape, self.dtype, held.words, 8 * start)
        return held.arrays[self.index]

    def __set__(self, struct: "Struct", value: Any) -> None:
        if isinstance(value, Struct):
            struct.held[self.index], struct.integers[self.index] = (value,), value.address
            return
        if self.is_list:
            target = np.array([item.address for item in value], np.int64)
        else:
            target = value = np.ascontiguousarray(value, self.dtype)
            if self.is_rows:
                first, pitch = address_of(value), 8 * value.shape[1] or 8
                target = np.arange(first, first + len(value) * pitch, pitch)
        struct.held[self.index] = (value, target)
        struct.integers[self.index] = address_of(target)
        if CHECKED:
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
    """Return a property that goes through a memoryview, which is faster than NumPy for one number."""

    def write_real(struct: "Struct", value: Any) -> None:
        struct.reals[index] = float(value)  # type: ignore[call-overload]

    def write_integer(struct: "Struct", value: Any) -> None:
        struct.integers[index] = int(value)

    if kind is float:
        return property(lambda struct: struct.reals[index], write_real)
    return property(lambda struct: struct.integers[index], write_integer)


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is list:
        return Pointer(numba_type(get_args(annotation)[0]))
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    return {int: types.int64, float: types.float64}.get(annotation) or annotation.numba_type


class Struct:
    numba_type: ClassVar[_StructType]
    _kinds: ClassVar[dict[str, tuple[int, Any]]]  # each field's index and annotation

    def __init_subclass__(cls, **when_mixed: int) -> None:
        """Lay out the annotated fields. `when_mixed` gives those that are the same in all well-mixed runs."""
        fields, cls._kinds = {}, {}
        for index, (name, annotation) in enumerate(cls.__annotations__.items()):
            make = _number_field if annotation in (int, float) else _PointerField
            setattr(cls, name, make(index, annotation))
            fields[name], cls._kinds[name] = numba_type(annotation), (index, annotation)
        cls.numba_type = _StructType(cls.__name__, fields, when_mixed)

    def __init__(self, **values: Any) -> None:
        words = memoryview(bytearray(8 * len(self._kinds)))
        self.integers, self.reals = words.cast("q"), words.cast("d")
        self.held: dict[int, Any] = {}  # keeps alive what the words point to
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(words))
        self.fill(**values)
        if (others := new_structs.get()) is not None:
            others.append(self)

    def arrays(self) -> Iterator[np.ndarray]:
        """Yield the arrays whose values compiled code could change."""
        for held in self.held.values():
            first = held.words if type(held) is _Block else held[0]
            if isinstance(first, np.ndarray) and first.flags.writeable and first.size:
                yield first

    def keep(self, other: object) -> None:
        """Keep alive something of which only the address is held."""
        self.held[-id(other)] = (other,)

    def fill(self, **values: Any) -> None:
        for name, value in values.items():
            index, kind = self._kinds[name]
            if kind is int:
                self.integers[index] = int(value)
            elif kind is float:
                self.reals[index] = float(value)
            else:
                setattr(self, name, value)

    def allocate(self, **shapes: Shape) -> None:
        """Allocate arrays of zeros in one block. Making each alone would take longer than a short run."""
        if CHECKED:
            self.fill(**{name: np.zeros(shape) for name, shape in shapes.items()})
            return
        kind: Any = type(self)
        plan = _block_plan(kind, tuple(shapes.items()))
        words, address = plan.block()
        block = _Block(words, plan)
        for index, offset in plan.pointers:
            self.held[index], self.integers[index] = block, address + offset


def viewer(struct: type[Struct]) -> Any:
    """Return a compiled function that turns an address into a struct of this type."""
    words = _WORD.as_pointer()
    return primitive(lambda address: struct.numba_type, lambda builder, at: builder.inttoptr(at, words))
