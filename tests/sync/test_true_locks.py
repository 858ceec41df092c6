"""A lock is right, or there is none and a reason."""

import re
from dataclasses import replace

import numpy as np
import pytest

import ofdm_jig as jig
import risflow as rf
from ofdm_jig import RADIO, SMALL_SAMPLES, SURVEY, Receiver, estimates, small
from risflow.formats.link_file import write_link

START, RATE_HZ = 4321.5, 30.72e6


def recording(source=(), ppm=3.0):
    sender = small({"data": True} | dict(source), radio=RADIO | {"start_sample": START, "reference_ppm": ppm})
    return sender, sender.received(2)


def wave(frequency_hz, values):
    return np.exp(2j * np.pi * frequency_hz / RATE_HZ * np.arange(len(values)))[:, None].astype(np.complex64)


def right_lock(sender, values, ppm=3.0, most_db=-30, **settings):
    receiver = Receiver(sender.stream, survey=SURVEY, **settings)
    (record,) = estimates(receiver.tensors(sender.pieces(values)))
    assert sender.score_db(record) < most_db
    assert receiver.lock.offset_ppm == pytest.approx(ppm, abs=1)
    return receiver.lock


def refusal(sender, values, **settings):
    receiver = Receiver(sender.stream, **settings)
    assert receiver.tensors(sender.pieces(values[:SMALL_SAMPLES])) == []
    return receiver.lock.describe()


@pytest.fixture(scope="module")
def usual():
    return recording()


@pytest.mark.parametrize(
    ("source", "ppm", "inverted"),
    [
        ({}, -100, False),
        ({}, 61, True),
        ({"pilot_stride": 1, "pilot_offset": 0}, 17, True),
        ({"pilots": 80, "pilot_stride": 1, "pilot_offset": 20}, -45, False),
        ({"symbols": 2, "half_slots": 28}, 0, True),
    ],
    ids=["100 ppm", "inverted", "at the band's edge", "many pilots", "only the patterns tell the way up"],
)
def test_any_crystal_either_way_up(source, ppm, inverted):
    sender, values = recording(source, ppm)
    lock = right_lock(sender, values.conj() if inverted else values, ppm)
    assert lock.offset_hz == pytest.approx(-ppm * 30e3, abs=2e3)
    assert lock.inverted == inverted == ("the spectrum was inverted" in lock.describe())


@pytest.mark.parametrize("seed", [8, 39], ids=["a misplaced long prefix", "one path fits a wrong start best"])
def test_starts_that_mislead(seed):
    assert jig.locks_rightly(seed, {"data": seed == 39}, {}, 100)


def test_a_mistuned_radio_is_followed_and_told_of(usual, capsys):
    sender, values = usual
    assert right_lock(sender, values * wave(1.44e6, values)).offset_hz == pytest.approx(1.35e6, abs=2e3)
    assert re.search(r"\+14\d\d kHz from where the sample clock puts it", capsys.readouterr().err)


def test_the_settings_bound_the_search(usual):
    sender, values = usual
    reason = refusal(sender, values * wave(1.41e6, values), max_offset_ppm=10)
    assert re.search(r"lie \+13[12]\d kHz \(44 ppm\) off", reason)
    assert "do not follow X" in refusal(sender, values.conj(), inverted=False)


def test_tones_are_subtracted_and_named(usual):
    sender, values = usual
    tones = values.std() * (10 * wave(2.5e6, values) + 3 * wave(-3.1234e6, values))
    assert right_lock(sender, values + tones).tone_hz == pytest.approx(2.5e6, abs=10)


