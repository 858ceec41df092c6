"""Search grids. They follow from the apertures and the ranges alone, so link set-ups share them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from risflow.kernels.ml.responses import ring_phasors, tone_factors
from risflow.model.scenario import Range

# Steps on the ring, in radians of phase at its rim. The main lobe ends at 2.4.
AZIMUTH_STEP = 0.8
REACH_STEP = 1.0
WAVE_VECTOR_STEP = 1.25
_LINE_POINTS_PER_BEAMWIDTH = 8
_MAX_KEPT_PHASORS = 2**21


def is_full_circle(bounds: Range) -> bool:
    """Whether a range of angles or phases has no ends. Users write π as 3.14."""
    return bounds[1] - bounds[0] > 2 * math.pi - 0.01


def nearest_turn(angle: np.ndarray, bounds: Range) -> np.ndarray:
    """The angle plus the whole turns that bring it closest to the middle of `bounds`."""
    start = (bounds[0] + bounds[1]) / 2 - math.pi
    return start + (angle - start) % (2 * math.pi)


def even_grid(bounds: Range, step: float) -> np.ndarray:
    """Both ends included; a full circle overlaps itself a little, so that no peak falls on an end."""
    margin = 2 * step if is_full_circle(bounds) else 0.0
    low, high = bounds[0] - margin, bounds[1] + margin
    return np.linspace(low, high, math.ceil((high - low) / step) + 1)


@lru_cache(maxsize=8)
def line_grid(antennas: int, bounds: Range) -> tuple[np.ndarray, np.ndarray]:
    """Phase steps within `bounds`, and the array's response to each, (points, antennas)."""
    grid = even_grid((bounds[0], max(bounds[1], bounds[0] + 1e-9)), 2 * np.pi / antennas / _LINE_POINTS_PER_BEAMWIDTH)
    return grid, tone_factors(grid, antennas)[:, 0].astype(np.complex64)


@lru_cache(maxsize=4)
def cell_positions(cells: int, radius_wavelengths: float) -> np.ndarray:
    """(x and y, N_R) in wavelengths."""
    around = 2 * np.pi * np.arange(cells) / cells
    return radius_wavelengths * np.array([np.cos(around), np.sin(around)])


class DepartureGrid:
    """Directions in which a path can leave the RIS: rows of reach = cos(elevation), columns of azimuth."""

    def __init__(self, cells: int, radius_wavelengths: float, azimuth_bounds: Range, least_reach: float) -> None:
        rim = 2 * math.pi * radius_wavelengths
        self.azimuths = even_grid(azimuth_bounds, min(AZIMUTH_STEP / rim, 0.1))
        self.reaches = even_grid((least_reach, 1.0), REACH_STEP / rim)
        self._cells = cell_positions(cells, radius_wavelengths)
        self._x = np.outer(self.reaches, np.cos(self.azimuths)).ravel()
        self._y = np.outer(self.reaches, np.sin(self.azimuths)).ravel()
        self._phasors = ring_phasors(self._cells, self._x, self._y) if self._x.size * cells <= _MAX_KEPT_PHASORS else None

    def responses(self, weights: np.ndarray) -> np.ndarray:
        """Each direction's phasors times `weights`, (N_R, n): (points, n)."""
        if self._phasors is not None:
            return self._phasors @ weights
        step = max(_MAX_KEPT_PHASORS // 8 // len(weights), 1)
        parts = [slice(start, start + step) for start in range(0, len(self._x), step)]
        return np.vstack([ring_phasors(self._cells, self._x[part], self._y[part]) @ weights for part in parts])


departure_grid = lru_cache(maxsize=2)(DepartureGrid)


@dataclass(frozen=True)
class RingRanges:
    """Where the two RIS angles may lie, and the reach at which a wave vector is split into them."""

    arrival: Range
    departure: Range
    reach: float

    def split(self, x: np.ndarray, y: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both ways to write q = d(arrival) + reach·d(departure): arrival, departure, whether allowed; each (2, ...)."""
        length = np.maximum(np.hypot(x, y), 1e-9)
        apart = np.arccos(np.clip((length**2 + 1 - self.reach**2) / (2 * length), -1, 1))
        arrival = np.arctan2(y, x) + np.array([apart, -apart])
        departure = np.arctan2(y - np.sin(arrival), x - np.cos(arrival))
        arrival = np.clip(nearest_turn(arrival, self.arrival), *self.arrival)
        departure = np.clip(nearest_turn(departure, self.departure), *self.departure)
        miss_x = np.cos(arrival) + self.reach * np.cos(departure) - x
        miss_y = np.sin(arrival) + self.reach * np.sin(departure) - y
        return arrival, departure, np.hypot(miss_x, miss_y) < margin

    def box(self) -> tuple[Range, Range]:
        """The extent of q along x and along y."""
        turns = [np.linspace(*bounds, 64) for bounds in (self.arrival, self.departure)]
        x, y = ((sum(f(t).min() for t in turns), sum(f(t).max() for t in turns)) for f in (np.cos, np.sin))
        return x, y


class WaveVectorGrid:
    """The plane of q = d(arrival) + d(departure), which is all that the ring sees of its two angles.

    On a Cartesian grid the phase parts into an x and a y factor. Cells mirrored in the x axis share the first, and
    columns mirrored in the grid's middle share its cosine and sine: a quarter of the work of a grid of angles.
    """

    def __init__(self, cells: int, radius_wavelengths: float, ranges: RingRanges, margin: float) -> None:
        self.ranges = ranges
        self.step = min(WAVE_VECTOR_STEP / (2 * math.pi * radius_wavelengths), 0.1)
        self.margin = margin + 1.5 * self.step
        (x_low, x_high), (y_low, y_high) = ranges.box()
        offsets = self.step * (np.arange(math.ceil((x_high - x_low) / 2 / self.step) + 1) + 0.5)
        middle = np.array([(x_low + x_high) / 2])
        self.x = middle + np.concatenate([-offsets[::-1], offsets])
        self.y = y_low + self.step * np.arange(-1, math.ceil((y_high - y_low) / self.step) + 2)
        positions = cell_positions(cells, radius_wavelengths)
        self._upper = np.arange(cells // 2 + 1)
        self._lower = -self._upper % cells
        upper = np.ascontiguousarray(positions[:, self._upper])
        along_x = ring_phasors(upper, offsets, 0 * offsets)
        self._cos, self._sin = along_x.real.copy(), along_x.imag.copy()
        self._along_y = ring_phasors(upper, 0 * self.y, self.y).T.copy()
        # A cell on the x axis is its own mirror image, and would count twice.
        self._shift = ring_phasors(upper, middle, 0 * middle)[0] / (1 + (self._upper == self._lower)).astype(np.float32)
        self.allowed = ranges.split(*np.meshgrid(self.x, self.y, indexing="ij"), self.margin)[2].any(axis=0)

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Σ_n weights[n]·exp(j2π·q·p_n) at every grid point, (x, y), for complex64 `weights`."""
        folded = (weights[self._upper] * self._shift)[:, None] * self._along_y
        folded += (weights[self._lower] * self._shift)[:, None] * self._along_y.conj()
        even = (self._cos @ folded.view(np.float32)).view(np.complex64)
        odd = (self._sin @ (folded * np.complex64(1j)).view(np.float32)).view(np.complex64)
        out = np.empty((len(self.x), len(self.y)), np.complex64)
        np.subtract(even, odd, out=out[len(even) - 1 :: -1])
        np.add(even, odd, out=out[len(even) :])
        return out


wave_vector_grid = lru_cache(maxsize=2)(WaveVectorGrid)
