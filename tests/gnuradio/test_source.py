from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from capture_files import simulated
from gr_jig import LINK, SAMPLES, SIZE, VARIABLES, assemble
from risflow import Harness, InputError
from risflow.formats.gr_stream import StreamTag, encode_message
from risflow.gnuradio.incoming import Incoming
from risflow.gnuradio.settings import StreamSettings
from risflow.gnuradio.source import GrSource
from risflow.messages import Stream

FLAT = SAMPLES.ravel()
FRAMES = Path(__file__).parents[1] / "formats/gnuradio_frames"


def messages(length, values=range(6), start=0, flat=FLAT, places=None, key="subframe"):
    tags = [StreamTag(at, key, value) for at, value in zip(places or range(0, len(flat), SIZE), values, strict=True)]
    return [
        encode_message(flat[at : at + length], at, [tag for tag in tags if at <= tag.offset < at + length])
        for at in range(start, len(flat), length)
    ]


def through(frames, **params):
    counters, warnings = Counter(), []
    incoming = Incoming(StreamSettings(**params), Stream(link=LINK), counters, warnings.append)
    return assemble([burst for frame in frames for burst in incoming.take([frame], False)]), counters, warnings


@pytest.fixture
def source(tmp_path):
    np.savez(tmp_path / "link.npz", **VARIABLES)
    return lambda subframes=None, **params: Harness(
        GrSource, {"link_file": tmp_path / "link.npz", **params}, subframes=subframes
    )


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(200, 3 * SIZE), st.integers(0, 5 * SIZE))
def test_messages_of_any_length_joined_anywhere(length, start):
    found, _, _ = through(messages(length, start=start))
    np.testing.assert_equal(found, {n: SAMPLES[n] for n in range(-(-start // SIZE), 6)})


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        ([70, 71, 72, 73, 74, 75], range(70, 76)),
        ([0, 1, 2, 0, 1, 2], range(6)),
        ([SIZE] * 6, range(6)),
        ([0] * 6, range(6)),
        ([True, None, "x", 1.5, -1, 2**63], range(6)),
        ([0, 1, 4, 5, 6, 7], [0, 1, 4, 5, 6, 7]),
    ],
)
def test_rising_tag_values_number_the_subframes_and_others_are_counted(values, numbers):
    found, _, _ = through(messages(4095, values))
    np.testing.assert_equal(
        {n: y for n, y in found.items() if not np.isnan(y).all()}, dict(zip(numbers, SAMPLES, strict=True))
    )


@pytest.mark.parametrize("lost", [6, 9])
def test_a_lost_message_shifts_nothing_even_with_its_tag(lost):
    frames, expected = messages(1000), FLAT.copy()
    del frames[lost]
    expected[1000 * lost :][:1000] = np.nan
    np.testing.assert_equal(through(frames)[0], dict(enumerate(expected.reshape(6, -1))))


def test_samples_dropped_within_gnu_radio_spoil_only_their_subframe():
    places = [n * SIZE - 5 * (n > 2) for n in range(6)]
    found, _, _ = through(messages(4096, flat=np.delete(FLAT, range(2 * SIZE + 9, 2 * SIZE + 14)), places=places))
    assert np.isnan(found.pop(2)).all()
    np.testing.assert_equal(found, {n: SAMPLES[n] for n in (0, 1, 3, 4, 5)})


def test_gnu_radio_may_start_again():
    found, counters, _ = through(messages(1000)[:7] + messages(1000, start=500))
    assert counters["stream_restarts"] == 1
    np.testing.assert_equal(found.pop(1)[: 7000 - SIZE], SAMPLES[1, : 7000 - SIZE])
    np.testing.assert_equal(list(found.values()), list(SAMPLES))


def test_a_malformed_message_is_counted_and_dropped():
    frames = messages(4096)
    found, counters, warnings = through([b"junk", frames[0], *[frames[1][:25]] * 20, *frames[1:]])
    np.testing.assert_equal(found, dict(enumerate(SAMPLES)))
    assert counters["malformed_messages"] == len(warnings) == 21


def test_a_missing_tag_is_named_with_those_that_are_there():
    assert "tag_key is 'subframe', but no such tag" in (text := through(messages(4096, key="packet_len"))[2][0])
    assert "'packet_len'" in text


@pytest.mark.parametrize("key", ["", "iq"])
@pytest.mark.parametrize("pass_tags", [False, True])
def test_frames_recorded_from_a_pub_sink(tmp_path, plain_socket, pass_tags, key):
    np.savez(tmp_path / "four.npz", **simulated(streams=1, symbols=1, half_slots=1, pilots=4, slots=1)[0])
    name = f"stream_pub{'_key' * bool(key)}{'_tags_two' if pass_tags else '' if key else '_plain'}"
    publisher = plain_socket(zmq.XPUB)
    publisher.bind("tcp://127.0.0.1:*")
    params = {"endpoint": publisher.last_endpoint.decode(), "socket": "sub", "key": key, "pass_tags": pass_tags}
    with Harness(GrSource, params | {"link_file": tmp_path / "four.npz"}) as harness:
        assert publisher.recv() == b"\1" + key.encode()
        publisher.send_multipart([file.read_bytes() for file in sorted(FRAMES.glob(f"{name}.*"))])
        (burst,) = harness.produce(1)
    assert (burst.offset, burst.samples.tolist()) == (4 * 7 * pass_tags, [1 + 2j, 3 + 4j, 5 + 6j, 7 + 8j])


def test_it_can_listen_and_ends_after_silence(source, plain_socket):
    with source(endpoint="tcp://127.0.0.1:0", bind=True, end_after_s=0.01) as harness:
        (sender := plain_socket(zmq.PUSH)).connect(harness.block.peer.endpoint)
        sender.send(messages(len(FLAT))[0])
        np.testing.assert_equal(assemble(harness.produce(99)), dict(enumerate(SAMPLES)))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"vlen": 11}, "vlen: expected a divisor"),
        ({"key": "iq"}, "key: only PUB/SUB"),
        ({"endpoint": "localhost:5555"}, "endpoint: .* is not an endpoint"),
        ({"link_file": "absent.npz"}, "link_file: absent.npz"),
    ],
)
def test_bad_parameters(source, ipc, params, message):
    with pytest.raises(InputError, match=message):
        source(**{"endpoint": ipc("unused"), **params})


