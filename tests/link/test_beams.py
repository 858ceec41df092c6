from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from radio_jig import SMALL_LINK, relative_error, slow_channel
from risflow.link.beams import Beams, choose_beams, received_power, steered_channel
from risflow.model import packed
from risflow.model.frame import Layout, data_subcarriers
from risflow.model.link_settings import LinkSettings
from risflow.simulation.air import Air
from risflow.simulation.scenario import Scenario


def vehicles(link, seed, paths=3):
    scenario = Scenario(paths=paths, bs_aod_range_rad=(1, 1), ris_aoa_range_rad=(-2, -2))
    rng = np.random.default_rng(seed)
    return [scenario.draw(link, rng) for _ in range(2)]


def test_the_steered_channel_is_the_product_of_the_matrices():
    both = vehicles(SMALL_LINK, 0)
    beams = choose_beams(SMALL_LINK, both)
    expected = beams.combiners[1] @ slow_channel(SMALL_LINK, both[1], beams.pattern, 13, 2) @ beams.precoder
    assert steered_channel(SMALL_LINK, both[1], beams, 1).values()[1, 0, 0, 6] == pytest.approx(expected)
    np.testing.assert_allclose(np.abs(beams.pattern), 1)
    np.testing.assert_allclose([np.linalg.norm(beams.precoder), *np.linalg.norm(beams.combiners, axis=1)], 1)


def test_two_vehicles_share_the_ring_evenly_however_weak_one_is():
    link = LinkSettings().draw(np.random.default_rng(0))
    far, near = (
        replace(paths, gain=[gain], ris_aod_rad=[azimuth])
        for paths, gain, azimuth in zip(vehicles(link, 0, 1), (1e-3, 1), (-0.3, -1.2), strict=True)
    )
    beams = choose_beams(link, [far, near])
    shares = received_power(link, far, beams, 0) * 1e6, received_power(link, near, beams, 1)
    # The phase of the sum of two unrelated unit phasors keeps 2/π of each; optimising can only add to that.
    assert (2 / np.pi) ** 2 * 0.97 < min(shares) <= max(shares) < 0.55


@pytest.mark.parametrize("seed", range(3))
def test_a_general_optimiser_gains_little_more(seed):
    link = replace(SMALL_LINK, ris_patterns=np.ones((16, 5)), combiner=np.ones((3, 3)), ris_radius_wavelengths=1.3)
    both = vehicles(link, seed)
    beams = choose_beams(link, both)

    def loss_db(x):
        combiners = x[16:].copy().view(complex).reshape(2, -1)
        tried = Beams(beams.precoder, np.exp(1j * x[:16]), combiners / np.linalg.norm(combiners, axis=1)[:, None])
        return -5 * sum(np.log10(received_power(link, paths, tried, n)) for n, paths in enumerate(both))

    start = np.append(np.angle(beams.pattern), beams.combiners.view(float))
    assert loss_db(start) - minimize(loss_db, start, method="L-BFGS-B", options={"maxiter": 15}).fun < 0.1


def test_a_vehicle_without_paths_leaves_all_to_the_other():
    far, near = vehicles(SMALL_LINK, 0, 1)
    beams = choose_beams(SMALL_LINK, [far.take([]), near])
    assert received_power(SMALL_LINK, near, beams, 1) == pytest.approx(abs(near.gain[0]) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_the_combiner_is_the_best_for_any_pattern(seed):
    link, both = SMALL_LINK, vehicles(SMALL_LINK, seed)
    beams = choose_beams(link, both, np.exp(2j * np.pi * np.random.default_rng(seed).random(link.ris_cells)))
    places = [(k, m) for k in data_subcarriers(link) for m in range(1, link.slots + 1)]
    arriving = np.array([slow_channel(link, both[0], beams.pattern, *place) @ beams.precoder for place in places])
    most = np.linalg.norm(arriving, 2) ** 2 / len(places)
    assert received_power(link, both[0], beams, 0) == pytest.approx(most, rel=1e-3)


def test_on_a_physical_link_it_is_what_the_channel_block_does_on_one_stream():
    link = LinkSettings(physical=1, slot_period_s=125e-6).draw(np.random.default_rng(0))
    both = vehicles(link, 0)
    beams = choose_beams(link, both)
    air = Air(link, Layout(data=True), 0).steered(beams.precoder, beams.combiners[1], beams.pattern)
    received = np.full(air.shape, np.nan, np.complex64)
    air.receive(np.ones((1,) * 5, np.complex64), packed.pack(both[1]), 0.0, 0, received)
    expected = steered_channel(link, both[1], beams, 1).values()
    assert relative_error(received[..., 0, data_subcarriers(link) - 1], expected) < 1e-4
    assert not received[..., 1:, :].any()
