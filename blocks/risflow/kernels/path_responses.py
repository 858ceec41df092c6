"""The responses of packed paths (model.packed), in float64 with real and imaginary parts apart: (2, L, elements)."""

import numpy as np

from risflow.kernels.columns import ELEVATION, RIS_AOA, RIS_AOD
from risflow.kernels.jit import kernel
from risflow.kernels.phasor import phasor


def ring_cells(cells: int, radius_wavelengths: float) -> np.ndarray:
    """The x and y of each cell in wavelengths, (2, N_R)."""
    angle_rad = 2 * np.pi * np.arange(cells) / cells
    return radius_wavelengths * np.array([np.cos(angle_rad), np.sin(angle_rad)])


@kernel
def ramps(turns_a_step: np.ndarray, first: int, stride: int, count: int) -> np.ndarray:
    """exp(j2π·turns_a_step·n) for n = first, first + stride, ..."""
    out = np.empty((2, len(turns_a_step), count))
    for path in range(len(turns_a_step)):
        real, imag, step = out[0, path], out[1, path], turns_a_step[path]
        for n in range(count):
            real[n], imag[n] = phasor(step * (first + stride * np.float64(np.int32(n))))
    return out


@kernel
def rings(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """N_R times the cascade response of the ring; `cells` is from `ring_cells`."""
    out = np.empty((2, len(rows), cells.shape[1]))
    cell_x, cell_y = cells[0], cells[1]
    for path in range(len(rows)):
        row, real, imag = rows[path], out[0, path], out[1, path]
        x = np.cos(row[RIS_AOA]) + np.cos(row[ELEVATION]) * np.cos(row[RIS_AOD])
        y = np.sin(row[RIS_AOA]) + np.cos(row[ELEVATION]) * np.sin(row[RIS_AOD])
        for n in range(len(real)):
            real[n], imag[n] = phasor(x * cell_x[n] + y * cell_y[n])
    return out


@kernel
def products(left: np.ndarray, right: np.ndarray, conjugate_right: bool) -> np.ndarray:
    """left·rightᵀ or left·rightᴴ, complex."""
    sign = -1.0 if conjugate_right else 1.0
    out = np.empty((left.shape[1], right.shape[1]), np.complex128)
    for i in range(left.shape[1]):
        for j in range(right.shape[1]):
            a, b, c, d = left[0, i], left[1, i], right[0, j], right[1, j]
            ac = bd = ad = bc = 0.0
            for n in range(len(a)):
                ac += a[n] * c[n]
                bd += b[n] * d[n]
                ad += a[n] * d[n]
                bc += b[n] * c[n]
            out[i, j] = complex(ac - sign * bd, bc + sign * ad)
    return out
