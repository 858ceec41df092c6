"""The rates of the metrics, through the real source, channel and receivers, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from radio_jig import listed, record_of
from risflow.frame_assembler import FrameAssembler
from risflow.link.controller import Controller
from risflow.link.metrics import LinkMetrics
from risflow.link.receiver import Receiver
from risflow.model.paths import Paths
from risflow.ris_channel import RisChannel
from risflow.runtime import Harness
from risflow.source import NomaSource

FLAT = Paths(bs_aod_rad=1, ris_aoa_rad=-2, ms_aoa_rad=1, ris_aod_rad=-1, delay_s=0, doppler_hz=0, gain=1)
# Three subframes of four carry data, in 448 symbols of 1/480 ms a millisecond, on 224 subcarriers of 256.
SHARE_OF_AIR = 3 / 4 * 448 / 480 * 224 / 256


def metrics(snrs, turn_rad=0.0, **settings):
    """The controller knows the flat channel, but for a turn of its phase. Perfect beams have a gain of 1."""
    source = Harness(NomaSource, {"data": True, "slot_period_s": 125e-6, "training_share": 0.25} | settings)
    stream, grids = source.descriptions["out"], source.produce(4)
    controller = Harness(Controller, {"delay_subframes": 1}, streams={"far": stream, "near": stream})
    controller.feed(record := record_of(replace(FLAT, gain=np.exp(1j * turn_rad))))
    steerings = controller.feed(record, port="near")
    sink = Harness(LinkMetrics, {"interval_s": np.inf}, streams={"sent": stream})
    sink.feed(*source.emitted["sent"])
    sink.feed(*steerings, port="steering")
    for vehicle, (name, snr) in enumerate(zip(("far", "near"), snrs, strict=True)):
        channel = Harness(RisChannel, listed(FLAT) | {"noise_variance": 1 / snr, "vehicle": vehicle})
        assembler, receiver = Harness(FrameAssembler), Harness(Receiver, {"vehicle": vehicle})
        for block in (channel, receiver):
            block.feed(*steerings, port="steering")
        assembler.run(channel.run(grids))
        sink.feed(*receiver.run(assembler.emitted["data"]), port=name)
        sink.feed(*channel.emitted["truth"], port=f"{name}_truth")
    sink.finish()
    return sink.metrics


def noma_rates(far_snr, near_snr, share=0.8):
    weaker = min(far_snr, near_snr)
    return SHARE_OF_AIR * np.log2([1 + share * weaker / (1 + (1 - share) * weaker), 1 + (1 - share) * near_snr])


@pytest.mark.parametrize(("snrs", "share"), [((3, 300), 0.8), ((300, 10), 0.65)])
def test_with_perfect_knowledge_both_rates_are_those_of_the_textbook(snrs, share):
    found = metrics(snrs, power_share=share)
    assert found["ideal_rate_bps_per_hz"] == pytest.approx(noma_rates(*snrs, share), rel=1e-5)
    assert found["rate_bps_per_hz"] == pytest.approx(noma_rates(*snrs, share), rel=0.02)


@pytest.mark.parametrize("turn_rad", [0.1, 0.6, 2.0])
def test_an_error_of_the_phase_is_noise_from_both_users_symbols(turn_rad):
    found, sinr = metrics((1000, 1000), turn_rad), max(np.cos(turn_rad), 0) ** 2 / (np.sin(turn_rad) ** 2 + 1e-3)
    assert found["rate_bps_per_hz"] == pytest.approx(noma_rates(sinr, sinr), rel=0.02)
    assert found["ideal_rate_bps_per_hz"] == pytest.approx(noma_rates(1000, 1000), rel=1e-5)


@pytest.mark.parametrize("period", [4, 56])
def test_reference_symbols_need_no_predicted_phase_and_cost_their_time_and_their_noise(period):
    found, sinr = metrics((100, 100), 2.0, dmrs_period_symbols=period), 100 / (1 + period / 448)
    assert found["rate_bps_per_hz"] == pytest.approx((1 - 1 / period) * noma_rates(sinr, sinr), rel=0.01)
    assert found["ideal_rate_bps_per_hz"] == pytest.approx(noma_rates(100, 100), rel=1e-5)
    assert found["bits_per_user"] == 3 * 2 * (448 - 448 // period) * 224
    assert found["ber"][0] < 1e-4


def test_without_noise_there_is_no_ideal_rate():
    assert metrics((np.inf, np.inf))["ideal_rate_bps_per_hz"] == [None, None]
