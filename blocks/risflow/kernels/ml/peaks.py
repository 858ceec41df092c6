"""Searches over grids. Few beams leave false peaks close to the true one, so several are always kept.

A *table* holds a unit response for each point of a grid, as cells: (points / 8, length of a response, CELL).
"""

import numpy as np

from risflow.kernels.jit import a_bool, an_int, helper, inlined, kernel
from risflow.kernels.ml.lanes import CELL, LANES, highest, load, splat, store
from risflow.kernels.ml.responses import line_factors
from risflow.kernels.ml.ring import Ring, normalise, ring_factors

# A table, and for its columns and then its rows (the slower index) the first value, the step and the count.
Grid = tuple[np.ndarray, np.ndarray]
Line = tuple[np.ndarray, Grid]  # a line array's beams, (beams, antennas), and their grid of phase steps

_LINE_PEAKS = 4
_WIDEST_PAIR = 6  # grid rows; paths further apart than this are found one at a time


@helper
def _vertex(before: float, peak: float, after: float) -> tuple[float, float]:
    """Offset and rise of the parabola's top through three values."""
    curvature = before - 2 * peak + after
    if not (curvature < 0 and before >= 0 and after >= 0):
        return 0.0, 0.0
    offset = 0.5 * (before - after) / curvature
    return offset, 0.25 * (after - before) * offset


@kernel
def top_peaks(values: np.ndarray, most: int, wraps: bool) -> np.ndarray:
    """The highest local maxima of a float32 map, as rows of (row, column, height), interpolated, highest first.

    Negative values mark places that are left out.
    """
    rows, columns = values.shape
    flat, found = values.reshape(rows * columns), np.empty((most + 1, 3))
    count, least = 0, 0.0
    for first in range(0, len(flat), LANES):
        if first + LANES <= len(flat) and highest(load(flat, first)) <= least:
            continue
        for place in range(first, min(first + LANES, len(flat))):
            peak = flat[place]
            if peak <= least:
                continue
            i, j = divmod(np.uint32(place), np.uint32(columns))
            left = flat[place - 1] if j > 0 else flat[place + columns - 1] if wraps and columns > 1 else -1.0
            right = flat[place + 1] if j < columns - 1 else flat[place - j] if wraps and columns > 1 else -1.0
            above = flat[place - columns] if i > 0 or (wraps and rows > 1) else -1.0
            below = flat[place + columns] if i < rows - 1 else flat[j] if wraps and rows > 1 else -1.0
            if max(left, right, above, below) > peak:
                continue
            row_offset, row_rise = _vertex(above, peak, below)
            column_offset, column_rise = _vertex(left, peak, right)
            height = peak + row_rise + column_rise
            at = count
            while at > 0 and found[at - 1, 2] < height:
                found[at, 0], found[at, 1], found[at, 2] = found[at - 1, 0], found[at - 1, 1], found[at - 1, 2]
                at -= 1
            found[at, 0], found[at, 1], found[at, 2] = i + row_offset, j + column_offset, height
            count = min(count + 1, most)
            if count == most:
                least = 0.8 * found[most - 1, 2]  # interpolation may still lift a lower one past it
    return found[:count]


@inlined
def _matched(table: np.ndarray, block: int, vectors: np.ndarray, n: int) -> tuple[float, float]:
    """responseᴴ·vectors[n] for the eight responses of one block."""
    real = imag = splat(0)
    for i in range(table.shape[1]):
        at, value = (block * table.shape[1] + i) * CELL, vectors[n, i]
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


