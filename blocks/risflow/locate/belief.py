"""What the user knows of the vehicle, as a prior and as limits; and the one place that a fit's ends come to."""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.geometry import Prior
from risflow.kernels.routes import CLOCK, CURVATURE, ELEVATION, HEADING, STATES
from risflow.locate.scene import MeasuredPaths, Reader
from risflow.locate.search import SIGMAS, Fit, searched
from risflow.locate.settings import LocatorSettings
from risflow.model.link import SPEED_OF_LIGHT_MPS
from risflow.model.paths import wrap_angle

EXACT_M = 1e-6
"""The standard deviation of what is known exactly."""

_TOLERANCE_STDS = 2.0  # in a stated tolerance
_OUTSIDE_SHARE = 0.05  # what the 95% ellipse may leave out
_EXACT_ODDS = 10.0  # of a stated height: it stands until the paths speak strongly against it
_SURE_RAD = 0.2  # a heading that is less sure is not told
_MOST = 2 / 3  # of the probability, that must lie at one place


class Belief(NamedTuple):
    """A state with its covariance, and the fit that names its paths."""

    fit: Fit
    state: np.ndarray
    covariance: np.ndarray
    log_evidence: float
    is_fixed: bool = True
    has_heading: bool = True

    @property
    def error_m(self) -> float:
        """Root mean square, over the ground."""
        return math.sqrt(self.covariance[0, 0] + self.covariance[1, 1])


class Knowledge:
    """Places count from the RIS."""

    def __init__(self, settings: LocatorSettings, reader: Reader) -> None:
        self._settings, self._has_magnitudes = settings, reader.has_magnitudes
        height_m, heading_rad = settings.antenna_height_m, settings.heading_rad
        self._rise_m = None if height_m == "unknown" else height_m - settings.ris_position_m[2]
        self.heading_rad = None if heading_rad == "unknown" else heading_rad + reader.axis_rad

    def prior(self, paths: MeasuredPaths, *, with_clock: bool) -> Prior:
        """With no elevation to tell otherwise, the antenna is at its stated height, or else level with the RIS."""
        settings, stds = self._settings, np.full(STATES, np.inf)
        if not paths.scene.stds[:, ELEVATION].any():
            stds[2] = EXACT_M
        elif self._rise_m is not None:
            stds[2] = settings.height_tolerance_m / _TOLERANCE_STDS
        if self.heading_rad is not None:
            stds[HEADING] = settings.heading_tolerance_rad / _TOLERANCE_STDS
        if with_clock:
            stds[CLOCK] = max(settings.clock_std_s * SPEED_OF_LIGHT_MPS, EXACT_M)
        return Prior(np.array([0.0, 0.0, self._rise_m or 0.0, 0.0, self.heading_rad or 0.0]), np.diag(stds**-2))

    def allows(self, fit: Fit) -> bool:
        """Whether it keeps the stated height, heading and area. A level RIS has the vehicle below it."""
        settings, (x, y, z, _, heading_rad) = self._settings, fit.state.tolist()
        margins = (SIGMAS * np.sqrt(np.abs(fit.covariance.diagonal()))).tolist()
        if self._rise_m is None and self._has_magnitudes and z > margins[2]:
            return False
        if self._rise_m is not None and abs(z - self._rise_m) > settings.height_tolerance_m + margins[2]:
            return False
        turn_rad = 0.0 if self.heading_rad is None else math.remainder(heading_rad - self.heading_rad, math.tau)
        if abs(turn_rad) > settings.heading_tolerance_rad + margins[HEADING]:
            return False
        return not settings.area_m or _inside(
            x + settings.ris_position_m[0], y + settings.ris_position_m[1], settings.area_m
        )

    def of(self, fit: Fit) -> Belief:
        """A stated height is exact or only within its tolerance, and the likelier of the two is taken."""
        state, covariance, log_evidence = fit.state, fit.covariance, fit.log_evidence
        if self._rise_m is not None:
            miss_m, within_m = self._rise_m - state[2], self._settings.height_tolerance_m / _TOLERANCE_STDS
            log_odds = (math.log(within_m**2 / abs(covariance[2, 2])) - miss_m**2 / covariance[2, 2]) / 2
            if (log_odds := log_odds + math.log(_EXACT_ODDS)) >= 0:
                gain = covariance[2] / covariance[2, 2]
                state, covariance = state + gain * miss_m, covariance - np.outer(gain, covariance[2])
                log_evidence += log_odds
        belief = Belief(fit, state, covariance, log_evidence, has_heading=covariance[HEADING, HEADING] < _SURE_RAD**2)
        return belief._replace(is_fixed=self.fixes(belief))

    def fixes(self, belief: Belief) -> bool:
        """Whether its expected error is small enough."""
        return belief.error_m < self._settings.max_error_m

    def found(self, paths: MeasuredPaths) -> Belief | None:
        """By a search with the clock unknown, if that fixes the place.

        A lone path may as well end at a scatterer, unless its curvature and its elevation meet at the stated height.
        """
        if (best := self.among(searched(paths, self.prior(paths, with_clock=False)))) is None or not best.is_fixed:
            return None
        is_tested = paths.scene.stds[best.fit.direct or 0, [ELEVATION, CURVATURE]].all() and self._is_at_height(best)
        return best if best.fit.explained > 1 or is_tested else None

    def _is_at_height(self, belief: Belief) -> bool:
        return self._rise_m is not None and abs(belief.state[2] - self._rise_m) < EXACT_M

    def among(self, fits: list[Fit]) -> Belief | None:
        """The likeliest of the ends that are allowed. Its rivals widen its covariance, or leave the place open."""
        if not (fits := list(filter(self.allows, fits))):
            return None
        beliefs = sorted(map(self.of, fits), key=lambda each: -each.log_evidence)
        if len(beliefs) == 1:
            return beliefs[0]
        best, weights = beliefs[0], np.exp([each.log_evidence - beliefs[0].log_evidence for each in beliefs])
        weights /= weights.sum()
        gaps = np.array([each.state for each in beliefs]) - best.state
        gaps[:, HEADING] = wrap_angle(gaps[:, HEADING])
        distances_m = np.hypot(gaps[:, 0], gaps[:, 1])
        is_near = distances_m < self._settings.max_error_m
        # Far rivals that the ellipse may leave out would only blur it.
        shares = weights * ((weights > _OUTSIDE_SHARE) | (distances_m < SIGMAS * best.error_m))
        shares /= shares.sum()
        covariance = np.tensordot(shares, [each.covariance for each in beliefs], 1) + gaps.T * shares @ gaps
        is_turned = np.abs(gaps[:, HEADING]) > _SURE_RAD
        return best._replace(
            covariance=covariance,
            is_fixed=best.is_fixed and weights[is_near].sum() > _MOST,
            has_heading=best.has_heading and weights[is_turned].sum() < _OUTSIDE_SHARE,
        )


def _inside(x: float, y: float, corners: tuple[tuple[float, float], ...]) -> bool:
    """Whether a line from the point along x crosses an odd number of the polygon's sides."""
    sides = zip(corners, (*corners[1:], corners[0]), strict=True)
    return (
        sum((y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0) for (x0, y0), (x1, y1) in sides) % 2 == 1
    )
