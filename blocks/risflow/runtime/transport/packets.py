"""What one block's process sends another: a MessagePack array, then a frame for each array that is not in the pool."""

import msgspec

from risflow.inputs.text import DECODING_ERRORS
from risflow.runtime.transport.wire import WireError

PACKET_VERSION = 1

Place = tuple[int, int, int, int]
"""Where a large array is: the pool, the slot's offset, the hop that this is, and the size in bytes."""


class Data(msgspec.Struct, array_like=True, tag=0, gc=False):
    """Message ``sequence`` of an edge. With no body, a restartable block had no answer to that input."""

    edge: int
    sequence: int
    origin_s: float
    sent_s: float
    body: bytes | None
    arrays: list[Place | None]
    """None for one that is in the packet's next frame."""
    shared: tuple[bytes, ...] | None = None
    """Given when the shared fields have changed."""


class Ack(msgspec.Struct, array_like=True, tag=1, gc=False):
    """The receiver is done with all its messages before ``position``, which is also credit for as many more."""

    edge: int
    position: int


class End(msgspec.Struct, array_like=True, tag=2, gc=False):
    """The edge's stream has ``total`` messages."""

    edge: int
    total: int


Record = Data | Ack | End


class Packet(msgspec.Struct, array_like=True, gc=False):
    """Records from one life of a process to one life of another. A life is numbered by the restarts before it."""

    version: int
    run: int
    sender: int
    sender_life: int
    receiver_life: int
    number: int
    records: list[Record]


encode_packet = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Packet).decode


def decode_packet(data: bytes | memoryview) -> Packet:
    """Anything malformed raises `WireError`."""
    try:
        packet = _decode(data)
    except DECODING_ERRORS as error:
        raise WireError(f"malformed packet: {error}") from None
    if packet.version != PACKET_VERSION:
        raise WireError(f"a packet of version {packet.version}, not {PACKET_VERSION}")
    return packet
