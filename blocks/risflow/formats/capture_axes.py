"""What the axes of a capture's `Y` and `missing` mean, and their subframes one by one."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import repeat
from typing import Literal

import numpy as np

from risflow.errors import InputError, warn
from risflow.estimation.holes import with_bad_points
from risflow.formats.stored import Subframe, Variable, check_expansion
from risflow.inputs.naming import prefixed
from risflow.model.link import LinkSetup

Y_SHAPE = "(N_s·N_b, N_st, K, M)"
AXIS_KEY = "subframes_last"


@dataclass(frozen=True)
class Stack:
    """A variable as `count` arrays of four axes, which lie along its first axis or its last."""

    variable: Variable
    shape: tuple[int, ...]
    axis: Literal[0, -1]
    count: int

    def arrays(self) -> Generator[np.ndarray, None, None]:
        with prefixed(self.variable.label):
            for values in [self.variable.read()] if self.count == 1 else self.variable.slices(self.axis):
                yield np.ascontiguousarray(values).reshape(self.shape)


def padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length 1."""
    while len(shape) > axes and shape[-1] == 1:
        shape = shape[:-1]
    return shape + (1,) * (axes - len(shape))


def _stack(variable: Variable, axis: Literal[0, -1]) -> Stack:
    shape = padded(variable.shape, 5)
    return Stack(variable, shape[1:] if axis == 0 else shape[:4], axis, shape[axis])


def joining_hint(variable: Variable) -> str:
    """The end of a message about an array of the wrong shape, if it may hold real and imaginary parts side by side."""
    if not variable.real or 2 not in variable.shape:
        return ""
    axes, name = len(variable.shape), variable.name
    axis = 0 if variable.shape[0] == 2 != variable.shape[-1] else axes - 1 - variable.shape[::-1].index(2)

    def part(index: int) -> str:
        return ",".join(str(index) if each == axis else ":" for each in range(axes))

    return (
        f"; {name} is real, and its axis of length 2 looks like the real and the imaginary part. Join them: "
        f"{name}[{part(0)}] + 1j*{name}[{part(1)}], or in MATLAB squeeze(complex({name}({part(1)}), {name}({part(2)})))"
    )


def y_stack(y: Variable, link: LinkSetup, subframes_last: bool | None) -> Stack:
    """Where Y has its subframes, as its shape or the file's own word tells."""
    known, shape = link.tensor_shape[:2], padded(y.shape, 5)
    first, last = shape[1:3] == known, shape[:2] == known
    if subframes_last is not None:
        first, last = first and not subframes_last, last and subframes_last
    elif len(y.shape) < 5:
        first = False  # (M, N_s·N_b, N_st, K) must not pass for M subframes of one slot
    if len(y.shape) > 5 or 0 in shape or not (first or last):
        raise InputError(
            f"{y.label}: expected shape ({known[0]}, {known[1]}, K, M), that is {Y_SHAPE} with N_s·N_b from X "
            f"and N_st from Xi, and any subframes on one more axis, first or last; got {y.shape}"
            + (joining_hint(y) or "; it is also real, where complex samples are expected" * y.real)
        )
    if first and last:
        raise InputError(
            f"{y.label}: ambiguous: in shape {y.shape} the subframes may be on the first axis or the last; "
            f"expected the key {AXIS_KEY} (0 or 1) to say which"
        )
    return _stack(y, 0 if first else -1)


def doubt_real(y: Stack) -> None:
    """Received samples are complex. Only silence is real, and a tool may save that without its imaginary part."""
    if not y.variable.real:
        return
    with closing(y.arrays()) as arrays:
        if not np.nan_to_num(next(arrays)).any():
            return
    label = y.variable.label
    if 2 in (y.count, *y.shape[2:]):
        raise InputError(f"{label}: expected complex samples{joining_hint(y.variable)}")
    warn(
        f"{label} is real, so it may hold magnitudes, real parts alone, or real and imaginary parts in turn; "
        "expected complex samples: join the parts as real + 1j*imaginary"
    )


def mask_stack(mask: Variable, y: Stack, *, is_table: bool = False) -> Stack | None:
    """`missing` has the shape of Y or of one subframe, with any axes of length 1. Axes that it lacks are the last
    ones in MATLAB's habit and the first ones in NumPy's, so only one of the two may fit."""
    given = mask.shape
    if not math.prod(given):
        return None

    def fitting(stacks: list[Stack]) -> list[Stack]:
        return [
            each
            for each in stacks
            if len(each.shape) == 4
            and all(a in (1, b) for a, b in zip((*each.shape, each.count), (*y.shape, y.count), strict=True))
        ]

    shapes = {padded(given, 4), (1,) * (4 - len(given)) + given}
    if is_table:
        vectors = [given[::-1]] if given == y.variable.shape == (1, y.shape[1]) else [given]
        shapes = {(1, *each, 1) for each in ([(1, *given), (*given, 1)] if len(given) == 1 else vectors)}
    found = fitting(
        [Stack(mask, shape, y.axis, 1) for shape in shapes] if is_table or given != y.variable.shape else []
    )
    found = found or fitting([_stack(mask, y.axis)] if len(given) <= 5 else [])
    if len(found) != 1:
        cause = "ambiguous: its axes may be the first ones or the last; " if found else ""
        raise InputError(
            f"{mask.label}: {cause}expected the shape of Y, {y.variable.shape}, or of one subframe, {y.shape}, "
            f"in which any length may be 1; got {given}"
        )
    with prefixed(mask.label):
        # A mask shrinks to almost nothing, so it may take what Y may.
        check_expansion(mask.stored_bytes + y.variable.stored_bytes, mask.expanded_bytes)
    if found[0].count == 1:
        next(masks(found[0], y))  # a bad value is told before any record
    return found[0]


def masks(mask: Stack | None, y: Stack) -> Iterator[np.ndarray | None]:
    """That of each subframe in turn; None where nothing is missing."""
    if mask is None:
        yield from repeat(None)
        return
    for values in mask.arrays():
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"{mask.variable.label}: expected true and false, or 1 and 0, with 1 for a lost sample")
        for _ in range(y.count if mask.count == 1 else 1):
            yield np.broadcast_to(values != 0, y.shape).copy() if values.any() else None


def subframes(y: Stack, mask: Stack | None, link: LinkSetup) -> Generator[Subframe, None, None]:
    """Each subframe in turn."""
    for number, (tensor, missing) in enumerate(zip(y.arrays(), masks(mask, y), strict=False)):
        if link.is_sweep and np.isfinite(tensor).any():  # an analyser writes NaN for a point that overloads it
            missing = with_bad_points(tensor, missing)
        yield Subframe(number, number * link.slots * link.slot_period_s, tensor, missing)
