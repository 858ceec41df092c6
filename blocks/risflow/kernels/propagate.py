"""One subframe through BS → RIS → vehicle, noise included, in a single pass over the output.

Every symbol has its own time.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import an_int, helper, kernel
from risflow.kernels.lanes import LANES, load, splat, store
from risflow.kernels.noise import fill_noise
from risflow.kernels.rays import Rays
from risflow.kernels.streaming import end_streaming, stream_out

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64
_CHUNK = 4 * LANES


class Noise(NamedTuple):
    """White noise of this `key` is multiplied by `colour` and `deviation`. Streams that `colour` lacks are unused."""

    colour: np.ndarray
    deviation: float
    key: np.uint64
    subframe: int


@helper
def _towards_ris(symbols: np.ndarray, slot: int, half: int, rays: Rays, ray: int, used: int, beam: np.ndarray) -> None:
    """a_Bᵀ·F·x of one ray for one half slot, into `beam` (N_b, 2, subcarriers)."""
    slots, half_slots, count, streams, width = symbols.shape
    slot, half, sent = min(slot, slots - 1), min(half, half_slots - 1), rays.sent
    beam.fill(0)
    for symbol in range(len(beam)):
        real, imag = beam[symbol, 0], beam[symbol, 1]
        for stream in range(used):
            x = symbols[slot, half, min(symbol, count - 1), min(stream, streams - 1)]
            sent_real, sent_imag = sent[ray, stream, 0], sent[ray, stream, 1]
            if width == 1:
                one = x[0]
                for k in range(len(real)):
                    a, b = sent_real[k], sent_imag[k]
                    real[k], imag[k] = real[k] + a * one.real - b * one.imag, imag[k] + a * one.imag + b * one.real
            else:
                for k in range(width):
                    a, b, own = sent_real[k], sent_imag[k], x[k]
                    real[k], imag[k] = real[k] + a * own.real - b * own.imag, imag[k] + a * own.imag + b * own.real


@helper
def _inner(left: np.ndarray, right: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Multiply `out` on each subcarrier by Σ_beam weights·left·conj(right); both are (beams, 2, subcarriers)."""
    real, imag = np.zeros(len(out)), np.zeros(len(out))
    for beam in range(len(left)):
        u, v = weights[beam].real, weights[beam].imag
        for k in range(len(out)):
            a, b, c, d = (
                float(left[beam, 0, k]),
                float(left[beam, 1, k]),
                float(right[beam, 0, k]),
                float(right[beam, 1, k]),
            )
            real[k] += u * (a * c + b * d) - v * (b * c - a * d)
            imag[k] += u * (b * c - a * d) + v * (a * c + b * d)
    for k in range(len(out)):
        out[k] *= complex(real[k], imag[k])


@kernel
def pilot_energy(rays: Rays, symbols: np.ndarray) -> float:
    """The energy of the noise-free tensor, from the rays on the pilots and their `symbols`. It sums over pairs of
    rays."""
    count, _, _, width = rays.sent.shape
    beams, energy = np.empty((count, rays.over_symbols.shape[1], 2, width), np.float32), 0.0
    ones = np.ones(rays.sent.shape[1], np.complex128)
    beats, turns = np.empty(beams.shape[1], np.complex128), np.empty(rays.reflected.shape[1], np.complex128)
    for i in range(count):
        _towards_ris(symbols, an_int(0), an_int(0), rays, i, rays.sent.shape[1], beams[i])
        for j in range(i + 1):
            over_slots = 0j
            for m in range(rays.over_slots.shape[1]):
                over_slots += rays.over_slots[i, m] * rays.over_slots[j, m].conjugate()
            for t in range(len(turns)):
                turns[t] = rays.over_half_slots[i, t] * rays.over_half_slots[j, t].conjugate()
            for n in range(len(beats)):
                beats[n] = rays.over_symbols[i, n] * rays.over_symbols[j, n].conjugate()
            product = np.full(width, over_slots)
            _inner(beams[i], beams[j], beats, product)
            _inner(rays.combined[i], rays.combined[j], ones, product)
            _inner(rays.reflected[i], rays.reflected[j], turns, product)
            for k in range(width):
                energy += product[k].real * (1 if i == j else 2)
    return energy


