"""Search grids. They follow from the apertures and the ranges alone, so link set-ups share them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from risflow.estimation.priors import FINE_STEP_RAD, RIVALS, WAVE_STEP_RAD
from risflow.estimation.search.manifold import Manifold
from risflow.estimation.settings import ROUNDING_RAD
from risflow.kernels.lanes import LANES, PACK
from risflow.kernels.ml.directions import COUNT, Grid, beam_table, steering_table, store_units
from risflow.kernels.ml.wave_vectors import LegRange, Legs, WaveGrid, allowed_points
from risflow.model.arrays import ElementArray
from risflow.model.ranges import Range

_KEPT_BYTES = 32 * 2**20  # of the elements' phasors; those of a larger grid are made anew, a part at a time
_CACHED_BYTES = 2**18  # of the responses that are transformed at once


class Axis(NamedTuple):
    """Evenly spaced values of one coordinate."""

    first: float
    step: float
    size: int

    def values(self) -> np.ndarray:
        return self.first + self.step * np.arange(self.size)


def is_full_circle(bounds: Range) -> bool:
    """Whether a range of angles has no ends. Users write π as 3.14."""
    return bounds[1] - bounds[0] > math.tau - ROUNDING_RAD


def even_axis(bounds: Range, aperture: float, step_rad: float, multiple: int = 1) -> Axis:
    """From end to end. A full circle overlaps, so that no peak falls on an end."""
    step = min(step_rad / (aperture + 1e-9), 1 / LANES)
    margin = 2 * step if is_full_circle(bounds) else 0.0
    low, high = bounds[0] - margin, bounds[1] + margin
    size = math.ceil(((high - low) / step + 1) / multiple) * multiple
    return Axis(low, (high - low) / max(size - 1, 1), size)


def curvature_axis(bounds: Range, aperture: float) -> Axis:
    """The middles of equal parts: curvatures are compared, never interpolated, so none may be a fine step away."""
    size = max(math.ceil((bounds[1] - bounds[0]) * aperture / (2 * FINE_STEP_RAD)), 1)
    step = (bounds[1] - bounds[0]) / size
    return Axis(bounds[0] + step / 2, step, size)


class Directions:
    """A grid of an array's directions, with the elements' phasors."""

    def __init__(
        self, manifold: Manifold, axes: tuple[Axis, Axis, Axis], frequency_ratio: float, step_rad: float
    ) -> None:
        self._step_rad = step_rad
        self.axes, self.points = np.array(axes, float), math.prod(axis.size for axis in axes)
        self._place = manifold.geometry, self.axes, frequency_ratio
        self._blocks_a_part = max(_KEPT_BYTES // (4 * PACK * len(manifold.array)), 1)
        self._kept = self._steering(0) if self.points <= LANES * self._blocks_a_part else None

    def _steering(self, first: int) -> np.ndarray:
        return steering_table(*self._place, first, min(self._blocks_a_part, self.points // LANES - first))

    def through(self, weights: np.ndarray, beams: int) -> Grid:
        """The unit responses behind these weights."""
        if self._kept is not None:
            table = beam_table(self._kept, weights, beams)
        else:
            firsts = range(0, self.points // LANES, self._blocks_a_part)
            table = np.concatenate([beam_table(self._steering(first), weights, beams) for first in firsts])
        return Grid(table, self.axes, self._step_rad, RIVALS)


class RingDirections:
    """The same for elements on one level circle. Turning the direction only shifts their phasors round it, so all
    azimuths of one elevation and curvature are a circular convolution with the weights: one FFT."""

    def __init__(
        self, manifold: Manifold, axes: tuple[Axis, Axis, Axis], frequency_ratio: float, step_rad: float
    ) -> None:
        azimuth, (x, y, z) = axes[0], manifold.array.positions.T
        whole = fft.next_fast_len(math.ceil(math.tau / azimuth.step))
        step = math.tau / whole
        self._step_rad, self._within = step_rad, math.ceil(azimuth.step * (azimuth.size - 1) / step) + 1
        self.axes = np.array([Axis(azimuth.first, step, math.ceil(self._within / LANES) * LANES), *axes[1:]], float)
        self.points = int(self.axes[:, COUNT].prod())
        elevation, curvature = np.meshgrid(axes[1].values(), axes[2].values())
        alone = ElementArray(np.array([[math.hypot(x[0], y[0]), 0.0, z[0]]]), manifold.array.wavelength_m)
        turned = azimuth.first + step * np.arange(whole)
        lead = alone.leads(turned, np.arccos(elevation.reshape(-1, 1)), curvature.reshape(-1, 1)).value[..., 0]
        self._modes = fft.fft(np.exp(2j * np.pi * frequency_ratio * lead))[:, None].astype(np.complex64)
        self._turns = np.exp(-1j * np.outer(np.arctan2(y, x), fft.fftfreq(whole, 1 / whole))).astype(np.complex64)

    def through(self, weights: np.ndarray, beams: int) -> Grid:
        """The unit responses behind these weights."""
        spectra = (weights[:beams, 0] + 1j * weights[:beams, 1])[:, : len(self._turns)] @ self._turns
        table = np.empty((len(self._modes), int(self.axes[0, COUNT]) // LANES, beams, PACK), np.float32)
        rows = max(_CACHED_BYTES // spectra.nbytes, 1)
        for first in range(0, len(table), rows):
            responses = fft.ifft(self._modes[first : first + rows] * spectra, overwrite_x=True)
            store_units(responses, self._within, table[first : first + rows])
        return Grid(table.reshape(-1, beams, PACK), self.axes, self._step_rad, RIVALS)


terminal_directions = lru_cache(maxsize=8)(Directions)


@lru_cache(maxsize=3)
def ris_directions(
    manifold: Manifold, axes: tuple[Axis, Axis, Axis], frequency_ratio: float, step_rad: float
) -> Directions | RingDirections:
    """Plain sums while the elements' phasors can be kept, and for a narrow range: an FFT gives the whole circle."""
    is_large = math.prod(axis.size for axis in axes) * len(manifold.array) * np.complex64().nbytes > _KEPT_BYTES
    is_wide = axes[0].step * axes[0].size > math.tau / 8
    kind = RingDirections if manifold.is_ring and is_large and is_wide else Directions
    return kind(manifold, axes, frequency_ratio, step_rad)


