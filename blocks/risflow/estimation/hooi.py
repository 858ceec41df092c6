"""The Tucker approximation of a slowly changing tensor, by higher-order orthogonal iteration."""

import numpy as np

from risflow.kernels.multilinear import mode_inner, mode_product, orthonormalise


class Hooi:
    """Keeps its approximation from one call to the next, so that few sweeps are enough.

    For the same reason each basis takes one step of subspace iteration in a sweep, in place of an SVD.
    """

    def __init__(self, tensor: np.ndarray, rank: int) -> None:
        """Start from the sequentially truncated higher-order SVD of a complex64 tensor."""
        self._shape = tensor.shape
        self._bases: list[np.ndarray] = []  # orthonormal rows
        rest = tensor
        for size in tensor.shape:
            unfolding = rest.reshape(size, -1)
            basis = np.linalg.eigh(unfolding @ unfolding.conj().T)[1].T[::-1][:rank]
            rest = unfolding.T @ basis.conj().T
            self._bases.append(basis)
        self._expand(rest)

    def approximate(self, tensor: np.ndarray, sweeps: int, out: np.ndarray) -> None:
        """Improve the bases for `tensor`, and write its projection on them to `out`."""
        unfolding = tensor.reshape(len(tensor), -1)
        for _ in range(sweeps):
            # The first axis meets the whole tensor, and is left to BLAS.
            rest = self._improve(0, (unfolding @ self._partial[0][0].conj().T).T) @ unfolding
            for axis in range(1, tensor.ndim):
                rest = rest.reshape(len(self._partial[axis]), self._shape[axis], -1)
                rest = mode_product(rest, self._improve(axis, mode_inner(rest, self._partial[axis])))
            self._expand(rest)
        np.matmul(self._bases[0].T, self._partial[0][0], out=out.reshape(unfolding.shape))

    def _improve(self, axis: int, directions: np.ndarray) -> np.ndarray:
        """Take the span of `directions` as a basis, and return the matrix that gives coordinates in it."""
        basis = np.ascontiguousarray(directions, np.complex128)
        orthonormalise(basis)
        self._bases[axis] = basis.astype(np.complex64)
        return self._bases[axis].conj()

    def _expand(self, core: np.ndarray) -> None:
        """For each axis, the core multiplied out along the later axes: (earlier ranks, this rank, later sizes)."""
        self._partial: list[np.ndarray] = []
        after = 1
        for axis in reversed(range(len(self._shape))):
            basis = self._bases[axis]
            self._partial.insert(0, np.ascontiguousarray(core).reshape(-1, len(basis), after))
            if axis:
                core = mode_product(self._partial[0], np.ascontiguousarray(basis.T))
            after *= self._shape[axis]
