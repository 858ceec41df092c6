"""What the fit needs of the line arrays of one link set-up."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.ml.peaks import beam_table


@kernel
def vehicle_tables(combiner: np.ndarray, steering: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Gram-Schmidt on the rows of Wᵀ, leaving out those that only repeat others; S remain.

    Returns the whitener T, (S, N_s) complex64; the colour that undoes it, (N_s, S); the beams T·Wᵀ·√(N_MS / S);
    and their table.
    """
    antennas, streams = combiner.shape
    rows = np.zeros((streams, antennas + streams), np.complex128)  # a beam, then its row of T
    colour, kept, largest = np.zeros((streams, streams), np.complex128), 0, 0.0
    for s in range(streams):
        for n in range(antennas):
            largest = max(largest, combiner[n, s].real ** 2 + combiner[n, s].imag ** 2)
    for s in range(streams):
        for n in range(antennas + streams):
            rows[kept, n] = combiner[n, s] if n < antennas else n - antennas == s
        for r in range(kept + 1):
            inner = 0j
            for n in range(antennas):
                inner += rows[r, n].conjugate() * rows[kept, n]
            if r < kept:
                colour[s, r] = inner
                for n in range(antennas + streams):
                    rows[kept, n] -= inner * rows[r, n]
        if inner.real > 1e-10 * antennas * largest:
            colour[s, kept] = np.sqrt(inner.real)
            for n in range(antennas + streams):
                rows[kept, n] *= 1 / np.sqrt(inner.real)
            kept += 1
    whitener, beams = np.empty((kept, streams), np.complex64), np.empty((kept, antennas), np.complex128)
    for r in range(kept):
        for s in range(streams):
            whitener[r, s] = rows[r, antennas + s]
        for n in range(antennas):
            beams[r, n] = rows[r, n] * np.sqrt(antennas / kept)
    return whitener, colour, beams, beam_table(steering, beams)


@kernel
def bs_tables(
    precoder: np.ndarray, pilot_symbols: np.ndarray, steering: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """(F·X)ᵀ at unit norm, (N_b, N_BS); its table; and the norm that it had."""
    sent, energy = np.zeros((pilot_symbols.shape[1], len(precoder)), np.complex128), 1e-300
    for b in range(len(sent)):
        for n in range(len(precoder)):
            for s in range(len(pilot_symbols)):
                sent[b, n] += precoder[n, s] * pilot_symbols[s, b]
            energy += sent[b, n].real ** 2 + sent[b, n].imag ** 2
    for b in range(len(sent)):
        for n in range(len(precoder)):
            sent[b, n] *= 1 / np.sqrt(energy)
    return sent, beam_table(steering, sent), np.sqrt(energy)
