"""From a fit and its posterior to a record, and to the findings behind it."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from risflow.estimation import report
from risflow.estimation.findings import Findings, Result
from risflow.estimation.holes import five_axes
from risflow.estimation.ml import covariance, posterior
from risflow.estimation.ml.nuisance.phases import turned_back
from risflow.estimation.ml.posterior import Posterior, Weighed
from risflow.estimation.ml.refine import Fit
from risflow.kernels.ml.readout import Errors
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.record import Estimate


class Outcome(NamedTuple):
    """`errors` is None if the record has no paths, or those of a method that gives no error bars."""

    fit: Fit
    errors: Errors | None
    posterior: Posterior | None
    record: Estimate
    was_searched: bool = True

    def result(self, y: np.ndarray, missing: np.ndarray | None) -> Result:
        """For the tensor that was fitted."""
        findings: Callable[[], Findings] = partial(self.findings, y, missing)
        if (found := self.posterior) is None:
            return Result(self.record, findings)
        findings = cache(findings) if found.left.total else findings  # then both the hint and the channel need them
        may_lie_outside = self.was_searched and found.may_lie_outside
        response = self.fit.problem.subframe.response
        return Result(
            self.record, findings, found.left, may_lie_outside, self.was_searched, found.copied_along, response=response
        )

    def findings(self, y: np.ndarray, missing: np.ndarray | None) -> Findings:
        """Of the tensor that was fitted."""
        fit, problem, tables, link = self.fit, self.fit.problem, self.fit.problem.tables, self.fit.problem.tables.link
        subframe, y = problem.subframe, y.reshape(five_axes(link))
        y = subframe.response.undone(y, link)
        if subframe.nuisances is not None and subframe.nuisances.phases_rad is not None:
            y = turned_back(y, subframe.nuisances.phases_rad)
        if any(tables.left_out):
            missing = tables.left_out.mask(link) | (False if missing is None else missing)
        gain_scale, kept = subframe.samples.gain_scale, len(fit.rows) if self.record.paths else fit.bs_paths
        model = tables.tensor_of(fit.rows[:kept], fit.gains[: kept - fit.bs_paths], whole=True) / np.float64(gain_scale)
        missing = None if missing is None else missing.reshape(y.shape)
        # What the evidence has taken for noise is so, though the reference may have measured less by chance.
        is_white = self.posterior is None or not self.posterior.left.total
        noise = max(problem.noise, is_white * fit.residual_energy / fit.freedom)
        noise = report.at_input_scale(noise / subframe.kept_share, gain_scale) or 0.0
        paths = self.record.to_paths()
        if not self.record.paths and self.posterior is not None:  # the BS's leg is known all the same
            paths = report.bs_leg_of(tables.space, fit.rows[0])
        return Findings(
            link,
            tables.space.settings,
            paths,
            model,
            y - model if missing is None else np.where(missing, 0, y - model),
            missing,
            noise * tables.colour @ tables.colour.conj().T,
            problem.noise_is_measured,
            0.0 if self.posterior is None else self.posterior.hidden,
            None if self.errors is None else report.path_covariance(tables, fit.refined, self.errors, gain_scale),
        )


def of(weighed: Weighed, ids: list[int] | None = None) -> Outcome:
    """For a converged fit with paths."""
    fit, errors, _, verdict = weighed
    problem, tables, subframe = fit.problem, fit.problem.tables, fit.problem.subframe
    # Filled holes hold no noise, so less was measured than there is; and they tell nothing.
    if (kept_share := subframe.kept_share) < 1:
        errors = Errors(errors.covariance / kept_share**2, errors.gain_noise / kept_share**2)
    record = report.record(tables, fit.refined, errors, ids, problem.noise / kept_share, subframe.samples.gain_scale)
    record.channel_error_db = to_db(verdict.hidden)
    return Outcome(fit, errors, verdict, verdict.onto(record, problem.space.settings.max_error_db))


def with_paths_of(found: Outcome, paths: Paths) -> Outcome:
    """With another method's own numbers in its record, and without the error bars of an optimum."""
    return found._replace(errors=None, record=report.with_paths(found.record, found.fit.problem.tables.link, paths))


def empty(fit: Fit) -> Outcome:
    """For a tensor in which no path was found, or only such as noise would give."""
    problem, subframe = fit.problem, fit.problem.subframe
    noise = problem.noise * problem.tables.antenna_noise / subframe.kept_share
    record = Estimate(status="no_signal", reason="below_threshold")
    record.noise_variance = report.at_input_scale(noise, subframe.samples.gain_scale)
    if (found := covariance.covariance_of(fit)).left.total < problem.least_excess:
        return Outcome(fit, None, None, record)
    verdict = posterior.without_paths(found)
    record.snr_db = to_db(found.left.total / (problem.noise * problem.tables.size * problem.tables.live_symbols))
    return Outcome(fit, None, verdict, verdict.onto(record, -math.inf))
