"""Messages as bytes: MessagePack for the fields, raw frames for the large arrays. Nothing is pickled.

docs/streams.md gives the layout.
"""

import hashlib
import math
import struct
import typing
from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.inputs.text import DECODING_ERRORS
from risflow.runtime.block import INLINE_BYTES, SHARED

_INLINE_ARRAY, _FRAMED_ARRAY, _COMPLEX = 1, 2, 3
_DTYPES = [np.dtype(code) for code in "? i1 u1 <i2 <u2 <i4 <u4 <i8 <u8 <f2 <f4 <f8 <c8 <c16".split()]  # noqa: SIM905
_DTYPE_CODES = {dtype: code for code, dtype in enumerate(_DTYPES)}
_MAX_AXES = 16
_TWO_DOUBLES = struct.Struct("<dd")
_DECODING_ERRORS = (*DECODING_ERRORS, TypeError, IndexError, OverflowError, struct.error)


class WireError(ValueError):
    """Bytes that are no valid message, or a message that cannot be sent."""


Encoded = tuple[bytes, list[np.ndarray], tuple[bytes, ...]]
"""A message ready to travel: its body, its large arrays, and its shared fields.

The arrays are still the sender's own. The last tuple is the same object for as long as the shared fields are.
"""


@lru_cache(maxsize=256)
def _describe(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    code = _DTYPE_CODES.get(dtype)
    if code is None or len(shape) > _MAX_AXES or max(shape, default=0) > MAX_MESSAGE_BYTES:
        raise WireError(f"an array of type {dtype} and shape {shape} cannot be sent")
    return struct.pack(f"<BB{len(shape)}I", code, len(shape), *shape)


@lru_cache(maxsize=256)
def _layout(description: bytes) -> tuple[np.dtype, tuple[int, ...], int]:
    """Type, shape and size in bytes."""
    code, axes, *shape = struct.unpack(f"<BB{description[1]}I", description)
    dtype = _DTYPES[code]
    if axes > _MAX_AXES or math.prod(filter(None, shape)) * dtype.itemsize > MAX_MESSAGE_BYTES:
        raise WireError(f"an array of shape {tuple(shape)} is past the limit of {MAX_MESSAGE_BYTES} bytes")
    return dtype, tuple(shape), math.prod(shape) * dtype.itemsize


def split_fields(cls: type) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ordinary and the shared fields of a message type, with their types."""
    hints = typing.get_type_hints(cls, include_extras=True)
    names = [field.name for field in msgspec.structs.fields(cls)]
    shared = {name: hints[name] for name in names if SHARED in getattr(hints[name], "__metadata__", ())}
    return {name: hints[name] for name in names if name not in shared}, shared


class Encoder:
    """Encodes the messages of one port."""

    def __init__(self, cls: type) -> None:
        self._cls = cls
        self._names, self._shared_names = map(list, split_fields(cls))
        self._shared_places = list(enumerate(self._shared_names))
        self._encode = msgspec.msgpack.Encoder(enc_hook=self._extend).encode
        self._values: Callable[[Any], Sequence[Any]] = lambda message: [getattr(message, name) for name in self._names]
        if len(self._names) > 1:
            self._values = attrgetter(*self._names)
        self._arrays: list[np.ndarray] | None = None
        self._shared_values: list[Any] = [object()] * len(self._shared_names)
        self._shared: tuple[bytes, ...] = (b"",) * len(self._shared_names)

    def encode(self, message: Any) -> Encoded:
        if not isinstance(message, self._cls):
            raise WireError(f"the port carries {self._cls.__name__}, not {type(message).__name__}")
        for index, name in self._shared_places:
            if (value := getattr(message, name)) is not self._shared_values[index]:
                self._arrays = None
                self._shared = (*self._shared[:index], self._encode(value), *self._shared[index + 1 :])
                if (size := sum(map(len, self._shared))) > MAX_MESSAGE_BYTES:
                    raise WireError(f"shared fields of {size} bytes are past the limit of {MAX_MESSAGE_BYTES}")
                self._shared_values[index] = value
        arrays: list[np.ndarray] = []
        self._arrays = arrays
        body = self._encode(self._values(message))
        self._arrays = None
        size = len(body)
        for array in arrays:
            size += array.nbytes
        if size > MAX_MESSAGE_BYTES:
            raise WireError(f"a message of {size} bytes is past the limit of {MAX_MESSAGE_BYTES}")
        return body, arrays, self._shared

    def _extend(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._extend_array(value)
        if isinstance(value, complex | np.complexfloating):
            return msgspec.msgpack.Ext(_COMPLEX, _TWO_DOUBLES.pack(value.real, value.imag))
        if isinstance(value, np.generic):
            return value.item()
        raise WireError(f"a message cannot hold a {type(value).__name__}")

    def _extend_array(self, array: np.ndarray) -> msgspec.msgpack.Ext:
        if not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="))
        description = _describe(array.dtype, array.shape)
        if self._arrays is None or array.nbytes < INLINE_BYTES:
            return msgspec.msgpack.Ext(_INLINE_ARRAY, description + array.tobytes())
        self._arrays.append(array)
        return msgspec.msgpack.Ext(_FRAMED_ARRAY, description)


def _restore(kind: Any, value: Any) -> Any:
    """msgspec checks that what this returns is of the declared type."""
    return complex(value) if kind is complex and isinstance(value, int | float) else value


class Decoder:
    """Decodes the messages of one port. Anything malformed raises `WireError`."""

    def __init__(self, cls: type) -> None:
        ordinary, shared = split_fields(cls)
        self._cls = cls
        self._names = list(ordinary)
        self._types = list(ordinary.values())
        self._decode = self._decoder(tuple[tuple(self._types)])  # type: ignore[misc]
        self._shared_decoders = {name: self._decoder(kind) for name, kind in shared.items()}
        self._recent: dict[tuple[str, bytes], Any] = {}
        self._frames: list[Any] = []

    def _decoder(self, kind: Any) -> Callable[[Any], Any]:
        return msgspec.msgpack.Decoder(kind, ext_hook=self._read_extension, dec_hook=_restore).decode

    def decode_shared(self, encoded: Sequence[bytes]) -> dict[str, Any]:
        """The shared fields by name. Equal bytes give the same object, whichever sender they come from."""
        if len(encoded) != len(self._shared_decoders):
            raise WireError(f"{self._cls.__name__} has {len(self._shared_decoders)} shared fields, not {len(encoded)}")
        self._frames = []
        values = {}
        for (name, decode), data in zip(self._shared_decoders.items(), encoded, strict=True):
            key = name, hashlib.sha256(data).digest()
            try:
                values[name] = self._recent[key] = self._recent.pop(key) if key in self._recent else decode(data)
            except _DECODING_ERRORS as error:
                raise WireError(f"malformed {self._cls.__name__}.{name}: {error}") from None
            if len(self._recent) > 4 * len(encoded):
                del self._recent[next(iter(self._recent))]
        return values

    def decode(self, body: Any, frames: Sequence[Any], shared: dict[str, Any]) -> Any:
        """The message. Its large arrays are views of ``frames``, which hold them in C order."""
        try:
            message = self._cls(**dict(zip(self._names, self._fields(body, frames)), **shared))  # noqa: B905 (checked; strict is slow)
        except _DECODING_ERRORS as error:
            raise WireError(f"malformed {self._cls.__name__}: {error}") from None
        if self._frames:
            raise WireError(f"malformed {self._cls.__name__}: more frames than arrays")
        return message

    def _fields(self, body: Any, frames: Sequence[Any]) -> Any:
        try:
            self._frames = list(frames[::-1])
            return self._decode(body)
        except msgspec.ValidationError:
            count = len(msgspec.msgpack.decode(body, type=list[msgspec.Raw]))
            if not 0 < count < len(self._types):
                raise
        # An earlier release sent it, and the fields that have since been added at the end keep their defaults.
        self._frames = list(frames[::-1])
        return self._decoder(tuple[tuple(self._types[:count])])(body)  # type: ignore[misc]

    def _read_extension(self, code: int, data: memoryview) -> Any:
        if code == _COMPLEX:
            return complex(*_TWO_DOUBLES.unpack(data))
        start = 2 + 4 * data[1]
        dtype, shape, size = _layout(bytes(data[:start]))
        if code == _INLINE_ARRAY:
            content = bytearray(data[start:])
        elif code == _FRAMED_ARRAY and self._frames:
            content = self._frames.pop()
        else:
            raise WireError("an array is missing")
        if len(content) != size:
            raise WireError(f"an array of {size} bytes came with {len(content)}")
        array = np.ndarray(shape, dtype, content)
        return array if code == _INLINE_ARRAY or array.flags.behaved else array.copy()


def as_frame(array: np.ndarray) -> np.ndarray:
    """A copy of the array's bytes in C order."""
    return np.array(array, order="C").reshape(-1).view(np.uint8)


class Copier:
    """Takes messages through the wire format without a socket, so that a block gets what it would in a stream."""

    def __init__(self, cls: type) -> None:
        self._encoder, self._decoder = Encoder(cls), Decoder(cls)
        self._encoded_shared: tuple[bytes, ...] = ()
        self._shared: dict[str, Any] = {}

    def __call__(self, message: Any) -> Any:
        body, arrays, shared = self._encoder.encode(message)
        if shared is not self._encoded_shared:
            self._encoded_shared, self._shared = shared, self._decoder.decode_shared(shared)
        return self._decoder.decode(body, [as_frame(array) for array in arrays], self._shared)
