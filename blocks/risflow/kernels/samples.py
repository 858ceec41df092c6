"""Passes over raw samples, which are complex64 (samples, channels)."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.phasor import single_phasor

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64
_RUN = 64  # samples of every channel that are summed side by side


@kernel
def levels(parts: np.ndarray, channels: int, limit: np.float32) -> tuple[np.ndarray, np.float32, int]:
    """Each channel's sum, the greatest magnitude of any part, and how many parts reach `limit`.

    `parts` is the samples as flat float32.
    """
    width, reached = 2 * channels * _RUN, 0
    sums, peaks = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for first in range(0, len(parts), width):
        run, count = parts[first : first + width], np.int32(0)
        for n in range(len(run)):
            size = abs(run[n])
            sums[n] += run[n]
            peaks[n] = size if size > peaks[n] else peaks[n]
            count = np.int32(count + np.int32(size >= limit))
        reached += int(count)
    total, peak = np.zeros(channels, np.complex128), np.float32(0)
    for n in range(width // 2):
        total[n % channels] += complex(sums[2 * n], sums[2 * n + 1])
        peak = max(peak, peaks[2 * n], peaks[2 * n + 1])
    return total, peak, reached


@kernel
def cut(samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, phase: float, turns: float, out: np.ndarray) -> None:
    """out[j, c, i] = (samples[n, c] − dc[c])·exp(−j2π·(phase + turns·n)), where n = starts[j] + i."""
    _, channels, length = out.shape
    words, out_words = samples.view(np.uint64).ravel(), out.view(np.uint64)
    cos, sin = np.empty(length, np.float32), np.empty(length, np.float32)
    for j in range(len(starts)):
        for i in range(length):
            cos[i], sin[i] = single_phasor(-phase - turns * (starts[j] + i))
        for c in range(channels):
            word_row, row, at = out_words[j, c], out[j, c], _U(starts[j] * channels + c)
            for i in range(length):
                word_row[i] = words[at + _U(i * channels)]
            offset = dc[c]
            for i in range(length):
                row[i] = (row[i] - offset) * np.complex64(complex(cos[i], sin[i]))


@kernel
def fold(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[r, i] = Σ_q rows[r, q, i]·weights[q, i]."""
    for r in range(len(rows)):
        target = out[r]
        target.fill(0)
        for q in range(len(weights)):
            row, weight = rows[r, q], weights[q]
            for i in range(len(target)):
                target[i] += row[i] * weight[i]


@kernel
def pick(spectra: np.ndarray, places: np.ndarray, turns: np.ndarray, late: np.ndarray, out: np.ndarray) -> None:
    """out[j, c, k] = spectra[j, c, places[k]]·exp(−j2π·turns[k]·late[j])."""
    ramp = np.empty(len(places), np.complex64)
    for j in range(len(out)):
        for k in range(len(places)):
            cos, sin = single_phasor(-turns[k] * late[j])
            ramp[k] = complex(cos, sin)
        for c in range(out.shape[1]):
            row, target = spectra[j, c], out[j, c]
            for k in range(len(places)):
                target[k] = row[_U(places[k])] * ramp[k]


@kernel
def add_path(
    bodies: np.ndarray, edges: np.ndarray, origins: np.ndarray, phase: float, turns: float, out: np.ndarray
) -> None:
    """out[n, c] += bodies[j, c, (n − origins[j]) mod N]·exp(j2π·(phase + turns·n)), for n from edges[j] to the next."""
    _, channels, size = bodies.shape
    for j in range(len(bodies)):
        first = max(edges[j], 0)
        i = (first - origins[j]) % size
        for n in range(first, min(edges[j + 1], len(out))):
            cos, sin = single_phasor(phase + turns * n)
            turn = np.complex64(complex(cos, sin))
            for c in range(channels):
                out[_U(n), c] += bodies[j, c, _U(i)] * turn
            i = i + 1 if i + 1 < size else 0
