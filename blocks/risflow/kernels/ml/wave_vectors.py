"""Both directions at a level RIS at once. For plane waves it sees only their sum, the wave vector q.

On a Cartesian grid of q the phase parts into an x and a y factor. Cells that mirror each other in the axes share those
factors, and so do points that mirror each other in the grid's middle: on a ring, a sixteenth of the plain work.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import a_bool, helper, kernel
from risflow.kernels.lanes import LANES, PACK, backwards, load, splat, store
from risflow.kernels.ml.apertures import Aperture, lead_values, ris_response
from risflow.kernels.ml.departures import SHARE, Finder, dopplers_like, polish, unit_vectors
from risflow.kernels.ml.directions import without_doppler
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, ELEVATION
from risflow.kernels.ml.peaks import top_peaks


class WaveGrid(NamedTuple):
    """The grid of q."""

    groups: np.ndarray  # for each cell, which of the distinct (|x|, |y|) it has
    mirrors: np.ndarray  # complex64 (cells, 4): its part in the terms cos·cos, cos·sin, sin·cos and sin·sin, x first
    along_x: np.ndarray  # cosine and sine on the grid's upper half, (x, groups, 2)
    along_y: np.ndarray  # the same as packs, (y / 8, groups, PACK)
    first_x: float
    first_y: float
    step: float


class LegRange(NamedTuple):
    """Where one leg's direction may lie, in the coordinates of apertures.py."""

    low: float
    high: float
    elevation: float
    curvatures: np.ndarray  # to try


class Legs(NamedTuple):
    """At the RIS."""

    arrival: LegRange
    departure: LegRange


class Thoroughness(NamedTuple):
    """So many peaks of the map are ranked; one whose share is `likely` is polished, and may then be `sure`."""

    peaks: int
    likely: float
    sure: float


