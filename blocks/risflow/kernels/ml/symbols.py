"""Passes over the whole received tensor, which strip its symbol axis.

`samples` is the complex64 tensor seen as float32, (N_b, N_s·N_st, width). A row holds the K·M points of the plane, and
zeros after them up to a multiple of 16 floats.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.lanes import LANES, PACK, gather, load, splat, store, times_j, total
from risflow.kernels.ml.algebra import multiply
from risflow.kernels.ml.apertures import Aperture, terminal_responses, tone

_SQUARINGS = 7  # the 128th power leaves only rounding of an eigenvalue that is an eighth smaller


class Frame(NamedTuple):
    """What `project` needs of the link."""

    whitener: np.ndarray  # complex64, (S, N_s)
    pilots: int
    slots: int


class Basis(NamedTuple):
    """Conjugated unit vectors over the symbols. The first `narrow` hold the BS's paths, and the first `wide` also what
    a small change of their angles or Dopplers would add. The last one holds noise alone, if there are symbols to
    spare."""

    vectors: np.ndarray
    narrow: int
    wide: int
    first_energy: float  # of the first BS path's factor


class Projection(NamedTuple):
    """The reduced tensor (see plane.py), and energies."""

    data: np.ndarray
    energies: np.ndarray  # along each vector of the basis
    coloured_energy: float  # of all of them, before whitening
    reference_energy: float
    reference_by_pilot: np.ndarray
    reference_gram: np.ndarray  # across the streams, (S, S)


def as_rows(single: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The `samples` of a complex64 tensor that has these five axes."""
    values = single.view(np.float32).reshape(shape[0], shape[1] * shape[2], -1)
    if spare := -values.shape[2] % PACK:
        values = np.pad(values, ((0, 0), (0, 0), (0, spare)))
    values.setflags(write=False)  # numba would compile again for the other kind
    return values


@kernel
def total_energy(samples: np.ndarray) -> float:
    """Of all samples; not finite if any of them is not, or if their squares overflow."""
    width, energy = samples.shape[2], 0.0
    for at in range(0, samples.size, width):
        even = odd = splat(0)
        for i in range(at, at + width, PACK):
            even, odd = (
                even + load(samples, i) * load(samples, i),
                odd + load(samples, i + LANES) * load(samples, i + LANES),
            )
        energy += total(even + odd)
    return energy


@helper
def _inner(left: np.ndarray, left_at: int, right: np.ndarray, right_at: int, width: int) -> complex:
    """Σ conj(left)·right over one row of each."""
    real_0 = real_1 = imag_0 = imag_1 = splat(0)
    for i in range(0, width, PACK):
        a_0, a_1 = load(left, left_at + i), load(left, left_at + i + LANES)
        b_0, b_1 = load(right, right_at + i), load(right, right_at + i + LANES)
        real_0, real_1 = real_0 + a_0 * b_0, real_1 + a_1 * b_1
        imag_0, imag_1 = imag_0 + times_j(a_0) * b_0, imag_1 + times_j(a_1) * b_1
    return complex(total(real_0 + real_1), total(imag_0 + imag_1))


@helper
def _mix(
    weights: np.ndarray, rows: np.ndarray, first: int, stride: int, out: np.ndarray, to_a: int, to_b: int
) -> tuple[float, float]:
    """Σ_n weights[n, side]·(the row at flat position first + n·stride) into two rows of `out`, and their energies."""
    width, energy_a, energy_b = out.shape[1], splat(0), splat(0)
    for i in range(0, width, PACK):
        a_0 = a_1 = aj_0 = aj_1 = b_0 = b_1 = bj_0 = bj_1 = splat(0)
        for n in range(len(weights)):
            v_0, v_1 = load(rows, first + n * stride + i), load(rows, first + n * stride + i + LANES)
            a, b = weights[n, 0], weights[n, 1]
            a_0, a_1, aj_0, aj_1 = a_0 + a.real * v_0, a_1 + a.real * v_1, aj_0 + a.imag * v_0, aj_1 + a.imag * v_1
            b_0, b_1, bj_0, bj_1 = b_0 + b.real * v_0, b_1 + b.real * v_1, bj_0 + b.imag * v_0, bj_1 + b.imag * v_1
        a_0, a_1, b_0, b_1 = a_0 + times_j(aj_0), a_1 + times_j(aj_1), b_0 + times_j(bj_0), b_1 + times_j(bj_1)
        store(out, to_a * width + i, a_0)
        store(out, to_a * width + i + LANES, a_1)
        store(out, to_b * width + i, b_0)
        store(out, to_b * width + i + LANES, b_1)
        energy_a, energy_b = energy_a + a_0 * a_0 + a_1 * a_1, energy_b + b_0 * b_0 + b_1 * b_1
    return float(total(energy_a)), float(total(energy_b))


