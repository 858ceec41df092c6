"""The passes over the received and the reduced tensor, each against plain NumPy."""

import numpy as np
import pytest

from ml_jig import CASES, assert_close, case, from_packs, problem_of
from risflow import noise_variance_at, simulate
from risflow.estimation.ml.initialise import coarse_fit
from risflow.estimation.ml.observation import as_samples
from risflow.kernels.ml import plane, symbols
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER
from risflow.kernels.ml.remains import outside_bins
from trials import complex_normal, draw_trial


@pytest.fixture(params=CASES)
def drawn(request):
    return case(request.param)


def tones(steps, length):
    offsets = np.arange(length) - (length - 1) / 2
    values = np.exp(1j * np.outer(steps, offsets)) / np.sqrt(length)
    return np.stack([values, 1j * offsets * values], axis=1)


@pytest.mark.parametrize("worst", [0.0, -3.5, np.inf, np.nan])
def test_total_energy(worst):
    values = np.ones((2, 1, 48), np.float32)
    values[-1, -1, -1] = worst
    values.flags.writeable = False
    np.testing.assert_equal(symbols.total_energy(values), 95 + worst**2)


def test_strongest_symbols_is_the_leading_eigenvector():
    link, _, y, _ = draw_trial(11, -8.0)
    found = symbols.strongest_symbols(as_samples(y, link).values)[0]
    expected = np.linalg.svd(y.reshape(link.symbols, -1), full_matrices=False)[0][:, 0]
    assert abs(np.vdot(expected, found)) / np.linalg.norm(found) == pytest.approx(1, abs=1e-6)


def test_whitener_and_colour(drawn):
    (link, *_), problem = drawn
    white, colour = problem.tables.frame.whitener, problem.tables.colour
    assert_close(white @ link.combiner.T @ link.combiner.conj() @ white.conj().T, np.eye(link.streams))
    assert_close(colour @ white, np.eye(link.streams))


def test_the_projection_keeps_the_signal_and_its_reference_holds_noise_alone(drawn):
    (link, paths, y, _), problem = drawn
    projected, vectors = problem.projected, problem.projected.basis.vectors
    assert_close(vectors @ vectors.conj().T, np.eye(len(vectors)))
    scaled = problem.subframe.samples.scale * y.reshape(link.symbols, link.streams, *y.shape[1:])
    along = np.einsum("vb,rs,bstkm->vrtkm", vectors, problem.tables.frame.whitener, scaled, optimize=True)
    found, energies = from_packs(projected.projection.data), (abs(along) ** 2).sum(axis=(1, 2, 3, 4))
    channels = projected.basis.wide * link.streams * link.half_slots
    assert_close(found[:channels], along[: projected.basis.wide].reshape(channels, link.pilots, link.slots))
    assert not found[channels:].any()
    assert not from_packs(problem.data)[link.streams * link.half_slots :].any()
    np.testing.assert_allclose(projected.energies, energies[: projected.basis.wide], rtol=1e-4)
    np.testing.assert_allclose(
        projected.projection.reference_by_pilot, (abs(along[-1]) ** 2).sum(axis=(0, 1, 3)), rtol=1e-3
    )
    spare = along[-1].reshape(link.streams, -1)
    assert_close(projected.projection.reference_gram, spare @ spare.conj().T, 1e-3)
    assert energies[0] > 0.97 * energies.sum()
    assert energies[-1] / problem.tables.size == pytest.approx(
        noise_variance_at(link, paths, 20) * problem.subframe.samples.scale**2, rel=0.25
    )


def test_subtract_and_correlate(drawn):
    (link, *_), problem = drawn
    rng, channels = np.random.default_rng(1), problem.tables.channels
    delay, doppler = (np.ascontiguousarray(tones(rng.uniform(-3, 3, 3), n)) for n in (link.pilots, link.slots))
    spatial, data = complex_normal(rng, 3, channels), from_packs(problem.data)[:channels]
    residual, energy = plane.subtract(problem.data, spatial, delay, doppler)
    expected = data - np.einsum("lc,lk,lm->ckm", spatial, delay[:, 0], doppler[:, 0])
    assert_close(from_packs(residual)[:channels], expected)
    assert energy == pytest.approx(np.vdot(expected, expected).real, rel=1e-5)
    products = np.einsum("ckm,lik,ljm->lijc", data, delay.conj(), doppler.conj(), optimize=True)
    assert_close(plane.correlate(problem.data, delay, doppler, channels), products[:, [0, 1, 0], [0, 0, 1]])


def test_outside_bins_is_a_projection_that_counts_a_place_once(drawn):
    (link, *_), problem = drawn
    rows, channels = np.zeros((4, COLUMNS)), problem.tables.channels
    rows[:, DELAY], rows[:, DOPPLER] = (1e-7, 1.2e-7, 3e-7, 3e-7), (500, 600, -900, -900)
    found, bins = outside_bins(problem.data, problem.places_of(rows), channels)
    over_pilots = np.exp(-2j * np.pi * link.scs_hz * np.outer(rows[:3, DELAY], link.pilot_subcarriers))
    over_slots = np.exp(2j * np.pi * np.outer(rows[:3, DOPPLER], link.symbol_times().slots_s))
    basis = np.linalg.qr(np.einsum("lk,lm->kml", over_pilots, over_slots).reshape(-1, 3)).Q
    data = from_packs(problem.data)[:channels].reshape(channels, -1)
    assert_close(from_packs(found)[:channels].reshape(data.shape), data - data @ basis.conj() @ basis.T, 1e-4)
    assert bins == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(("pilots", "slots"), [(32, 8), (9, 5), (1, 1), (2, 11), (17, 3)])
def test_power_map_is_a_padded_fft(pilots, slots):
    problem = problem_of(draw_trial(0, link={"pilots": pilots, "slots": slots}))
    delay, doppler, twiddles = problem.space.plane
    expected = (abs(np.fft.fft2(from_packs(problem.data), (delay.bins, doppler.bins))) ** 2).sum(axis=0)
    assert_close(plane.power_map(problem.data, 32, delay.bins, doppler.bins, twiddles), expected / pilots / slots)


def test_the_coarse_fit_keeps_a_weak_path_and_leaves_the_sidelobes():
    trial = draw_trial(12, paths=2)
    link, paths = trial[:2]
    paths.delay_s[:], paths.doppler_hz[:], paths.gain[:] = (200e-9, 700e-9), (-1500, 1000), (1, 0.05)
    rows = coarse_fit(problem_of(trial._replace(y=simulate(link, paths, 30, np.random.default_rng(0))))).paths
    np.testing.assert_allclose(rows[:, DELAY], paths.delay_s, atol=5e-9)
    np.testing.assert_allclose(rows[:, DOPPLER], paths.doppler_hz, atol=100)
