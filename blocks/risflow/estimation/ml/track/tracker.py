"""Predict, update, and search only when the residual says so."""

import itertools
import math

import numpy as np

from risflow.estimation.ml import order, outcome, posterior
from risflow.estimation.ml.covariance import Covariance, covariance_of
from risflow.estimation.ml.error_bars import phase_errors, summed
from risflow.estimation.ml.nuisance import cleaning
from risflow.estimation.ml.observation import Subframe
from risflow.estimation.ml.outcome import Outcome
from risflow.estimation.ml.refine import Fit, Problem, mean_doppler_hz
from risflow.estimation.ml.track import births
from risflow.estimation.ml.track.association import owners_of, parted_by_doppler
from risflow.estimation.ml.track.filter import Motion, Tracks, Updated
from risflow.estimation.ml.track.following import Follower, Limits
from risflow.estimation.ml.track.schedule import Schedule
from risflow.estimation.priors import LEFT_SHARE, LEVEL_CHANGE, LONGEST_GAP_S
from risflow.estimation.search.space import Space
from risflow.kernels.ml.evidence import BOTH
from risflow.kernels.ml.factors import TERMINAL
from risflow.kernels.ml.readout import Errors
from risflow.model.link import LinkSetup
from risflow.model.record import Estimate
from risflow.model.response import NO_RESPONSE, Response


