"""DLR4DTD, the paper's Algorithm 2. ADMM on

    ‖Y − Z − S‖² + μ₁·‖Y − R − S‖² + μ₂·s·‖S‖₁   subject to Z = R,

where Z has a Tucker form, R a structured CP form, S is sparse, and s is the noise level in the residual.
"""

import math

import numpy as np

from risflow.estimation.lapack import thin_qr
from risflow.estimation.paper.hooi import Hooi
from risflow.estimation.paper.smoothing import SmoothedMatrix
from risflow.estimation.paper.stdce import structured_factors
from risflow.estimation.paper.tracking import TrackingEstimator
from risflow.estimation.priors import LEVEL_CHANGE, TRACK_STEPS
from risflow.estimation.subspaces import energy
from risflow.kernels.paper.admm import (
    NOISE_SAMPLES,
    best_scale,
    blend,
    moved,
    raise_multiplier,
    sample_misfits,
    sparse_rows,
    sparse_step,
)
from risflow.kernels.paper.multilinear import khatri_rao, mode_product
from risflow.model.link import LinkSetup
from risflow.model.signal import Factors


class Dlr4dtd(TrackingEstimator):
    """A Tucker approximation suppresses the noise, 4DSTDCE parts the paths, and a sparse term takes the outliers."""

    name = "dlr4dtd"
    objective_history: tuple[float, ...] = ()
    """The objective after each iteration of the latest fit, as a share of (1 + μ₁)·‖Y‖², at which it starts. After a
    warm start, that before each iteration."""
    _work = np.empty((0, 0), np.float32)
    _noise = 0.0  # its standard deviation at the last S step
    _factors: Factors
    _subspace: np.ndarray | None
    _tucker: Hooi | None

    def decompose(self, tensor: np.ndarray, link: LinkSetup) -> tuple[Factors, np.ndarray]:
        settings, mu1, rank, y = self.settings, self.settings.mu1, self.rank(tensor, link), _parts(tensor)
        self._tucker, self._subspace = Hooi(tensor, rank), None
        if self._work.shape[1] != len(y):
            self._work = np.empty((7, len(y)), np.float32)
        self._work[:3] = 0
        z, r, multiplier, z_before, r_before, target, cleaned = self._work
        cleaned[:] = y
        smoothed = SmoothedMatrix(_tensor(target, tensor), self.window_slots(link))
        total = max(float(y @ y), 1e-30)
        least_move = settings.tolerance * math.sqrt(total / tensor.size)
        history = [1.0]
        for _ in range(settings.max_iterations):
            z, r, z_before, r_before = z_before, r_before, z, r
            self._low_rank_steps(cleaned, r_before, multiplier, smoothed, rank, z, r)

            # Z and R grow from zero. Unscaled, the signal that they still lack would be taken for outliers.
            scale = best_scale(cleaned, z, r, mu1)
            self._noise = _noise_level(sample_misfits(y, z, r, scale, mu1))
            sparse_weight = settings.mu2 * self._noise
            misfits = sparse_step(y, z, r, scale, mu1, sparse_weight / (2 + 2 * mu1), cleaned)

            history.append((misfits[0] + mu1 * misfits[1] + sparse_weight * misfits[2]) / ((1 + mu1) * total))
            still = not (moved(z, z_before, least_move) or moved(r, r_before, least_move))
            if still or not abs(history[-2] - history[-1]) * total > settings.tolerance * float(z @ z):
                break
        self.objective_history, self._tucker = tuple(history[1:]), None
        factors = self._factors
        self._factors = (factors[0] * (scale * (1 + mu1)), *factors[1:])  # R as it would be fully grown
        return factors, _tensor(cleaned, tensor)

    def decompose_again(self, tensor: np.ndarray, link: LinkSetup, slots_later: float) -> tuple[Factors, np.ndarray]:
        """The S step comes first, from the last R as its Dopplers have turned it. The Z and R steps then work within
        the first basis of the Tucker term, which leaves L rows of N_s·N_b."""
        settings, mu1, (a, b, c, d) = self.settings, self.settings.mu1, self._factors
        y, rank, threshold_std = tensor.reshape(len(a), -1), a.shape[1], settings.mu2 / (2 + 2 * mu1)
        cleaned, total, sampled = _tensor(self._work[-1], y), energy(y), slice(None, None, y.size // NOISE_SAMPLES | 1)
        # The model (Z + μ₁R) / (1 + μ₁) is left·right.
        left = (a * np.exp(1j * slots_later * np.angle(d[0]))).astype(np.complex64)
        right = np.multiply(b.T[:, :, None], khatri_rao(d, c).T[:, None], dtype=np.complex64, order="C")
        right, share = right.reshape(rank, -1), mu1 / (1 + mu1)
        history, state, weights = list[float](), None, np.array([1 - share, share, -1], np.float32)
        for _ in range(min(settings.max_iterations, TRACK_STEPS)):
            noise = _noise_level(np.abs(y[:, sampled] - left @ right[:, sampled]).ravel() ** 2)
            # Of a channel that has moved by as much as the noise, S would take the change for outliers. So it waits.
            waits, self._noise = not history and noise**2 > LEVEL_CHANGE * self._noise**2, noise
            threshold = math.inf if waits else threshold_std * noise
            misfit, sparse, inner = sparse_rows(
                y.view(np.float32), left, right.view(np.float32), threshold, cleaned.view(np.float32)
            )
            history.append((misfit + 2 * threshold_std * noise * sparse) / total)

            basis = thin_qr(inner)[0].astype(np.complex64, order="C")
            adjoint = basis.conj().T.copy()
            core, z, r, target = np.empty((4, len(adjoint), y.shape[1]), np.complex64)
            mode_product(cleaned[None], adjoint, core[None])
            turn, shape = adjoint @ left, (len(core), *tensor.shape[1:])
            # From the last subframe's R and Λ the fit would lag behind the channel, so they start as Y − S and 0.
            r_before, multiplier = (core, np.zeros_like(core)) if state is None else turn @ state
            self._tucker = self._tucker or Hooi(core.reshape(shape), rank)
            smoothed = SmoothedMatrix(target.reshape(shape), self.window_slots(link))
            self._low_rank_steps(core, r_before, multiplier, smoothed, rank, z, r, is_new=state is None)

            blend(_parts(z), _parts(r), _parts(turn @ right), weights, _parts(target))
            # S touches the share exp(−threshold²) of noisy samples, and pulls the fit that much towards the old model.
            pull = (change := energy(target)) * math.exp(-2 * threshold_std**2)
            if change <= settings.tolerance * total and pull <= noise**2 and not waits:
                break
            left, right, state = basis, (1 - share) * z + share * r, None if waits else np.array([r, multiplier])
        self.objective_history, self._factors = tuple(history), (basis @ self._factors[0], *self._factors[1:])
        return self._factors, cleaned.reshape(tensor.shape)

    def _low_rank_steps(
        self,
        cleaned: np.ndarray,
        r_before: np.ndarray,
        multiplier: np.ndarray,
        smoothed: SmoothedMatrix,
        rank: int,
        z: np.ndarray,
        r: np.ndarray,
        is_new: bool = False,
    ) -> None:
        """Write Z and R, and raise Λ. The tensor under `smoothed` takes the targets of both."""
        assert self._tucker is not None
        mu1, gamma, target = self.settings.mu1, self.settings.gamma, smoothed.unfolding.reshape(smoothed.shape)
        cleaned, r_before, multiplier, z, r = map(_parts, (cleaned, r_before, multiplier, z, r))
        z_weights = np.array([2, gamma, -1], np.float32) / np.float32(2 + gamma)
        blend(cleaned, r_before, multiplier, z_weights, _parts(target))
        self._tucker.approximate(target, self.settings.hooi_sweeps, _tensor(z, target), is_new)

        r_weights = np.array([2 * mu1, gamma, 1], np.float32) / np.float32(2 * mu1 + gamma)
        blend(cleaned, z, multiplier, r_weights, _parts(target))
        last = self._subspace
        self._subspace = smoothed.signal_subspace(rank, rank) if last is None else smoothed.refine(last)
        a, b, c, d = self._factors = structured_factors(smoothed, self._subspace)
        mode_product(khatri_rao(d, c).T.copy()[None], khatri_rao(a, b), _tensor(r, smoothed.unfolding)[None])
        raise_multiplier(z, r, gamma, multiplier)


def _parts(tensor: np.ndarray) -> np.ndarray:
    """As the ADMM's kernels take a tensor."""
    return tensor.reshape(-1).view(np.float32)


def _tensor(parts: np.ndarray, like: np.ndarray) -> np.ndarray:
    return parts.view(np.complex64).reshape(like.shape)


def _noise_level(powers: np.ndarray) -> float:
    """The standard deviation of complex noise, from the median of its samples' powers, which outliers do not move."""
    powers.partition(len(powers) // 2)
    return math.sqrt(powers[len(powers) // 2] / math.log(2))
