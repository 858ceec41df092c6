"""The spatially smoothed matrix Q_s of a tensor, which is never formed: its signal subspace and its number of paths."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from risflow.kernels.multilinear import orthonormalise, orthonormalise_row, smoothed_gram

_MAX_GRAM_SIZE = 256  # above it, products with Q_s itself are cheaper than its Gram
_SPARE_LANCZOS_STEPS = 12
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
        starts = range(0, (self.slots - window_slots + 1) * self.pilots, self.pilots)
        self.windows = [self.unfolding[:, start : start + self.size] for start in starts]

    def gram(self) -> np.ndarray:
        """Q_s·Q_sᴴ, from the band of the unfolding's own Gram that the windows share."""
        band = np.zeros((self.slots, self.pilots, self.size), np.complex64)
        conjugate = self.unfolding.conj()
        for slot, start in enumerate(range(0, self.slots * self.pilots, self.pilots)):
            right = conjugate[:, start : start + self.size]
            np.matmul(self.unfolding[:, start : start + self.pilots].T, right, out=band[slot, :, : right.shape[1]])
        gram = np.empty((self.size, self.size), np.complex64)
        smoothed_gram(band, len(self.windows), gram)
        return gram

    def times_gram(self, vectors: np.ndarray) -> np.ndarray:
        """Q_s·Q_sᴴ·vectors, with no Gram."""
        conjugate = vectors.conj()
        return np.sum([window.T @ (window @ conjugate).conj() for window in self.windows], axis=0)

    def refine(self, subspace: np.ndarray) -> np.ndarray:
        """One step of subspace iteration towards the leading left singular vectors."""
        refined = np.ascontiguousarray(self.times_gram(subspace.T.astype(np.complex64)).T, np.complex128)
        orthonormalise(refined)
        return refined

    def signal_subspace(self, paths: int | None, most: int) -> np.ndarray:
        """The leading left singular vectors: `paths` of them, or else as many as stand above the noise, 1 to `most`."""
        if self.size <= _MAX_GRAM_SIZE:
            gram = self.gram()
            product, trace = gram.dot, float(gram.trace().real)
        else:
            product, trace = self.times_gram, sum(float(np.linalg.norm(window)) ** 2 for window in self.windows)
        expected = paths or min(4, most)
        while True:
            power, vectors = lanczos(product, self.size, min(2 * expected + _SPARE_LANCZOS_STEPS, self.size))
            count = paths or self._count(power[:most], trace)
            if count <= expected:
                return vectors[:count]
            expected = count

    def _count(self, power: np.ndarray, trace: float) -> int:
        """Eigenvalues count as paths until one is no larger than noise with all the energy left could make it."""
        columns = len(self.windows) * len(self.unfolding)
        for count in range(1, len(power)):
            rows, free_columns = self.size - count, max(columns - count, 1)
            variance = (trace - power[:count].sum()) / (rows * free_columns)
            # The Tracy-Widom spread of the largest eigenvalue matters in small tensors.
            spread = 3 * (rows**-0.5 + free_columns**-0.5) ** (1 / 3) / (math.sqrt(rows) + math.sqrt(free_columns))
            edge = variance * (math.sqrt(rows) + math.sqrt(free_columns)) ** 2 * (_EDGE_MARGIN + spread)
            if power[count] <= max(edge, _ROUNDING_SHARE * power[0]):
                return count
        return len(power)


def lanczos(product: Callable[[np.ndarray], np.ndarray], size: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values, largest first, and vectors (rows) of the Hermitian matrix that `product` applies to a vector."""
    basis = np.empty((steps + 1, size), np.complex128)
    projected = np.zeros((steps, steps), np.complex128)
    basis[0] = _start_vector(size)
    for step in range(steps):
        basis[step + 1] = product(basis[step].astype(np.complex64))
        orthonormalise_row(basis, step + 1, projected[step])
    power, mixes = np.linalg.eigh(projected.conj())
    return power[::-1], mixes.T[::-1] @ basis[:steps]
