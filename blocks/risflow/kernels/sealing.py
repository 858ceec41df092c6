"""Make a kernel round alike in the run that compiles it and in those that load it from the cache.

numba copies the functions that a kernel calls into it, and optimises each copy again, which under fast math changes
its rounding. The copies share one weak symbol, so whichever was loaded first would serve every caller.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# What the hook relies on. If a release of numba lacks any of it, the import fails and kernels compile without.
_USED = (
    Compiler.compile_extra,
    JITCodeLibrary._finalize_final_module,
    JITCodeLibrary._get_module_for_linking,
    JITCodeLibrary.enable_object_caching,
)


class _SealedLibrary(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # callers get their copy first, so that they hold each function only once
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class SealedCompiler(Compiler):
    """numba's own pipeline, but each function calls only its own copies."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _SealedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)
