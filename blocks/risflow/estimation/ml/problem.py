"""One subframe reduced to what matters, and the steps from which every search is built."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.samples import Samples
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import plane, refine, symbols
from risflow.kernels.ml.peaks import top_peaks
from risflow.kernels.ml.refine import COLUMNS, DELAY
from risflow.kernels.ml.responses import tone_factors

Prior = tuple[np.ndarray, np.ndarray]
NO_PRIOR: Prior = (np.empty(0), np.empty((0, 0)))

# No path is sought this far below the whole signal: float32 rounding and the model's own limits lie there.
DYNAMIC_RANGE = 1e-6
_ROUNDING_SHARE = 1e-13
_MAX_STEPS = 40


class Fit(NamedTuple):
    """A local optimum; kernels/ml/refine.py explains the fields."""

    x: np.ndarray
    factors: refine.Factors
    cost: float
    residual_energy: float
    gains: np.ndarray
    normal: np.ndarray
    descent: np.ndarray
    coupling: np.ndarray
    gram_inverse: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The paths' own unknowns, (L, COLUMNS), as a view."""
        return self.x[1:].reshape(-1, COLUMNS)

    @property
    def size(self) -> int:
        """L."""
        return len(self.gains)

    @property
    def strengths(self) -> np.ndarray:
        """How far the cost would rise without each path, if the others changed only their gains."""
        return (self.gains.real**2 + self.gains.imag**2).sum(axis=1) / self.gram_inverse.diagonal().real


