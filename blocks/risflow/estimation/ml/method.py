"""The estimator that ties the parts together."""

import math

import numpy as np

from risflow.estimation.base import Estimator
from risflow.estimation.ml import report, search
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.ml.samples import Samples, as_samples
from risflow.estimation.ml.tables import Tables, check_sizes
from risflow.estimation.ml.tracker import Tracker
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.ml.errors import covariance
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.signal import pilot_tensor

_MAX_FILL_ROUNDS = 30


class MaximumLikelihood(Estimator):
    """All parameters fitted jointly on the whitened tensor, with error bars; it can count the paths and track them."""

    name = "ml"
    can_track = True

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        self._tables: Tables | None = None
        self._tracker = Tracker() if self.settings.track else None

    def check(self, link: LinkSetup) -> None:
        check_sizes(link, self.settings)

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def _record(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Estimate:
        samples = as_samples(y, link)
        if not samples.scale > 0:
            return Estimate(status="invalid" if math.isnan(samples.scale) else "no_signal")
        if self._tables is None or not self._tables.link.same_as(link):
            self._tables = Tables(link, self.settings)
        self._tables.link = link  # so that the next comparison ends at `is`
        kept_share = 1.0
        if missing is not None:
            samples, kept_share = _fill_holes(self._tables, y, missing), 1 - float(missing.mean())
        if self._tracker is not None:
            return self._tracker.step(self._tables, samples, time_s, kept_share)
        problem = Problem(self._tables, samples)
        return _untracked_record(problem, search.settle(problem, search.search(problem)), kept_share)


def _untracked_record(problem: Problem, fit: Fit, kept_share: float) -> Estimate:
    if not search.holds_signal(problem, fit):
        return report.empty_record(problem, fit, kept_share)
    bs = report.find_bs_leg(problem, fit)
    status = report.status_of(problem, fit, bs, problem.leftover(fit))
    spread = covariance(fit.normal, problem.tables.ranges, problem.noise)
    return report.record(problem, fit, spread, bs, None, status, kept_share)


def _fill_holes(tables: Tables, y: np.ndarray, missing: np.ndarray) -> Samples:
    """Expectation-maximisation: fill the holes from the fit, and fit again until the filling settles.

    A wrong filling looks like weak paths, so each round seeks only those that are stronger than the last change.
    """
    samples, fit = as_samples(y, tables.link), None
    filled, filling = y.astype(np.complex128), np.zeros(np.count_nonzero(missing), complex)
    floor_share = float(missing.mean()) / 2
    for _ in range(_MAX_FILL_ROUNDS):
        problem = Problem(tables, samples, floor_share=floor_share)
        if fit is not None:
            fit = search.descend(problem, problem.refine(fit.x, 0 * fit.gains))
        if fit is None or problem.leftover(fit):
            fit = min(filter(None, (fit, search.search(problem))), key=problem.score)
        fit = problem.refine(fit.x, fit.gains)
        paths = _untracked_record(problem, fit, 1.0).to_paths()
        filled[missing] = refilled = pilot_tensor(tables.link, paths)[missing]
        change = float(np.linalg.norm((refilled - filling) * samples.gain_scale)) ** 2
        samples, filling, floor_share = as_samples(filled, tables.link), refilled, change / problem.signal
        if change < max(problem.noise, 1e-12 * problem.signal):
            break
    return samples
