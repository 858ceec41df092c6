import struct

import numpy as np
import pytest
import zmq

from gr_jig import SAMPLES, SIZE, STREAMS, VARIABLES, bursts, when_ready
from risflow import Flowgraph, Harness, InputError, open_capture
from risflow.formats.gr_stream import decode_message
from risflow.gnuradio.sink import GrSink

ANY = {"endpoint": "tcp://127.0.0.1:0"}


@pytest.mark.parametrize("length", [SIZE, 1001, 6 * SIZE])
@pytest.mark.parametrize("pass_tags", [True, False])
def test_the_bytes_are_those_that_gnu_radio_expects(plain_socket, length, pass_tags):
    harness = Harness(GrSink, ANY | {"pass_tags": pass_tags}, streams=STREAMS)
    assert not harness.block.ready()
    (reader := plain_socket(zmq.PULL)).connect(harness.block.peer.endpoint)
    when_ready(harness).run(bursts(length))
    for n, samples in enumerate(SAMPLES):
        header = struct.pack("<HBQQQ", 0x5FF0, 1, n * SIZE, 1, n * SIZE)
        header += b"\2\0\x08subframe" + b"\3\0\0\0" + bytes([n]) + b"\2\0\7risflow"
        assert reader.recv_multipart() == [header * pass_tags + samples.tobytes()]


def test_pub_with_a_key_vectors_and_short_messages(plain_socket):
    harness = Harness(GrSink, ANY | {"socket": "pub", "key": "iq", "vlen": 9, "message_items": 300}, streams=STREAMS)
    (reader := plain_socket(zmq.SUB)).connect(harness.block.peer.endpoint)
    reader.subscribe(b"i")
    when_ready(harness).run(bursts()[:2])
    keys, frames = zip(*(reader.recv_multipart() for _ in range(4)), strict=True)
    found = [decode_message(frame, vlen=9) for frame in frames]
    assert set(keys) == {b"iq"}
    assert [(m.offset, [t.offset for t in m.tags]) for m in found] == [(0, [0]), (300, []), (504, [504]), (804, [])]
    np.testing.assert_array_equal(np.concatenate([m.samples for m in found]), SAMPLES[:2].ravel())


def test_a_lost_burst_travels_as_zeros(plain_socket):
    harness = Harness(GrSink, ANY | {"pass_tags": False}, streams=STREAMS)
    (reader := plain_socket(zmq.PULL)).connect(harness.block.peer.endpoint)
    stream, expected = bursts(1000), SAMPLES.ravel().copy()
    del stream[4]
    expected[4000:5000] = 0
    when_ready(harness).run(stream)
    assert b"".join(reader.recv() for _ in range(6)) == expected.tobytes()


def test_pub_counts_what_a_stalled_reader_misses(plain_socket, ipc):
    with Harness(GrSink, {"endpoint": ipc("a"), "socket": "pub"}, streams=STREAMS, copy=False) as harness:
        reader = plain_socket(zmq.SUB)
        reader.rcvhwm = 1
        reader.connect(ipc("a"))
        reader.subscribe(b"")
        burst = bursts()[0]
        for n in range(200):
            burst.offset = n * SIZE
            when_ready(harness).feed(burst)
        dropped = harness.block.counters["dropped_messages"]
        assert dropped > 0
        assert len({reader.recv() for _ in range(200 - dropped)}) == 200 - dropped


def test_it_stays_on_loopback_and_takes_over_no_endpoint(ipc):
    with pytest.raises(InputError, match=r"endpoint: .*--insecure"):
        Harness(GrSink, {"endpoint": "tcp://*:0"})
    with Harness(GrSink, {"endpoint": ipc("a")}), pytest.raises(InputError, match="is in use"):
        Harness(GrSink, {"endpoint": ipc("a")})


def test_a_capture_played_through_real_gnu_radio_and_recorded(gnuradio, ipc, tmp_path):
    np.savez(capture := tmp_path / "c.npz", **VARIABLES)
    graph = Flowgraph()
    graph.add("player", "file_source", path=capture)
    graph.add("gr_sink", endpoint=ipc("a"), message_items=999)
    graph.add("gr_source", endpoint=gnuradio("loop", endpoint=ipc("a")), link_file=capture)
    for block in ("frame_assembler", "tensor_buffer"):
        graph.add(block)
    graph.add("recorder", path=tmp_path / "r")
    graph.connect("player.samples -> gr_sink", "gr_source -> frame_assembler -> tensor_buffer -> recorder")
    graph.run(5, quiet=True)
    np.testing.assert_array_equal([each.y for each in open_capture(tmp_path / "r").subframes()], 2 * VARIABLES["Y"][:5])