class Problem:
    """The whitened tensor, projected on the one symbol vector that the BS-RIS leg lets through.

    It lives in the tables' scratch memory: only the newest Problem of a link set-up is valid.
    """

    def __init__(self, tables: Tables, samples: Samples, bs_step: float | None = None, floor_share: float = 0.0) -> None:
        """`bs_step` is the phase step along the BS array, if known. No path is sought below `floor_share` of the signal."""
        self.tables, self.data = tables, tables.data
        self.samples, self.scale, self.gain_scale = samples
        if bs_step is None:
            strongest = np.linalg.eigh(symbols.symbol_gram(self.samples))[1][:, -1:]
            bs_step = tables.bs.peaks(strongest.T.copy())[0, 0]
        self.sent, self.energy, reference = symbols.reduce_symbols(
            self.samples, tables.bs.beams, bs_step, self.scale, tables.whitener, tables.data
        )
        # With one symbol there is no second projection to measure the noise on, and the residual has to serve.
        self.has_reference = len(self.samples) > 1
        self._floor_share = max(floor_share, DYNAMIC_RANGE)
        self._residual_of: Fit | None = None
        self._peaks: np.ndarray | None = None
        self.set_noise((reference if self.has_reference else self.energy) / tables.size)

    def set_noise(self, noise: float) -> None:
        """Take `noise` as the variance of one value, and derive what scales with it."""
        self.noise = max(noise, 1e-16 * self.energy / self.tables.size, 1e-300)
        self.signal = max(self.energy - self.noise * self.tables.size, 100 * self.noise)
        self.floor = self._floor_share * self.signal
        self.path_price = max(self.tables.path_threshold * self.noise, self.floor)
        self.plane_level = self.tables.plane_threshold * self.noise + self.floor
        # A prior of gains as strong as the whole signal: too weak to bias them, but it stops pairs that cancel.
        self.ridge = self.noise / self.signal

    def refine(
        self, x: np.ndarray, gains: np.ndarray, *, prior: Prior = NO_PRIOR, rough: float = 0.0, free_ring: bool = False
    ) -> Fit:
        """The nearest optimum, or with `rough` a point from which a step would gain less than that share of the excess."""
        tables = self.tables
        bounds = tables.bounds
        if free_ring:
            bounds = bounds.copy()
            bounds[[refine.AZIMUTH, refine.REACH, COLUMNS]] = 0
        tolerance = max(0.02 * self.noise, _ROUNDING_SHARE * self.signal)
        tuning = (self.ridge, tolerance, rough, self.noise * tables.size)
        x, factors, linearised = refine.refine(
            self.data, tables.scratch, tables.arrays, (x, gains), bounds, prior, tuning, _MAX_STEPS, free_ring
        )
        fit = Fit(x, factors, *linearised)
        if not self.has_reference and fit.residual_energy < self.noise * tables.size:
            self.set_noise(fit.residual_energy / tables.size)
        return fit

    def converged(self, fit: Fit) -> Fit:
        """A rough fit taken all the way. One that was there already keeps what is known of its residual."""
        refined = self.refine(fit.x, fit.gains)
        if self._residual_of is fit and fit.cost - refined.cost < self.noise:
            self._residual_of = refined
        return refined

    def empty(self, arrival_rad: float, snapshots: int = 1) -> Fit:
        """The fit of no paths."""
        return self.refine(np.array([arrival_rad]), np.empty((0, snapshots), complex), free_ring=snapshots > 1)

    def residual(self, fit: Fit) -> np.ndarray:
        """What `fit` leaves of the data. The array is reused for the next fit that is asked about."""
        if fit is not self._residual_of:
            line, ring, delay, doppler = fit.factors
            plane.subtract(self.data, refine.spatial_signatures(line, ring, fit.gains), delay, doppler, self.tables.residual)
            self._residual_of, self._peaks = fit, None
        return self.tables.residual

    def plane_peaks(self, fit: Fit) -> np.ndarray:
        """The residual's highest peaks in the delay-Doppler plane: rows of (delay step, Doppler step, energy)."""
        tables, residual = self.tables, self.residual(fit)
        if self._peaks is None:
            power = plane.power_map(residual, tables.link.slots, tables.twiddles, tables.fft_first, tables.fft_second)
            if len(tables.excluded_delays):
                power[tables.excluded_delays] = -1
            self._peaks = place_peaks(top_peaks(power, 6, True), tables)
        return self._peaks

    def blocks(self, fit: Fit, points: np.ndarray) -> np.ndarray:
        """The residual at each of `points`, rows that start with (delay step, Doppler step): (points, S, N_st)."""
        link = self.tables.link
        delay, doppler = tone_factors(points[:, 0].copy(), link.pilots), tone_factors(points[:, 1].copy(), link.slots)
        return plane.correlate(self.residual(fit), delay, doppler)[:, 0].reshape(len(points), -1, link.half_slots)

    def excess(self, fit: Fit) -> float:
        """The residual's energy above that of the noise."""
        return fit.residual_energy - self.noise * (self.tables.size - 3 * fit.size)

    @property
    def excess_std(self) -> float:
        """How far noise alone moves `excess`: both the residual and the noise reference scatter."""
        return self.noise * math.sqrt(2 * self.tables.size)

    def leftover(self, fit: Fit) -> float:
        """The energy of the residual's highest peak above the noise, or 0 if noise could have made it."""
        peaks = self.plane_peaks(fit)
        return peaks[0, 2] - self.tables.channels * self.noise if len(peaks) and peaks[0, 2] > self.plane_level else 0.0

    def score(self, fit: Fit) -> float:
        """The cost plus the price of the paths: what fits with different numbers of paths are compared by."""
        return fit.cost + self.path_price * fit.size


def place_peaks(peaks: np.ndarray, tables: Tables) -> np.ndarray:
    """FFT bins to phase steps, inside their ranges."""
    start = tables.ranges[DELAY].mean() - math.pi
    low, high = tables.bounds[DELAY]
    for peak in peaks:
        peak[0] = min(max(start + (2 * math.pi * peak[0] / tables.bins[0] - start) % (2 * math.pi), low), high)
        peak[1] = (2 * math.pi * peak[1] / tables.bins[1] + math.pi) % (2 * math.pi) - math.pi
    return peaks


def with_paths(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A start for `refine`: the fit's paths and new ones."""
    gains = np.zeros((fit.size + len(rows), fit.gains.shape[1]), complex)
    gains[: fit.size] = fit.gains
    return np.concatenate([fit.x, rows.ravel()]), gains


def without_paths(fit: Fit, dropped: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A start for `refine`: the fit's other paths."""
    kept = [i for i in range(fit.size) if i not in dropped]
    return np.concatenate([fit.x[:1], fit.rows[kept].ravel()]), fit.gains[kept]
