"""GNU Radio's polymorphic types (PMT) as bytes, big-endian.

Python stands for them as `pmt.to_python` has it: None, bool, str, int, float, complex, dict, list (a vector or a
list), tuple, and one-dimensional arrays (uniform vectors). Any other pair, such as a PDU, is a `Pair`.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from risflow.errors import InputError
from risflow.inputs import limits

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR, _VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = (
    range(14)
)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _INT64: ">q", _UINT64: ">Q", _DOUBLE: ">d"}
_INTEGER_RANGES = ((_INT32, -(2**31), 2**31), (_INT64, -(2**63), 2**63), (_UINT64, 0, 2**64))
_UNIFORM_TYPES = [np.dtype(f">{code}") for code in "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8 c8 c16".split()]  # noqa: SIM905


@dataclass(frozen=True)
class Pair:
    """`pmt.cons(car, cdr)`. A PDU is a pair of a dict and an array."""

    car: Any
    cdr: Any


class Reader:
    """Reads PMTs one after another. Malformed bytes raise InputError; the limits hold for all of them together."""

    def __init__(self, data: bytes | memoryview, position: int = 0) -> None:
        self._data, self.position, self._values = data, position, 0

    def take(self, size: int) -> bytes | memoryview:
        """The next bytes."""
        start, self.position = self.position, self.position + size
        if self.position > len(self._data):
            raise InputError(f"the message is cut short at byte {len(self._data)}")
        return self._data[start : self.position]

    def number(self, layout: str) -> Any:
        """One number, given its `struct` format."""
        return struct.unpack(layout, self.take(struct.calcsize(layout)))[0]

    def value(self, depth: int = 0) -> Any:
        """The next PMT."""
        self._values += 1
        if self._values > limits.MAX_PMT_VALUES:
            raise InputError(f"a PMT is past the limit of {limits.MAX_PMT_VALUES} values")
        _check_depth(depth)
        kind = self.take(1)[0]
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind in _NUMBERS:
            return self.number(_NUMBERS[kind])
        if kind == _SYMBOL:
            return str(self.take(self.number(">H")), "utf-8", "replace")
        if kind == _COMPLEX:
            return complex(self.number(">d"), self.number(">d"))
        if kind in (_VECTOR, _TUPLE):
            values = [self.value(depth + 1) for _ in range(self.number(">I"))]
            return values if kind == _VECTOR else tuple(values)
        if kind == _UNIFORM:
            return self._uniform()
        if kind == _PAIR:
            return self._chain(depth)
        if kind == _DICT:
            return self._dict(depth)
        raise InputError(f"byte {self.position - 1}: {kind:#04x} is no PMT type")

    def _skip(self, kind: int) -> bool:
        found = self.position < len(self._data) and self._data[self.position] == kind
        self.position += found
        return found

    def _uniform(self) -> np.ndarray:
        subtype, count = self.take(1)[0], self.number(">I")
        if subtype >= len(_UNIFORM_TYPES):
            raise InputError(f"{subtype:#04x} is no type of uniform vector")
        self.take(self.take(1)[0])  # padding
        dtype = _UNIFORM_TYPES[subtype]
        return np.frombuffer(self.take(count * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))

    def _chain(self, depth: int) -> Any:
        """A long list is a long chain of pairs, but no deep nesting."""
        cars = [self.value(depth + 1)]
        while self._skip(_PAIR):
            cars.append(self.value(depth + 1))
        if self._skip(_NIL):
            return cars
        chain = self.value(depth + len(cars))
        for car in reversed(cars):
            chain = Pair(car, chain)
        return chain

    def _dict(self, depth: int) -> dict[Any, Any]:
        entries: list[tuple[Any, Any]] = []
        while not entries or self._skip(_DICT):
            if not self._skip(_PAIR):
                raise InputError(f"byte {self.position}: expected a pair as the entry of a dict")
            key = self.value(depth + 1)
            entries.append((key if isinstance(key, str | int | float | complex) else repr(key), self.value(depth + 1)))
        if not self._skip(_NIL):
            raise InputError(f"byte {self.position}: expected the end of a dict")
        return dict(reversed(entries))


def _check_depth(depth: int) -> None:
    if depth > limits.MAX_PMT_DEPTH:
        raise InputError(f"a PMT is nested past the limit of {limits.MAX_PMT_DEPTH} levels")


def decode(data: bytes | memoryview) -> Any:
    """The value of a frame that holds exactly one PMT."""
    reader = Reader(data)
    value = reader.value()
    if reader.position != len(data):
        raise InputError(f"{len(data) - reader.position} bytes follow the PMT")
    return value


def encode(value: Any) -> bytes:
    """What `pmt.serialize_str` would give."""
    out = bytearray()
    _write(out, value, 0)
    return bytes(out)


def _write(out: bytearray, value: Any, depth: int) -> None:
    _check_depth(depth)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool):
        out.append(_NIL if value is None else _TRUE if value else _FALSE)
    elif isinstance(value, float):
        out += struct.pack(">Bd", _DOUBLE, value)
    elif isinstance(value, str) and len(text := value.encode()) < 2**16:
        out += struct.pack(">BH", _SYMBOL, len(text)) + text
    elif isinstance(value, int) and -(2**63) <= value < 2**64:
        kind = next(kind for kind, low, high in _INTEGER_RANGES if low <= value < high)
        out += bytes([kind]) + struct.pack(_NUMBERS[kind], value)
    elif isinstance(value, complex):
        out += struct.pack(">Bdd", _COMPLEX, value.real, value.imag)
    elif isinstance(value, dict):
        for key, entry in reversed(value.items()):
            out += bytes([_DICT, _PAIR])
            _write(out, key, depth + 1)
            _write(out, entry, depth + 1)
        out.append(_NIL)
    elif isinstance(value, list | tuple):
        out += struct.pack(">BI", _VECTOR if isinstance(value, list) else _TUPLE, len(value))
        for each in value:
            _write(out, each, depth + 1)
    elif isinstance(value, Pair):
        out.append(_PAIR)
        _write(out, value.car, depth + 1)
        _write(out, value.cdr, depth + 1)
    elif isinstance(value, np.ndarray) and (dtype := value.dtype.newbyteorder(">")) in _UNIFORM_TYPES:
        out += struct.pack(">BBIBB", _UNIFORM, _UNIFORM_TYPES.index(dtype), value.size, 1, 0)
        out += value.astype(dtype).tobytes()
    else:
        raise InputError(f"a PMT cannot hold this {type(value).__name__}")
