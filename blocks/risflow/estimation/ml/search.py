"""The search for the best set of paths: from a coarse fit to whole paths, and then from optimum to optimum."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from risflow.estimation.ml import cleaning, directions, echoes, ghosts, misfit, moves
from risflow.estimation.ml.detect import coarse_fit
from risflow.estimation.ml.fit import NO_PATHS, Fit, Problem, Start, mean_doppler_hz
from risflow.estimation.ml.reduce import Subframe
from risflow.kernels.ml.departures import OWNER, SHARE
from risflow.kernels.ml.factors import COLUMNS, END

_SPARE_PATHS = 3
_POOR_SHARE = 0.1  # of the signal, left by a start
_SAME_BS_ANGLE_RAD = 0.2  # of phase over the aperture
_LEAST_SHARE = 0.75  # of a coarse path's response, that its direction must explain


def first_problem(subframe: Subframe) -> Problem:
    """The projection on what the symbols alone say of the BS's leg."""
    end, doppler_hz = subframe.first_guesses[0]
    return Problem(subframe, [end], doppler_hz)


def search(problem: Problem) -> Fit:
    """From nothing."""
    found = []
    for start in _promising_first(problem):
        found.append(improve(start))
        if problem.effort.is_spent or not ghosts.looks_wrong(found[-1]):
            break
    return min(found, key=moves.score_of)


def _promising_first(problem: Problem) -> Iterator[Fit]:
    """The starts from each guess at the BS's leg. Those that explain little wait for all the others."""
    poor, others = [], (problem.like([end], hz, wide=False) for end, hz in problem.subframe.first_guesses[1:])
    for each in itertools.chain([problem], others):
        for start in _starts(each):
            if start.excess < _POOR_SHARE * start.problem.signal:
                yield start
            else:
                poor.append(start)
    yield from sorted(poor, key=moves.score_of)


def _starts(problem: Problem) -> Iterator[Fit]:
    """The strong paths, once for each direction of the BS at the RIS that could be right, the likeliest first."""
    tables, known, coarse = problem.tables, problem.first_bs_row(), coarse_fit(problem)
    tables.forget_arrival()
    if coarse is None:
        yield problem.refine(Start.of(known, NO_PATHS))
        return
    strengths = coarse.strengths
    for bs_row in directions.bs_rows(tables, known, coarse.paths, coarse.gains, strengths):
        found = problem.departures(bs_row, coarse.paths, coarse.gains, pairs=True).tolist()
        # A path that no direction explains is left for the later moves.
        kept = [row for row in found if row[SHARE] > _LEAST_SHARE or strengths[int(row[OWNER])] == max(strengths)]
        start = Start(np.array([bs_row.tolist(), *(row[:COLUMNS] for row in kept)]), np.zeros((len(kept), 1), complex))
        if tables.link.physical:  # only now are the Dopplers known, which turn the symbols too
            owners = [int(row[OWNER]) for row in kept]
            doppler_hz = mean_doppler_hz(start.rows[1:], [strengths[owner] / owners.count(owner) for owner in owners])
            end = start.rows[0, END] = problem.subframe.bs_angle_near(problem.ends[0], doppler_hz)
            if abs(end - problem.ends[0]) * tables.space.bs.azimuth_aperture > _SAME_BS_ANGLE_RAD:
                problem = problem.like([end], doppler_hz, wide=False)
        yield problem.refine(start, rough=moves.ROUGH)


def _path_limit(problem: Problem) -> int:
    """A fixed count gets spares while the search lasts: a wrong path is best undone once the right one is there."""
    settings = problem.space.settings
    wanted = settings.max_paths if settings.paths == "auto" else settings.paths + _SPARE_PATHS
    return min(wanted, problem.most_paths)


def _descend(fit: Fit, keep_price: float | None) -> Fit:
    """Take moves until none helps."""
    limit, tried_echo_at = _path_limit(fit.problem), 0 if fit.problem.space.settings.max_bs_paths > 1 else math.inf
    for _ in range(4 * limit + 8):
        fit, moved = cleaning.refitted(fit), None
        misfit.measure_noise_between_paths(fit)
        if fit.problem.effort.is_spent and fit.size <= limit:
            break
        if fit.size:
            moved = moves.repick_vehicle_angles(fit) or moves.repick_departures(fit)
            if not moved and fit.size > 1.5 * tried_echo_at:
                moved, tried_echo_at = echoes.add_echo(fit), fit.size
                tried_echo_at = 0 if moved else tried_echo_at
            moved = moved or echoes.drop_echo(fit)
            moved = moved or moves.drop_path(fit, keep_price or fit.problem.path_price, forced=fit.size > limit)
        moved = moved or moves.drop_diffuse(fit)
        if not moved and fit.size < limit:
            moved = moves.add_path(fit)
        if not moved:
            break
        fit = moved
    return fit


def _with_sound_elements(fit: Fit, keep_price: float | None) -> Fit | None:
    """Where every path has a ground bounce, none fits well enough to clear the elements. So go on as if they had no
    errors, and keep the result if it explains all, or nearly all without a new ghost cluster."""
    problem = fit.problem.like(fit.problem.ends, fit.problem.reduced.doppler_hz, wide=fit.problem.wide)
    problem.element_errors, problem.misfit_level = False, 0.0
    trial = _descend(problem.refine(fit.start, rough=moves.ROUGH), keep_price)
    is_no_stranger = not trial.leftover or len(ghosts.suspects(trial)) <= len(ghosts.suspects(fit))
    is_sound = trial.excess < 0.1 * fit.excess and is_no_stranger
    return trial if is_sound and not ghosts.is_haunted(trial) else None


def improve(fit: Fit, keep_price: float | None = None) -> Fit:
    """The best fit within reach of this one. A path stays if it is worth `keep_price`, by default a new one's price."""
    fit = _descend(fit, keep_price)
    if fit.problem.element_errors and fit.problem.space.elevated:
        fit = _with_sound_elements(fit, keep_price) or fit
    for _ in range(_path_limit(fit.problem)):
        found = (cluster for cluster in ghosts.suspects(fit)[:4] if not fit.problem.effort.is_spent)
        trials = (_descend(ghosts.replaced(fit, cluster), keep_price) for cluster in found)
        better = next((trial for trial in trials if trial.beats(fit)), None)
        if better is None:
            break
        fit = better
    return fit


def with_wanted_count(fit: Fit) -> Fit:
    """With as many paths as the settings ask for."""
    problem, wanted = fit.problem, fit.problem.space.settings.paths
    if wanted != "auto" and fit.size < wanted and not holds_signal(fit):  # more paths would only gather more noise
        return fit
    while wanted != "auto" and fit.size not in (0, wanted):
        if fit.size > wanted:
            moved = moves.drop_path(fit, problem.path_price, forced=True)
        else:
            moved = moves.add_path(fit, forced=True)
        if moved is None:
            break
        fit = moved
    return fit


def holds_signal(fit: Fit, *, known: bool = False) -> bool:
    """Whether there are paths that noise would not have given. The first has the shared angles to roam over as well."""
    problem = fit.problem
    threshold = 0.0 if known else problem.space.first_threshold + 3 * (fit.size - 1)
    return fit.size > 0 and fit.explained > threshold * problem.noise
