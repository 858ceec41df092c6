"""One message of a gr-zeromq stream: an optional header with tags, then little-endian complex samples."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.formats import pmt
from risflow.formats.datasets import as_complex
from risflow.inputs import limits

_MAGIC = b"\xf0\x5f\x01"  # 0x5FF0, then the header's version
_SAMPLE, FLOAT = np.dtype("<c8"), np.dtype("<f4")


class StreamTag(NamedTuple):
    """A tag. Its offset counts items from the start of the stream."""

    offset: int
    key: Any
    value: Any
    source: Any = False


class Message(NamedTuple):
    """Flat samples. `offset` is that of the first item, or None without a header."""

    samples: np.ndarray
    offset: int | None = None
    tags: tuple[StreamTag, ...] = ()


def encode_message(samples: np.ndarray, offset: int | None = None, tags: Sequence[StreamTag] = ()) -> bytes:
    """One frame; it has a header if `offset` is given."""
    parts: list[Any] = [] if offset is None else [_MAGIC, struct.pack("<QQ", offset, len(tags))]
    for tag in tags if parts else ():
        parts += [struct.pack("<Q", tag.offset), *map(pmt.encode, tag[1:])]
    return b"".join([*parts, np.ascontiguousarray(samples, _SAMPLE).data])


def decode_message(data: bytes | memoryview, tags: bool = True, vlen: int = 1, part: np.dtype = FLOAT) -> Message:
    """One frame, whose samples are pairs of `part`. If it does not fit, the InputError names the setting to change."""
    offset, found, start = None, (), 0
    if tags:
        if data[:3] != _MAGIC:
            raise InputError(
                "pass_tags is true, but a message has no tag header: "
                "set Pass Tags to Yes in GNU Radio's ZMQ sink, or pass_tags = false here"
            )
        offset, found, start = _header(data)
    elif _has_header(data):
        raise InputError(
            "pass_tags is false, but a message has a tag header: "
            "set pass_tags = true here, or Pass Tags to No in GNU Radio's ZMQ sink"
        )
    if (len(data) - start) % (size := 2 * part.itemsize * vlen):
        raise InputError(
            f"vlen is {vlen}, but a message is no whole number of such items ({size} bytes): {item_advice(part)}"
        )
    # The copy aligns the samples, which follow the header without padding.
    return Message(as_complex(np.frombuffer(data, part, offset=start).copy()), offset, found)


def item_advice(part: np.dtype) -> str:
    """How to make both ends agree on the size of an item."""
    if part == FLOAT:
        return "set IO Type to complex in GNU Radio's ZMQ sink, and vlen here to its Vector Length"
    return f"GNU Radio's ZMQ sink needs integers of {8 * part.itemsize} bits, and a Vector Length of twice vlen"


def _header(data: bytes | memoryview) -> tuple[int, Any, int]:
    reader = pmt.Reader(data, len(_MAGIC))
    offset, count = reader.number("<Q"), reader.number("<Q")
    if count > limits.MAX_STREAM_TAGS:
        raise InputError(f"a message is past the limit of {limits.MAX_STREAM_TAGS} tags")
    tags = tuple(StreamTag(reader.number("<Q"), reader.value(), reader.value(), reader.value()) for _ in range(count))
    return offset, tags, reader.position


def _has_header(data: bytes | memoryview) -> bool:
    """Samples may start with the magic by chance. A header also parses, and leaves whole samples."""
    if data[:3] != _MAGIC:
        return False
    try:
        return (len(data) - _header(data)[2]) % _SAMPLE.itemsize == 0 or len(data) % _SAMPLE.itemsize != 0
    except InputError:
        return False
