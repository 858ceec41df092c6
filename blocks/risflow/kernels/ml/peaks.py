"""Searches over grids. Few beams leave false peaks close to the true one, so several are always kept."""

import numpy as np

from risflow.kernels.jit import inlined, kernel
from risflow.kernels.ml.refine import Arrays
from risflow.kernels.ml.responses import line_factors, ring_factors

_WIDEST_PAIR = 6  # grid rows; paths further apart than this are found one at a time


@inlined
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
    found = np.empty((most + 1, 3))
    count, least = 0, np.float32(0)
    for i in range(rows):
        up, down = (i + rows - 1) % rows, (i + 1) % rows
        for j in range(columns):
            peak = values[i, j]
            if peak <= least:
                continue
            left = values[i, j - 1] if columns > 1 and (wraps or j > 0) else -1.0
            right = values[i, (j + 1) % columns] if columns > 1 and (wraps or j < columns - 1) else -1.0
            above = values[up, j] if rows > 1 and (wraps or i > 0) else -1.0
            below = values[down, j] if rows > 1 and (wraps or i < rows - 1) else -1.0
            if peak < left or peak < right or peak < above or peak < below:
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
                least = np.float32(0.8 * found[most - 1, 2])  # interpolation may still lift a lower one past it
    return found[:count]


@kernel
def table_power(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Σ_n |responseᴴ·vectors[n]|² for each response of `table`, (real and imaginary, length, grid points)."""
    _, length, points = table.shape
    power = np.zeros(points, np.float32)
    real, imag = np.empty(points, np.float32), np.empty(points, np.float32)
    for n in range(len(vectors)):
        for g in range(points):
            real[g] = imag[g] = 0
        for i in range(length):
            vr, vi = np.float32(vectors[n, i].real), np.float32(vectors[n, i].imag)
            for g in range(points):
                tr, ti = table[0, i, g], table[1, i, g]
                real[g] += tr * vr + ti * vi
                imag[g] += tr * vi - ti * vr
        for g in range(points):
            power[g] += real[g] * real[g] + imag[g] * imag[g]
    return power


@kernel
def unit_table(responses: np.ndarray) -> np.ndarray:
    """Complex64 responses, (grid points, length), as a table of unit vectors for `table_power`."""
    points, length = responses.shape
    table = np.empty((2, length, points), np.float32)
    for g in range(points):
        energy = 1e-30
        for i in range(length):
            energy += responses[g, i].real ** 2 + responses[g, i].imag ** 2
        scale = 1 / np.sqrt(energy)
        for i in range(length):
            table[0, i, g], table[1, i, g] = responses[g, i].real * scale, responses[g, i].imag * scale
    return table


@kernel
def line_peaks(beams: np.ndarray, table: np.ndarray, grid: np.ndarray, vectors: np.ndarray, most: int) -> np.ndarray:
    """The phase steps at which a line array best explains `vectors`, (n, beams): rows of (step, energy), best first.

    `table` holds the unit responses on the even `grid`. Each peak is polished by Gauss-Newton before they are ranked.
    """
    peaks = top_peaks(table_power(table, vectors).reshape(1, len(grid)), most, bool(np.bool_(False)))
    spacing = grid[1] - grid[0]
    steps, out = np.empty(len(peaks)), np.zeros((max(len(peaks), 1), 2))
    out[0, 0] = grid[0]
    for p in range(len(peaks)):
        steps[p] = grid[0] + spacing * peaks[p, 1]
    for _ in range(2):
        line = line_factors(beams, steps)
        for p in range(len(peaks)):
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
            moved = min(max(steps[p] + min(max(pull / curvature, -spacing), spacing), grid[0]), grid[-1])
            out[p, 0], out[p, 1] = moved, energy + pull * (moved - steps[p])
            steps[p] = moved
    for p in range(1, len(out)):
        while p > 0 and out[p, 1] > out[p - 1, 1]:
            out[p, 0], out[p, 1], out[p - 1, 0], out[p - 1, 1] = out[p - 1, 0], out[p - 1, 1], out[p, 0], out[p, 1]
            p -= 1
    return out


@kernel
def pair_power(table: np.ndarray, reaches: int, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each azimuth, the most that two elevations together explain of `vector`, and which two they are.

    The grid points of `table` run over (reaches, azimuths).
    """
    _, length, points = table.shape
    azimuths = points // reaches
    grid = table.reshape(2, length, reaches, azimuths)
    matched = np.zeros((2, reaches, azimuths), np.float32)
    for t in range(length):
        vr, vi = np.float32(vector[t].real), np.float32(vector[t].imag)
        for e in range(reaches):
            for g in range(azimuths):
                matched[0, e, g] += grid[0, t, e, g] * vr + grid[1, t, e, g] * vi
                matched[1, e, g] += grid[0, t, e, g] * vi - grid[1, t, e, g] * vr
    best, which = np.zeros((1, azimuths), np.float32), np.zeros(azimuths, np.int32)
    real, imag = np.empty(azimuths, np.float32), np.empty(azimuths, np.float32)
    for a in range(reaches):
        for b in range(max(a - _WIDEST_PAIR, 0), a):
            for g in range(azimuths):
                real[g] = imag[g] = 0
            for t in range(length):
                for g in range(azimuths):
                    ar, ai, br, bi = grid[0, t, a, g], grid[1, t, a, g], grid[0, t, b, g], grid[1, t, b, g]
                    real[g] += br * ar + bi * ai
                    imag[g] += br * ai - bi * ar
            for g in range(azimuths):
                ar, ai = matched[0, a, g], matched[1, a, g]
                rest_re = matched[0, b, g] - real[g] * ar + imag[g] * ai
                rest_im = matched[1, b, g] - real[g] * ai - imag[g] * ar
                apart = max(np.float32(1) - real[g] * real[g] - imag[g] * imag[g], np.float32(1e-4))
                power = ar * ar + ai * ai + (rest_re * rest_re + rest_im * rest_im) / apart
                which[g] = a * reaches + b if power > best[0, g] else which[g]
                best[0, g] = max(best[0, g], power)
    return best, which


@kernel
def best_beams(
    arrays: Arrays, table: np.ndarray, grid: np.ndarray, arrival_rad: float, directions: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """For each direction (azimuth, reach) at the RIS, the best phase step at the vehicle and the energy of `block`,
    (S, N_st), that the two explain."""
    beams, cells, patterns = arrays
    x, y = np.empty(len(directions)), np.empty(len(directions))
    for i in range(len(directions)):
        x[i] = np.cos(arrival_rad) + directions[i, 1] * np.cos(directions[i, 0])
        y[i] = np.sin(arrival_rad) + directions[i, 1] * np.sin(directions[i, 0])
    ring = ring_factors(cells, patterns, x, y, bool(np.bool_(False)))
    out, vector = np.empty((len(directions), 2)), np.empty((1, len(block)), np.complex128)
    for i in range(len(directions)):
        norm = 1e-300
        for t in range(block.shape[1]):
            norm += ring[i, 0, t].real ** 2 + ring[i, 0, t].imag ** 2
        for s in range(len(block)):
            vector[0, s] = 0
            for t in range(block.shape[1]):
                vector[0, s] += ring[i, 0, t].conjugate() * block[s, t]
        best = line_peaks(beams, table, grid, vector, np.int64(3))
        out[i, 0], out[i, 1] = best[0, 0], best[0, 1] / norm
    return out
