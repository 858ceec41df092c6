"""Passes over raw samples, which are complex64 (samples, channels). All arrays are C-ordered."""

import numpy as np

from risflow.kernels.jit import inlined, kernel
from risflow.kernels.lanes import LANES, load, splat, store, times_j
from risflow.kernels.phasor import single_phasor

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64


@inlined
def _ramp(phase: float, slope: float, steps: np.ndarray, cos: np.ndarray, sin: np.ndarray) -> None:
    """exp(−j2π·(phase + slope·steps)), with each value twice: for the real and for the imaginary part of a sample."""
    for i in range(len(steps)):
        cos[2 * i], sin[2 * i] = cos[2 * i + 1], sin[2 * i + 1] = single_phasor(-phase - slope * steps[i])


@inlined
def _turn(parts: np.ndarray, at: int, cos: np.ndarray, sin: np.ndarray) -> None:
    """Multiply the samples from float `at` of `parts` on by a `_ramp`."""
    whole = len(cos) // LANES * LANES
    for i in range(0, whole, LANES):
        values = load(parts, at + i)
        store(parts, at + i, values * load(cos, i) + times_j(values) * load(sin, i))
    for i in range(whole, len(cos), 2):
        real, imag = parts[at + i], parts[at + i + 1]
        parts[at + i], parts[at + i + 1] = real * cos[i] - imag * sin[i], imag * cos[i] + real * sin[i]


@kernel
def cut(samples: np.ndarray, dc: np.ndarray, starts: np.ndarray, phase: float, turns: float, out: np.ndarray) -> None:
    """out[j, c, i] = (samples[n, c] − dc[c])·exp(−j2π·(phase + turns·n)), where n = starts[j] + i."""
    _, channels, length = out.shape
    flat, parts, steps = samples.ravel(), out.view(np.float32).ravel(), np.arange(length) * 1.0
    cos, sin = np.empty(2 * length, np.float32), np.empty(2 * length, np.float32)
    for j in range(len(starts)):
        _ramp(phase + turns * starts[j], turns, steps, cos, sin)
        for c in range(channels):
            row, at, offset = out[j, c], _U(starts[j] * channels + c), dc[c]
            for i in range(length):
                row[i] = flat[at + _U(i * channels)] - offset
            _turn(parts, 2 * length * (j * channels + c), cos, sin)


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
def pick(spectra: np.ndarray, places: np.ndarray, turns: np.ndarray, late: np.ndarray, out: np.ndarray) -> None:
    """out[j, c, k] = spectra[j, c, places[k]]·exp(−j2π·turns[k]·late[j])."""
    count, channels, length = out.shape
    words, out_words, parts = spectra.view(np.uint64), out.view(np.uint64), out.view(np.float32).ravel()
    cos, sin = np.empty(2 * length, np.float32), np.empty(2 * length, np.float32)
    for j in range(count):
        _ramp(0.0, late[j], turns, cos, sin)
        for c in range(channels):
            row, target = words[j, c], out_words[j, c]
            for k in range(length):
                target[k] = row[_U(places[k])]
            _turn(parts, 2 * length * (j * channels + c), cos, sin)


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
