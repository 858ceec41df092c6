"""Stage 5: the order of the model. Of two sets of paths, the one with the greater evidence is taken:

    ln p(Z | paths) = −rᴴC⁻¹r − ln det C − Occam factors

The moves propose in white noise, which is cheap; `covariance.log_odds` decides wherever the residual is not white.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from risflow.estimation.ml import echoes, moves
from risflow.estimation.ml.covariance import accounts_of, covariance_of, is_white, log_odds, white
from risflow.estimation.ml.nuisance.cleaning import cleaned, has_new_nuisance, kept_clean, without_twins
from risflow.estimation.ml.posterior import ALL_FALSE, Posterior, disagreement, weighed
from risflow.estimation.ml.refine import Fit, Start
from risflow.estimation.priors import COARSE_SHARE, LEFT_SHARE, MAX_STEPS, OCCAM_WINDOW, RIVALS, SEARCH_WORK
from risflow.estimation.search.space import Space
from risflow.kernels.ml.evidence import BOTH, PATTERNS, STREAMS


def best_of(starts: Iterable[Fit]) -> Fit:
    """The best fit within reach of these. The first that leaves no doubt ends the search."""
    best = None
    for start in starts:
        fit = improved(start)
        best = fit if best is None or log_odds(fit, best) > 0 else best
        if best.problem.effort.is_spent or not is_doubtful(best):
            break
    assert best is not None
    return best


def is_plain(fit: Fit) -> bool:
    """Whether the paths lie apart and leave only noise. Then white noise has already decided rightly."""
    return fit.remains.crowding < 1 + LEFT_SHARE and is_white(fit)


def is_doubtful(fit: Fit) -> bool:
    """Whether another start might do better: with a peak in the residual, or with paths that may be random."""
    return not is_plain(fit) and bool(fit.highest_peak or _false_groups(fit))


def work_limit(space: Space) -> float:
    """For one search."""
    settings = space.settings
    return SEARCH_WORK * max(settings.max_paths, 0 if settings.paths == "auto" else settings.paths) ** 2


def improved(fit: Fit, window: float = OCCAM_WINDOW) -> Fit:
    """Add paths and take them out until the evidence is against both."""
    fit = _with_echoes(settled(without_twins(fit)))
    for _ in range(MAX_STEPS):
        before = fit
        while grown := _grown(fit, window):
            fit = grown
        if fit is not before and (fit := _with_echoes(grown := fit)) is not grown:
            continue
        if is_plain(fit):
            break
        if (single := without_twins(fit)) is not fit:
            fit = settled(single)
            continue
        # What cannot be a path may hide a weaker one that can.
        while fit.highest_peak and (grown := _grown(fit, 0.0, outside_bins=True)):
            fit = grown
        before = fit
        while simpler := next((each for each in _simpler(fit) if log_odds(each, fit) > 0), None):
            fit = simpler
        # Only a truer path in place of false ones opens the way for more.
        if not fit.beats(before) or fit.problem.effort.is_spent:
            break
    return fit


def _with_echoes(fit: Fit) -> Fit:
    while not fit.problem.effort.is_spent and (found := echoes.add_echo(fit)):
        fit = settled(found)
    return fit


def settled(fit: Fit) -> Fit:
    """After the moves that add no path."""
    for _ in range(MAX_STEPS):
        fit = cleaned(fit)
        is_over = fit.size > moves.path_limit(fit.problem)
        if not fit.size or (fit.problem.effort.is_spent and not is_over):
            break
        if not (moved := moves.reseat(fit) or echoes.drop_echo(fit) or moves.drop_path(fit, forced=is_over)):
            break
        fit = moved
    return fit


def with_candidates(fit: Fit, most: int) -> Fit:
    """With up to `most` paths, of which the new ones need only stand out from the noise."""
    for _ in range(min(most, moves.path_limit(fit.problem)) - fit.size):
        if not fit.highest_peak or (added := moves.add_path(fit)) is None:
            break
        fit = settled(added)
    return fit


def _grown(fit: Fit, window: float, *, outside_bins: bool = False) -> Fit | None:
    """The first fit with more paths that is better. Paths that share a bin may only pay all together, so the search
    goes on through worse fits, within Occam's window."""
    trial = fit
    while trial.size < moves.path_limit(fit.problem) and not fit.problem.effort.is_spent and not moves.is_dense(trial):
        if _is_overfitted(trial) or (added := moves.add_path(trial, outside_bins=outside_bins)) is None:
            break
        if _is_one_of_many(added, trial):
            fit.problem.effort.end()
            break
        trial = settled(added)
        if has_new_nuisance(trial, fit):
            return trial
        if is_plain(trial) and trial.problem.subframe is fit.problem.subframe:
            return trial if trial.beats(fit) else None
        if (odds := log_odds(trial, fit)) > 1:
            return trial
        if odds < 1 - window:
            break
    return None


def _is_one_of_many(added: Fit, fit: Fit) -> bool:
    """Whether the new path is only the strongest ray of the dense part: it is weaker than what lies spread over the
    plane, and all the ever weaker paths that there is room for could not explain what is left. Near the tolerance
    even such rays are worth their time."""
    problem, gained = fit.problem, fit.cost - added.cost
    if problem.prediction is not None or gained * (moves.path_limit(problem) - fit.size) / 2 > fit.excess:
        return False
    if not fit.size or gained > covariance_of(fit).left.dense:
        return False
    return _posterior(fit).avoidable_error / 2 > 10 ** (problem.space.settings.max_error_db / 10)