@helper
def beam_table(steering: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The table of a line array seen through `beams`, from the table of its conjugated responses."""
    table, single = np.empty((len(steering), len(beams), CELL), np.float32), _single(beams)
    for block in range(len(steering)):
        for s in range(len(beams)):
            real, imag = _matched(steering, block, single, s)
            store(table, (block * len(beams) + s) * CELL, real)
            store(table, (block * len(beams) + s) * CELL + LANES, imag)
    normalise(table)
    return table


@kernel
def grid_peaks(grid: Grid, vectors: np.ndarray, most: int) -> np.ndarray:
    """Where the grid best explains `vectors`, (n, length): rows of (column value, row value, energy), best first."""
    table, axes = grid
    peaks = top_peaks(table_power(table, vectors).reshape(int(axes[1, 2]), int(axes[0, 2])), most, a_bool(False))
    for p in range(len(peaks)):
        peaks[p, 0], peaks[p, 1] = axes[0, 0] + axes[0, 1] * peaks[p, 1], axes[1, 0] + axes[1, 1] * peaks[p, 0]
    return peaks


@kernel
def line_peak(array: Line, vectors: np.ndarray) -> tuple[float, float]:
    """The phase step at which a line array best explains `vectors`, (n, beams), and the energy that it explains.

    Each of the grid's best peaks is polished by Gauss-Newton before they are ranked.
    """
    beams, axes, peaks = array[0], array[1][1], grid_peaks(array[1], vectors, an_int(_LINE_PEAKS))
    low, spacing, high = axes[0, 0], axes[0, 1], axes[0, 0] + axes[0, 1] * (axes[0, 2] - 1)
    steps, rivals, best = np.empty(len(peaks)), 0, (low, 0.0)
    for p in range(len(peaks)):
        steps[p] = peaks[p, 0]
        rivals += peaks[p, 2] > 0.9 * peaks[0, 2]
    for _ in range(2):
        line, best = line_factors(beams, steps[:rivals]), (low, 0.0)
        for p in range(rivals):
            norm, slope_norm, along = 1e-300, 0.0, 0j
            for s in range(len(beams)):
                norm += line[p, 0, s].real ** 2 + line[p, 0, s].imag ** 2
                slope_norm += line[p, 1, s].real ** 2 + line[p, 1, s].imag ** 2
                along += line[p, 0, s].conjugate() * line[p, 1, s]
            energy = pull = 0.0
            for n in range(len(vectors)):
                matched = sloped = 0j
                for s in range(len(beams)):
                    matched += line[p, 0, s].conjugate() * vectors[n, s]
                    sloped += line[p, 1, s].conjugate() * vectors[n, s]
                gain = matched * (1 / norm)
                energy += (gain.conjugate() * matched).real
                pull += (gain.conjugate() * (sloped - along.conjugate() * gain)).real
            curvature = energy / norm * max(slope_norm - abs(along) ** 2 / norm, 1e-9 * slope_norm) + 1e-300
            moved = min(max(steps[p] + min(max(pull / curvature, -spacing), spacing), low), high)
            if energy + pull * (moved - steps[p]) > best[1]:
                best = moved, energy + pull * (moved - steps[p])
            steps[p] = moved
    return best


@kernel
def best_points(grid: Grid, vectors: np.ndarray) -> np.ndarray:
    """For each of `vectors`, the best row of `grid_peaks`, with the energy as a share of the vector's own."""
    out = np.zeros((len(vectors), 3))
    for n in range(len(vectors)):
        peaks, energy = grid_peaks(grid, vectors[n : n + 1], an_int(1)), 1e-300
        for i in range(vectors.shape[1]):
            energy += vectors[n, i].real ** 2 + vectors[n, i].imag ** 2
        if len(peaks):
            out[n, 0], out[n, 1], out[n, 2] = peaks[0, 0], peaks[0, 1], peaks[0, 2] / energy
    return out


@kernel
def pair_power(grid: Grid, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the most that two of its rows together explain of `vector`, (1, length), and which two."""
    table, axes = grid
    length, columns, rows = table.shape[1], int(axes[0, 2]), int(axes[1, 2])
    best, which = np.zeros((1, columns), np.float32), np.zeros((columns, 2), np.int64)
    single, matched, work = _single(vector), np.empty((rows, CELL), np.float32), np.empty((3, LANES), np.float32)
    for first in range(0, columns, LANES):
        for a in range(rows):
            ar, ai = _matched(table, (a * columns + first) // LANES, single, 0)
            store(matched, a * CELL, ar)
            store(matched, a * CELL + LANES, ai)
            store(work, 0, ar * ar + ai * ai)
            for b in range(max(a - _WIDEST_PAIR, 0), a):
                real = imag = splat(0)
                for t in range(length):
                    at_a, at_b = (
                        2 * (a * columns + first) * length + t * CELL,
                        2 * (b * columns + first) * length + t * CELL,
                    )
                    real += load(table, at_b) * load(table, at_a) + load(table, at_b + LANES) * load(
                        table, at_a + LANES
                    )
                    imag += load(table, at_b) * load(table, at_a + LANES) - load(table, at_b + LANES) * load(
                        table, at_a
                    )
                rest_r = load(matched, b * CELL) - real * ar + imag * ai
                rest_i = load(matched, b * CELL + LANES) - real * ai - imag * ar
                store(work, LANES, rest_r * rest_r + rest_i * rest_i)
                store(work, 2 * LANES, 1 - real * real - imag * imag)
                for lane in range(LANES):
                    power = work[0, lane] + work[1, lane] / max(work[2, lane], np.float32(1e-4))
                    if power > best[0, first + lane]:
                        best[0, first + lane], which[first + lane, 0], which[first + lane, 1] = power, a, b
    return best, which


@kernel
def best_seats(
    ring: Ring, departures: Grid, vehicle: Grid, arrival_rad: float, blocks: np.ndarray, most: int
) -> np.ndarray:
    """For each of `blocks`, (n, S, N_st), the `most` best directions at the RIS, each with its best arrival at the
    vehicle: (n, most, 4), rows of (phase step at the vehicle, azimuth, reach, energy). Spare rows are 0."""
    count, streams, half_slots = blocks.shape
    out, vector = np.zeros((count, most, 4)), np.empty((1, streams), np.complex128)
    for n in range(count):
        directions = grid_peaks(departures, blocks[n], most)
        x, y = np.empty(len(directions)), np.empty(len(directions))
        for i in range(len(directions)):
            x[i] = np.cos(arrival_rad) + directions[i, 1] * np.cos(directions[i, 0])
            y[i] = np.sin(arrival_rad) + directions[i, 1] * np.sin(directions[i, 0])
        response = ring_factors(ring, x, y)
        for i in range(len(directions)):
            norm = 1e-300
            for t in range(half_slots):
                norm += response[i, 0, t].real ** 2 + response[i, 0, t].imag ** 2
            for s in range(streams):
                vector[0, s] = 0
                for t in range(half_slots):
                    vector[0, s] += response[i, 0, t].conjugate() * blocks[n, s, t]
            best = grid_peaks(vehicle, vector, an_int(1))
            if len(best):
                out[n, i, 0], out[n, i, 3] = best[0, 0], best[0, 2] / norm
                out[n, i, 1], out[n, i, 2] = directions[i, 0], directions[i, 1]
    return out
