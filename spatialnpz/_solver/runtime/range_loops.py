"""`range` for compiled code: one index, compared with its end.

numba's own also counts the iterations that are left, and LLVM carries that count through every short loop.
"""

from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model, type_callable


class _Counter(types.SimpleIteratorType):
    pass


_COUNTER = _Counter("Counter", types.int64)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Counter) -> None:
        index = types.EphemeralPointer(types.int64)
        super().__init__(manager, kind, [("index", index), ("stop", types.int64), ("step", types.int64)])


def simple_range(*bounds: int) -> range:
    return range(*bounds)


@register_pass(mutates_CFG=False, analysis_only=False)
class ReplaceRange(FunctionPass):
    """Replace the built-in `range` by `simple_range`. numba does not allow that name to be redefined."""

    _name = "spatialnpz_replace_range"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(statement.value, ir.Global) and statement.value.value is range:
                    statement.value.name, statement.value.value = "simple_range", simple_range
        return True


@type_callable(simple_range)
def _type(context: Any) -> Any:
    return lambda first, second=None, third=None: _COUNTER


@lower_builtin(simple_range, types.VarArg(types.Any))
def _start(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    given = [context.cast(builder, *pair, types.int64) for pair in zip(args, signature.args, strict=True)]
    zero, one = (context.get_constant(types.int64, number) for number in (0, 1))
    counter = context.make_helper(builder, _COUNTER)
    start, counter.stop, counter.step = (*([zero] if len(given) == 1 else []), *given, one)[:3]
    counter.index = cgutils.alloca_once_value(builder, start)
    return counter._getvalue()


@lower_builtin("iternext", _Counter)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    counter = context.make_helper(builder, _COUNTER, args[0])
    index, rising = builder.load(counter.index), builder.icmp_signed(">", counter.step, counter.step.type(0))
    below, above = (builder.icmp_signed(test, index, counter.stop) for test in "<>")
    result.set_valid(builder.select(rising, below, above))
    result.yield_(index)
    builder.store(builder.add(index, counter.step, flags=["nsw"]), counter.index)
