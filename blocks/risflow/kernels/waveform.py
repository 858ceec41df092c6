"""OFDM samples on their way: made, sent along paths, and received. They are complex64 (samples, `padded` channels)."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.fourier import CHANNELS, dft, turned, workspace
from risflow.kernels.jit import kernel
from risflow.kernels.lanes import LANES, load, splat, store, stream, times_j
from risflow.kernels.noise import fill_noise
from risflow.kernels.phasor import single_phasor
from risflow.kernels.streaming import end_streaming

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64
_RUN = 256  # samples at a time, which stay in the nearest cache


class Framing(NamedTuple):
    """Where a subframe's OFDM symbols lie among its samples."""

    starts: np.ndarray  # of each prefix, and of the next subframe's first
    bodies: np.ndarray
    roots: np.ndarray  # `roots_of` N


class Echoes(NamedTuple):
    """What each path does to a subframe. Subcarriers are in the order of the DFT."""

    turns: np.ndarray  # of each subcarrier in a sample, float32
    group_ends: np.ndarray  # this and the next three as in `Rays`
    sent: np.ndarray
    reflected: np.ndarray
    combined: np.ndarray  # but complex64 (paths, N, padded channels)
    half_slots: np.ndarray  # of each symbol
    origins: np.ndarray  # the receiver's sample from which each symbol's body is read,
    late: np.ndarray  # and how much later it starts in truth, (paths, symbols)
    edges: np.ndarray  # the receiver's first sample of each symbol, (paths, symbols + 1)
    phases: np.ndarray  # of each path's carrier at the receiver's sample 0, in turns
    steps: np.ndarray  # and from sample to sample


@kernel
def modulate(grid: np.ndarray, places: np.ndarray, gains: np.ndarray, framing: Framing, out: np.ndarray) -> None:
    """Symbol j is gains[j]·Σ_k grid[j, c, k]·exp(−j2π·places[k]·n/N). A subcarrier at the place N is left out."""
    size, width, last = len(framing.roots), 2 * out.shape[1], grid.shape[1] - 1
    work, words = workspace(size), grid.view(np.uint64)  # so that a sample moves as one word
    lines = work.view(np.uint64)
    for j in range(len(grid)):
        for first in range(0, out.shape[1], CHANNELS):
            lines[: CHANNELS * size] = 0
            for k in range(len(places)):
                for c in range(CHANNELS):
                    lines[_U(CHANNELS * places[k] + c)] = words[j, _U(min(first + c, last)), k]
            body, gain = dft(work, framing.roots), gains[j]
            i = (framing.starts[j] - framing.bodies[j]) % size
            for n in range(framing.starts[j], framing.starts[j + 1]):
                stream(out, n * width + 2 * first, turned(load(work, body + LANES * i), gain.real, gain.imag))
                i = i + 1 if i + 1 < size else 0
    end_streaming()