@pytest.fixture
def play(gnuradio, tmp_path):
    def start(skipped=0, vlen=1, **options):
        np.save(tmp_path / "samples.npy", FLAT[skipped:])
        tags = [((n * SIZE - skipped) // vlen, 40 + n) for n in range(-(-skipped // SIZE), 6)]
        return gnuradio("play", file=str(tmp_path / "samples.npy"), tags=tags, vlen=vlen, **options)

    return start


@pytest.mark.parametrize("vlen", [1, 9])
def test_real_gnu_radio_joined_midway_for_a_count(source, play, vlen):
    with source(3, endpoint=play(skipped=SIZE + 900, vlen=vlen), vlen=vlen) as harness:
        np.testing.assert_equal(assemble(harness.produce(3)), {40 + n: SAMPLES[n] for n in (2, 3, 4)})
    assert harness.block.counters["samples_before_first_tag"] == SIZE - 900


def test_real_gnu_radio_without_tags(source, play):
    with source(6, endpoint=play(pass_tags=False), pass_tags=False) as harness:
        np.testing.assert_equal(assemble(harness.produce(6)), dict(enumerate(SAMPLES)))


@pytest.mark.parametrize(
    ("theirs", "ours", "message"),
    [
        ({"pass_tags": False}, {}, "pass_tags is true"),
        ({}, {"pass_tags": False}, "pass_tags is false"),
        ({"vlen": 2}, {}, "vlen is 1.*items of 16 bytes"),
        ({"floats": True}, {}, "vlen is 1.*items of 4 bytes"),
        ({}, {"vlen": 7}, "vlen is 7"),
        ({"tag_key": "start"}, {"end_after_s": 1}, "tag_key is 'subframe'.*'start'"),
    ],
)
def test_real_gnu_radio_with_a_wrong_setting(source, play, theirs, ours, message):
    with source(endpoint=play(**theirs), **ours) as harness, pytest.raises(InputError, match=message):
        harness.produce(6)
