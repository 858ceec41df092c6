"""A scenario with geometry: a BS and a RIS at surveyed places, a vehicle on a straight road, and point reflectors."""

import math
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.model import packed
from risflow.model.arrays import ElementArray
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.simulation.motion import Motion

# Map coordinates such as UTM fit, and their rounding stays below a nanometre.
Metres = Annotated[float, Meta(ge=-1e8, le=1e8)]
Place = tuple[Metres, Metres, Metres]

_BATCH_SUBFRAMES = 128
_LEAST_DISTANCE_M = 1e-3


class Reflector(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A point that passes on `strength` of the amplitude of a free path of the same length."""

    position_m: Place
    strength: Annotated[float, Meta(gt=0, le=100)] = 0.5


class BsLeg(NamedTuple):
    """The BS-RIS leg of a survey. The BS's array lies along x."""

    bs_aod_rad: float
    ris_aoa_rad: float
    delay_s: float
    elevation_rad: float  # of the BS at the RIS
    distance_m: float


def bs_leg(bs_position_m: Place, ris_position_m: Place, bs_array: ElementArray) -> BsLeg:
    """The angles and the delay between two surveyed places."""
    x, y, z = (bs - ris for bs, ris in zip(bs_position_m, ris_position_m, strict=True))
    distance_m, elevation_rad = math.dist(bs_position_m, ris_position_m), math.atan2(z, math.hypot(x, y))
    bs_aod_rad = float(bs_array.level_angle(np.array(math.atan2(-y, -x)), np.array(-elevation_rad)))
    return BsLeg(bs_aod_rad, math.atan2(y, x), distance_m / SPEED_OF_LIGHT_MPS, elevation_rad, distance_m)


class Route(NamedTuple):
    """A straight drive that starts again, with a jump, after a number of subframes."""

    start_m: np.ndarray
    velocity_mps: np.ndarray
    subframes: int
    period_s: float

    def at(self, subframe: float | np.ndarray) -> np.ndarray:
        """The antenna's position at the start of a subframe, or of each of several."""
        return self.start_m + np.multiply.outer(subframe % self.subframes * self.period_s, self.velocity_mps)


class Road(Motion):
    """Path 0 is the line of sight from the RIS, and path n goes by reflector n. The array lies along `heading_rad`.

    `shadows_m` are the stretches of the route, from its start, in which there is no line of sight.
    """

    def __init__(
        self,
        link: LinkSetup,
        route: Route,
        leg: BsLeg,
        ris_position_m: Place,
        reflectors: tuple[Reflector, ...],
        heading_rad: float,
        shadows_m: tuple[tuple[float, float], ...],
    ) -> None:
        self._link, self._route, self._leg, self._shadows_m = link, route, leg, shadows_m
        self._sources_m = np.array([ris_position_m, *(each.position_m for each in reflectors)])
        self._strengths = np.array([1.0, *(each.strength for each in reflectors)])
        self._heading_rad = heading_rad
        self.max_speed_kmh = float(np.linalg.norm(route.velocity_mps)) * 3.6
        self.max_delay_s = float(self._paths_at(route.at(np.array([0, -1])))[..., packed.DELAY].max())

    def batch(self, first: int) -> np.ndarray:
        positions_m = self._route.at(np.arange(first, first + _BATCH_SUBFRAMES))
        driven_m = np.linalg.norm(positions_m - self._route.start_m, axis=1)
        shaded = np.zeros(len(driven_m), bool)
        for low, high in self._shadows_m:
            shaded |= (low <= driven_m) & (driven_m < high)
        count = int(np.argmax(shaded != shaded[0])) or len(shaded)
        return np.ascontiguousarray(self._paths_at(positions_m[:count])[:, int(shaded[0]) :])

    def _paths_at(self, positions_m: np.ndarray) -> np.ndarray:
        ris_m, wavelength_m = self._sources_m[0], self._link.wavelength_m
        arriving = self._sources_m - positions_m[:, None]
        last_m = np.maximum(np.linalg.norm(arriving, axis=2), _LEAST_DISTANCE_M)
        leaving = np.repeat((self._sources_m - ris_m)[None], len(positions_m), axis=0)
        length_m = last_m + np.linalg.norm(leaving, axis=2)
        leaving[:, 0] = positions_m - ris_m
        gain = self._strengths * wavelength_m / (4 * np.pi * length_m) * np.exp(-2j * np.pi * length_m / wavelength_m)

        rows = np.zeros((*length_m.shape, packed.COLUMNS))
        rows[..., packed.ID] = np.arange(len(self._sources_m))
        rows[..., packed.BS_AOD], rows[..., packed.RIS_AOA] = self._leg.bs_aod_rad, self._leg.ris_aoa_rad
        rows[..., packed.BS_ELEVATION] = self._leg.elevation_rad
        if self._link.physical:  # a point reflector is the centre of its wave
            rows[..., packed.BS_CURVATURE] = 1 / self._leg.distance_m
            rows[..., packed.CURVATURE] = 1 / np.maximum(np.linalg.norm(leaving, axis=2), _LEAST_DISTANCE_M)
        azimuth_rad, elevation_rad = _direction(arriving)
        rows[..., packed.MS_AOA] = self._link.ms_array.level_angle(azimuth_rad - self._heading_rad, elevation_rad)
        rows[..., packed.RIS_AOD], elevation_rad = _direction(leaving)
        rows[..., packed.ELEVATION] = self._link.ris_array.seen_elevation(elevation_rad)
        rows[..., packed.DELAY] = self._leg.delay_s + length_m / SPEED_OF_LIGHT_MPS
        rows[..., packed.DOPPLER] = arriving @ self._route.velocity_mps / last_m / wavelength_m
        packed.set_gains(rows, gain)
        return rows


class Drifting(Motion):
    """The paths of `motion` as a clock sees them that gains `gain_s` in each subframe."""

    def __init__(self, motion: Motion, gain_s: float) -> None:
        self._motion, self.clock_gain_s, self.offset_hz = motion, gain_s, motion.offset_hz
        self.max_speed_kmh, self.max_delay_s = motion.max_speed_kmh, motion.max_delay_s

    def rows(self, subframe: int) -> np.ndarray:
        rows = self._motion.rows(subframe).copy()
        rows[:, packed.DELAY] += self.clock_gain_s * subframe
        return rows


def _direction(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth and elevation."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
