"""Sums over an array's elements, through its beams or patterns."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.lanes import LANES, load, splat, total

QUAD = 4  # beams at a time


@kernel
def beam_weights(beams: np.ndarray) -> np.ndarray:
    """Complex (beams, elements) as `sum_beams` takes them: float32 (beams, 2, elements), padded with zeros."""
    count, elements = beams.shape
    out = np.zeros(((count + QUAD - 1) // QUAD * QUAD, 2, (elements + LANES - 1) // LANES * LANES), np.float32)
    for beam in range(count):
        for e in range(elements):
            out[beam, 0, e], out[beam, 1, e] = beams[beam, e].real, beams[beam, e].imag
    return out


@kernel
def unit_weights(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The `beam_weights` of the columns of `matrix` brought to unit norm, and the norm that it had."""
    beams, energy = np.empty((matrix.shape[1], len(matrix)), np.complex128), 1e-300
    for e in range(len(matrix)):
        for beam in range(len(beams)):
            energy += matrix[e, beam].real ** 2 + matrix[e, beam].imag ** 2
    for e in range(len(matrix)):
        for beam in range(len(beams)):
            beams[beam, e] = matrix[e, beam] * (1 / np.sqrt(energy))
    return beam_weights(beams), np.sqrt(energy)


@helper
def sum_beams(weights: np.ndarray, waves: np.ndarray, out: np.ndarray) -> None:
    """out[beam] = Σ_e weights[beam, e]·waves[e]. `waves` is float32 (2, elements); `out` has a place for each
    padded beam."""
    width = weights.shape[2]
    for first in range(0, len(weights), QUAD):
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
        for e in range(0, width, LANES):
            real, imag, at = load(waves, e), load(waves, width + e), 2 * first * width + e
            a, b = load(weights, at), load(weights, at + width)
            r0, i0 = r0 + a * real - b * imag, i0 + a * imag + b * real
            a, b = load(weights, at + 2 * width), load(weights, at + 3 * width)
            r1, i1 = r1 + a * real - b * imag, i1 + a * imag + b * real
            a, b = load(weights, at + 4 * width), load(weights, at + 5 * width)
            r2, i2 = r2 + a * real - b * imag, i2 + a * imag + b * real
            a, b = load(weights, at + 6 * width), load(weights, at + 7 * width)
            r3, i3 = r3 + a * real - b * imag, i3 + a * imag + b * real
        out[first], out[first + 1] = complex(total(r0), total(i0)), complex(total(r1), total(i1))
        out[first + 2], out[first + 3] = complex(total(r2), total(i2)), complex(total(r3), total(i3))
