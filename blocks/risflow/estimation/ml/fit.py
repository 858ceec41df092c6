"""Stage 4: refine. A `Problem` is one reduced tensor with its thresholds, and a `Fit` a local optimum of it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.anchors import Anchors
from risflow.estimation.ml.directions import departures
from risflow.estimation.ml.effort import CALL, MAX_STEPS
from risflow.estimation.ml.reduce import Subframe
from risflow.estimation.ml.space import Places
from risflow.kernels.direct import direct
from risflow.kernels.ml.detection import PLANE_ENERGY, plane_peaks
from risflow.kernels.ml.factors import (
    COLUMNS,
    DOPPLER,
    END,
    FIRST_BS_PATH,
    VALUE,
    Model,
    Plan,
)
from risflow.kernels.ml.readout import Errors, covariance, gain_variances, strengths
from risflow.kernels.ml.refine import Prior, Refined, Tuning, refine
from risflow.kernels.ml.remains import Remains, examine, without_bins

NO_PRIOR = Prior(np.empty(0), np.empty((0, 0)))
NO_PATHS = np.empty((0, COLUMNS))

# No path is sought this far below the whole signal: float32 rounding and the model's own limits lie there.
DYNAMIC_RANGE = 1e-6
_ROUNDING_SHARE = 1e-13
_PLANE_PEAKS = 3
_DIRTY_SIGMAS = 8.0

_refine = direct(refine)
_examine = direct(examine)
_plane_peaks = direct(plane_peaks)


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

    is_clean = False
    """Whether it is in step with the nuisances of its samples."""

    def __init__(self, problem: "Problem", model: Model, refined: Refined) -> None:
        self.problem, self.model, self.refined = problem, model, refined
        self.rows, self.system = refined.rows, refined.system
        self.cost, self.residual_energy, self.gains = self.system.cost, self.system.residual_energy, self.system.gains
        self.size = len(self.gains)
        """The number of paths to the vehicle."""
        self.bs_paths = len(self.rows) - self.size
        self._peaks: dict[bool, np.ndarray] = {}

    @property
    def bs_rows(self) -> np.ndarray:
        """The paths from the BS, as a view."""
        return self.rows[: self.bs_paths]

    @property
    def paths(self) -> np.ndarray:
        """The paths to the vehicle, as a view."""
        return self.rows[self.bs_paths :]

    @property
    def start(self) -> Start:
        """A copy to go on from."""
        return Start(self.rows.copy(), self.gains)

    def changed(self, dropped: list[int], added: np.ndarray) -> Start:
        """A start with new paths in place of some of these."""
        rows = np.concatenate([self.rows, added])
        gains = np.concatenate([self.gains, np.zeros((len(added), self.gains.shape[1]), complex)])
        if not dropped:
            return Start(rows, gains)
        kept = [path for path in range(len(gains)) if path not in dropped]
        return Start(rows[[*range(self.bs_paths), *(self.bs_paths + path for path in kept)]], gains[kept])

    @property
    def score(self) -> float:
        """What fits with different numbers of paths, or of different projections, are compared by."""
        return self.cost - self.problem.energy + self.problem.path_price * (len(self.rows) - 1)

    def beats(self, other: "Fit") -> bool:
        """Whether the score is lower by more than a rough fit's own slack."""
        return self.score < other.score - self.problem.noise - 1e-3 * self.problem.floor

    @property
    def freedom(self) -> int:
        """How many noise variances the residual should hold."""
        return max(self.problem.size - 3 * self.size, 1)

    @property
    def explained(self) -> float:
        """The energy that the paths take from the data."""
        return self.problem.energy - self.residual_energy

    @property
    def whole(self) -> float:
        """What shares of the signal refer to: `explained`, but at least one noise variance."""
        return max(self.explained, self.problem.noise)

    @property
    def excess(self) -> float:
        """The residual's energy above that of the noise."""
        return self.residual_energy - self.problem.noise * self.freedom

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

    @cached_property
    def errors(self) -> Errors:
        """What the noise of this subframe alone leaves open."""
        noise = self.problem.noise
        return Errors(covariance(self.system.normal, self.places.spans, noise), np.full(self.size, noise))

    @property
    def gain_variances(self) -> list[float]:
        """Of both parts together."""
        return gain_variances(self.system.coupling, self.system.gram_inverse, self.errors).tolist()

    @cached_property
    def remains(self) -> Remains:
        """What the paths leave of the data."""
        problem = self.problem
        problem.effort.spent += problem.effort.costs.look * (1 + self.size / 8) / 2
        return _examine(problem.data, self.refined.factors, self.gains, len(self.model.frequency_ratios), problem.ridge)

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The squared correlation of each two paths' delay-Doppler responses."""
        gram = self.remains.plane_gram
        return (gram.real**2 + gram.imag**2) / gram.item(0).real ** 2

    def correlations(self, factor: np.ndarray) -> np.ndarray:
        """Of each two paths' responses along one axis, in magnitude."""
        responses = factor[:: len(factor) // self.size, VALUE]
        responses = responses / (np.linalg.norm(responses, axis=1, keepdims=True) + 1e-30)
        return np.abs(responses @ responses.conj().T)

    @property
    def first_excess(self) -> float:
        """The part of the excess that arrives along the first BS path."""
        return self.remains.first_energy - self.problem.noise * (self.problem.tables.size - 3 * self.size)

    @cached_property
    def _without_bins(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = len(self.model.frequency_ratios)
        return without_bins(self.remains, self.refined.factors, nodes, self.problem.tables.channels)

    @property
    def bin_energies(self) -> np.ndarray:
        """Of the residual, in each path's bin of the delay-Doppler plane."""
        return self._without_bins[1]

    @property
    def between_bins(self) -> np.ndarray:
        """The residual without all that lies in those bins."""
        return self._without_bins[0]

    @property
    def residual(self) -> np.ndarray:
        """In which further paths are sought. Where the elements have errors, the paths' own bins are left out."""
        return self.between_bins if self.problem.element_errors and self.size else self.remains.residual

    @property
    def peaks(self) -> np.ndarray:
        """That residual's highest peaks in the delay-Doppler plane."""
        if (kind := bool(self.problem.element_errors)) not in self._peaks:
            self._peaks[kind] = self.problem.peaks_of(self.residual, _PLANE_PEAKS)
        return self._peaks[kind]

    @property
    def leftover(self) -> float:
        """The energy of the highest peak above the noise, or 0 if noise or known misfit could have made it."""
        problem, peaks = self.problem, self.peaks
        highest = peaks.item(PLANE_ENERGY) if len(peaks) else 0.0
        return (
            highest - problem.tables.plane_noise * problem.noise
            if highest > problem.plane_level + problem.misfit_level
            else 0.0
        )


def mean_doppler_hz(paths: np.ndarray, strengths: list[float]) -> float:
    """Of these rows, with these weights."""
    return sum(a * b for a, b in zip(paths[:, DOPPLER].tolist(), strengths, strict=True)) / (sum(strengths) or 1.0)


class Problem:
    """A subframe projected on the symbol vectors of BS paths with the angles `ends`, at a common Doppler.

    A `wide` one is also projected on their slopes, and so can fit those angles.
    """

    element_errors: bool | None = None
    """Whether each path leaves some misfit in its own bin; None until the search has come to ask."""
    anchors: Anchors | None = None
    _found_signal_in_reference = False
    misfit_level = 0.0
    """What a peak in the plane must stand above, besides the noise, since misfit reaches that high."""

    def __init__(self, subframe: Subframe, ends: list[float], doppler_hz: float, *, wide: bool = False) -> None:
        self.subframe, self.tables, self.space = subframe, subframe.tables, subframe.tables.space
        self.ends, self.wide, self.effort = ends, wide, subframe.effort
        tables, self.reduced = self.tables, subframe.reduced(ends, doppler_hz)
        self.most_paths = self.space.most_paths
        basis, self.reference_is_clean = self.reduced.basis, self.reduced.reference_is_clean
        vectors = basis.wide if wide else basis.narrow
        self.data, self.energy = self.reduced.data(vectors), sum(self.reduced.energies[:vectors])
        self.size, self.model = vectors * tables.size, tables.projected_model(basis.vectors[:vectors])
        self.plan = self.space.plan() if wide else self.space.plan((FIRST_BS_PATH, END))
        self.least_noise = max(1e-16 * self.energy / tables.size, 1e-100)
        self.set_noise(self.reduced.projection.reference_energy / tables.size)

    def on(self, subframe: Subframe, ends: list[float], doppler_hz: float, *, wide: bool | None = None) -> "Problem":
        """With what is known of the misfit, on cleaner samples or in another projection."""
        problem = Problem(subframe, ends, doppler_hz, wide=self.wide if wide is None else wide)
        problem.element_errors, problem.misfit_level = self.element_errors, self.misfit_level
        problem.anchors, problem.most_paths = self.anchors, self.most_paths
        problem.reference_is_clean &= not self._found_signal_in_reference
        problem._found_signal_in_reference = self._found_signal_in_reference
        if not problem.reference_is_clean and self.noise < problem.noise:
            problem.set_noise(self.noise)
        return problem

    def like(self, ends: list[float], doppler_hz: float, *, wide: bool) -> "Problem":
        """The same samples in another projection."""
        return self.on(self.subframe, ends, doppler_hz, wide=wide)

    def set_noise(self, noise: float) -> None:
        """Take `noise` as the variance of one value, and derive what scales with it."""
        self.noise = max(noise, self.least_noise)
        self.signal = max(self.energy - self.noise * self.size, 100 * self.noise)
        self.floor = DYNAMIC_RANGE * self.signal
        self.path_price = max(self.space.path_threshold * self.noise, self.floor)
        self.plane_level = self.tables.plane_threshold * self.noise + self.floor
        # How far noise alone moves a fit's excess: both the residual and the noise reference scatter.
        self.excess_std = self.noise * math.sqrt(self.size * (1 + self.size / self.tables.size))
        # A prior of gains as strong as the whole signal: too weak to bias them, but it stops pairs that cancel.
        self.ridge = self.noise / self.signal * min(self.reduced.basis.first_energy + 1e-12, 1.0)

    def tuning(
        self, rough: float = 0.0, least_gain: float = 0.0, *, to_beat: float = math.inf, is_last: bool = False
    ) -> Tuning:
        """For a fit that ends where a step would gain less than `least_gain`, or the share `rough` of the excess."""
        tolerance = max(0.02 * self.noise, _ROUNDING_SHARE * self.signal, least_gain)
        return Tuning(self.ridge, tolerance, rough, self.noise * self.size, MAX_STEPS, to_beat, is_last)

    def refine(self, start: Start, *, rough: float = 0.0, to_beat: float = math.inf) -> Fit:
        """The nearest optimum, or with `rough` a point close to it. It gives up early on a cost that it cannot beat."""
        return self.refine_in(self.model, self.plan, start, self.tuning(rough, to_beat=to_beat))

    def refine_in(self, model: Model, plan: Plan, start: Start, tuning: Tuning, prior: Prior | None = None) -> Fit:
        """The same in another model of these data."""
        paths, effort = len(start.gains), self.effort
        if prior is None and self.anchors and paths and plan is self.plan:
            prior = self.anchors.prior(start.rows, len(start.rows) - paths, plan, self.noise)
        a_pass = effort.of_pass(model, plan, paths, len(start.rows) - paths, self.size)
        if (steps := effort.steps_left(a_pass)) < tuning.max_steps:
            tuning = tuning._replace(max_steps=steps)
        fit = Fit(self, model, _refine(self.data, model, plan, *start, prior or NO_PRIOR, tuning))
        effort.spent += CALL + fit.refined.passes * a_pass
        if self.reference_is_clean and fit.excess < -_DIRTY_SIGMAS * self.excess_std:  # as miswired symbols cause
            self.reference_is_clean, self._found_signal_in_reference = False, True
        if not self.reference_is_clean and fit.residual_energy < self.noise * fit.freedom:
            self.set_noise(fit.residual_energy / fit.freedom)
        return fit

    def peaks_of(self, data: np.ndarray, most: int) -> np.ndarray:
        """The highest peaks in the delay-Doppler plane of what arrives along the first BS path."""
        self.effort.spent += self.effort.costs.look / 2
        return _plane_peaks(data, self.tables.channels, self.space.plane, most)

    def departures(self, bs_row: np.ndarray, paths: np.ndarray, vectors: np.ndarray, *, pairs: bool) -> np.ndarray:
        """`directions.departures`, counted."""
        self.effort.spent += len(paths) * (self.effort.costs.pair_scan if pairs else self.effort.costs.scan)
        return departures(self.tables, bs_row, paths, vectors, pairs=pairs)

    def first_bs_row(self) -> np.ndarray:
        """The first BS path as far as it is known before any search at the RIS."""
        row = self.space.first_bs_row.copy()
        row[END] = self.ends[0]
        return row
