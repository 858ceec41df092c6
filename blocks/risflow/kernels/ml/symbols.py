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
def peak_magnitude(samples: np.ndarray) -> float:
    """The largest |value|. It compares the bit patterns, among which NaN and infinity rank above all numbers."""
    bits, peak = samples.reshape(samples.size).view(np.int32), np.int32(0)
    for i in range(bits.size):
        peak = np.int32(max(peak, np.int32(bits[i] & np.int32(0x7FFFFFFF))))
    return float(np.int32(peak).view(np.float32))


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
def _mix(weights: np.ndarray, rows: np.ndarray, first: int, stride: int, out: np.ndarray, to: tuple[int, int]) -> float:
    """out[to[side]] = Σ_n weights[n, side]·(the row at flat position first + n·stride), for two sides at once.

    Returns their energy together.
    """
    width, energy = out.shape[1], splat(0)
    for i in range(0, width, CELL):
        a_0 = a_1 = aj_0 = aj_1 = b_0 = b_1 = bj_0 = bj_1 = splat(0)
        for n in range(len(weights)):
            v_0, v_1 = load(rows, first + n * stride + i), load(rows, first + n * stride + i + LANES)
            a, b = weights[n, 0], weights[n, 1]
            a_0, a_1, aj_0, aj_1 = a_0 + a.real * v_0, a_1 + a.real * v_1, aj_0 + a.imag * v_0, aj_1 + a.imag * v_1
            b_0, b_1, bj_0, bj_1 = b_0 + b.real * v_0, b_1 + b.real * v_1, bj_0 + b.imag * v_0, bj_1 + b.imag * v_1
        a_0, a_1, b_0, b_1 = a_0 + times_j(aj_0), a_1 + times_j(aj_1), b_0 + times_j(bj_0), b_1 + times_j(bj_1)
        store(out, to[0] * width + i, a_0)
        store(out, to[0] * width + i + LANES, a_1)
        store(out, to[1] * width + i, b_0)
        store(out, to[1] * width + i + LANES, b_1)
        energy += a_0 * a_0 + a_1 * a_1 + b_0 * b_0 + b_1 * b_1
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
    samples: np.ndarray, beams: np.ndarray, step: float, scale: float, whitener: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Project on both `_symbol_vectors`, and whiten. At the right step the second projection holds noise alone.

    `shape` is (K, M); `whitener` is complex64. Returns the first projection as a reduced tensor (see plane.py), the two
    vectors, and the energy of each projection.
    """
    (symbols, rows, width), (kept, streams), (pilots, slots) = samples.shape, whitener.shape, shape
    half_slots, vectors, weights = rows // streams, _symbol_vectors(beams, step), np.empty((symbols, 2), np.complex64)
    for side in range(2):
        for b in range(symbols):
            weights[b, side] = vectors[side, b].conjugate() * scale
    pairs = np.zeros(((kept + 1) // 2, streams, 2), np.complex64)
    for r in range(kept):
        for s in range(streams):
            pairs[r // 2, s, r % 2] = whitener[r, s]
    blocks = (kept * half_slots + LANES - 1) // LANES
    spare = blocks * LANES  # a row for what is only measured
    mixed, white = np.empty((2 * streams, width), np.float32), np.empty((spare + 1, width), np.float32)
    for at in range(kept * half_slots * width, spare * width, LANES):
        store(white, at, splat(0))
    energy = reference = 0.0
    for t in range(half_slots):
        for s in range(streams):
            _mix(weights, samples, (s * half_slots + t) * width, rows * width, mixed, (s, streams + s))
        for r in range(0, kept, 2):
            second = (r + 1) * half_slots + t if r + 1 < kept else spare
            reference += _mix(pairs[r // 2], mixed, streams * width, width, white, (spare, spare))
            energy += _mix(pairs[r // 2], mixed, an_int(0), width, white, (r * half_slots + t, second))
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
    model, weights = np.empty((2, width), np.float32), np.empty((count, 2), np.complex64)
    matched = np.zeros((1, symbols), np.complex128)
    for first in range(0, rows, 2):
        for side in range(2):
            s, t = divmod(min(first + side, rows - 1), half_slots)
            for path in range(count):
                weight = 0j
                for r in range(kept):
                    weight += whitener[r, s].conjugate() * spatial[path, r * half_slots + t]
                weights[path, side] = weight
        _mix(weights, planes, an_int(0), width, model, (an_int(0), an_int(1)))
        for side in range(min(2, rows - first)):
            for b in range(symbols):
                matched[0, b] += _inner(model, side * width, samples, (b * rows + first + side) * width, width)
    return matched
