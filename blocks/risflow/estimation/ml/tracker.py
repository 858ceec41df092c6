"""Predict, refine, and search only when the residual says so."""

import itertools

import numpy as np

from risflow.estimation.ml import bs_leg, cleaning, ghosts, judge, misfit, moves, report, search
from risflow.estimation.ml.effort import costs_of
from risflow.estimation.ml.fit import NO_PATHS, Fit, Problem, mean_doppler_hz
from risflow.estimation.ml.following import Follower, Limits
from risflow.estimation.ml.reduce import Subframe
from risflow.estimation.ml.schedule import Schedule
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracks import STEPS, Drifts, Tracks, carried_over, match, proven_since
from risflow.kernels.ml.factors import END
from risflow.kernels.ml.readout import Errors
from risflow.model.record import Estimate

_SEARCH_SIGMAS = 4.0
_LONGEST_GAP_S = 1.0
# A known path need not stand out from all the places where noise could peak, only from the noise at its own.
_KEEP_THRESHOLD = 7.0
_FADED_SHARE = 0.3
_LOST_SHARE = 0.3  # of the signal: a prediction that leaves more is searched anew, credit or not
_BY_CHANCE, _NEW_PATHS = 4.0, 2  # times what is left on a value of its bin; in one search
_CROWDED = 2.5  # paths in a bin, from which a search holds the known ones to their prediction
_TOLERANCE = 1.5  # times what the last search left


def _keep_price(problem: Problem) -> float:
    return max(_KEEP_THRESHOLD * problem.noise, 0.1 * problem.floor)


def _faded(fit: Fit, predicted: Tracks) -> list[int]:
    """The paths whose gains have collapsed to what noise could give. One that was always weak is not among them."""
    before = abs(predicted.state.gains[:, 0]) * (fit.problem.subframe.samples.gain_scale / predicted.gain_scale)
    collapsed = (abs(fit.gains[:, 0]) < _FADED_SHARE * before) & (np.array(fit.strengths) < fit.problem.path_price)
    return np.flatnonzero(collapsed).tolist()


def _going_on(tracked: Fit, predicted: Tracks, new_training: bool) -> Fit:
    """The tracked paths that still hold, as the start of a search."""
    problem, gone = tracked.problem, _faded(tracked, predicted)
    if tracked.bs_paths == 1:
        problem = search.first_problem(problem.subframe)
    if tracked.remains.crowding > _CROWDED:
        problem.anchors = predicted.anchors(problem.space, _strays(tracked) if new_training else 1.0)
    if new_training:
        # New patterns test the paths: a ghost explains no more than chance. Few are added at a time, so that the true
        # ones stand out from what is left, and are not buried under the next ghosts.
        gone += np.flatnonzero(tracked.strengths < _BY_CHANCE * misfit.left_on_a_value(tracked)).tolist()
        problem.most_paths = tracked.size - len(set(gone)) + _NEW_PATHS
    return problem.refine(tracked.changed(gone, NO_PATHS), rough=moves.ROUGH)


def _strays(tracked: Fit) -> float:
    """How many times the noise a prediction leaves under patterns that it was not fitted to."""
    return max(float(misfit.left_on_a_value(tracked).max()) / tracked.problem.noise, 1.0)


def _search(subframe: Subframe, start: Fit | None, new_training: bool) -> Fit:
    """From the tracked paths if they still explain the bulk; from nothing if that fails."""
    found = []
    if start is not None and start.excess < 0.5 * start.problem.signal:
        found.append(search.improve(start, _keep_price(start.problem)))
    else:
        subframe.effort.limit = subframe.effort.costs.limit  # all is lost, whatever it costs
    if not found or (ghosts.looks_wrong(found[0]) and not (new_training or subframe.effort.is_spent)):
        found.append(search.search(search.first_problem(subframe)))
    return search.with_wanted_count(min(found, key=moves.score_of))


