"""Paths that show in the delay-Doppler plane of a reduced tensor."""

import numpy as np

from risflow.kernels.jit import a_bool, helper, kernel
from risflow.kernels.ml.linearise import ARRIVAL, COLUMNS, DELAY, DOPPLER
from risflow.kernels.ml.peaks import Line, line_peak, top_peaks
from risflow.kernels.ml.plane import correlate, power_map
from risflow.kernels.ml.responses import tone_factors

# Delay bins, Doppler bins, the twiddles of `power_map`, and the least and the greatest delay step.
Plane = tuple[int, int, np.ndarray, float, float]

_ABOVE_SIDELOBES = 2.0


@kernel
def plane_peaks(data: np.ndarray, plane: Plane, most: int) -> np.ndarray:
    """The highest peaks within the range of delays: rows of (delay step, Doppler step, energy)."""
    delays, dopplers, twiddles, low, high = plane
    power, step, start = power_map(data, delays, dopplers, twiddles), 2 * np.pi / delays, (low + high) / 2 - np.pi
    for k in range(delays):
        if not low - step <= start + (k * step - start) % (2 * np.pi) <= high + step:
            for m in range(dopplers):
                power[k, m] = -1
    peaks = top_peaks(power, most, a_bool(True))
    for p in range(len(peaks)):
        peaks[p, 0] = min(max(start + (peaks[p, 0] * step - start) % (2 * np.pi), low), high)
        peaks[p, 1] = (peaks[p, 1] * (2 * np.pi / dopplers) + np.pi) % (2 * np.pi) - np.pi
    return peaks


@kernel
def blocks_at(data: np.ndarray, peaks: np.ndarray, streams: int, half_slots: int) -> np.ndarray:
    """The tensor at each of `peaks`, whose rows start with a delay step and a Doppler step: (peaks, S, N_st)."""
    steps = np.empty((2, len(peaks)))
    for p in range(len(peaks)):
        steps[0, p], steps[1, p] = peaks[p, 0], peaks[p, 1]
    delay, doppler = tone_factors(steps[0], data.shape[2]), tone_factors(steps[1], data.shape[0])
    found, blocks = (
        correlate(data, delay, doppler, streams * half_slots),
        np.empty((len(peaks), streams, half_slots), np.complex128),
    )
    for p in range(len(peaks)):
        for s in range(streams):
            for t in range(half_slots):
                blocks[p, s, t] = found[p, 0, s * half_slots + t]
    return blocks


@helper
def _sidelobes(peaks: np.ndarray, count: int, at: int, pilots: int, slots: int) -> float:
    """The most that the first `count` peaks leak to the place of peak `at`."""
    total = 0.0
    for p in range(count):
        along_delay = pilots * np.sin((peaks[at, 0] - peaks[p, 0]) / 2)
        along_doppler = slots * np.sin((peaks[at, 1] - peaks[p, 1]) / 2)
        total += peaks[p, 2] / (max(along_delay**2, 1.0) * max(along_doppler**2, 1.0))
    return total


@kernel
def clear_paths(
    data: np.ndarray, peaks: np.ndarray, level: float, most: int, vehicle: Line, half_slots: int
) -> tuple[np.ndarray, float]:
    """A path for the first of `peaks`, and for each other that stands clear of `level` and of the sidelobes of those
    before it: rows of their unknowns without the ring, and the energy of the weakest."""
    peaks, count = peaks.copy(), 1
    for p in range(1, len(peaks)):
        leaked = _sidelobes(peaks, count, p, data.shape[2], data.shape[0])
        if count < most and peaks[p, 2] > level + _ABOVE_SIDELOBES * leaked:
            peaks[count, 0], peaks[count, 1], peaks[count, 2] = peaks[p, 0], peaks[p, 1], peaks[p, 2]
            count += 1
    streams = len(vehicle[0])
    blocks, rows = blocks_at(data, peaks[:count], streams, half_slots), np.zeros((count, COLUMNS))
    vectors = np.empty((half_slots, streams), np.complex128)
    for p in range(count):
        for t in range(half_slots):
            for s in range(streams):
                vectors[t, s] = blocks[p, s, t]
        rows[p, ARRIVAL], rows[p, DELAY], rows[p, DOPPLER] = line_peak(vehicle, vectors)[0], peaks[p, 0], peaks[p, 1]
    return rows, peaks[count - 1, 2]
