"""What is reported of a fit that cannot be trusted. Its many false paths would predict the channel worse than none, so
only the paths are kept that stand out from all else in their own bin of the plane."""

import numpy as np

from risflow.estimation.ml import misfit, moves
from risflow.estimation.ml.fit import NO_PATHS, Fit, Start
from risflow.estimation.ml.judge import Verdict
from risflow.kernels.ml.factors import END, VEHICLE_PATH

_MAX_PATHS = 3
_MOST_FALSE_PEAKS = 0.1
_LEAST_RATIO = 1.2  # of a path to all else in its bin; below it, its angle at the vehicle is mostly false
_FURTHER_RATIO = 5.0  # the same for all but the strongest, which have been picked from more places
_POINTS_A_LOBE = 2.0


def trusted_part(fit: Fit, verdict: Verdict) -> Fit:
    """Of a fit that is not `ok`."""
    if verdict.is_hopeless:
        return _credible_from_nothing(fit)
    # In diffuse power, the weaker paths are mostly false peaks among its rays.
    is_diffuse = verdict.reason == "misfit" and verdict.left.is_diffuse
    doubtful = np.flatnonzero(~_are_credible(fit)).tolist() if is_diffuse else []
    return fit.problem.refine(fit.changed(doubtful, NO_PATHS)) if 0 < len(doubtful) < fit.size else fit


def _credible_from_nothing(doubtful: Fit) -> Fit:
    """Greedy from nothing, with the first BS path as it was found, up to the first path that chance could have
    given."""
    problem = doubtful.problem.like(doubtful.problem.ends[:1], doubtful.problem.reduced.doppler_hz, wide=False)
    problem.element_errors, problem.misfit_level = False, 0.0
    fit = problem.refine(Start.of(doubtful.rows[0], NO_PATHS))
    for _ in range(min(doubtful.size, _MAX_PATHS)):
        problem.effort.allow(0.5)
        if (trial := moves.add_path(fit, forced=True, twins=False)) is None:
            break
        if not fit.size:  # the long search may have found a better first path than a look at the grid does
            strongest = doubtful.paths[[np.argmax(doubtful.strengths)]]
            trial = min(trial, problem.refine(fit.changed([], strongest), rough=moves.ROUGH), key=moves.score_of)
        trial = moves.repick_vehicle_angles(trial) or trial
        trial = moves.repick_departures(trial) or trial
        if not _are_credible(trial).all():
            break
        fit = trial
    return fit


def _are_credible(fit: Fit) -> np.ndarray:
    strengths = np.array(fit.strengths)
    ratios = np.where(strengths == strengths.max(), _LEAST_RATIO * (fit.problem.tables.streams > 1), _FURTHER_RATIO)
    return (_false_peaks(fit) < _MOST_FALSE_PEAKS) & (strengths > ratios * fit.bin_energies)


def _false_peaks(fit: Fit) -> np.ndarray:
    """For each path, how many directions would fit as well if its bin held random values: a unit vector takes the
    share s of N of them with probability (1 − s)^(N − 1). The values may be free, or alike over the streams."""
    tables, space, own = fit.problem.tables, fit.problem.space, misfit.path_misfit(fit)
    at_ris = space.departure_points / _POINTS_A_LOBE
    at_vehicle = max(2 * space.spans[VEHICLE_PATH, END] * space.apertures[VEHICLE_PATH, END], 1.0)
    strengths, left = np.array(fit.strengths) + 1e-300, fit.bin_energies
    alike = at_ris * (own.at_ris / (own.at_ris + strengths)) ** (tables.live_half_slots - 1)
    values = tables.live_half_slots * (tables.streams + 2) / 3  # the rays of a cluster are partly alike too
    return alike + at_ris * at_vehicle * (left / (left + strengths)) ** (values - 1)
