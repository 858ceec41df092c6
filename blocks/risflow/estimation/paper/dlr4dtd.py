"""DLR4DTD, the paper's Algorithm 2. ADMM on

    ‖Y − Z − S‖² + μ₁·‖Y − R − S‖² + μ₂·s·‖S‖₁   subject to Z = R,

where Z has a Tucker form, R a structured CP form, S is sparse, and s is the noise level in the residual.
"""

import math

import numpy as np

from risflow.estimation.paper.factorising import FactorEstimator
from risflow.estimation.paper.hooi import Hooi
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.estimation.paper.stdce import structured_factors
from risflow.kernels.paper.admm import best_scale, blend, moved, raise_multiplier, sample_misfits, sparse_step
from risflow.kernels.paper.multilinear import khatri_rao, mode_product
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors


class Dlr4dtd(FactorEstimator):
    """A Tucker approximation suppresses the noise, 4DSTDCE parts the paths, and a sparse term takes the outliers."""

    name = "dlr4dtd"
    objective_history: tuple[float, ...] = ()
    """The objective after each iteration of the latest fit, as a share of (1 + μ₁)·‖Y‖², at which it starts."""
    _work = np.empty((0, 0), np.float32)

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        settings, window = self.settings, self.window_slots(link)
        mu1, gamma = settings.mu1, settings.gamma
        rank = self.rank(tensor, link)
        tucker = Hooi(tensor, rank)
        y = tensor.reshape(-1).view(np.float32)
        if self._work.shape[1] != len(y):
            self._work = np.empty((7, len(y)), np.float32)
        self._work[:3] = 0
        z, r, multiplier, z_before, r_before, target, cleaned = self._work
        cleaned[:] = y
        smoothed = SmoothedMatrix(target_tensor := target.view(np.complex64).reshape(tensor.shape), window)
        z_weights = np.array([2, gamma, -1], np.float32) / np.float32(2 + gamma)
        r_weights = np.array([2 * mu1, gamma, 1], np.float32) / np.float32(2 * mu1 + gamma)
        energy = max(float(y @ y), 1e-30)
        least_move = settings.tolerance * math.sqrt(energy / tensor.size)
        history = [1.0]
        subspace = None
        for _ in range(settings.max_iterations):
            z, r, z_before, r_before = z_before, r_before, z, r
            blend(cleaned, r_before, multiplier, z_weights, target)
            tucker.approximate(target_tensor, settings.hooi_sweeps, z.view(np.complex64).reshape(tensor.shape))

            blend(cleaned, z, multiplier, r_weights, target)
            subspace = smoothed.signal_subspace(rank, rank) if subspace is None else smoothed.refine(subspace)
            a, b, c, d = factors = structured_factors(smoothed, subspace)
            plane = khatri_rao(d, c).T.copy()
            mode_product(plane[None], khatri_rao(a, b), r.view(np.complex64).reshape(1, -1, plane.shape[1]))

            # Z and R grow from zero. Unscaled, the signal that they still lack would be taken for outliers.
            scale = best_scale(cleaned, z, r, mu1)
            sparse_weight = settings.mu2 * _noise_level(sample_misfits(y, z, r, scale, mu1))
            misfits = sparse_step(y, z, r, scale, mu1, sparse_weight / (2 + 2 * mu1), cleaned)
            raise_multiplier(z, r, gamma, multiplier)

            history.append((misfits[0] + mu1 * misfits[1] + sparse_weight * misfits[2]) / ((1 + mu1) * energy))
            still = not (moved(z, z_before, least_move) or moved(r, r_before, least_move))
            if still or not abs(history[-2] - history[-1]) * energy > settings.tolerance * float(z @ z):
                break
        self.objective_history = tuple(history[1:])
        return factors, cleaned.view(np.complex64).reshape(tensor.shape)


def _noise_level(powers: np.ndarray) -> float:
    """The standard deviation of complex noise, from the median of its samples' powers, which outliers do not move."""
    powers.partition(len(powers) // 2)
    return math.sqrt(powers[len(powers) // 2] / math.log(2))