@lru_cache(maxsize=1)
def _is_overfitted(fit: Fit) -> bool:
    """Whether the paths that share a bin and a beam have more unknowns than the patterns have values, and all
    seem false. More would then explain whatever is left, and tell nothing. A tracker knows more than this."""
    problem, tables = fit.problem, fit.problem.tables
    most = tables.live_half_slots / (tables.live_half_slots - tables.freedom[0])
    if problem.prediction is not None or fit.size <= most or fit.remains.crowding <= most:
        return False
    is_shared = accounts_of(fit, white(fit), problem.resolution).sharing > most
    return is_shared and _posterior(fit).avoidable_error >= ALL_FALSE


def _simpler(fit: Fit) -> Iterator[Fit]:
    """The fits without a path that may be a part of what is random, and with one path for a group that may be."""
    problem = fit.problem
    if not fit.size:
        return
    if (around := covariance_of(fit).around).any():
        for path in moves.weakest_first(fit, problem.space.path_threshold * (around + problem.resolution)):
            yield kept_clean(problem.refine(fit.changed([path])))
    for members in _false_groups(fit)[:RIVALS]:
        if not problem.effort.is_spent:
            yield settled(moves.merged(fit, members))


@lru_cache(maxsize=1)
def _false_groups(fit: Fit) -> list[list[int]]:
    """The groups of paths that may be random along the streams or the patterns, the likeliest first."""
    if fit.size < 2:
        return []
    accounts, found = accounts_of(fit, covariance_of(fit), fit.problem.resolution), {}
    for axis in (STREAMS, PATTERNS, BOTH):
        for odds, members in zip(accounts.odds[axis].tolist(), accounts.groups[axis], strict=True):
            if odds > 0 and members.sum() > 1:
                found[tuple(np.flatnonzero(members).tolist())] = odds
    return [list(members) for members in sorted(found, key=found.__getitem__, reverse=True)]


def chosen(fit: Fit) -> Fit:
    """What to report of a search's result: as many paths as the settings ask for, or those with the least expected
    error."""
    if fit.problem.space.settings.paths != "auto":
        return with_wanted_count(fit)
    while (simpler := without_cancelling(fit := _least_error(fit))) is not fit:
        fit = simpler
    return fit


def without_cancelling(fit: Fit) -> Fit:
    """Without the paths that are stronger than all the signal, and so cancel others, unless the evidence pays for that.

    Such a pair is one path's derivative, which takes in misfit. The gains' prior, whose variance is the signal, would
    stop it; but the ridge weighs that against the noise alone.
    """
    problem = fit.problem
    if problem.space.settings.paths != "auto" or fit.size < 2 or fit.remains.crowding < 1 + LEFT_SHARE or is_white(fit):
        return fit

    def finished(start: Start) -> tuple[Fit, np.ndarray]:
        found = problem.refine_in(problem.model, problem.plan, start, problem.tuning())
        return found, accounts_of(found, white(found), problem.resolution).energies / problem.signal

    grown, shares = finished(fit.start)  # a rough fit stops before the pair is large
    if shares.max() <= 1:
        return fit
    simpler, others = finished(grown.changed([int(shares.argmax())]))
    return without_cancelling(simpler) if log_odds(simpler, grown) > others.sum() - shares.sum() else fit


def _least_error(fit: Fit) -> Fit:
    """A false path predicts worse than none, so those that may be false more often than the false-alarm rate have to
    go. One that holds most of the signal stays: its delay and Doppler are true, and its lobe the likeliest."""
    problem, rate = fit.problem, fit.problem.space.settings.false_alarm_rate
    if not fit.size or is_plain(fit) or (is_white(fit) and not _false_groups(fit)):
        return fit
    if (found := _posterior(fit)).avoidable_error < COARSE_SHARE:
        return fit
    doubtful = np.flatnonzero(found.false_peaks > rate).tolist()
    if not doubtful and fit.remains.crowding < 1 + LEFT_SHARE:
        return fit
    # Without the others, the rest may be in doubt too.
    trial = problem.refine(fit.changed(doubtful))
    if not (doubtful and trial.size) or (error := _posterior(trial).avoidable_error) > 1:
        trial, error = problem.refine(fit.changed(list(range(fit.size)))), 1.0
    while trial.size < max(fit.size - 1, 1) and (added := moves.add_path(trial, forced=True)):
        new = _posterior(added := moves.reseat(added) or added)
        is_most = not trial.size and added.excess < problem.signal / 2
        if not is_most and (new.avoidable_error >= error or new.false_peaks[-1] > rate):
            break
        trial, error = added, new.avoidable_error
    if trial.size:  # picked for its low expected error, which so flatters it
        error = max(error, min(disagreement(trial, fit), 1.0))
    return trial if error < found.avoidable_error else fit


@lru_cache(maxsize=1)
def _posterior(fit: Fit) -> Posterior:
    return weighed(fit, covariance_of(fit)).posterior


def with_wanted_count(fit: Fit) -> Fit:
    """With as many paths as the settings ask for."""
    wanted = fit.problem.space.settings.paths
    if wanted == "auto" or (fit.size < wanted and not holds_signal(fit) and is_white(fit)):
        return fit  # more paths would only gather more noise
    while fit.size != wanted:
        moved = moves.drop_path(fit, forced=True) if fit.size > wanted else moves.add_path(fit, forced=True)
        if moved is None:
            break
        fit = moved
    return fit


def holds_signal(fit: Fit) -> bool:
    """Whether there are paths that noise would not have given. The first has the shared angles to roam over as well."""
    problem = fit.problem
    return fit.size > 0 and (
        problem.prediction is not None or fit.explained > problem.space.first_threshold * problem.noise
    )
