import contextlib
import json
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risflow import InputError
from risflow.formats.gr_stream import StreamTag, decode_message, encode_message

FRAMES = Path(__file__).with_name("gnuradio_frames")
RECORDED = json.loads((FRAMES / "index.json").read_text())["stream"]
TAGGED = (FRAMES / "stream_push_tags_two.bin").read_bytes()


@pytest.mark.parametrize("name", RECORDED)
def test_frames_recorded_from_gnu_radio(name):
    case = RECORDED[name]
    data = (FRAMES / case["frames"][-1]).read_bytes()
    message = decode_message(data, case["pass_tags"], case["vlen"])
    assert message.samples.tolist() == [complex(*pair) for pair in case["samples_re_im"]]
    assert message.samples.flags.aligned
    assert message.offset == case.get("offset")
    assert [tuple(tag) for tag in message.tags] == [tuple(tag.values()) for tag in case.get("tags", [])]
    assert encode_message(*message) == data
    with pytest.raises(InputError, match=f"pass_tags is {str(not case['pass_tags']).lower()}"):
        decode_message(data, not case["pass_tags"], case["vlen"])
    with pytest.raises(InputError, match="vlen is 3"):
        decode_message(data, case["pass_tags"], 3)


def test_a_header_that_is_as_long_as_whole_samples_is_still_noticed():
    data = encode_message(np.ones(2), 0, [StreamTag(0, "subframe", 1, "xx")])
    assert len(data) % 8 == 0
    with pytest.raises(InputError, match="pass_tags is false"):
        decode_message(data, tags=False)


@pytest.mark.parametrize("rest", [bytes(29), bytes(range(29))])
def test_samples_that_start_like_a_header_are_samples(rest):
    assert decode_message(TAGGED[:3] + rest, tags=False).samples.tobytes() == TAGGED[:3] + rest


def test_too_many_tags_are_refused():
    with pytest.raises(InputError, match="limit of 4096 tags"):
        decode_message(TAGGED[:11] + struct.pack("<Q", 2**63))


OFFSETS = st.integers(0, 2**64 - 1)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    st.lists(st.complex_numbers(width=64, allow_nan=False), max_size=5),
    OFFSETS,
    st.lists(st.builds(StreamTag, OFFSETS, st.text(max_size=4), OFFSETS | st.none(), st.booleans()), max_size=3),
)
def test_a_message_comes_back(samples, offset, tags):
    message = decode_message(encode_message(np.array(samples), offset, tags))
    assert (message.samples.tolist(), message.offset, list(message.tags)) == (samples, offset, tags)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, len(TAGGED)), st.integers(0, 9), st.binary(max_size=9), st.booleans())
def test_an_edited_frame_is_refused_or_ends_in_its_samples(start, length, patch, tags):
    data = TAGGED[:start] + patch + TAGGED[start + length :]
    with contextlib.suppress(InputError):
        assert data.endswith(decode_message(data, tags).samples.tobytes())
