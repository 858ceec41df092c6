"""Paths that show in the delay-Doppler plane of a reduced tensor."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import a_bool, helper, kernel
from risflow.kernels.ml.apertures import Aperture, tone
from risflow.kernels.ml.directions import Grid, terminal_peaks
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, TERMINAL
from risflow.kernels.ml.peaks import top_peaks
from risflow.kernels.ml.plane import correlate, power_map

PLANE_DELAY, PLANE_DOPPLER, PLANE_ENERGY = range(3)  # of a peak in the plane


class Axis(NamedTuple):
    """Delay or Doppler. A value turns the phase by `step` times itself from one pilot or slot to the next."""

    bins: int
    step: float
    low: float
    high: float


class Plane(NamedTuple):
    """The zero-padded grid of `power_map`."""

    delay: Axis
    doppler: Axis
    twiddles: np.ndarray


@helper
def _value(axis: Axis, bin_number: float) -> float:
    """Of all the values that alias to a bin, the one nearest to the middle of the range."""
    period = 1 / abs(axis.step)
    start = (axis.low + axis.high - period) / 2
    return start + (bin_number / axis.bins / axis.step - start) % period


@helper
def _is_outside(axis: Axis, bin_number: int) -> bool:
    margin = 1 / abs(axis.bins * axis.step)
    return not axis.low - margin <= _value(axis, float(bin_number)) <= axis.high + margin


@kernel
def plane_peaks(data: np.ndarray, channels: int, plane: Plane, most: int) -> np.ndarray:
    """The highest peaks of the first channels within the ranges."""
    delay, doppler = plane.delay, plane.doppler
    power = power_map(data, channels, delay.bins, doppler.bins, plane.twiddles)
    for k in range(delay.bins):
        if _is_outside(delay, k):
            for m in range(doppler.bins):
                power[k, m] = -1
    for m in range(doppler.bins):
        if _is_outside(doppler, m):
            for k in range(delay.bins):
                power[k, m] = -1
    peaks = top_peaks(power, most, a_bool(True))
    for peak in peaks:
        peak[PLANE_DELAY] = min(max(_value(delay, peak[PLANE_DELAY]), delay.low), delay.high)
        peak[PLANE_DOPPLER] = min(max(_value(doppler, peak[PLANE_DOPPLER]), doppler.low), doppler.high)
    return peaks


@kernel
def blocks_at(data: np.ndarray, plane: Plane, peaks: np.ndarray, rows: int, half_slots: int) -> np.ndarray:
    """The first channels at each of `peaks`, as so many rows over the half slots: (peaks, rows, N_st)."""
    _, slots, pilots, _ = data.shape
    delay, doppler = np.empty((len(peaks), 2, pilots), np.complex128), np.empty((len(peaks), 2, slots), np.complex128)
    for p in range(len(peaks)):
        tone(peaks[p, PLANE_DELAY], plane.delay.step, delay[p])
        tone(peaks[p, PLANE_DOPPLER], plane.doppler.step, doppler[p])
    found, blocks = (
        correlate(data, delay, doppler, rows * half_slots),
        np.empty((len(peaks), rows, half_slots), np.complex128),
    )
    for p in range(len(peaks)):
        for s in range(rows):
            for t in range(half_slots):
                blocks[p, s, t] = found[p, 0, s * half_slots + t] * (1 / np.sqrt(pilots * slots))
    return blocks


@helper
def _sidelobes(peaks: np.ndarray, count: int, at: int, plane: Plane, pilots: int, slots: int) -> float:
    """The most that the first `count` peaks leak to the place of peak `at`."""
    total = 0.0
    for p in range(count):
        along_delay = pilots * np.sin(np.pi * plane.delay.step * (peaks[at, PLANE_DELAY] - peaks[p, PLANE_DELAY]))
        along_doppler = slots * np.sin(
            np.pi * plane.doppler.step * (peaks[at, PLANE_DOPPLER] - peaks[p, PLANE_DOPPLER])
        )
        total += peaks[p, PLANE_ENERGY] / (max(along_delay**2, 1.0) * max(along_doppler**2, 1.0))
    return total


@kernel
def clear_paths(
    data: np.ndarray,
    plane: Plane,
    peaks: np.ndarray,
    level: float,
    most: int,
    vehicle: Aperture,
    grid: Grid,
    frequency_ratio: float,
    half_slots: int,
) -> tuple[np.ndarray, float]:
    """A path for the first of `peaks`, and for each other that stands clear of `level` and of the sidelobes of those
    before it: rows of their unknowns without the RIS, and the energy of the weakest."""
    peaks, count = peaks.copy(), 1
    for p in range(1, len(peaks)):
        leaked = _sidelobes(peaks, count, p, plane, data.shape[2], data.shape[1])
        if count < most and peaks[p, PLANE_ENERGY] > level + 2 * leaked:  # two leaks may add in phase
            for column in range(3):
                peaks[count, column] = peaks[p, column]
            count += 1
    blocks, rows = blocks_at(data, plane, peaks[:count], vehicle.beams, half_slots), np.zeros((count, COLUMNS))
    vectors = np.empty((half_slots, vehicle.beams), np.complex128)
    for p in range(count):
        for t in range(half_slots):
            for s in range(vehicle.beams):
                vectors[t, s] = blocks[p, s, t]
        rows[p, TERMINAL] = terminal_peaks(vehicle, grid, frequency_ratio, vectors)[0, 0]
        rows[p, DELAY], rows[p, DOPPLER] = peaks[p, PLANE_DELAY], peaks[p, PLANE_DOPPLER]
    return rows, peaks[count - 1, PLANE_ENERGY]
