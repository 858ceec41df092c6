"""Work on the reduced tensor: float32, (real and imaginary, K, M·channels), channels = S·N_st innermost."""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def subtract(data: np.ndarray, spatial: np.ndarray, delay: np.ndarray, doppler: np.ndarray, out: np.ndarray) -> float:
    """out = data − Σ_l delay[l, 0] ∘ doppler[l, 0] ∘ spatial[l]. Returns its energy."""
    _, pilots, width = data.shape
    count, channels = spatial.shape
    rows = np.empty((count, 2, width), np.float32)
    for path in range(count):
        for m in range(doppler.shape[2]):
            turn, start = doppler[path, 0, m], np.uint64(m * channels)
            for c in range(channels):
                value = turn * spatial[path, c]
                rows[path, 0, start + np.uint64(c)], rows[path, 1, start + np.uint64(c)] = value.real, value.imag
    energy = 0.0
    for k in range(pilots):
        for i in range(width):
            out[0, k, i] = data[0, k, i]
        for i in range(width):
            out[1, k, i] = data[1, k, i]
        for path in range(count):
            wr, wi = np.float32(delay[path, 0, k].real), np.float32(delay[path, 0, k].imag)
            for i in range(width):
                xr, xi = rows[path, 0, i], rows[path, 1, i]
                out[0, k, i] -= wr * xr - wi * xi
                out[1, k, i] -= wr * xi + wi * xr
        part = np.float32(0)
        for i in range(width):
            part += out[0, k, i] * out[0, k, i] + out[1, k, i] * out[1, k, i]
        energy += part
    return energy


@kernel
def correlate(data: np.ndarray, delay: np.ndarray, doppler: np.ndarray) -> np.ndarray:
    """Every channel's inner product with each path's plane, its delay slope and its Doppler slope: (L, 3, channels)."""
    _, pilots, width = data.shape
    slots = doppler.shape[2]
    channels = width // slots
    out = np.zeros((len(delay), 3, channels), np.complex128)
    plain_re, plain_im = np.empty(width, np.float32), np.empty(width, np.float32)
    slope_re, slope_im = np.empty(width, np.float32), np.empty(width, np.float32)
    for path in range(len(delay)):
        for i in range(width):
            plain_re[i] = plain_im[i] = slope_re[i] = slope_im[i] = 0
        for k in range(pilots):
            wr, wi = np.float32(delay[path, 0, k].real), np.float32(delay[path, 0, k].imag)
            offset = np.float32(k - (pilots - 1) / 2)
            for i in range(width):
                real = wr * data[0, k, i] + wi * data[1, k, i]
                imag = wr * data[1, k, i] - wi * data[0, k, i]
                plain_re[i] += real
                plain_im[i] += imag
                slope_re[i] += offset * imag
                slope_im[i] -= offset * real
        for m in range(slots):
            turn, turn_slope = doppler[path, 0, m].conjugate(), doppler[path, 1, m].conjugate()
            for c in range(channels):
                at = np.uint64(m * channels + c)
                plain = complex(np.float64(plain_re[at]), np.float64(plain_im[at]))
                out[path, 0, c] += turn * plain
                out[path, 1, c] += turn * complex(np.float64(slope_re[at]), np.float64(slope_im[at]))
                out[path, 2, c] += turn_slope * plain
    return out


@kernel
def _fft_rows(re: np.ndarray, im: np.ndarray, twiddles: np.ndarray) -> None:
    """Radix-2 FFT down the rows, in place, from bit-reversed order. Whole rows at a time, so it vectorises."""
    length, width = re.shape
    half = 1
    while half < length:
        for offset in range(half):
            twiddle = twiddles[offset * (length // (2 * half))]
            wr, wi = twiddle.real, twiddle.imag
            for a in range(offset, length, 2 * half):
                ar, ai, br, bi = re[a], im[a], re[a + half], im[a + half]
                for i in range(width):
                    tr, ti = wr * br[i] - wi * bi[i], wr * bi[i] + wi * br[i]
                    xr, xi = ar[i], ai[i]
                    ar[i], ai[i], br[i], bi[i] = xr + tr, xi + ti, xr - tr, xi - ti
        half *= 2


@kernel
def _bit_reversed(index: int, length: int) -> int:
    result = 0
    while length > 1:
        result, index, length = 2 * result + index % 2, index // 2, length // 2
    return result


@kernel
def power_map(
    data: np.ndarray, slots: int, twiddles: tuple[np.ndarray, np.ndarray], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The energy that a unit plane takes from all channels together, on a zero-padded delay-Doppler grid.

    `twiddles` holds exp(−j2π·n / bins) for each axis. `first` is scratch of (2, delay bins, M·channels), and `second`
    of (2, Doppler bins, rows·channels), where `rows` delay bins at a time stay in the fastest cache.
    """
    _, pilots, width = data.shape
    channels, delays, dopplers = width // slots, first.shape[1], second.shape[1]
    rows = second.shape[2] // channels
    for k in range(delays):
        row = _bit_reversed(k, delays)
        for part in range(2):
            target = first[part, row]
            if k < pilots:
                for i in range(width):
                    target[i] = data[part, k, i]
            else:
                for i in range(width):
                    target[i] = 0
    _fft_rows(first[0], first[1], twiddles[0])
    power = np.empty((delays, dopplers), np.float32)
    for start in range(0, delays, rows):
        for m in range(dopplers):
            row = _bit_reversed(m, dopplers)
            for part in range(2):
                target = second[part, row]
                if m < slots:
                    for r in range(rows):
                        source, to, at = first[part, start + r], np.uint64(r * channels), np.uint64(m * channels)
                        for c in range(channels):
                            target[to + np.uint64(c)] = source[at + np.uint64(c)]
                else:
                    for i in range(rows * channels):
                        target[i] = 0
        _fft_rows(second[0], second[1], twiddles[1])
        for m in range(dopplers):
            re, im = second[0, m], second[1, m]
            for r in range(rows):
                total, at = np.float32(0), np.uint64(r * channels)
                for c in range(channels):
                    total += re[at + np.uint64(c)] ** 2 + im[at + np.uint64(c)] ** 2
                power[start + r, m] = total / (pilots * slots)
    return power
