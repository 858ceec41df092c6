"""Writing a large result past the caches.

An ordinary store first fetches the line that it overwrites, and pushes out what the process will need next. That is
wasted on an array which another process reads, and later.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from risflow.kernels.jit import helper
from risflow.kernels.lanes import LANES, load, stream


@helper
def stream_out(values: np.ndarray, out: np.ndarray, at: int) -> None:
    """out[at : at + len(values)] = values, both flat float32. The kernel must `end_streaming` before it returns."""
    whole = len(values) // LANES * LANES
    for n in range(0, whole, LANES):
        stream(out, at + n, load(values, n))
    for n in range(whole, len(values)):
        out[at + n] = values[n]


@intrinsic
def _fence(typing: Any) -> Any:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        if binding.get_process_triple().startswith("x86_64"):
            # LLVM's fence becomes a locked `or` there, which is not promised to order non-temporal stores.
            builder.call(
                builder.module.declare_intrinsic("llvm.x86.sse.sfence", fnty=ir.FunctionType(ir.VoidType(), [])), []
            )
        else:
            builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), build


end_streaming: Any = _fence
"""end_streaming(): what was streamed is now there for every core to see."""
