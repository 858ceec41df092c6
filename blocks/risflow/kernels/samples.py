"""Passes over raw samples, which are complex64 (samples, channels). All arrays are C-ordered."""

import numpy as np

from risflow.kernels.fourier import CHANNELS, dft, turned, workspace
from risflow.kernels.jit import kernel
from risflow.kernels.lanes import LANES, load, splat, store, times_j
from risflow.kernels.phasor import single_phasor

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64


@kernel
def cut(samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, phase: float, turns: float, out: np.ndarray) -> None:
    """out[j, c, i] = (samples[n, c] − dc[c])·exp(−j2π·(phase + turns·n)), where n = starts[j] + i."""
    _, channels, length = out.shape
    words, row = samples.view(np.uint64).ravel(), np.empty(length, np.complex64)  # a sample moves as one word
    row_words, within, ramp = row.view(np.uint64), np.empty((2, length), np.float32), np.empty((2, length), np.float32)
    for i in range(length):
        within[0, i], within[1, i] = single_phasor(-turns * i)
    for j in range(len(starts)):
        cos, sin = single_phasor(-phase - turns * starts[j])
        for i in range(length):
            a, b = within[0, i], within[1, i]
            ramp[0, i], ramp[1, i] = a * cos - b * sin, a * sin + b * cos
        for c in range(channels):
            at, offset, own = starts[j] * channels + c, dc[c], out[j, c]
            for i in range(length):
                row_words[i] = words[_U(at + i * channels)]
            for i in range(length):
                own[i] = (row[i] - offset) * complex(ramp[0, i], ramp[1, i])


@kernel
def fold(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[r, i] = Σ_q rows[r, q, i]·weights[q, i], where i runs over a multiple of four."""
    count, comb, length = rows.shape
    cos, sin = np.repeat(weights.real, 2), np.repeat(weights.imag, 2)
    for r in range(count):
        for i in range(0, 2 * length, LANES):
            total = splat(0)
            for at in range(i, 2 * length * comb, 2 * length):
                values = load(rows, 2 * length * comb * r + at)
                total += values * load(cos, at) + times_j(values) * load(sin, at)
            store(out, 2 * length * r + i, total)


@kernel
def pick(
    windows: np.ndarray, roots: np.ndarray, places: np.ndarray, turns: np.ndarray, late: np.ndarray, out: np.ndarray
) -> None:
    """out[j, c, k] = exp(−j2π·turns[k]·late[j]) times line places[k] of the unitary DFT of windows[j, c]."""
    (count, channels, length), size, norm = out.shape, len(roots), np.float32(len(roots) ** -0.5)
    work, picked = workspace(size), np.empty((length, LANES), np.float32)
    words, out_words = windows.view(np.uint64), out.view(np.uint64)  # so that a sample moves as one word
    lines, picked_words = work.view(np.uint64), picked.view(np.uint64).ravel()
    cos, sin = np.empty(length, np.float32), np.empty(length, np.float32)
    for j in range(count):
        for k in range(length):
            a, b = single_phasor(-late[j] * turns[k])
            cos[k], sin[k] = norm * a, norm * b
        for first in range(0, channels, CHANNELS):
            for n in range(size):
                for c in range(CHANNELS):
                    lines[_U(CHANNELS * n + c)] = words[j, _U(min(first + c, channels - 1)), n]
            spectrum = dft(work, roots)
            for k in range(length):
                store(picked, LANES * k, turned(load(work, spectrum + LANES * places[k]), cos[k], sin[k]))
            for k in range(length):
                for c in range(CHANNELS):
                    out_words[j, _U(min(first + c, channels - 1)), k] = picked_words[_U(CHANNELS * k + c)]


@kernel
def levels(parts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Add each run of len(sums) floats to `sums`, and return its greatest magnitude, which a NaN makes NaN."""
    peaks = np.empty(-(-len(parts) // len(sums)), np.int32)
    for run in range(len(peaks)):
        own, peak = parts[run * len(sums) : (run + 1) * len(sums)], np.int32(0)
        for i in range(len(own)):
            sums[i] += own[i]
            peak = max(peak, np.int32(np.float32(own[i]).view(np.int32) & 0x7FFFFFFF))  # their bits have their order
        peaks[run] = peak
    return peaks.view(np.float32)
