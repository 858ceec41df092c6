"""Writing a large result past the caches.

An ordinary store first fetches the line that it overwrites, and pushes out what the process will need next. That is
wasted on an array which another process reads, and later.
"""

from typing import Any

import numpy as np
from llvmlite import ir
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
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), build


end_streaming: Any = _fence
"""end_streaming(): what was streamed is now there for every core to see."""
