"""Calls that skip numba's look at the types of the arguments, which is slow for nested named tuples."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

always_look = False
"""A test sets this, and holds that no such kernel ever meets a second set of types."""
KERNELS: list[Any] = []


def direct(kernel: Function) -> Function:
    """`kernel` for a caller whose arguments always have the types of its first call, arrays' order included."""
    dispatcher: Any = kernel
    entry = None
    KERNELS.append(kernel)

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is not None and not always_look:
            return entry(*arguments)
        result = dispatcher(*arguments)
        entry = dispatcher.overloads[dispatcher.signatures[0]].entry_point if len(dispatcher.signatures) == 1 else None
        return result

    return cast(Function, call)
