"""The passes from bytecode to machine code, with each function optimised once."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import compiler, compiler_machinery, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary

from tvopt.kernels.pipeline.inference import Inference
from tvopt.kernels.pipeline.lowering import ShortLowering

# For `with`, closures, inlining and the fusing of array arithmetic, which no kernel needs, and an
# analysis that later passes repeat.
_IDLE = (
    untyped_passes.IRProcessing,
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    typed_passes.InlineOverloads,
    typed_passes.NopythonRewrites,
)
_WRAPPER = "_ZN7cpython"


class _Library(JITCodeLibrary):
    """numba optimises each function in full, and then the whole twice."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())
        for function in module.functions:
            if function.name.startswith(_WRAPPER):  # It only unpacks the arguments.
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _PartLibrary(_Library):
    """A part is optimised and turned into machine code within its callers, and not by itself."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # Or numba would set this on a copy.
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "tvopt_lowering", ShortLowering

    def run_pass(self, state: Any) -> Any:
        library = _PartLibrary if state.flags.no_cpython_wrapper else _Library
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


class KernelCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.typingctx = _inference(state.typingctx)
        # That pass places the releases of references, of which a lean kernel counts none.
        idle = _IDLE if state.flags.nrt else (*_IDLE, typed_passes.IRLegalization)
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name)
            for step, name in manager.passes
            if step not in idle
        ]
        manager.finalize()
        return [manager]


@cache
def _inference(context: Any) -> Inference:
    return Inference(context, _as_part)


@cache
def _as_part(kernel: Any) -> Any:
    settings = {**kernel.targetoptions, "no_cpython_wrapper": True}
    return numba.jit(pipeline_class=KernelCompiler, **settings)(kernel.py_func)
