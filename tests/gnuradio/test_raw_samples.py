import shutil
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import zmq

from ofdm_jig import Receiver, Transmitter, estimates, small
from radio_jig import relative_error
from risflow import Flowgraph, Harness, InputError
from risflow.formats.gr_stream import StreamTag, decode_message, encode_message
from risflow.formats.link_file import write_link
from risflow.gnuradio.incoming_raw import IncomingRaw
from risflow.gnuradio.settings import StreamSettings
from risflow.gnuradio.sink import GrSink
from risflow.gnuradio.source import GrSource

FLOWGRAPHS = Path(__file__).parents[2] / "flowgraphs"
VALUES = np.arange(3000, dtype=np.float32).view(np.complex64).reshape(-1, 3)


def through(frames, part="<f4", **params):
    incoming = IncomingRaw(StreamSettings(**params), small().stream, Counter(), print, np.dtype(part))
    found = [each for frame in frames for each in incoming.take([frame], False)]
    return {each.offset + n: row.tolist() for each in found for n, row in enumerate(each.values)}


def test_channels_stay_apart_through_odd_messages_a_late_start_and_a_loss():
    flat = VALUES.ravel()
    found = through(encode_message(flat[at : at + 32], at) for at in range(32, 1500, 32) if at != 320)
    # Value 32 is of sample 10, which is not whole; values 320 to 351 are of samples 106 to 117.
    assert found == {n - 10: VALUES[n].tolist() for n in (*range(11, 106), *range(118, 500))}


@pytest.mark.parametrize("vlen", [1, 3])
def test_an_overflow_is_a_gap_and_a_clock_that_is_set_back_is_none(vlen):
    times = {0: (7, 0.99995), 100: (7, 0.99995 + 100 / 30.72e6), 210: (8, 0.00005), 400: (0, 0.0)}
    tags, flat = [StreamTag(at * 3 // vlen, "rx_time", time) for at, time in times.items()], VALUES.ravel()
    found = through((encode_message(flat[at : at + 60], at // vlen, tags) for at in range(0, 1500, 60)), vlen=vlen)
    assert found == {n + (3072 - 210) * (n >= 210): VALUES[n].tolist() for n in range(500)}


def test_an_overflow_through_gnu_radio_leaves_the_subframes_their_numbers(gnuradio, tmp_path):
    sender = small()
    np.save(tmp_path / "in.npy", values := np.delete(whole := sender.received(5), np.s_[60_000:99_840], axis=0))
    write_link(tmp_path / "link.npz", sender.link)
    tags = [
        (0, "rx_time", [1_700_000_000, 0.5]),
        (0, "rx_rate", 30.72e6),
        (60_000, "rx_time", [1_700_000_000, 0.50325]),
    ]
    params = {"endpoint": gnuradio("play_raw", file=str(tmp_path / "in.npy"), tags=tags), "vlen": 3, "end_after_s": 10}
    with Harness(GrSource, params | {"link_file": tmp_path / "link.npz"}, unconnected=["out"]) as source:
        while sum(len(each.values) for each in source.emitted["raw"]) < len(values):
            assert source.block.produce() is not None
    assert source.block.counters["lost_samples"] == 39_840
    tensors = Receiver(source.descriptions["raw"]).tensors(source.emitted["raw"])
    unbroken = Receiver(sender.stream).tensors(sender.pieces(whole))
    assert tensors[-1].subframe == unbroken[-1].subframe == 4
    assert tensors[2].missing.all()
    assert relative_error(tensors[-1].y, unbroken[-1].y) < 0.01


def test_pairs_of_shorts():
    found = through([VALUES.view(np.float32).astype("<i2").tobytes()], "<i2", pass_tags=False, vlen=3)
    assert found == dict(enumerate((VALUES / 2**15).tolist()))


def test_a_rate_or_channels_that_do_not_fit(tmp_path):
    with pytest.raises(InputError, match=r"rx_rate: expected 30720000 .*got 25000000"):
        through([encode_message(VALUES, 0, [StreamTag(0, "rx_rate", 25e6)])], vlen=3)
    write_link(tmp_path / "link.npz", small().link)
    params = {"endpoint": "ipc:///nowhere", "link_file": tmp_path / "link.npz"}
    for changes, message in (({"vlen": 4}, r"expected 3 channels .*got 4"), ({"sample_rate_hz": 1e6}, "got 1000000")):
        with pytest.raises(InputError, match=message):
            Harness(GrSource, params | changes, unconnected=["out"])


def test_the_sink_sends_a_waveform(ipc, plain_socket):
    sender, reader = small(), plain_socket(zmq.PULL)
    params = {"endpoint": ipc("out"), "vlen": 3, "message_items": 300}
    with Harness(GrSink, params, streams={"raw": sender.stream}, unconnected=["in"]) as sink:
        reader.connect(ipc("out"))
        sink.feed(*sender.pieces(VALUES), port="raw")
        messages = [decode_message(reader.recv(), vlen=3) for _ in range(2)]
    assert [each.offset for each in messages] == [0, 300]
    np.testing.assert_array_equal(np.concatenate([each.samples for each in messages]), VALUES.ravel())


def test_the_queue_of_a_waveform_holds_as_many_subframes_however_short_the_messages(ipc):
    sender, queues = small(), []
    for params in ({}, {"message_items": 64}):
        params |= {"endpoint": ipc(f"out{len(queues)}"), "vlen": 3, "socket": "pub"}
        with Harness(GrSink, params, streams={"raw": sender.stream}, unconnected=["in"]) as sink:
            queues.append(sink.block._queue)
    assert queues[1] / queues[0] == pytest.approx(len(sender.waveform(1)[0].values) / 64, rel=0.05)


def test_the_companion_adds_the_offsets_with_gnu_radios_own_channel_model(gnuradio_python, ipc, tmp_path):
    sender = Transmitter({"data": True}, radio={"start_sample": 7000}, modulator={"guard_subcarriers": 20})
    sender.received(4).tofile(tmp_path / "received")
    write_link(tmp_path / "link.npz", sender.link)
    compiler = [gnuradio_python, shutil.which("grcc"), "-o", tmp_path, FLOWGRAPHS / "radio.grc"]
    subprocess.run(compiler, check=True, capture_output=True)
    params = {"endpoint": ipc("out"), "link_file": tmp_path / "link.npz", "vlen": 4}
    Flowgraph.load(FLOWGRAPHS / "usrp/receiver.toml", {f"source.{key}": each for key, each in params.items()}).check()
    options = ["--samples-out", ipc("out"), "--received", tmp_path / "received", "--ppm", "3"]
    with (
        Harness(GrSource, params | {"end_after_s": 10}, unconnected=["out"]) as source,
        subprocess.Popen([gnuradio_python, tmp_path / "risflow_radio.py", *options]) as process,
    ):
        try:
            while sum(len(each.values) for each in source.emitted["raw"]) < 430_000:
                assert source.block.produce() is not None
                assert source.emitted["raw"] or process.poll() in (None, 0)
        finally:
            process.kill()
    receiver = Receiver(source.descriptions["raw"])
    records = estimates(receiver.tensors(source.emitted["raw"]))
    assert [each.status for each in records] == ["ok"] * 3
    assert max(sender.score_db(each) for each in records) < -30
    assert receiver.lock.offset_ppm == pytest.approx(3, abs=0.1)
