import numpy as np
import pytest

from reference import load_capture
from risflow import Paths, cascade_channel, noise_variance_at, pilot_tensor, simulate
from risflow.model.signal import noise_tensor, whitener
from trials import ODD_LINK, draw_trial


def line(antennas, angle):
    return np.exp(1j * np.pi * np.arange(antennas) * np.cos(angle)) / np.sqrt(antennas)


def ring(link, angle, elevation=0.0):
    around = 2 * np.pi * np.arange(link.ris_cells) / link.ris_cells
    phase = 2 * np.pi * link.ris_radius_wavelengths * np.cos(elevation) * np.cos(angle - around)
    return np.exp(1j * phase) / np.sqrt(link.ris_cells)


def legs(link, paths, subcarrier, slot):
    """G and H, multiplied out."""
    to_ris = np.outer(ring(link, paths.ris_aoa_rad), line(len(link.precoder), paths.bs_aod_rad))
    turns = paths.doppler_hz * link.slot_period_s * slot - paths.delay_s * link.scs_hz * subcarrier
    each = zip(paths.gain, turns, paths.ms_aoa_rad, paths.ris_aod_rad, paths.ris_elevation_rad, strict=True)
    return to_ris, sum(
        gain * np.exp(2j * np.pi * turn) * np.outer(line(len(link.combiner), arrival), ring(link, azimuth, elevation))
        for gain, turn, arrival, azimuth, elevation in each
    )


@pytest.fixture
def tilted():
    link, paths, _, _ = draw_trial(1, link={**ODD_LINK, "pilot_stride": 3}, paths=3)
    return link, Paths(**{**vars(paths), "ris_elevation_rad": [0.0, 0.1, 0.4]})


def test_tensor_is_the_link_multiplied_out(tilted):
    link, paths = tilted
    tensor = pilot_tensor(link, paths)
    for t, k, m in np.ndindex(link.tensor_shape[1:]):
        to_ris, to_vehicle = legs(link, paths, 3 * (k + 1), m + 1)
        received = link.combiner.T @ to_vehicle @ np.diag(link.ris_patterns[:, t]) @ to_ris @ link.precoder
        np.testing.assert_allclose(tensor[:, t, k, m], (received @ link.pilot_symbols).T.ravel(), atol=1e-12)


def test_cascade_channel_is_the_khatri_rao_product_of_the_legs(tilted):
    to_ris, to_vehicle = legs(*tilted, 57, 11.5)
    expected = np.column_stack([np.kron(row, column) for row, column in zip(to_ris, to_vehicle.T, strict=True)])
    np.testing.assert_allclose(cascade_channel(*tilted, 57, 11.5), expected, atol=1e-14)


def test_tensor_equals_the_independent_simulator(shared):
    data, link, paths = load_capture(shared / "captures/clean.npz")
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
