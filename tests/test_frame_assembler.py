from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio_jig import SMALL_LINK
from risflow.frame_assembler import FrameAssembler
from risflow.messages import Burst, Tag
from risflow.model.frame import Layout
from risflow.runtime import Harness

SIZE = 720
STREAM = np.arange(1, 12 * SIZE + 1).astype(np.complex64)  # each sample tells its place, and none is 0


def cut(size, start=0, stop=4 * SIZE, samples=STREAM, tags=(), **fields):
    def burst(at):
        part = samples[at : min(at + size, stop)]
        within = tuple(tag for tag in tags if at <= tag.offset < at + len(part))
        return Burst(**{"link": SMALL_LINK, "offset": at, "samples": part, "tags": within} | fields)

    return [burst(at) for at in range(start, stop, size)]


def assemble(bursts, **params):
    """The subframes' numbers, their samples in one row, and the counters."""
    assembler = Harness(FrameAssembler, params)
    slots = assembler.run(bursts)
    for each in slots:
        np.testing.assert_array_equal(False if each.missing is None else each.missing, each.pilots == 0)
    samples = np.concatenate([each.pilots.ravel() for each in slots]) if slots else []
    return [each.first_slot / 4 for each in slots], samples, +assembler.block.counters


@pytest.mark.parametrize("size", [1, 7, 180, 719, 720, 721, 4 * SIZE])
def test_bursts_of_any_size_give_the_same_slots(size):
    numbers, samples, counters = assemble(cut(size))
    assert (numbers, counters) == ([0, 1, 2, 3], {})
    np.testing.assert_array_equal(samples, STREAM[: 4 * SIZE])


def test_a_subframe_leaves_with_its_last_sample():
    assembler = Harness(FrameAssembler)
    assert [len(assembler.feed(burst)) for burst in cut(360)] == [0, 1] * 4


def test_lost_bursts_are_counted_and_shift_nothing():
    bursts, expected = cut(100), STREAM[: 4 * SIZE].copy()
    del bursts[14:16], bursts[3]
    expected[300:400] = expected[1400:1600] = 0
    _, samples, counters = assemble(bursts)
    np.testing.assert_array_equal(samples, expected)
    assert counters == {"lost_bursts": 3, "lost_samples": 300, "incomplete_subframes": 3}


def test_a_wholly_lost_subframe_keeps_its_number():
    bursts = cut(SIZE)
    numbers, samples, _ = assemble(bursts[:1] + bursts[2:])
    assert numbers == [0, 1, 2, 3]
    assert not samples[SIZE : 2 * SIZE].any()


@pytest.mark.parametrize(
    ("order", "counted"),
    [
        ([0, 1, 1, 2, 3, 2, 4, 5, 0, 6, 7], {"repeated_bursts": 3}),
        ([1, 0, 2, 5, 4, 3, 6, 7], {"reordered_bursts": 3}),
    ],
)
def test_repeats_and_disorder_are_counted_and_mended(order, counted):
    bursts = cut(360)
    _, samples, counters = assemble([bursts[n] for n in order])
    np.testing.assert_array_equal(samples, STREAM[: 4 * SIZE])
    assert counters == counted


def test_a_burst_that_comes_too_late_is_dropped():
    bursts = cut(360)
    _, samples, counters = assemble([bursts[n] for n in (0, 2, 3, 4, 1, 5, 6, 7)], reorder_bursts=1)
    assert not samples[360:720].any()
    assert counters == {"lost_bursts": 1, "lost_samples": 360, "incomplete_subframes": 1, "late_bursts": 1}


def test_an_empty_burst_ends_the_wait():
    assembler = Harness(FrameAssembler)
    assert not assembler.feed(cut(360)[0])
    assert len(assembler.feed(Burst(link=SMALL_LINK, offset=SIZE, samples=STREAM[:0]))) == 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(size=st.integers(50, 1500), seed=st.integers(0, 1000), patience=st.sampled_from([0, 2, 8]))
def test_under_any_faults_a_sample_is_in_its_place_or_missing(size, seed, patience):
    rng, bursts = np.random.default_rng(seed), cut(size, stop=8 * SIZE)
    copies = np.repeat(np.arange(1, len(bursts) - 1), rng.choice([0, 1, 2], len(bursts) - 2, p=[0.1, 0.8, 0.1]))
    order = [0, *copies[np.argsort(np.arange(len(copies)) + rng.uniform(0, 2.5, len(copies)))], len(bursts) - 1]
    numbers, samples, counters = assemble([bursts[n] for n in order], reorder_bursts=patience)
    assert numbers == list(range(8))
    np.testing.assert_array_equal(samples[samples != 0], STREAM[: 8 * SIZE][samples != 0])
    assert counters["lost_samples"] == np.count_nonzero(samples == 0)
    if patience == 8:
        assert np.count_nonzero(samples) == sum(len(bursts[n].samples) for n in set(order))


