"""From Python to machine code: numba translates each function, and LLVM optimises whole programs.

Left alone, numba optimises each function and makes its machine code, and does both again inside every
caller. Here a function stays a *fragment* of plain LLVM code until a program that needs it is linked.
This takes private parts of numba: the methods of `JITCodeLibrary` that are overridden below, its
`_final_module`, `_linking_libraries` and `_get_compiled_object`, and the code generator's `_engine`.
"""

import gc
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.untyped_passes import IRProcessing

from .pointers import Floats
from .range_loops import ReplaceRange
from .structs import MIXED, numba_type

# numba's passes for arrays, closures and literals, which compiled code does without.
_SKIPPED_PASSES = {
    *("WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "RewriteDynamicRaises"),
    *("MakeFunctionToJitFunction", "InlineInlinables", "DeadBranchPrune", "FindLiterallyCalls"),
    *("LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites", "DumpParforDiagnostics"),
}


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _SKIPPED_PASSES]
        pipeline.add_pass_after(ReplaceRange, IRProcessing)
        pipeline.finalize()
        return [pipeline]


def _disable_unrolling(module: ir.Module) -> None:
    """Forbid unrolling loops of unknown length. They are short, so it would slow compiling and running."""
    hint, loops = module.add_metadata(["llvm.loop.unroll.runtime.disable"]), {}
    for function in module.functions:
        passed = set()
        for block in function.blocks:
            passed.add(block)
            backwards = [to for to in block.terminator.operands if isinstance(to, ir.Block) and to in passed]
            for header in backwards:  # a jump backwards closes a loop
                if header not in loops:
                    loops[header] = loop = ir.MDValue(module, [], str(len(module.metadata)))
                    loop.operands = loop, hint
                block.terminator.set_metadata("llvm.loop", loops[header])


class _Fragment(JITCodeLibrary):
    """One function's LLVM code, which is neither optimised nor made into machine code."""

    def add_ir_module(self, module: ir.Module) -> None:
        _disable_unrolling(module)
        super().add_ir_module(module)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    @property
    def needs(self) -> list[Any]:
        """Return the libraries called, each after a caller, as linking drops what nothing calls yet."""
        return list(dict.fromkeys(self._linking_libraries))


class _Linked(_Fragment):
    """A whole program. All but its entry point is made internal, so that LLVM may inline or drop it."""

    finalize = JITCodeLibrary.finalize

    def _optimize_final_module(self) -> None:
        for symbol in (*self._final_module.functions, *self._final_module.global_variables):
            if not symbol.is_declaration and symbol.name != self.name:
                symbol.linkage = binding.Linkage.internal
        super()._optimize_final_module()


def _codegen() -> Any:
    return cpu_target.target_context.codegen()


def processor() -> Any:
    return _codegen().magic_tuple()


@cache
def fragment(
    function: Callable[..., Any], kinds: tuple[Any, ...], fastmath: frozenset[str], inline: bool
) -> Any:
    """Translate a function, for these types of argument, to LLVM code that is not yet optimised."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.fastmath, flags.forceinline = "numpy", FastMathOptions(set(fastmath)), inline
    flags.nrt = "numba" in function.__globals__  # only `numba.carray` needs its runtime
    library = _Fragment(_codegen(), function.__qualname__)
    contexts = cpu_target.typing_context, cpu_target.target_context
    collecting = gc.isenabled()
    gc.disable()  # numba makes millions of objects, and frees few
    try:
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library, _Pipeline)
    finally:
        if collecting:
            gc.enable()


def call_fragment(builder: Any, callee: Any, values: Sequence[Any]) -> Any:
    context = cpu_target.target_context
    return context.call_internal_no_propagate(builder, callee.fndesc, callee.signature, values)[1]


class Program:
    """A C function that is being built in LLVM code, with the fragments that it calls."""

    def __init__(self, name: str) -> None:
        self._library = _Linked(_codegen(), name)
        self._library.enable_object_caching()
        self.module, self.builder = self._library.create_ir_module(name), ir.IRBuilder()

    def begin(self, kinds: Sequence[Any], result: Any = None, name: str = "") -> Any:
        """Start a function, by default the program's own, and return its arguments of these LLVM types."""
        kind = ir.FunctionType(result or ir.VoidType(), kinds)
        function = ir.Function(self.module, kind, name or self._library.name)
        self.builder.position_at_end(function.append_basic_block())
        return function.args

    def call(self, function: Callable[..., Any], values: Sequence[Any], kinds: Any = None) -> Any:
        """Append a call of a compiled function. By default its arguments are floats, integers or `Floats`."""
        known = {ir.DoubleType(): types.float64, ir.IntType(64): types.int64}
        kinds = kinds or tuple(known.get(value.type, numba_type(Floats)) for value in values)
        callee = fragment(function, kinds, frozenset({"contract"}), True)
        for library in (callee.library, *callee.library.needs):
            self._library.add_linking_library(library)
        return call_fragment(self.builder, callee, values)

    def wrap(self, function: Callable[..., Any], mixed: bool) -> None:
        """Build the whole program as one call of an annotated function."""
        *kinds, result = (kind and numba_type(kind) for kind in function.__annotations__.values())
        flag = ir.GlobalVariable(self.module, ir.IntType(1), MIXED)
        flag.global_constant, flag.initializer = True, ir.IntType(1)(mixed)
        value_type = cpu_target.target_context.get_value_type
        arguments = self.begin([*map(value_type, kinds)], result and value_type(result))
        value = self.call(function, arguments, tuple(kinds))
        self.builder.ret(value) if result else self.builder.ret_void()


@global_compiler_lock
def link(name: str, build: Callable[[Program], None]) -> tuple[int, bytes]:
    """Compile the program that `build` writes. Return its address and its object code."""
    build(program := Program(name))
    program._library.add_ir_module(program.module)
    return program._library.get_pointer_to_function(name), program._library._get_compiled_object()


@global_compiler_lock
def load(name: str, code: bytes) -> int:
    """Load object code, and return the address of the function of that name, or 0 if it has none."""
    if b"NRT_" in code:  # numba's runtime takes a while to load, and is seldom needed
        cpu_target.target_context.refresh()
    engine = _codegen()._engine._ee
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name)
