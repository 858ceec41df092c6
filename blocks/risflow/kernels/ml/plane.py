"""Work on the reduced tensor: float32 packs, (blocks, M, K, PACK).

A block is eight *channels*, and a channel one vector of the basis over the symbols, one stream and one half slot.
"""

import numpy as np

from risflow.kernels.jit import an_int, helper, inlined, kernel
from risflow.kernels.lanes import LANES, PACK, load, splat, store, total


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
    blocks, slots, pilots, _ = data.shape
    count, channels = spatial.shape
    out, tones = np.empty((blocks, slots, pilots, PACK), np.float32), _single_tones(delay)
    signatures, packs, energy = np.empty((count, PACK), np.float32), np.empty((count, PACK), np.float32), 0.0
    for block in range(blocks):
        for path in range(count):
            for lane in range(LANES):
                channel = np.uint64(block * LANES + lane)
                value = spatial[path, channel] if channel < np.uint64(channels) else 0j
                signatures[path, lane], signatures[path, lane + LANES] = value.real, value.imag
        for m in range(slots):
            for path in range(count):
                turn, real, imag = (
                    doppler[path, 0, m],
                    load(signatures, path * PACK),
                    load(signatures, path * PACK + LANES),
                )
                store(packs, path * PACK, turn.real * real - turn.imag * imag)
                store(packs, path * PACK + LANES, turn.real * imag + turn.imag * real)
            column, part = (block * slots + m) * pilots * PACK, splat(0)
            for k in range(0, pilots, 2):  # two at a time share the loads; an odd last one is made twice
                other = min(k + 1, pilots - 1)
                at, to = column + k * PACK, column + other * PACK
                r0, i0, r1, i1 = load(data, at), load(data, at + LANES), load(data, to), load(data, to + LANES)
                s0 = t0 = s1 = t1 = splat(0)
                for path in range(count):
                    xr, xi = load(packs, path * PACK), load(packs, path * PACK + LANES)
                    a, b, c, d = tones[path, k, 0], tones[path, k, 1], tones[path, other, 0], tones[path, other, 1]
                    r0, i0, s0, t0 = r0 - a * xr, i0 - a * xi, s0 + b * xi, t0 + b * xr
                    r1, i1, s1, t1 = r1 - c * xr, i1 - c * xi, s1 + d * xi, t1 + d * xr
                r0, i0, r1, i1 = r0 + s0, i0 - t0, r1 + s1, i1 - t1
                store(out, at, r0)
                store(out, at + LANES, i0)
                store(out, to, r1)
                store(out, to + LANES, i1)
                part += r0 * r0 + i0 * i0 + (r1 * r1 + i1 * i1) * np.float32(other - k)
            energy += total(part)
    return out, energy


@inlined
def _add_turned(sums: np.ndarray, at: int, turn: complex, real: float, imag: float) -> None:
    """Add conj(turn) times a pack."""
    store(sums, at, load(sums, at) + turn.real * real + turn.imag * imag)
    store(sums, at + LANES, load(sums, at + LANES) + turn.real * imag - turn.imag * real)


@kernel
def correlate(data: np.ndarray, delay: np.ndarray, doppler: np.ndarray, channels: int) -> np.ndarray:
    """The first channels' inner products with each plane, its delay slope and its Doppler slope: (L, 3, channels)."""
    _, slots, pilots, _ = data.shape
    count, blocks, tones = len(delay), (channels + LANES - 1) // LANES, _single_tones(delay)
    sums = np.zeros((count, blocks, 3, PACK), np.float32)
    for m in range(slots):
        for block in range(blocks):
            column = (block * slots + m) * pilots * PACK
            for path in range(count):
                rr = ri = ir = ii = slope_rr = slope_ri = slope_ir = slope_ii = splat(0)
                for k in range(pilots):
                    real, imag = load(data, column + k * PACK), load(data, column + k * PACK + LANES)
                    rr, ri = rr + tones[path, k, 0] * real, ri + tones[path, k, 0] * imag
                    ir, ii = ir + tones[path, k, 1] * real, ii + tones[path, k, 1] * imag
                    slope_rr, slope_ri = slope_rr + tones[path, k, 2] * real, slope_ri + tones[path, k, 2] * imag
                    slope_ir, slope_ii = slope_ir + tones[path, k, 3] * real, slope_ii + tones[path, k, 3] * imag
                at = (path * blocks + block) * 3 * PACK
                _add_turned(sums, at, doppler[path, 0, m], rr + ii, ri - ir)
                _add_turned(sums, at + PACK, doppler[path, 0, m], slope_rr + slope_ii, slope_ri - slope_ir)
                _add_turned(sums, at + 2 * PACK, doppler[path, 1, m], rr + ii, ri - ir)
    out = np.empty((count, 3, channels), np.complex128)
    for path in range(count):
        for kind in range(3):
            for channel in range(channels):
                block, lane = channel // LANES, channel % LANES
                out[path, kind, channel] = complex(sums[path, block, kind, lane], sums[path, block, kind, lane + LANES])
    return out


