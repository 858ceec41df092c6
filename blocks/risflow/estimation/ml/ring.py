"""Which directions at the RIS explain a path's response over the half slots."""

import math

import numpy as np

from risflow.estimation.ml.problem import NO_PRIOR, Prior
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml.lanes import CELL, LANES
from risflow.kernels.ml.linearise import ARRIVAL, AZIMUTH, COLUMNS, DELAY, DOPPLER, REACH, SHARED
from risflow.kernels.ml.peaks import best_points, grid_peaks, pair_power, top_peaks
from risflow.kernels.ml.refine import refine
from risflow.kernels.ml.wave_vectors import best_wave_vectors, wave_power

Seat = tuple[float, list[list[float]]]  # the share of the response explained, and one or two rows of (azimuth, reach)

_ONE_BEAM = np.ones((1, 1), complex)
_POLISH_STEPS = 8
_SEATS = 4
_FALSE_PEAK_RATE = 1e-6
_QUICK, _THOROUGH = (80, 3), (1500, 1500)  # wave vectors ranked, and polished
# A ground bounce leaves the RIS at its twin's azimuth: this weight ties the two.
_TWIN_WEIGHT = np.zeros((1 + 2 * COLUMNS, 1 + 2 * COLUMNS))
_TWIN_WEIGHT[1 + AZIMUTH :: COLUMNS, 1 + AZIMUTH :: COLUMNS] = [[1e8, -1e8], [-1e8, 1e8]]


def unit(vector: np.ndarray) -> np.ndarray:
    """At unit length."""
    return vector * (1 / math.sqrt(np.vdot(vector, vector).real + 1e-300))


def _sure_share(tables: Tables, points: float) -> float:
    """The share of a response that no false peak among `points` is likely to explain."""
    return 1 - (_FALSE_PEAK_RATE / points) ** (1 / (tables.half_slots - 1)) if tables.half_slots > 1 else math.inf


def seats(tables: Tables, arrival_rad: float, vectors: np.ndarray, *, twins: bool) -> list[Seat]:
    """Each response's best direction or, with `twins` and a free elevation, a pair where that does much better."""
    grid, found = tables.departures(arrival_rad), []
    sure = _sure_share(tables, len(grid[0]) * LANES)
    for n, (azimuth, reach, share) in enumerate(best_points(grid, vectors).tolist()):
        best = share, [[azimuth, reach]]
        if share < sure:
            vector = unit(vectors[n])
            rivals = [_polish(tables, arrival_rad, p[None, :2], vector) for p in grid_peaks(grid, vector[None], _SEATS)]
            best = max(rivals, default=(0.0, [grid[1][:, 0].tolist()]))
        if twins and tables.space.elevated and best[0] < 0.99:
            pair = twin_seat(tables, arrival_rad, unit(vectors[n]))
            best = pair if 1 - pair[0] < 0.3 * (1 - best[0]) else best
        found.append(best)
    return found


def twin_seat(tables: Tables, arrival_rad: float, vector: np.ndarray) -> Seat:
    """The best pair of one azimuth and two elevations: a path and its ground bounce."""
    grid = tables.departures(arrival_rad)
    (first_azimuth, azimuth_step, _), (first_reach, reach_step, _) = grid[1]
    power, which = pair_power(grid, vector[None])
    found: list[Seat] = [(0.0, [])]
    for _, column, _ in top_peaks(power, 2 * _SEATS, False):
        reaches = first_reach + reach_step * which[round(column)]
        directions = np.column_stack([np.full(2, first_azimuth + azimuth_step * column), reaches])
        found.append(_polish(tables, arrival_rad, directions, vector))
    return max(found)


def arrivals(tables: Tables, vector: np.ndarray, *, quick: bool) -> list[float]:
    """Arrival angles from which some departure explains the unit `vector`, the likeliest first.

    If one wave vector cannot be false, only its own are given: one, or two where the ranges allow its mirror image.
    The `quick` search gives no others. It leaves the map unnormalised, which costs an N_st-th as much; the true peak is
    most often still among the highest.
    """
    grid = tables.space.wave_vectors
    power, sure = wave_power(grid.arrays, tables.ring, vector), _sure_share(tables, grid.points)
    if not quick:
        power /= tables.wave_energies
    found = best_wave_vectors(power, grid.axes, tables.ring, vector, (*(_QUICK if quick else _THOROUGH), sure)).tolist()
    kept = [point for share, *point in sorted(found, reverse=True) if share > sure or not quick]
    return [angle for x, y in kept for angle in grid.ranges.arrivals(x, y, grid.margin)]


def _polish(tables: Tables, arrival_rad: float, directions: np.ndarray, vector: np.ndarray) -> Seat:
    """Fit `directions` to one response, seen as a tensor of one stream, pilot and slot."""
    padded = np.zeros((math.ceil(len(vector) / LANES), LANES), complex)
    padded.ravel()[: len(vector)] = vector
    data = np.concatenate([padded.real, padded.imag], axis=1, dtype=np.float32).reshape(1, -1, 1, CELL)
    x = np.zeros(1 + COLUMNS * len(directions))
    x[0] = arrival_rad
    x[1:].reshape(-1, COLUMNS)[:, AZIMUTH : REACH + 1] = directions
    bounds = tables.space.held(ARRIVAL, DELAY, DOPPLER, SHARED)
    prior: Prior = (x, _TWIN_WEIGHT) if len(directions) == 2 else NO_PRIOR
    start, tuning = (x, np.zeros((len(directions), 1), complex)), (1e-4, 1e-5, 0.01, 0.0)
    x, _, fitted = refine(data, (_ONE_BEAM, tables.ring), start, bounds, prior, tuning, _POLISH_STEPS, False)
    return 1 - fitted[0], x[1:].reshape(-1, COLUMNS)[:, AZIMUTH : REACH + 1].tolist()
