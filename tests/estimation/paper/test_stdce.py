import numpy as np
import pytest

from paper_jig import cp_tensor, relative_gap, slow_smoothed, slow_stdce, vandermonde_tensor
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.estimation.paper.stdce import structured_factors


@pytest.mark.parametrize("window", [2, 4, 7])
def test_the_factors_are_those_of_algorithm_1(window):
    tensor = vandermonde_tensor(0, 1.0)
    subspace = np.linalg.svd(slow_smoothed(tensor, window))[0][:, :3].T.copy()
    found = cp_tensor(*structured_factors(SmoothedMatrix(tensor, window), subspace))
    assert relative_gap(found, slow_stdce(tensor, 3, window)) < 1e-5


@pytest.mark.parametrize("noise_level", [0.01, 1.0, 6.0])
@pytest.mark.parametrize("paths", [3, None])
def test_lanczos_errs_far_less_than_the_noise_makes_the_svd_err(noise_level, paths):
    def projector(tensor):
        basis = np.linalg.svd(slow_smoothed(tensor, 4))[0][:, : len(found)]
        return basis @ basis.conj().T

    tensor = vandermonde_tensor(0, noise_level)
    found = SmoothedMatrix(tensor, 4).signal_subspace(paths, 8)
    assert len(found) == 3 or (paths, noise_level) == (None, 6.0)  # there the weakest is below the noise
    by_noise = relative_gap(projector(tensor), projector(vandermonde_tensor(0, 0)))
    assert relative_gap(found.T @ found.conj(), projector(tensor)) < 0.1 * by_noise