@inlined
def _turned(real: float, imag: float, twiddle: complex) -> tuple[float, float]:
    return twiddle.real * real - twiddle.imag * imag, twiddle.real * imag + twiddle.imag * real


@helper
def _fft(work: np.ndarray, first: int, length: int, stride: int, width: int, twiddles: np.ndarray) -> None:
    """In place along `length` places `stride` floats apart, each `width` floats of packs. Two halvings a pass."""
    half = length // 2
    while half > 1:
        quarter = half // 2
        gap = quarter * stride
        for n in range(length // 4):
            offset = n & (quarter - 1)
            start = first + (4 * n - 3 * offset) * stride
            outer, inner = twiddles[np.uint64(half + offset)], twiddles[np.uint64(quarter + offset)]
            both = outer * inner
            for a in range(start, start + width, PACK):
                b, c, d = a + gap, a + 2 * gap, a + 3 * gap
                ar, ai, cr, ci = load(work, a), load(work, a + LANES), load(work, c), load(work, c + LANES)
                br, bi, dr, di = load(work, b), load(work, b + LANES), load(work, d), load(work, d + LANES)
                ar, ai, cr, ci, br, bi, dr, di = ar + cr, ai + ci, ar - cr, ai - ci, br + dr, bi + di, bi - di, dr - br
                store(work, a, ar + br)
                store(work, a + LANES, ai + bi)
                real, imag = _turned(ar - br, ai - bi, inner)
                store(work, b, real)
                store(work, b + LANES, imag)
                real, imag = _turned(cr + dr, ci + di, outer)
                store(work, c, real)
                store(work, c + LANES, imag)
                real, imag = _turned(cr - dr, ci - di, both)
                store(work, d, real)
                store(work, d + LANES, imag)
        half //= 4
    for n in range(length // 2 if half else 0):
        for a in range(first + 2 * n * stride, first + 2 * n * stride + width, LANES):
            upper, lower = load(work, a), load(work, a + stride)
            store(work, a, upper + lower)
            store(work, a + stride, upper - lower)


@helper
def _bit_reversed(index: int, length: int) -> int:
    result = 0
    while length > 1:
        result, index, length = 2 * result + index % 2, index // 2, length // 2
    return result


@kernel
def power_map(data: np.ndarray, channels: int, delays: int, dopplers: int, twiddles: np.ndarray) -> np.ndarray:
    """The energy that a unit plane takes from the first channels together, on a zero-padded grid of (delays, dopplers).

    Both counts are powers of two. `twiddles[h + n]` is exp(−jπ·n / h) for h = 1, 2, 4, ... and n below h.
    It is an FFT of eight channels at a time, which leaves its output in bit-reversed order.
    """
    _, slots, pilots, _ = data.shape
    # A pack more in each row keeps the rows from sharing the same few lines of the cache.
    work, sums = np.empty((dopplers, delays + 1, PACK), np.float32), np.zeros((dopplers, delays, LANES), np.float32)
    row = (delays + 1) * PACK
    for block in range((channels + LANES - 1) // LANES):
        for m in range(dopplers):
            for at in range(0, pilots * PACK if m < slots else 0, LANES):
                store(work, m * row + at, load(data, (block * slots + m) * pilots * PACK + at))
            for at in range(pilots * PACK if m < slots else 0, delays * PACK, LANES):
                store(work, m * row + at, splat(0))
            if m < slots:
                _fft(work, m * row, delays, an_int(PACK), an_int(PACK), twiddles)
        _fft(work, an_int(0), dopplers, row, delays * PACK, twiddles)
        for m in range(dopplers):
            for k in range(delays):
                real, imag, at = (
                    load(work, m * row + k * PACK),
                    load(work, m * row + k * PACK + LANES),
                    (m * delays + k) * LANES,
                )
                store(sums, at, load(sums, at) + real * real + imag * imag)
    power, places = np.empty((delays, dopplers), np.float32), np.empty(dopplers, np.uint64)
    for m in range(dopplers):
        places[m] = _bit_reversed(m, dopplers)
    for k in range(delays):
        place = np.uint64(_bit_reversed(k, delays))
        for m in range(dopplers):
            power[place, places[m]] = total(load(sums, (m * delays + k) * LANES)) * (1 / (pilots * slots))
    return power