@pytest.mark.parametrize(("size", "again"), [(100, 3), (720, 3), (5000, 3), (100, 1), (100, 6), (5000, 6)])
def test_a_restart_of_the_numbering_is_noticed_and_loses_nothing(size, again, capsys):
    second = cut(size, stop=again * SIZE, samples=-STREAM)
    numbers, samples, counters = assemble(cut(size) + second)
    assert (numbers, counters) == (list(range(4 + again)), {"numbering_restarts": 1})
    np.testing.assert_array_equal(samples, np.append(STREAM[: 4 * SIZE], -STREAM[: again * SIZE]))
    assert "restarted its numbering" in capsys.readouterr().err


@pytest.mark.parametrize(("size", "start"), [(100, 0), (720, 0), (720, 720)])
def test_a_restart_that_sends_the_same_samples_again_is_told_by_its_length(size, start):
    numbers, samples, counters = assemble(cut(size, stop=8 * SIZE) + cut(size, start, 7 * SIZE))
    assert (numbers, counters) == (list(range(15 - start // SIZE)), {"numbering_restarts": 1})
    np.testing.assert_array_equal(samples[8 * SIZE :], STREAM[start : 7 * SIZE])


@pytest.mark.parametrize("before", [500, 720, 1000])
def test_an_early_restart_is_told_from_a_repeat_by_its_samples(before):
    numbers, samples, counters = assemble(cut(100, stop=before) + cut(100, stop=2 * SIZE, samples=-STREAM))
    assert counters["numbering_restarts"] == 1
    assert numbers == list(range(-(-before // SIZE) + 2))
    np.testing.assert_array_equal(samples[-2 * SIZE :], -STREAM[: 2 * SIZE])


def test_a_wild_offset_costs_no_memory():
    wild = Burst(link=SMALL_LINK, offset=SIZE * 10**12, samples=STREAM[:SIZE])
    numbers, _, counters = assemble([*cut(SIZE, stop=SIZE), wild])
    assert (numbers, counters) == ([0, 10**12], {"skipped_subframes": 10**12 - 1})


@pytest.mark.parametrize("size", [1, 333, 4000])
@pytest.mark.parametrize("numbered", [False, True])
def test_joining_midway_it_starts_at_the_first_tag(size, numbered):
    tags = [Tag(50 + n * SIZE, 40 + n if numbered else None) for n in range(5)]
    numbers, samples, counters = assemble(cut(size, 300, 50 + 4 * SIZE, tags=tags, aligned=False))
    assert numbers == ([41, 42, 43] if numbered else [0, 1, 2])
    np.testing.assert_array_equal(samples, STREAM[50 + SIZE : 50 + 4 * SIZE])
    assert counters == {"samples_before_first_tag": 470}


def test_after_a_slip_upstream_the_next_tag_mends_the_stream():
    tags = [Tag(0), Tag(SIZE), Tag(2 * SIZE - 5)]
    numbers, samples, counters = assemble(cut(100, stop=3 * SIZE - 5, tags=tags, aligned=False))
    assert (numbers, counters["slips"]) == ([0, 1, 2], 1)
    assert not samples[SIZE : 2 * SIZE].any()
    np.testing.assert_array_equal(samples[2 * SIZE :], STREAM[2 * SIZE - 5 :][:SIZE])


def test_a_stream_without_tags_is_reported(capsys):
    assert not assemble(cut(SIZE, stop=6 * SIZE, aligned=False))[0]
    assert "no tag says where a subframe starts" in capsys.readouterr().err


def test_a_new_link_set_up_counts_on():
    other = replace(SMALL_LINK, carrier_hz=28e9)
    slots = Harness(FrameAssembler).run(cut(500, stop=2 * SIZE) + cut(500, stop=SIZE, link=other))
    assert [(each.first_slot, each.link.carrier_hz) for each in slots] == [(0, 30e9), (4, 30e9), (8, 28e9)]


@pytest.mark.parametrize(("share", "training", "with_data", "streams"), [(1, [0, 1], [0, 1], 3), (0.5, [0], [1], 1)])
def test_pilots_are_parted_from_data(share, training, with_data, streams):
    grid = STREAM[: 2 * 1920].reshape(2, 4, 5, 2, 3, 16)
    assembler = Harness(FrameAssembler)
    slots = assembler.run(cut(777, stop=grid.size, layout=Layout(data=True, training_share=share)))
    np.testing.assert_array_equal([each.pilots for each in slots], grid[training][..., 1:12:2])
    data = np.delete(grid[with_data][..., :streams, :], np.s_[1:12:2], axis=-1)
    np.testing.assert_array_equal([each.samples for each in assembler.emitted["data"]], data)
