"""What a fit leaves, and one mode of every path solved by least squares, free of its array model."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import gram, invert, multiply
from risflow.kernels.ml.linearise import Factors, spatial_signatures
from risflow.kernels.ml.plane import correlate, subtract


@helper
def _freed(
    old: np.ndarray, held: np.ndarray, blocks: np.ndarray, planes: np.ndarray, ridge: float, misfits: np.ndarray
) -> np.ndarray:
    """The paths' vectors in place of `old`, from `blocks` of the residual, (L, their length, that of `held`)."""
    count, length, other = blocks.shape
    among, matched = np.empty((count, count), np.complex128), np.empty((count, length), np.complex128)
    norms = np.empty(count)
    for a in range(count):
        for b in range(a + 1):
            inner = 0j
            for n in range(other):
                inner += held[a, n].conjugate() * held[b, n]
            among[a, b] = inner * planes[a, b]
        norms[a] = np.sqrt(inner.real + 1e-300)
    for a in range(count):
        for b in range(a + 1):
            among[a, b] *= 1 / (norms[a] * norms[b])
            among[b, a] = among[a, b].conjugate()
        among[a, a] += ridge
        for i in range(length):
            inner = 0j
            for n in range(other):
                inner += held[a, n].conjugate() * blocks[a, i, n]
            matched[a, i] = inner * (1 / norms[a])
    inverse = invert(among)
    vectors = multiply(inverse, matched)
    for a in range(count):
        for i in range(length):
            misfits[a] += (vectors[a, i].real ** 2 + vectors[a, i].imag ** 2) / inverse[a, a].real
            vectors[a, i] += old[a, i] * norms[a]
    return vectors


@kernel
def examine(
    data: np.ndarray, factors: Factors, gains: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The residual; the paths' freed vectors over the streams, and over the half slots; and, (2, L), the energy that
    freeing each of those gains. The other three modes are held as they are."""
    line, ring, delay, doppler = factors
    count, streams, snapshots = len(gains), line.shape[2], gains.shape[1]
    half_slots = ring.shape[2] * snapshots
    residual = subtract(data, spatial_signatures(line, ring, gains), delay, doppler)[0]
    found, delays, dopplers = correlate(residual, delay, doppler, streams * half_slots), gram(delay), gram(doppler)
    planes, misfits = np.empty((count, count), np.complex128), np.zeros((2, count))
    over_streams, over_time = np.empty((count, streams), np.complex128), np.empty((count, half_slots), np.complex128)
    blocks, turned = (
        np.empty((count, streams, half_slots), np.complex128),
        np.empty((count, half_slots, streams), np.complex128),
    )
    for a in range(count):
        for b in range(count):
            planes[a, b] = delays[2 * a, 2 * b] * dopplers[2 * a, 2 * b]
        for t in range(half_slots):
            over_time[a, t] = ring[a, 0, 0] * gains[a, t] if snapshots > 1 else ring[a, 0, t] * gains[a, 0]
            for s in range(streams):
                over_streams[a, s] = line[a, 0, s]
                blocks[a, s, t] = turned[a, t, s] = found[a, 0, s * half_slots + t]
    by_line = _freed(over_streams, over_time, blocks, planes, ridge, misfits[0])
    return residual, by_line, _freed(over_time, over_streams, turned, planes, ridge, misfits[1]), misfits
