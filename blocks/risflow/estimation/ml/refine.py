"""Stage 3: refine, θ = argmin ‖Z − Σ γ·a(θ)‖² + priors, by Levenberg-Marquardt with the gains γ solved exactly.

Least squares serves under any covariance of covariance.py, since each random part is white along the axis that its
unknowns move. A `Problem` is one projection with its noise and thresholds, and a `Fit` a local optimum of it.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.ml.observation import Subframe
from risflow.estimation.ml.track.association import Prediction
from risflow.estimation.search.space import Places
from risflow.kernels.direct import direct
from risflow.kernels.ml.detection import PLANE_ENERGY, plane_peaks
from risflow.kernels.ml.factors import (
    COLUMNS,
    DOPPLER,
    FIRST_BS_PATH,
    TERMINAL,
    Factors,
    Model,
    Plan,
    path_factors,
    spatial_signatures,
)
from risflow.kernels.ml.plane import subtract
from risflow.kernels.ml.readout import Errors, covariance, strengths
from risflow.kernels.ml.refine import NO_PRIOR, Prior, Refined, Tuning, refine
from risflow.kernels.ml.remains import Remains, examine, outside_bins

NO_PATHS = np.empty((0, COLUMNS))

_ROUNDING_SHARE = 1e-13  # of the signal: the square of single precision

_refine = direct(refine)
_examine = direct(examine)
_plane_peaks = direct(plane_peaks)


class Effort:
    """The work of one search, in passes over the data times their paths. It is counted and not timed, so that a result
    never depends on the machine."""

    def __init__(self, limit: float = math.inf) -> None:
        self.spent, self.limit = 0.0, limit

    @property
    def is_spent(self) -> bool:
        """Whether the search should end."""
        return self.spent >= self.limit

    def end(self) -> None:
        """More work would be in vain."""
        self.limit = 0.0


class Start(NamedTuple):
    """Where a fit begins: the BS's paths and then the vehicle's (kernels/ml/factors.py), and the latter's gains."""

    rows: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, bs_rows: np.ndarray, paths: np.ndarray) -> "Start":
        """With gains that are still to be found."""
        return cls(np.concatenate([bs_rows.reshape(-1, COLUMNS), paths]), np.zeros((len(paths), 1), complex))


class Fit:
    """A local optimum. What it leaves of the data is worked out when first asked for."""

    def __init__(self, problem: "Problem", model: Model, refined: Refined) -> None:
        self.problem, self.model, self.refined = problem, model, refined
        self.rows, self.system = refined.rows, refined.system
        self.cost, self.residual_energy, self.gains = self.system.cost, self.system.residual_energy, self.system.gains
        self.size = len(self.gains)
        """The number of paths to the vehicle."""
        self.bs_paths = len(self.rows) - self.size
        self.bs_rows, self.paths = self.rows[: self.bs_paths], self.rows[self.bs_paths :]

    def in_noise(self, noise: float) -> "Fit":
        """The same fit, where the noise has turned out to be no more than this."""
        fit = copy.copy(self)
        fit.problem = self.problem.in_noise(noise)
        return fit

    @property
    def start(self) -> Start:
        """A copy to go on from."""
        return Start(self.rows.copy(), self.gains)

    def changed(self, dropped: list[int], added: np.ndarray = NO_PATHS) -> Start:
        """A start with new paths in place of some of these."""
        rows = np.concatenate([self.rows, added])
        gains = np.concatenate([self.gains, np.zeros((len(added), self.gains.shape[1]), complex)])
        if not dropped:
            return Start(rows, gains)
        kept = [path for path in range(len(gains)) if path not in dropped]
        return Start(rows[[*range(self.bs_paths), *(self.bs_paths + path for path in kept)]], gains[kept])

    def gain_over(self, other: "Fit") -> float:
        """The log evidence for this fit against another if all that they leave is white, with each path at the
        threshold of a new one. They may be of different projections."""
        mine, theirs, space = self.problem, other.problem, self.problem.space
        energy = other.cost - theirs.energy - self.cost + mine.energy
        paths, echoes = self.size - other.size, self.bs_paths - other.bs_paths
        return energy / mine.resolution - paths * space.path_threshold - echoes * space.echo_threshold

    def beats(self, other: "Fit") -> bool:
        """Whether that is more than a rough fit's own slack."""
        return self.gain_over(other) > 1

    @property
    def freedom(self) -> float:
        """How many noise variances the residual should hold."""
        return max(self.problem.size - self.size - len(self.refined.unknowns) / 2, 1)

    @property
    def explained(self) -> float:
        """The energy that the paths take from the data, but at least one noise variance."""
        return max(self.problem.energy - self.residual_energy, self.problem.noise)

    @property
    def excess(self) -> float:
        """The residual's energy above that of the noise."""
        return self.residual_energy - self.problem.noise * self.freedom

    @property
    def resolution(self) -> float:
        """The variance below which this fit says nothing: a trial stops this short of its optimum, and the random
        parts pull a least-squares fit about as far."""
        return max(self.problem.resolution, priors.ROUGH_SHARE * (self.excess - self.problem.least_excess))

    @cached_property
    def strengths(self) -> list[float]:
        """How far the cost would rise without each path, if the others changed only their gains."""
        return strengths(self.gains, self.system.gram_inverse).tolist()

    @property
    def mean_doppler_hz(self) -> float:
        """Weighted by the paths' strengths."""
        return mean_doppler_hz(self.paths, self.strengths)

    @cached_property
    def places(self) -> Places:
        """What each entry of x stands for."""
        return self.problem.space.places(self.refined.unknowns, self.bs_paths)

    @property
    def errors(self) -> Errors:
        """What the noise of this subframe alone leaves open."""
        noise = self.problem.noise
        return Errors(covariance(self.system.normal, self.places.spans, noise), np.full(self.size, noise))

    @cached_property
    def remains(self) -> Remains:
        """What the paths leave of the data."""
        nodes = len(self.model.frequency_ratios)
        return _examine(self.problem.data, self.refined.factors, self.gains, nodes, self.problem.ridge)

    def residual_without(self, paths: list[int]) -> np.ndarray:
        """What the other paths leave of the data."""
        gains, factors = self.gains.copy(), self.refined.factors
        gains[paths] = 0
        return subtract(self.problem.data, spatial_signatures(factors, gains), factors.pilots, factors.slots)[0]

    @cached_property
    def outside_bins(self) -> tuple[np.ndarray, float]:
        """The residual without all that lies at the paths' own delays and Dopplers, and how many bins those are."""
        return outside_bins(self.remains.residual, self.problem.places_of(self.paths), self.problem.tables.channels)

    @cached_property
    def peaks(self) -> np.ndarray:
        """The residual's highest peaks in the delay-Doppler plane."""
        return self.problem.peaks_of(self.remains.residual, priors.RIVALS)

    @property
    def highest_peak(self) -> float:
        """Its energy above the noise, or 0 if noise could have made it."""
        return self.problem.above_noise(self.peaks.item(PLANE_ENERGY)) if len(self.peaks) else 0.0


