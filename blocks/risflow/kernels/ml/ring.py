"""The ring's response Ξᵀ·exp(j2π·q·p) to a wave vector q = d(arrival) + reach·d(departure), p being a cell's place.

Opposite cells see opposite phases, so each pair is taken as one: a weight of the cosine and a weight of the sine.
"""

import numpy as np

from risflow.kernels.jit import helper, inlined, kernel
from risflow.kernels.ml.lanes import CELL, LANES, load, splat, store

# The pairs' places in wavelengths, (2, pairs); their weights, complex64 (pairs, 2, N_st up to a multiple of 4); N_st.
Ring = tuple[np.ndarray, np.ndarray, int]


@kernel
def pair_weights(patterns: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of `Ring` for Ξ at unit norm, and 1 / ‖Ξ‖. In an odd ring, each cell is a pair by itself."""
    (cells, half_slots), energy = patterns.shape, 0.0
    for n in range(cells):
        for t in range(half_slots):
            energy += patterns[n, t].real ** 2 + patterns[n, t].imag ** 2
    scale = 1 / np.sqrt(energy)
    pairs = cells if cells % 2 else cells // 2
    out = np.zeros((pairs, 2, (half_slots + 3) // 4 * 4), np.complex64)
    for n in range(pairs):
        for t in range(half_slots):
            opposite = 0j if cells % 2 else patterns[n + pairs, t]
            out[n, 0, t], out[n, 1, t] = (patterns[n, t] + opposite) * scale, (patterns[n, t] - opposite) * (1j * scale)
    return out, scale


@inlined
def _phasor(turns: float) -> tuple[np.float32, np.float32]:
    """cos and sin of 2π·turns to float32 accuracy, by Taylor series at half the angle: unlike libm it vectorises."""
    x = np.float32(turns - np.rint(turns)) * np.float32(np.pi)
    x2 = x * x
    sin = np.float32(-1 / 39916800) + x2 * np.float32(1 / 6227020800)
    sin = np.float32(-1 / 5040) + x2 * (np.float32(1 / 362880) + x2 * sin)
    sin = x + x * x2 * (np.float32(-1 / 6) + x2 * (np.float32(1 / 120) + x2 * sin))
    cos = np.float32(-1 / 3628800) + x2 * np.float32(1 / 479001600)
    cos = np.float32(-1 / 720) + x2 * (np.float32(1 / 40320) + x2 * cos)
    cos = np.float32(1) + x2 * (np.float32(-1 / 2) + x2 * (np.float32(1 / 24) + x2 * cos))
    return cos * cos - sin * sin, np.float32(2) * sin * cos


@kernel
def ring_factors(ring: Ring, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The response to each q = (x, y), and its derivatives by x and by y: (len(x), 3, N_st)."""
    places, weights, half_slots = ring
    pairs, row = places.shape[1], 2 * weights.shape[2]
    out, sums = np.empty((len(x), 3, half_slots), np.complex128), np.empty((3, weights.shape[2]), np.complex64)
    work = np.empty((4, pairs), np.float32)
    for n in range(pairs):
        work[2, n], work[3, n] = 2 * np.pi * places[0, n], 2 * np.pi * places[1, n]
    for i in range(len(x)):
        qx, qy = x[i], y[i]
        for n in range(pairs):
            work[0, n], work[1, n] = _phasor(qx * places[0, n] + qy * places[1, n])
        for at in range(0, row, LANES):
            of_cos = of_sin = by_x = by_y = splat(0)
            for n in range(pairs):
                even, odd = load(weights, 2 * n * row + at), load(weights, (2 * n + 1) * row + at)
                of_cos, of_sin = of_cos + even * work[0, n], of_sin + odd * work[1, n]
                slope = odd * work[0, n] - even * work[1, n]
                by_x, by_y = by_x + slope * work[2, n], by_y + slope * work[3, n]
            store(sums, at, of_cos + of_sin)
            store(sums, row + at, by_x)
            store(sums, 2 * row + at, by_y)
        for kind in range(3):
            for t in range(half_slots):
                out[i, kind, t] = sums[kind, t]
    return out


@helper
def normalise(table: np.ndarray) -> None:
    """Bring each response of a table to unit length."""
    blocks, length, _ = table.shape
    scales = np.empty(LANES, np.float32)
    for first in range(0, blocks * length * CELL, length * CELL):
        energy = splat(1e-30)
        for at in range(first, first + length * CELL, LANES):
            energy += load(table, at) * load(table, at)
        store(scales, 0, energy)
        for lane in range(LANES):
            scales[lane] = np.float32(1) / np.sqrt(scales[lane])
        for at in range(first, first + length * CELL, LANES):
            store(table, at, load(table, at) * load(scales, 0))


@kernel
def ring_table(ring: Ring, points: np.ndarray, shift_x: float, shift_y: float) -> np.ndarray:
    """A table (see peaks.py) of the responses to q = `points` + shift. `points` is float32, (2, a multiple of 8)."""
    places, weights, half_slots = ring
    pairs, count = places.shape[1], points.shape[1]
    table, sums = np.empty((count // LANES, half_slots, CELL), np.float32), np.empty((4, CELL), np.float32)
    turns, work = np.empty(pairs * LANES, np.float32), np.empty((2, pairs * LANES), np.float32)
    for block in range(count // LANES):
        x, y = load(points, block * LANES) + shift_x, load(points, count + block * LANES) + shift_y
        for n in range(pairs):
            store(turns, n * LANES, x * places[0, n] + y * places[1, n])
        for i in range(pairs * LANES):
            work[0, i], work[1, i] = _phasor(turns[i])
        for quad in range(weights.shape[2] // 4):
            r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
            for side in range(2):
                for n in range(pairs):
                    wave = load(work, (side * pairs + n) * LANES)
                    w0, w1 = weights[n, side, 4 * quad], weights[n, side, 4 * quad + 1]
                    w2, w3 = weights[n, side, 4 * quad + 2], weights[n, side, 4 * quad + 3]
                    r0, i0, r1, i1 = r0 + w0.real * wave, i0 + w0.imag * wave, r1 + w1.real * wave, i1 + w1.imag * wave
                    r2, i2, r3, i3 = r2 + w2.real * wave, i2 + w2.imag * wave, r3 + w3.real * wave, i3 + w3.imag * wave
            for part, value in enumerate((r0, i0, r1, i1, r2, i2, r3, i3)):
                store(sums, part * LANES, value)
            for at in range(0, min(half_slots - 4 * quad, 4) * CELL, LANES):
                store(table, (block * half_slots + 4 * quad) * CELL + at, load(sums, at))
    normalise(table)
    return table
