"""Passes over the whole received tensor, which strip its symbol axis.

`samples` is the complex64 tensor seen as float32, (N_b, N_s·N_st, width). A row holds the K·M points of the plane, and
zeros after them up to a multiple of 16 floats.
"""

import numpy as np

from risflow.kernels.jit import an_int, helper, kernel
from risflow.kernels.ml.algebra import multiply
from risflow.kernels.ml.lanes import CELL, LANES, gather, load, splat, store, times_j, total
from risflow.kernels.ml.responses import line_factors

_SQUARINGS = 7


@kernel
def peak_magnitude(bits: np.ndarray) -> int:
    """The bit pattern of the largest |value| among float32 seen as int32. NaN and infinity rank above all numbers."""
    peak = np.int32(0)
    for i in range(bits.size):
        peak = np.int32(max(peak, np.int32(bits[i] & np.int32(0x7FFFFFFF))))
    return int(peak)


@helper
def _inner(left: np.ndarray, left_at: int, right: np.ndarray, right_at: int, width: int) -> complex:
    """Σ conj(left)·right over one row of each."""
    real_0 = real_1 = imag_0 = imag_1 = splat(0)
    for i in range(0, width, CELL):
        a_0, a_1 = load(left, left_at + i), load(left, left_at + i + LANES)
        b_0, b_1 = load(right, right_at + i), load(right, right_at + i + LANES)
        real_0, real_1 = real_0 + a_0 * b_0, real_1 + a_1 * b_1
        imag_0, imag_1 = imag_0 + times_j(a_0) * b_0, imag_1 + times_j(a_1) * b_1
    return complex(total(real_0 + real_1), total(imag_0 + imag_1))


@helper
def _mix(weights: np.ndarray, rows: np.ndarray, first: int, stride: int, out: np.ndarray, out_row: int) -> float:
    """out[out_row] = Σ_n weights[n]·(the row at flat position first + n·stride). Returns its energy."""
    width, energy = out.shape[1], splat(0)
    for i in range(0, width, CELL):
        real_0 = real_1 = imag_0 = imag_1 = splat(0)
        for n in range(len(weights)):
            v_0, v_1 = load(rows, first + n * stride + i), load(rows, first + n * stride + i + LANES)
            real_0, real_1 = real_0 + weights[n].real * v_0, real_1 + weights[n].real * v_1
            imag_0, imag_1 = imag_0 + weights[n].imag * v_0, imag_1 + weights[n].imag * v_1
        v_0, v_1 = real_0 + times_j(imag_0), real_1 + times_j(imag_1)
        store(out, out_row * width + i, v_0)
        store(out, out_row * width + i + LANES, v_1)
        energy += v_0 * v_0 + v_1 * v_1
    return float(total(energy))


@kernel
def strongest_symbols(samples: np.ndarray) -> np.ndarray:
    """The leading eigenvector of Y·Yᴴ over the symbol axis, (1, N_b), at any scale, by repeated squaring.

    Where the first quarter of the rows already shows more signal than noise, the rest would add nothing that matters.
    """
    symbols, rows, width = samples.shape
    gram = np.zeros((symbols, symbols), np.complex128)
    for row in range(rows):
        trace = squares = 0.0
        for b in range(symbols):
            for a in range(b + 1):
                gram[a, b] += _inner(samples, (b * rows + row) * width, samples, (a * rows + row) * width, width)
                squares += (1 if a == b else 2) * (gram[a, b].real ** 2 + gram[a, b].imag ** 2)
            trace += gram[b, b].real
        if 4 * (row + 1) >= rows and squares > (0.25 + 0.75 / symbols) * trace**2:
            break
    strongest = 0
    for _ in range(_SQUARINGS):
        for b in range(symbols):
            strongest = b if gram[b, b].real > gram[strongest, strongest].real else strongest
        scale = 1 / gram[strongest, strongest].real
        for b in range(symbols):
            for a in range(b + 1):
                gram[a, b] *= scale
                gram[b, a] = gram[a, b].conjugate()
        gram = multiply(gram, gram)
    vector = np.empty((1, symbols), np.complex128)
    for b in range(symbols):
        vector[0, b] = gram[b, strongest]
    return vector