def mean_doppler_hz(paths: np.ndarray, weights: list[float]) -> float:
    """Of these rows."""
    return sum(a * b for a, b in zip(paths[:, DOPPLER].tolist(), weights, strict=True)) / (sum(weights) or 1.0)


class Problem:
    """A subframe projected on the symbol vectors of BS paths with these angles, at a common Doppler.

    A `wide` one is also projected on their slopes, and so can fit those angles.
    """

    def __init__(
        self,
        subframe: Subframe,
        bs_angles: list[float],
        doppler_hz: float,
        *,
        wide: bool = False,
        effort: Effort | None = None,
        prediction: Prediction | None = None,
    ) -> None:
        self.subframe, self.tables, self.space = subframe, subframe.tables, subframe.tables.space
        self.bs_angles, self.wide, self.effort, self.prediction = bs_angles, wide, effort or Effort(), prediction
        tables, self.projected = self.tables, subframe.projected(bs_angles, doppler_hz)
        basis, self.noise_is_measured = self.projected.basis, self.projected.reference_is_clean
        vectors = basis.wide if wide else basis.narrow
        self.data, self.energy = self.projected.data(vectors), sum(self.projected.energies[:vectors])
        self.size, self.model = vectors * tables.size, tables.projected_model(basis.vectors[:vectors])
        self.plan = self.space.plan() if wide else self.space.plan((FIRST_BS_PATH, TERMINAL))
        self.least_noise = max(1e-16 * self.energy / tables.size, 1e-100)
        self._derive(self.projected.projection.reference_energy / tables.size)

    def _derive(self, noise: float) -> None:
        self.noise, threshold = max(noise, self.least_noise), self.space.path_threshold
        self.signal = max(self.energy - self.noise * self.size, self.space.first_threshold * self.noise)
        self.floor = priors.DYNAMIC_RANGE * self.signal
        self.resolution = max(self.noise, self.floor / threshold)
        """The variance by which the evidence goes: the noise, or the model's own limit if that is higher."""
        self.least_excess = self.least_excess_of(self.size)
        # A prior of gains as strong as the whole signal: too weak to bias them, but it stops pairs that cancel.
        self.ridge = self.noise / self.signal * min(self.projected.basis.first_energy + 1e-12, 1.0)

    def least_excess_of(self, values: int) -> float:
        """That is no accident of the noise in so many values. Both they and the reference scatter."""
        return self.floor + priors.SIGMAS * self.noise * math.sqrt(values * (1 + values / self.tables.size))

    def in_noise(self, noise: float) -> "Problem":
        """Where the reference holds signal, and the noise is known to be no more than this."""
        problem = copy.copy(self)
        problem.noise_is_measured = False
        problem._derive(min(noise, self.noise))
        return problem

    def on(self, subframe: Subframe, bs_angles: list[float], doppler_hz: float, *, wide: bool) -> "Problem":
        """The same search on cleaner samples, or in another projection."""
        problem = Problem(subframe, bs_angles, doppler_hz, wide=wide, effort=self.effort, prediction=self.prediction)
        return problem if self.noise_is_measured and problem.noise_is_measured else problem.in_noise(self.noise)

    def tuning(
        self, rough: float = 0.0, least_gain: float = 0.0, *, to_beat: float = math.inf, is_last: bool = False
    ) -> Tuning:
        """For a fit that ends where a step would gain less than `least_gain`, or the share `rough` of the excess."""
        tolerance = max(priors.TOLERANCE * self.noise, _ROUNDING_SHARE * self.signal, least_gain)
        noise_energy = self.noise * self.size
        return Tuning(self.ridge, tolerance, rough, noise_energy, priors.MAX_STEPS, to_beat, priors.HOPE, is_last)

    def refine(self, start: Start, *, to_beat: float = math.inf) -> Fit:
        """A point close to the nearest optimum. It gives up early on a cost that it cannot beat."""
        return self.refine_in(self.model, self.plan, start, self.tuning(priors.ROUGH_SHARE, to_beat=to_beat))

    def refine_in(self, model: Model, plan: Plan, start: Start, tuning: Tuning, prior: Prior | None = None) -> Fit:
        """The same in any model of these data, and as finely as `tuning` says."""
        if prior is None:
            prior = self._prior(start) if plan is self.plan else NO_PRIOR
        return self._fit_of(model, _refine(self.data, model, plan, *start, prior, tuning))

    def _fit_of(self, model: Model, refined: Refined) -> Fit:
        fit = Fit(self, model, refined)
        self.effort.spent += fit.refined.passes * fit.size * fit.bs_paths
        # A residual far below the reference shows signal in that, as miswired symbols cause.
        if fit.excess < (-self.least_excess if self.noise_is_measured else 0.0):
            return fit.in_noise(fit.residual_energy / fit.freedom)
        return fit

    def at(self, paths: Start) -> Fit:
        """Exactly these paths, with their own gains, whether they are an optimum or not."""
        best = _refine(self.data, self.model, self.plan, *paths, NO_PRIOR, self.tuning()._replace(max_steps=0))
        energy = subtract(self.data, spatial_signatures(best.factors, paths.gains), *best.factors[3:])[1]
        system = best.system._replace(cost=energy, residual_energy=energy, gains=paths.gains)
        return self._fit_of(self.model, best._replace(system=system))

    def witnessed(self, paths: np.ndarray) -> np.ndarray:
        """Which of these rows a tracker has predicted from other patterns."""
        return np.zeros(len(paths), bool) if self.prediction is None else self.prediction.witnessed(paths)

    def _prior(self, start: Start) -> Prior:
        """Of a survey with tolerances, and of the paths that a tracker has predicted."""
        space, held = self.space, self.prediction is not None and self.prediction.holds_paths and len(start.gains)
        if not (held or space.has_tolerances):
            return NO_PRIOR
        bs_paths, mean, variances = len(start.rows) - len(start.gains), start.rows.copy(), np.zeros(start.rows.shape)
        mean[0], variances[0] = space.first_bs_row, space.survey_stds**2
        if held and self.prediction is not None:
            mean[bs_paths:], variances[bs_paths:] = self.prediction.prior_at(start.rows[bs_paths:])
        moving = space.moving(self.plan, bs_paths, len(start.gains))
        return Prior(mean[moving], np.diag(self.noise / 2 / np.where(variances, variances, np.inf)[moving]))

    def peaks_of(self, data: np.ndarray, most: int) -> np.ndarray:
        """The highest peaks in the delay-Doppler plane of what arrives along the first BS path."""
        return _plane_peaks(data, self.tables.channels, self.space.plane, most)

    def above_noise(self, peak_energy: float) -> float:
        """That of such a peak, or 0 if noise could have made it."""
        is_signal = peak_energy > self.tables.plane_threshold * self.noise + self.floor
        return peak_energy - self.tables.plane_noise * self.noise if is_signal else 0.0

    def places_of(self, paths: np.ndarray) -> Factors:
        """The responses of these rows over the streams, the pilots and the slots, in the middle of the band."""
        rows = np.concatenate([np.zeros((1, COLUMNS)), paths])
        return path_factors(self.tables.coarse_model, self.space.plan_of().ris_slopes, rows, 1)
