"""The estimator that ties the stages together."""

import math

import numpy as np

from risflow.errors import hushed
from risflow.estimation.base import Estimator, made_up_subframe
from risflow.estimation.ml import bs_leg, ghosts, judge, misfit, report, search
from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.nuisances import model_tensor
from risflow.estimation.ml.reduce import Subframe, as_samples, prepared, single_values
from risflow.estimation.ml.space import Space, dimensions_of
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracker import Tracker
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate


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
        with hushed():
            twin.estimate(y, link)
        fit = search.search(search.first_problem(Subframe(twin._tables_for(link), as_samples(y, link))))
        ghosts.replaced(fit, ghosts.Cluster([0], 1, 0))
        misfit.extra_errors(fit, misfit.Unexplained(1.0, 1.0, 1.0, 1.0))
        model = model_tensor(fit.problem.tables, fit.rows, fit.gains)
        fit.problem.subframe.nuisances.find_common_phases(model, model, 1.0)
        if self.settings.max_bs_paths > 1:
            y, link = made_up_subframe(echo=True)
            MaximumLikelihood(EstimatorSettings(max_bs_paths=2)).estimate(y, link)

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def _record(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Estimate:
        tables = self._tables_for(link)
        if self._tracker is not None and missing is None:
            record = self._tracker.follow(tables, single_values(y, link), time_s)
            if record is not None:
                return record
        samples = as_samples(y, link)
        if math.isnan(samples.scale):
            return Estimate(status="invalid", reason="not_finite")
        if not samples.scale:
            return Estimate(status="no_signal", reason="silence")
        subframe = prepared(tables, samples, missing)
        if self._tracker is not None:
            return self._tracker.step(subframe, time_s)
        return one_subframe(subframe)[1]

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


def one_subframe(subframe: Subframe) -> tuple[Fit, Estimate]:
    """From the samples to their fit and its record, with nothing known beforehand."""
    fit = search.with_wanted_count(search.search(search.first_problem(subframe)))
    if not search.holds_signal(fit):
        return fit, judge.empty_record(fit)
    crowded = ghosts.is_too_crowded(fit)
    fit, tied = bs_leg.settle(fit)
    outcome = judge.conclude(fit, fit.errors, crowded or tied)
    return fit, outcome.verdict.onto(report.record(fit, outcome.errors))
