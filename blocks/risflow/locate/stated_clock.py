"""The position where the clock's offset is stated. It needs a line of sight, and rests on its own estimate alone."""

import math

import numpy as np

from risflow.errors import warn
from risflow.kernels.geometry import Prior
from risflow.kernels.routes import ARRIVAL, CLOCK, DIRECT, HEADING, LENGTH, OTHER
from risflow.locate.belief import Belief, Knowledge
from risflow.locate.filter import Track
from risflow.locate.scene import MeasuredPaths
from risflow.locate.search import SIGMAS, along_sight, fitted
from risflow.locate.settings import LocatorSettings
from risflow.model.link import SPEED_OF_LIGHT_MPS
from risflow.model.record import Estimate

_TIE_M = 0.5  # a ground bounce is this little longer, and the two may come out in either order
_DOUBT_EVERY_S = 5.0  # between two tests of the clock, which take as long as a hundred records


class StatedClock:
    """Its track serves only the velocity."""

    def __init__(self, settings: LocatorSettings, known: Knowledge) -> None:
        self._settings, self._known, self._doubted_s = settings, known, -math.inf
        self.track: Track | None = None

    def expected_m(self, paths: MeasuredPaths) -> float:
        """The clock's offset."""
        return float(self._settings.clock_offset_s) * SPEED_OF_LIGHT_MPS

    def belief(self, paths: MeasuredPaths, estimate: Estimate, clock_m: float) -> Belief | None:
        """No path is shorter than a line of sight, so it is the one of the shortest that fits best."""
        scene, prior, rows, fits = paths.scene, self._known.prior(paths, with_clock=True), paths.may_be_direct, []
        if scene.wrap_m:
            scene.values[:, LENGTH] %= scene.wrap_m
        if abs(estimate.time_s - self._doubted_s) >= _DOUBT_EVERY_S and paths.has_error_bars:
            self._doubted_s = estimate.time_s
            self._doubt(paths)
        lengths_m, margins_m = scene.values[rows, LENGTH], SIGMAS * scene.stds[rows, LENGTH]
        is_shortest = lengths_m - margins_m <= np.min(lengths_m + margins_m) + _TIE_M
        for row in rows[is_shortest & (lengths_m > abs(prior.mean[2]))].tolist():
            log_priors, kinds = scene.log_priors.copy(), np.full(len(paths.records), OTHER)
            log_priors[:, DIRECT] = log_priors[row] = -np.inf
            log_priors[row, DIRECT], kinds[row] = 0.0, DIRECT
            starts = along_sight(scene, prior, row, scene.values[row, LENGTH : LENGTH + 1])
            if (heading_rad := self._known.heading_rad) is not None:  # which tells the sides of a line array apart
                turns_rad = [abs(math.remainder(each - heading_rad, math.tau)) for each in starts[:, HEADING].tolist()]
                starts = starts[np.less_equal(turns_rad, min(turns_rad) + self._settings.heading_tolerance_rad)]
            fits += fitted(scene._replace(log_priors=log_priors), prior, starts, kinds)
        if (belief := self._known.among(fits)) is None:
            return None
        belief = belief if self._settings.clock_std_s else _along_the_ray(paths, prior, belief)
        # An error of the clock is the same in every record, and does not show in the velocity.
        covariance = belief.covariance
        covariance = covariance - np.outer(covariance[CLOCK], covariance[CLOCK]) / covariance[CLOCK, CLOCK]
        if paths.has_error_bars and not (self.track and self.track.see(belief.state[:2], covariance[:2, :2])):
            self.track = Track(estimate.time_s, belief.state, covariance, self._settings.acceleration_mps2)
        return belief

    def _doubt(self, paths: MeasuredPaths) -> None:
        """Warn if the paths alone put the clock elsewhere."""
        if (found := self._known.found(paths)) is None:
            return
        error_m, stated_m = paths.wrapped(found.state[CLOCK]), self._settings.clock_std_s * SPEED_OF_LIGHT_MPS
        if error_m**2 > SIGMAS**2 * (found.covariance[CLOCK, CLOCK] + stated_m**2) + _TIE_M**2:
            about_m = float(f"{error_m:.1g}")  # so that a stream warns once
            warn(
                f"clock_offset_s: the paths contradict it by about {about_m / 0.3:.2g} ns, and the positions are "
                f'{abs(about_m):g} m off; check it and the survey, or set it to "unknown"'
            )


def _along_the_ray(paths: MeasuredPaths, prior: Prior, belief: Belief) -> Belief:
    """With an exact clock the line of sight alone gives the place, which no wrongly named bounce can then move."""
    row, state, covariance = belief.fit.direct, belief.state.copy(), belief.covariance.copy()
    azimuth_rad, elevation_rad, range_m = paths.scene.values[row, :ARRIVAL].tolist()
    has_height, cos, sin = bool(prior.information[2, 2]), math.cos(azimuth_rad), math.sin(azimuth_rad)
    rise_m = prior.mean[2] if has_height else range_m * math.sin(elevation_rad)
    ground_m = math.sqrt(range_m**2 - rise_m**2)
    # The derivatives of the ground's distance and the rise, by the elevation and by the range.
    slopes = (
        ((0, 0), (range_m / ground_m, 0))
        if has_height
        else ((-rise_m, ground_m), (ground_m / range_m, rise_m / range_m))
    )
    spread = np.array([(-ground_m * sin, ground_m * cos, 0), *((out * cos, out * sin, up) for out, up in slopes)])
    spread *= paths.scene.stds[row, :ARRIVAL, None]
    covariance[:3] = covariance[:, :3] = 0.0
    state[:3], covariance[:3, :3] = (ground_m * cos, ground_m * sin, rise_m), spread.T @ spread
    return belief._replace(state=state, covariance=covariance)
