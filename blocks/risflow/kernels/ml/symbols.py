"""Passes over the whole received tensor, which strip its symbol axis.

`samples` is the complex64 tensor seen as float32, (N_b, N_s·N_st, 2·K·M). Real and imaginary parts alternate, so each
complex product is taken as two plain real ones, and the loops vectorise with no shuffle.
"""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.ml.responses import line_factors


@kernel
def peak_magnitude(bits: np.ndarray) -> int:
    """The bit pattern of the largest |value| among float32 seen as int32. NaN and infinity rank above all numbers."""
    peak = np.int32(0)
    for i in range(bits.size):
        peak = max(peak, np.int32(bits[i] & np.int32(0x7FFFFFFF)))
    return int(peak)


@kernel
def symbol_gram(samples: np.ndarray) -> np.ndarray:
    """Y·Yᴴ over the symbol axis, (N_b, N_b)."""
    symbols, rows, width = samples.shape
    gram = np.zeros((symbols, symbols), np.complex128)
    turned = np.empty(width, np.float32)
    for row in range(rows):
        for b in range(symbols):
            for i in range(width // 2):
                turned[2 * i] = -samples[b, row, 2 * i + 1]
                turned[2 * i + 1] = samples[b, row, 2 * i]
            for a in range(b + 1):
                real = imag = np.float32(0)
                for i in range(width):
                    real += samples[a, row, i] * samples[b, row, i]
                    imag += samples[a, row, i] * turned[i]
                gram[a, b] += complex(real, imag)
    for b in range(symbols):
        for a in range(b):
            gram[b, a] = gram[a, b].conjugate()
    return gram


@kernel
def project(samples: np.ndarray, weights: np.ndarray, whitener: np.ndarray, out: np.ndarray, keep: np.bool_) -> float:
    """The energy of whitener · Σ_b conj(weights[b])·Y[b]; with `keep`, it is written to `out`, (2, K, M·S·N_st)."""
    symbols, rows, width = samples.shape
    kept, streams = whitener.shape
    half_slots, plane, channels = rows // streams, width // 2, kept * (rows // streams)
    flat = out.reshape(2, plane * channels)
    by_real, by_imag = np.empty(width, np.float32), np.empty(width, np.float32)
    real, imag = np.empty((streams, plane), np.float32), np.empty((streams, plane), np.float32)
    white = np.empty((2, plane), np.float32)
    energy = 0.0
    for t in range(half_slots):
        for s in range(streams):
            row = s * half_slots + t
            for i in range(width):
                by_real[i] = by_imag[i] = 0
            for b in range(symbols):
                wr, wi = np.float32(weights[b].real), np.float32(weights[b].imag)
                for i in range(width):
                    value = samples[b, row, i]
                    by_real[i] += wr * value
                    by_imag[i] += wi * value
            for p in range(plane):
                real[s, p] = by_real[2 * p] + by_imag[2 * p + 1]
                imag[s, p] = by_real[2 * p + 1] - by_imag[2 * p]
        for r in range(kept):
            for p in range(plane):
                white[0, p] = white[1, p] = 0
            for s in range(streams):
                wr, wi = np.float32(whitener[r, s].real), np.float32(whitener[r, s].imag)
                for p in range(plane):
                    xr, xi = real[s, p], imag[s, p]
                    white[0, p] += wr * xr - wi * xi
                    white[1, p] += wr * xi + wi * xr
            part = np.float32(0)
            for p in range(plane):
                part += white[0, p] * white[0, p] + white[1, p] * white[1, p]
            energy += part
            if keep:
                at = np.uint64(r * half_slots + t)
                for p in range(plane):
                    flat[0, at], flat[1, at] = white[0, p], white[1, p]
                    at += np.uint64(channels)
    return energy


@kernel
def match_symbols(
    samples: np.ndarray, whitener: np.ndarray, spatial: np.ndarray, delay: np.ndarray, doppler: np.ndarray
) -> np.ndarray:
    """Each whitened symbol's inner product with the model Σ_l spatial[l] ∘ delay[l, 0] ∘ doppler[l, 0], (N_b,)."""
    symbols, rows, width = samples.shape
    kept, streams = whitener.shape
    half_slots, count, slots = rows // streams, len(spatial), doppler.shape[2]
    planes = np.empty((count, 2, width), np.float32)  # each path's plane, and j times it
    for path in range(count):
        for k in range(delay.shape[2]):
            for m in range(slots):
                value = delay[path, 0, k] * doppler[path, 0, m]
                at = np.uint64(2 * (k * slots + m))
                planes[path, 0, at] = planes[path, 1, at + np.uint64(1)] = value.real
                planes[path, 0, at + np.uint64(1)], planes[path, 1, at] = value.imag, -value.imag
    model, turned = np.empty(width, np.float32), np.empty(width, np.float32)
    matched = np.zeros(symbols, np.complex128)
    for row in range(rows):
        for i in range(width):
            model[i] = turned[i] = 0
        for path in range(count):
            weight = 0j
            for r in range(kept):
                weight += whitener[r, row // half_slots].conjugate() * spatial[path, r * half_slots + row % half_slots]
            wr, wi = np.float32(weight.real), np.float32(weight.imag)
            for i in range(width):
                plain, times_j = planes[path, 0, i], planes[path, 1, i]
                model[i] += wr * plain + wi * times_j
                turned[i] += wr * times_j - wi * plain
        for b in range(symbols):
            real = imag = np.float32(0)
            for i in range(width):
                real += samples[b, row, i] * model[i]
                imag += samples[b, row, i] * turned[i]
            matched[b] += complex(real, imag)
    return matched


@kernel
def reduce_symbols(
    samples: np.ndarray, beams: np.ndarray, step: float, scale: float, whitener: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Project on the symbol vector that the BS sends at this phase step, into `out`, and on one at right angles to it.

    Returns the first as a unit vector, the energy along it, and the energy along the second, which is noise alone.
    """
    sent = line_factors(beams, np.full(1, step))[0, 0].copy()
    norm, weakest = 1e-300, 0
    for b in range(len(sent)):
        norm += abs(sent[b]) ** 2
        weakest = b if abs(sent[b]) < abs(sent[weakest]) else weakest
    weights = np.empty(len(sent), np.complex128)
    for b in range(len(sent)):
        sent[b] *= 1 / np.sqrt(norm)
        weights[b] = sent[b] * scale
    energy, reference = project(samples, weights, whitener, out, np.bool_(True)), 0.0
    if len(sent) > 1:
        for b in range(len(sent)):
            across = (b == weakest) - sent[b] * sent[weakest].conjugate()
            weights[b] = across * (scale / np.sqrt(1 - abs(sent[weakest]) ** 2))
        reference = project(samples, weights, whitener, out, np.bool_(False))
    return sent, energy, reference
