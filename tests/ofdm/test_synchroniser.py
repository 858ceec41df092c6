import numpy as np
import pytest

import ofdm_jig as jig
from ofdm_jig import RADIO, SMALL_SAMPLES, SURVEY, Receiver, estimates, random_edges, small
from radio_jig import relative_error
from risflow import Context, Flowgraph, InputError, Samples
from risflow.ofdm.synchroniser import Synchroniser

START, PPM = 4321.5, 3.0
FIRST = (15360 - START) * (1 + PPM * 1e-6)  # the first long prefix
EQUAL = {"cyclic_prefix_samples": 9}


def recording(subframes=5, source=(), channel=(), **radio):
    sender = small(
        {"data": True} | dict(source), channel, RADIO | {"start_sample": START, "reference_ppm": PPM} | radio
    )
    return sender, sender.received(subframes)


def scores_db(sender, tensors):
    """By subframe, of the records that are ok."""
    return {each.subframe: sender.score_db(each) for each in estimates(tensors) if each.status == "ok"}


@pytest.fixture(scope="module")
def usual():
    return recording(8)


def test_it_finds_and_tells_the_timing_and_the_offsets(usual):
    sender, values = usual
    receiver = Receiver(sender.stream)
    scores = scores_db(sender, tensors := receiver.tensors(sender.pieces(values)))
    assert list(scores) == list(range(7))
    assert max(scores.values()) < -35
    assert all(each.relative for each in estimates(tensors[:1]))
    lock = receiver.lock
    assert (lock.locked, lock.locks, lock.subframes, lock.lost_subframes) == (True, 1, 7, 0)
    assert lock.first_sample == pytest.approx(FIRST, abs=5)
    assert lock.subframe_sample - lock.first_sample == pytest.approx(6 * SMALL_SAMPLES * (1 + PPM * 1e-6), abs=0.03)
    assert lock.offset_hz == pytest.approx(-PPM * 30e3, abs=1200)  # the paths' Dopplers reach 1.1 kHz
    assert lock.offset_ppm == pytest.approx(PPM, abs=0.05)
    assert lock.clipped_share < 1e-4
    assert [each.subframes for each in receiver.states] == list(range(1, 8))


def test_pieces_of_any_length_give_the_same(usual):
    sender, values = usual
    whole, cut = (
        Receiver(sender.stream).tensors(sender.pieces(values, edges)) for edges in ([], random_edges(len(values)))
    )
    assert max(relative_error(a.y, b.y) for a, b in zip(whole, cut, strict=True)) < 1e-5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("prefixes", [{}, jig.EQUAL_PREFIXES], ids=["nr", "equal"])
def test_it_locks_within_two_subframes_at_0_db(prefixes, seed):
    assert jig.locks_rightly(seed, prefixes | {"data": seed == 1}, SURVEY)


@pytest.mark.parametrize(
    "source",
    [{"pilot_stride": 1, "data": False}, {"symbols": 2, "half_slots": 28}, {"half_slots": 6}, {"slots": 2}],
    ids=["side by side", "two symbols", "prefixes that fit no slot", "short subframes"],
)
def test_other_links(source):
    sender, values = recording(5, source)
    scores = scores_db(sender, Receiver(sender.stream, survey=SURVEY).tensors(sender.pieces(values)))
    assert len(scores) >= 4
    assert max(scores.values()) < -30


def test_a_carrier_and_samples_with_references_of_their_own():
    # The paths' slide shows within one subframe only on a band as wide as the paper's.
    sender = jig.Transmitter({"data": True}, radio=RADIO | {"reference_ppm": PPM})
    values, receiver = sender.received(3), Receiver(sender.stream)
    values *= np.exp(2j * np.pi * 150e3 / 122.88e6 * np.arange(len(values)))[:, None]
    scores = scores_db(sender, receiver.tensors(sender.pieces(values)))
    assert list(scores) == [0, 1]
    assert max(scores.values()) < -30
    assert receiver.lock.offset_ppm == pytest.approx(PPM, abs=0.5)


def test_a_tracker_sees_no_jump_while_the_windows_and_the_offset_are_corrected():
    sender, values = recording(60, {"data": False}, {"speed_kmh": 0}, reference_ppm=5, phase_noise_db=None)
    # The oscillator warms up by 10 Hz a subframe, and the windows move by nine samples.
    turns = 0.5 * 1e4 * (np.arange(len(values)) / 30.72e6) ** 2
    receiver = Receiver(sender.stream)
    tensors = receiver.tensors(sender.pieces((values * np.exp(2j * np.pi * turns)[:, None]).astype(np.complex64)))
    paths = [sorted(each.paths, key=lambda path: path.id) for each in estimates(tensors, track=True, paths=2)]
    assert {tuple(path.id for path in each) for each in paths} == {(0, 1)}
    assert np.abs(np.diff([each[0].delay_s for each in paths])).max() < 1e-9  # a sample lasts 33 ns
    assert np.abs(np.diff([each[0].doppler_hz for each in paths])).max() < 25
    assert receiver.states[-1].offset_hz > receiver.states[0].offset_hz
    assert (receiver.lock.locks, len(paths)) == (1, 59)


