"""Bounds checks in compiled code, for tests. They are on if SPATIALNPZ_CHECK_BOUNDS is 1.

A pointer stays one word, so compiled code is written in the same way. Its top bits, which no address
uses, number a row of a table that holds the ends of its array. They survive `skip`, calls and struct
fields, and every read and write goes through `element`, which looks them up. The rows of one `Rows`
count as one array. Code that is not ours needs the plain address: see `pointers.bare`.
"""

import ctypes
import gc
import inspect
import os
import sys
from collections import deque
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.lowering import Lower

CHECKED = os.environ.get("SPATIALNPZ_CHECK_BOUNDS", "") not in ("", "0")
_ADDRESS_BITS = 48
_ADDRESS_MASK = 2**_ADDRESS_BITS - 1
_TAGS = 2**15  # leaves the sign bit alone
_LOWEST_ADDRESS = 2**16  # below it lie the elements of a field that was never set
_MAX_VIOLATIONS = 10**6  # violations in one call, after which it is taken to be in a loop that cannot end
_WORD = ir.IntType(64)
_TEXT = ir.IntType(8).as_pointer()


class _Table:
    """The first and last address of each tagged array, and the violations so far."""

    def __init__(self) -> None:
        self.ends = np.zeros((_TAGS, 2), np.int64)
        self.ends[0] = _LOWEST_ADDRESS, _ADDRESS_MASK  # plain addresses
        self.names = {0: "an array that was never set"}
        self.free = deque(range(1, _TAGS))  # the oldest is reused first, so that a stale pointer is caught
        self.spare = np.zeros(1024, np.int64)
        self.first, self.count = "", 0
        word = ctypes.c_int64
        self.callback = ctypes.CFUNCTYPE(word, word, word, word, ctypes.c_char_p)(self.violated)
        binding.add_symbol("spatialnpz_ends", self.ends.ctypes.data)
        binding.add_symbol("spatialnpz_violated", ctypes.cast(self.callback, ctypes.c_void_p).value)

    def violated(self, tag: int, address: int, size: int, where: bytes) -> int:
        """Note the first violation, and return a harmless address, since compiled code cannot raise."""
        low, high = self.ends[tag].tolist() if tag else (0, 0)
        if not self.count:
            first, last = (address - low) // 8, (address + size - low) // 8 - 1
            words = f"element {first}" if first == last else f"elements {first} to {last}"
            self.first = f"{where.decode()} {words} of {self.names.get(tag)}, which has {(high - low) // 8}."
            print(self.first, file=sys.stderr, flush=True)  # in case what follows is a crash
        self.count += 1
        if self.count > _MAX_VIOLATIONS:
            os.abort()
        return low if high - low >= size else self.spare.ctypes.data


class Extent:
    """An array's row in the table, for as long as this lives. Add `tag` to any address in the array."""

    def __init__(self, array: np.ndarray, name: str) -> None:
        if not _table.free:
            gc.collect()
        self._table, self._row = _table, _table.free.popleft()
        self.tag = self._row << _ADDRESS_BITS
        _table.ends[self._row] = array.ctypes.data, array.ctypes.data + array.nbytes
        _table.names[self._row] = name

    def __del__(self) -> None:
        self._table.ends[self._row, 1] = self._table.ends[self._row, 0]
        self._table.names[self._row] += " as it was before it was replaced"
        self._table.free.append(self._row)


def raise_if_violated() -> None:
    if CHECKED and _table.count:
        _table.count = 0
        raise IndexError(_table.first)


def element(builder: Any, pointer: Any, index: Any, verb: str, count: Any = None) -> Any:
    """Emit the address of `pointer[index]`, from which `count` elements, by default one, are used."""
    if not CHECKED:
        return builder.gep(pointer, [index])
    size = _WORD(8 * getattr(pointer.type.pointee, "count", 1))
    where = cgutils.make_bytearray(f"{_source_line()} {verb}\0".encode())
    text = cgutils.global_constant(builder.module, builder.module.get_unique_name("where"), where)
    arguments = [
        builder.ptrtoint(pointer, _WORD),
        builder.mul(builder.sext(index, _WORD), size),
        size if count is None else builder.mul(count, size),
        builder.bitcast(text, _TEXT),
    ]
    return builder.inttoptr(builder.call(_checker(builder.module), arguments), pointer.type)


def _source_line() -> str:
    """Return the function and line that are being compiled, which numba does not hand to an intrinsic."""
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), Lower):
        frame = frame.f_back
    if not frame:
        return "Generated code"
    lowering = frame.f_locals["self"]
    return f"{lowering.fndesc.qualname} ({os.path.basename(lowering.loc.filename)}:{lowering.loc.line})"


def _checker(module: Any) -> Any:
    """Return the check (pointer, offset, size, where) -> plain address. Inlined, it would compile slowly."""
    kind = ir.FunctionType(_WORD, [_WORD, _WORD, _WORD, _TEXT])
    function = cgutils.get_or_insert_function(module, kind, "spatialnpz_checked")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        pointer, offset, size, where = function.args
        builder = ir.IRBuilder(function.append_basic_block())
        tag = builder.lshr(pointer, _WORD(_ADDRESS_BITS))
        address = builder.add(builder.and_(pointer, _WORD(_ADDRESS_MASK)), offset)
        ends = ir.GlobalVariable(module, ir.ArrayType(ir.ArrayType(_WORD, 2), _TAGS), "spatialnpz_ends")
        row = builder.and_(tag, _WORD(_TAGS - 1))
        low, high = (builder.load(builder.gep(ends, [_WORD(0), row, _WORD(end)])) for end in (0, 1))
        above = builder.icmp_signed(">=", address, low)
        below = builder.icmp_signed("<=", address, builder.sub(high, size))
        with builder.if_then(builder.and_(above, below), likely=True):
            builder.ret(address)
        violated = cgutils.get_or_insert_function(module, kind, "spatialnpz_violated")
        builder.ret(builder.call(violated, [row, address, size, where]))
    return function


if CHECKED:
    _table = _Table()
