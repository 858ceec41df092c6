"""The fit, its small algebra and its Kalman filter, against SciPy's optimiser and the textbook formulas."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from risflow import EstimatorSettings, Paths, make_estimator, pilot_tensor
from risflow.estimation.ml import search
from risflow.estimation.ml.problem import Problem
from risflow.estimation.ml.samples import as_samples
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import algebra, kalman
from trials import ODD_LINK, complex_normal, draw_trial

UNITS = {"ms_aoa_rad": 1e-3, "ris_aod_rad": 1e-3, "delay_s": 1e-9, "doppler_hz": 1.0}


def positive_definite(rng, size):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T


def test_algebra():
    rng = np.random.default_rng(0)
    vectors = complex_normal(rng, 3, 2, 9)
    gram = vectors.reshape(6, 9).conj() @ vectors.reshape(6, 9).T
    np.testing.assert_allclose(algebra.gram(vectors), gram)
    np.testing.assert_allclose(algebra.multiply(algebra.invert(gram), gram), np.eye(6), atol=1e-12)
    matrix, vector, free = positive_definite(rng, 6), rng.standard_normal(6), np.array([1, 0, 1, 1, 0, 1], bool)
    expected = np.zeros(6)
    expected[free] = np.linalg.solve((matrix + 0.1 * np.diag(np.diag(matrix)))[free][:, free], vector[free])
    np.testing.assert_allclose(algebra.solve_free(matrix, vector, free, 0.1), expected)


def test_the_fit_is_the_least_squares_optimum_of_the_whole_whitened_tensor():
    link, truth, y, _ = draw_trial(14, 10.0, ODD_LINK, paths=2)
    white = np.linalg.inv(np.linalg.cholesky(link.combiner.T @ link.combiner.conj()))
    record = make_estimator(paths=2).estimate(y, link)
    found = record.to_paths()

    def residual(moves):
        own = {
            name: getattr(found, name) + unit * moves[6 + 2 * i : 8 + 2 * i]
            for i, (name, unit) in enumerate(UNITS.items())
        }
        shared = {"bs_aod_rad": found.bs_aod_rad + 1e-3 * moves[0], "ris_aoa_rad": found.ris_aoa_rad + 1e-3 * moves[1]}
        paths = Paths(gain=found.gain + 1e-2 * (moves[2:4] + 1j * moves[4:6]), **shared, **own)
        error = white @ (y - pilot_tensor(link, paths)).reshape(link.symbols, link.streams, -1)
        return error.view(float).ravel() / np.sqrt(record.noise_variance)

    # Against an error of seven noise variances that the noise itself gives the fourteen unknowns.
    assert np.sum(residual(np.zeros(14)) ** 2) - 2 * least_squares(residual, np.zeros(14)).cost < 0.1
    np.testing.assert_allclose(np.sort(found.delay_s), np.sort(truth.delay_s), atol=5e-9)


def test_freed_vectors_are_least_squares_solutions():
    link, _, y, _ = draw_trial(15, 10.0, ODD_LINK, paths=3)
    problem = Problem(Tables(link, Space(link, EstimatorSettings(paths=3))), as_samples(y, link))
    fit = search.settle(search.search(problem))
    cells = problem.data[..., :8] + 1j * problem.data[..., 8:]
    data = cells.transpose(1, 3, 2, 0).reshape(-1, 9, 5)[:21].reshape(3, 7, 9, 5)
    line, ring, delay, doppler = (factor[:, 0] for factor in fit.factors)
    for held, axis, found in ((ring, 0, fit.remains.over_streams), (line, 1, fit.remains.over_half_slots)):
        phase = np.sign(fit.gains) if axis == 0 else 1
        basis = np.einsum("ln,lk,lm->nkml", phase * held / np.linalg.norm(held, axis=1)[:, None], delay, doppler)
        targets = np.moveaxis(data, axis, -1).reshape(-1, data.shape[axis])
        expected = np.linalg.lstsq(basis.reshape(-1, 3), targets)[0]
        np.testing.assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_kalman_prediction():
    rng, size, step_s = np.random.default_rng(1), 11, 0.01
    mean, spread, gains, walks = (
        rng.standard_normal(22),
        positive_definite(rng, 22),
        np.ones((2, 1), complex),
        rng.random((2, 6)),
    )
    rates = np.eye(22, k=size)
    rates[[4, 9], [5, 10]] = 0.3
    transition = np.eye(22) + rates * step_s + rates @ rates * step_s**2 / 2
    own, of_rate = (np.diag(row[[5, *range(5), *range(5)]]) for row in walks)
    added = np.kron([[step_s, 0], [0, 0]], own) + np.kron(
        [[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]], of_rate
    )
    moved, widened, turned = kalman.predict((mean, spread, gains), step_s, (0.3, 1e-3, walks))
    np.testing.assert_allclose(moved, transition @ mean)
    np.testing.assert_allclose(widened, transition @ spread @ transition.T + added, atol=1e-12)
    np.testing.assert_allclose(turned[:, 0], np.exp(10j * mean[[5, 10]]))


def test_kalman_update():
    rng, noise = np.random.default_rng(2), 0.7
    mean, spread, normal, measured = (
        rng.standard_normal(12),
        positive_definite(rng, 12),
        positive_definite(rng, 6),
        rng.standard_normal(6),
    )
    innovation = spread[:6, :6] + np.linalg.inv(2 / noise * normal)
    gain = spread[:, :6] @ np.linalg.inv(innovation)
    expected = mean + gain @ (measured - mean[:6])
    fit = expected[:6].copy(), normal, normal @ (measured - expected[:6])
    new_mean, new_spread, surprise = kalman.update((mean, spread), kalman.prior_weight(spread, noise), fit, noise)
    np.testing.assert_allclose(new_mean, expected)
    np.testing.assert_allclose(new_spread, spread - gain @ spread[:6], atol=1e-10)
    assert surprise == pytest.approx((measured - mean[:6]) @ np.linalg.solve(innovation, measured - mean[:6]))
