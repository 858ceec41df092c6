"""The directions in which a path leaves the RIS, from its response over the half slots."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import a_bool, an_int, helper, kernel
from risflow.kernels.ml.algebra import solve_free
from risflow.kernels.ml.apertures import Aperture, lead_values, leads, responses, ris_response
from risflow.kernels.ml.directions import PEAK_ENERGY, Grid, map_peaks, pair_peaks, table_power, without_doppler
from risflow.kernels.ml.factors import (
    AZIMUTH,
    COLUMNS,
    CURVATURE,
    DELAY,
    DOPPLER,
    ELEVATION,
    FIRST_BS_PATH,
    HIGH,
    LOW,
    SWING,
    TERMINAL,
    VEHICLE_PATH,
)

SHARE, OWNER = COLUMNS, COLUMNS + 1  # after the unknowns, in a row of `best_departures`

# The columns of a polish: both parts of two gains; the departure, with a twin's own elevation; the arrival.
_GAINS, _TWIN_ELEVATION, _ARRIVAL_AZIMUTH, _ARRIVAL_CURVATURE, _UNKNOWNS = 4, 7, 8, 9, 10


class Aliases(NamedTuple):
    """The Dopplers `period_hz` apart, which the slots cannot tell from each other; 0 if the half slots cannot
    either."""

    low_hz: float
    high_hz: float
    period_hz: float
    margin_hz: float  # one this far outside the range is moved to its end


class Finder(NamedTuple):
    """What the searches need of one link set-up."""

    ris: Aperture
    bounds: np.ndarray  # of `Plan`
    frequency_ratio: float
    half_slot_s: float
    aliases: Aliases
    enough: float  # a polish ends when it leaves no more than this share
    rough: float  # or when a step gains less than this share of what is left
    max_steps: int
    longest_step_rad: float
    pair_share: float  # of what one path leaves, that a pair may leave


@kernel
def dopplers_like(doppler_hz: float, aliases: Aliases) -> np.ndarray:
    """The aliases within the range."""
    low, high, period, margin = aliases
    if not period:
        return np.full(1, doppler_hz)
    first = doppler_hz - period * np.floor((doppler_hz - low + margin) / period)
    out = np.empty(max(int(np.floor((high + margin - first) / period)) + 1, 1))
    for n in range(len(out)):
        out[n] = min(max(first + n * period, low), high)
    return out


@kernel
def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Each row at unit length."""
    out = vectors.copy()
    for row in out:
        energy = 1e-300
        for t in range(len(row)):
            energy += row[t].real ** 2 + row[t].imag ** 2
        for t in range(len(row)):
            row[t] *= 1 / np.sqrt(energy)
    return out


@helper
def _place(unknown: int) -> tuple[int, int]:
    """The first row and the column that an unknown of a polish moves."""
    if unknown >= _ARRIVAL_AZIMUTH:
        return 0, AZIMUTH if unknown == _ARRIVAL_AZIMUTH else CURVATURE
    return (2, ELEVATION) if unknown == _TWIN_ELEVATION else (1, AZIMUTH + unknown - _GAINS)