@kernel
def wave_power(grid: WaveGrid, ris: Aperture, vector: np.ndarray) -> np.ndarray:
    """|responseᴴ·vector|² on the grid, float32 (x, y). The responses have unit length only on average."""
    along_x, along_y, weights = grid.along_x, grid.along_y, ris.weights
    half_x, count, _ = along_x.shape
    half_y = len(along_y) * LANES
    terms, folded = np.zeros((count, 4), np.complex64), np.empty((count, 4, PACK), np.float32)
    matched = np.zeros((2, weights.shape[2]), np.float32)
    for t in range(len(vector)):
        a, b = np.float32(vector[t].real), np.float32(vector[t].imag)
        for e in range(weights.shape[2]):
            matched[0, e] += a * weights[t, 0, e] + b * weights[t, 1, e]
            matched[1, e] += a * weights[t, 1, e] - b * weights[t, 0, e]
    for e in range(len(grid.groups)):
        for term in range(4):
            terms[grid.groups[e], term] += np.complex64(complex(matched[0, e], matched[1, e])) * grid.mirrors[e, term]
    power, sums = np.empty((2 * half_x, 2 * half_y), np.float32), np.empty((16, LANES), np.float32)
    for block in range(len(along_y)):
        for g in range(count):
            for term in range(4):
                wave = load(along_y, (block * count + g) * PACK + term % 2 * LANES)
                store(folded, (4 * g + term) * PACK, terms[g, term].real * wave)
                store(folded, (4 * g + term) * PACK + LANES, terms[g, term].imag * wave)
        for i in range(0, half_x, 2):  # two rows share each load
            other = min(i + 1, half_x - 1)
            for wave in range(2):  # cosine, then sine
                r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = splat(0)
                for g in range(count):
                    a, b, at = along_x[i, g, wave], along_x[other, g, wave], (4 * g + 2 * wave) * PACK
                    xr, xi = load(folded, at), load(folded, at + LANES)
                    yr, yi = load(folded, at + PACK), load(folded, at + PACK + LANES)
                    r0, i0, r1, i1 = r0 + a * xr, i0 + a * xi, r1 + a * yr, i1 + a * yi
                    r2, i2, r3, i3 = r2 + b * xr, i2 + b * xi, r3 + b * yr, i3 + b * yi
                for part, value in enumerate((r0, i0, r1, i1, r2, i2, r3, i3)):
                    store(sums, ((part // 4 * 2 + wave) * 4 + part % 4) * LANES, value)
            for which, x in enumerate((i, other)):
                for sign, row in ((1.0, half_x + x), (-1.0, half_x - 1 - x)):
                    at = 8 * which * LANES
                    even_r = load(sums, at) + sign * load(sums, at + 4 * LANES)
                    even_i = load(sums, at + LANES) + sign * load(sums, at + 5 * LANES)
                    odd_r = load(sums, at + 2 * LANES) + sign * load(sums, at + 6 * LANES)
                    odd_i = load(sums, at + 3 * LANES) + sign * load(sums, at + 7 * LANES)
                    up_r, up_i, down_r, down_i = even_r + odd_r, even_i + odd_i, even_r - odd_r, even_i - odd_i
                    middle = (2 * row + 1) * half_y
                    store(power, middle + block * LANES, up_r * up_r + up_i * up_i)
                    store(power, middle - (block + 1) * LANES, backwards(down_r * down_r + down_i * down_i))
    return power


@helper
def _within(angle: float, leg: LegRange) -> float:
    start = (leg.low + leg.high) / 2 - np.pi
    return min(max(start + (angle - start) % (2 * np.pi), leg.low), leg.high)


@helper
def _split(x: float, y: float, side: float, legs: Legs, margin: float, rows: np.ndarray) -> bool:
    """Write q = (x, y) as the sum of two directions, in one of the two ways, into `rows`; False if the ranges
    forbid it."""
    arrival, departure, length = legs.arrival, legs.departure, max(np.hypot(x, y), 1e-9)
    cosine = (length**2 + arrival.elevation**2 - departure.elevation**2) / (2 * length * arrival.elevation + 1e-30)
    into = _within(np.arctan2(y, x) + side * np.arccos(min(max(cosine, -1.0), 1.0)), arrival)
    rest_x, rest_y = x - arrival.elevation * np.cos(into), y - arrival.elevation * np.sin(into)
    out = _within(np.arctan2(rest_y, rest_x), departure)
    rows[0, AZIMUTH], rows[0, ELEVATION], rows[1, AZIMUTH], rows[1, ELEVATION] = (
        into,
        arrival.elevation,
        out,
        departure.elevation,
    )
    return np.hypot(rest_x - departure.elevation * np.cos(out), rest_y - departure.elevation * np.sin(out)) < margin


@kernel
def allowed_points(grid: WaveGrid, legs: Legs) -> np.ndarray:
    """1 where the ranges allow q or a point close to it, and 0 elsewhere: float32 (x, y)."""
    out, rows = np.zeros((2 * len(grid.along_x), 2 * LANES * len(grid.along_y)), np.float32), np.empty((2, COLUMNS))
    margin = _margin(grid, legs) + grid.step
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            x, y = grid.first_x + grid.step * i, grid.first_y + grid.step * j
            out[i, j] = _split(x, y, 1.0, legs, margin, rows) or _split(x, y, -1.0, legs, margin, rows)
    return out


@helper
def _margin(grid: WaveGrid, legs: Legs) -> float:
    """A diagonal of the grid, and what other elevations would shorten q by."""
    return np.sqrt(2) * grid.step + 2 * (1 - legs.departure.elevation)


@helper
def _best_curvatures(finder: Finder, legs: Legs, rows: np.ndarray, vector: np.ndarray) -> float:
    """Give `rows` the curvatures at which they explain most of the unit `vector`, and return that share."""
    best, direction = 0.0, rows[1, AZIMUTH : CURVATURE + 1].copy()
    for incoming_curvature in legs.arrival.curvatures:
        incoming = lead_values(finder.ris.geometry, rows[0, AZIMUTH], rows[0, ELEVATION], incoming_curvature)
        for curvature in legs.departure.curvatures:
            direction[2], inner, norm = curvature, 0j, 1e-300
            response = ris_response(finder.ris, incoming, direction, finder.frequency_ratio)
            for t in range(len(vector)):
                inner += response[t].conjugate() * vector[t]
                norm += response[t].real ** 2 + response[t].imag ** 2
            share = (inner.real**2 + inner.imag**2) / norm
            if share > best:
                best, rows[0, CURVATURE], rows[1, CURVATURE] = share, incoming_curvature, curvature
    return best


@kernel
def arrivals(
    finder: Finder,
    grid: WaveGrid,
    weights: np.ndarray,
    legs: Legs,
    vector: np.ndarray,
    doppler_hz: float,
    effort: Thoroughness,
) -> np.ndarray:
    """Paths from the BS from which some departure explains `vector`, (1, N_st), each followed by the SHARE explained.

    The map of q is multiplied by `weights`. Once a peak is sure, only its own are given: one, or two where the ranges
    allow the two directions to be swapped.
    """
    dopplers_hz, rows, margin = dopplers_like(doppler_hz, finder.aliases), np.zeros((2, COLUMNS)), _margin(grid, legs)
    found, count = np.empty((2 * effort.peaks * len(dopplers_hz), SHARE + 1)), 0
    few = int(np.sqrt(effort.peaks))
    for alias_hz in dopplers_hz:
        still = without_doppler(unit_vectors(vector), alias_hz, finder.half_slot_s)[0]
        power = wave_power(grid, finder.ris, still)
        for i in range(power.shape[0]):
            for j in range(power.shape[1]):
                power[i, j] *= weights[i, j]
        peaks = top_peaks(power, few, a_bool(False))
        for n in range(effort.peaks):
            if n == few:  # ranking many takes longer, and is seldom needed
                peaks = top_peaks(power, effort.peaks, a_bool(False))
            if n >= len(peaks):
                break
            peak = peaks[n]
            x, y, first, sure = grid.first_x + grid.step * peak[0], grid.first_y + grid.step * peak[1], count, False
            for side in (1.0, -1.0):
                if (
                    _split(x, y, side, legs, margin, rows)
                    and _best_curvatures(finder, legs, rows, still) > effort.likely
                ):
                    found[count, SHARE] = polish(finder, rows, still, a_bool(True))
                    for column in range(COLUMNS):
                        found[count, column] = rows[0, column]
                    count, sure = count + 1, sure or found[count, SHARE] > effort.sure
            if sure:
                return found[first:count]
    return found[:count]