@pytest.mark.parametrize(
    ("source", "lost"),
    [({}, 1000), (EQUAL, 1000), (EQUAL, 7 * 137), ({}, 43), ({}, -500)],
    ids=["1000", "1000 with equal prefixes", "a half slot", "the pilots' period", "500 too many"],
)
def test_samples_lost_without_notice(source, lost):
    sender, values = recording(8, source)
    at = round(2.7 * SMALL_SAMPLES)
    receiver = Receiver(sender.stream, survey=SURVEY)
    scores = scores_db(sender, receiver.tensors(sender.pieces(np.concatenate([values[:at], values[at + lost :]]))))
    assert set(scores) >= {0, 1, 4, 5, 6}
    assert max(scores.values()) < -30
    assert receiver.lock.locks == 2


@pytest.mark.parametrize("marked", [False, True], ids=["by the offsets", "as NaN"])
def test_a_gap_with_notice_shifts_nothing(usual, marked):
    sender, values = usual
    start, stop = round(FIRST + 1.8 * SMALL_SAMPLES), round(FIRST + 4.1 * SMALL_SAMPLES)
    pieces, receiver = sender.pieces(values.copy(), [start, stop]), Receiver(sender.stream)
    pieces[1].values[:] = np.nan
    tensors = receiver.tensors(pieces if marked else pieces[::2])
    shares = [0 if each.missing is None else each.missing.mean() for each in tensors]
    assert shares == pytest.approx([0, 0.2, 1, 1, 0.1, 0, 0], abs=0.01)
    scores = scores_db(sender, tensors)
    assert (list(scores), receiver.lock.locks) == ([0, 1, 4, 5, 6], 1)
    assert max(scores.values()) < -35


def noise(count, scale=1.0):
    return (scale * np.random.default_rng(0).standard_normal((count, 6), np.float32)).view(np.complex64)


def test_a_signal_that_comes_late_fades_and_comes_back(capsys):
    sender, values = recording(8, start_sample=0, dc_offset_db=None)
    quiet = noise(2 * SMALL_SAMPLES, 0.1 * values.std())
    values[2 * SMALL_SAMPLES : 4 * SMALL_SAMPLES] = quiet
    receiver = Receiver(sender.stream)
    scores = scores_db(sender, tensors := receiver.tensors(sender.pieces(np.vstack([quiet[:50_001], values]))))
    assert (len(tensors), list(scores)) == (8, [0, 1, 4, 5, 6, 7])
    assert max(scores.values()) < -35
    assert [each.locked for each in receiver.states] == [number in scores for number in range(8)]
    assert "no lock for some subframes" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["noise", "silence", "tone", "too short"])
def test_without_the_signal_it_says_no_lock(usual, kind, capsys):
    sender, values = usual
    tone = np.exp(2j * np.pi * 4 / 128 * np.arange(70_000))[:, None].astype(np.complex64) + noise(70_000, 0.1)
    values = {"noise": noise(70_000), "silence": 0 * tone, "tone": tone, "too short": values[:999]}[kind]
    receiver = Receiver(sender.stream)
    assert receiver.tensors(sender.pieces(values)) == []
    assert not receiver.lock.locked
    assert "no lock: " in capsys.readouterr().err


def test_clipping_is_told(capsys):
    sender, values = recording(3, headroom_db=-10)
    receiver = Receiver(sender.stream)
    receiver.tensors(sender.pieces(values))
    assert receiver.lock.clipped_share == pytest.approx(np.mean(np.abs(values.view(np.float32)) > 0.999), rel=0.3)
    assert "clipped" in capsys.readouterr().err


def test_refusals(usual):
    sender, values = usual
    with pytest.raises(InputError, match=r"expected 3 channels .*got 1"):
        Receiver(sender.stream).tensors([Samples(link=sender.link, offset=0, values=values[:, :1])])
    with pytest.raises(InputError, match="redraw_seed"):
        Receiver(small({"redraw": True}).stream)
    with pytest.raises(InputError, match=r"survey\.ris_aoa"):
        Receiver(sender.stream, survey={"ris_aoa": 1})


def test_the_flowgraph_radio():
    metrics = Flowgraph.load("radio").run(5, quiet=True, in_process=True)["metrics"]
    assert metrics["status"] == {"ok": 4}
    assert metrics["nmse_db"] < -35
    assert metrics["lock"]["offset_ppm"] == pytest.approx(1.5, abs=0.1)


def test_the_surveys_calibration_is_sought_beside_the_flowgraph(tmp_path):
    (tmp_path / "gains.npz").touch()
    block = Synchroniser(Synchroniser.Params(survey={"calibration": "gains.npz"}), Context(directory=tmp_path))
    block.check({"in": None})
    assert block._survey.calibration == str(tmp_path / "gains.npz")
