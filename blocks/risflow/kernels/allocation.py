"""`np.empty` and `np.zeros` written straight into a kernel.

numba compiles them as functions of their own, once for each type and kind of shape: over a hundred in a first run.
"""

from typing import Any

import numpy as np
from numba.core import cgutils, ir, types
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import get_definition, guard
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.extending import intrinsic
from numba.np.arrayobj import _empty_nd_impl, _parse_empty_args


def _allocator(zeroed: bool) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = _empty_nd_impl(context, builder, *_parse_empty_args(context, builder, signature, values))
        if zeroed:
            cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return array._getvalue()

    def allocate(typing: Any, shape: Any, dtype: Any = float) -> Any:
        dtype = types.Omitted(float) if dtype is float else dtype
        number = types.float64 if isinstance(dtype, types.Omitted) else parse_dtype(dtype)
        return types.Array(number, parse_shape(shape), "C")(shape, dtype), build

    return intrinsic(allocate)


_ALLOCATORS = {"empty": _allocator(False), "zeros": _allocator(True)}


@register_pass(mutates_CFG=False, analysis_only=False)
class OwnAllocators(FunctionPass):
    """The pass that puts them in the place of NumPy's."""

    _name = "risflow_own_allocators"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                value = assignment.value
                is_named = isinstance(value, ir.Expr) and value.op == "getattr" and value.attr in _ALLOCATORS
                if is_named and getattr(guard(get_definition, state.func_ir, value.value), "value", None) is np:
                    assignment.value = ir.Global(value.attr, _ALLOCATORS[value.attr], value.loc)
        return True