@kernel
def strongest_symbols(samples: np.ndarray) -> np.ndarray:
    """The leading eigenvector of Y·Yᴴ over the symbol axis, (1, N_b), at any scale, by repeated squaring."""
    symbols, rows, width = samples.shape
    gram = np.zeros((symbols, symbols), np.complex128)
    for row in range(rows):
        for b in range(symbols):
            for a in range(b + 1):
                gram[a, b] += _inner(samples, (b * rows + row) * width, samples, (a * rows + row) * width, width)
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


@kernel
def symbol_basis(bs: Aperture, ends: np.ndarray, ratio: float, turns: float, pilot_symbols: np.ndarray) -> Basis:
    """For BS paths with these `ends`, whose common Doppler makes so many `turns` from symbol to symbol.

    Gram-Schmidt takes what the BS can send in order of its strength, so the last vector is the one most free of signal.
    """
    symbols, count, streams = bs.beams, len(ends), len(pilot_symbols)
    ramp, wanted = (
        np.empty((2, symbols), np.complex128),
        np.zeros((4 * count + streams + symbols, symbols), np.complex128),
    )
    tone(turns, 1.0, ramp)
    for path in range(count):
        sent = terminal_responses(bs, ends[path], np.full(1, ratio))[0]
        for n in range(symbols):
            lever = n - (symbols - 1) / 2 if turns else 0.0  # for the Dopplers around the common one
            wanted[path, n], wanted[count + path, n] = sent[0, n] * ramp[0, n], sent[1, n] * ramp[0, n]
            wanted[2 * count + path, n], wanted[3 * count + path, n] = (
                wanted[path, n] * lever,
                wanted[path, n] * lever**2,
            )
    for n in range(symbols):
        for s in range(streams):
            wanted[4 * count + streams + n, n] += (
                pilot_symbols[s, n] != 0
            )  # a symbol that carries nothing may be missing
            wanted[4 * count + s, n] = pilot_symbols[s, n] * ramp[0, n]
    vectors, made, narrow, wide, first_energy = np.zeros((symbols, symbols), np.complex128), 0, 1, 1, 0.0
    for i in range(len(wanted)):
        vector, before, after = wanted[i], 0.0, 0.0
        for n in range(symbols):
            before += vector[n].real ** 2 + vector[n].imag ** 2
        for known in range(made):
            inner = 0j
            for n in range(symbols):
                inner += vectors[known, n] * vector[n]
            for n in range(symbols):
                vector[n] -= inner * vectors[known, n].conjugate()
        for n in range(symbols):
            after += vector[n].real ** 2 + vector[n].imag ** 2
        if after > 1e-8 * before:
            for n in range(symbols):
                vectors[made, n] = vector[n].conjugate() * (1 / np.sqrt(after))
            made += 1
            narrow, wide = made if i < count else narrow, made if i < 3 * count else wide
            first_energy = before if i == 0 else first_energy
            if made == symbols or i >= 4 * count + streams:
                break
    return Basis(vectors[:made], narrow, wide, first_energy)