@helper
def _least_squares(columns: np.ndarray, target: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The real weights of the `free` complex columns that best make `target`."""
    normal, pull = np.zeros((_UNKNOWNS, _UNKNOWNS)), np.zeros(_UNKNOWNS)
    for i in range(_UNKNOWNS):
        for t in range(len(target) if free[i] else 0):
            pull[i] += (columns[i, t].conjugate() * target[t]).real
        for j in range(i + 1):
            for t in range(len(target) if free[i] and free[j] else 0):
                normal[i, j] += (columns[i, t].conjugate() * columns[j, t]).real
    return solve_free(normal, pull, free, 1e-4)


@helper
def polish(finder: Finder, rows: np.ndarray, vector: np.ndarray, arrival: bool) -> float:
    """Gauss-Newton on the directions in `rows`, in place: the share of the unit `vector` that they then explain.

    `rows` holds the BS's path, and one path or a pair with one azimuth and curvature. With `arrival`, the BS's
    direction moves in place of the elevation.
    """
    ris, paths, now, best = finder.ris, len(rows) - 1, rows.copy(), -1.0
    free, linear, slopes = np.zeros(_UNKNOWNS, np.bool_), np.zeros(_UNKNOWNS, np.bool_), 0
    slope_of = np.zeros(_UNKNOWNS, np.int64)
    for i in range(_UNKNOWNS):
        row, column = _place(i)
        limits = finder.bounds[VEHICLE_PATH if row else FIRST_BS_PATH, column]
        linear[i] = i < 2 * paths
        free[i] = linear[i] or (i >= _GAINS and row <= paths and limits[LOW] < limits[HIGH])
        free[i] &= i < _GAINS or (column != ELEVATION if arrival else row > 0)
        slopes += free[i] and i >= _GAINS and i != _TWIN_ELEVATION
        slope_of[i] = slope_of[_GAINS + 1] if i == _TWIN_ELEVATION else slopes
    both, ratios = np.empty((1 + slopes, ris.weights.shape[2])), np.full(1, finder.frequency_ratio)
    seen, columns = (
        np.empty((paths, 1 + slopes, ris.beams), np.complex128),
        np.empty((_UNKNOWNS, ris.beams), np.complex128),
    )
    for _ in range(finder.max_steps):
        incoming = leads(ris.geometry, now[0, AZIMUTH], now[0, ELEVATION], now[0, CURVATURE])
        for path in range(paths):
            outgoing = leads(ris.geometry, now[1 + path, AZIMUTH], now[1 + path, ELEVATION], now[1 + path, CURVATURE])
            for e in range(both.shape[1]):
                both[0, e] = incoming[0, e] + outgoing[0, e]
            for i in range(_GAINS, _UNKNOWNS):
                row, column = _place(i)
                slope, to = (outgoing if row else incoming)[column], both[slope_of[i]]
                for e in range(len(to) if free[i] else 0):
                    to[e] = slope[e]
            response = responses(ris, both, ratios)[0]
            for t in range(ris.beams):
                columns[2 * path, t], columns[2 * path + 1, t] = response[0, t], 1j * response[0, t]
                for n in range(1 + slopes):
                    seen[path, n, t] = response[n, t]
        gains, residual, left = _least_squares(columns, vector, linear), vector.copy(), 0.0
        for t in range(ris.beams):
            for i in range(_GAINS, _UNKNOWNS):
                columns[i, t] = 0
            for path in range(paths):
                gain = complex(gains[2 * path], gains[2 * path + 1])
                residual[t] -= gain * seen[path, 0, t]
                for i in range(_GAINS, _UNKNOWNS):
                    row, column = _place(i)
                    if column != ELEVATION or row == 1 + path:
                        columns[i, t] += gain * seen[path, slope_of[i], t]
            left += residual[t].real ** 2 + residual[t].imag ** 2
        rise = 1 - left - best
        if rise > 0:
            best = 1 - left
            for n in range(rows.size):
                rows.flat[n] = now.flat[n]
        elif rise < -finder.rough * left:  # the step went too far
            for n in range(rows.size):
                now.flat[n] = (now.flat[n] + rows.flat[n]) / 2
            continue
        if rise < finder.rough * left or left < finder.enough:
            break
        move = _least_squares(columns, residual, free)
        for i in range(_GAINS, _UNKNOWNS):
            row, column = _place(i)
            limits = finder.bounds[VEHICLE_PATH if row else FIRST_BS_PATH, column]
            longest = finder.longest_step_rad / (limits[SWING] + 1e-9)
            for each in range(row, paths + 1 if row and column != ELEVATION else row + 1):
                if free[i]:
                    now[each, column] = min(
                        max(now[each, column] + min(max(move[i], -longest), longest), limits[LOW]), limits[HIGH]
                    )
    return best


@kernel
def departure_peaks(finder: Finder, grid: Grid, vectors: np.ndarray, doppler_hz: float, most: int) -> np.ndarray:
    """The directions and Doppler aliases that best explain `vectors` over the half slots, (n, N_st), highest first."""
    found, count = np.empty((most + 1, COLUMNS + 1)), 0
    for alias_hz in dopplers_like(doppler_hz, finder.aliases):
        power = table_power(grid.table, without_doppler(vectors, alias_hz, finder.half_slot_s))
        for peak in map_peaks(power, grid.axes, most):
            at, peak[DOPPLER] = count, alias_hz
            while at > 0 and found[at - 1, PEAK_ENERGY] < peak[PEAK_ENERGY]:
                for column in range(COLUMNS + 1):
                    found[at, column] = found[at - 1, column]
                at -= 1
            for column in range(COLUMNS + 1):
                found[at, column] = peak[column]
            count = min(count + 1, most)
    return found[:count]


@helper
def _polished(finder: Finder, bs_row: np.ndarray, starts: np.ndarray, vector: np.ndarray) -> tuple[float, np.ndarray]:
    rows = np.empty((1 + len(starts), COLUMNS))
    for column in range(COLUMNS):
        rows[0, column] = bs_row[column]
        for path in range(len(starts)):
            rows[1 + path, column] = starts[path, column]
    still = without_doppler(vector, starts[0, DOPPLER], finder.half_slot_s)[0]
    return polish(finder, rows, still, a_bool(False)), rows[1:]


@kernel
def best_departures(
    finder: Finder, grid: Grid, bs_row: np.ndarray, paths: np.ndarray, vectors: np.ndarray, sure: float, pairs: bool
) -> np.ndarray:
    """Each of `paths` with the direction and the Doppler alias that best explain its row of `vectors`; or, with
    `pairs`, as a path and its ground bounce where that does much better. The grid's best point is taken as it is if its
    share is `sure`. A row of the result ends with the SHARE explained and its OWNER among `paths`."""
    out, count, vectors = np.empty((2 * len(paths), OWNER + 1)), 0, unit_vectors(vectors)
    for path in range(len(paths)):
        vector, share, rows = vectors[path : path + 1], 0.0, paths[path : path + 1]
        peaks = departure_peaks(finder, grid, vector, paths[path, DOPPLER], grid.rivals)
        for n in range(len(peaks)):
            if peaks[n, PEAK_ENERGY] > sure:
                share, rows = peaks[n, PEAK_ENERGY], peaks[n : n + 1]
                break
            rival, fitted = _polished(finder, bs_row, peaks[n : n + 1], vector)
            share, rows = (rival, fitted) if rival > share else (share, rows)
            if share > min(sure, 1 - finder.enough):
                break
        needed, aliases_hz = 1 - finder.pair_share * (1 - share), dopplers_like(paths[path, DOPPLER], finder.aliases)
        for alias_hz in aliases_hz[: len(aliases_hz) if pairs and needed < 1 - finder.enough else 0]:
            for pair in pair_peaks(grid, without_doppler(vector, alias_hz, finder.half_slot_s)):
                pair[0, DOPPLER] = pair[1, DOPPLER] = alias_hz
                rival, fitted = _polished(finder, bs_row, pair, vector)
                share, rows = (rival, fitted) if rival > max(share, needed) else (share, rows)
                if share > 1 - finder.enough:
                    break
        for row in rows:
            for column in range(COLUMNS):
                out[count, column] = (
                    row[column] if AZIMUTH <= column <= CURVATURE or column == DOPPLER else paths[path, column]
                )
            out[count, SHARE], out[count, OWNER], count = share, path, count + 1
    return out[:count]


@kernel
def paths_in_block(
    finder: Finder,
    grid: Grid,
    vehicle: Grid,
    bs_row: np.ndarray,
    block: np.ndarray,
    delay_s: float,
    doppler_hz: float,
) -> np.ndarray:
    """Whole paths for the best directions at the RIS of a `block`, (S, N_st), each with its best angle at the vehicle,
    and then the energy that it explains."""
    peaks = departure_peaks(finder, grid, block, doppler_hz, 2 * grid.rivals)
    vector = np.empty((1, len(block)), np.complex128)
    incoming = lead_values(finder.ris.geometry, bs_row[AZIMUTH], bs_row[ELEVATION], bs_row[CURVATURE])
    for peak in peaks:
        response = ris_response(finder.ris, incoming, peak[AZIMUTH : CURVATURE + 1], finder.frequency_ratio)
        still, norm = without_doppler(block, peak[DOPPLER], finder.half_slot_s), 1e-300
        for t in range(len(response)):
            norm += response[t].real ** 2 + response[t].imag ** 2
        for s in range(len(block)):
            vector[0, s] = 0
            for t in range(len(response)):
                vector[0, s] += response[t].conjugate() * still[s, t]
        best = map_peaks(table_power(vehicle.table, vector), vehicle.axes, an_int(1))
        peak[DELAY], peak[PEAK_ENERGY] = delay_s, 0
        if len(best):
            peak[TERMINAL], peak[PEAK_ENERGY] = best[0, AZIMUTH], best[0, PEAK_ENERGY] / norm
    return peaks
