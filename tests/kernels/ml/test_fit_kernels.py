"""The fit and the filter, against the plain NumPy twin and the textbook's equations."""

from dataclasses import replace

import numpy as np
import pytest

from ml_jig import CASES, assert_close, case, from_packs, searched
from risflow import make_estimator
from risflow.estimation.ml import posterior
from risflow.estimation.ml.reference import plain_fit
from risflow.estimation.ml.track.filter import Motion
from risflow.kernels.ml import algebra, kalman
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, VALUE, path_factors
from risflow.kernels.ml.linearise import column_gram
from risflow.model.unknowns import names_of
from trials import complex_normal


def test_algebra():
    rng = np.random.default_rng(0)
    vectors = complex_normal(rng, 3, 2, 9)
    gram = vectors.reshape(6, 9).conj() @ vectors.reshape(6, 9).T
    np.testing.assert_allclose(algebra.gram(vectors), gram)
    np.testing.assert_allclose(algebra.multiply(algebra.invert(gram), gram), np.eye(6), atol=1e-12)
    matrix, vector, free = gram.real, rng.standard_normal(6), np.array([1, 0, 1, 1, 0, 1], bool)
    expected = np.zeros(6)
    expected[free] = np.linalg.solve((matrix + 0.1 * np.diag(np.diag(matrix)))[free][:, free], vector[free])
    np.testing.assert_allclose(algebra.solve_free(matrix, vector, free, 0.1), expected)


def test_orthogonalise_is_gram_schmidt_without_what_adds_too_little():
    vectors = complex_normal(np.random.default_rng(0), 6, 9)
    vectors[2], vectors[4] = vectors[0] - 2j * vectors[1] + 1e-4 * vectors[2], vectors[3] + 1e-2 * vectors[4]
    coordinates, weights = algebra.orthogonalise(vectors.conj() @ vectors.T, 1e-6)
    basis, upper = np.linalg.qr(np.delete(vectors, 2, axis=0).T)
    basis *= np.sign(upper.diagonal())
    np.testing.assert_allclose(weights @ vectors, basis.T, atol=1e-9)
    np.testing.assert_allclose(coordinates, basis.conj().T @ vectors.T, atol=1e-9)


@pytest.mark.parametrize("name", ["odd", "crooked"])
def test_column_gram_is_that_of_finite_differences(name):
    fit = posterior.converged(searched(case(name)[1])).fit
    plan, nodes = fit.problem.plan, len(fit.model.frequency_ratios)

    def tensors(rows):
        factors = path_factors(fit.model, plan.ris_slopes, rows, 1)
        atoms = np.einsum("ar,as,at,ak,am->arstkm", *(each[:, VALUE] for each in factors))
        return atoms.reshape(fit.size, nodes, -1).sum(axis=1)

    jacobian, among = column_gram(path_factors(fit.model, plan.ris_slopes, fit.rows, 1), plan, len(fit.rows), 1, nodes)
    columns, steps = list(tensors(fit.rows)), 3e-3 / fit.places.pick(fit.problem.space.apertures)
    made = list(zip(jacobian.path[fit.size :].tolist(), jacobian.unknown[fit.size :].tolist(), strict=True))
    owners = jacobian.unknowns // COLUMNS
    assert sorted(made) == [(p, n) for p in range(fit.size) for n, row in enumerate(owners) if row in (0, 1 + p)]
    for path, unknown in made:
        step = np.zeros(fit.rows.shape)
        step.flat[jacobian.unknowns[unknown]] = steps[unknown]
        columns.append((tensors(fit.rows + step) - tensors(fit.rows - step))[path] / (2 * steps[unknown]))
    norms = np.outer(*[np.linalg.norm(columns, axis=1)] * 2)
    np.testing.assert_allclose(among / norms, np.conj(columns) @ np.transpose(columns) / norms, atol=1e-3)


@pytest.mark.parametrize("name", ["odd", "crooked"])
def test_the_fit_is_the_least_squares_optimum_of_the_whole_whitened_tensor(name):
    trial, settings = case(name, snr_db=30)[0], CASES[name][2]
    record = make_estimator(paths=2, **settings).estimate(trial.y, trial.link)
    free = [name for name in names_of("vehicle") if getattr(record.paths[0].std, name) is not None]
    shared = ["bs_aod_rad", "ris_aoa_rad"] + ["bs_curvature_per_m"] * trial.link.physical
    start = trial.paths.take(np.argsort(-abs(trial.paths.gain)))
    twin = plain_fit(trial.y, trial.link, replace(start, gain=np.ones(2)), shared + free)
    assert record.bs_aod_rad == pytest.approx(twin.bs_aod_rad, abs=0.2 * record.std.bs_aod_rad)
    assert record.ris_aoa_rad == pytest.approx(twin.ris_aoa_rad, abs=0.2 * record.std.ris_aoa_rad)
    for n, path in enumerate(record.paths):
        assert abs(complex(*path.gain) - twin.gain[n]) < 0.2 * path.std.gain
        for unknown in free:
            assert getattr(path, unknown) == pytest.approx(
                getattr(twin, unknown)[n], abs=0.2 * getattr(path.std, unknown)
            )


