"""Searches over grids of directions. Few beams leave false peaks close to the true one, so several are always kept.

A *table* holds a vector for each point of a grid, as packs: (points / 8, length of a vector, PACK).
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.beams import QUAD
from risflow.kernels.jit import a_bool, helper, inlined, kernel
from risflow.kernels.lanes import LANES, PACK, gather, load, splat, store
from risflow.kernels.ml.apertures import Aperture, Geometry, lead_values, terminal_responses, tone
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, ELEVATION
from risflow.kernels.ml.peaks import top_peaks
from risflow.kernels.phasor import single_phasor

PEAK_ENERGY = COLUMNS  # a peak is a row of unknowns (factors.py), and then the energy that it explains
FIRST, STEP, COUNT = range(3)


class Grid(NamedTuple):
    """Unit responses. The azimuth changes fastest, then the elevation, then the curvature."""

    table: np.ndarray
    axes: np.ndarray  # FIRST, STEP and COUNT of each of the three coordinates
    step_rad: float  # in phase over the aperture
    rivals: int  # peaks that are polished


@kernel
def steering_table(geometry: Geometry, axes: np.ndarray, frequency_ratio: float, first: int, blocks: int) -> np.ndarray:
    """The elements' phasors for so many blocks of a grid, from block `first` on."""
    elements, azimuths, elevations = geometry.places.shape[1], int(axes[0, COUNT]), int(axes[1, COUNT])
    table, waves = np.empty((blocks, elements, PACK), np.float32), np.empty((2, elements), np.float32)
    for n in range(blocks * LANES):
        rest, azimuth = divmod(first * LANES + n, azimuths)
        curvature, elevation = divmod(rest, elevations)
        lead = lead_values(
            geometry,
            axes[0, FIRST] + axes[0, STEP] * azimuth,
            axes[1, FIRST] + axes[1, STEP] * elevation,
            axes[2, FIRST] + axes[2, STEP] * curvature,
        )
        for e in range(elements):
            waves[0, e], waves[1, e] = single_phasor(frequency_ratio * lead[e])
        for e in range(elements):
            table[n // LANES, e, n % LANES], table[n // LANES, e, LANES + n % LANES] = waves[0, e], waves[1, e]
    return table


@kernel
def lit_weights(ris: Aperture, row: np.ndarray, frequency_ratio: float) -> np.ndarray:
    """The RIS's weights times the phasors of one leg, whose unknowns are `row`."""
    lead, out = lead_values(ris.geometry, row[AZIMUTH], row[ELEVATION], row[CURVATURE]), ris.weights.copy()
    for e in range(len(lead)):
        cos, sin = single_phasor(frequency_ratio * lead[e])
        for t in range(ris.beams):
            real, imag = out[t, 0, e], out[t, 1, e]
            out[t, 0, e], out[t, 1, e] = real * cos - imag * sin, real * sin + imag * cos
    return out


@kernel
def beam_table(steering: np.ndarray, weights: np.ndarray, beams: int) -> np.ndarray:
    """The unit responses through the beams to a table of the elements' phasors."""
    blocks, elements, _ = steering.shape
    table, sums = np.empty((blocks, beams, PACK), np.float32), np.empty((len(weights), PACK), np.float32)
    scales = np.empty(LANES, np.float32)
    for block in range(blocks):
        energy = splat(1e-9)  # with one beam every point fits, and this prefers those that the beam sees well
        for b in range(0, beams, QUAD):
            r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
            first, second, third, fourth = weights[b], weights[b + 1], weights[b + 2], weights[b + 3]
            for e in range(elements):
                x, y = (
                    load(steering, (block * elements + e) * PACK),
                    load(steering, (block * elements + e) * PACK + LANES),
                )
                r0, i0 = r0 + first[0, e] * x - first[1, e] * y, i0 + first[0, e] * y + first[1, e] * x
                r1, i1 = r1 + second[0, e] * x - second[1, e] * y, i1 + second[0, e] * y + second[1, e] * x
                r2, i2 = r2 + third[0, e] * x - third[1, e] * y, i2 + third[0, e] * y + third[1, e] * x
                r3, i3 = r3 + fourth[0, e] * x - fourth[1, e] * y, i3 + fourth[0, e] * y + fourth[1, e] * x
            for part, value in enumerate((r0, i0, r1, i1, r2, i2, r3, i3)):
                store(sums, b * PACK + part * LANES, value)
                energy += value * value
        store(scales, 0, energy)
        for lane in range(LANES):
            scales[lane] = np.float32(1) / np.sqrt(scales[lane])
        for at in range(0, beams * PACK, LANES):
            store(table, block * beams * PACK + at, load(sums, at) * load(scales, 0))
    return table


@kernel
def store_units(responses: np.ndarray, count: int, table: np.ndarray) -> None:
    """From complex64 (rows, beams, a whole circle) to the `table` (rows, blocks, beams, PACK) of unit responses, round
    and round. Those past the first `count` are zero."""
    rows, beams, whole = responses.shape
    scales = np.empty(LANES, np.float32)
    for row in range(rows):
        for block in range(table.shape[1]):
            energy, first, start = splat(1e-9), (row * table.shape[1] + block) * beams * PACK, block * LANES % whole
            for b in range(beams):
                if start + LANES <= whole:
                    at = 2 * ((row * beams + b) * whole + start)
                    store(table, first + b * PACK, gather(responses, at, 2))
                    store(table, first + b * PACK + LANES, gather(responses, at + 1, 2))
                else:
                    for lane in range(LANES):
                        value = responses[row, b, (start + lane) % whole]
                        table[row, block, b, lane], table[row, block, b, LANES + lane] = value.real, value.imag
                real, imag = load(table, first + b * PACK), load(table, first + b * PACK + LANES)
                energy += real * real + imag * imag
            store(scales, 0, energy)
            for lane in range(LANES):
                scales[lane] = np.float32(block * LANES + lane < count) / np.sqrt(scales[lane])
            for at in range(first, first + beams * PACK, LANES):
                store(table, at, load(table, at) * load(scales, 0))


@inlined
def _matched(table: np.ndarray, block: int, vectors: np.ndarray, n: int) -> tuple[float, float]:
    """responseᴴ·vectors[n] for the eight responses of one block."""
    real = imag = splat(0)
    for i in range(table.shape[1]):
        at, value = (block * table.shape[1] + i) * PACK, vectors[n, i]
        real += load(table, at) * value.real + load(table, at + LANES) * value.imag
        imag += load(table, at) * value.imag - load(table, at + LANES) * value.real
    return real, imag


@helper
def _single(vectors: np.ndarray) -> np.ndarray:
    out = np.empty((vectors.shape[0], vectors.shape[1]), np.complex64)
    for n in range(vectors.shape[0]):
        for i in range(vectors.shape[1]):
            out[n, i] = vectors[n, i]
    return out


@kernel
def table_power(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Σ_n |responseᴴ·vectors[n]|² for each response of `table`."""
    power, single = np.empty(len(table) * LANES, np.float32), _single(vectors)
    for block in range(len(table)):
        energy = splat(0)
        for n in range(len(vectors)):
            real, imag = _matched(table, block, single, n)
            energy += real * real + imag * imag
        store(power, block * LANES, energy)
    return power


@kernel
def map_peaks(power: np.ndarray, axes: np.ndarray, most: int) -> np.ndarray:
    """The highest peaks of a grid's `power`, each at its best curvature, highest first."""
    azimuths, elevations, curvatures = int(axes[0, COUNT]), int(axes[1, COUNT]), int(axes[2, COUNT])
    layers = power.reshape(curvatures, elevations * azimuths)
    best = layers[0].copy()
    for layer in range(1, curvatures):
        for n in range(len(best)):
            best[n] = max(best[n], layers[layer, n])
    found = top_peaks(best.reshape(elevations, azimuths), most, a_bool(False))
    peaks = np.zeros((len(found), COLUMNS + 1))
    for p in range(len(found)):
        at, layer = round(found[p, 0]) * azimuths + round(found[p, 1]), 0
        while layer < curvatures - 1 and layers[layer, at] < best[at]:
            layer += 1
        peaks[p, AZIMUTH] = axes[0, FIRST] + axes[0, STEP] * found[p, 1]
        peaks[p, ELEVATION] = axes[1, FIRST] + axes[1, STEP] * found[p, 0]
        peaks[p, CURVATURE], peaks[p, PEAK_ENERGY] = axes[2, FIRST] + axes[2, STEP] * layer, found[p, 2]
    return peaks


@kernel
def without_doppler(vectors: np.ndarray, doppler_hz: float, step_s: float) -> np.ndarray:
    """Vectors over times `step_s` apart, (n, length), as they would be with no Doppler."""
    if not step_s:
        return vectors
    ramp, out = np.empty((2, vectors.shape[1]), np.complex128), vectors.copy()
    tone(-doppler_hz, step_s, ramp)
    for n in range(len(out)):
        for t in range(out.shape[1]):
            out[n, t] *= ramp[0, t]
    return out


@kernel
def terminal_peaks(aperture: Aperture, grid: Grid, frequency_ratio: float, vectors: np.ndarray) -> np.ndarray:
    """The angles at the BS or the vehicle that explain `vectors`, (n, beams), nearly as well as the best does:
    rows of (coordinate, energy explained), best first. Each is polished by Gauss-Newton before they are ranked."""
    axes, ratios, most = grid.axes, np.full(1, frequency_ratio), len(grid.table)  # a lobe is wider than a block
    peaks = map_peaks(table_power(grid.table, vectors), axes, most)
    low, spacing = axes[0, FIRST], axes[0, STEP]
    high, found, count = low + spacing * (axes[0, COUNT] - 1), np.zeros((most + 1, 2)), 0
    for peak in peaks:
        if peak[PEAK_ENERGY] < (1 - 2 * grid.step_rad**2) * peaks[0, PEAK_ENERGY]:  # more than the grid can lose
            break
        end = peak[AZIMUTH]
        for _ in range(grid.rivals):
            seen, norm, slope_norm, along = terminal_responses(aperture, end, ratios)[0], 1e-9, 0.0, 0j
            for s in range(aperture.beams):
                norm += seen[0, s].real ** 2 + seen[0, s].imag ** 2
                slope_norm += seen[1, s].real ** 2 + seen[1, s].imag ** 2
                along += seen[0, s].conjugate() * seen[1, s]
            energy = pull = 0.0
            for n in range(len(vectors)):
                matched = sloped = 0j
                for s in range(aperture.beams):
                    matched += seen[0, s].conjugate() * vectors[n, s]
                    sloped += seen[1, s].conjugate() * vectors[n, s]
                gain = matched * (1 / norm)
                energy += (gain.conjugate() * matched).real
                pull += (gain.conjugate() * (sloped - along.conjugate() * gain)).real
            curvature = energy / norm * max(slope_norm - abs(along) ** 2 / norm, 1e-6 * slope_norm) + 1e-300
            step = min(max(end + min(max(pull / curvature, -spacing), spacing), low), high) - end
            end, rise = end + step, pull * step
            if rise < 1e-5 * energy:  # the responses have single precision
                break
        at = count
        while at > 0 and found[at - 1, 1] < energy + rise:
            found[at, 0], found[at, 1] = found[at - 1, 0], found[at - 1, 1]
            at -= 1
        found[at, 0], found[at, 1], count = end, energy + rise, count + 1
    if not count:
        found[0, 0] = low
    return found[: max(count, 1)]


@kernel
def pair_peaks(grid: Grid, vector: np.ndarray) -> np.ndarray:
    """The pairs of one azimuth and two elevations that best explain `vector`, (1, length): (n, 2, COLUMNS).

    Paths that are further apart than these are found one at a time.
    """
    table, axes, single = grid.table, grid.axes, _single(vector)
    length, azimuths, elevations = table.shape[1], int(axes[0, COUNT]), int(axes[1, COUNT])
    best, which = np.zeros((1, azimuths), np.float32), np.zeros((azimuths, 2), np.int64)
    rows = elevations * int(axes[2, COUNT])
    matched, work = np.empty((rows, PACK), np.float32), np.empty((3, LANES), np.float32)
    for first in range(0, azimuths, LANES):
        for a in range(rows):
            ar, ai = _matched(table, (a * azimuths + first) // LANES, single, 0)
            store(matched, a * PACK, ar)
            store(matched, a * PACK + LANES, ai)
            store(work, 0, ar * ar + ai * ai)
            for b in range(a - min(a % elevations, grid.rivals), a):
                real = imag = splat(0)
                for t in range(length):
                    at_a = 2 * (a * azimuths + first) * length + t * PACK
                    at_b = 2 * (b * azimuths + first) * length + t * PACK
                    xr, xi = load(table, at_a), load(table, at_a + LANES)
                    yr, yi = load(table, at_b), load(table, at_b + LANES)
                    real, imag = real + yr * xr + yi * xi, imag + yr * xi - yi * xr
                rest_r = load(matched, b * PACK) - real * ar + imag * ai
                rest_i = load(matched, b * PACK + LANES) - real * ai - imag * ar
                store(work, LANES, rest_r * rest_r + rest_i * rest_i)
                store(work, 2 * LANES, 1 - real * real - imag * imag)
                for lane in range(LANES):
                    power = work[0, lane] + work[1, lane] / max(work[2, lane], np.float32(1e-4))
                    if power > best[0, first + lane]:
                        best[0, first + lane], which[first + lane, 0], which[first + lane, 1] = power, a, b
    found = top_peaks(best, 2 * grid.rivals, a_bool(False))
    pairs = np.zeros((len(found), 2, COLUMNS))
    for p in range(len(found)):
        for side in range(2):
            curvature, elevation = divmod(which[round(found[p, 1]), side], elevations)
            pairs[p, side, AZIMUTH] = axes[0, FIRST] + axes[0, STEP] * found[p, 1]
            pairs[p, side, ELEVATION] = axes[1, FIRST] + axes[1, STEP] * elevation
            pairs[p, side, CURVATURE] = axes[2, FIRST] + axes[2, STEP] * curvature
    return pairs
