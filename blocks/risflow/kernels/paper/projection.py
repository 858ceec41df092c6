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