def test_unstructured_factors_are_least_squares_solutions():
    fit = searched(case("odd")[1])
    sent, streams, half_slots, pilots, slots = (factor[:, 0] for factor in fit.refined.factors)
    data = from_packs(fit.problem.data)[:21].reshape(3, 7, 9, 5)
    for found, held, axis in ((fit.remains.streams, half_slots, 0), (fit.remains.half_slots, streams, 1)):
        basis = np.einsum("lc,lk,lm->lckm", held, pilots, slots).reshape(fit.size, -1)
        expected = np.linalg.lstsq(basis.T, np.moveaxis(data, axis, 0).reshape(data.shape[axis], -1).T)[0]
        unit = sent * fit.gains / abs(sent * fit.gains) if axis == 0 else 1
        assert_close(found.vectors * unit, expected * np.linalg.norm(held, axis=1)[:, None], 1e-4)


@pytest.fixture
def filtered():
    """A fit, and a state that knows it roughly, with everything correlated."""
    fit = posterior.converged(searched(case("odd")[1])).fit
    motion, rng = Motion(fit.problem.space), np.random.default_rng(0)
    stds = np.tile(np.sqrt(fit.errors.covariance.diagonal()), 2) * np.repeat([1, 100], len(fit.errors.covariance))
    covariance = np.corrcoef(rng.standard_normal((len(stds), 60))) * np.outer(stds, stds)
    state = motion.first_state(fit)
    return (
        fit,
        state._replace(mean=state.mean + stds * rng.standard_normal(len(stds)), covariance=covariance),
        motion.dynamics(fit),
        stds,
    )


def test_kalman_prediction(filtered):
    fit, state, dynamics, stds = filtered
    size, step_s = len(stds) // 2, 2e-3
    move = np.eye(2 * size) + step_s * np.eye(2 * size, k=size)
    for delay in np.flatnonzero(fit.places.columns == DELAY):
        move[delay, [delay + 1, size + delay + 1]] = -np.array([step_s, step_s**2 / 2]) / 30e9
    stir = np.kron([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]], np.diag(dynamics.rate_walks))
    stir[:size, :size] += np.diag(dynamics.walks) * step_s
    later, scales = kalman.predict(state, step_s, dynamics), np.outer(stds, stds)
    np.testing.assert_allclose(later.mean / stds, move @ state.mean / stds, atol=1e-6)
    np.testing.assert_allclose(later.covariance / scales, (move @ state.covariance @ move.T + stir) / scales, atol=1e-7)
    np.testing.assert_allclose(later.gains[:, 0], fit.gains[:, 0] * np.exp(2j * np.pi * fit.paths[:, DOPPLER] * step_s))
    np.testing.assert_array_equal(later.rows.take(dynamics.unknowns), later.mean[:size])


def test_kalman_update_is_that_of_a_measurement_of_the_unknowns(filtered):
    alone, state, _, stds = filtered
    problem, size = alone.problem, len(stds) // 2
    prior = kalman.prior_of(state, problem.noise)
    after, surprise = kalman.update(
        state,
        prior,
        problem.refine_in(problem.model, problem.plan, alone.start, problem.tuning(), prior).refined,
        problem.noise,
    )
    covariance, noise = (
        state.covariance / np.outer(stds, stds),
        alone.errors.covariance / np.outer(stds[:size], stds[:size]),
    )
    innovation = (alone.rows.take(alone.refined.unknowns) - state.mean[:size]) / stds[:size]
    weights = np.linalg.inv(covariance[:size, :size] + noise)
    np.testing.assert_allclose((after.mean - state.mean) / stds, covariance[:, :size] @ weights @ innovation, atol=0.05)
    np.testing.assert_allclose(
        after.covariance / np.outer(stds, stds),
        covariance - covariance[:, :size] @ weights @ covariance[:size],
        atol=0.01,
    )
    assert surprise == pytest.approx(innovation @ weights @ innovation, rel=0.05)
