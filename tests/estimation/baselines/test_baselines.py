"""Against closed forms, and against the textbook's matrices multiplied out."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest

import risflow as rf
from risflow.model.metrics import to_db
from risflow.model.signal import noise_tensor

BASELINES = "ls", "lmmse", "omp"
PANEL = {"ris_positions_wavelengths": rf.panel_positions(4, 4), "bs_antennas": 2, "ms_antennas": 2, "streams": 2}


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def received(link, cascade, noise_variance=0.0, rng=None):
    y = np.einsum(
        "ib,js,nt,ijnkm->bstkm", link.precoder @ link.pilot_symbols, link.combiner, link.ris_patterns, cascade
    )
    return y.reshape(link.tensor_shape) + (noise_tensor(link, noise_variance, rng) if noise_variance else 0)


def cascade_of(estimator, y, link):
    estimator.estimate(y, link)
    return estimator.last_channel().cells(np.eye(len(link.precoder)), np.eye(len(link.combiner))).mean


def design_of(link):
    return reduce(np.kron, [(link.precoder @ link.pilot_symbols).T, link.combiner.T, link.ris_patterns.T])


@pytest.mark.parametrize(("training", "patterns"), [("dft", 16), ("dft", 40), ("hadamard", 32)])
def test_least_squares_on_orthogonal_training_has_its_closed_form(training, patterns):
    rng = np.random.default_rng(patterns)
    link = rf.LinkSettings(**PANEL, symbols=4, half_slots=patterns, patterns=training, beams=training).draw(rng)
    cascade, estimator = gaussian(rng, 2, 2, 16, 32, 8), rf.make_estimator("ls")
    error = np.mean(np.abs(cascade_of(estimator, received(link, cascade, 0.5, rng), link) - cascade) ** 2)
    assert to_db(error) == pytest.approx(to_db(0.5 / (4 * patterns)), abs=0.1)
    assert estimator.last_channel().expected_error_db == pytest.approx(to_db(error), abs=0.2)


def test_least_squares_has_the_least_norm_where_the_patterns_are_too_few():
    rng = np.random.default_rng(1)
    link = rf.LinkSettings(**PANEL | {"bs_antennas": 3}, symbols=3, half_slots=6, pilots=4, slots=2).draw(rng)
    y = received(link, gaussian(rng, 3, 2, 16, 4, 2), 0.01, rng)
    expected = np.linalg.pinv(design_of(link), 1e-10) @ y.reshape(-1, 8)
    assert np.allclose(cascade_of(rf.make_estimator("ls"), y, link).reshape(-1, 8), expected)


@pytest.mark.parametrize(("patterns", "noise_variance"), [(6, 0.1), (16, 10.0), (24, 0.01)])
def test_lmmse_on_a_known_covariance_has_its_closed_form(patterns, noise_variance):
    rng = np.random.default_rng(patterns)
    link = rf.LinkSettings(**PANEL, symbols=2, half_slots=patterns, pilots=4, slots=500).draw(rng)
    roots = [gaussian(rng, size, size) * 0.7 ** np.arange(size) for size in (2, 2, 16, 4)]
    covariance = (root := reduce(np.kron, roots)) @ root.conj().T
    cascade = (root @ gaussian(rng, len(root), 500)).reshape(2, 2, 16, 4, 500)
    estimator = rf.make_estimator("lmmse", noise_variance=noise_variance)
    estimator.covariances = [*(7 * each @ each.conj().T for each in roots), np.eye(500)]
    found = cascade_of(estimator, received(link, cascade, noise_variance, rng), link)

    design = np.kron(design_of(link), np.eye(4))
    noise = noise_variance * reduce(np.kron, [np.eye(2), link.combiner.T @ link.combiner.conj(), np.eye(4 * patterns)])
    cross = covariance @ design.conj().T
    least = np.trace(covariance - cross @ np.linalg.solve(design @ cross + noise, cross.conj().T)).real
    assert to_db(np.sum(np.abs(found - cascade) ** 2) / 500) == pytest.approx(to_db(least), abs=0.2)


@pytest.mark.parametrize("patterns", [8, 16, 48])
def test_lmmse_that_is_told_nothing_has_the_closed_form_of_independent_cells(patterns):
    rng = np.random.default_rng(patterns)
    single = {"bs_antennas": 1, "ms_antennas": 1, "streams": 1, "symbols": 1, "slots": 64, "beams": "dft"}
    link = rf.LinkSettings(**PANEL | single, half_slots=patterns, pilots=16).draw(rng)
    cascade = gaussian(rng, 1, 1, 16, 16, 64)
    found = cascade_of(rf.make_estimator("lmmse"), received(link, cascade, 4.0, rng), link)
    least = np.trace(np.linalg.inv(np.eye(16) + link.ris_patterns @ link.ris_patterns.conj().T / 4.0)).real / 16
    assert to_db(np.mean(np.abs(found - cascade) ** 2)) == pytest.approx(to_db(least), abs=0.2)


def on_grid(rng, count, **others):
    """Cosines that are multiples of 1/16, as the grids of four times eight elements have."""
    cosines = rng.choice(np.arange(-15, 16), (2, count), replace=False) / 16
    rest = {"delay_s": rng.uniform(0, 1e-6, count), "doppler_hz": rng.uniform(-2e3, 2e3, count)}
    angles = {"ms_aoa_rad": np.arccos(cosines[0]), "ris_aod_rad": -np.arccos(cosines[1])} | others
    return rf.Paths(
        bs_aod_rad=np.arccos(5 / 16), ris_aoa_rad=-np.arccos(-3 / 16), gain=gaussian(rng, count), **rest, **angles
    )


@pytest.mark.parametrize("seed", range(4))
def test_omp_finds_paths_on_its_grid(seed):
    rng = np.random.default_rng(seed)
    sizes = {"bs_antennas": 8, "ms_antennas": 8, "half_slots": 24, "pilots": 8, "slots": 2}
    link = rf.LinkSettings(ris_positions_wavelengths=rf.panel_positions(8, 8), **sizes).draw(rng)
    paths, estimator = on_grid(rng, 4), rf.make_estimator("omp")
    estimator.estimate(rf.pilot_tensor(link, paths), link)
    assert to_db(rf.cascade_nmse(link, paths, estimator.last_channel(), pilot_band=True)) < -100


def test_omp_finds_paths_on_the_grid_of_a_surveyed_ring():
    rng = np.random.default_rng(0)
    sizes = {"bs_antennas": 8, "ms_antennas": 8, "half_slots": 16, "pilots": 8, "slots": 2}
    link = rf.LinkSettings(ris_cells=64, ris_radius_wavelengths=4.9, **sizes).draw(rng)
    paths = on_grid(rng, 3, ris_aod_rad=np.linspace(-2, 0, 80)[[3, 40, 66]])  # ⌈4 · 9.8 · 2⌉ steps
    estimator = rf.make_estimator("omp", ris_aoa_rad=paths.ris_aoa_rad, ris_aod_range_rad=(-2, 0))
    estimator.estimate(rf.pilot_tensor(link, paths), link)
    assert to_db(rf.cascade_nmse(link, paths, estimator.last_channel(), pilot_band=True)) < -100


@pytest.mark.parametrize("method", ["lmmse", "omp"])
def test_noise_alone_is_no_channel(method):
    rng = np.random.default_rng(0)
    link = rf.LinkSettings(**PANEL, pilots=8).draw(rng)
    assert not cascade_of(rf.make_estimator(method), noise_tensor(link, 1.0, rng), link).any()


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("patterns", [24, 300])
def test_new_patterns_are_predicted_with_a_background_and_lost_samples(method, patterns):
    rng = np.random.default_rng(patterns)
    single = {"bs_antennas": 1, "ms_antennas": 1, "streams": 1, "symbols": 1, "slots": 1}
    link = rf.LinkSettings(**PANEL | single, half_slots=patterns, ris_bits=1).draw(rng)
    paths = rf.Scenario(paths=2, speed_kmh=0).draw(link, rng)
    y, new = 1e-5 * rf.simulate(link, paths, 25, rng), rng.choice([-1, 1], (16, 50))
    lost = np.zeros(y.shape, bool)
    lost[0, 3] = lost[0, 5, 7] = True
    channel = rf.estimate_channel((np.ma.array(y + (background := 2 * y.std()), mask=lost), link), method=method)
    made = 1e-5 * rf.pilot_tensor(replace(link, ris_patterns=new), paths)
    predicted, expected_db = channel.predict(new)
    error_db = 20 * np.log10(np.linalg.norm(predicted - made - background) / np.linalg.norm(made))
    assert error_db < -18 - (patterns > 24) * 15
    assert expected_db == pytest.approx(error_db, abs=4)
