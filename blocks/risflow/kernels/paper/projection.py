"""The passes over the whole tensor that come before and after a decomposition."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.paper.multilinear import mode_product


@kernel
def whiten(y: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """`matrix` (R, N_s) applied to `y` (N_b, N_s, N_st, K, M), into `out` (N_b, R, N_st, M, K); all complex64."""
    symbols, streams, half_slots, pilots, slots = y.shape
    # One complex64 moves as one float64.
    planes, moved = y.view(np.float64), np.empty((streams, half_slots, slots, pilots))
    for symbol in range(symbols):
        for stream in range(streams):
            for half_slot in range(half_slots):
                source, target = planes[symbol, stream, half_slot], moved[stream, half_slot]
                for slot in range(slots):
                    for pilot in range(pilots):
                        target[slot, pilot] = source[pilot, slot]
        tensor = moved.view(np.complex64).reshape(1, streams, half_slots * slots * pilots)
        mode_product(tensor, matrix, out[symbol].reshape(1, len(matrix), tensor.shape[2]))


@kernel
def residual_gram(tensor: np.ndarray, sent: np.ndarray, model: np.ndarray) -> np.ndarray:
    """R·Rᴴ over the symbols, for R = `tensor` (N_b, rows, 2n) less `sent` (N_b) times `model` (rows, 2n).

    The two tensors are float32 views of complex64. Each row is summed in float32, and the rows in float64.
    """
    symbols, rows, width = tensor.shape
    gram = np.zeros((symbols, symbols), np.complex128)
    plain, turned = np.empty((symbols, width), np.float32), np.empty((symbols, width), np.float32)
    for row in range(rows):
        for i in range(symbols):
            sent_re, sent_im = np.float32(sent[i].real), np.float32(sent[i].imag)
            for n in range(width // 2):
                model_re, model_im = model[row, 2 * n], model[row, 2 * n + 1]
                re = tensor[i, row, 2 * n] - (sent_re * model_re - sent_im * model_im)
                im = tensor[i, row, 2 * n + 1] - (sent_re * model_im + sent_im * model_re)
                plain[i, 2 * n], plain[i, 2 * n + 1] = re, im
                turned[i, 2 * n], turned[i, 2 * n + 1] = -im, re
            for j in range(i + 1):
                real, imag = np.float32(0), np.float32(0)
                for n in range(width):
                    real += plain[i, n] * plain[j, n]
                    imag += plain[i, n] * turned[j, n]
                gram[i, j] += complex(real, imag)
                gram[j, i] = gram[i, j].conjugate()
    return gram


@kernel
def unit_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a complex128 matrix as rows of unit length, and their energies. A column of zeros stays."""
    rows, energies = np.empty((matrix.shape[1], len(matrix)), np.complex128), np.zeros(matrix.shape[1])
    for column in range(len(rows)):
        for i in range(len(matrix)):
            energies[column] += matrix[i, column].real ** 2 + matrix[i, column].imag ** 2
        scale = 1 / np.sqrt(max(energies[column], 1e-300))
        for i in range(len(matrix)):
            rows[column, i] = matrix[i, column] * scale
    return rows, energies
