"""Linear algebra on matrices so small that a call to LAPACK would cost more than the work."""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, real or complex, by Gauss-Jordan sweeps, which then need no pivots."""
    out = matrix.copy()
    size = len(out)
    row = np.empty(size, out.dtype)
    for p in range(size):
        scale = 1 / max(out[p, p].real, 1e-14 * matrix[p, p].real, 1e-300)
        out[p, p] = 1
        for j in range(size):
            row[j] = out[p, j] * scale
        for i in range(size):
            factor = out[i, p]
            out[i, p] = 0
            for j in range(size):
                out[i, j] -= factor * row[j]
        for j in range(size):
            out[p, j] = row[j]
    return out


@kernel
def solve_free(matrix: np.ndarray, vector: np.ndarray, free: np.ndarray, damping: float) -> np.ndarray:
    """Solve (matrix + damping·its diagonal)·x = vector over the unknowns marked `free`, by Cholesky; the rest are 0."""
    index = np.empty(len(vector), np.uint64)
    size = 0
    for i in range(len(vector)):
        if free[i] and matrix[i, i] > 0:
            index[size] = i
            size += 1
    lower, work = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[index[i], index[j]]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total * lower[j, j]
            else:  # the diagonal is kept inverted
                diagonal = matrix[index[i], index[i]]
                lower[i, i] = 1 / np.sqrt(max(total + damping * diagonal, 1e-13 * diagonal))
        total = vector[index[i]]
        for k in range(i):
            total -= lower[i, k] * work[k]
        work[i] = total * lower[i, i]
    out = np.zeros(len(vector))
    for i in range(size - 1, -1, -1):
        value = work[i] * lower[i, i]
        out[index[i]] = value
        for k in range(i):
            work[k] -= lower[i, k] * value
    return out


@kernel
def orthogonalise(gram: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt on vectors with these inner products, without those that add less than the share `least` of their
    energy. Returns all vectors' coordinates, (rank, n), and the weights that make the basis of them, (rank, n)."""
    size, rank = len(gram), 0
    coordinates, weights = np.zeros((size, size), np.complex128), np.zeros((size, size), np.complex128)
    for a in range(size):
        left = gram[a, a].real
        for r in range(rank):
            left -= coordinates[r, a].real ** 2 + coordinates[r, a].imag ** 2
        if left > least * gram[a, a].real:
            scale = 1 / np.sqrt(left)
            weights[rank, a] = scale
            for b in range(size):
                coordinates[rank, b] = gram[a, b] * scale
            for r in range(rank):
                along = coordinates[r, a] * scale
                for b in range(size):
                    coordinates[rank, b] -= along.conjugate() * coordinates[r, b]
                    weights[rank, b] -= along * weights[r, b]
            rank += 1
    return coordinates[:rank], weights[:rank]


@kernel
def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right. The rows are so short that it pays to add four at a time."""
    out, whole = np.zeros((left.shape[0], right.shape[1]), left.dtype), left.shape[1] // 4 * 4
    for i in range(left.shape[0]):
        for k in range(0, whole, 4):
            a, b, c, d = left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]
            for j in range(right.shape[1]):
                out[i, j] += a * right[k, j] + b * right[k + 1, j] + c * right[k + 2, j] + d * right[k + 3, j]
        for k in range(whole, left.shape[1]):
            factor = left[i, k]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]
    return out


@kernel
def gram(factors: np.ndarray) -> np.ndarray:
    """Inner products, the first conjugated, of all vectors in `factors`, (L, kinds, length): (L·kinds, L·kinds)."""
    vectors = factors.reshape(factors.shape[0] * factors.shape[1], factors.shape[2])
    out = np.empty((len(vectors), len(vectors)), np.complex128)
    for i in range(0, len(vectors), 2):  # two by two share the loads; an odd last one is made twice
        for j in range(0, i + 1, 2):
            p, q = min(i + 1, len(vectors) - 1), min(j + 1, len(vectors) - 1)
            a = b = c = d = 0j
            for n in range(vectors.shape[1]):
                x, y = vectors[i, n].conjugate(), vectors[p, n].conjugate()
                a, b, c, d = a + x * vectors[j, n], b + x * vectors[q, n], c + y * vectors[j, n], d + y * vectors[q, n]
            out[j, i], out[q, i], out[j, p], out[q, p] = a.conjugate(), b.conjugate(), c.conjugate(), d.conjugate()
            out[i, j], out[i, q], out[p, j], out[p, q] = a, b, c, d
    return out