class Tracker:
    """The state of one stream. New beams or patterns leave it as it is; other dimensions need a new tracker."""

    def __init__(self, space: Space) -> None:
        self._ids, self._drifts = itertools.count(), Drifts(space)
        self._tracks: Tracks | None = None
        self._tables: Tables | None = None
        self._noise = 0.0  # at the input's scale
        self._schedule = Schedule(costs_of(space))
        self._tolerated_share = 0.0  # of the signal: what the last search could not explain either
        self._is_tied = self._is_lost = self._had_phases = False
        self._unsteadiness = 1.0  # how many times the noise the paths seem to stray by, from subframe to subframe
        self._follower: Follower | None = None

    def _overlap(self, tables: Tables, time_s: float) -> float | None:
        """How many windows share this one's noise, which must not count as new evidence twice; None without a
        history."""
        if self._tracks is None or not 0 < (step_s := time_s - self._tracks.time_s) <= _LONGEST_GAP_S:
            return None
        return max(tables.link.subframe_period_s / step_s, 1.0)

    def follow(self, tables: Tables, values: np.ndarray, time_s: float) -> Estimate | None:
        """The record of the window that starts at `time_s`, unless it needs a `step`."""
        if self._follower is None or tables is not self._tables or not self._schedule.next_needs_no_look:
            return None
        if self._tracks is None or (overlap := self._overlap(tables, time_s)) is None:
            return None
        if (followed := self._follower.step(self._tracks, values, time_s, overlap * self._unsteadiness)) is None:
            return None
        self._tracks, record = followed
        self._schedule.count()
        return record

    def step(self, subframe: Subframe, time_s: float) -> judge.Judged:
        """The record of the window that starts at `time_s`, after a look at its residual, and a search if need be."""
        predicted, fit, overlap, schedule = None, None, self._overlap(subframe.tables, time_s), self._schedule
        new_training = self._tables is not None and not subframe.tables.link.same_as(self._tables.link)
        if self._tracks is not None and overlap is not None:
            schedule.count(new_training=new_training)
            predicted = self._tracks.predicted(time_s, new_training=new_training)
            fit, tracks, agrees = self._look(subframe, predicted, overlap)
            if new_training:
                self._unsteadiness = _strays(fit)
            if agrees and not schedule.search_is_due and self._looks_complete(fit):
                return self._accept(fit, tracks)
            if not schedule.can_search and fit.excess < _LOST_SHARE * fit.problem.signal:
                schedule.put_off()
                self._tolerate(fit)
                return self._accept(fit, tracks if agrees else tracks.doubted(), waits=True)
            if fit.excess < _LOST_SHARE * fit.problem.signal:
                schedule.grant(subframe.effort)
        # Under the same patterns, paths that cannot be trusted would only lead back to themselves.
        goes_on = new_training or not self._is_lost
        start = _going_on(fit, predicted, new_training) if fit and predicted and goes_on else None
        fit = _search(subframe, start, new_training)
        if not search.holds_signal(fit, known=predicted is not None):
            self._tracks = None
            return judge.empty(fit)
        is_off_at_ris, leftover = ghosts.is_off_at_ris(fit), fit.leftover
        if new_training and not leftover and fit.remains.crowding < _CROWDED:
            self._unsteadiness = 1.0  # the prediction only lacked some paths
        fit, self._is_tied = bs_leg.settle(fit)
        self._tolerate(fit, leftover)
        fit, tracks = self._continue(fit, predicted, time_s, overlap or 1.0)
        judged = self._accept(fit, tracks, is_off_at_ris)
        changed = predicted is None or set(tracks.ids) != set(predicted.ids)
        schedule.searched(subframe.effort, changed=changed, lost=self._is_lost and not new_training)
        return judged

    def _tolerate(self, fit: Fit, leftover: float = 0.0) -> None:
        """What this fit leaves shall call for no search."""
        is_left = leftover or fit.excess > _SEARCH_SIGMAS * fit.problem.excess_std
        self._tolerated_share = _TOLERANCE * max(fit.excess, leftover) / fit.problem.signal if is_left else 0.0

    def _look(self, subframe: Subframe, predicted: Tracks, overlap: float) -> tuple[Fit, Tracks, bool]:
        """The prediction fitted to this subframe, on clean samples."""
        state, bs_paths = predicted.state, predicted.bs_paths
        doppler_hz = mean_doppler_hz(state.rows[bs_paths:], (abs(state.gains[:, 0]) ** 2).tolist())
        problem = Problem(subframe, state.rows[:bs_paths, END].tolist(), doppler_hz, wide=True)
        if self._had_phases:
            subframe.nuisances.expect_common_phases()
        if subframe.nuisances_if_any is None or not subframe.nuisances.active:
            noise = problem.noise * overlap * self._unsteadiness
            return predicted.fused(problem, noise, steps=STEPS if self._schedule.can_search else 2)
        start = predicted.start_on(problem)
        if not self._had_phases:  # which would take in the error of the predicted Dopplers
            problem = cleaning.cleaned(problem, start)
        alone = cleaning.refitted(problem.refine(start, rough=moves.ROUGH))
        return predicted.loosened(alone).fused(alone.problem, problem.noise * overlap * self._unsteadiness, alone.rows)

    def _limits(self, problem: Problem, excess_std: float) -> Limits:
        tolerated = _SEARCH_SIGMAS * excess_std + self._tolerated_share * problem.signal + problem.floor
        return Limits(tolerated, _keep_price(problem) if problem.space.settings.paths == "auto" else -1.0)

    def _looks_complete(self, fit: Fit) -> bool:
        problem, gain_scale = fit.problem, fit.problem.subframe.samples.gain_scale
        limits = self._limits(problem, problem.excess_std)
        return (
            fit.excess < limits.most_excess
            # Signal from another angle at the BS could pass for noise.
            and problem.noise < 1.5 * self._noise * gain_scale * gain_scale
            and min(fit.strengths) > limits.least_strength
            and bool(self._tolerated_share or not fit.leftover)
        )

    def _continue(self, fit: Fit, predicted: Tracks | None, time_s: float, overlap: float) -> tuple[Fit, Tracks]:
        """Hand the found paths their ids, and their history unless it contradicts them."""
        problem, first = fit.problem, self._drifts.first_state(fit)
        owners: list[int | None] = [None] * len(fit.rows) if predicted is None else match(predicted, fit)
        ids = [-1] * fit.size
        for path in np.argsort(-abs(fit.gains[:, 0])):
            owner = owners[fit.bs_paths + path]
            ids[path] = (
                next(self._ids) if predicted is None or owner is None else predicted.ids[owner - predicted.bs_paths]
            )
        dynamics, gain_scale = self._drifts.dynamics(fit), problem.subframe.samples.gain_scale
        tracks = Tracks(time_s, ids, first, dynamics, gain_scale, *proven_since(predicted, fit, owners, time_s))
        if predicted is not None and any(owners):
            heirs = tracks._replace(state=carried_over(predicted, fit, owners, first))
            fused, heirs, agrees = heirs.loosened(fit).fused(
                problem, problem.noise * overlap * self._unsteadiness, fit.rows
            )
            if agrees:
                return fused, heirs
        return tracks.fused(problem, problem.noise * self._unsteadiness)[:2]

    def _accept(
        self, fit: Fit, tracks: Tracks, is_off_at_ris: bool | None = None, *, waits: bool = False
    ) -> judge.Judged:
        problem, nuisances = fit.problem, fit.problem.subframe.nuisances_if_any
        doubts = ghosts.doubts_about(fit, tracks.history())._replace(is_tied=self._is_tied)
        outcome = judge.conclude(fit, Errors(tracks.state.spread, np.full(fit.size, problem.noise)), doubts)
        self._tables, self._tracks, self._is_lost = problem.tables, tracks, outcome.verdict.is_hopeless
        self._noise = problem.noise / tracks.gain_scale / tracks.gain_scale
        self._had_phases = nuisances is not None and nuisances.phase_variance(problem.noise) > 0
        if outcome.verdict.reason != "thin_training":  # or else ghosts have taken in what the paths stray by
            self._unsteadiness = misfit.unsteadiness(fit, outcome.verdict.left)
        limits = self._limits(problem, problem.noise * (2 * problem.tables.size) ** 0.5 * fit.bs_paths)
        if waits and outcome.verdict.reason:  # until the next search there is nothing to lose
            limits = Limits(_LOST_SHARE * problem.signal, -1.0, is_lenient=True)
        is_plain = not (problem.space.settings.direct_paths or (nuisances is not None and nuisances.active))
        self._follower = Follower(fit, tracks, limits, outcome) if is_plain else None
        record = outcome.verdict.onto(report.record(fit, outcome.errors, tracks.ids))
        doubted = () if is_off_at_ris is None else outcome.verdict.doubted_ranges(is_off_at_ris)
        return judge.Judged(fit, record, outcome.verdict.hint, doubted)