@helper
def _colour_noise(colour: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Multiply N_s runs of noise in place by a lower triangle with a real diagonal, all but its first entry."""
    run = _U(len(real) // len(colour))
    for stream in range(len(colour) - 1, 0, -1):
        keep = np.float32(colour[stream, stream].real)
        for other in range(stream):
            a, b = np.float32(colour[stream, other].real), np.float32(colour[stream, other].imag)
            to, at = _U(stream) * run, _U(other) * run
            for n in range(run):
                x, y = real[at + n], imag[at + n]
                real[to + n] = keep * real[to + n] + a * x - b * y
                imag[to + n] = keep * imag[to + n] + a * y + b * x
            keep = np.float32(1)


@helper
def _from_the_ris(rays: Rays, slot: int, half: int, out: np.ndarray) -> None:
    """What each ray does from the RIS on in this half slot, into `out` (rays, 2, N_s·subcarriers and padding)."""
    combined, reflected, width = rays.combined, rays.reflected, rays.combined.shape[3]
    for ray in range(len(combined)):
        turn = rays.over_slots[ray, slot] * rays.over_half_slots[ray, half]
        cos, sin = np.float32(turn.real), np.float32(turn.imag)
        for stream in range(min(out.shape[2] // width, combined.shape[1])):
            at = _U(stream * width)
            for k in range(width):
                x, y = reflected[ray, half, 0, k], reflected[ray, half, 1, k]
                x, y = x * cos - y * sin, x * sin + y * cos
                a, b = combined[ray, stream, 0, k], combined[ray, stream, 1, k]
                out[ray, 0, at + _U(k)], out[ray, 1, at + _U(k)] = a * x - b * y, a * y + b * x


@helper
def _sum_rays(each: np.ndarray, first: int, end: int, turns: np.ndarray, out: np.ndarray) -> None:
    """out = Σ_ray turns[ray]·each[ray] over a group, with the sums in registers. `turns` is (rays, 2)."""
    length = out.shape[1]
    for n in range(0, length, _CHUNK):
        r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
        for ray in range(first, end):
            cos, sin, at = splat(turns[ray, 0]), splat(turns[ray, 1]), 2 * ray * length + n
            a, b = load(each, at), load(each, at + length)
            r0, i0 = r0 + a * cos - b * sin, i0 + a * sin + b * cos
            a, b = load(each, at + LANES), load(each, at + length + LANES)
            r1, i1 = r1 + a * cos - b * sin, i1 + a * sin + b * cos
            a, b = load(each, at + 2 * LANES), load(each, at + length + 2 * LANES)
            r2, i2 = r2 + a * cos - b * sin, i2 + a * sin + b * cos
            a, b = load(each, at + 3 * LANES), load(each, at + length + 3 * LANES)
            r3, i3 = r3 + a * cos - b * sin, i3 + a * sin + b * cos
        store(out, n, r0)
        store(out, n + LANES, r1)
        store(out, n + 2 * LANES, r2)
        store(out, n + 3 * LANES, r3)
        store(out, length + n, i0)
        store(out, length + n + LANES, i1)
        store(out, length + n + 2 * LANES, i2)
        store(out, length + n + 3 * LANES, i3)


@kernel
def propagate(symbols: np.ndarray, rays: Rays, noise: Noise, out: np.ndarray) -> None:
    """Fill `out`, float32 (M, N_st, N_b, N_s, 2·subcarriers) with the parts interleaved.

    Any axis of `symbols` may have length 1.
    """
    (slots, half_slots, count), streams = out.shape[:3], len(noise.colour)
    (ray_count, _, _, width), groups = rays.sent.shape, len(rays.group_ends)
    run, varies, padded = count * width, symbols.shape[0] > 1 or symbols.shape[1] > 1, -(-streams * width // _CHUNK)
    beams = np.zeros((1 if varies else max(groups, 1), count, 2, width), np.float32)
    each, response = np.zeros((ray_count, 2, padded * _CHUNK), np.float32), np.zeros((2, padded * _CHUNK), np.float32)
    real, imag = np.empty(streams * run, np.float32), np.empty(streams * run, np.float32)
    line, flat = np.zeros(out.shape[3] * 2 * width, np.float32), out.reshape(-1)  # one symbol; unused streams stay 0
    turns, runs_on = np.zeros((count, ray_count, 2), np.float32), False
    for ray in range(ray_count):
        for symbol in range(count):
            turn = rays.over_symbols[ray, symbol]
            turns[symbol, ray, 0], turns[symbol, ray, 1], runs_on = turn.real, turn.imag, runs_on or turn.imag != 0
    for slot in range(slots):
        for half in range(half_slots):
            fill_noise(noise.key, (noise.subframe * slots + slot) * half_slots + half, an_int(0), real, imag)
            _colour_noise(noise.colour, real, imag)
            first_scale, scale = np.float32(noise.deviation * noise.colour[0, 0].real), np.float32(noise.deviation)
            _from_the_ris(rays, slot, half, each)
            for group in range(max(groups, 1)):
                first, beam = rays.group_ends[group - 1] if group else 0, beams[0 if varies else group]
                if groups and (varies or slot + half == 0):
                    _towards_ris(symbols, slot, half, rays, first, streams, beam)
                for symbol in range(count):
                    if groups and (runs_on or symbol == 0):
                        _sum_rays(each, first, rays.group_ends[group], turns[symbol], response)
                    for stream in range(streams):
                        keep, at = scale if stream else first_scale, _U(stream * run + symbol * width)
                        own = _U(stream * width)
                        # The last group is added on the way out.
                        if group >= groups - 1:
                            for k in range(_U(width)):
                                u, v = beam[symbol, 0, k], beam[symbol, 1, k]
                                a, b = response[0, own + k], response[1, own + k]
                                line[_U(2) * (own + k)] = keep * real[at + k] + a * u - b * v
                                line[_U(2) * (own + k) + _U(1)] = keep * imag[at + k] + a * v + b * u
                        else:
                            for k in range(_U(width)):
                                u, v = beam[symbol, 0, k], beam[symbol, 1, k]
                                a, b = response[0, own + k], response[1, own + k]
                                real[at + k] = keep * real[at + k] + a * u - b * v
                                imag[at + k] = keep * imag[at + k] + a * v + b * u
                    if group >= groups - 1:
                        stream_out(line, flat, ((slot * half_slots + half) * count + symbol) * len(line))
                first_scale = scale = np.float32(1)
    end_streaming()
