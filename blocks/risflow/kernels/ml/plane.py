"""Work on the reduced tensor: float32 cells, (M, blocks, K, CELL). A block is eight of the S·N_st channels."""

import numpy as np

from risflow.kernels.jit import helper, inlined, kernel
from risflow.kernels.ml.lanes import CELL, LANES, load, splat, store, total


@helper
def _single_tones(tones: np.ndarray) -> np.ndarray:
    """(L, 2, K) as float32, (L, K, 4): the value's real and imaginary part, then the slope's."""
    out = np.empty((len(tones), tones.shape[2], 4), np.float32)
    for path in range(len(tones)):
        for k in range(tones.shape[2]):
            out[path, k, 0], out[path, k, 1] = tones[path, 0, k].real, tones[path, 0, k].imag
            out[path, k, 2], out[path, k, 3] = tones[path, 1, k].real, tones[path, 1, k].imag
    return out


@kernel
def subtract(data: np.ndarray, spatial: np.ndarray, delay: np.ndarray, doppler: np.ndarray) -> tuple[np.ndarray, float]:
    """data − Σ_l delay[l, 0] ∘ doppler[l, 0] ∘ spatial[l], and its energy."""
    slots, blocks, pilots, _ = data.shape
    count, channels = spatial.shape
    out, tones = np.empty((slots, blocks, pilots, CELL), np.float32), _single_tones(delay)
    cells, energy = np.empty((count, CELL), np.float32), 0.0
    for m in range(slots):
        for block in range(blocks):
            for path in range(count):
                for lane in range(LANES):
                    channel = np.uint64(block * LANES + lane)
                    value = doppler[path, 0, m] * spatial[path, channel] if channel < np.uint64(channels) else 0j
                    cells[path, lane], cells[path, lane + LANES] = value.real, value.imag
            column, part = (m * blocks + block) * pilots * CELL, splat(0)
            for k in range(pilots):
                at = column + k * CELL
                real, imag = load(data, at), load(data, at + LANES)
                for path in range(count):
                    xr, xi = load(cells, path * CELL), load(cells, path * CELL + LANES)
                    real = real - tones[path, k, 0] * xr + tones[path, k, 1] * xi
                    imag = imag - tones[path, k, 0] * xi - tones[path, k, 1] * xr
                store(out, at, real)
                store(out, at + LANES, imag)
                part += real * real + imag * imag
            energy += total(part)
    return out, energy


@inlined
def _add_turned(sums: np.ndarray, at: int, turn: complex, real: float, imag: float) -> None:
    """Add conj(turn) times a cell."""
    store(sums, at, load(sums, at) + turn.real * real + turn.imag * imag)
    store(sums, at + LANES, load(sums, at + LANES) + turn.real * imag - turn.imag * real)


@kernel
def correlate(data: np.ndarray, delay: np.ndarray, doppler: np.ndarray, channels: int) -> np.ndarray:
    """Every channel's inner product with each path's plane, its delay slope and its Doppler slope: (L, 3, channels)."""
    slots, blocks, pilots, _ = data.shape
    count, tones = len(delay), _single_tones(delay)
    sums = np.zeros((count, blocks, 3, CELL), np.float32)
    for m in range(slots):
        for block in range(blocks):
            column = (m * blocks + block) * pilots * CELL
            for path in range(count):
                rr = ri = ir = ii = slope_rr = slope_ri = slope_ir = slope_ii = splat(0)
                for k in range(pilots):
                    real, imag = load(data, column + k * CELL), load(data, column + k * CELL + LANES)
                    rr, ri = rr + tones[path, k, 0] * real, ri + tones[path, k, 0] * imag
                    ir, ii = ir + tones[path, k, 1] * real, ii + tones[path, k, 1] * imag
                    slope_rr, slope_ri = slope_rr + tones[path, k, 2] * real, slope_ri + tones[path, k, 2] * imag
                    slope_ir, slope_ii = slope_ir + tones[path, k, 3] * real, slope_ii + tones[path, k, 3] * imag
                at = (path * blocks + block) * 3 * CELL
                _add_turned(sums, at, doppler[path, 0, m], rr + ii, ri - ir)
                _add_turned(sums, at + CELL, doppler[path, 0, m], slope_rr + slope_ii, slope_ri - slope_ir)
                _add_turned(sums, at + 2 * CELL, doppler[path, 1, m], rr + ii, ri - ir)
    out = np.empty((count, 3, channels), np.complex128)
    for path in range(count):
        for kind in range(3):
            for channel in range(channels):
                block, lane = channel // LANES, channel % LANES
                out[path, kind, channel] = complex(sums[path, block, kind, lane], sums[path, block, kind, lane + LANES])
    return out


@inlined
def _butterfly(work: np.ndarray, a: int, b: int, twiddle: complex) -> None:
    ar, ai, br, bi = load(work, a), load(work, a + LANES), load(work, b), load(work, b + LANES)
    store(work, a, ar + br)
    store(work, a + LANES, ai + bi)
    store(work, b, twiddle.real * (ar - br) - twiddle.imag * (ai - bi))
    store(work, b + LANES, twiddle.real * (ai - bi) + twiddle.imag * (ar - br))


@helper
def _bit_reversed(index: int, length: int) -> int:
    result = 0
    while length > 1:
        result, index, length = 2 * result + index % 2, index // 2, length // 2
    return result


@kernel
def power_map(data: np.ndarray, delays: int, dopplers: int, twiddles: np.ndarray) -> np.ndarray:
    """The energy that a unit plane takes from all channels together, on a zero-padded grid of (delays, dopplers).

    Both counts are powers of two. `twiddles[h + n]` is exp(−jπ·n / h) for h = 1, 2, 4, ... and n below h.
    It is a radix-2 FFT of eight channels at a time, which leaves its output in bit-reversed order.
    """
    slots, blocks, pilots, _ = data.shape
    work, sums = np.empty((dopplers, delays, CELL), np.float32), np.zeros((dopplers, delays, LANES), np.float32)
    row = delays * CELL
    for block in range(blocks):
        for m in range(dopplers):
            for at in range(0, pilots * CELL, LANES):
                store(
                    work, m * row + at, load(data, (m * blocks + block) * pilots * CELL + at) if m < slots else splat(0)
                )
        half = dopplers // 2
        while half:
            for n in range(dopplers // 2):
                offset = n & (half - 1)
                first, twiddle = (2 * n - offset) * row, twiddles[np.uint64(half + offset)]
                for at in range(first, first + pilots * CELL, CELL):
                    _butterfly(work, at, at + half * row, twiddle)
            half //= 2
        for m in range(dopplers):
            for at in range(pilots * CELL, row, LANES):
                store(work, m * row + at, splat(0))
            half = delays // 2
            while half:
                for n in range(delays // 2):
                    offset = n & (half - 1)
                    at = m * row + (2 * n - offset) * CELL
                    _butterfly(work, at, at + half * CELL, twiddles[np.uint64(half + offset)])
                half //= 2
            for at in range(m * delays * LANES, (m + 1) * delays * LANES, LANES):
                real, imag = load(work, 2 * at), load(work, 2 * at + LANES)
                store(sums, at, load(sums, at) + real * real + imag * imag)
    power, places = np.empty((delays, dopplers), np.float32), np.empty(dopplers, np.uint64)
    for m in range(dopplers):
        places[m] = _bit_reversed(m, dopplers)
    for k in range(delays):
        place = np.uint64(_bit_reversed(k, delays))
        for m in range(dopplers):
            power[place, places[m]] = total(load(sums, (m * delays + k) * LANES)) * (1 / (pilots * slots))
    return power