class Tracker:
    """The state of one stream. New beams or patterns leave it as it is; other dimensions need a new tracker."""

    def __init__(self, space: Space) -> None:
        self._ids, self._motion, self._schedule = itertools.count(), Motion(space), Schedule(order.work_limit(space))
        self._tracks: Tracks | None = None
        self._link: LinkSetup | None = None
        self._follower: Follower | None = None
        self._extra: Errors | None = None
        self._noise = 0.0  # at the input's scale
        self._noise_factor = 1.0  # how many times the noise the paths seem to stray by, from subframe to subframe
        self._tolerated_share = 0.0  # of the signal: what the last search could not explain either
        self._changed_s = 0.0  # when a path last came or went
        self._bs_odds, self._had_phases = 0.0, False
        self._response = NO_RESPONSE  # the part of the last one that stays

    def retune(self, space: Space, more_agile: float) -> None:
        """Keep the tracks under the space's new settings. The next subframe is checked, and so gets a new verdict."""
        self._motion, self._follower = Motion(space), None
        if self._tracks is not None:
            old = self._tracks.dynamics
            new = old._replace(walks=old.walks * more_agile**2, rate_walks=old.rate_walks * more_agile**2)
            self._tracks = self._tracks._replace(dynamics=new)

    def _overlap(self, link: LinkSetup, time_s: float) -> float | None:
        """How many windows share this one's noise, which must not count as new evidence twice; None without a
        history."""
        if self._tracks is None or not 0 < (step_s := time_s - self._tracks.time_s) <= LONGEST_GAP_S:
            return None
        return max(link.subframe_period_s / step_s, 1.0)

    def follow(self, link: LinkSetup, values: np.ndarray, time_s: float) -> Estimate | None:
        """The record of the window that starts at `time_s`, unless it needs a `step`."""
        if self._follower is None or self._link is None or not self._schedule.next_needs_no_check:
            return None
        if self._tracks is None or (overlap := self._overlap(link, time_s)) is None or not link.same_as(self._link):
            return None
        if (followed := self._follower.step(self._tracks, values, time_s, overlap * self._noise_factor)) is None:
            return None
        (self._tracks, record), self._link = followed, link
        self._schedule.count()
        return record

    def followed(self, subframe: Subframe) -> tuple[Fit, Errors]:
        """The fit and the errors behind the record that `follow` has just given."""
        assert self._tracks is not None
        problem = _problem_of(subframe, self._tracks)
        fit = problem.at(self._tracks.start_on(problem))
        return fit, summed(Errors(self._tracks.state.covariance, fit.errors.gain_noise), self._extra)

    def step(self, subframe: Subframe, time_s: float) -> Outcome:
        """That of the window that starts at `time_s`, after a check of its residual, and a search if need be."""
        link, schedule, predicted = subframe.tables.link, self._schedule, None
        overlap, effort = self._overlap(link, time_s), schedule.effort()
        new_training, self._link = self._link is not None and not link.same_as(self._link), link
        if self._tracks is None or overlap is None:
            fit = births.from_nothing(subframe, effort)
        else:
            schedule.count(new_training=new_training)
            predicted = self._tracks.predicted(time_s)
            fit, tracks, agrees = self._update(subframe, predicted, overlap)
            if not math.isfinite(fit.remains.energy):  # the level has fallen by more than single precision spans
                self._tracks = None
                return self.step(subframe, time_s)
            covariance = covariance_of(fit)
            if new_training:  # what the elements' errors leave is then new as well
                self._noise_factor = 1 + float(covariance.variances.max()) / fit.problem.noise
                tracks = tracks._replace(witnessed=np.full(fit.size, agrees))
            elif agrees and not covariance.left.total:
                parted = parted_by_doppler(fit.problem.space, fit.paths, time_s - self._changed_s)
                predicted, tracks = (each._replace(witnessed=each.witnessed | parted) for each in (predicted, tracks))
            if agrees and not schedule.search_is_due and self._is_complete(fit, new_training):
                return self._accept(fit, covariance, tracks, new_training)
            if not schedule.can_search and fit.excess < (self._tolerated_share + LEFT_SHARE) * fit.problem.signal:
                schedule.put_off()
                self._tolerate(fit)
                return self._accept(
                    fit, covariance, tracks if agrees else tracks.contradicted(), new_training, waits=True
                )
            fit = births.from_tracks(fit, covariance, predicted, effort, self._noise_factor, new_training=new_training)
        if not order.holds_signal(fit := order.with_wanted_count(order.without_cancelling(fit))):
            self._tracks = None
            return outcome.empty(fit)
        if new_training and order.is_plain(fit):
            self._noise_factor = 1.0  # the prediction only lacked some paths
        self._tolerate(fit)
        fit, self._bs_odds = posterior.converged(fit)
        fit, tracks, _ = self._continue(fit, predicted, time_s, overlap or 1.0)
        covariance, changed = covariance_of(fit), predicted is None or set(tracks.ids) != set(predicted.ids)
        schedule.searched(effort, changed=changed, in_vain=covariance.left.total > 0)
        self._changed_s = time_s if changed else self._changed_s
        return self._accept(fit, covariance, tracks, new_training)._replace(was_searched=True)

    def _update(self, subframe: Subframe, predicted: Tracks, overlap: float) -> Updated:
        """The prediction fitted to this subframe, on clean samples."""
        if any(self._response.parts):
            subframe = cleaning.without_response(subframe, self._response)
        problem = _problem_of(cleaning.with_common_phases(subframe) if self._had_phases else subframe, predicted)
        noise = problem.noise * overlap * self._noise_factor
        if problem.subframe.nuisances is None:
            return predicted.updated(problem, noise)
        start = predicted.start_on(problem)
        if not self._had_phases:  # which would take in the error of the predicted Dopplers
            problem = cleaning.beside(problem, start)
        alone = cleaning.cleaned(problem.refine(start))
        return predicted.loosened(alone).updated(
            alone.problem, alone.problem.noise * overlap * self._noise_factor, alone.rows
        )

    def _tolerate(self, fit: Fit) -> None:
        """What this fit leaves shall call for no search."""
        left = max(fit.excess * (fit.excess > fit.problem.least_excess), fit.highest_peak)
        self._tolerated_share = LEVEL_CHANGE * left / fit.problem.signal

    def _limits(self, problem: Problem, least_excess: float) -> Limits:
        least_strength = problem.space.known_threshold * problem.resolution
        return Limits(
            least_excess + self._tolerated_share * problem.signal,
            least_strength if problem.space.settings.paths == "auto" else -1.0,
        )

    def _is_complete(self, fit: Fit, new_training: bool) -> bool:
        problem, gain_scale = fit.problem, fit.problem.subframe.samples.gain_scale
        limits = self._limits(problem, problem.least_excess)
        return (
            fit.excess < limits.most_excess
            # Signal from another angle at the BS could pass for noise.
            and problem.noise < LEVEL_CHANGE * self._noise * gain_scale * gain_scale
            and min(fit.strengths) > limits.least_strength * (self._noise_factor if new_training else 1)
            and bool(self._tolerated_share or not fit.highest_peak)
        )

    def _continue(self, fit: Fit, predicted: Tracks | None, time_s: float, overlap: float) -> Updated:
        """Hand the found paths their ids, and their history unless it contradicts them."""
        problem, first = fit.problem, self._motion.first_state(fit)
        owners: list[int | None] = [None] * len(fit.rows)
        if predicted is not None:
            old = predicted.state.rows, predicted.bs_paths, predicted.variances()
            owners = owners_of(problem.space, fit.rows, fit.bs_paths, *old)
        ids = [-1] * fit.size
        for path in np.argsort(-abs(fit.gains[:, 0])):
            owner = owners[fit.bs_paths + path]
            ids[path] = (
                next(self._ids) if predicted is None or owner is None else predicted.ids[owner - predicted.bs_paths]
            )
        gain_scale, noise = problem.subframe.samples.gain_scale, problem.noise * self._noise_factor
        tracks = Tracks(time_s, ids, first, self._motion.dynamics(fit), gain_scale, problem.witnessed(fit.paths))
        if predicted is not None and any(owners):
            heirs = tracks._replace(state=predicted.carried_over(fit, owners, first))
            if (updated := heirs.loosened(fit).updated(problem, noise * overlap, fit.rows)).agrees:
                return updated
        return tracks.updated(problem, noise)

    def _accept(
        self, fit: Fit, covariance: Covariance, tracks: Tracks, new_training: bool, *, waits: bool = False
    ) -> Outcome:
        problem, nuisances, size = fit.problem, fit.problem.subframe.nuisances, len(fit.refined.unknowns)
        known = tracks.state.covariance[:size, :size].copy()
        weighed = posterior.weighed(fit, covariance, self._bs_odds, known, tracks.witnessed)
        found = outcome.of(weighed, tracks.ids)._replace(was_searched=False)
        self._tracks, self._extra = tracks, weighed.extra
        self._noise = problem.noise / tracks.gain_scale / tracks.gain_scale
        self._had_phases = nuisances is not None and nuisances.phase_variance > 0
        self._response = Response(problem.subframe.response.band)
        if not new_training:  # the elements' errors stay from subframe to subframe, but the rest changes
            changing = float(covariance.variances[BOTH].max()) + phase_errors(fit).quick * max(fit.strengths)
            self._noise_factor = 1 + changing / problem.noise
        limits = self._limits(problem, problem.least_excess_of(fit.bs_paths * problem.tables.size))
        if waits and found.record.reason:  # until the next search there is nothing to lose
            limits = Limits((self._tolerated_share + LEFT_SHARE) * problem.signal, -1.0, is_lenient=True)
        needs_cleaning = problem.space.settings.direct_paths or nuisances is not None or any(problem.tables.left_out)
        self._follower = None if needs_cleaning else Follower(found, self._extra, tracks, limits)
        return found


def _problem_of(subframe: Subframe, tracks: Tracks) -> Problem:
    rows, first = tracks.state.rows, tracks.bs_paths
    doppler_hz = mean_doppler_hz(rows[first:], (abs(tracks.state.gains[:, 0]) ** 2).tolist())
    return Problem(subframe, rows[:first, TERMINAL].tolist(), doppler_hz, wide=True)
