from typing import Any

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.runtime.transport.packets import Ack, Data, End, Packet, decode_packet, encode_packet
from risflow.runtime.transport.wire import Copier, Decoder, Encoder, WireError
from toy_blocks import Number, Setup

DTYPES = st.one_of(
    npst.boolean_dtypes(),
    npst.integer_dtypes(),
    npst.unsigned_integer_dtypes(),
    npst.floating_dtypes(),
    npst.complex_number_dtypes(),
)


class Mixed(msgspec.Struct):
    arrays: list[np.ndarray]
    gain: complex = 0j
    anything: Any = None


@settings(derandomize=True, deadline=None, max_examples=150)
@given(npst.arrays(DTYPES, npst.array_shapes(min_dims=0, max_dims=4, min_side=0)), st.sampled_from([1, 3000]))
def test_any_array_in_any_memory_order_comes_back_equal(array, repeats):
    wide = np.repeat(array[..., None], repeats, -1)
    arrays = [array, wide, wide.T, wide[..., ::-2], np.broadcast_to(array, (2, *array.shape))]
    for sent, got in zip(arrays, Copier(Mixed)(Mixed(arrays)).arrays, strict=True):
        assert (got.shape, got.dtype) == (sent.shape, sent.dtype.newbyteorder("="))
        np.testing.assert_array_equal(got, sent)
        assert got.flags.carray
        assert not np.shares_memory(got, sent)


def test_numpy_scalars_travel_as_numbers():
    got = Copier(Mixed)(Mixed([], np.complex64(1 - 2j), [np.float32(0.5), np.int64(3), np.True_]))
    assert (got.gain, got.anything) == (1 - 2j, [0.5, 3, True])


def test_the_layout_is_the_documented_one():
    body, arrays, shared = Encoder(Number).encode(Number(7, np.array([[1, 2]], np.int16), Setup(5)))
    description = bytes([3, 2]) + (1).to_bytes(4, "little") + (2).to_bytes(4, "little")
    assert msgspec.msgpack.decode(body) == [7, msgspec.msgpack.Ext(1, description + b"\1\0\2\0")]
    assert (arrays, [msgspec.msgpack.decode(each) for each in shared]) == ([], [{"era": 5}])
    packet = Packet(1, 9, 2, 0, 1, 4, [Data(0, 3, 1.5, 2.5, b"x", [None]), Ack(1, 8), End(0, 4)])
    records = [[0, 0, 3, 1.5, 2.5, b"x", [None], None], [1, 1, 8], [2, 0, 4]]
    assert msgspec.msgpack.decode(encode_packet(packet)) == [1, 9, 2, 0, 1, 4, records]


def test_a_shared_field_is_encoded_once_and_arrives_as_one_object():
    encoder, copy, setup = Encoder(Number), Copier(Number), Setup(1)
    messages = [Number(0, np.zeros(1), each) for each in (setup, setup, Setup(2), Setup(1))]
    assert encoder.encode(messages[0])[2] is encoder.encode(messages[1])[2]
    got = [copy(message).setup for message in messages]
    assert got[0] is got[1] is got[3]
    assert got[2] == Setup(2)


def test_an_unaligned_frame_gives_an_aligned_array():
    body, (array,), _ = Encoder(Mixed).encode(Mixed([np.arange(5000.0)]))
    (got,) = Decoder(Mixed).decode(body, [memoryview(bytearray(b"x" + array.tobytes()))[1:]], {}).arrays
    assert got.flags.aligned
    np.testing.assert_array_equal(got, array)


@pytest.mark.parametrize(
    ("message", "text"),
    [
        (Number(0, np.zeros(1)), "carries Mixed, not Number"),
        (Mixed([np.array([object()])]), "cannot be sent"),
        (Mixed([], anything=object()), "cannot hold"),
        (Mixed([np.broadcast_to(np.uint8(0), (2, MAX_MESSAGE_BYTES // 2 + 1))]), "past the limit"),
    ],
)
def test_what_cannot_travel_is_refused(message, text):
    with pytest.raises(WireError, match=text):
        Encoder(Mixed).encode(message)


@pytest.mark.parametrize(
    ("shape", "frames", "text"),
    [
        ((2**31, 2**31), [b""], "past the limit"),
        ((0, 2**31), [b""], "past the limit"),
        ((10**6, 2), [bytes(2)], "2000000 bytes came with 2"),
        ((2,), [], "missing"),
        ((2,), [bytes(2), b""], "more frames"),
    ],
)
def test_an_array_is_never_larger_than_the_bytes_that_came(shape, frames, text):
    description = bytes([2, len(shape)]) + np.array(shape, "<u4").tobytes()
    body = msgspec.msgpack.encode([[msgspec.msgpack.Ext(2, description)], 0.0, None])
    with pytest.raises(WireError, match=text):
        Decoder(Mixed).decode(body, frames, {})


def test_a_packet_of_another_version_is_refused():
    with pytest.raises(WireError, match="version 2"):
        decode_packet(encode_packet(Packet(2, 0, 0, 0, 0, 0, [])))
