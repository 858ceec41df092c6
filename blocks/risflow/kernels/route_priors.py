"""All that is believed of a path's route before the vehicle's place is known."""

import math

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.routes import (
    ARRIVAL,
    AZIMUTH,
    CURVATURE,
    DIRECT,
    ELEVATION,
    KINDS,
    LENGTH,
    OTHER,
    PLANE,
    PLANE_FLIPPED,
    POINT,
    POINT_FLIPPED,
    STATES,
    WALL,
    WALLS,
    wrapped,
)

# Each of these is far from sure, and accurate paths overrule it by many nats.
_SIGHT_ODDS = 2.0  # that some path is a line of sight: a RIS is put where it has one
_POINT_SHARE, _PLANE_SHARE, _WALLS_SHARE, _OTHER_SHARE = 0.25, 0.25, 0.2, 0.3  # of the others
_UPRIGHT_SHARE = 0.8  # of planes: the others are the ground and roofs
_FLIPPED_SHARE = 0.25  # of bounces that lie on the other side of the RIS's height than the vehicle
_COPY_SHARE = 0.01  # that a path is a given other one again, at a false delay or as half of an unresolved pair
_EARLY_SHARE = 1e-3  # of paths that are shorter than the line of sight: the estimator's false alarms
_FAINT_SHARE = 0.1  # of the greatest amplitude: a fainter path is neither the line of sight nor proof against it
_CURVATURE_E_FOLDS = 4.0  # over which a curvature spreads that nothing predicts, as from 3 to 150 m


@helper
def _odds_of_a_copy(values: np.ndarray, stds: np.ndarray, path: int, spans: np.ndarray) -> float:
    """How much likelier its angles are as those of a more precise path, than by chance.

    Two rays meet in one point, so paths with the same angles cannot each test the place.
    """
    total = 0.0
    for other in range(len(values)):
        if stds[other, AZIMUTH] < stds[path, AZIMUTH] or (stds[other, AZIMUTH] == stds[path, AZIMUTH] and other < path):
            odds = 1.0
            for j in (AZIMUTH, ELEVATION, ARRIVAL):
                if stds[path, j] and stds[other, j]:
                    gap, variance = values[path, j] - values[other, j], stds[path, j] ** 2 + stds[other, j] ** 2
                    gap = gap if j == ELEVATION else wrapped(gap, spans[j])
                    odds *= spans[j] * math.exp(-gap * gap / (2 * variance)) / math.sqrt(math.tau * variance)
            total += odds
    return total


@kernel
def log_priors_of(
    values: np.ndarray, stds: np.ndarray, amplitudes: np.ndarray, is_magnitude: np.ndarray, is_azimuth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A scene's `log_priors` and `log_densities`. The stronger a path, the likelier it is the line of sight."""
    log_priors, log_densities = np.empty((len(values), KINDS)), np.zeros((len(values), STATES))
    shares, spans, least, total = np.empty(KINDS), np.empty(STATES), 0.0, 0.0
    for amplitude in amplitudes:
        least = max(least, _FAINT_SHARE * amplitude)
    for amplitude in amplitudes:
        total += amplitude * (amplitude >= least)
    spans[AZIMUTH], spans[ELEVATION], spans[ARRIVAL] = math.tau, 1.0, math.tau if is_azimuth else 2.0
    for path in range(len(values)):
        is_faint, is_curved = amplitudes[path] < least, stds[path, CURVATURE] > 0
        # Without a curvature, a wall is one more point.
        point = _POINT_SHARE if is_curved else (_POINT_SHARE + _PLANE_SHARE) * (stds[path, ARRIVAL] > 0)
        plane, flipped = _PLANE_SHARE * is_curved, _FLIPPED_SHARE * is_magnitude[path]
        shares[DIRECT] = 0.0 if is_faint else _SIGHT_ODDS * amplitudes[path] / total
        shares[WALL], shares[WALLS] = plane * _UPRIGHT_SHARE * (stds[path, ELEVATION] > 0), _WALLS_SHARE * is_curved
        shares[POINT], shares[POINT_FLIPPED] = point * (1 - flipped), point * flipped
        shares[PLANE], shares[PLANE_FLIPPED] = (plane - shares[WALL]) * (1 - flipped), (plane - shares[WALL]) * flipped
        shares[OTHER] = 1 - point - plane - shares[WALLS] + _COPY_SHARE * _odds_of_a_copy(values, stds, path, spans)
        spans[CURVATURE] = _CURVATURE_E_FOLDS * (abs(values[path, CURVATURE]) + 2 * stds[path, CURVATURE])
        spans[LENGTH] = 1 / (_OTHER_SHARE if is_faint else _EARLY_SHARE)
        for kind in range(KINDS):
            log_priors[path, kind] = math.log(shares[kind]) if shares[kind] else -np.inf
        for j in range(STATES):
            log_densities[path, j] = -math.log(spans[j]) if stds[path, j] else 0.0
    return log_priors, log_densities