def wave_box(arrival: Range, departure: Range, levels: tuple[float, float]) -> np.ndarray:
    """The extent of the sum of two directions whose elevations have the cosines `levels`: (x and y, low and high)."""
    turns = np.exp(1j * np.column_stack([np.linspace(low, high, 64) for low, high in (arrival, departure)])) * levels
    return np.array([[part.min(axis=0).sum(), part.max(axis=0).sum()] for part in (turns.real, turns.imag)])


@lru_cache(maxsize=2)
def wave_grid(
    manifold: Manifold, arrival: Range, departure: Range, levels: tuple[float, float], ratio: float
) -> WaveGrid:
    """The plane in which both directions at a level RIS are sought together; see kernels/ml/wave_vectors.py."""
    step, box = min(WAVE_STEP_RAD / manifold.azimuth_aperture, 1 / LANES), wave_box(arrival, departure, levels)
    halves = [math.ceil(((high - low) / 2 + 2 * (1 - levels[1])) / step + 1) for low, high in box]
    halves[1] = math.ceil(halves[1] / LANES) * LANES
    middle, places = box.mean(axis=1), math.tau * ratio * manifold.array.positions[:, :2]
    distinct, groups = np.unique(np.abs(places).round(6), axis=0, return_inverse=True)
    sign_x, sign_y = np.sign(places).T
    mirrors = np.column_stack([1 + 0 * sign_x, 1j * sign_y, 1j * sign_x, -sign_x * sign_y])
    along_x, along_y = (
        np.exp(1j * step * np.outer(np.arange(half) + 0.5, part)) for half, part in zip(halves, distinct.T, strict=True)
    )
    packs = along_y.reshape(-1, LANES, len(distinct)).transpose(0, 2, 1)
    first_x, first_y = (middle - (np.array(halves) - 0.5) * step).tolist()
    return WaveGrid(
        groups.ravel(),
        (mirrors * np.exp(1j * places @ middle)[:, None]).astype(np.complex64),
        along_x.astype(np.complex64)[..., None].view(np.float32),
        np.ascontiguousarray(np.concatenate([packs.real, packs.imag], axis=2), np.float32),
        first_x,
        first_y,
        step,
    )


@lru_cache(maxsize=2)
def allowed_waves(
    manifold: Manifold, arrival: Range, departure: Range, levels: tuple[float, float], ratio: float
) -> np.ndarray:
    """1 at the points of that grid which the ranges allow, and 0 at the others."""
    legs = Legs(LegRange(*arrival, levels[0], np.zeros(1)), LegRange(*departure, levels[1], np.zeros(1)))
    return allowed_points(wave_grid(manifold, arrival, departure, levels, ratio), legs)
