"""One subframe reduced to what matters, and the steps from which every search is built."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from risflow.estimation.ml.samples import Samples
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import symbols
from risflow.kernels.ml.detection import plane_peaks
from risflow.kernels.ml.errors import uncertainty
from risflow.kernels.ml.freed import examine
from risflow.kernels.ml.linearise import COLUMNS, Factors
from risflow.kernels.ml.peaks import line_peak
from risflow.kernels.ml.refine import refine

Prior = tuple[np.ndarray, np.ndarray]
NO_PRIOR: Prior = (np.empty(0), np.empty((0, 0)))

# No path is sought this far below the whole signal: float32 rounding and the model's own limits lie there.
DYNAMIC_RANGE = 1e-6
_ROUNDING_SHARE = 1e-13
MAX_STEPS = 40
_PLANE_PEAKS = 3
_NEGLIGIBLE_SLACK = 0.3  # in noise variances; the estimate's own error is worth about three for each path


class Remains(NamedTuple):
    """See `examine` in kernels/ml/freed.py."""

    residual: np.ndarray
    over_streams: np.ndarray
    over_half_slots: np.ndarray
    misfits: np.ndarray


@dataclass(eq=False, slots=True)
class Fit:
    """A local optimum of a problem; kernels/ml/linearise.py explains the fields."""

    problem: "Problem"
    size: int
    slack: float  # how much lower the cost might still go
    x: np.ndarray
    factors: Factors
    cost: float
    residual_energy: float
    gains: np.ndarray
    normal: np.ndarray
    descent: np.ndarray
    coupling: np.ndarray
    gram_inverse: np.ndarray
    known_peaks: np.ndarray | None = None
    known_patches: list[Any] | None = None
    _remains: Remains | None = None
    _uncertainty: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def rows(self) -> np.ndarray:
        """The paths' own unknowns, (L, COLUMNS), as a view."""
        return self.x[1:].reshape(-1, COLUMNS)

    @property
    def score(self) -> float:
        """The cost plus the price of the paths: what fits with different numbers of paths are compared by."""
        return self.cost + self.problem.path_price * self.size

    def beats(self, other: "Fit") -> bool:
        """Whether the score is lower by more than a rough fit's own slack."""
        return self.score < other.score - self.problem.noise - 1e-3 * self.problem.floor

    @property
    def freedom(self) -> int:
        """How many noise variances the residual should hold."""
        return self.problem.tables.size - 3 * self.size

    @property
    def excess(self) -> float:
        """The residual's energy above that of the noise."""
        return self.residual_energy - self.problem.noise * self.freedom

    @property
    def strengths(self) -> list[float]:
        """How far the cost would rise without each path, if the others changed only their gains."""
        gains, inverse = self.gains.tolist(), self.gram_inverse.item
        return [math.hypot(*map(abs, row)) ** 2 / inverse(path, path).real for path, row in enumerate(gains)]

    @property
    def uncertainty(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of `x` and the variance of each gain, from this subframe alone."""
        if self._uncertainty is None:
            ranges, noise = self.problem.space.ranges, self.problem.noise
            self._uncertainty = uncertainty(self.normal, self.coupling, self.gram_inverse, ranges, noise)
        return self._uncertainty

    @property
    def remains(self) -> Remains:
        """What the paths leave of the data."""
        if self._remains is None:
            self._remains = Remains(*examine(self.problem.data, self.factors, self.gains, self.problem.ridge))
        return self._remains

    @property
    def peaks(self) -> np.ndarray:
        """The residual's highest peaks in the delay-Doppler plane: rows of (delay step, Doppler step, energy)."""
        if self.known_peaks is None:
            self.known_peaks = plane_peaks(self.remains.residual, self.problem.space.plane, _PLANE_PEAKS)
        return self.known_peaks

    @property
    def leftover(self) -> float:
        """The energy of the residual's highest peak above the noise, or 0 if noise could have made it."""
        problem, highest = self.problem, self.peaks.item(2) if len(self.peaks) else 0.0
        return highest - problem.tables.channels * problem.noise if highest > problem.plane_level else 0.0

    def with_paths(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A start for `refine`: these paths and new ones."""
        gains = np.zeros((self.size + len(rows), self.gains.shape[1]), complex)
        gains[: self.size] = self.gains
        return np.concatenate([self.x, rows.ravel()]), gains

    def replacing(self, dropped: list[int], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A start for `refine`: new paths in place of some of these."""
        x, gains = self.with_paths(rows)
        kept = [i for i in range(len(gains)) if i not in dropped]
        return np.concatenate([x[:1], x[1:].reshape(-1, COLUMNS)[kept].ravel()]), gains[kept]


class Problem:
    """The whitened tensor, projected on the one symbol vector that the BS-RIS leg lets through."""

    def __init__(
        self, tables: Tables, samples: Samples, bs_step: float | None = None, floor_share: float = 0.0
    ) -> None:
        """`bs_step` is the phase step along the BS array, if known. Paths below `floor_share` of the signal are
        not sought."""
        self.tables, self.space, link = tables, tables.space, tables.link
        self.samples, self.scale, self.gain_scale = samples
        if bs_step is None:
            bs_step = line_peak(tables.bs, symbols.strongest_symbols(self.samples))[0]
        # With one symbol there is no second projection to measure the noise on, and the residual has to serve.
        self.has_reference = len(self.samples) > 1
        self.data, vectors, self.energy, reference = symbols.reduce_symbols(
            self.samples, tables.bs[0], bs_step, self.scale, tables.whitener, (link.pilots, link.slots)
        )
        self.received = self.samples, tables.whitener, vectors
        self.least_noise = max(1e-16 * self.energy / tables.size, 1e-100)
        self.fits = 0  # how many have been made
        self._floor_share = max(floor_share, DYNAMIC_RANGE)
        self._set_noise((reference if self.has_reference else self.energy) / tables.size)

    def _set_noise(self, noise: float) -> None:
        """Take `noise` as the variance of one value, and derive what scales with it."""
        size = self.tables.size
        self.noise = max(noise, self.least_noise)
        self.signal = max(self.energy - self.noise * size, 100 * self.noise)
        self.floor = self._floor_share * self.signal
        self.path_price = max(self.space.path_threshold * self.noise, self.floor)
        self.plane_level = self.tables.plane_threshold * self.noise + self.floor
        # How far noise alone moves a fit's excess: both the residual and the noise reference scatter.
        self.excess_std = self.noise * math.sqrt(2 * size)
        # A prior of gains as strong as the whole signal: too weak to bias them, but it stops pairs that cancel.
        self.ridge = self.noise / self.signal

    def tuning(self, rough: float = 0.0, least_gain: float = 0.0) -> tuple[float, float, float, float]:
        """That of `refine` in kernels/ml/refine.py."""
        tolerance = max(0.02 * self.noise, _ROUNDING_SHARE * self.signal, least_gain)
        return self.ridge, tolerance, rough, self.noise * self.tables.size

    def refine(
        self, x: np.ndarray, gains: np.ndarray, *, prior: Prior = NO_PRIOR, rough: float = 0.0, ringless: float = 0.0
    ) -> Fit:
        """The nearest optimum; with `rough`, a point from which a step would gain less than that share of the excess.

        With `ringless` above 0 the ring is left out of the model, and a step that gains less than that is not taken.
        """
        tables, bounds = self.tables, self.space.ringless_bounds if ringless else self.space.bounds
        tuning = self.tuning(rough, ringless)
        x, factors, solved = refine(
            self.data, tables.arrays, (x, gains), bounds, prior, tuning, MAX_STEPS, ringless > 0
        )
        fit = Fit(self, len(gains), rough * (solved[0] - self.noise * tables.size), x, factors, *solved)
        self.fits += 1
        if not self.has_reference and fit.residual_energy < self.noise * tables.size:
            self._set_noise(fit.residual_energy / tables.size)
        return fit

    def converged(self, fit: Fit) -> Fit:
        """A rough fit taken all the way. One that was nearly there keeps what is known of its residual."""
        if fit.slack < _NEGLIGIBLE_SLACK * self.noise:
            return fit
        refined = self.refine(fit.x, fit.gains)
        if fit.cost - refined.cost < self.noise:
            refined.known_peaks = fit.known_peaks
        return refined
