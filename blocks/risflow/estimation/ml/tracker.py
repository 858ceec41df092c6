"""Predict, refine, and search only when the residual says so."""

import itertools

import numpy as np

from risflow.estimation.ml import moves, report, search
from risflow.estimation.ml.following import Follower
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.ml.samples import Samples
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracks import Dynamics, Tracks, carried_over, match
from risflow.model.record import Estimate

# In subframes. A new path too weak to lift the residual's energy is seen in its plane; a false peak only by a search.
LOOK_EVERY = 8
SEARCH_EVERY = 4, 128  # after a change, and doubling to this while searches find nothing new
_SEARCH_SIGMAS = 4.0
_LONGEST_GAP_S = 1.0
# A known path need not stand out from all the places where noise could peak, only from the noise at its own.
_KEEP_THRESHOLD = 7.0
_FADED_SHARE = 0.3


def _keep_price(problem: Problem) -> float:
    return max(_KEEP_THRESHOLD * problem.noise, 0.1 * problem.floor)


def _faded(fit: Fit, predicted: Tracks) -> list[int]:
    """The paths whose gains have collapsed to what noise could give. One that was always weak is not among them."""
    before = abs(predicted.gains[:, 0]) * (fit.problem.gain_scale / predicted.gain_scale)
    collapsed = (abs(fit.gains[:, 0]) < _FADED_SHARE * before) & (np.array(fit.strengths) < fit.problem.path_price)
    return np.flatnonzero(collapsed).tolist()


def _search(problem: Problem, tracked: Fit | None, predicted: Tracks | None) -> Fit:
    """From the tracked paths if they still explain the bulk; from nothing if that fails."""
    found = []
    if tracked is not None and predicted is not None:
        start = problem.refine(*tracked.replacing(_faded(tracked, predicted), moves.NO_PATHS))
        if start.excess < 0.5 * problem.signal:
            found.append(search.improve(start, _keep_price(problem)))
    if not found or found[0].leftover or report.looks_wrong(found[0]):
        found.append(search.search(problem))
    return search.settle(min(found, key=moves.score_of))


class Tracker:
    """The state of one stream. New beams or patterns leave it as it is; other dimensions need a new tracker."""

    def __init__(self, tables: Tables) -> None:
        self._ids = itertools.count()
        self._dynamics = Dynamics(tables)
        self._tracks: Tracks | None = None
        self._tables, self._bs = tables, report.BsLeg(*report.UNKNOWN_BS, 0j, 0.0)
        self._bs_time_s = 0.0
        self._noise = 0.0  # at the input's scale
        self._since_search, self._search_after = 0, SEARCH_EVERY[0]
        self._tolerated_share = 0.0  # of the signal: what the last search could not explain either
        self._wrong = False
        self._follower: Follower | None = None

    def step(self, tables: Tables, samples: Samples, time_s: float, kept_share: float) -> Estimate:
        """The record of the window that starts at `time_s`."""
        predicted, fit, overlap, known_bs = None, None, 1.0, report.UNKNOWN_BS
        if self._tracks is not None and 0 < (step_s := time_s - self._tracks.time_s) <= _LONGEST_GAP_S:
            # Windows that overlap share their noise, and must not be counted as new evidence twice.
            overlap = max(tables.link.subframe_period_s / step_s, 1.0)
            self._since_search += 1
            looks = self._since_search % LOOK_EVERY == 0 or tables is not self._tables or kept_share < 1
            if not looks and self._since_search < self._search_after and self._follower is not None:
                followed = self._follower.step(self._tracks, samples, time_s, overlap, self._wrong)
                if followed is not None:
                    self._tracks = followed[0]
                    return followed[1]
            predicted = self._tracks.predicted(time_s, self._dynamics)
            known_bs = self._bs.step, self._bs.variance + self._dynamics.bs_walk * (time_s - self._bs_time_s)
            problem = Problem(tables, samples, self._bs.step)
            fit, tracks, agrees = predicted.fused(problem, predicted.x, problem.noise * overlap)
            if agrees and self._looks_complete(fit) and (self._tolerated_share or not fit.leftover):
                bs = report.find_bs_leg(fit, known_bs, overlap)
                if bs.unprojected < 20 * problem.noise + problem.floor:
                    return self._accept(fit, tracks, bs, kept_share)
        fit = _search(Problem(tables, samples), fit, predicted)
        if not search.holds_signal(fit, known=predicted is not None):
            self._tracks = None
            return report.empty_record(fit, kept_share)
        self._since_search, self._wrong = 0, report.looks_wrong(fit)
        self._tolerated_share = 1.5 * max(fit.excess, fit.leftover) / fit.problem.signal if fit.leftover else 0.0
        fit, tracks = self._continue(fit, predicted, time_s, overlap)
        unchanged = predicted is not None and set(tracks.ids) == set(predicted.ids)
        self._search_after = min(2 * self._search_after, SEARCH_EVERY[1]) if unchanged else SEARCH_EVERY[0]
        return self._accept(fit, tracks, report.find_bs_leg(fit, known_bs, overlap), kept_share)

    def _limits(self, problem: Problem) -> tuple[float, float]:
        """The greatest excess, and the least strength of a path, that call for no search."""
        tolerated = _SEARCH_SIGMAS * problem.excess_std + self._tolerated_share * problem.signal + problem.floor
        return tolerated, _keep_price(problem) if problem.space.settings.paths == "auto" else -1.0

    def _looks_complete(self, fit: Fit) -> bool:
        problem = fit.problem
        most_excess, least_strength = self._limits(problem)
        return (
            self._since_search < self._search_after
            and fit.excess < most_excess
            # Signal from another angle at the BS would pass for noise.
            and problem.noise < 1.5 * self._noise * problem.gain_scale * problem.gain_scale
            and min(fit.strengths) > least_strength
        )

    def _continue(self, fit: Fit, predicted: Tracks | None, time_s: float, overlap: float) -> tuple[Fit, Tracks]:
        """Hand the found paths their ids, and their history unless it contradicts them."""
        problem, noise = fit.problem, fit.problem.noise
        if predicted is None:
            predicted = Tracks(time_s, [], np.zeros(2), np.zeros((2, 2)), fit.gains, problem.gain_scale)
        owners = match(predicted, fit)
        ids = [-1] * fit.size
        for path in np.argsort(-abs(fit.gains[:, 0])):
            owner = owners[path]
            ids[path] = next(self._ids) if owner is None else predicted.ids[owner]
        nobody: list[int | None] = [None] * fit.size
        for heirs, counted_noise in ((owners, noise * overlap), (nobody, noise)):
            state = carried_over(predicted, fit, heirs, self._dynamics)
            fused, tracks, agrees = Tracks(time_s, ids, *state, fit.gains, problem.gain_scale).fused(
                problem, fit.x, counted_noise
            )
            if agrees:
                break
        return fused, tracks

    def _accept(self, fit: Fit, tracks: Tracks, bs: report.BsLeg, kept_share: float) -> Estimate:
        self._tables, self._tracks = fit.problem.tables, tracks
        self._bs, self._bs_time_s = report.BsLeg(*bs[:4]), tracks.time_s
        self._noise = fit.problem.noise / fit.problem.gain_scale / fit.problem.gain_scale
        self._follower = Follower(fit, self._bs, self._dynamics, self._limits(fit.problem)) if kept_share == 1 else None
        return report.record(fit, tracks.spread, bs, tracks.ids, self._wrong, kept_share)
