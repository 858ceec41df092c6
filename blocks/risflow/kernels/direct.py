"""Calls that skip numba's look at the types of the arguments, which is slow for nested named tuples."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_CHECKS_TYPES = bool(os.environ.get("RISFLOW_CHECK_TYPES"))  # the tests set it, for every process that they start


def _kind_of(value: Any) -> object:
    if isinstance(value, tuple):
        return type(value), *map(_kind_of, value)
    array = np.asarray(value)
    return array.dtype, array.ndim, array.flags.c_contiguous


def direct(kernel: Function) -> Function:
    """`kernel` for a caller whose arguments always have the types of its first call, arrays' order included.

    Any other array would be misread in silence, so what users give must be made contiguous first.
    """
    dispatcher: Any = kernel
    entry = first = None

    def call(*arguments: Any) -> Any:
        nonlocal entry, first
        if _CHECKS_TYPES and (kinds := _kind_of(arguments)) != (first := first or kinds):
            raise TypeError(f"{kernel.__name__} was first called with {first}, and now with {kinds}")
        if entry is not None:
            return entry(*arguments)
        result = dispatcher(*arguments)
        entry = dispatcher.get_overload(dispatcher.signatures[0]) if len(dispatcher.signatures) == 1 else None
        return result

    return cast(Function, call)
