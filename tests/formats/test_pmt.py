import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risflow import InputError
from risflow.formats import pmt
from risflow.inputs import limits

FRAMES = Path(__file__).with_name("gnuradio_frames")
RECORDED = json.loads((FRAMES / "index.json").read_text())["pmt"]


def plain(value):
    """As index.json spells values."""
    if isinstance(value, pmt.Pair):
        is_pdu = isinstance(value.cdr, np.ndarray)
        return {"meta": value.car or {}, "data": plain(value.cdr)} if is_pdu else [value.car, value.cdr]
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(each) for each in value]
    return [value.real, value.imag] if np.iscomplexobj(value) else value


@pytest.mark.parametrize("name", RECORDED)
def test_frames_recorded_from_gnu_radio(name):
    data = (FRAMES / RECORDED[name]["file"]).read_bytes()
    value = pmt.decode(data)
    assert plain(value) == (None if name == "dict_empty" else RECORDED[name]["value"])
    # Python has one kind of integer and of list.
    if name not in ("uint64_small", "list"):
        assert pmt.encode(value) == data
    for length in range(len(data)):
        with pytest.raises(InputError):
            pmt.decode(data[:length])


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False)
    | st.complex_numbers(allow_nan=False)
    | st.text(max_size=5)
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=3), inner, min_size=1, max_size=3)
        | st.builds(pmt.Pair, inner, st.integers(0, 9))
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(VALUES)
def test_a_value_comes_back_with_its_types_and_order(value):
    assert repr(pmt.decode(pmt.encode(value))) == repr(value)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.integers(0, 14), max_size=24).map(bytes))
def test_any_bytes_are_refused_or_can_be_written_again(data):
    with contextlib.suppress(InputError):
        value = pmt.decode(data)
        assert repr(pmt.decode(pmt.encode(value))) == repr(value)


def test_a_long_list_or_dict_is_not_deep():
    assert pmt.decode(b"\7\0" * 5000 + b"\6") == [True] * 5000
    table = {str(n): n for n in range(5000)}
    assert pmt.decode(pmt.encode(table)) == table


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\x08\0\0\0\1" * (limits.MAX_PMT_DEPTH + 1) + b"\6", "nested past the limit"),
        (b"\7" * 100_000, "nested past the limit"),
        (b"\7\0" * 1000 + b"\0", "nested past the limit"),
        (b"\x08\xff\xff\xff\xff" + bytes(100_000), "limit of 65536 values"),
        (b"\x0a\x0b\xff\xff\xff\xff\1\0", "cut short"),
        (b"\x0a\x40\0\0\0\0\1\0", "no type of uniform vector"),
        (b"\x63", "no PMT type"),
        (b"\0\0", "1 bytes follow"),
    ],
    ids=range(8),
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        pmt.decode(data)


@pytest.mark.parametrize("value", [2**64, "x" * 2**16, np.array(["a"]), {1}], ids=type)
def test_what_pmt_cannot_hold_is_refused(value):
    with pytest.raises(InputError, match="cannot hold"):
        pmt.encode(value)
