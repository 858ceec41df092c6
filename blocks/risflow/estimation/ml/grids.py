"""Search grids. They follow from the apertures and the ranges alone, so link set-ups share them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.kernels.ml.lanes import LANES
from risflow.kernels.ml.responses import tone_factors
from risflow.kernels.ml.wave_vectors import WaveGrid
from risflow.model.ranges import Range

# Steps on the ring, in radians of phase at its rim. The main lobe ends at 2.4.
AZIMUTH_STEP = 1.0
REACH_STEP = 1.0
WAVE_VECTOR_STEP = 1.5
_LINE_POINTS_PER_BEAMWIDTH = 8


def is_full_circle(bounds: Range) -> bool:
    """Whether a range of angles or phases has no ends. Users write π as 3.14."""
    return bounds[1] - bounds[0] > 2 * math.pi - 0.01


def nearest_turn(angle: float, bounds: Range) -> float:
    """The angle plus the whole turns that bring it closest to the middle of `bounds`."""
    start = (bounds[0] + bounds[1]) / 2 - math.pi
    return start + (angle - start) % (2 * math.pi)


def _axis(bounds: Range, step: float, multiple: int) -> tuple[np.ndarray, list[float]]:
    """Values from end to end, and their first, step and count. A full circle overlaps, so no peak falls on an end."""
    margin = 2 * step if is_full_circle(bounds) else 0.0
    low, high = bounds[0] - margin, bounds[1] + margin
    count = math.ceil(((high - low) / step + 1) / multiple) * multiple
    return np.linspace(low, high, count), [low, (high - low) / max(count - 1, 1), count]


def _as_table(responses: np.ndarray) -> np.ndarray:
    """(points, length), in the layout of kernels/ml/peaks.py."""
    blocks = responses.reshape(-1, LANES, responses.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(np.concatenate([blocks.real, blocks.imag], axis=2), np.float32)


@lru_cache(maxsize=8)
def line_grid(antennas: int, bounds: Range) -> tuple[np.ndarray, np.ndarray]:
    """The table of a line array's conjugated responses to the phase steps within `bounds`, and its axes."""
    steps, axis = _axis(bounds, 2 * math.pi / antennas / _LINE_POINTS_PER_BEAMWIDTH, LANES)
    return _as_table(tone_factors(-steps, antennas)[:, 0]), np.array([axis, [0, 0, 1]])


@lru_cache(maxsize=4)
def departure_grid(rim: float, azimuth_bounds: Range, least_reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The directions in which a path can leave the RIS, as (x and y, points), and their axes: azimuth and reach."""
    azimuths, azimuth_axis = _axis(azimuth_bounds, min(AZIMUTH_STEP / rim, 0.1), LANES)
    reaches, reach_axis = _axis((least_reach, 1.0), REACH_STEP / rim, 1)
    points = np.array([np.outer(reaches, along(azimuths)).ravel() for along in (np.cos, np.sin)], np.float32)
    return points, np.array([azimuth_axis, reach_axis])


class RingRanges(NamedTuple):
    """Where the two RIS angles may lie, and the reach at which a wave vector is split into them."""

    arrival: Range
    departure: Range
    reach: float

    def arrivals(self, x: float, y: float, margin: float) -> list[float]:
        """The arrival angles of the two ways, if allowed, to write q = d(arrival) + reach·d(departure)."""
        length, found = max(math.hypot(x, y), 1e-9), []
        apart = math.acos(min(max((length**2 + 1 - self.reach**2) / (2 * length), -1), 1))
        for arrival in (math.atan2(y, x) + apart, math.atan2(y, x) - apart):
            arrival = _within(arrival, self.arrival)
            rest_x, rest_y = x - math.cos(arrival), y - math.sin(arrival)
            departure = _within(math.atan2(rest_y, rest_x), self.departure)
            if (
                math.dist((rest_x, rest_y), (self.reach * math.cos(departure), self.reach * math.sin(departure)))
                < margin
            ):
                found.append(arrival)
        return found

    def box(self) -> np.ndarray:
        """The extent of q: (x and y, low and high)."""
        turns = np.exp(
            1j * np.column_stack([np.linspace(low, high, 64) for low, high in (self.arrival, self.departure)])
        )
        return np.array([[part.min(axis=0).sum(), part.max(axis=0).sum()] for part in (turns.real, turns.imag)])


def _within(angle: float, bounds: Range) -> float:
    return min(max(nearest_turn(angle, bounds), bounds[0]), bounds[1])


class WaveVectorGrid:
    """The plane in which both RIS angles are sought together; see kernels/ml/wave_vectors.py."""

    def __init__(self, cells: int, rim: float, ranges: RingRanges, margin: float) -> None:
        self.ranges, self.step = ranges, min(WAVE_VECTOR_STEP / rim, 0.1)
        self.margin = margin + 1.5 * self.step
        box = ranges.box()
        halves = [math.ceil(((high - low) / 2 + margin) / self.step + 1) for low, high in box]
        halves[1] = math.ceil(halves[1] / LANES) * LANES
        middle = box.mean(axis=1)
        first_x, first_y = (middle - (np.array(halves) - 0.5) * self.step).tolist()
        self.axes = first_x, first_y, self.step
        self.points = 4 * halves[0] * halves[1]

        # An odd ring is half of an even one, whose other cells have no weight.
        half_turn = cells if cells % 2 else cells // 2
        index = np.arange(half_turn) * (2 * half_turn // cells)
        upper = np.minimum(index, 2 * half_turn - index)
        place = rim * np.exp(1j * np.pi * index / half_turn)
        shift, sign_x, sign_y = (
            middle[0] * place.real + middle[1] * place.imag,
            np.sign(place.real),
            np.sign(place.imag),
        )
        cos, sin = np.cos(shift), np.sin(shift)
        of_cos = [cos, -sign_y * sin, -sign_x * sin, -sign_x * sign_y * cos]
        of_sin = [sin, sign_y * cos, sign_x * cos, -sign_x * sign_y * sin]
        mirrors = np.array([of_cos, of_sin]).transpose(2, 0, 1).copy()
        quadrant = rim * np.exp(1j * np.pi * np.arange(half_turn // 2 + 1) / half_turn)
        along_x, along_y = (
            np.exp(1j * self.step * np.outer(np.arange(half) + 0.5, part))
            for half, part in zip(halves, (quadrant.real, quadrant.imag), strict=True)
        )
        along = along_x.astype(np.complex64)[..., None].view(np.float32), _as_table(along_y)
        self.arrays: WaveGrid = (np.minimum(upper, half_turn - upper), mirrors, *along)


wave_vector_grid = lru_cache(maxsize=2)(WaveVectorGrid)
