"""The algebra against explicit matrices, on a case small enough to write them out."""

import numpy as np
import pytest
from scipy.linalg import null_space

from risflow.estimation import subspaces
from risflow.estimation.ml import spectrum
from risflow.estimation.waves import Grid
from room_jig import gaussian

PATTERNS, CELLS, WAVES = 7, 5, 9


@pytest.mark.parametrize(("slots", "tones"), [(1, 1), (2, 3)])
@pytest.mark.parametrize("has_background", [False, True])
def test_the_posterior_is_that_of_the_explicit_gaussian(slots, tones, has_background):
    rng = np.random.default_rng(0)

    def phases(*shape):
        return np.exp(2j * np.pi * rng.random(shape))

    patterns, grid = phases(PATTERNS, CELLS), Grid(phases(WAVES, CELLS).astype(np.complex64), phases(CELLS))
    over_time = phases(PATTERNS, slots, tones) if tones > 1 else np.ones((PATTERNS, 1, 1))
    design = spectrum.Design.of(patterns, over_time, phases(PATTERNS) if has_background else None).with_waves([grid])
    prior = spectrum.Prior(rng.random(WAVES), 0.3, rng.dirichlet(np.ones(tones)), np.array([2.0, 0.1]), 0.5)
    z = gaussian(rng, PATTERNS * slots, 2)
    fit = spectrum.posterior(design, prior, z, PATTERNS)
    cells = spectrum.cell_covariance(design, prior, [grid])

    # The unknowns are each cell's amplitude at each tone.
    waves = grid.offsets * grid.centre
    covariance = np.kron(
        (waves.T * prior.spectrum) @ waves.conj() + prior.floor * np.eye(CELLS), np.diag(prior.doppler)
    )
    free = np.kron(
        null_space(design.background.conj()[None]).conj().T if has_background else np.eye(PATTERNS), np.eye(slots)
    )
    mixing = free @ np.einsum("tc,tmq->tmcq", patterns, over_time).reshape(len(z), -1)
    at_rows = np.einsum("cd,rq->rcdq", np.eye(CELLS), over_time.reshape(len(z), -1)).reshape(len(z), CELLS, -1)
    solved, told = (fit.vectors @ fit.solved * prior.power).reshape(PATTERNS, slots, 2), 0
    for column, power in enumerate(prior.power):
        whole = power * mixing @ covariance @ mixing.conj().T + prior.noise * np.eye(len(mixing))
        gain = power * covariance @ mixing.conj().T @ np.linalg.inv(whole)
        found = cells @ np.einsum("tm,tmq->tq", solved[..., column], over_time.conj() * prior.doppler)
        np.testing.assert_allclose(found.ravel(), gain @ free @ z[:, column], atol=1e-4)
        told += np.einsum("rci,ij,rcj->c", at_rows, power * gain @ mixing @ covariance, at_rows.conj()).real / len(z)
    np.testing.assert_allclose(spectrum.explained(design, fit, cells, prior.power**2), told, rtol=1e-4)
    better = spectrum.improved(design, prior, fit, floor=True, noise=False)
    assert spectrum.posterior(design, better, z, PATTERNS).evidence > fit.evidence


def test_noise_has_no_subspace_and_a_signal_has_its_own():
    rng = np.random.default_rng(0)
    assert [subspaces.of(gaussian(rng, 4, 16, 30), (0, 1)) for _ in range(50)] == [None] * 50
    signal = np.einsum("a,bl,lt->abt", gaussian(rng, 4), gaussian(rng, 16, 2), gaussian(rng, 2, 30)) * 3
    found = subspaces.of(signal + gaussian(rng, 4, 16, 30), (0, 1))
    assert found.core.shape == (1, 2, 30)
    assert found.power.sum() * 30 == pytest.approx(subspaces.energy(signal), rel=0.05)
