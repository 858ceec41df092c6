"""The estimator that ties the stages together."""

import math

import numpy as np

from risflow.errors import hushed
from risflow.estimation.base import Estimator, made_up_subframe
from risflow.estimation.ml import bs_leg, caution, ghosts, judge, misfit, moves, report, search
from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.nuisances import model_tensor
from risflow.estimation.ml.reduce import Subframe, as_samples, prepared, single_values
from risflow.estimation.ml.space import Space, dimensions_of
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracker import Tracker
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.ranges import Unset
from risflow.model.record import Estimate


class MaximumLikelihood(Estimator):
    """All parameters fitted jointly on the whitened tensor, with error bars; it can count the paths and track them."""

    name = "ml"
    can_track = True

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        self._tables: Tables | None = None
        self._tracker: Tracker | None = None
        self._last: judge.Judged | None = None  # of the last record, unless that took no look at a residual

    def check(self, link: LinkSetup) -> None:
        self._tables_for(self.settings.corrected(link))

    def warm_up(self) -> None:
        super().warm_up()
        # The searches that an easy subframe does not reach.
        y, link = made_up_subframe(half_slots=2)
        twin = MaximumLikelihood(self._made_up_settings(paths=3, max_elevation_rad=0.5))
        with hushed():
            twin.estimate(y, link)
        fit = search.search(search.first_problem(Subframe(twin._tables_for(link), as_samples(y, link))))
        ghosts.replaced(fit, ghosts.Cluster([0], 1, 0, []))
        misfit.extra_errors(fit, misfit.Unexplained(1.0, 1.0, 1.0, 1.0))
        model = model_tensor(fit.problem.tables, fit.rows, fit.gains)
        fit.problem.subframe.nuisances.find_common_phases(model, model, 1.0, 1.0)
        moves.drop_path(fit, math.inf)
        if self.settings.max_bs_paths > 1:
            y, link = made_up_subframe(echo=True)
            MaximumLikelihood(self._made_up_settings(max_bs_paths=2)).estimate(y, link)

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def fit_behind(self, record: Estimate) -> Fit | None:
        """The fit that the last record was made from, in whichever ranges; None if that took no look."""
        if self._last is not None and self._last.record is record:
            return self._last.fit
        return self._wide.fit_behind(record) if isinstance(self._wide, MaximumLikelihood) else None

    def _record(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Estimate:
        tables, self._last = self._tables_for(link), None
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
        judged = one_subframe(subframe) if self._tracker is None else self._tracker.step(subframe, time_s)
        self._last, self._hint = judged, judged.hint
        return judged.record

    def _may_lie_outside(self, record: Estimate) -> bool:
        if self._last is None or not self._last.doubted_ranges:
            return False
        settings = self.settings
        is_searched = settings.ris_aoa_rad is None or settings.max_bs_paths > 1
        names = (name for name in self._last.doubted_ranges if is_searched or name != "ris_aoa_range_rad")
        return any(isinstance(getattr(settings, name), Unset) for name in names)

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


def one_subframe(subframe: Subframe) -> judge.Judged:
    """From the samples to their record, with nothing known beforehand."""
    fit = search.with_wanted_count(search.search(search.first_problem(subframe)))
    if not search.holds_signal(fit):
        return judge.empty(fit)
    doubts, is_off = ghosts.doubts_about(fit), ghosts.is_off_at_ris(fit)
    fit, is_tied = bs_leg.settle(fit)
    errors, _, verdict = judge.conclude(fit, None, doubts._replace(is_tied=is_tied) if is_tied else doubts)
    if verdict.reason and subframe.tables.space.settings.paths == "auto":
        doubtful, fit = fit, caution.trusted_part(fit, verdict)
        if not fit.size:
            return judge.Judged(fit, verdict.onto(judge.empty(fit).record), verdict.hint, verdict.doubted_ranges(True))
        errors = errors if fit is doubtful else judge.conclude(fit, None, doubts).errors
    record = verdict.onto(report.record(fit, errors))
    return judge.Judged(fit, record, verdict.hint, verdict.doubted_ranges(is_off))
