"""New beams and patterns in every subframe, from the source to a recording."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

from radio_jig import SMALL, SMALL_LINK, Chain, relative_error
from risflow import InputError, LinkSettings, RecordingWriter, cascade_nmse, make_estimator, open_capture, pilot_tensor
from risflow.model.redraw import redrawn

REDRAW = SMALL | {"redraw": True}


def test_each_entry_turns_by_the_phase_that_the_docs_give():
    link = replace(SMALL_LINK, redraw_seed=7)
    word = int.from_bytes(hashlib.shake_128(b"Xi 7 3").digest(16)[14:], "little")  # row 1, column 2, of 5 columns
    turn = redrawn(link, 3).ris_patterns[1, 2] / link.ris_patterns[1, 2]
    assert turn == pytest.approx(np.exp(2j * np.pi * word / 65536))
    assert redrawn(link, 0).same_as(SMALL_LINK)
    assert redrawn(SMALL_LINK, 3) is SMALL_LINK


def test_subframes_are_unrelated_and_a_one_bit_ris_keeps_its_two_states():
    link = replace(LinkSettings(ris_bits=1).draw(np.random.default_rng(0)), redraw_seed=1)
    one, other = redrawn(link, 1), redrawn(link, 2)
    np.testing.assert_allclose(one.ris_patterns**2, 1, atol=1e-12)
    for name in ("precoder", "combiner", "ris_patterns"):
        turns = getattr(one, name) / getattr(other, name)
        assert abs(turns.mean()) < 3 / np.sqrt(turns.size)


def test_the_channel_passes_each_subframe_through_its_own_set_up():
    chain = Chain(REDRAW, {"snr_db": float("inf")})
    for tensor, truth in zip(chain.tensors(3), chain.truths, strict=True):
        assert relative_error(tensor.y, pilot_tensor(redrawn(chain.link, tensor.subframe), truth.paths)) < 1e-5
    assert relative_error(tensor.y, pilot_tensor(chain.link, truth.paths)) > 0.5


def test_the_runs_seed_gives_the_draws():
    first, again, other = (Chain(REDRAW, seed=seed).link for seed in (1, 1, 2))
    assert first.redraw_seed == again.redraw_seed != other.redraw_seed


def test_a_recording_replays_with_the_right_set_ups(tmp_path):
    chain, estimator = Chain({"redraw": True}), make_estimator()
    with RecordingWriter(tmp_path / "drive", chain.link) as writer:
        for tensor in chain.tensors(4)[2:]:
            writer.write(tensor.y, subframe=tensor.subframe)
    with open_capture(tmp_path / "drive") as capture:
        found = [estimator.estimate(each.y, capture.link, subframe=each.number) for each in capture.subframes()]
    for record, truth in zip(found, chain.truths[2:], strict=True):
        assert cascade_nmse(chain.link, truth.paths, record.to_paths(), pilot_band=True) < 1e-4


def test_a_window_cannot_span_two_draws():
    with pytest.raises(InputError, match="window: with redrawn"):
        Chain(REDRAW, buffer={"window": 8})
