"""The variables of a MATLAB file of version 5 to 7. `scipy.io.loadmat` would inflate and hold each one whole."""

import copy
import math
import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from risflow.errors import InputError
from risflow.formats.stored import MAX_STRUCT_DEPTH, Reader, SerialArray, Variable, check_expansion
from risflow.inputs import limits
from risflow.inputs.naming import prefixed

HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _OPAQUE = 2, 17
_NUMERIC_CLASSES = range(6, 16)
_SINGLE_CLASSES = range(7, 12)  # single, and integers of up to 16 bits
_OTHER_CLASSES = {1: "a cell array", 2: "a struct", 4: "text", 5: "a sparse matrix (save full(...))"}
_COMPLEX_FLAG = 0x800
_MAX_NAMES_BYTES = 2**20
_READ_BYTES = 2**16


class _Cursor:
    """A position within one top-level element, compressed or not. It holds no file open, and can be forked."""

    def __init__(self, path: Path, start: int, stop: int, compressed: bool, byte_order: str) -> None:
        self.path, self.byte_order = path, byte_order
        self.stored_bytes = stop - start
        self.position, self.length = 0, 8  # in expanded bytes; the first tag gives the real length
        self._offset, self._stop = start, stop
        self._inflater = zlib.decompressobj() if compressed else None

    def fork(self) -> "_Cursor":
        twin = copy.copy(self)
        twin._inflater = self._inflater and self._inflater.copy()
        return twin

    def read(self, size: int, /) -> bytes:
        data = self._take(size) if self.position + size <= self.length else b""
        if len(data) < size:
            raise InputError("the data is cut short")
        self.position += size
        if self._inflater and self.length > 8 and self.length - self.position < 8:
            self.fork()._take(16)  # zlib checks its sum only at the very end
        return data

    def skip(self, size: int) -> None:
        if self._inflater is None:
            self._offset += size
            self.position += size
            return
        for done in range(0, size, _READ_BYTES):
            self.read(min(_READ_BYTES, size - done))

    def tag(self) -> tuple[int, int, int]:
        """An element's type, its size, and the padding after it. Elements of up to 4 bytes have a short tag."""
        (word,) = struct.unpack(self.byte_order + "I", self.read(4))
        if word >> 16:
            return word & 0xFFFF, word >> 16, -(word >> 16) % 4
        (size,) = struct.unpack(self.byte_order + "I", self.read(4))
        return word, size, -size % 8

    def element(self) -> bytes:
        """A short element of an array's header."""
        _, size, padding = self.tag()
        if size > _MAX_NAMES_BYTES:
            raise InputError(f"an array header of {size} bytes is past the limit of {_MAX_NAMES_BYTES}")
        return self.read(size + padding)[:size]

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), self.byte_order + "u4").tolist()

    def _take(self, size: int) -> bytes:
        pieces = []
        with self.path.open("rb", buffering=0) as file:
            while size:
                file.seek(self._offset)
                stored = file.read(max(0, min(_READ_BYTES if self._inflater else size, self._stop - self._offset)))
                piece = self._inflater.decompress(stored, size) if self._inflater else stored
                self._offset += len(stored) - (len(self._inflater.unconsumed_tail) if self._inflater else 0)
                pieces.append(piece)
                size -= len(piece)
                if not (stored or piece) or (self._inflater and self._inflater.eof):
                    break
        return b"".join(pieces)


@dataclass
class _Header:
    array_class: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str


def mat5_variables(path: Path, wanted: Collection[str]) -> Iterator[Variable]:
    """Every variable, and the fields of 1×1 structs at any depth.

    A field is found only by inflating those before it. So a struct with no field whose lower-case name is `wanted` is
    passed over if it is damaged, or once such structs have expanded to the limit.
    """
    stored_bytes = expanded_bytes = others_bytes = 0
    for cursor in _top_level(path):
        header = _read_header(cursor)
        yield _variable(cursor, header, header.name, "")
        fields = _field_names(cursor, header)
        if any(field.lower() in wanted for field in fields):
            stored_bytes += cursor.stored_bytes
            expanded_bytes += cursor.length
            with prefixed(header.name):
                check_expansion(stored_bytes, expanded_bytes)
                yield from _fields(cursor, header.name, fields)
        elif fields and others_bytes + cursor.length <= limits.MAX_EXPANDED_BYTES:
            others_bytes += cursor.length
            with suppress(ValueError, zlib.error):
                yield from _fields(cursor, header.name, fields)


def _top_level(path: Path) -> Iterator[_Cursor]:
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        byte_order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while tag := file.read(8):
            start = file.tell()
            kind, size = struct.unpack(byte_order + "II", tag.ljust(8, b"\0"))
            if len(tag) < 8 or start + size > file_bytes:
                raise InputError(f"the file is cut short: it ends at byte {file_bytes}, inside a variable")
            file.seek(start + size)
            cursor = _Cursor(
                path, start if kind == _COMPRESSED else start - 8, start + size, kind == _COMPRESSED, byte_order
            )
            kind, size, _ = cursor.tag()
            if kind != _MATRIX:
                raise InputError(f"the file is damaged: expected a variable at byte {start - 8}")
            cursor.length = 8 + size
            if size:
                yield cursor


def _read_header(cursor: _Cursor) -> _Header:
    flags = (cursor.integers() or [0])[0]
    shape = () if flags & 0xFF == _OPAQUE else tuple(cursor.integers())
    return _Header(flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, cursor.element().decode("latin-1"))


def _field_names(cursor: _Cursor, header: _Header) -> list[str]:
    if header.array_class != _STRUCT or math.prod(header.shape) != 1:
        return []
    width = max([1, *cursor.integers()])
    names = cursor.element()
    return [names[start : start + width].split(b"\0")[0].decode("latin-1") for start in range(0, len(names), width)]


def _fields(cursor: _Cursor, owner: str, fields: list[str], depth: int = 1) -> Iterator[Variable]:
    for field in fields:
        _, size, padding = cursor.tag()
        if size:
            inner = cursor.fork()
            header = _read_header(inner)
            yield (variable := _variable(inner, header, field, owner))
            if depth < MAX_STRUCT_DEPTH:
                yield from _fields(inner, variable.label, _field_names(inner, header), depth + 1)
        cursor.skip(size + padding)


def _variable(cursor: _Cursor, header: _Header, name: str, owner: str) -> Variable:
    if header.array_class not in _NUMERIC_CLASSES:
        return Variable(name=name, struct=owner, unusable=_OTHER_CLASSES.get(header.array_class, "a MATLAB object"))
    return SerialArray(
        name=name,
        struct=owner,
        shape=header.shape,
        real=not header.is_complex,
        single=header.array_class in _SINGLE_CLASSES,
        stored_bytes=cursor.stored_bytes,
        expanded_bytes=cursor.length,
        order="F",
        parts=[partial(_open_part, cursor, math.prod(header.shape), part) for part in range(1 + header.is_complex)],
    )


@contextmanager
def _open_part(start: _Cursor, count: int, part: int) -> Iterator[tuple[Reader, np.dtype]]:
    cursor = start.fork()
    kind, size, padding = cursor.tag()
    if part:
        cursor.skip(size + padding)
        kind, size, _ = cursor.tag()
    # MATLAB stores whole numbers in the smallest type that holds them, whatever the array's class.
    if kind not in _ELEMENT_TYPES or size != count * np.dtype(_ELEMENT_TYPES[kind]).itemsize:
        raise InputError(f"the data is damaged: {size} bytes do not hold {count} values")
    yield cursor, np.dtype(cursor.byte_order + _ELEMENT_TYPES[kind])
