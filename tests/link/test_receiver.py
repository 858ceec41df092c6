import numpy as np
import pytest
from scipy.stats import norm

from radio_jig import SMALL, listed, record_of, slow_channel
from risflow.frame_assembler import FrameAssembler
from risflow.link.controller import Controller
from risflow.link.receiver import Receiver
from risflow.model.paths import Paths
from risflow.ris_channel import RisChannel
from risflow.runtime import Harness
from risflow.source import NomaSource

FLAT = Paths(bs_aod_rad=1, ris_aoa_rad=-2, ms_aoa_rad=1, ris_aod_rad=-1, delay_s=0, doppler_hz=0, gain=0.6 + 0.8j)


def transmit(paths, vehicle, noise_variance, subframes, **source):
    """Steer by perfect knowledge. Returns the payloads, their steering, and this vehicle's symbols as sent."""
    source = Harness(NomaSource, SMALL | {"data": True} | source)
    stream = source.descriptions["out"]
    controller = Harness(Controller, {"delay_subframes": 1}, streams={"far": stream, "near": stream})
    controller.feed(record_of(paths))
    steerings = controller.feed(record_of(paths), port="near")[:subframes]
    channel = Harness(RisChannel, listed(paths) | {"noise_variance": noise_variance, "turn_rad_per_s": 0})
    channel.feed(*steerings, port="steering")
    assembler = Harness(FrameAssembler)
    assembler.run(channel.run(source.produce(subframes + 1)))
    return assembler.emitted["data"], steerings, np.array([sent.numbers[vehicle] for sent in source.emitted["sent"]])


def receive(payloads, steerings, vehicle):
    receiver = Harness(Receiver, {"vehicle": vehicle})
    receiver.feed(*steerings, port="steering")
    return np.array([symbols.numbers for symbols in receiver.run(payloads)])


def closed_form(snr, share):
    """Both users' BER. Each part of a symbol is ±a ± b in noise of unit variance."""
    a, b, q = np.sqrt(share * snr), np.sqrt((1 - share) * snr), norm.sf
    return (q(a + b) + q(a - b)) / 2, q(b) + (q(a - b) - q(a + b) + q(2 * a + b) - q(2 * a - b)) / 2


@pytest.mark.parametrize("vehicle", [0, 1])
@pytest.mark.parametrize(("snr_db", "share"), [(0, 0.8), (8, 0.8), (15, 0.8), (12, 0.65)])
def test_ber_over_a_flat_channel_matches_the_closed_form(vehicle, snr_db, share):
    snr = 10 ** (snr_db / 10)
    dimensions = {"subcarriers": 256, "power_share": share, "data_power_db": -20, "training_share": 0.05}
    payloads, steerings, sent = transmit(FLAT, vehicle, 0.01 / snr, 19, **dimensions)
    beams, link = steerings[0], payloads[0].link
    assert abs(beams.combiners[vehicle] @ slow_channel(link, FLAT, beams.pattern, 1, 1) @ beams.precoder) == (
        pytest.approx(1)
    )
    errors = np.bitwise_count(receive(payloads, steerings, vehicle) ^ sent)
    expected, bits = closed_form(snr, share)[vehicle], 2 * sent.size
    assert errors.sum() / bits == pytest.approx(expected, abs=3.29 * np.sqrt(expected * (1 - expected) / bits))  # 99.9%


MOVING = Paths(
    bs_aod_rad=1,
    ris_aoa_rad=-2,
    ms_aoa_rad=[1, 1.1],
    ris_aod_rad=[-1, -0.98],
    delay_s=[3e-7, 7e-7],
    doppler_hz=[1300, -700],
    gain=[1e-6, 5e-7j],
)


@pytest.mark.parametrize("vehicle", [0, 1])
def test_a_moving_selective_channel_is_equalised_in_any_order_of_arrival(vehicle):
    payloads, steerings, sent = transmit(MOVING, vehicle, 0.0, 4, training_share=0.2)
    np.testing.assert_array_equal(receive(payloads, steerings, vehicle), sent)
    receiver = Harness(Receiver, {"vehicle": vehicle})
    assert not receiver.feed(*payloads)
    np.testing.assert_array_equal([receiver.feed(each, port="steering")[0].numbers for each in steerings], sent)


def test_it_goes_by_the_estimate_and_not_by_the_true_channel():
    payloads, steerings, sent = transmit(MOVING, 0, 0.0, 1, training_share=0.5)
    steerings[0].predicted[0][:, -2:] *= -1
    np.testing.assert_array_equal(receive(payloads, steerings, 0), sent ^ 3)
