"""The paper's ring, for packed paths (model.packed), with real and imaginary parts apart: (2, L, cells)."""

import numpy as np

from risflow.kernels.columns import RIS_AOA, RIS_AOD
from risflow.kernels.jit import kernel
from risflow.kernels.phasor import phasor


@kernel
def rings(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """N_R times the cascade response of the ring; `cells` has their x and y in wavelengths, (2, N_R)."""
    out = np.empty((2, len(rows), cells.shape[1]))
    cell_x, cell_y = cells[0], cells[1]
    for path in range(len(rows)):
        row, real, imag = rows[path], out[0, path], out[1, path]
        x = np.cos(row[RIS_AOA]) + np.cos(row[RIS_AOD])
        y = np.sin(row[RIS_AOA]) + np.sin(row[RIS_AOD])
        for n in range(len(real)):
            real[n], imag[n] = phasor(x * cell_x[n] + y * cell_y[n])
    return out
