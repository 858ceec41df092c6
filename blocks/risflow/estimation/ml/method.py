"""The estimator that ties the stages together."""

import math

import numpy as np

from risflow.estimation.base import Estimator, made_up_subframe
from risflow.estimation.ml import bs_leg, ghosts, judge, moves, report, search
from risflow.estimation.ml.fit import Fit, Start
from risflow.estimation.ml.reduce import Subframe, as_samples, single_values
from risflow.estimation.ml.space import Space, dimensions_of
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracker import Tracker
from risflow.estimation.settings import EstimatorSettings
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
        self._tracker: Tracker | None = None

    def check(self, link: LinkSetup) -> None:
        Space(self.settings.corrected(link), self.settings)

    def warm_up(self) -> None:
        super().warm_up()
        # The searches that an easy subframe does not reach.
        y, link = made_up_subframe(half_slots=2)
        twin = MaximumLikelihood(EstimatorSettings(paths=3, max_elevation_rad=0.5))
        twin.estimate(y, link)
        fit = search.search(search.first_problem(Subframe(twin._tables_for(link), as_samples(y, link))))
        ghosts.replaced(fit, ghosts.Cluster([0], 1))

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def _record(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Estimate:
        tables = self._tables_for(link)
        if self._tracker is not None and missing is None:
            record = self._tracker.follow(tables, single_values(y, link), time_s)
            if record is not None:
                return record
        samples = as_samples(y, link)
        if not samples.scale > 0:
            return Estimate(status="invalid" if math.isnan(samples.scale) else "no_signal")
        subframe, kept_share = Subframe(tables, samples), 1.0
        if missing is not None:
            subframe, kept_share = _fill_holes(subframe.tables, y, missing), 1 - float(missing.mean())
        if self._tracker is not None:
            return self._tracker.step(subframe, time_s, kept_share)
        return _untracked_record(search.with_wanted_count(search.search(search.first_problem(subframe))), kept_share)

    def _tables_for(self, link: LinkSetup) -> Tables:
        tables = self._tables
        if tables is not None and tables.link is link:
            return tables
        if tables is None or tables.space.dimensions != dimensions_of(link):
            tables = Tables(link, Space(link, self.settings))
            self._tracker = Tracker(tables.space) if self.settings.track else None
        elif not tables.link.same_as(link):
            tables = Tables(link, tables.space)
        self._tables, tables.link = tables, link  # so that the next comparison ends at `is`
        return tables


def _untracked_record(fit: Fit, kept_share: float) -> Estimate:
    if not search.holds_signal(fit):
        return judge.empty_record(fit, kept_share)
    wrong = judge.looks_wrong(fit)
    fit, ambiguous = bs_leg.settle(fit)
    record = report.record(fit, fit.errors, None, kept_share)
    if wrong or ambiguous or judge.leaves_signal(fit):
        record.status = "poor_fit"
    return record


def _fill_holes(tables: Tables, y: np.ndarray, missing: np.ndarray) -> Subframe:
    """Expectation-maximisation: fill the holes from the fit, and fit again until the filling settles.

    A wrong filling looks like weak paths, so each round seeks only those that are stronger than the last change.
    """
    subframe, fit = Subframe(tables, as_samples(y, tables.link)), None
    filled, filling = y.astype(np.complex128), np.zeros(np.count_nonzero(missing), complex)
    floor_share = float(missing.mean()) / 2
    for _ in range(_MAX_FILL_ROUNDS):
        problem = search.first_problem(subframe, floor_share)
        if fit is not None:
            fit = search.improve(problem.refine(Start(fit.rows, 0 * fit.gains)))
        if fit is None or fit.leftover:
            fit = min(filter(None, (fit, search.search(problem))), key=moves.score_of)
        paths = _untracked_record(fit, 1.0).to_paths()
        filled[missing] = refilled = pilot_tensor(tables.link, paths)[missing]
        change = float(np.linalg.norm((refilled - filling) * subframe.samples.gain_scale)) ** 2
        subframe, filling, floor_share = (
            Subframe(tables, as_samples(filled, tables.link)),
            refilled,
            change / problem.signal,
        )
        if change < max(problem.noise, 1e-12 * problem.signal):
            break
    return subframe
