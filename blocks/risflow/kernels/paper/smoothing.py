"""Products with the spatially smoothed matrix Q_s, taken from the unfolding (rows, M·K) whose windows make it up."""

import math

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def smoothed_gram(band: np.ndarray, windows: int, out: np.ndarray) -> None:
    """Q_s·Q_sᴴ into `out` (K₄·K, K₄·K), as the sum of `windows` diagonal blocks of the unsmoothed Gram.

    `band[m, k, n]` is that Gram's entry (m·K + k, m·K + n): only K₄ blocks right of the diagonal are needed.
    """
    pilots, size = band.shape[1], len(out)
    for row in range(size):
        slot, pilot = divmod(row, pilots)
        total = out[row, slot * pilots :]
        for n in range(len(total)):
            total[n] = 0
        for window in range(windows):
            part = band[slot + window, pilot]
            for n in range(len(total)):
                total[n] += part[n]
        for column in range(slot * pilots):
            out[row, column] = out[column, row].conjugate()


@kernel
def smoothed_energy(unfolding: np.ndarray, slots: int, window_slots: int) -> float:
    """‖Q_s‖²: each slot's energy, once for every window that holds it. `unfolding` is a float32 view."""
    width, total = unfolding.shape[1] // slots, 0.0
    for row in range(len(unfolding)):
        for slot in range(slots):
            part, energy = unfolding[row, slot * width :], np.float32(0)
            for n in range(width):
                energy += part[n] * part[n]
            total += float(energy) * min(slot + 1, slots - slot, window_slots, slots - window_slots + 1)
    return total


@kernel
def gram_product(unfolding: np.ndarray, pilots: int, vector: np.ndarray, out: np.ndarray) -> None:
    """Q_s·Q_sᴴ·vector into `out`, with no Gram. `unfolding` is the float32 view of complex64.

    With v and j·v side by side, complex products become real ones on the interleaved parts, which vectorise.
    """
    width, last = 2 * len(vector), len(unfolding) - 1
    work = np.zeros((5, width), np.float32)
    plain, turned, by_real, by_imag, nothing = work[0], work[1], work[2], work[3], work[4]
    for n in range(len(vector)):
        plain[2 * n], plain[2 * n + 1] = vector[n].real, vector[n].imag
        turned[2 * n], turned[2 * n + 1] = -vector[n].imag, vector[n].real
    for row in range(0, last + 1, 4):
        for start in range(0, unfolding.shape[1] - width + 1, 2 * pilots):
            w = unfolding[row, start:]
            x = unfolding[row + 1, start:] if row + 1 <= last else nothing
            y = unfolding[row + 2, start:] if row + 2 <= last else nothing
            z = unfolding[row + 3, start:] if row + 3 <= last else nothing
            w_re = x_re = y_re = z_re = w_im = x_im = y_im = z_im = np.float32(0)
            for n in range(width):
                w_re += w[n] * plain[n]
                x_re += x[n] * plain[n]
                y_re += y[n] * plain[n]
                z_re += z[n] * plain[n]
                w_im += w[n] * turned[n]
                x_im += x[n] * turned[n]
                y_im += y[n] * turned[n]
                z_im += z[n] * turned[n]
            for n in range(width):
                by_real[n] += w_re * w[n] + x_re * x[n] + y_re * y[n] + z_re * z[n]
                by_imag[n] += w_im * w[n] + x_im * x[n] + y_im * y[n] + z_im * z[n]
    for n in range(len(vector)):
        out[n] = complex(by_real[2 * n] + by_imag[2 * n + 1], by_real[2 * n + 1] - by_imag[2 * n])


@kernel
def shift_factors(
    roots: np.ndarray, mixed: np.ndarray, unmixed: np.ndarray, slots: int, pilots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C, D, and the weights (M·K, L) whose product with the unfolding is E.

    `roots` are the eigenvalues of the shift, and with its eigenvectors P, `mixed` is (U_s·P)ᵀ and `unmixed` P⁻¹·U_sᴴ.
    """
    count, window = len(roots), mixed.shape[1] // pilots
    windows = slots - window + 1
    c, d = np.zeros((pilots, count), np.complex128), np.empty((slots, count), np.complex128)
    weights = np.zeros((slots * pilots, count), np.complex64)
    for path in range(count):
        omega = math.atan2(roots[path].imag, roots[path].real)
        for slot in range(slots):
            d[slot, path] = complex(math.cos(omega * (slot + 1)), math.sin(omega * (slot + 1)))
        for slot in range(window):
            for pilot in range(pilots):
                c[pilot, path] += mixed[path, slot * pilots + pilot] * d[slot, path].conjugate() * (1 / window)
        for start in range(windows):
            turn = d[0, path] * d[start, path].conjugate() * (1 / windows)
            for n in range(window * pilots):
                weights[start * pilots + n, path] += unmixed[path, n] * turn
    return c, d, weights
