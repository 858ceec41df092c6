"""The Tucker approximation of a slowly changing tensor, by higher-order orthogonal iteration."""

import numpy as np

from risflow.estimation.lapack import leading_eigen
from risflow.kernels.paper.multilinear import mode_product, orthonormalise


class Hooi:
    """Keeps its approximation from one call to the next, so that few sweeps are enough.

    For the same reason each basis takes one step of subspace iteration in a sweep, in place of an SVD.
    Every product takes the leading axis and leaves its result as the last, so each is one product of matrices.
    """

    def __init__(self, tensor: np.ndarray, rank: int) -> None:
        """Start from the sequentially truncated higher-order SVD of a complex64 tensor."""
        self._shape = tensor.shape
        self._bases: list[np.ndarray] = []  # orthonormal rows
        rest = tensor
        for size in tensor.shape:
            unfolding = rest.reshape(size, -1)
            basis = leading_eigen(unfolding @ unfolding.conj().T, min(rank, size))[1].astype(np.complex64, order="C")
            rest = unfolding.T @ basis.conj().T
            self._bases.append(basis)
        self._expand(rest)

    def approximate(self, tensor: np.ndarray, sweeps: int, out: np.ndarray, is_new: bool = False) -> None:
        """Improve the bases for `tensor`, and write its projection on them to `out`. A tensor that `is_new` shares only
        the bases with the last one, and not the core."""
        for sweep in range(sweeps):
            rest = tensor
            for axis, size in enumerate(self._shape):
                unfolding = rest.reshape(size, -1)
                basis = self._bases[axis]
                if not is_new or len(basis) < size:  # a square basis spans all as it is
                    partial = basis.conj() @ unfolding if is_new and not sweep else self._partial[axis]
                    directions = (unfolding @ partial.conj().T).T.astype(np.complex128, order="C")
                    orthonormalise(directions)
                    self._bases[axis] = basis = directions.astype(np.complex64)
                rest = unfolding.T @ basis.conj().T
            self._expand(rest)
        mode_product(self._partial[0][None], self._bases[0].T.copy(), out.reshape(1, len(out), -1))

    def _expand(self, core: np.ndarray) -> None:
        """For each axis, the core multiplied out along the later axes: (its rank, later sizes · earlier ranks)."""
        self._partial: list[np.ndarray] = []
        for axis, basis in reversed(list(enumerate(self._bases))):
            self._partial.insert(0, np.ascontiguousarray(core.reshape(-1, len(basis)).T))
            if axis:
                core = basis.T @ self._partial[0]
