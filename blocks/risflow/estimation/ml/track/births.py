"""A tracker's search: paths are born and die by the same evidence as from cold, with the prediction as a prior."""

import numpy as np

from risflow.estimation.ml import initialise, order
from risflow.estimation.ml.covariance import Covariance, log_odds
from risflow.estimation.ml.observation import Subframe
from risflow.estimation.ml.refine import Effort, Fit, Problem
from risflow.estimation.ml.track.association import Prediction
from risflow.estimation.ml.track.filter import Tracks
from risflow.estimation.priors import LEFT_SHARE, RIVALS


def from_tracks(
    tracked: Fit, covariance: Covariance, predicted: Tracks, effort: Effort, noise_factor: float, *, new_training: bool
) -> Fit:
    """From the tracked paths, and from nothing as well if under the same patterns they only lead back to themselves."""
    subframe, space, first = tracked.problem.subframe, tracked.problem.space, predicted.bs_paths
    is_witness = predicted.witnessed | new_training
    rows, variances = predicted.state.rows[first:], predicted.variances()[first:]
    prediction = Prediction(space, rows, variances, is_witness, tracked.remains.crowding > 2 + LEFT_SHARE, noise_factor)
    angles, doppler_hz = tracked.problem.bs_angles, tracked.problem.projected.doppler_hz
    if first == 1:
        angles, doppler_hz = [subframe.first_guesses[0][0]], subframe.first_guesses[0][1]
    problem = Problem(subframe, angles, doppler_hz, wide=first > 1, effort=effort, prediction=prediction)
    gone = _faded(tracked, predicted) + (_refuted(tracked, covariance) if new_training else [])
    start = problem.refine(tracked.changed(gone))
    if new_training and start.size and start.excess < start.problem.signal / 2:
        # The next subframe's patterns tell more than a search of this one could. They bear out or refute a few new
        # paths at a time, which is all that a crowded bin can take before false ones bury the true.
        fit = order.settled(start) if prediction.holds_paths else order.improved(start, 0.0)
        return order.with_candidates(fit, start.size + RIVALS // 2)
    # Where this sticks, a start from nothing is quicker than a way through worse fits, and gets most of the effort.
    whole, effort.limit = effort.limit, LEFT_SHARE * effort.limit
    fit = order.improved(start, 0.0)
    is_stuck, effort.limit = effort.is_spent, whole
    if is_stuck or not fit.size or fit.excess > fit.problem.signal / 2 or order.is_doubtful(fit):
        cold = order.best_of(initialise.starts(subframe, effort))
        fit = cold if log_odds(cold, fit) > 0 else fit
    return fit


def from_nothing(subframe: Subframe, effort: Effort) -> Fit:
    """With no tracks yet."""
    return order.best_of(initialise.starts(subframe, effort))


def _faded(fit: Fit, predicted: Tracks) -> list[int]:
    """The paths whose gains have collapsed to what noise could give. One that was always weak is not among them."""
    problem, before = fit.problem, abs(predicted.start_on(fit.problem).gains[:, 0])
    is_weak = np.array(fit.strengths) < problem.space.path_threshold * problem.resolution
    return np.flatnonzero((abs(fit.gains[:, 0]) < LEFT_SHARE * before) & is_weak).tolist()


def _refuted(fit: Fit, covariance: Covariance) -> list[int]:
    """The paths that explain less of new patterns than chance does on average. One that is lucky is tested again."""
    return np.flatnonzero(fit.strengths < covariance.around + fit.problem.resolution).tolist()
