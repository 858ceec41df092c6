"""Predict, refine, and search only when the residual says so."""

import itertools

import numpy as np

from risflow.estimation.ml import bs_leg, cleaning, ghosts, judge, misfit, moves, report, search
from risflow.estimation.ml.fit import NO_PATHS, Fit, Problem, mean_doppler_hz
from risflow.estimation.ml.following import Follower, Limits
from risflow.estimation.ml.reduce import Subframe
from risflow.estimation.ml.space import Space
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracks import Drifts, Tracks, carried_over, match
from risflow.kernels.ml.factors import END
from risflow.kernels.ml.readout import Errors
from risflow.model.record import Estimate

# In subframes. A new path too weak to lift the residual's energy is seen in its plane; a false peak only by a search.
LOOK_EVERY = 8
FIRST_SEARCH_AFTER, LONGEST_SEARCH_AFTER = 4, 128  # after a change, and doubling while searches find nothing new
_SEARCH_SIGMAS = 4.0
_LONGEST_GAP_S = 1.0
# A known path need not stand out from all the places where noise could peak, only from the noise at its own.
_KEEP_THRESHOLD = 7.0
_FADED_SHARE = 0.3
_TOLERANCE = 1.5  # times what the last search left


def _keep_price(problem: Problem) -> float:
    return max(_KEEP_THRESHOLD * problem.noise, 0.1 * problem.floor)


def _faded(fit: Fit, predicted: Tracks) -> list[int]:
    """The paths whose gains have collapsed to what noise could give. One that was always weak is not among them."""
    before = abs(predicted.state.gains[:, 0]) * (fit.problem.subframe.samples.gain_scale / predicted.gain_scale)
    collapsed = (abs(fit.gains[:, 0]) < _FADED_SHARE * before) & (np.array(fit.strengths) < fit.problem.path_price)
    return np.flatnonzero(collapsed).tolist()


def _search(subframe: Subframe, tracked: Fit | None, predicted: Tracks | None) -> Fit:
    """From the tracked paths if they still explain the bulk; from nothing if that fails."""
    problem, found = search.first_problem(subframe), []
    if tracked is not None and predicted is not None:
        going_on = tracked.problem if tracked.bs_paths > 1 else problem
        start = tracked.changed(_faded(tracked, predicted), NO_PATHS)
        if (fit := going_on.refine(start)).excess < 0.5 * problem.signal:
            found.append(search.improve(fit, _keep_price(problem)))
    if not found or ghosts.looks_wrong(found[0]):
        found.append(search.search(problem))
    return search.with_wanted_count(min(found, key=moves.score_of))


