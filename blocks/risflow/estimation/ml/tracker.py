"""Predict, refine, and search only when the residual says so."""

import itertools
import math

import numpy as np

from risflow.estimation.ml import report, search
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.ml.samples import Samples
from risflow.estimation.ml.tables import Tables
from risflow.estimation.ml.tracks import Dynamics, Tracks, carried_over, match
from risflow.model.record import Estimate

# A new path too weak to lift the residual's energy waits at most this many subframes.
SEARCH_EVERY = 16
_SEARCH_SIGMAS = 3.5
_LONGEST_GAP_S = 1.0
# A known path need not stand out from all the places where noise could peak, only from the noise at its own.
_KEEP_THRESHOLD = 7.0


class Tracker:
    """The state of one stream."""

    def __init__(self) -> None:
        self._ids = itertools.count()
        self._tables: Tables | None = None
        self._tracks: Tracks | None = None
        self._bs = (0.0, math.inf)  # phase step and its variance
        self._since_search = 0
        self._tolerated_share = 0.0  # of the signal: what the last search could not explain either
        self._noise = 0.0

    def step(self, tables: Tables, samples: Samples, time_s: float, kept_share: float) -> Estimate:
        """The record of the window that starts at `time_s`."""
        self._adopt(tables)
        predicted, overlap = None, 1.0
        if self._tracks is not None and 0 < (step_s := time_s - self._tracks.time_s) <= _LONGEST_GAP_S:
            predicted = self._tracks.predicted(time_s, self._dynamics, tables.link.slot_period_s)
            self._bs = (self._bs[0], self._bs[1] + self._dynamics.bs_walk * step_s)
            # Windows that overlap share their noise, and must not be counted as new evidence twice.
            overlap = max(tables.link.subframe_period_s / step_s, 1.0)
            problem = Problem(tables, samples, self._bs[0])
            noise = problem.noise * overlap
            fit, tracks, agrees = predicted.fused(problem, predicted.x, predicted.gains * samples.gain_scale, noise)
            self._since_search += 1
            if agrees and self._since_search < SEARCH_EVERY and self._looks_complete(problem, fit):
                bs = report.find_bs_leg(problem, fit)
                if bs.unprojected < 20 * problem.noise + problem.floor:
                    return self._accept(problem, fit, tracks, bs, 0.0, kept_share, overlap)
        else:
            self._bs, fit = (0.0, math.inf), None
        problem = Problem(tables, samples)
        fit = self._search(problem, fit)
        if not search.holds_signal(problem, fit, known=predicted is not None):
            self._tracks = None
            return report.empty_record(problem, fit, kept_share)
        leftover = problem.leftover(fit)
        self._since_search, self._tolerated_share = 0, (1.5 * problem.excess(fit) / problem.signal if leftover else 0.0)
        fit, tracks = self._continue(problem, fit, predicted, time_s, overlap)
        return self._accept(problem, fit, tracks, report.find_bs_leg(problem, fit), leftover, kept_share, overlap)

    def _adopt(self, tables: Tables) -> None:
        """New beams or patterns leave the paths as they are; another grid or other arrays change their units."""
        if tables is not self._tables:
            if self._tables is None or self._tables.dimensions != tables.dimensions:
                self._tracks, self._dynamics = None, Dynamics(tables)
            self._tables = tables

    def _looks_complete(self, problem: Problem, fit: Fit) -> bool:
        tolerated = _SEARCH_SIGMAS * problem.excess_std + self._tolerated_share * problem.signal + problem.floor
        alive = problem.tables.settings.paths != "auto" or fit.strengths.min() > self._keep_price(problem)
        return alive and problem.excess(fit) < tolerated and problem.noise < 1.5 * self._noise * problem.gain_scale**2

    @staticmethod
    def _keep_price(problem: Problem) -> float:
        return max(_KEEP_THRESHOLD * problem.noise, 0.1 * problem.floor)

    def _search(self, problem: Problem, tracked: Fit | None) -> Fit:
        """From the tracked paths if they still explain the bulk; from nothing if that fails."""
        fit = None
        if tracked is not None:
            start = problem.refine(tracked.x, tracked.gains)
            if problem.excess(start) < 0.5 * problem.signal:
                fit = search.descend(problem, start, self._keep_price(problem))
        if fit is None or problem.leftover(fit):
            fresh = search.search(problem)
            fit = fresh if fit is None else min(fit, fresh, key=problem.score)
        return search.settle(problem, fit)

    def _continue(
        self, problem: Problem, fit: Fit, predicted: Tracks | None, time_s: float, overlap: float
    ) -> tuple[Fit, Tracks]:
        """Hand the found paths their ids, and their history unless it contradicts them."""
        if predicted is None:
            predicted = Tracks(time_s, [], np.zeros(2), np.zeros((2, 2)), fit.gains)
        owners = match(predicted, fit, problem.tables)
        ids = [-1] * fit.size
        for path in np.argsort(-abs(fit.gains[:, 0])):
            owner = owners[path]
            ids[path] = next(self._ids) if owner is None else predicted.ids[owner]
        for heirs, noise in ((owners, problem.noise * overlap), ([None] * fit.size, problem.noise)):
            prior = Tracks(time_s, ids, *carried_over(predicted, fit, heirs, self._dynamics), fit.gains)
            fused, tracks, agrees = prior.fused(problem, fit.x, fit.gains, noise)
            if agrees:
                break
        return fused, tracks

    def _accept(
        self, problem: Problem, fit: Fit, tracks: Tracks, bs: report.BsLeg, leftover: float, kept: float, overlap: float
    ) -> Estimate:
        (step, variance), measured = self._bs, bs.variance * overlap
        if (bs.step - step) ** 2 < 25 * (variance + measured) < math.inf:
            share = variance / (variance + measured)
            bs = bs._replace(step=step + share * (bs.step - step), variance=share * measured)
        self._tracks, self._bs = tracks, (bs.step, bs.variance)
        self._noise = problem.noise / problem.gain_scale / problem.gain_scale
        spread = np.ascontiguousarray(tracks.spread[: len(fit.x), : len(fit.x)])
        status = report.status_of(problem, fit, bs, leftover)
        return report.record(problem, fit, spread, bs, tracks.ids, status, kept)
