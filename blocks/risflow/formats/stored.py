"""Arrays that stay in their file, and come out one subframe at a time in constant memory."""

import lzma
import math
import os
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from risflow.errors import InputError, RunError, about
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.model.link import LinkSetup

TILE_BYTES = 2 * 2**20
BATCH_BYTES = 8 * 2**20
MAX_STRUCT_DEPTH = 8  # structs within structs are searched this far
# What zipfile, zlib, lzma, tarfile and h5py raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error),
    *(EOFError, OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError),
)

Tile = tuple[tuple[slice, ...], np.ndarray]


class Subframe(NamedTuple):
    """One tensor of a capture, `link.tensor_shape`. `missing` is True where a sample was lost."""

    number: int
    time_s: float
    y: np.ndarray
    missing: np.ndarray | None = None


class Sweeps(NamedTuple):
    """What is particular to a capture of sweeps that has a laboratory's keys."""

    row_shape: tuple[int, ...] | None  # of one pattern's readings in the file, () or (K,); None if Y is a tensor
    power_dbm: np.ndarray | None = None  # (N_st, K), in place of subframes
    cell_states: np.ndarray | None = None  # the reflections in the order in which the controller numbers them


@dataclass
class Content:
    """What each format's reader makes of a file."""

    link: LinkSetup
    count: int
    read: Callable[[], Generator[Subframe, None, None]]
    sweeps: Sweeps | None = field(default=None, kw_only=True)


class Reader(Protocol):
    """The part of a binary file that arrays need."""

    def read(self, size: int, /) -> bytes: ...


@dataclass(kw_only=True)
class Variable:
    """A name in a file. This base class stands for whatever is not an array of numbers."""

    name: str
    struct: str = ""  # of which it is a field; dots part the names of structs within structs
    shape: tuple[int, ...] = ()
    unusable: str = ""  # what it is instead of numbers
    real: bool = False  # stored without an imaginary part
    single: bool = False  # single precision holds every value
    stored_bytes: int = 0
    expanded_bytes: int = 0

    @property
    def label(self) -> str:
        """The name that the user knows it by."""
        return f"{self.struct}.{self.name}" if self.struct else self.name

    @property
    def dtype(self) -> np.dtype:
        """The type in which values come out."""
        return np.dtype(np.complex64 if self.single else np.complex128)

    def read(self) -> np.ndarray:
        """The whole array."""
        raise NotImplementedError

    def whole(self) -> np.ndarray:
        """`read` for an array that may be a bomb, with its name in any error."""
        with prefixed(self.label):
            check_expansion(self.stored_bytes, self.expanded_bytes)
            return self.read()

    def slices(self, axis: Literal[0, -1]) -> Iterator[np.ndarray]:
        """The array's slices along its first or last axis, in order."""
        raise NotImplementedError


@dataclass(kw_only=True)
class SerialArray(Variable):
    """An array that can only be read from front to back: as one part, or as a real and an imaginary one."""

    order: Literal["C", "F"]
    parts: list[Callable[[], AbstractContextManager[tuple[Reader, np.dtype]]]]

    def read(self) -> np.ndarray:
        size = math.prod(self.shape)
        (values,) = self._runs(size)
        return values.reshape(self.shape, order=self.order)

    def slices(self, axis: Literal[0, -1]) -> Iterator[np.ndarray]:
        count, shape = self.shape[axis], self.shape[1:] if axis == 0 else self.shape[:-1]
        size = math.prod(shape)
        if count == 1 or (axis == 0) == (self.order == "C"):
            flat = self._runs(size)
        else:
            rows = max(1, TILE_BYTES // (count * self.dtype.itemsize))
            tiles = (
                ((slice(0, count), slice(index * rows, (index + 1) * rows)), run.reshape(-1, count).T)
                for index, run in enumerate(self._runs(rows * count))
            )
            flat = regroup(tiles, (count, size), self.dtype)
        return (values.reshape(shape, order=self.order) for values in flat)

    def _runs(self, length: int) -> Iterator[np.ndarray]:
        total = math.prod(self.shape)
        with ExitStack() as stack:
            parts = [stack.enter_context(part()) for part in self.parts]
            for start in range(0, total, length):
                real, *imaginary = (read_values(*part, min(length, total - start)) for part in parts)
                values = real.astype(self.dtype)
                if imaginary:
                    values.imag = imaginary[0]
                yield values


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading this file becomes an error that names it. Warnings name it too."""
    try:
        with about(name):
            yield
    except (InputError, RunError) as error:
        raise type(error)(f"{name}: {str(error).removeprefix(os.path.basename(name) + ': ')}") from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot read it: {os.strerror(error.errno)}") from None
        raise InputError(f"{name}: the file is cut short or damaged ({error})") from None


def read_values(reader: Reader, dtype: np.dtype, count: int) -> np.ndarray:
    """Exactly `count` values."""
    data = reader.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise InputError("the data is cut short")
    return np.frombuffer(data, dtype)


def fits_single(dtype: np.dtype) -> bool:
    """Whether complex64 holds every value of this type exactly."""
    return bool(np.can_cast(dtype, np.complex64))


def check_expansion(stored_bytes: int, expanded_bytes: int) -> None:
    """Refuse a decompression bomb. Long captures pass: received samples hold noise, and hardly compress."""
    if expanded_bytes > max(limits.MAX_EXPANDED_BYTES, limits.MAX_EXPANSION_RATIO * stored_bytes):
        raise InputError(
            f"{stored_bytes} bytes would expand to {expanded_bytes / 2**20:.0f} MiB, past the limit of "
            f"{limits.MAX_EXPANDED_BYTES // 2**20} MiB or {limits.MAX_EXPANSION_RATIO} times the stored size"
        )


def regroup(tiles: Iterable[Tile], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    """Slices along axis 0 of an array that arrives as tiles, each a piece of many slices.

    The tiles pass once through a temporary file. Without it, every batch would cost a pass over the whole input.
    """
    with tempfile.SpooledTemporaryFile(TILE_BYTES) as spool:
        index = []
        for where, values in tiles:
            index.append((where[0].start, where[1:], values.shape, spool.tell()))
            try:
                spool.write(np.ascontiguousarray(values, dtype).data)
                spool.flush()
            except OSError as error:
                raise RunError(
                    f"cannot reorder the subframes in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR"
                ) from None
        step = max(1, BATCH_BYTES // (math.prod(shape[1:]) * dtype.itemsize))
        batch = np.empty((min(step, shape[0]), *shape[1:]), dtype)
        for start in range(0, shape[0], step):
            stop = min(start + step, shape[0])
            for first, within, (length, *piece), offset in index:
                low, high = max(start, first), min(stop, first + length)
                if low < high:
                    spool.seek(offset + (low - first) * math.prod(piece) * dtype.itemsize)
                    values = read_values(spool, dtype, (high - low) * math.prod(piece))
                    batch[(slice(low - start, high - start), *within)] = values.reshape(-1, *piece)
            yield from (values.copy() for values in batch[: stop - start])
