"""Random paths, drawn as in the paper's simulations."""

import math
from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.paths import BsPaths, Paths
from risflow.model.plausible import doubt_settings
from risflow.model.ranges import BS_AOD_RANGE_RAD, MS_AOA_RANGE_RAD, RIS_AOA_RANGE_RAD, RIS_AOD_RANGE_RAD, Range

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
        doubt_settings(self)

    @property
    def echo_ranges(self) -> dict[str, Range]:
        """Those of the BS's echoes. A range of one point fixes the first path alone, and echoes take the paper's."""
        usual = {"bs_aod_range_rad": BS_AOD_RANGE_RAD, "ris_aoa_range_rad": RIS_AOA_RANGE_RAD}
        return {name: own if np.ptp(own := getattr(self, name)) else usual[name] for name in usual}

    def draw(self, link: LinkSetup, rng: np.random.Generator) -> Paths:
        """Uniform angles (0.05 rad inside their ranges), delays and headings; gains α·β_l, each CN(0, 1).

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
            gain=gains[0] * gains[1:],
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
        return paths
