"""4DSTDCE, the paper's Algorithm 1: a CP decomposition in closed form, from the Vandermonde structure of D."""

import numpy as np

from risflow.estimation.factorising import FactorEstimator
from risflow.estimation.smoothing import SmoothedMatrix
from risflow.kernels.multilinear import rank_one_factors
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors

# Equal Dopplers leave the eigenvectors dependent. This keeps the factors finite; the status then says poor_fit.
_RIDGE = 1e-12


class Stdce(FactorEstimator):
    """Spatial smoothing and shift invariance over the slots. It parts paths by their Dopplers alone."""

    name = "4dstdce"

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        smoothed = SmoothedMatrix(tensor, self.window_slots(link))
        return structured_factors(smoothed, self.signal_subspace(smoothed, link)), tensor


def structured_factors(smoothed: SmoothedMatrix, subspace: np.ndarray) -> Factors:
    """Steps 3 to 5: A, B, C and D from the signal subspace U_sᵀ (L, K₄·K) of a smoothed tensor."""
    count, pilots, window = len(subspace), smoothed.pilots, smoothed.window_slots
    earlier, later = subspace[:, :-pilots], subspace[:, pilots:]
    roots, mixing = np.linalg.eig(_pseudo_inverse(earlier.T) @ later.T)
    d = np.exp(np.multiply.outer(np.arange(1, smoothed.slots + 1), 1j * np.angle(roots)))
    c = ((subspace.T @ mixing).reshape(window, pilots, count) * d[:window, None].conj()).sum(axis=0) / window
    # V_s*·Σ = Q_sᵀ·U_s*, so all columns of E come from one product with the unfolding.
    unmixing = (_pseudo_inverse(mixing) @ subspace.conj()).T.reshape(window, pilots, count)
    weights = np.zeros((smoothed.slots, pilots, count), np.complex128)
    for start, turn in enumerate(d[0] / d[: len(smoothed.windows)] / len(smoothed.windows)):
        weights[start : start + window] += unmixing * turn
    e = smoothed.unfolding @ weights.reshape(-1, count).astype(np.complex64)
    a, b = (np.empty((size, count), np.complex128) for size in smoothed.shape[:2])
    rank_one_factors(e.reshape(len(a), len(b), count), a, b)
    return a, b, c, d


def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    adjoint = matrix.conj().T
    return np.linalg.solve(adjoint @ matrix + _RIDGE * np.eye(len(adjoint)), adjoint)
