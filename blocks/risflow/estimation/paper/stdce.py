"""4DSTDCE, the paper's Algorithm 1: a CP decomposition in closed form, from the Vandermonde structure of D."""

import numpy as np

from risflow.estimation.lapack import eigen, solve_positive
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.estimation.paper.tracking import TrackingEstimator
from risflow.kernels.paper.multilinear import rank_one_factors
from risflow.kernels.paper.smoothing import shift_factors
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors

# Equal Dopplers leave the eigenvectors dependent. This keeps the factors finite; the status then says poor_fit.
_RIDGE = 1e-12


class Stdce(TrackingEstimator):
    """Spatial smoothing and shift invariance over the slots. It parts paths by their Dopplers alone."""

    name = "4dstdce"

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        smoothed = SmoothedMatrix(tensor, self.window_slots(link))
        self._subspace = self.signal_subspace(smoothed, link)
        return structured_factors(smoothed, self._subspace), tensor

    def decompose_again(self, tensor: np.ndarray, link: LinkSetup, slots_later: float) -> tuple[Factors, np.ndarray]:
        smoothed = SmoothedMatrix(tensor, self.window_slots(link))
        self._subspace = smoothed.refine(self._subspace)
        return structured_factors(smoothed, self._subspace), tensor


def structured_factors(smoothed: SmoothedMatrix, subspace: np.ndarray) -> Factors:
    """Steps 3 to 5: A, B, C and D from the signal subspace U_sᵀ (L, K₄·K) of a smoothed tensor."""
    count, pilots, conjugate = len(subspace), smoothed.pilots, subspace.conj()
    ridge = _RIDGE * np.eye(count)
    earlier = conjugate[:, :-pilots]
    shift = solve_positive(earlier @ subspace[:, :-pilots].T + ridge, earlier @ subspace[:, pilots:].T)
    roots, mixing = eigen(shift)
    adjoint = mixing.conj().T
    # V_s*·Σ = Q_sᵀ·U_s*, so all columns of E come from one product with the unfolding.
    unmixed = solve_positive(adjoint @ mixing + ridge, adjoint) @ conjugate
    c, d, weights = shift_factors(roots, mixing.T @ subspace, unmixed, smoothed.slots, pilots)
    e = smoothed.unfolding @ weights
    a, b = (np.empty((size, count), np.complex128) for size in smoothed.shape[:2])
    rank_one_factors(e.reshape(len(a), len(b), count), a, b)
    return a, b, c, d
