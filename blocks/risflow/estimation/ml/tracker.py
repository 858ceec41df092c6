"""Predict, refine, and search only when the residual says so."""

import itertools

import numpy as np

from risflow.estimation.ml import bs_leg, judge, moves, report, search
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
        start = tracked.changed(_faded(tracked, predicted), NO_PATHS)
        if (fit := problem.refine(start)).excess < 0.5 * problem.signal:
            found.append(search.improve(fit, _keep_price(problem)))
    if not found or found[0].leftover or judge.looks_wrong(found[0]):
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
        self._wrong = False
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
        if (followed := self._follower.step(self._tracks, values, time_s, overlap, self._wrong)) is None:
            return None
        (self._tracks, record), self._since_search = followed, since
        return record

    def step(self, subframe: Subframe, time_s: float, kept_share: float) -> Estimate:
        """The record of the window that starts at `time_s`, after a look at its residual, and a search if need be."""
        predicted, fit, overlap = None, None, self._overlap(subframe.tables, time_s)
        if self._tracks is not None and overlap is not None:
            self._since_search += 1
            predicted = self._tracks.predicted(time_s)
            rows, gains = predicted.state.rows, predicted.state.gains
            doppler_hz = mean_doppler_hz(rows[predicted.bs_paths :], (abs(gains[:, 0]) ** 2).tolist())
            problem = Problem(subframe, rows[: predicted.bs_paths, END].tolist(), doppler_hz, wide=True)
            fit, tracks, agrees = predicted.fused(problem, problem.noise * overlap)
            if agrees and self._looks_complete(fit) and (self._tolerated_share or not fit.leftover):
                return self._accept(fit, tracks, kept_share)
        fit = _search(subframe, fit, predicted)
        if not search.holds_signal(fit, known=predicted is not None):
            self._tracks = None
            return judge.empty_record(fit, kept_share)
        self._since_search, self._wrong = 0, judge.looks_wrong(fit)
        self._tolerated_share = 1.5 * max(fit.excess, fit.leftover) / fit.problem.signal if fit.leftover else 0.0
        fit, ambiguous = bs_leg.settle(fit)
        self._wrong |= ambiguous
        fit, tracks = self._continue(fit, predicted, time_s, overlap or 1.0)
        unchanged = predicted is not None and set(tracks.ids) == set(predicted.ids)
        self._search_after = min(2 * self._search_after, LONGEST_SEARCH_AFTER) if unchanged else FIRST_SEARCH_AFTER
        return self._accept(fit, tracks, kept_share)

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
            fused, heirs, agrees = heirs.fused(problem, problem.noise * overlap, fit.rows)
            if agrees:
                return fused, heirs
        return tracks.fused(problem, problem.noise)[:2]

    def _accept(self, fit: Fit, tracks: Tracks, kept_share: float) -> Estimate:
        problem = fit.problem
        self._tables, self._tracks = problem.tables, tracks
        self._noise = problem.noise / tracks.gain_scale / tracks.gain_scale
        limits = self._limits(problem, problem.noise * (2 * problem.tables.size) ** 0.5 * fit.bs_paths)
        self._follower = Follower(fit, tracks, limits) if kept_share == 1 else None
        record = report.record(
            fit, Errors(tracks.state.spread, np.full(fit.size, problem.noise)), tracks.ids, kept_share
        )
        if self._wrong or judge.leaves_signal(fit):
            record.status = "poor_fit"
        return record
