"""The spatially smoothed matrix Q_s of a tensor, which is never formed: its signal subspace and its number of paths."""

import math
from functools import cache

import numpy as np

from risflow.estimation.lapack import leading_eigen
from risflow.kernels.paper.multilinear import orthonormalise, orthonormalise_row
from risflow.kernels.paper.smoothing import gram_product, smoothed_energy, smoothed_gram

_MAX_GRAM_SIZE = 256  # above it, products with Q_s itself are always cheaper than its Gram
_SPARE_STEPS = 2  # of Lanczos, past the number of paths, before the first look at the result
_COUNTING_STEPS = 10  # past the paths found: enough for one just above the noise to show
_MAX_SPARE_STEPS = 40
_SETTLED_SHARE = 0.05  # of the error that noise gives a singular vector
# The windows overlap, so the largest eigenvalue of pure noise lies a little past the Marchenko-Pastur edge.
_EDGE_MARGIN = 1.15
_ROUNDING_SHARE = 1e-6


@cache
def _start_vector(size: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random(size)) / math.sqrt(size)


class SmoothedMatrix:
    """Q_s = [Q_1ᵀ ... Q_L₄ᵀ], where Q_l holds K₄ slots from slot l on of a complex64 tensor (·, ·, M, K).

    Subspaces are matrices of orthonormal rows, (L, K₄·K).
    """

    def __init__(self, tensor: np.ndarray, window_slots: int) -> None:
        self.shape = tensor.shape
        self.slots, self.pilots = tensor.shape[2:]
        self.window_slots, self.size = window_slots, window_slots * self.pilots
        self.unfolding = tensor.reshape(-1, self.slots * self.pilots)
        self._parts = self.unfolding.view(np.float32)
        self._windows = self.slots - window_slots + 1
        self._columns = self._windows * len(self.unfolding)

    def gram(self) -> np.ndarray:
        """Q_s·Q_sᴴ, from the band of the unfolding's own Gram that the windows share."""
        band = np.zeros((self.slots, self.pilots, self.size), np.complex64)
        conjugate = self.unfolding.conj()
        for slot, start in enumerate(range(0, self.slots * self.pilots, self.pilots)):
            right = conjugate[:, start : start + self.size]
            np.matmul(self.unfolding[:, start : start + self.pilots].T, right, out=band[slot, :, : right.shape[1]])
        gram = np.empty((self.size, self.size), np.complex64)
        smoothed_gram(band, self._windows, gram)
        return gram

    def refine(self, subspace: np.ndarray) -> np.ndarray:
        """One step of subspace iteration towards the leading left singular vectors."""
        refined = np.empty_like(subspace)
        for vector, out in zip(subspace, refined, strict=True):
            gram_product(self._parts, self.pilots, vector, out)
        orthonormalise(refined)
        return refined

    def signal_subspace(self, paths: int | None, most: int) -> np.ndarray:
        """The leading left singular vectors: `paths` of them, or else as many as stand above the noise, 1 to `most`.

        Lanczos steps go on until the vectors err far less than noise makes them. Strong paths need so few that
        forming the Gram would cost more; it is formed once they turn out not to be enough.
        """
        limit = min(2 * (paths or most) + _MAX_SPARE_STEPS, self.size)
        basis = np.empty((limit + 1, self.size), np.complex128)
        projected = np.zeros((limit, limit), np.complex128)
        basis[0] = _start_vector(self.size)
        trace, gram = smoothed_energy(self._parts, self.slots, self.window_slots), None
        done, steps = 0, paths + _SPARE_STEPS if paths else 1 + _COUNTING_STEPS
        while True:
            steps = min(steps, limit)
            for step in range(done, steps):
                if gram is None:
                    gram_product(self._parts, self.pilots, basis[step], basis[step + 1])
                else:
                    basis[step + 1] = gram @ basis[step].astype(np.complex64)
                spill = orthonormalise_row(basis, step + 1, projected[step])
            power, mixes = leading_eigen(projected[:steps, :steps].conj(), steps)
            count = paths or self._count(power[:most], trace)
            needed = count if paths else count + _COUNTING_STEPS
            if steps >= needed and not self._settled(power[:count], spill * np.abs(mixes[:count, -1]), trace):
                needed = steps + max(2, steps // 3)
            if steps >= min(needed, limit):
                return mixes[:count] @ basis[:steps]
            if gram is None and needed > count + _COUNTING_STEPS and self.size <= _MAX_GRAM_SIZE:
                gram = self.gram()
            done, steps = steps, needed

    def _settled(self, power: np.ndarray, residuals: np.ndarray, trace: float) -> bool:
        floor = max(trace - power.sum(), 0.0) / max(self.size - len(power), 1)
        noise_error = np.sqrt(floor * self.size / self._columns * np.abs(power))
        return bool((residuals <= _SETTLED_SHARE * noise_error + _ROUNDING_SHARE * power[0]).all())

    def _count(self, power: np.ndarray, trace: float) -> int:
        """Eigenvalues count as paths until one is no larger than noise with all the energy left could make it."""
        for count in range(1, len(power)):
            rows, free_columns = self.size - count, max(self._columns - count, 1)
            variance = (trace - power[:count].sum()) / (rows * free_columns)
            # The Tracy-Widom spread of the largest eigenvalue matters in small tensors.
            spread = 3 * (rows**-0.5 + free_columns**-0.5) ** (1 / 3) / (math.sqrt(rows) + math.sqrt(free_columns))
            edge = variance * (math.sqrt(rows) + math.sqrt(free_columns)) ** 2 * (_EDGE_MARGIN + spread)
            if power[count] <= max(edge, _ROUNDING_SHARE * power[0]):
                return count
        return len(power)