class Tracker:
    """The state of one stream. New beams or patterns leave it as it is; other dimensions need a new tracker."""

    def __init__(self, space: Space) -> None:
        self._ids, self._drifts = itertools.count(), Drifts(space)
        self._tracks: Tracks | None = None
        self._tables: Tables | None = None
        self._noise = 0.0  # at the input's scale
        self._since_search, self._search_after = 0, FIRST_SEARCH_AFTER
        self._tolerated_share = 0.0  # of the signal: what the last search could not explain either
        self._doubts, self._had_phases = ghosts.Doubts(), False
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
        since = self._since_search + 1
        if (
            self._follower is None
            or tables is not self._tables
            or since % LOOK_EVERY == 0
            or since >= self._search_after
        ):
            return None
        if self._tracks is None or (overlap := self._overlap(tables, time_s)) is None:
            return None
        if (followed := self._follower.step(self._tracks, values, time_s, overlap * self._unsteadiness)) is None:
            return None
        (self._tracks, record), self._since_search = followed, since
        return record

    def step(self, subframe: Subframe, time_s: float) -> judge.Judged:
        """The record of the window that starts at `time_s`, after a look at its residual, and a search if need be."""
        predicted, fit, overlap = None, None, self._overlap(subframe.tables, time_s)
        if self._tracks is not None and overlap is not None:
            self._since_search += 1
            predicted = self._tracks.predicted(time_s)
            fit, tracks, agrees = self._look(subframe, predicted, overlap)
            if agrees and self._looks_complete(fit) and (self._tolerated_share or not fit.leftover):
                return self._accept(fit, tracks)
        fit = _search(subframe, fit, predicted)
        if not search.holds_signal(fit, known=predicted is not None):
            self._tracks = None
            return judge.empty(fit)
        self._since_search, doubts = 0, ghosts.doubts_about(fit)
        suspicious = ghosts.may_lie_outside(fit)
        left = (
            max(fit.excess, fit.leftover)
            if fit.leftover or fit.excess > _SEARCH_SIGMAS * fit.problem.excess_std
            else 0.0
        )
        self._tolerated_share = _TOLERANCE * left / fit.problem.signal
        fit, tied = bs_leg.settle(fit)
        self._doubts = doubts._replace(is_tied=tied)
        self._tolerated_share = max(self._tolerated_share, _TOLERANCE * fit.excess / fit.problem.signal) * (
            left > 0 or fit.excess > _SEARCH_SIGMAS * fit.problem.excess_std
        )
        fit, tracks = self._continue(fit, predicted, time_s, overlap or 1.0)
        unchanged = predicted is not None and set(tracks.ids) == set(predicted.ids)
        self._search_after = min(2 * self._search_after, LONGEST_SEARCH_AFTER) if unchanged else FIRST_SEARCH_AFTER
        return self._accept(fit, tracks, suspicious)

    def _look(self, subframe: Subframe, predicted: Tracks, overlap: float) -> tuple[Fit, Tracks, bool]:
        """The prediction fitted to this subframe, on clean samples."""
        state, bs_paths = predicted.state, predicted.bs_paths
        doppler_hz = mean_doppler_hz(state.rows[bs_paths:], (abs(state.gains[:, 0]) ** 2).tolist())
        problem = Problem(subframe, state.rows[:bs_paths, END].tolist(), doppler_hz, wide=True)
        if self._had_phases:
            subframe.nuisances.expect_common_phases()
        if subframe.nuisances_if_any is None or not subframe.nuisances.active:
            return predicted.fused(problem, problem.noise * overlap * self._unsteadiness)
        alone = cleaning.refitted(problem.refine(predicted.start_on(problem), rough=moves.ROUGH))
        return predicted.loosened(alone).fused(alone.problem, problem.noise * overlap * self._unsteadiness, alone.rows)

    def _limits(self, problem: Problem, excess_std: float) -> Limits:
        tolerated = _SEARCH_SIGMAS * excess_std + self._tolerated_share * problem.signal + problem.floor
        return Limits(tolerated, _keep_price(problem) if problem.space.settings.paths == "auto" else -1.0)

    def _looks_complete(self, fit: Fit) -> bool:
        problem, gain_scale = fit.problem, fit.problem.subframe.samples.gain_scale
        limits = self._limits(problem, problem.excess_std)
        return (
            self._since_search < self._search_after
            and fit.excess < limits.most_excess
            # Signal from another angle at the BS could pass for noise.
            and problem.noise < 1.5 * self._noise * gain_scale * gain_scale
            and min(fit.strengths) > limits.least_strength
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
        tracks = Tracks(time_s, ids, first, self._drifts.dynamics(fit), problem.subframe.samples.gain_scale)
        if predicted is not None and any(owners):
            heirs = tracks._replace(state=carried_over(predicted, fit, owners, first))
            fused, heirs, agrees = heirs.loosened(fit).fused(
                problem, problem.noise * overlap * self._unsteadiness, fit.rows
            )
            if agrees:
                return fused, heirs
        return tracks.fused(problem, problem.noise)[:2]

    def _accept(self, fit: Fit, tracks: Tracks, suspicious: bool | None = None) -> judge.Judged:
        problem, nuisances = fit.problem, fit.problem.subframe.nuisances_if_any
        outcome = judge.conclude(fit, Errors(tracks.state.spread, np.full(fit.size, problem.noise)), self._doubts)
        self._tables, self._tracks = problem.tables, tracks
        self._noise = problem.noise / tracks.gain_scale / tracks.gain_scale
        self._had_phases = nuisances is not None and nuisances.phase_variance(problem.noise) > 0
        self._unsteadiness = misfit.unsteadiness(fit, outcome.verdict.left)
        limits = self._limits(problem, problem.noise * (2 * problem.tables.size) ** 0.5 * fit.bs_paths)
        is_plain = not (problem.space.settings.direct_paths or (nuisances is not None and nuisances.active))
        self._follower = Follower(fit, tracks, limits, outcome) if is_plain else None
        record = outcome.verdict.onto(report.record(fit, outcome.errors, tracks.ids))
        may_lie_outside = suspicious is not None and (suspicious or outcome.verdict.may_lie_outside)
        return judge.Judged(fit, record, outcome.verdict.hint, may_lie_outside)
