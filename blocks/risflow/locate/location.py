"""From each estimate to a position record, by the fit of `kernels/geometry.py`."""

import math

import numpy as np

from risflow.kernels import routes
from risflow.kernels.routes import CLOCK, CURVATURE, DIRECT, ELEVATION, HEADING
from risflow.locate.belief import Belief, Knowledge
from risflow.locate.filter import LONGEST_GAP_S, OFFSET, VELOCITY, Track
from risflow.locate.own_clock import OwnClock
from risflow.locate.position import Position, Scatterer
from risflow.locate.road import bs_leg
from risflow.locate.scene import MeasuredPaths, Reader
from risflow.locate.search import SIGMAS
from risflow.locate.settings import LocatorSettings
from risflow.locate.stated_clock import StatedClock
from risflow.model.arrays import ElementArray, line_positions
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.record import Estimate

_NEAREST_M = 0.5  # a bounce that near either end is a second copy of the line of sight
_KNOWN_OFFSET_MPS = 10.0  # the Dopplers' offset is told once it is better known than a vehicle's speed


class Locator:
    """Positions from estimates. Give those of one drive in order; records that are over a second apart are unrelated.

    Args:
        settings: The survey, and what is known of the vehicle and its clock.
        link: The link set-up. Without it no delay wraps, Dopplers are not used, and elevations above 0 are magnitudes.
    """

    def __init__(self, settings: LocatorSettings, link: LinkSetup | None = None) -> None:
        self._settings, self._wavelength_m = settings, None if link is None else link.wavelength_m
        bs_array = ElementArray(line_positions(1), 1.0) if link is None else link.bs_array
        self.leg = bs_leg(settings.bs_position_m, settings.ris_position_m, bs_array)
        self._reader, self._is_stated = Reader(settings, link, self.leg.delay_s), settings.clock_offset_s != "unknown"
        self._clock = (StatedClock if self._is_stated else OwnClock)(settings, Knowledge(settings, self._reader))

    def locate(self, estimate: Estimate) -> Position:
        """One record for one estimate.

        Args:
            estimate: The paths with their error bars.
        """
        record = Position(
            subframe=estimate.subframe,
            time_s=estimate.time_s,
            status="no_estimate",
            ris_position_m=self._settings.ris_position_m,
            bs_position_m=self._settings.bs_position_m,
        )
        if estimate.relative and estimate.status == "invalid" and self._clock.track and not self._is_stated:
            self._clock.track.forget(clock=True)  # the receiver has lost its lock
        if estimate.status != "ok" and (self._is_stated or not estimate.paths):
            return record
        if self._is_stated and estimate.relative:  # a delay that is off by any amount tells no range
            record.status = "relative_delays"
            return record
        record.status, paths = "no_line_of_sight", self._reader.paths(estimate)
        if not paths.records:
            return record
        if (track := self._clock.track) is not None and 0 < estimate.time_s - track.time_s < LONGEST_GAP_S:
            track.advance(estimate.time_s)
        else:
            self._clock.track = None
        paths = paths.from_clock(clock_m := self._clock.expected_m(paths))
        if (belief := self._clock.belief(paths, estimate, clock_m)) is not None:
            self._place(record, paths, belief, clock_m)
            if paths.has_error_bars and (track := self._clock.track) is not None:
                record.position_covariance_m2 = _nested(belief.covariance[:3, :3])
                record.scatterers = self._scatterers(paths, belief)
                self._motion(record, paths, belief, track)
        return record

    def _place(self, record: Position, paths: MeasuredPaths, belief: Belief, clock_m: float) -> None:
        settings, place_m = self._settings, belief.state[:3]
        record.status, record.bs_delay_s = "ok", self.leg.delay_s
        record.position_m = tuple((place_m + settings.ris_position_m).tolist())
        if (row := belief.fit.direct) is not None:
            record.path_id, record.vehicle_delay_s = paths.records[row].id, math.hypot(*place_m) / SPEED_OF_LIGHT_MPS
        found_s = paths.wrapped(clock_m + belief.state.item(CLOCK)) / SPEED_OF_LIGHT_MPS
        record.clock_offset_s = found_s if settings.clock_offset_s == "unknown" else settings.clock_offset_s
        if settings.heading_rad != "unknown":
            record.heading_rad = settings.heading_rad
        elif belief.has_heading:
            record.heading_rad = math.remainder(belief.state[HEADING] - self._reader.axis_rad, math.tau)

    def _scatterers(self, paths: MeasuredPaths, belief: Belief) -> list[Scatterer]:
        found, place_m = [], belief.state[:3].tolist()
        for row, (kind, point_m) in enumerate(
            zip(belief.fit.kinds.tolist(), belief.fit.points_m.tolist(), strict=True)
        ):
            legs_m = math.hypot(*point_m), math.dist(point_m, place_m)
            is_single = DIRECT < kind < routes.WALL or (kind == routes.WALL and _falls_evenly(paths, row, belief))
            if is_single and min(legs_m) > _NEAREST_M:
                scatterer = Scatterer(
                    path_id=paths.records[row].id,
                    position_m=tuple(np.add(point_m, self._settings.ris_position_m).tolist()),
                    ris_delay_s=legs_m[0] / SPEED_OF_LIGHT_MPS,
                    vehicle_delay_s=legs_m[1] / SPEED_OF_LIGHT_MPS,
                )
                if paths.scene.stds[row, CURVATURE]:
                    scatterer.kind = "point" if kind < routes.PLANE else "wall"
                found.append(scatterer)
        return found

    def _motion(self, record: Position, paths: MeasuredPaths, belief: Belief, track: Track) -> None:
        """By the Doppler of the line of sight, and with an unknown offset by those of the bounces too."""
        fit, wavelength_m, place_m2 = belief.fit, self._wavelength_m, belief.covariance[:3, :3].trace()
        is_used = fit.kinds < (DIRECT + 1 if self._is_stated else routes.WALLS)
        for row in np.flatnonzero(is_used).tolist():
            path, point_m = paths.records[row], fit.points_m[row]
            if wavelength_m and path.doppler_hz is not None and path.std.doppler_hz is not None:
                aside_m2 = place_m2 + point_m @ point_m * np.square(paths.scene.stds[row, :2]).sum()
                closing_mps = path.doppler_hz * wavelength_m, path.std.doppler_hz * wavelength_m
                track.hear(point_m - belief.state[:3], aside_m2, *closing_mps)
        if track.records > 1:
            record.velocity_mps = tuple(track.state[VELOCITY].tolist())
            record.velocity_covariance_m2ps2 = _nested(track.covariance[VELOCITY, VELOCITY])
            if wavelength_m and not self._is_stated and track.covariance[OFFSET, OFFSET] < _KNOWN_OFFSET_MPS**2:
                record.doppler_offset_hz = track.state.item(OFFSET) / wavelength_m


def _falls_evenly(paths: MeasuredPaths, row: int, belief: Belief) -> bool:
    """Whether a path by an upright wall leaves at the elevation that brings it to the antenna without the ground."""
    length_m = math.hypot(*(point_m := belief.fit.points_m[row])) + math.dist(point_m, belief.state[:3])
    miss_m = abs(length_m * math.sin(paths.scene.values[row, ELEVATION])) - abs(belief.state[2])
    return bool(miss_m**2 < SIGMAS**2 * ((length_m * paths.scene.stds[row, ELEVATION]) ** 2 + belief.covariance[2, 2]))


def _nested(matrix: np.ndarray) -> tuple:
    return tuple(map(tuple, matrix.tolist()))
