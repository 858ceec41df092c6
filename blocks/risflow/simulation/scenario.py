"""Random paths, drawn as in the paper's simulations, or with fading on either leg."""

import math
from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.parameters import refuse_changed
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.paths import BsPaths, Paths, wrap_angle
from risflow.model.plausible import doubt_settings
from risflow.model.ranges import BS_AOD_RANGE_RAD, MS_AOA_RANGE_RAD, RIS_AOA_RANGE_RAD, RIS_AOD_RANGE_RAD, Range
from risflow.simulation.fading import Fading

# At the very ends a line array has no resolution, and the two RIS angles may coincide or cancel.
_MARGIN_RAD = 0.05
_ECHO_DELAYS_S = (20e-9, 200e-9)


class Scenario(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The distribution of the paths. The defaults are the paper's."""

    paths: Annotated[int, Meta(ge=0, le=limits.MAX_PATHS, description="L, paths from the RIS to the vehicle")] = 4
    speed_kmh: Annotated[float, Meta(ge=0, description="Speed of the vehicle")] = 80.0
    bs_aod_range_rad: Annotated[Range, Meta(description="Departure at the BS")] = BS_AOD_RANGE_RAD
    ris_aoa_range_rad: Annotated[Range, Meta(description="Direction of the BS at the RIS")] = RIS_AOA_RANGE_RAD
    ris_aod_range_rad: Annotated[Range, Meta(description="Departures at the RIS")] = RIS_AOD_RANGE_RAD
    ms_aoa_range_rad: Annotated[Range, Meta(description="Arrivals at the vehicle")] = MS_AOA_RANGE_RAD
    delay_range_s: Annotated[Range, Meta(description="Cascade delays")] = (50e-9, 1000e-9)
    ris_elevation_range_rad: Annotated[Range, Meta(description="Elevations of the departures at the RIS")] = (0.0, 0.0)
    distance_range_m: Annotated[
        Range, Meta(description="Physical link: from the RIS to each wave's centre, uniform in the logarithm")
    ] = (8.0, 100.0)
    ris_aoa_elevation_rad: Annotated[
        float, Meta(ge=-math.pi / 2, le=math.pi / 2, description="Elevation of the BS at the RIS")
    ] = 0.0
    bs_distance_m: Annotated[float, Meta(ge=1e-3, description="Physical link: from the RIS to the BS")] = 30.0
    carrier_offset_hz: Annotated[float, Meta(ge=-1e9, le=1e9, description="Added to every Doppler")] = 0.0
    bs_echoes: Annotated[
        int, Meta(ge=0, le=limits.MAX_PATHS, description="Further paths from the BS, each 20 to 200 ns late")
    ] = 0
    bs_echo_db: Annotated[float, Meta(ge=-200, le=0, description="Power of each against the first")] = -10.0
    fading: Annotated[
        Fading | None, Meta(description="Rician or CDL rays from the RIS to the vehicle, in place of `paths`")
    ] = None
    bs_fading: Annotated[Fading | None, Meta(description="The same from the BS to the RIS")] = None

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            if "_range_" in name:
                low, high = getattr(self, name)
                if not -math.inf < low <= high < math.inf:
                    raise InputError(f"{name}: expected [low, high] with low at most high, got [{low}, {high}]")
        if self.distance_range_m[0] <= 0:
            raise InputError(f"distance_range_m: expected distances above 0, got {list(self.distance_range_m)}")
        if max(map(abs, self.ris_elevation_range_rad)) > math.pi / 2 + 0.01:
            raise InputError(
                f"ris_elevation_range_rad: expected radians within ±π/2, got {list(self.ris_elevation_range_rad)}"
            )
        if self.fading:
            refuse_changed(self, Scenario(), ["paths"], "beside fading, which gives the rays")
        if self.bs_fading:
            refuse_changed(self, Scenario(), ["bs_echoes", "bs_echo_db"], "beside bs_fading, which gives the rays")
        doubt_settings(self)

    @property
    def fades(self) -> bool:
        """Whether either leg does."""
        return bool(self.fading or self.bs_fading)

    @property
    def max_elevation_rad(self) -> float:
        """Of the paths at the RIS, the rays of a fading BS leg included."""
        drawn_rad = max(map(abs, self.ris_elevation_range_rad))
        return max(
            self.fading.max_elevation_rad(0, drawn_rad) if self.fading else drawn_rad,
            self.bs_fading.max_elevation_rad(1, abs(self.ris_aoa_elevation_rad)) if self.bs_fading else 0.0,
        )

    @property
    def echo_ranges(self) -> dict[str, Range]:
        """Those of the BS's echoes. A range of one point fixes the first path alone, and echoes take the paper's."""
        usual = {"bs_aod_range_rad": BS_AOD_RANGE_RAD, "ris_aoa_range_rad": RIS_AOA_RANGE_RAD}
        return {name: own if np.ptp(own := getattr(self, name)) else usual[name] for name in usual}

    def draw(self, link: LinkSetup, rng: np.random.Generator) -> Paths:
        """Uniform angles (0.05 rad inside their ranges), delays and headings; gains α·β_l, each CN(0, 1).

        With fading there is no α, and the first path drawn is the main direction of a leg that fades.

        Args:
            link: The link set-up, for its carrier and its model.
            rng: The source of the random numbers.
        """

        def angles(bounds: Range, count: int) -> np.ndarray:
            margin = min(_MARGIN_RAD, (bounds[1] - bounds[0]) / 2)
            return bounds[0] + margin + (bounds[1] - bounds[0] - 2 * margin) * rng.random(count)

        gains = rng.standard_normal(2 * self.paths + 2).view(np.complex128) / math.sqrt(2)
        max_doppler_hz = link.carrier_hz * self.speed_kmh / 3.6 / SPEED_OF_LIGHT_MPS
        paths = Paths(
            bs_aod_rad=angles(self.bs_aod_range_rad, 1)[0],
            ris_aoa_rad=angles(self.ris_aoa_range_rad, 1)[0],
            ms_aoa_rad=angles(self.ms_aoa_range_rad, self.paths),
            ris_aod_rad=angles(self.ris_aod_range_rad, self.paths),
            delay_s=rng.uniform(*self.delay_range_s, self.paths),
            doppler_hz=max_doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, self.paths)) + self.carrier_offset_hz,
            gain=gains[1:] if self.fades else gains[0] * gains[1:],
            ris_aoa_elevation_rad=self.ris_aoa_elevation_rad,
        )
        # What the paper lacks is drawn last, and only if it is wanted, so that a seed keeps its other values.
        if any(self.ris_elevation_range_rad):
            paths = replace(paths, ris_elevation_rad=rng.uniform(*self.ris_elevation_range_rad, self.paths))
        if link.physical:
            nearest_m, farthest_m = self.distance_range_m
            distances_m = nearest_m * (farthest_m / nearest_m) ** rng.random(self.paths)
            paths = replace(paths, ris_curvature_per_m=1 / distances_m, bs_curvature_per_m=1 / self.bs_distance_m)
        if count := self.bs_echoes:
            delays_s = rng.uniform(*_ECHO_DELAYS_S, count)
            echoes = BsPaths(
                bs_aod_rad=angles(self.echo_ranges["bs_aod_range_rad"], count),
                ris_aoa_rad=angles(self.echo_ranges["ris_aoa_range_rad"], count),
                ris_curvature_per_m=link.physical / (self.bs_distance_m + SPEED_OF_LIGHT_MPS * delays_s),
                delay_s=delays_s,
                gain=10 ** (self.bs_echo_db / 20) * np.exp(2j * np.pi * rng.random(count)),
            )
            paths = replace(paths, bs_echoes=echoes)
        if self.fading:
            paths = self._rays(self.fading, link, paths, max_doppler_hz, rng)
        if self.bs_fading:
            paths = paths.with_bs_paths(self.bs_rays(link, paths.bs_aod_rad, paths.ris_aoa_rad, rng))
        return paths

    def _rays(
        self, fading: Fading, link: LinkSetup, drawn: Paths, max_doppler_hz: float, rng: np.random.Generator
    ) -> Paths:
        main_rad = drawn.ris_aod_rad[0], drawn.ms_aoa_rad[0], drawn.ris_elevation_rad[0], 0.0
        later_s = 0.0, self.delay_range_s[1] - drawn.delay_s[0]
        ranges = self.ris_aod_range_rad, self.ms_aoa_range_rad, self.ris_elevation_range_rad, (0.0, 0.0), later_s
        rays = fading.draw(np.array(main_rad), np.array(ranges), rng)
        ahead = np.cos(rays.elevation_rad[1]) * np.cos(rays.azimuth_rad[1] - rng.uniform(0, 2 * np.pi))
        return replace(
            drawn,
            ms_aoa_rad=link.ms_array.level_angle(rays.azimuth_rad[1], rays.elevation_rad[1]),
            ris_aod_rad=wrap_angle(rays.azimuth_rad[0]),
            ris_elevation_rad=link.ris_array.seen_elevation(rays.elevation_rad[0]),
            ris_curvature_per_m=_mirrored(drawn.ris_curvature_per_m[0], rays.delay_s),
            delay_s=drawn.delay_s[0] + rays.delay_s,
            doppler_hz=max_doppler_hz * ahead + self.carrier_offset_hz,
            gain=rays.gain,
            ids=np.arange(len(rays.gain)),
        )

    def bs_rays(self, link: LinkSetup, bs_aod_rad: float, ris_aoa_rad: float, rng: np.random.Generator) -> BsPaths:
        """The rays of `bs_fading` about this main direction. Both ends stand still."""
        assert self.bs_fading is not None
        elevation_rad = self.ris_aoa_elevation_rad
        ranges = *self.echo_ranges.values(), (0.0, 0.0), (elevation_rad, elevation_rad), _ECHO_DELAYS_S
        rays = self.bs_fading.draw(np.array([bs_aod_rad, ris_aoa_rad, 0.0, elevation_rad]), np.array(ranges), rng)
        return BsPaths(
            bs_aod_rad=link.bs_array.level_angle(rays.azimuth_rad[0], rays.elevation_rad[0]),
            ris_aoa_rad=wrap_angle(rays.azimuth_rad[1]),
            ris_elevation_rad=link.ris_array.seen_elevation(rays.elevation_rad[1]),
            ris_curvature_per_m=_mirrored(link.physical / self.bs_distance_m, rays.delay_s),
            delay_s=rays.delay_s,
            gain=rays.gain,
        )


def _mirrored(curvature_per_m: float, later_s: np.ndarray) -> np.ndarray:
    """The curvatures of a wave's reflections in flat mirrors, which come from as much farther as they are later."""
    return curvature_per_m / (1 + curvature_per_m * SPEED_OF_LIGHT_MPS * later_s)
