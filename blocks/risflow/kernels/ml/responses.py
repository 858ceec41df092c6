"""Array responses with their derivatives, (paths, value then derivatives, elements).

Phases are referred to the middle of each axis, which makes a path's gain nearly independent of its other parameters.
"""

import numpy as np

from risflow.kernels.jit import inlined, kernel


@inlined
def _phasor(turns: float) -> tuple[np.float32, np.float32]:
    """cos and sin of 2π·turns to float32 accuracy, by Taylor series at half the angle: unlike libm it vectorises."""
    x = np.float32(np.pi * (turns - np.rint(turns)))
    x2 = x * x
    sin = np.float32(-1 / 39916800) + x2 * np.float32(1 / 6227020800)
    sin = np.float32(-1 / 5040) + x2 * (np.float32(1 / 362880) + x2 * sin)
    sin = x + x * x2 * (np.float32(-1 / 6) + x2 * (np.float32(1 / 120) + x2 * sin))
    cos = np.float32(-1 / 3628800) + x2 * np.float32(1 / 479001600)
    cos = np.float32(-1 / 720) + x2 * (np.float32(1 / 40320) + x2 * cos)
    cos = np.float32(1) + x2 * (np.float32(-1 / 2) + x2 * (np.float32(1 / 24) + x2 * cos))
    return cos * cos - sin * sin, np.float32(2) * sin * cos


@kernel
def ring_phasors(cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """exp(j2π·q·p_n) for wave vectors q = (x, y) and cell positions `cells`, (2, N_R) in wavelengths: (len(x), N_R)."""
    out = np.empty((len(x), cells.shape[1]), np.complex64)
    parts = out.view(np.float32)
    for i in range(len(x)):
        qx, qy = x[i], y[i]
        for n in range(cells.shape[1]):
            parts[i, 2 * n], parts[i, 2 * n + 1] = _phasor(qx * cells[0, n] + qy * cells[1, n])
    return out


@kernel
def ring_factors(cells: np.ndarray, patterns: np.ndarray, x: np.ndarray, y: np.ndarray, slopes: bool) -> np.ndarray:
    """Ξᵀ·exp(j2π·q·p), and with `slopes` its derivatives by both parts of q. `patterns` is (2, N_st, N_R) float32."""
    half_slots, count = patterns.shape[1], patterns.shape[2]
    out = np.zeros((len(x), 3, half_slots), np.complex128)
    work = np.empty((4, count), np.float32)
    for n in range(count):
        work[2, n], work[3, n] = 2 * np.pi * cells[0, n], 2 * np.pi * cells[1, n]
    for i in range(len(x)):
        qx, qy = x[i], y[i]
        for n in range(count):
            work[0, n], work[1, n] = _phasor(qx * cells[0, n] + qy * cells[1, n])
        for t in range(half_slots):
            vr = vi = xr = xi = yr = yi = np.float32(0)
            if slopes:
                for n in range(count):
                    real = patterns[0, t, n] * work[0, n] - patterns[1, t, n] * work[1, n]
                    imag = patterns[0, t, n] * work[1, n] + patterns[1, t, n] * work[0, n]
                    vr, vi = vr + real, vi + imag
                    xr, xi = xr + real * work[2, n], xi + imag * work[2, n]
                    yr, yi = yr + real * work[3, n], yi + imag * work[3, n]
            else:
                for n in range(count):
                    vr += patterns[0, t, n] * work[0, n] - patterns[1, t, n] * work[1, n]
                    vi += patterns[0, t, n] * work[1, n] + patterns[1, t, n] * work[0, n]
            out[i, 0, t], out[i, 1, t], out[i, 2, t] = complex(vr, vi), complex(-xi, xr), complex(-yi, yr)
    return out


@kernel
def tone_factors(steps: np.ndarray, length: int) -> np.ndarray:
    """exp(j·step·(n − middle)) / √length and its derivative by the step, (len(steps), 2, length)."""
    out = np.empty((len(steps), 2, length), np.complex128)
    middle = (length - 1) / 2
    for i in range(len(steps)):
        turn = complex(np.cos(steps[i]), np.sin(steps[i]))
        value = complex(np.cos(steps[i] * middle), -np.sin(steps[i] * middle)) * (1 / np.sqrt(length))
        for n in range(length):
            out[i, 0, n] = value
            out[i, 1, n] = complex(-value.imag * (n - middle), value.real * (n - middle))
            value *= turn
    return out


@kernel
def line_factors(beams: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A line array seen through `beams`, (beams, antennas), at phase steps π·cos(angle): (len(steps), 2, beams)."""
    tones = tone_factors(steps, beams.shape[1])
    out = np.empty((len(steps), 2, len(beams)), np.complex128)
    for i in range(len(steps)):
        for s in range(len(beams)):
            value = slope = 0j
            for n in range(beams.shape[1]):
                value += beams[s, n] * tones[i, 0, n]
                slope += beams[s, n] * tones[i, 1, n]
            out[i, 0, s], out[i, 1, s] = value, slope
    return out
