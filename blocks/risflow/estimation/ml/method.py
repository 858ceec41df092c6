"""The stages in order."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from risflow.errors import hushed
from risflow.estimation import report
from risflow.estimation.base import Estimator
from risflow.estimation.findings import Findings, Result
from risflow.estimation.ml import covariance, initialise, moves, order, outcome, posterior
from risflow.estimation.ml.nuisance import cleaning, phases
from risflow.estimation.ml.observation import Subframe, as_samples, single_values
from risflow.estimation.ml.outcome import Outcome
from risflow.estimation.ml.refine import Effort, Fit, Problem, Start, mean_doppler_hz
from risflow.estimation.ml.track.tracker import Tracker
from risflow.estimation.rehearsal import made_up_subframe
from risflow.estimation.search.tables import Tables, tables_for
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.lanes import PACK
from risflow.kernels.ml.directions import store_units
from risflow.kernels.ml.factors import TERMINAL
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate


def one_subframe(subframe: Subframe) -> Outcome:
    """From the samples to their record, with nothing known beforehand."""
    starts = initialise.starts(subframe, Effort(order.work_limit(subframe.tables.space)))
    found = order.chosen(likeliest := order.best_of(starts))
    if not order.holds_signal(found):
        return outcome.empty(found)
    fit, bs_odds = posterior.converged(found)
    random_parts = covariance.white(fit) if covariance.is_white(found) else covariance.covariance_of(fit)
    weighed = posterior.weighed(fit, random_parts, bs_odds)
    if found is not likeliest and subframe.tables.space.settings.paths == "auto":
        # These paths were picked for their low expected error, which so flatters them. The likeliest ones were not.
        weighed = weighed._replace(posterior=weighed.posterior.no_less_than(posterior.disagreement(found, likeliest)))
    return outcome.of(weighed)


def outcome_of(tables: Tables, y: np.ndarray, missing: np.ndarray | None, paths: Paths) -> Outcome:
    """The same for the paths of any other method, which stay as they are."""
    samples = as_samples(y, tables.link)
    start = Start(*report.rows_of(tables, paths, samples.gain_scale))
    first = len(start.rows) - len(paths)
    angles = start.rows[:first, TERMINAL].tolist()
    doppler_hz = mean_doppler_hz(start.rows[first:], (np.abs(start.gains[:, 0]) ** 2).tolist())
    subframe = cleaning.prepared(tables, samples, missing, (angles[0], doppler_hz))
    start = start._replace(gains=start.gains * (tables.gain_unit / subframe.tables.gain_unit))
    problem = cleaning.beside(Problem(subframe, angles, doppler_hz, wide=True), start)
    fit = cleaning.with_noise_between_paths(problem.at(start))
    random_parts = covariance.covariance_of(fit)
    # Each path that is fitted to pure noise gathers about as much as a new one needs.
    if (
        not fit.size
        or fit.problem.signal <= fit.size * tables.space.first_threshold * fit.problem.noise + fit.problem.least_excess
    ):
        return outcome.empty(fit)
    return outcome.with_paths_of(outcome.of(posterior.weighed(fit, random_parts)), paths)


class MaximumLikelihood(Estimator):
    """All parameters fitted jointly on the whitened tensor, with error bars; it can count the paths and track them."""

    name = "ml"
    can_track = True

    def __init__(self, settings: EstimatorSettings | None = None) -> None:
        super().__init__(settings)
        self._tracker: Tracker | None = None
        self._outcome: Outcome | None = None  # of the last subframe that was not just followed

    def check(self, link: LinkSetup) -> None:
        if self._compresses(link := self.settings.corrected(link)):
            link = replace(link, ris_patterns=link.ris_patterns[:, : link.ris_cells + 1])
        self._tables_for(link)

    def warm_up(self) -> None:
        super().warm_up()
        # The searches that an easy subframe does not reach.
        y, link = made_up_subframe(half_slots=2)
        twin = MaximumLikelihood(self._made_up_settings(paths=3, max_elevation_rad=0.5))
        with hushed():
            twin.estimate(y, link)
        assert twin._outcome is not None
        fit = twin._outcome.fit
        moves.drop_path(moves.merged(fit, [0]), forced=True)
        moves.add_path(fit, forced=True, outside_bins=True)
        moves.weakest_first(fit, math.inf)
        crowded = fit.problem.at(fit.changed([], fit.paths))
        posterior.weighed(crowded, covariance.at_places(crowded, fit.paths, 1.0))
        model = fit.problem.tables.tensor_of(fit.rows, fit.gains)
        phases.shows_phases(model, model, 1.0, 1.0)
        store_units(np.ones((1, 1, 1), np.complex64), 1, np.empty((1, 1, 1, PACK), np.float32))  # for a large ring
        if self.settings.max_bs_paths > 1:
            MaximumLikelihood(self._made_up_settings(max_bs_paths=2)).estimate(*made_up_subframe(echo=True))

    def _retune(self, **values: float) -> None:
        agility = self.settings.track_agility
        super()._retune(**values)
        if self._tracker is not None and self._tables is not None:
            self._tracker.retune(self._tables.space, self.settings.track_agility / agility)

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def fit_behind(self, record: Estimate) -> Fit | None:
        """The fit that the last record was made from, in whichever ranges; None if that was just followed."""
        if self._outcome is not None and self._outcome.record is record:
            return self._outcome.fit
        return self._wide.fit_behind(record) if isinstance(self._wide, MaximumLikelihood) else None

    def _result(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        tables = self._tables_for(link)
        if self._tracker is not None and missing is None:
            record = self._tracker.follow(link, single_values(y, link), time_s)
            if record is not None:
                return Result(record, partial(self._followed, y, record))
        samples = as_samples(y, link)
        if math.isnan(samples.scale):
            return Result(Estimate(status="invalid", reason="not_finite"))
        if not samples.scale:
            return self._silence(y, link)
        subframe = cleaning.prepared(tables, samples, missing)
        self._outcome = one_subframe(subframe) if self._tracker is None else self._tracker.step(subframe, time_s)
        return self._outcome.result(y, missing)

    def _followed(self, y: np.ndarray, record: Estimate) -> Findings:
        assert self._tracker is not None
        assert self._outcome is not None
        tables = self._outcome.fit.problem.tables
        fit, errors = self._tracker.followed(Subframe(tables, as_samples(y, tables.link)))
        return self._outcome._replace(fit=fit, errors=errors, record=record).findings(y, None)

    def _tables_for(self, link: LinkSetup) -> Tables:
        last, tables = self._tables, tables_for(link, self.settings, self._tables)
        if last is None or last.space is not tables.space:
            tables.space.check()
            self._tracker = Tracker(tables.space) if self.settings.track else None
        self._tables = tables
        return tables
