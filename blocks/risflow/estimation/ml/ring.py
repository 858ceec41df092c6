"""Which directions at the RIS explain a path's response over the half slots."""

import math

import numpy as np

from risflow.estimation.ml.problem import NO_PRIOR, Prior
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import refine
from risflow.kernels.ml.peaks import pair_power, table_power, top_peaks
from risflow.kernels.ml.refine import ARRIVAL, AZIMUTH, COLUMNS, DELAY, DOPPLER, REACH

Seat = tuple[float, np.ndarray]  # the energy explained, and one or two rows of (azimuth, reach)

_ONE_BEAM = np.ones((1, 1), complex)
_POLISH_STEPS = 8
# A ground bounce leaves the RIS at its twin's azimuth: this weight ties the two.
_TWIN_WEIGHT = np.zeros((1 + 2 * COLUMNS, 1 + 2 * COLUMNS))
_TWIN_WEIGHT[1 + AZIMUTH :: COLUMNS, 1 + AZIMUTH :: COLUMNS] = [[1e8, -1e8], [-1e8, 1e8]]


def is_unmistakable(tables: Tables, share: float, points: float) -> bool:
    """Whether no false peak among `points` is likely to explain this share of a response."""
    return points * max(1 - share, 0.0) ** (tables.link.half_slots - 1) < 1e-3


def departures(tables: Tables, arrival_rad: float, vectors: np.ndarray, most: int) -> np.ndarray:
    """The grid's best directions for `vectors`, (n, N_st): rows of (azimuth, reach, energy), best first."""
    grid = tables.departures
    power = table_power(tables.departure_table(arrival_rad), vectors)
    peaks = top_peaks(power.reshape(len(grid.reaches), -1), most, False)
    reaches = 1.0 if len(grid.reaches) == 1 else grid.reaches[0] + peaks[:, 0] * (grid.reaches[1] - grid.reaches[0])
    peaks[:, 0] = grid.azimuths[0] + peaks[:, 1] * (grid.azimuths[1] - grid.azimuths[0])
    peaks[:, 1] = reaches
    return peaks


def seats(tables: Tables, arrival_rad: float, vector: np.ndarray, most: int) -> list[Seat]:
    """The best single directions for one response, best first."""
    peaks = departures(tables, arrival_rad, vector[None], most)
    if len(peaks) and is_unmistakable(tables, peaks[0, 2] / _energy(vector), len(tables.departures.azimuths)):
        return [(peaks[0, 2], peaks[:1, :2])]
    return sorted((polish(tables, arrival_rad, peak[None, :2], vector)[:2] for peak in peaks), key=lambda s: -s[0])


def twin_seats(tables: Tables, arrival_rad: float, vector: np.ndarray, most: int) -> list[Seat]:
    """The best pairs of one azimuth and two elevations, a path and its ground bounce, best first."""
    grid = tables.departures
    power, which = pair_power(tables.departure_table(arrival_rad), len(grid.reaches), vector)
    found = []
    for _, column, _ in top_peaks(power, most, False):
        azimuth = grid.azimuths[0] + column * (grid.azimuths[1] - grid.azimuths[0])
        directions = np.array([[azimuth, grid.reaches[row]] for row in divmod(which[round(column)], len(grid.reaches))])
        found.append(polish(tables, arrival_rad, directions, vector)[:2])
    return sorted(found, key=lambda seat: -seat[0])


def arrivals(tables: Tables, vector: np.ndarray, most: int) -> list[tuple[float, float]]:
    """Arrival angles from which some departure explains `vector`: (energy, arrival), best first.

    It stops at the first that cannot be false, but then still gives its mirror image if the ranges allow that.
    """
    grid = tables.wave_vectors
    power = np.full(grid.allowed.shape, -1, np.float32)
    power[grid.allowed] = table_power(tables.wave_vector_table, vector[None] / math.sqrt(_energy(vector)))
    peaks = top_peaks(power, most, False)
    arrival, departure, allowed = grid.ranges.split(
        grid.x[0] + grid.step * peaks[:, 0], grid.y[0] + grid.step * peaks[:, 1], grid.margin + grid.step
    )
    found = []
    for i in range(len(peaks)):
        for side in np.flatnonzero(allowed[:, i]):
            start = np.array([[departure[side, i], grid.ranges.reach]])
            energy, _, polished = polish(tables, arrival[side, i], start, vector, free_arrival=True)
            found.append((energy, polished))
        if found and is_unmistakable(tables, max(found)[0] / _energy(vector), power.size):
            return [(energy, angle) for energy, angle in sorted(found, reverse=True) if energy > 0.95 * max(found)[0]]
    return sorted(found, reverse=True)


def polish(
    tables: Tables, arrival_rad: float, directions: np.ndarray, vector: np.ndarray, *, free_arrival: bool = False
) -> tuple[float, np.ndarray, float]:
    """Fit `directions` to one response, seen as a tensor of one stream, pilot and slot: energy, directions, arrival."""
    energy = _energy(vector)
    data = np.empty((2, 1, len(vector)), np.float32)
    data[0, 0], data[1, 0] = vector.real / math.sqrt(energy), vector.imag / math.sqrt(energy)
    x = np.zeros(1 + COLUMNS * len(directions))
    x[0] = arrival_rad
    x[1:].reshape(-1, COLUMNS)[:, AZIMUTH : REACH + 1] = directions
    bounds = tables.bounds.copy()
    bounds[ARRIVAL] = bounds[DELAY] = bounds[DOPPLER] = 0
    if not free_arrival:
        bounds[COLUMNS] = 0
    prior: Prior = (x, _TWIN_WEIGHT) if len(directions) == 2 else NO_PRIOR
    start = (x, np.zeros((len(directions), 1), complex))
    arrays = (_ONE_BEAM, *tables.arrays[1:])
    x, _, fitted = refine.refine(
        data, np.empty_like(data), arrays, start, bounds, prior, (1e-4, 1e-5, 0.01, 0.0), _POLISH_STEPS, False
    )
    return energy * (1 - fitted[0]), x[1:].reshape(-1, COLUMNS)[:, AZIMUTH : REACH + 1], x[0]


def _energy(vector: np.ndarray) -> float:
    return float(np.vdot(vector, vector).real) + 1e-300
