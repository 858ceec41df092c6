"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from risflow.errors import InputError
from risflow.kernels.cache import caching_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that lets loops vectorise, but not `nnan` or `ninf`: NaN checks must keep working.
FAST_MATH = ("reassoc", "contract", "nsz", "arcp", "afn")
_OPTIONS: dict[str, Any] = {
    "fastmath": set(FAST_MATH),
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Wrap a constant in one of these to pass it from kernel to kernel: bare, it has the callee compiled anew for it.
an_int: Any = np.int64
a_bool: Any = np.bool_


def _refuse_to_run(*arguments: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT: risflow's kernels use vector instructions that exist only when compiled; unset it, "
        "and debug a kernel of your own through its `py_func`"
    )


def kernel(function: Function) -> Function:
    """Compile `function` on first use, into numba's on-disk cache."""
    if vars(numba.config)["DISABLE_JIT"]:
        return cast(Function, _refuse_to_run)
    with caching_for(function):
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A function that only kernels can call. With no entry from Python to build, it compiles sooner."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A small helper that is compiled into its callers, so that their loops still vectorise."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
