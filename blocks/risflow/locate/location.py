"""From one estimate to the vehicle's position: find the line of sight, and follow it from the RIS for its delay."""

import math
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.locate.position import Position
from risflow.locate.road import Metres, Place, bs_leg
from risflow.locate.velocity import VelocityFilter
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.record import Estimate, PathEstimate

_SIGMAS = 5.0
_FAINT_SHARE = 0.01  # of the strongest path's power: what is fainter is neither the line of sight nor proof against it
_TIE_M = 0.5  # a ground bounce is this little longer, and the two may come out in either order


class LocatorSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The survey, and what is known of the vehicle. Each known thing is one more test of a line of sight."""

    bs_position_m: Annotated[Place, Meta(description="The BS, which gives the first leg's delay")]
    ris_position_m: Annotated[Place, Meta(description="The origin of the RIS's positions")]
    clock_offset_s: Annotated[float, Meta(ge=-1, le=1, description="What the clocks add to every delay")] = 0.0
    clock_std_s: Annotated[float, Meta(ge=0, le=1, description="How well that is known")] = 0.0
    antenna_height_m: Annotated[
        Metres | Literal["unknown"], Meta(description="z of the vehicle's antenna; if unknown, from the elevation")
    ] = "unknown"
    height_tolerance_m: Annotated[
        float, Meta(gt=0, description="A line of sight's elevation must lead this near that height")
    ] = 1.5
    heading_rad: Annotated[
        Annotated[float, Meta(ge=-7, le=7)] | Literal["unknown"],
        Meta(description="Azimuth along which the vehicle's array lies"),
    ] = "unknown"
    heading_tolerance_rad: Annotated[
        float, Meta(gt=0, description="A line of sight must arrive this near where that heading puts the RIS")
    ] = 0.1
    area_m: Annotated[
        tuple[tuple[Metres, Metres], ...], Meta(description="Corners [x, y] of a polygon that the vehicle stays in")
    ] = ()
    acceleration_mps2: Annotated[
        float, Meta(gt=0, le=1e6, description="How sharply the velocity may change; 3 suits a road vehicle")
    ] = 3.0

    def __post_init__(self) -> None:
        if 0 < len(self.area_m) < 3:
            raise InputError(f"area_m: a polygon needs at least three corners, got {len(self.area_m)}")


class _Ray(NamedTuple):
    """A path, taken as a straight line from the RIS."""

    path: PathEstimate
    power: float
    range_m: float
    range_std_m: float


class Locator:
    """A position comes from its own estimate alone. The velocity is filtered over them, so give them in order."""

    def __init__(self, settings: LocatorSettings, link: LinkSetup) -> None:
        self._settings, self._link = settings, link
        self.leg = bs_leg(settings.bs_position_m, settings.ris_position_m, link.bs_array)
        self._signed = not link.ris_array.is_level
        height_m = settings.antenna_height_m
        self._rise_m = None if height_m == "unknown" else height_m - settings.ris_position_m[2]
        self._velocity = VelocityFilter(settings.acceleration_mps2)

    def locate(self, estimate: Estimate) -> Position:
        """One record for one estimate."""
        settings = self._settings
        record = Position(
            subframe=estimate.subframe,
            time_s=estimate.time_s,
            status="no_line_of_sight" if estimate.status == "ok" else "no_estimate",
            ris_position_m=settings.ris_position_m,
            bs_position_m=settings.bs_position_m,
        )
        if estimate.status == "ok" and estimate.relative:  # a delay that is off by any amount tells no range
            return msgspec.structs.replace(record, status="relative_delays")
        if estimate.status != "ok" or (ray := self._line_of_sight(estimate)) is None:
            return record
        path, (offset_m, slopes) = ray.path, self._offset(ray)
        record.status, record.path_id = "ok", path.id
        record.bs_delay_s, record.vehicle_delay_s = self.leg.delay_s, ray.range_m / SPEED_OF_LIGHT_MPS
        record.position_m = tuple((offset_m + settings.ris_position_m).tolist())
        if path.doppler_hz is None or None in (path.std.delay_s, path.std.ris_aod_rad, path.std.doppler_hz):
            return record
        spread = slopes * [ray.range_std_m, path.std.ris_aod_rad, path.std.ris_elevation_rad or 0.0]
        # An error of the clock is the same in every subframe, and does not show in the velocity.
        covariance, by_clock = spread @ spread.T, slopes[:, 0] * settings.clock_std_s * SPEED_OF_LIGHT_MPS
        record.position_covariance_m2 = _nested(covariance + np.outer(by_clock, by_clock))
        wavelength_m = SPEED_OF_LIGHT_MPS / self._link.carrier_hz
        receding = -path.doppler_hz * wavelength_m, (path.std.doppler_hz or 0.0) * wavelength_m
        found = self._velocity.update(estimate.time_s, offset_m, covariance, *receding)
        if found is not None:
            record.velocity_mps, record.velocity_covariance_m2ps2 = tuple(found[0].tolist()), _nested(found[1])
        return record

    def _line_of_sight(self, estimate: Estimate) -> _Ray | None:
        """No path is shorter than a line of sight. Of the shortest ones, the strongest that passes every test."""
        rays = []
        for path in estimate.paths:
            if path.delay_s is None or path.ris_aod_rad is None or path.gain[1] is None:  # of strengths alone
                continue
            delay_s = (path.delay_s - self.leg.delay_s - self._settings.clock_offset_s) % self._link.delay_limit_s
            lengths_m = (each * SPEED_OF_LIGHT_MPS for each in (delay_s, path.std.delay_s or 0.0))
            rays.append(_Ray(path, path.gain[0] * path.gain[0] + path.gain[1] * path.gain[1], *lengths_m))
        strongest = max((ray.power for ray in rays), default=0.0)
        rays = [ray for ray in rays if ray.power >= _FAINT_SHARE * strongest]
        latest_m = min((ray.range_m + _SIGMAS * ray.range_std_m + _TIE_M for ray in rays), default=0.0)
        shortest = (ray for ray in rays if ray.range_m - _SIGMAS * ray.range_std_m <= latest_m)
        return max(filter(self._is_direct, shortest), key=lambda ray: ray.power, default=None)

    def _is_direct(self, ray: _Ray) -> bool:
        settings, path, std = self._settings, ray.path, ray.path.std
        if ray.range_m <= abs(self._rise_m or 0.0):
            return False
        if self._rise_m is not None and std.ris_elevation_rad is not None:
            miss_m = abs(
                ray.range_m * math.sin(path.ris_elevation_rad or 0.0)
                - (self._rise_m if self._signed else abs(self._rise_m))
            )
            if miss_m > settings.height_tolerance_m + _SIGMAS * std.ris_elevation_rad * ray.range_m:
                return False
        x, y, z = self._offset(ray)[0].tolist()
        if settings.heading_rad != "unknown" and path.ms_aoa_rad is not None:
            back_rad = np.array([math.atan2(-y, -x) - settings.heading_rad, math.atan2(-z, math.hypot(x, y))])
            cosine = math.cos(self._link.ms_array.level_angle(*back_rad))
            miss_rad = abs(math.acos(min(max(cosine, -1), 1)) - math.acos(math.cos(path.ms_aoa_rad)))
            # At half a wavelength's spacing, the two ends of the array's axis look alike.
            wrapped = 2 - abs(cosine - math.cos(path.ms_aoa_rad)) < settings.heading_tolerance_rad**2
            if miss_rad > settings.heading_tolerance_rad + _SIGMAS * (std.ms_aoa_rad or 0.0) and not wrapped:
                return False
        return not settings.area_m or _inside(
            x + settings.ris_position_m[0], y + settings.ris_position_m[1], settings.area_m
        )

    def _offset(self, ray: _Ray) -> tuple[np.ndarray, np.ndarray]:
        """The ray's end from the RIS, and its derivatives (columns) by range, azimuth and elevation."""
        range_m, path = ray.range_m, ray.path
        outward = np.array([math.cos(path.ris_aod_rad or 0.0), math.sin(path.ris_aod_rad or 0.0), 0.0])
        sideways, up = np.array([-outward[1], outward[0], 0.0]), np.array([0.0, 0.0, 1.0])
        if self._rise_m is None:
            # A level RIS cannot tell up from down, and vehicles are below it.
            elevation_rad = (path.ris_elevation_rad or 0.0) * (1 if self._signed else -1)
            ground_m, rise_m = range_m * math.cos(elevation_rad), range_m * math.sin(elevation_rad)
            by_range, by_elevation = (ground_m * outward + rise_m * up) / range_m, ground_m * up - rise_m * outward
        else:
            ground_m, rise_m = math.sqrt(range_m**2 - self._rise_m**2), self._rise_m
            by_range, by_elevation = outward * range_m / ground_m, np.zeros(3)
        return ground_m * outward + rise_m * up, np.array([by_range, ground_m * sideways, by_elevation]).T


def _inside(x: float, y: float, corners: tuple[tuple[float, float], ...]) -> bool:
    """Whether a line from the point along x crosses an odd number of the polygon's sides."""
    sides = zip(corners, (*corners[1:], corners[0]), strict=True)
    return (
        sum((y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0) for (x0, y0), (x1, y1) in sides) % 2 == 1
    )


def _nested(matrix: np.ndarray) -> tuple:
    return tuple(map(tuple, matrix.tolist()))
