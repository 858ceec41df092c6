import numpy as np
import pytest

from ofdm_jig import CHANNEL, SMALL, SMALL_CHANNEL, SMALL_SAMPLES, Receiver, random_edges, small
from radio_jig import Chain, relative_error
from risflow import InputError
from risflow.model.signal import cascades, phasors
from risflow.model.timeline import Timeline

PARKED = {"speed_kmh": 0, "snr_db": np.inf}


def pilots(sender, subframes=1):
    receiver = Receiver(sender.stream, first_sample=0, remove_dc=False)
    return receiver.tensors(sender.pieces(sender.received(subframes)))


def from_the_channel_block(channel, subframes=1):
    source = SMALL | {"physical": 1, "slot_period_s": 250e-6, "data": True}
    return Chain(source, CHANNEL | SMALL_CHANNEL | channel).tensors(subframes)


@pytest.mark.parametrize("delays_s", [(0, 1e-9), (20e-9, 250e-9), (285e-9, 292e-9)])
def test_a_perfect_radio_gives_the_pilots_of_the_channel_block(delays_s):
    channel = PARKED | {"delay_range_s": delays_s}
    for found, expected in zip(
        pilots(small({"data": True}, channel), 2), from_the_channel_block(channel, 2), strict=True
    ):
        assert not found.link.relative
        assert relative_error(found.y, expected.y) < 1e-4


def test_a_delay_past_the_prefix_interferes():
    channel = PARKED | {"delay_range_s": (900e-9, 1000e-9)}
    assert relative_error(pilots(small({"data": True}, channel))[0].y, from_the_channel_block(channel)[0].y) > 0.03


def test_each_sample_is_the_sum_over_paths_and_subcarriers_at_its_own_time():
    start, ppm = 1234.56, 4.0
    sender = small({"data": True}, {"snr_db": np.inf, "speed_kmh": 100}, {"start_sample": start, "reference_ppm": ppm})
    link, timeline, (grid,) = sender.link, Timeline(sender.link), sender.source.produce(1)
    values = np.concatenate([each.values for each in sender.channel.run(sender.modulator.run([grid]))])
    rays, k = cascades(link, sender.channel.block._motion.paths(0)), np.arange(1, 129)
    ratios, starts = link.frequency_ratios(k), timeline.start(np.arange(225))
    at_bs = phasors(link.bs_array, rays.at_bs.value, ratios) @ link.precoder
    at_ris = phasors(link.ris_array, rays.ris_leads, ratios, legs=2) @ link.ris_patterns
    at_vehicle = phasors(link.ms_array, rays.at_vehicle.value, ratios) @ link.combiner
    numbers = np.random.default_rng(0).integers(0, 29000, 200)
    expected = np.zeros((200, 3), complex)
    for row, sent in zip(expected, start + numbers / (1 + ppm * 1e-6), strict=True):
        time_s = sent / timeline.rate_hz
        for ray, (delay_s, doppler_hz, gain) in enumerate(zip(rays.delay_s, rays.doppler_hz, rays.gain, strict=True)):
            symbol = np.searchsorted(starts, sent - delay_s * timeline.rate_hz, "right") - 1
            delay_s -= doppler_hz / link.carrier_hz * (time_s - link.subframe_period_s / 2)
            turns = (k - 64) * (sent - timeline.body(symbol)) / 128 - k * link.scs_hz * delay_s
            turns += doppler_hz * (time_s + link.slot_period_s / 2) - ppm * 1e-6 * link.carrier_hz * time_s
            beam = (at_bs[:, ray] * grid.symbols.reshape(-1, 3, 128)[symbol].T).sum(axis=1)
            weights = gain * beam * at_ris[:, ray, symbol // 7 % 8] * np.exp(2j * np.pi * turns)
            row += weights @ at_vehicle[:, ray] / np.sqrt(128)
    assert relative_error(values[numbers], expected) < 1e-3


def test_the_waveform_may_come_in_any_pieces():
    radio = {"start_sample": "random", "reference_ppm": 3, "phase_noise_db": 0, "dc_offset_db": -20, "bits": 10}
    sender = small(radio=radio)
    waveform = np.concatenate([each.values for each in sender.waveform(3)])
    found = sender.channel.run(sender.pieces(waveform, random_edges(len(waveform))))
    np.testing.assert_array_equal(np.concatenate([each.values for each in found]), small(radio=radio).received(3))
    assert [each.offset for each in found[1:]] == np.cumsum([len(each.values) for each in found[:-1]]).tolist()


def test_the_snr_is_that_of_the_pilots_whatever_the_waveforms_scale():
    clean, noisy = (pilots(small(channel={"snr_db": snr_db}, modulator={"peak": 0.1}))[0].y for snr_db in (np.inf, 10))
    assert relative_error(noisy, clean) == pytest.approx(10**-0.5, rel=0.03)


def test_what_the_radio_adds():
    clean = small(channel=PARKED).received(1)[:SMALL_SAMPLES]
    rms = np.sqrt(np.mean(np.abs(clean) ** 2))
    offset, turned, coarse = (
        small(channel=PARKED, radio=radio).received(1)[:SMALL_SAMPLES]
        for radio in ({"dc_offset_db": -20}, {"phase_noise_db": 0}, {"bits": 6, "headroom_db": 3})
    )
    np.testing.assert_allclose(np.abs(offset - clean), 0.1 * rms, rtol=0.01)
    np.testing.assert_allclose(np.abs(turned), np.abs(clean), rtol=1e-4)
    assert 0.01 < relative_error(turned, clean) < 1
    steps = 32 * coarse.view(np.float32)
    assert (steps == steps.round()).all()
    assert np.abs(steps - 32 * 10**-0.15 / np.abs(clean).max() * clean.view(np.float32)).max() < 0.51


def test_a_start_just_before_a_subframes_end_does_not_set_the_gain_by_one_pattern():
    values = small(channel=PARKED, radio={"start_sample": SMALL_SAMPLES - 300, "bits": 12}).received(2)
    assert np.abs(values).max() == pytest.approx(10 ** (-6 / 20), rel=0.02)


def test_the_papers_model_has_no_samples():
    with pytest.raises(InputError, match="physical"):
        small({"physical": 0})