@kernel
def project(samples: np.ndarray, basis: np.ndarray, reference: np.ndarray, scale: float, frame: Frame) -> Projection:
    """Project on each vector of `basis` and on `reference`, and whiten."""
    (symbols, rows, width), (kept, streams), count = samples.shape, frame.whitener.shape, len(basis)
    half_slots, pilots, slots = rows // streams, frame.pilots, frame.slots
    weights = np.zeros((count // 2 + 1, symbols, 2), np.complex64)
    for side in range(count + 1):
        for b in range(symbols):
            weights[side // 2, b, side % 2] = (basis[side, b] if side < count else reference[b]) * scale
    pairs = np.zeros(((kept + 1) // 2, streams, 2), np.complex64)
    for r in range(kept):
        for s in range(streams):
            pairs[r // 2, s, r % 2] = frame.whitener[r, s]
    channels = count * kept * half_slots
    blocks = (channels + LANES - 1) // LANES
    spare = blocks * LANES  # rows for what is only measured
    mixed, white = np.empty((2 * streams, width), np.float32), np.empty((spare + kept + 1, width), np.float32)
    for at in range(channels * width, spare * width, LANES):
        store(white, at, splat(0))
    energies, coloured, squares = np.zeros(count), 0.0, np.zeros(width, np.float32)
    gram = np.zeros((kept, kept), np.complex128)
    for t in range(half_slots):
        for pair in range(len(weights)):
            for s in range(streams):
                both = _mix(weights[pair], samples, (s * half_slots + t) * width, rows * width, mixed, s, streams + s)
                coloured += (both[0] if 2 * pair < count else 0.0) + (both[1] if 2 * pair + 1 < count else 0.0)
            for side in range(2 * pair, min(2 * pair + 2, count + 1)):
                for r in range(0, kept, 2):
                    first, step = ((side * kept + r) * half_slots + t, half_slots) if side < count else (spare + r, 1)
                    second = first + step if r + 1 < kept else spare + kept
                    both = _mix(pairs[r // 2], mixed, side % 2 * streams * width, width, white, first, second)
                    if side < count:
                        energies[side] += both[0] + both[1]
        for r in range(kept):
            row = (spare + r) * width
            for at in range(0, width, LANES):
                store(squares, at, load(squares, at) + load(white, row + at) * load(white, row + at))
            for s in range(r + 1):
                gram[r, s] += _inner(white, (spare + s) * width, white, row, width)
                gram[s, r] = gram[r, s].conjugate()
    data, by_pilot = np.empty((blocks, slots, pilots, PACK), np.float32), np.zeros(pilots)
    for block in range(blocks):
        for m in range(slots):
            for k in range(pilots):
                point, pack = block * LANES * width + 2 * (k * slots + m), ((block * slots + m) * pilots + k) * PACK
                store(data, pack, gather(white, point, width))
                store(data, pack + LANES, gather(white, point + 1, width))
    total_reference = 0.0
    for k in range(pilots):
        for at in range(2 * k * slots, 2 * (k + 1) * slots):
            by_pilot[k] += squares[at]
        total_reference += by_pilot[k]
    return Projection(data, energies, coloured, total_reference, by_pilot, gram)


@kernel
def symbol_sums(model: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each symbol of two tensors (N_b, N_s, N_st, K, M): their inner product, and the model's energy."""
    symbols, streams, half_slots, pilots, slots = y.shape
    matched, energies = np.zeros((symbols, half_slots, slots), np.complex128), np.zeros((symbols, half_slots, slots))
    sums = np.empty((3, pilots * slots), np.float32)
    for n in range(symbols):
        for t in range(half_slots):
            sums.fill(0)
            for s in range(streams):
                a, b = model[n, s, t].reshape(pilots * slots), y[n, s, t].reshape(pilots * slots)
                for i in range(len(a)):
                    sums[0, i] += a[i].real * b[i].real + a[i].imag * b[i].imag
                    sums[1, i] += a[i].real * b[i].imag - a[i].imag * b[i].real
                    sums[2, i] += a[i].real * a[i].real + a[i].imag * a[i].imag
            for k in range(pilots):
                for m in range(slots):
                    matched[n, t, m] += complex(sums[0, k * slots + m], sums[1, k * slots + m])
                    energies[n, t, m] += sums[2, k * slots + m]
    return matched, energies
