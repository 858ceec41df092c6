"""The variables of a NumPy .npz file. `numpy.load` would read each one whole."""

import io
import math
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from risflow.errors import InputError
from risflow.formats.stored import Reader, SerialArray, Variable, fits_single

_HEADER_BYTES = 16384
_KEPT_BYTES = 4096  # a member this small came whole with its header, and the archive need not be opened again for it
_DAMAGED_HEADER = (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError)


def npz_variables(path: Path) -> Iterator[Variable]:
    """Every array, and every field of a one-element structured array at any depth. Only headers are read."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                yield from _member_variables(path, archive, member)


def _member_variables(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[Variable]:
    struct, _, name = member.filename.removesuffix(".npy").rpartition("/")
    struct = struct.replace("/", ".")
    # zipfile puts no bound on what the other methods expand to in one read.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        yield Variable(name=name, struct=struct, unusable="a member packed in a way that NumPy does not write")
        return
    with archive.open(member) as stream:
        head = stream.read(_HEADER_BYTES)
    try:
        start = _data_start(head)
        shape, fortran, dtype = _header(head[:start])
    except _DAMAGED_HEADER:
        yield Variable(name=name, struct=struct, unusable="a damaged array header")
        return
    is_small = len(head) == member.file_size <= _KEPT_BYTES
    opener = partial(_open_kept, head) if is_small else partial(_open_member, path, member)

    def variable(name: str, struct: str, shape: tuple[int, ...], kind: np.dtype, offset: int) -> Variable:
        unusable = ""
        if dtype.hasobject:
            unusable = "pickled Python objects, which are never loaded"
        elif kind.kind not in "biufc":
            unusable = "text" if kind.kind in "SU" else f"values of type {kind}"
        elif offset + math.prod(shape) * kind.itemsize > member.file_size or min(shape, default=0) < 0:
            unusable = f"an array that is cut short ({member.file_size} bytes for shape {shape})"
        return SerialArray(
            name=name,
            struct=struct,
            shape=shape,
            unusable=unusable,
            real=kind.kind != "c",
            single=fits_single(kind),
            stored_bytes=min(member.compress_size, path.stat().st_size),
            expanded_bytes=member.file_size,
            order="F" if fortran and not dtype.names else "C",
            parts=[partial(opener, offset, kind)],
        )

    def with_fields(name: str, struct: str, shape: tuple[int, ...], kind: np.dtype, offset: int) -> Iterator[Variable]:
        yield (found := variable(name, struct, shape, kind, offset))
        if math.prod(shape) == 1:
            for field, (inner, within, *_) in (kind.fields or {}).items():
                yield from with_fields(field, found.label, inner.shape, inner.base, offset + within)

    yield from with_fields(name, struct, shape, dtype, start)


def _data_start(head: bytes) -> int:
    """After the magic string, the version and the header's length, which has two bytes in version 1 and else four."""
    end = 10 if head[6:7] == b"\1" else 12
    return end + int.from_bytes(head[8:end], "little")


@lru_cache(maxsize=64)
def _header(text: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether the order is Fortran's, and type. The files of a campaign repeat theirs."""
    stream = io.BytesIO(text)
    old = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)


@contextmanager
def _open_kept(content: bytes, offset: int, dtype: np.dtype) -> Iterator[tuple[Reader, np.dtype]]:
    yield io.BytesIO(content[offset:]), dtype


@contextmanager
def _open_member(
    path: Path, member: zipfile.ZipInfo, offset: int, dtype: np.dtype
) -> Iterator[tuple[Reader, np.dtype]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        while offset:  # seek() would turn the checksum off
            skipped = len(stream.read(min(offset, 2**20)))
            if not skipped:
                raise InputError("the data is cut short")
            offset -= skipped
        yield stream, dtype
