"""One mode of every path solved by least squares, free of its array model."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.ml.algebra import gram, invert, multiply
from risflow.kernels.ml.refine import Factors


@kernel
def freed_vectors(
    factors: Factors, gains: np.ndarray, blocks: np.ndarray, ridge: float, of_line: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The paths' vectors over the streams (`of_line`) or the half slots, and the energy that freeing each one gains.

    `blocks` is `correlate` of the residual. The other three modes are held as they are.
    """
    line, ring, delay, doppler = factors
    count, streams, snapshots = len(gains), line.shape[2], gains.shape[1]
    half_slots = ring.shape[2] * snapshots
    held = np.empty((count, 1, half_slots if of_line else streams), np.complex128)
    vectors = np.empty((count, streams if of_line else half_slots), np.complex128)
    matched = np.zeros(vectors.shape, np.complex128)
    for path in range(count):
        norm = 1e-300
        for t in range(half_slots):
            norm += abs(ring[path, 0, t // snapshots] * gains[path, t % snapshots]) ** 2
        for t in range(half_slots):
            over_time = ring[path, 0, t // snapshots] * gains[path, t % snapshots]
            for s in range(streams):
                value = blocks[path, 0, s * half_slots + t]
                if of_line:
                    held[path, 0, t], vectors[path, s] = over_time / np.sqrt(norm), line[path, 0, s] * np.sqrt(norm)
                    matched[path, s] += held[path, 0, t].conjugate() * value
                else:
                    held[path, 0, s], vectors[path, t] = line[path, 0, s], over_time
                    matched[path, t] += held[path, 0, s].conjugate() * value
    among, delays, dopplers = gram(held), gram(delay), gram(doppler)
    for a in range(count):
        for b in range(count):
            among[a, b] *= delays[2 * a, 2 * b] * dopplers[2 * a, 2 * b]
        among[a, a] += ridge
    inverse = invert(among)
    change, misfits = multiply(inverse, matched), np.zeros(count)
    for path in range(count):
        for i in range(vectors.shape[1]):
            vectors[path, i] += change[path, i]
            misfits[path] += abs(change[path, i]) ** 2 / inverse[path, path].real
    return vectors, misfits
