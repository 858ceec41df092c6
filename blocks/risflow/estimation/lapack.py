"""LAPACK for matrices of a few rows, called directly: NumPy's checks would take longer than the work."""

import numpy as np
from scipy.linalg import lapack


def solve_positive(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """gram⁻¹·right for a Hermitian matrix; the solution of least norm if it is not positive definite."""
    _, solution, failed = lapack.zposv(gram, right)
    return np.linalg.lstsq(gram, right)[0] if failed else solution


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and right eigenvectors (columns)."""
    values, _, vectors, failed = lapack.zgeev(matrix, compute_vl=0)
    return np.linalg.eig(matrix) if failed else (values, vectors)


def leading_eigen(hermitian: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, falling, and their eigenvectors as rows. Only the lower triangle is read."""
    size = len(hermitian)
    if 4 * count < size:
        values, vectors, found, _, failed = lapack.zheevr(hermitian, range="I", lower=1, il=size - count + 1, iu=size)
        values, failed = values[:count], failed or found != count
    else:
        values, vectors, failed = lapack.zheev(hermitian, lower=1)
    if failed:
        values, vectors = np.linalg.eigh(hermitian)
    return values[::-1][:count], vectors.T[::-1][:count]


def thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q with orthonormal columns, and R = Qᴴ·matrix, upper triangular but for rounding."""
    packed, reflectors, _, _ = lapack.zgeqrf(matrix)
    basis = lapack.zungqr(packed[:, : len(reflectors)], reflectors, overwrite_a=1)[0]
    return basis, basis.conj().T @ matrix


def solve_triangle(triangle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Back substitution, or the solution of least norm if the upper triangle is singular or not square."""
    diagonal = np.abs(triangle.diagonal()).tolist()
    if len(triangle) == triangle.shape[1] and min(diagonal) > 1e-13 * max(diagonal):
        return lapack.ztrtrs(triangle, right)[0]
    return np.linalg.lstsq(triangle, right)[0]