@kernel
def add_echoes(waveform: np.ndarray, framing: Framing, echoes: Echoes, out: np.ndarray) -> None:
    """Between two edges, a path adds the sum of that symbol's subcarriers, turned by the path's carrier."""
    size, width, sent, reflected = len(framing.roots), 2 * out.shape[1], echoes.sent, echoes.reflected
    work, spectra = workspace(size), np.empty((out.shape[1], 2, size), np.float32)
    beam, weights = np.empty((2, size), np.float32), np.empty((2, size), np.float32)
    longest = 3 * size  # of any symbol: a prefix is no longer than its body, and the clocks hardly differ
    cos, sin = np.empty((len(sent), longest), np.float32), np.empty((len(sent), longest), np.float32)
    for path in range(len(sent)):
        for n in range(longest):
            cos[path, n], sin[path, n] = single_phasor(echoes.steps[path] * n)
    for j, half in enumerate(echoes.half_slots):
        for first in range(0, out.shape[1], CHANNELS):
            for n in range(size):
                store(work, LANES * n, load(waveform, (framing.bodies[j] + n) * width + 2 * first))
            lines, parts = work[dft(work, framing.roots) :], spectra[first:].reshape(-1, size)
            for k in range(size):
                for lane in range(LANES):
                    parts[lane, k] = lines[_U(LANES * k + lane)]
        group = 0
        for path in range(len(sent)):
            if path == 0 or path == echoes.group_ends[group - 1]:
                group += 1
                beam.fill(0)
                for c in range(sent.shape[1]):
                    for k in range(size):
                        a, b, x, y = sent[path, c, 0, k], sent[path, c, 1, k], spectra[c, 0, k], spectra[c, 1, k]
                        beam[0, k], beam[1, k] = beam[0, k] + a * x - b * y, beam[1, k] + a * y + b * x
            start, late = max(echoes.edges[path, j], 0), np.float32(echoes.late[path, j])
            phase = np.float32((echoes.phases[path] + echoes.steps[path] * start) % 1)
            for k in range(size):
                a, b = single_phasor(phase - late * echoes.turns[k])
                x, y = reflected[path, half, 0, k], reflected[path, half, 1, k]
                a, b, x, y = a * x - b * y, a * y + b * x, beam[0, k], beam[1, k]
                weights[0, k], weights[1, k] = a * x - b * y, a * y + b * x
            for first in range(0, out.shape[1], CHANNELS):
                for k in range(size):  # backwards, which inverts the transform
                    combined = load(echoes.combined, (path * size + k) * width + 2 * first)
                    store(work, LANES * (size - k if k else 0), turned(combined, weights[0, k], weights[1, k]))
                body, i = dft(work, framing.roots), (start - echoes.origins[j]) % size
                for n in range(min(echoes.edges[path, j + 1], len(out)) - start):
                    at = (start + n) * width + 2 * first
                    store(out, at, load(out, at) + turned(load(work, body + LANES * i), cos[path, n], sin[path, n]))
                    i = i + 1 if i + 1 < size else 0


@kernel
def take_with_noise(
    signal: np.ndarray, colour: np.ndarray, streams: int, key: np.uint64, block: int, out: np.ndarray
) -> None:
    """out = signal + white·colour, and that much of `signal` becomes 0. `white` is (samples, streams) of a block."""
    width, count = 2 * out.shape[1], _RUN * streams + CHANNELS  # `colour` is padded both ways
    real, imag = np.empty(count, np.float32), np.empty(count, np.float32)
    for start in range(0, len(out), _RUN):
        fill_noise(key, block, start * streams, real, imag)
        for first in range(0, width, LANES):
            for row in range(0, streams, CHANNELS):
                for n in range(min(_RUN, len(out) - start)):
                    at = (start + n) * width + first
                    direct, across = load(out, at) if row else load(signal, at), splat(0)
                    for c in range(CHANNELS):
                        mix, own = load(colour, (row + c) * width + first), _U(n * streams + row + c)
                        direct, across = direct + mix * real[own], across + mix * imag[own]
                    store(out, at, direct + times_j(across))
                    store(signal, at, splat(0))


@kernel
def convert(values: np.ndarray, turns: np.ndarray, dc: np.ndarray, gain: float, levels: float) -> None:
    """In place: turn each sample, add `dc` and, if there are `levels` on each side of 0, amplify, round and clip."""
    width, parts = 2 * values.shape[1], values.reshape(-1).view(np.float32)
    cos, sin = np.empty(_RUN, np.float32), np.empty(_RUN, np.float32)
    scale, top, unit = np.float32(gain * levels), np.float32(levels), np.float32(1 / levels)
    for start in range(0, len(values), _RUN):
        count = min(_RUN, len(values) - start)
        for n in range(count):
            cos[n], sin[n] = single_phasor(turns[_U(start + n)])
        for first in range(0, width, LANES):
            for n in range(count):
                at = (start + n) * width + first
                store(parts, at, turned(load(parts, at), cos[n], sin[n]) + load(dc, first))
        for at in range(_U(start * width), _U((start + count) * width if levels else 0)):
            parts[at] = min(max(np.rint(parts[at] * scale), -top), top - np.float32(1)) * unit
