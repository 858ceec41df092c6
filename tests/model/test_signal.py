from dataclasses import replace

import numpy as np
import pytest

from reference import load_capture
from risflow import Paths, cascade_channel, cascade_nmse, noise_variance_at, pilot_tensor, simulate
from risflow.model.signal import noise_tensor, whitener
from slow_link import legs, slow_tensor
from trials import CROOKED_LINK, CROOKED_SCENARIO, ODD_LINK, draw_trial


@pytest.fixture(params=["paper", "physical"])
def tilted(request):
    if request.param == "physical":
        return draw_trial(1, link=CROOKED_LINK, paths=3, bs_echoes=2, **CROOKED_SCENARIO)[:2]
    link, paths, _, _ = draw_trial(1, link={**ODD_LINK, "pilot_stride": 3}, paths=3)
    return link, Paths(**{**vars(paths), "ris_elevation_rad": [0.0, 0.1, 0.4]})


def test_tensor_is_the_link_multiplied_out(tilted):
    np.testing.assert_allclose(pilot_tensor(*tilted), slow_tensor(*tilted), atol=1e-11)


def test_cascade_channel_is_the_khatri_rao_product_of_the_legs(tilted):
    to_ris, to_vehicle = legs(*tilted, 57, 11.5 * tilted[0].slot_period_s)
    expected = np.column_stack([np.kron(row, column) for row, column in zip(to_ris, to_vehicle.T, strict=True)])
    np.testing.assert_allclose(cascade_channel(*tilted, 57, 11.5), expected, atol=1e-13)


def test_the_nmse_is_that_of_whole_cascade_channels(tilted):
    link, truth = tilted
    found = replace(truth, ris_aod_rad=truth.ris_aod_rad + 1e-3, delay_s=truth.delay_s + 1e-10).take([0, 2])
    channels = [
        [cascade_channel(link, paths, k, m) for k in link.pilot_subcarriers for m in range(1, 6)]
        for paths in (truth, found)
    ]
    expected = np.mean([np.linalg.norm(a - b) ** 2 / np.linalg.norm(a) ** 2 for a, b in zip(*channels, strict=True)])
    assert cascade_nmse(link, truth, found, pilot_band=True) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["captures/clean", "air/clean", "air/clean-panel"])
def test_tensor_equals_the_independent_simulator(shared, name):
    data, link, paths = load_capture(shared / f"{name}.npz")
    assert np.linalg.norm(pilot_tensor(link, paths) - data["Y"]) < 2e-7 * np.linalg.norm(data["Y"])


def test_snr_means_what_it_does_in_the_independent_simulator(shared):
    data, link, paths = load_capture(shared / "captures/snr20.npz")
    assert noise_variance_at(link, paths, 20.0) == pytest.approx(data["true_noise_variance"], rel=0.02)


def test_noise_is_coloured_by_the_combiner_and_the_whitener_undoes_it():
    link = draw_trial(2).link
    noise = noise_tensor(link, 3.0, np.random.default_rng(0)).reshape(link.symbols, link.streams, -1)
    measured = np.einsum("bsn,brn->sr", noise, noise.conj()) / noise[:, 0].size
    np.testing.assert_allclose(measured, 3 * link.combiner.T @ link.combiner.conj(), atol=0.1)
    np.testing.assert_allclose(whitener(link) @ measured @ whitener(link).conj().T, 3 * np.eye(4), atol=0.1)


def test_simulate_meets_its_snr():
    link, paths, _, _ = draw_trial(3)
    clean = pilot_tensor(link, paths)
    noise = simulate(link, paths, 7.0, np.random.default_rng(0)) - clean
    assert 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(noise)) == pytest.approx(7.0, abs=0.1)
