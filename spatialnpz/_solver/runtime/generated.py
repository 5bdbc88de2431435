"""Machine code for a model's formulas, built as LLVM code from the instructions of `emit.py`.

numba is not used for these: it takes ten times as long on a small model, and on a large one its passes take
quadratic time and overflow Python's stack. Conditions become selects, so the code for a cell has no branch.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from spatialnpz._model.expressions.class_loops import ONCE, SCATTERED, Kernel
from spatialnpz._model.expressions.emit import Code

from . import dense, elementary
from .bounds_checks import element
from .compiler import Program
from .jit import cached_program
from .pointers import tag_alias

_REAL, _WORD = ir.DoubleType(), ir.IntType(64)
_REALS, _WORDS = _REAL.as_pointer(), _WORD.as_pointer()
_ROWS = _REALS.as_pointer()
_JOB_ARGUMENTS = [_REAL, _REALS, _REALS, _WORDS, _ROWS, _ROWS, _WORD, _WORD]
_MAX_OPTIMISED = 2500  # instructions in a job. A longer one would take seconds to optimise, and gain little
_BLOCK_LENGTH = 100  # instructions in each basic block of such a job, since some passes take quadratic time
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "neg": "fneg"}
_REORDERED = ["reassoc", "contract", "nsz"]
_ELEMENTARY = ("exp", "expm1", "tanh")
# LLVM knows these functions. Any other is called from the C library.
_INTRINSICS = {"^": "pow", "abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "sin", "cos", "log", "log2", "log10")
}


def _operation(program: Program, op: str, args: list[Any]) -> Any:
    """Return the value of an operator or function. A NaN in an operand that matters comes through."""
    builder, first, zero, one = program.builder, args[0], _REAL(0), _REAL(1)
    compare, select = builder.fcmp_ordered, builder.select
    if op in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[op])(*args, flags=["contract"])
    if op in ("min", "max"):
        extreme = select(compare("<" if op == "min" else ">", *args), *args)
        return select(compare("ord", first, first), extreme, first)
    if op == "step":
        return select(compare(">=", first, zero), one, select(compare("<", first, zero), zero, first))
    if op == "or else":
        return select(compare("ord", first, first), *args)
    if op == "if":  # a test between 0 and 1 blends the branches, for a state that slides along a switch
        _, yes, no = args
        part = _operation(program, "*", [first, _operation(program, "-", [yes, no])])
        blend = _operation(program, "+", [no, part])
        return select(compare("==", first, zero), no, select(compare("==", first, one), yes, blend))
    if op in _ELEMENTARY:
        return program.call(getattr(elementary, op), args)
    name = f"llvm.{_INTRINSICS[op]}.f64" if op in _INTRINSICS else op
    kind = ir.FunctionType(_REAL, [_REAL] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _translate(program: Program, code: Code, accessors: dict[str, Callable[..., Any]]) -> None:
    """Append the code to the program. `accessors` has "output" and the instructions that read a value."""
    values: list[Any] = []
    for op, *operands in code:
        if len(code) > _MAX_OPTIMISED and len(values) % _BLOCK_LENGTH == 0:
            program.builder.branch(block := program.builder.append_basic_block())
            program.builder.position_at_end(block)
        if op == "literal":
            values.append(_REAL(operands[0]))
        elif op == "output":
            values.append(accessors[op](operands[0], values[operands[1]]))
        elif op in accessors:
            values.append(accessors[op](*operands))
        else:
            values.append(_operation(program, op, [values[position] for position in operands]))


def _load(builder: Any, array: Any, index: Any) -> Any:
    place = element(builder, array, _WORD(index) if isinstance(index, int) else index, "reads")
    return tag_alias(builder.load(place), place.type)


def _store(builder: Any, array: Any, index: Any, value: Any, alias_class: Any = _REALS) -> None:
    tag_alias(builder.store(value, element(builder, array, index, "writes")), alias_class)


def _begin_part(program: Program, kinds: list[Any], code: Code) -> Any:
    """Start a function for this code, and return its arguments. It is inlined, unless it is too long."""
    arguments = program.begin(kinds, name=program.module.get_unique_name("part"))
    for attribute in ("noinline", "optnone") if len(code) > _MAX_OPTIMISED else ("alwaysinline",):
        program.builder.function.attributes.add(attribute)
    return arguments


def _job_function(program: Program, code: Code, input_count: int, one_cell: bool) -> Any:
    """Return a new function that runs one job in a range of cells, or in the only cell."""
    builder, arguments = program.builder, _begin_part(program, _JOB_ARGUMENTS, code)
    time, constants, numbers, places, inputs, outputs, start, stop = arguments

    def row(rows: Any, place: int) -> Any:
        return _load(builder, rows, _load(builder, places, place))

    with nullcontext() if one_cell else cgutils.for_range(builder, stop, start) as loop:
        cell = loop.index if loop else _WORD(0)
        # An alias class for each output lets LLVM vectorise without comparing the rows' addresses.
        accessors: dict[str, Callable[..., Any]] = {
            "time": lambda: time,
            "constant": lambda k: _load(builder, constants, k),
            "number": lambda k: _load(builder, numbers, k),
            "input": lambda k: _load(builder, row(inputs, k), cell),
            "output": lambda k, value: _store(builder, row(outputs, input_count + k), cell, value, k),
        }
        _translate(program, code, accessors)
    return builder.ret_void().function


@lru_cache(maxsize=256)
def formulas_function(jobs: tuple[Code, ...], input_count: int, one_cell: bool) -> int:
    """Return the address of a function that runs one of the jobs in each cell, as `Formulas` describes."""

    def build(program: Program) -> None:
        builder, functions = program.builder, [_job_function(program, c, input_count, one_cell) for c in jobs]
        job, *arguments = program.begin([_WORD, *_JOB_ARGUMENTS])
        for number, function in enumerate(functions):
            with builder.if_then(builder.icmp_signed("==", job, _WORD(number))):
                builder.call(function, arguments)
        builder.ret_void()

    return cached_program("formulas", (jobs, input_count, one_cell), build)


def _kernel_function(program: Program, kernel: Kernel) -> Any:
    """Return a new function (memory, steps, at) that runs the kernel with the step at that place."""
    builder, (memory, steps, at) = program.builder, _begin_part(program, [_REALS, _WORDS, _WORD], kernel.code)

    def word(k: int) -> Any:
        """Return an entry of the step: 1 is its count, 2 its output's address, and then its operands'."""
        return _load(builder, steps, builder.add(at, _WORD(k)))

    if kernel.product:
        program.call(getattr(dense, kernel.product), [memory, *map(word, range(1, 6))])
        return builder.ret_void().function
    # In a long kernel, values that are read before the loop would crowd the registers for all its length.
    early = enumerate(kernel.reads if len(kernel.code) <= _MAX_OPTIMISED else ())
    once = {k: _load(builder, memory, word(3 + k)) for k, how in early if how == ONCE}
    out, total = word(2), cgutils.alloca_once_value(builder, _REAL(0))

    def operand(k: int) -> Any:
        if k in once:
            return once[k]
        place = word(3 + k) if kernel.reads[k] == ONCE else builder.add(word(3 + k), loop.index)
        return _load(builder, memory, _load(builder, steps, place) if kernel.reads[k] == SCATTERED else place)

    def output(_: int, value: Any) -> None:
        if kernel.is_sum:  # only the sum may be reordered, so that it is vectorised and its terms stay exact
            builder.store(builder.fadd(builder.load(total), value, flags=_REORDERED), total)
        else:
            _store(builder, memory, builder.add(out, loop.index), value)

    with cgutils.for_range(builder, word(1)) as loop:
        _translate(program, kernel.code, {"operand": operand, "output": output})
    if kernel.is_sum:
        _store(builder, memory, out, builder.load(total))
    return builder.ret_void().function


@lru_cache(maxsize=64)
def kernels_function(kernels: tuple[Kernel, ...]) -> int:
    """Return the address of a function (memory, steps, first, end) that runs steps of `class_loops.py`."""

    def build(program: Program) -> None:
        builder, functions = program.builder, [_kernel_function(program, kernel) for kernel in kernels]
        memory, steps, first, end = program.begin([_REALS, _WORDS, _WORD, _WORD])
        cursor = cgutils.alloca_once_value(builder, first)
        head, dispatch, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        at = builder.load(cursor)
        builder.cbranch(builder.icmp_signed("<", at, end), dispatch, done)
        builder.position_at_end(dispatch)
        switch = builder.switch(_load(builder, steps, at), done)
        for number, kernel in enumerate(kernels):
            switch.add_case(_WORD(number), case := builder.append_basic_block())
            builder.position_at_end(case)
            builder.call(functions[number], [memory, steps, at])
            builder.store(builder.add(at, _WORD(3 + len(kernel.reads))), cursor)
            builder.branch(head)
        builder.position_at_end(done)
        builder.ret_void()

    return cached_program("kernels", kernels, build)
