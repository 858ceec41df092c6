"""The passes over the received and the reduced tensor, each against plain NumPy."""

import numpy as np
import pytest

from risflow import EstimatorSettings, simulate
from risflow.estimation.ml.problem import Problem
from risflow.estimation.ml.samples import as_samples
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import detection, plane, responses, symbols
from trials import ODD_LINK, complex_normal, draw_trial


@pytest.fixture(params=[None, ODD_LINK], ids=["paper", "odd"])
def case(request):
    trial = draw_trial(10, link=request.param, paths=2)
    tables = Tables(trial.link, Space(trial.link, EstimatorSettings()))
    return trial, Problem(tables, as_samples(trial.y, trial.link), np.pi * np.cos(trial.paths.bs_aod_rad))


def from_cells(data):
    """(channels padded, K, M)."""
    return (data[..., :8] + 1j * data[..., 8:]).transpose(1, 3, 2, 0).reshape(-1, data.shape[2], len(data))


def tones(steps, length):
    offsets = np.arange(length) - (length - 1) / 2
    values = np.exp(1j * np.outer(steps, offsets)) / np.sqrt(length)
    return np.stack([values, 1j * offsets * values], axis=1)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=2e-5 * abs(expected).max())


@pytest.mark.parametrize("length", [1, 2, 7, 32])
def test_tone_and_line_factors(length):
    steps, beams = np.array([-3.0, 0.0, 0.4, 9.0]), complex_normal(np.random.default_rng(0), 3, length)
    np.testing.assert_allclose(responses.tone_factors(steps, length), tones(steps, length), atol=1e-12)
    np.testing.assert_allclose(responses.line_factors(beams, steps), tones(steps, length) @ beams.T, atol=1e-11)


@pytest.mark.parametrize("worst", [0.0, -3.5, np.inf, np.nan])
def test_peak_magnitude(worst):
    values = np.zeros((1, 1, 37), np.float32)
    values[..., -1] = worst
    values.flags.writeable = False
    np.testing.assert_equal(symbols.peak_magnitude(values), abs(worst))


def test_strongest_symbols_is_the_leading_eigenvector():
    link, _, y, _ = draw_trial(11, -8.0)
    found = symbols.strongest_symbols(as_samples(y, link).values)[0]
    expected = np.linalg.svd(y.reshape(link.symbols, -1), full_matrices=False)[0][:, 0]
    assert abs(np.vdot(expected, found)) / np.linalg.norm(found) == pytest.approx(1, abs=1e-6)


def test_whitener_colour_and_beams(case):
    (link, *_), problem = case
    white, colour = problem.tables.whitener, problem.tables.colour
    assert_close(white @ link.combiner.T @ link.combiner.conj() @ white.conj().T, np.eye(link.streams))
    assert_close(colour @ white, np.eye(link.streams))
    assert_close(problem.tables.vehicle[0], white @ link.combiner.T * np.sqrt(len(link.combiner) / link.streams))


def test_reduce_symbols(case):
    (link, paths, y, _), problem = case
    _, white, vectors = problem.received
    sent = tones([np.pi * np.cos(paths.bs_aod_rad)], len(link.precoder))[0] @ link.precoder @ link.pilot_symbols
    assert_close(vectors[0], sent[0] / np.linalg.norm(sent[0]))
    assert_close(vectors.conj() @ vectors.T, np.eye(2))
    scaled = problem.scale * y.reshape(link.symbols, link.streams, *y.shape[1:])
    along, across = np.einsum("vb,rs,bstkm->vrtkm", vectors.conj(), white, scaled, optimize=True)
    found, channels = from_cells(problem.data), link.streams * link.half_slots
    assert_close(found[:channels], along.reshape(channels, link.pilots, link.slots))
    assert not found[channels:].any()
    assert problem.energy == pytest.approx(np.vdot(along, along).real, rel=1e-5)
    assert problem.noise == pytest.approx(np.mean(abs(across) ** 2), rel=1e-4)


def test_subtract_and_correlate(case):
    (link, *_), problem = case
    rng, channels = np.random.default_rng(1), problem.tables.channels
    delay, doppler = (np.ascontiguousarray(tones(rng.uniform(-3, 3, 3), n)) for n in (link.pilots, link.slots))
    spatial, data = complex_normal(rng, 3, channels), from_cells(problem.data)[:channels]
    residual, energy = plane.subtract(problem.data, spatial, delay, doppler)
    expected = data - np.einsum("lc,lk,lm->ckm", spatial, delay[:, 0], doppler[:, 0])
    assert_close(from_cells(residual)[:channels], expected)
    assert energy == pytest.approx(np.vdot(expected, expected).real, rel=1e-5)
    products = np.einsum("ckm,lik,ljm->lijc", data, delay.conj(), doppler.conj(), optimize=True)
    assert_close(plane.correlate(problem.data, delay, doppler, channels), products[:, [0, 1, 0], [0, 0, 1]])


def test_power_map_is_a_padded_fft(case):
    (link, *_), problem = case
    delays, dopplers, twiddles, _, _ = problem.space.plane
    expected = (abs(np.fft.fft2(from_cells(problem.data), (delays, dopplers))) ** 2).sum(axis=0)
    assert_close(plane.power_map(problem.data, delays, dopplers, twiddles), expected / link.pilots / link.slots)


def test_clear_paths_keep_a_weak_path_and_leave_the_sidelobes():
    link, paths, _, _ = draw_trial(12, paths=2)
    paths.delay_s[:], paths.doppler_hz[:], paths.gain[:] = (200e-9, 700e-9), (-1500, 1000), (1, 0.05)
    tables = Tables(link, Space(link, EstimatorSettings()))
    problem = Problem(tables, as_samples(simulate(link, paths, 30, np.random.default_rng(0)), link))
    peaks = detection.plane_peaks(problem.data, tables.space.plane, 200)
    rows, _ = detection.clear_paths(problem.data, peaks, problem.plane_level, 8, tables.vehicle, link.half_slots)
    np.testing.assert_allclose(rows[:, 3] * tables.space.conversions[2][3], paths.delay_s, atol=15e-9)
    np.testing.assert_allclose(rows[:, 4] * tables.space.conversions[2][4], paths.doppler_hz, atol=200)
