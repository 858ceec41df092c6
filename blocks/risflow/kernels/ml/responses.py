"""Responses of the line arrays and of the plane, with derivatives: (paths, value then derivative, elements).

Phases are referred to the middle of each axis, which makes a path's gain nearly independent of its other parameters.
"""

import numpy as np

from risflow.kernels.jit import kernel


@kernel
def tone_factors(steps: np.ndarray, length: int) -> np.ndarray:
    """exp(j·step·(n − middle)) / √length and its derivative by the step, (len(steps), 2, length)."""
    out = np.empty((len(steps), 2, length), np.complex128)
    middle = (length - 1) / 2
    for i in range(len(steps)):
        half_turn = complex(np.cos(steps[i] / 2), np.sin(steps[i] / 2))
        turn, value = half_turn * half_turn, (1 + 0j if length % 2 else half_turn) * (1 / np.sqrt(length))
        for n in range(length // 2, length):  # outwards from the middle, which mirrors each value in its conjugate
            slope = complex(-value.imag * (n - middle), value.real * (n - middle))
            out[i, 0, length - 1 - n], out[i, 1, length - 1 - n] = value.conjugate(), slope.conjugate()
            out[i, 0, n], out[i, 1, n] = value, slope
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
