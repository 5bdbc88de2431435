"""From Python to machine code: numba translates each function, and LLVM optimises whole programs.

Left alone, numba optimises each function and makes its machine code, and does both again inside every
caller. Here a function stays a *fragment* of plain LLVM code until a program that needs it is linked.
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

from .range_loops import with_counting
from .structs import MIXED, numba_type

# Of numba's passes, those for arrays, closures and literals, which compiled code does without.
_NEEDLESS = {
    *("WithLifting", "InlineClosureLikes", "RewriteSemanticConstants", "RewriteDynamicRaises"),
    *("MakeFunctionToJitFunction", "InlineInlinables", "DeadBranchPrune", "FindLiterallyCalls"),
    *("LiteralUnroll", "LiteralPropagationSubPipelinePass", "NopythonRewrites", "DumpParforDiagnostics"),
}


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


def _keep_rolled(module: ir.Module) -> None:
    """Loops of unknown length are short here. Unrolled, they would take longer to compile and to run."""
    hint, loops = module.add_metadata(["llvm.loop.unroll.runtime.disable"]), {}
    for function in module.functions:
        passed = set()
        for block in function.blocks:
            passed.add(block)
            for header in [
                target
                for target in block.terminator.operands
                if isinstance(target, ir.Block) and target in passed
            ]:
                if header not in loops:
                    loops[header] = loop = ir.MDValue(module, [], str(len(module.metadata)))
                    loop.operands = loop, hint
                block.terminator.set_metadata("llvm.loop", loops[header])


class _Fragment(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        _keep_rolled(module)
        super().add_ir_module(module)

    def add_llvm_module(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    @property
    def needs(self) -> list[Any]:
        """Each after one that calls it, since linking leaves out what nothing calls yet."""
        return list(dict.fromkeys(self._linking_libraries))


class _Program(_Fragment):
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
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.fastmath, flags.forceinline = "numpy", FastMathOptions(set(fastmath)), inline
    flags.nrt = "numba" in function.__globals__  # only `numba.carray` needs its runtime
    library = _Fragment(_codegen(), function.__qualname__)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, with_counting(function), kinds, None, flags, {}, library, _Pipeline
    )


def call_fragment(builder: Any, callee: Any, values: Sequence[Any]) -> Any:
    context = cpu_target.target_context
    return context.call_internal_no_propagate(builder, callee.fndesc, callee.signature, values)[1]


@global_compiler_lock
def link(name: str, function: Callable[..., Any], mixed: bool) -> tuple[int, bytes]:
    """The address and the object code of a C function of that name."""
    annotations = dict(function.__annotations__)
    returns = annotations.pop("return") is not None
    collecting = gc.isenabled()
    gc.disable()  # numba makes millions of objects, and frees few
    try:
        callee = fragment(
            function, tuple(map(numba_type, annotations.values())), frozenset({"contract"}), True
        )
    finally:
        if collecting:
            gc.enable()
    program = _Program(_codegen(), name)
    program.enable_object_caching()
    module, value_type = program.create_ir_module(name), cpu_target.target_context.get_value_type
    flag = ir.GlobalVariable(module, ir.IntType(1), MIXED)
    flag.global_constant, flag.initializer = True, ir.IntType(1)(mixed)
    result = value_type(types.int64) if returns else ir.VoidType()
    entry = ir.Function(module, ir.FunctionType(result, map(value_type, callee.signature.args)), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    value = call_fragment(builder, callee, entry.args)
    builder.ret(value) if returns else builder.ret_void()
    program.add_ir_module(module)
    for library in (callee.library, *callee.library.needs):
        program.add_linking_library(library)
    return program.get_pointer_to_function(name), program._get_compiled_object()


@global_compiler_lock
def load(name: str, code: bytes) -> int:
    if b"NRT_" in code:  # which takes a while to load, and is seldom needed
        cpu_target.target_context.refresh()
    engine = _codegen()._engine._ee
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name)
