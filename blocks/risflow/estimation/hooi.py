"""The Tucker approximation of a slowly changing tensor, by higher-order orthogonal iteration."""

import numpy as np

from risflow.kernels.multilinear import mode_product, orthonormalise


class Hooi:
    """Keeps the four bases (orthonormal rows) from one call to the next, so that few sweeps are enough.

    For the same reason each basis takes one step of subspace iteration in a sweep, in place of an SVD.
    """

    def __init__(self, tensor: np.ndarray, rank: int) -> None:
        """Start from the sequentially truncated higher-order SVD of a complex64 tensor of four axes."""
        self.bases = []
        rest = tensor
        for size in tensor.shape:
            unfolding = rest.reshape(size, -1)
            basis = np.linalg.eigh(unfolding @ unfolding.conj().T)[1].T[::-1][:rank]
            rest = unfolding.T @ basis.conj().T
            self.bases.append(np.ascontiguousarray(basis, np.complex128))
        self._columns = self._kronecker(2)

    def approximate(self, tensor: np.ndarray, sweeps: int, out: np.ndarray) -> None:
        """Improve the bases for `tensor`, and write its projection on them to `out`."""
        matrix = tensor.reshape(tensor.shape[0] * tensor.shape[1], -1)
        for _ in range(sweeps):
            rows = self._improve(0, matrix @ self._columns.conj().T)
            reduced = matrix.T @ rows.conj().T
            self._columns = self._improve(2, reduced)
        core = self._columns.conj() @ reduced
        np.matmul(rows.T, core.T @ self._columns, out=out.reshape(matrix.shape))

    def _improve(self, first: int, reduced: np.ndarray) -> np.ndarray:
        """Update two neighbouring bases from the tensor projected on the other two; return their Kronecker product."""
        part = reduced.reshape(self.bases[first].shape[1], self.bases[first + 1].shape[1], -1)
        for axis in (0, 1):
            unfolding = mode_product(part, self.bases[first + 1 - axis], 1 - axis).astype(np.complex128)
            basis = (self.bases[first + axis] @ unfolding.conj()) @ unfolding.T
            orthonormalise(basis)
            self.bases[first + axis] = basis
        return self._kronecker(first)

    def _kronecker(self, first: int) -> np.ndarray:
        left, right = self.bases[first : first + 2]
        return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1).astype(np.complex64)
