"""Complex samples in a file or in an archive, as SigMF types them, read a piece at a time."""

import hashlib
import io
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.inputs.run_files import note_input

_DATATYPE = re.compile(r"c(?:(f32|f64|[iu]16|[iu]32)(?:_([lb]e))?|([iu]8|i24$)(?:_[lb]e)?)")
# UHD's names, and GNU Radio's.
_ALIASES = {"fc64": "cf64", "fc32": "cf32", "sc16": "ci16", "sc8": "ci8", "complex": "cf32", "complex64": "cf32"}
_PACKED = np.dtype("V3")  # 24 bits, little-endian, as WAV has them


class Dataset(NamedTuple):
    """The bytes of a data file, wherever they lie."""

    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]

    @classmethod
    def of(cls, path: Path) -> "Dataset":
        """A plain file."""
        note_input(path)
        return cls(path.stat().st_size, partial(io.FileIO, path))

    def sha512(self) -> str:
        """In hexadecimal."""
        with self.open() as file:
            return hashlib.file_digest(file, "sha512").hexdigest()  # type: ignore[call-overload]


class Piece(NamedTuple):
    """Consecutive samples, (samples, channels), from sample `offset` of their stream on."""

    offset: int
    values: np.ndarray
    lost: np.ndarray | None = None  # True for each sample that is marked as lost
    is_cut: bool = False  # only a host's clock tells how long the gap before it is

    @property
    def end(self) -> int:
        """The offset after its last sample."""
        return self.offset + len(self.values)


def component_type(datatype: str, key: str) -> np.dtype:
    """The type of a real or an imaginary part. `key` names where the text came from."""
    if not (match := _DATATYPE.fullmatch(_ALIASES.get(datatype, datatype))):
        raise InputError(f"{key}: expected complex samples, such as cf32_le or ci16_le, got {datatype[:40]!r}")
    if (kind := match[1] or match[3]) == "i24":
        return _PACKED
    return np.dtype(f"{'>' if match[2] == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}")


def as_complex(parts: np.ndarray) -> np.ndarray:
    """Interleaved real and imaginary parts as complex numbers. Integers are scaled to ±1."""
    values = parts.astype(np.result_type(parts.dtype, np.float32), copy=False)
    if parts.dtype.kind != "f":
        values *= 2.0 ** (1 - 8 * parts.itemsize)
        values -= parts.dtype.kind == "u"
    return values.view(np.result_type(values, np.complex64))


def as_parts(values: np.ndarray, component: np.dtype) -> np.ndarray:
    """The inverse, for a signed type. What an integer cannot hold is clipped."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    if component.kind != "f":
        full_scale = 2.0 ** (8 * component.itemsize - 1)
        parts = np.rint(parts * full_scale).clip(-full_scale, full_scale - 1)
    return parts.astype(component, copy=False)


def read_samples(file: IO[bytes], component: np.dtype, count: int, channels: int) -> np.ndarray:
    """The next so many, (count, channels)."""
    parts = np.empty((count, 2 * channels), component)
    if file.readinto(parts.view(np.uint8).data.cast("B")) < parts.nbytes:  # type: ignore[attr-defined]
        raise InputError("the data is cut short")
    if component == _PACKED:
        parts = np.pad(parts.view(np.uint8).reshape(count, -1, 3), ((0, 0), (0, 0), (1, 0))).view("<i4")[..., 0]
    return as_complex(parts)
