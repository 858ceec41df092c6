"""Random paths, drawn as in the paper's simulations."""

import math
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.paths import Paths
from risflow.model.ranges import BS_AOD_RANGE_RAD, MS_AOA_RANGE_RAD, RIS_AOA_RANGE_RAD, RIS_AOD_RANGE_RAD, Range

# At the very ends a line array has no resolution, and the two RIS angles may coincide or cancel.
_MARGIN_RAD = 0.05


class Scenario(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The distribution of the paths. The defaults are the paper's."""

    paths: Annotated[int, Meta(ge=0, le=limits.MAX_PATHS, description="L, paths from the RIS to the vehicle")] = 4
    speed_kmh: Annotated[float, Meta(ge=0, description="Speed of the vehicle")] = 80.0
    bs_aod_range_rad: Annotated[Range, Meta(description="Departure at the BS")] = BS_AOD_RANGE_RAD
    ris_aoa_range_rad: Annotated[Range, Meta(description="Direction of the BS at the RIS")] = RIS_AOA_RANGE_RAD
    ris_aod_range_rad: Annotated[Range, Meta(description="Departures at the RIS")] = RIS_AOD_RANGE_RAD
    ms_aoa_range_rad: Annotated[Range, Meta(description="Arrivals at the vehicle")] = MS_AOA_RANGE_RAD
    delay_range_s: Annotated[Range, Meta(description="Cascade delays")] = (50e-9, 1000e-9)

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            if "_range_" in name:
                low, high = getattr(self, name)
                if not -math.inf < low <= high < math.inf:
                    raise InputError(f"{name}: expected [low, high] with low at most high, got [{low}, {high}]")

    def draw(self, link: LinkSetup, rng: np.random.Generator) -> Paths:
        """Uniform angles (0.05 rad inside their ranges), delays and headings; gains α·β_l, each CN(0, 1)."""

        def angles(bounds: Range, count: int) -> np.ndarray:
            margin = min(_MARGIN_RAD, (bounds[1] - bounds[0]) / 2)
            return bounds[0] + margin + (bounds[1] - bounds[0] - 2 * margin) * rng.random(count)

        gains = rng.standard_normal(2 * self.paths + 2).view(np.complex128) / math.sqrt(2)
        max_doppler_hz = link.carrier_hz * self.speed_kmh / 3.6 / SPEED_OF_LIGHT_MPS
        return Paths(
            bs_aod_rad=angles(self.bs_aod_range_rad, 1)[0],
            ris_aoa_rad=angles(self.ris_aoa_range_rad, 1)[0],
            ms_aoa_rad=angles(self.ms_aoa_range_rad, self.paths),
            ris_aod_rad=angles(self.ris_aod_range_rad, self.paths),
            delay_s=rng.uniform(*self.delay_range_s, self.paths),
            doppler_hz=max_doppler_hz * np.cos(rng.uniform(0, 2 * np.pi, self.paths)),
            gain=gains[0] * gains[1:],
        )
