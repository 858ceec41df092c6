"""The small dense steps of the tensor decompositions. Products with the whole tensor are left to BLAS."""

import math

import numpy as np

from risflow.kernels.jit import helper, kernel

_RANK_ONE_ROUNDS = 50


@kernel
def khatri_rao(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Column-wise Kronecker product of (I, L) and (J, L), as complex64 (I·J, L)."""
    out = np.empty((len(left) * len(right), left.shape[1]), np.complex64)
    for i in range(len(left)):
        for j in range(len(right)):
            for column in range(left.shape[1]):
                out[i * len(right) + j, column] = left[i, column] * right[j, column]
    return out


@helper
def _project_out(basis: np.ndarray, row: int, removed: np.ndarray) -> float:
    """Take from `basis[row]` its parts along the rows before it, adding them to `removed`; return the length left."""
    vector = basis[row]
    for other in range(row):
        unit, inner = basis[other], 0j
        for i in range(len(vector)):
            inner += unit[i].conjugate() * vector[i]
        for i in range(len(vector)):
            vector[i] -= inner * unit[i]
        removed[other] += inner
    energy = 0.0
    for i in range(len(vector)):
        energy += vector[i].real ** 2 + vector[i].imag ** 2
    return math.sqrt(energy)


@kernel
def orthonormalise_row(basis: np.ndarray, row: int, removed: np.ndarray) -> float:
    """Make `basis[row]` a unit vector at right angles to the rows before it; return its length outside their span.

    Its parts along them are added to `removed`. A row within their span is replaced by a direction outside it.
    """
    outside = 0.0
    for attempt in range(basis.shape[1] + 3):
        length = _project_out(basis, row, removed)
        outside = outside if attempt else length
        along = 0.0
        for other in range(row):
            along += removed[other].real ** 2 + removed[other].imag ** 2
        if length > 1e-150:
            for i in range(basis.shape[1]):
                basis[row, i] *= 1 / length
            # After heavy cancellation the remainder is mostly rounding, and needs another pass.
            if length * length > 1e-8 * along:
                break
        else:
            basis[row, attempt % basis.shape[1]] = 1
        removed = np.zeros(row, np.complex128)
    return outside


@kernel
def orthonormalise(basis: np.ndarray) -> None:
    """Gram-Schmidt on the rows, in place."""
    for row in range(len(basis)):
        orthonormalise_row(basis, row, np.zeros(row, np.complex128))


@kernel
def mode_product(tensor: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """The middle axis of (P, I, Q) multiplied by `matrix` (R, I), into `out` (P, R, Q); all complex64."""
    before, size, after = tensor.shape
    parts, out_parts, last, zero = tensor.view(np.float32), out.view(np.float32), size - 1, np.complex64(0)
    turned = np.empty((4, 2 * after), np.float32)
    for p in range(before):
        # Four slices x at a time, beside j·x: on the interleaved parts, the complex products are then real ones.
        for i in range(0, size, 4):
            for k in range(4):
                source, target = parts[p, min(i + k, last)], turned[k]
                for q in range(after):
                    target[2 * q], target[2 * q + 1] = -source[2 * q + 1], source[2 * q]
            w, x, y, z = parts[p, i], parts[p, min(i + 1, last)], parts[p, min(i + 2, last)], parts[p, min(i + 3, last)]
            jw, jx, jy, jz = turned[0], turned[1], turned[2], turned[3]
            for r in range(len(matrix)):
                a, b = matrix[r, i], matrix[r, i + 1] if i + 1 <= last else zero
                c, d = matrix[r, i + 2] if i + 2 <= last else zero, matrix[r, i + 3] if i + 3 <= last else zero
                total = out_parts[p, r]
                for n in range(2 * after):
                    real = a.real * w[n] + b.real * x[n] + c.real * y[n] + d.real * z[n]
                    imag = a.imag * jw[n] + b.imag * jx[n] + c.imag * jy[n] + d.imag * jz[n]
                    total[n] = total[n] + real + imag if i else real + imag


@kernel
def rank_one_factors(stack: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """The best left·rightᵀ for each matrix `stack[:, :, l]`, by power iteration; `right` gets unit columns."""
    rows, columns, count = stack.shape
    gram = np.empty((columns, columns), np.complex128)
    vector, product = np.empty(columns, np.complex128), np.empty(columns, np.complex128)
    for path in range(count):
        heaviest = 0
        for j in range(columns):
            for k in range(columns):
                inner = 0j
                for i in range(rows):
                    inner += np.complex128(stack[i, j, path]) * np.complex128(stack[i, k, path]).conjugate()
                gram[j, k] = inner
            heaviest = j if gram[j, j].real > gram[heaviest, heaviest].real else heaviest
        for j in range(columns):
            vector[j] = 1.0 if j == heaviest else 0.0
        for _ in range(_RANK_ONE_ROUNDS):
            energy, change = 0.0, 0.0
            for j in range(columns):
                product[j] = 0
                for k in range(columns):
                    product[j] += gram[j, k] * vector[k]
                energy += product[j].real ** 2 + product[j].imag ** 2
            if not energy > 0:
                break
            for j in range(columns):
                unit = product[j] * (1 / math.sqrt(energy))
                change += (unit - vector[j]).real ** 2 + (unit - vector[j]).imag ** 2
                vector[j] = unit
            if change < 1e-16:
                break
        for j in range(columns):
            right[j, path] = vector[j]
        for i in range(rows):
            left[i, path] = 0
            for j in range(columns):
                left[i, path] += stack[i, j, path] * vector[j].conjugate()
