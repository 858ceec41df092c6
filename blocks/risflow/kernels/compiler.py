"""risflow's hook into numba's compiler. It makes compiling quicker, and its result the same on every run.

- numba optimises each function and makes machine code of it, then copies it into its callers and does both again.
  Here a function is only tidied, and one that Python calls is finished once, together with all that it calls.
- Those copies would share one weak symbol, and whichever was loaded first would serve every caller. Under fast math
  they round differently, so here each is private.
- What a function only borrows is not reference-counted: see `borrowing`.
- New arrays need no function of their own: see `allocation`.

All of it rests on numba's internals. Where they have changed, kernels compile without it.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding as llvm
from numba.core import errors
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import InlineInlinables

from risflow.kernels.allocation import OwnAllocators
from risflow.kernels.borrowing import BorrowingLowering
from risflow.kernels.cache import warn_of_changed_numba

# If a release of numba lacks any of these, the import fails.
_USED = (
    Compiler.compile_extra,
    CPUDispatcher._numba_type_,
    JITCodeLibrary._finalize_final_module,
    JITCodeLibrary._get_module_for_linking,
    JITCodeLibrary._optimize_final_module,
    JITCodeLibrary._optimize_functions,
)
_ENTRY_PREFIXES, _ENVIRONMENT_PREFIX = ("_ZN7cpython", "cfunc."), "_ZN08NumbaEnv"


class _Library(JITCodeLibrary):
    def _environments(self) -> list[str]:
        return [each.name for each in self._final_module.global_variables if each.name.startswith(_ENVIRONMENT_PREFIX)]

    def _is_only_copied(self) -> bool:
        has_entry = any(function.name.startswith(_ENTRY_PREFIXES) for function in self._final_module.functions)
        return not has_entry and bool(self._environments())

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                passes.add_refprune_pass()
                passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # what callers will copy
        if not self._is_only_copied():
            passes, builder = self._codegen._module_pass_manager(opt=2)  # level 3 makes no kernel faster
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_only_copied():  # numba still writes to these variables, so they alone are made
            variables = "".join(f'\n@"{name}" = common global i8* null' for name in self._environments())
            self._final_module = llvm.parse_assembly(f"{self._codegen._create_empty_module(self.name)}{variables}")
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        super()._finalize_final_module()


@contextlib.contextmanager
def _hooked(codegen: Any) -> Iterator[None]:
    """Inside, numba's own functions that a kernel needs get a `_Library` too. The collector would take a tenth."""
    usual, collects = codegen._library_class, gc.isenabled()
    codegen._library_class = _Library
    gc.disable()
    try:
        yield
    finally:
        codegen._library_class = usual
        if collects:
            gc.enable()


def _with_a_deep_stack(function: Any) -> Any:
    """CPython maps a new piece of stack, and unmaps it, at each call across the end of the last one. numba's recursion
    crosses it so often as to lose a tenth of its time. A frame this large gets a piece with room for all of that."""
    function.__code__ = function.__code__.replace(co_stacksize=2**16)
    return function


class HookedCompiler(Compiler):
    """numba's own pipeline with the hook, or without it once that has failed where numba alone does not."""

    works = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(BorrowingLowering if step is NativeLowering else step, _) for step, _ in pipeline.passes]
        pipeline.add_pass_after(OwnAllocators, InlineInlinables)
        pipeline.finalize()
        return [pipeline]

    @_with_a_deep_stack
    def compile_extra(self, func: Any) -> Any:
        if not HookedCompiler.works:
            return Compiler(*self._arguments).compile_extra(func)
        try:
            with _hooked(self.state.targetctx.codegen()):
                return super().compile_extra(func)
        except errors.TypingError:
            raise
        except Exception:
            result = Compiler(*self._arguments).compile_extra(func)
        HookedCompiler.works = False
        warn_of_changed_numba()
        return result


class Kernel(CPUDispatcher):
    """Python calls the kernel itself, and other kernels its `twin`, which needs no entry and no machine code."""

    twin: Any

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_
