from dataclasses import replace

import numpy as np
import pytest

from radio_jig import SMALL_LINK
from risflow.errors import InputError
from risflow.messages import Slots, Stream
from risflow.model.frame import Layout
from risflow.runtime import Harness
from risflow.tensor_buffer import TensorBuffer

PILOTS = np.random.default_rng(0).standard_normal((24, 5, 2, 3, 12), np.float32).view(np.complex64)


def pieces(count, start=0, stop=24, link=SMALL_LINK):
    return [Slots(link=link, first_slot=n, pilots=PILOTS[n : min(n + count, stop)]) for n in range(start, stop, count)]


def stacked(slots):
    y = np.empty((6, 5, 6, len(slots)), slots.dtype)
    for slot, half, symbol, stream in np.ndindex(slots.shape[:4]):
        y[symbol * 3 + stream, half, :, slot] = slots[slot, half, symbol, stream]
    return y


@pytest.mark.parametrize("count", [1, 3, 4, 24])
@pytest.mark.parametrize(("window", "hop"), [(None, None), (8, 2), (2, 7), (9, 9)])
def test_windows_are_the_same_whole_or_in_pieces(count, window, hop):
    tensors = Harness(TensorBuffer, {"window": window, "hop": hop}).run(pieces(count))
    window, hop = window or 4, hop or 4
    starts = range(0, 25 - window, hop)
    assert [tensor.subframe for tensor in tensors] == list(range(len(starts)))
    for tensor, start in zip(tensors, starts, strict=True):
        assert (tensor.link.slots, tensor.time_s, tensor.missing) == (window, pytest.approx(start * 125e-6), None)
        np.testing.assert_array_equal(tensor.y, stacked(PILOTS[start : start + window]))


def test_no_window_spans_a_gap_or_a_change_of_set_up():
    slots = pieces(2, 0, 8) + pieces(2, 10, 18) + pieces(2, 18, 24, replace(SMALL_LINK, scs_hz=120e3))
    tensors = Harness(TensorBuffer, {"hop": 2}).run(slots)
    assert [2 * tensor.subframe for tensor in tensors] == [0, 2, 4, 10, 12, 14, 18, 20]
    assert [tensor.link.scs_hz for tensor in tensors[-3:]] == [480e3, 120e3, 120e3]


def test_holes_keep_their_place():
    slots, missing = pieces(4, stop=12), np.zeros(PILOTS.shape, bool)
    missing[5, 2, 1, 0, 3] = True
    slots[1].missing = missing[4:8]
    tensors = Harness(TensorBuffer, {"hop": 2}).run(slots)
    assert [tensor.missing is not None for tensor in tensors] == [False, True, True, False, False]
    np.testing.assert_array_equal(tensors[1].missing, stacked(missing[2:6]))


def test_the_check_describes_the_window_and_refuses_one_across_steered_subframes():
    described = Harness(TensorBuffer, {"window": 8}, streams={"in": Stream(link=SMALL_LINK)}).descriptions
    assert described["out"].link.slots == 8
    with pytest.raises(InputError, match="window: between steered subframes"):
        Harness(TensorBuffer, {"window": 8}, streams={"in": Stream(link=SMALL_LINK, layout=Layout(training_share=0.5))})
