import numpy as np
import pytest

from risflow.errors import InputError
from risflow.link.dmrs import dmrs_channel
from risflow.model.frame import Layout
from risflow.model.link_settings import LinkSettings
from risflow.runtime import Harness
from risflow.source import NomaSource

LAYOUT = Layout(data=True, training_share=0.5, dmrs_period_symbols=28)
SUBCARRIERS = np.arange(224)


def estimate_and_truth(dopplers_hz, delays_s, noise_variance, physical=1, slots=8, phases_rad=0):
    link = LinkSettings(physical=physical, slots=slots, slot_period_s=125e-6).draw(rng := np.random.default_rng(0))
    symbols = np.arange(56 * slots)
    times_s = 125e-6 * (symbols / 56 if physical else symbols // 56)
    true = np.exp(1j * (2 * np.pi * np.outer(times_s, dopplers_hz) + phases_rad))
    true = 1e-7 * true @ np.exp(-2j * np.pi * np.outer(delays_s, 480e3 * SUBCARRIERS))
    received = 1e-7 * np.sqrt(noise_variance / 2) * (rng.standard_normal((*true.shape, 2)) @ [1, 1j])
    received[14::28] += true[14::28] * np.exp(-1j * np.pi * SUBCARRIERS**2 / 224)  # the data are not needed
    shape = slots, 8, 7, 224
    found = dmrs_channel(link, LAYOUT, received.reshape(shape).astype(np.complex64)).values()
    return 1e7 * np.broadcast_to(found, shape), 1e7 * true.reshape(shape)


@pytest.mark.parametrize(
    ("dopplers_hz", "delays_s", "physical"),
    [
        ([7000], [3e-7], 1),
        ([-3000, 2500], [3e-7, 3e-7], 1),
        ([-3300, 100, 2000], [0, 9e-7, 2e-6], 1),
        ([-2000, 1000], [1e-7, 7e-7], 0),
    ],
)
def test_each_doppler_costs_a_sixteenth_of_the_noise_with_sixteen_reference_symbols(dopplers_hz, delays_s, physical):
    found, true = estimate_and_truth(dopplers_hz, delays_s, 0.01, physical)
    assert np.mean(np.abs(found - true) ** 2) == pytest.approx(0.01 * len(dopplers_hz) / 16, rel=0.2)  # 3 σ
    np.testing.assert_allclose(*estimate_and_truth(dopplers_hz, delays_s, 0, physical), atol=1e-4)


def test_a_path_that_fades_against_its_twin_is_followed():
    found, true = estimate_and_truth([2000, 2030], [3e-7, 3e-7], 1e-3, phases_rad=[0, 2])
    assert np.mean(np.abs(found - true) ** 2) < 1e-3 / 8  # a steady tone would leave twice the noise


def test_one_instant_is_enough_for_a_still_slot_and_silence_gives_no_channel():
    np.testing.assert_allclose(*estimate_and_truth([900], [1e-7], 0, physical=0, slots=1), atol=1e-5)
    assert not estimate_and_truth([], [], 0)[0].any()


@pytest.mark.parametrize(
    ("period", "share", "cause"), [(1, 0.5, "divisor"), (30, 0.5, "56 symbols"), (28, 1, "no subframe is steered")]
)
def test_a_period_that_cannot_work_is_refused(period, share, cause):
    with pytest.raises(InputError, match=f"dmrs_period_symbols: .*{cause}"):
        Harness(NomaSource, {"data": True, "training_share": share, "dmrs_period_symbols": period})