@pytest.mark.parametrize("fault", ["droop", "skew", "gain step"])
def test_a_receivers_own_response_does_not_stop_a_lock(usual, fault):
    sender, values = usual
    turns = np.fft.fftfreq(len(values))[:, None]
    response = {"droop": np.sinc(turns) ** 8, "skew": np.exp(-2j * np.pi * turns * [0, 1, 0.5])}.get(fault, 1)
    values = np.fft.ifft(np.fft.fft(values, axis=0) * response, axis=0)
    values[20_000:] *= 0.7 if fault == "gain step" else 1
    receiver = Receiver(sender.stream)
    assert len(receiver.tensors(sender.pieces(values.astype(np.complex64)))) == 1
    assert receiver.lock.first_sample == pytest.approx(15360 - START, abs=5)


def test_phase_compensation_needs_its_key(usual, tmp_path):
    sender, values = recording({"phase_compensation_hz": 30e9})
    right_lock(sender, values)
    assert "needs the link's key phase_compensation_hz" in refusal(usual[0], values)
    assert "does not apply" in refusal(sender, usual[1])
    for link, version in (sender.link, 2), (replace(sender.link, phase_compensation_hz=None), 1):
        write_link(path := tmp_path / "link.npz", link)
        assert rf.read_link(path).same_as(link)
        assert np.load(path)["risflow_link_version"] == version


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("noise", 1),
        ("tones", 3),
        ("other link", 0),
        ("other grid", 2),
        ("other grid", 4),
        ("misread", 2),
        ("misread", 4),
    ],
)
def test_nothing_else_locks(kind, seed):
    assert not jig.locks_on_foreign(kind, seed, small, SMALL_SAMPLES)


@pytest.mark.parametrize("source", [{}, {"pilot_stride": 1, "pilot_offset": 56}], ids=["wide", "around the carrier"])
def test_i_and_q_a_sample_apart_do_not_lock(source):
    sender, values = recording(source)
    for lag, sign in (1, 1), (-1, -1):
        assert "paired wrongly" in refusal(sender, values.real + sign * 1j * np.roll(values.imag, lag, axis=0))


def test_a_poor_mixer_is_not_taken_for_a_wrong_pairing():
    sender, values = recording({"pilot_stride": 1, "pilot_offset": 60})
    for image in 0.1j, -0.1j:
        assert Receiver(sender.stream).tensors(sender.pieces(values + image * values.conj()))


def test_i_paired_with_the_next_channels_q_does_not_lock(usual):
    sender, values = usual
    shifted = np.roll(values.view(np.float32), 1).view(np.complex64)
    assert refusal(sender, shifted).startswith("no lock")


def test_a_ghost_of_the_last_symbol_is_not_taken_for_a_path():
    # At 960 kHz the odd prefix is so long that it leaves one while it is out of place.
    source = {"data": True, "scs_hz": 960e3, "slot_period_s": 62.5e-6}
    sender = jig.Transmitter(source, {"delay_range_s": (5e-9, 65e-9)}, RADIO | {"reference_ppm": 1.5})
    tensors = Receiver(sender.stream, survey=SURVEY).tensors(sender.pieces(sender.received(3)))
    assert sender.score_db(estimates(tensors[:1])[0]) < -45


def test_a_slow_ris_beside_a_stronger_direct_path():
    source = {"streams": 1, "bs_antennas": 1, "ms_antennas": 1, "symbols": 300, "slots": 1, "subcarriers": 64}
    source |= {"pilot_stride": 2, "pilot_offset": 15, "cyclic_prefix_samples": 8, "carrier_hz": 5.5e9}
    sender = small(source, {"paths": 1, "speed_kmh": 0})
    sent = np.concatenate([each.values for each in sender.waveform(4)])
    through = np.concatenate([each.values for each in sender.channel.run(sender.pieces(sent))])[: len(sent)]
    values = through + np.roll(sent, 2, axis=0) * (3 * through.std() / sent.std())
    receiver = Receiver(sender.stream, survey=SURVEY | {"direct_paths": True})
    assert len(receiver.tensors(sender.pieces(values[50_000:]))) == 3
    assert receiver.lock.first_sample == pytest.approx(8 * 300 * 72 - 50_000, abs=8)