@helper
def _symbol_vectors(beams: np.ndarray, step: float) -> np.ndarray:
    """The symbol vector that the BS sends at this phase step, and one at right angles to it: (2, N_b).

    They are of unit length. With one symbol the second is 0.
    """
    line, out = line_factors(beams, np.full(1, step)), np.empty((2, len(beams)), np.complex128)
    norm, weakest = 1e-300, 0
    for b in range(len(beams)):
        norm += abs(line[0, 0, b]) ** 2
        weakest = b if abs(line[0, 0, b]) < abs(line[0, 0, weakest]) else weakest
    along = line[0, 0, weakest].conjugate() * (1 / np.sqrt(norm))
    for b in range(len(beams)):
        out[0, b] = line[0, 0, b] * (1 / np.sqrt(norm))
        out[1, b] = ((b == weakest) - along * out[0, b]) * (1 / np.sqrt(max(1 - abs(along) ** 2, 1e-3)))
    return out


@kernel
def reduce_symbols(
    samples: np.ndarray, beams: np.ndarray, step: float, scale: float, whitener: np.ndarray, shape: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Project on the first or both `_symbol_vectors`, and whiten. At the right step the second holds noise alone.

    `shape` is (K, M, how many projections); `whitener` is complex64. Returns the first projection as a reduced tensor
    (see plane.py), the two vectors, and the energy of each projection.
    """
    (symbols, rows, width), (kept, streams), (pilots, slots, sides) = samples.shape, whitener.shape, shape
    half_slots, vectors, weights = rows // streams, _symbol_vectors(beams, step), np.empty((2, symbols), np.complex64)
    for side in range(2):
        for b in range(symbols):
            weights[side, b] = vectors[side, b].conjugate() * scale
    blocks = (kept * half_slots + LANES - 1) // LANES
    mixed, white = np.empty((2 * streams, width), np.float32), np.empty((blocks * LANES, width), np.float32)
    for at in range(kept * half_slots * width, white.size, LANES):
        store(white, at, splat(0))
    energy = reference = 0.0
    for t in range(half_slots):
        for s in range(streams):
            for side in range(sides):
                _mix(weights[side], samples, (s * half_slots + t) * width, rows * width, mixed, side * streams + s)
        for r in range(kept):
            if sides > 1:
                reference += _mix(whitener[r], mixed, streams * width, width, white, r * half_slots + t)
            energy += _mix(whitener[r], mixed, an_int(0), width, white, r * half_slots + t)
    data = np.empty((slots, blocks, pilots, CELL), np.float32)
    for block in range(blocks):
        for m in range(slots):
            for k in range(pilots):
                point, cell = block * LANES * width + 2 * (k * slots + m), ((m * blocks + block) * pilots + k) * CELL
                store(data, cell, gather(white, point, width))
                store(data, cell + LANES, gather(white, point + 1, width))
    return data, vectors, energy, reference


@helper
def match_symbols(
    samples: np.ndarray, whitener: np.ndarray, spatial: np.ndarray, delay: np.ndarray, doppler: np.ndarray
) -> np.ndarray:
    """Each whitened symbol's inner product with the model Σ_l spatial[l] ∘ delay[l, 0] ∘ doppler[l, 0], (1, N_b)."""
    symbols, rows, width = samples.shape
    kept, streams = whitener.shape
    half_slots, count, slots = rows // streams, len(spatial), doppler.shape[2]
    planes = np.zeros((count, width), np.float32)
    for path in range(count):
        for k in range(delay.shape[2]):
            for m in range(slots):
                value, at = delay[path, 0, k] * doppler[path, 0, m], np.uint64(2 * (k * slots + m))
                planes[path, at], planes[path, at + np.uint64(1)] = value.real, value.imag
    model, weights = np.empty((1, width), np.float32), np.empty(count, np.complex64)
    matched = np.zeros((1, symbols), np.complex128)
    for row in range(rows):
        s, t = divmod(row, half_slots)
        for path in range(count):
            weight = 0j
            for r in range(kept):
                weight += whitener[r, s].conjugate() * spatial[path, r * half_slots + t]
            weights[path] = weight
        _mix(weights, planes, an_int(0), width, model, an_int(0))
        for b in range(symbols):
            matched[0, b] += _inner(model, an_int(0), samples, (b * rows + row) * width, width)
    return matched
