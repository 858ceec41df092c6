"""Where a simulated channel's paths come from: a random draw, a list, or a path table."""

import math
from collections.abc import Iterable
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.link import LinkSetup
from risflow.model.path_table import PathTable
from risflow.model.paths import PATH_FIELDS, Paths
from risflow.simulation.drive import BS_AOD_RAD, BS_DELAY_S, RIS_AOA_RAD, Drive
from risflow.simulation.motion import MovingPaths, MovingScenario

Angle = Annotated[float, Meta(ge=-2 * math.pi - 0.02, le=2 * math.pi + 0.02)]
Finite = Annotated[float, Meta(ge=-1e15, le=1e15)]


class StartPath(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One path as it is in subframe 0, with the keys of an estimate record. `gain` is (real, imaginary)."""

    ms_aoa_rad: Angle
    ris_aod_rad: Angle
    ris_elevation_rad: Angle = 0.0
    delay_s: Finite
    doppler_hz: Finite
    gain: tuple[Finite, Finite]


class ChannelSettings(MovingScenario, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A moving scenario, or one of the two things that take its place."""

    bs_aod_rad: Annotated[
        Angle | None, Meta(description=f"Departure at the BS; unset, drawn ({BS_AOD_RAD} with given paths)")
    ] = None
    ris_aoa_rad: Annotated[
        Angle | None, Meta(description=f"Direction of the BS at the RIS; unset, drawn ({RIS_AOA_RAD} with given paths)")
    ] = None
    start_paths: Annotated[
        tuple[StartPath, ...], Meta(max_length=limits.MAX_PATHS, description="The paths of subframe 0, if not drawn")
    ] = ()
    table: Annotated[str | None, Meta(description="A path table (CSV) to play in a loop, in place of drawn paths")] = (
        None
    )
    bs_delay_s: Annotated[float, Meta(ge=0, le=1, description="table: delay from the BS to the RIS")] = BS_DELAY_S
    heading_rad: Annotated[Angle, Meta(description="table: azimuth along which the vehicle's array lies")] = 0.0

    def _bs_leg(self, bs_aod_rad: float = BS_AOD_RAD, ris_aoa_rad: float = RIS_AOA_RAD) -> tuple[float, float]:
        return (
            bs_aod_rad if self.bs_aod_rad is None else self.bs_aod_rad,
            ris_aoa_rad if self.ris_aoa_rad is None else self.ris_aoa_rad,
        )

    def _refuse(self, names: Iterable[str], reason: str) -> None:
        """Settings that would silently be overruled."""
        usual = ChannelSettings()
        for name in names:
            if getattr(self, name) != getattr(usual, name):
                raise InputError(f"{name}: this has no effect {reason}")

    def moving_paths(self, link: LinkSetup, seed: int, bs_leg_seed: int) -> MovingPaths:
        """The motion of the drawn or listed paths. Vehicles with the same `bs_leg_seed` share their BS and RIS."""
        self._refuse(("bs_delay_s", "heading_rad"), "without a path table")
        if not self.start_paths:
            drawn = self.draw(link, np.random.default_rng(bs_leg_seed))
            bs_aod_rad, ris_aoa_rad = self._bs_leg(drawn.bs_aod_rad, drawn.ris_aoa_rad)
            ranges = {"bs_aod_range_rad": (bs_aod_rad,) * 2, "ris_aoa_range_rad": (ris_aoa_rad,) * 2}
            return MovingPaths(link, msgspec.structs.replace(self, **ranges), seed)
        self._refuse(("paths",), "beside start_paths, which lists the paths")
        columns = {name: np.array([getattr(path, name) for path in self.start_paths]) for name in PATH_FIELDS}
        columns["gain"] = columns["gain"] @ [1, 1j]
        bs_aod_rad, ris_aoa_rad = self._bs_leg()
        return MovingPaths(link, self, seed, Paths(bs_aod_rad=bs_aod_rad, ris_aoa_rad=ris_aoa_rad, **columns))

    def drive(self, table: PathTable, link: LinkSetup) -> Drive:
        """The playback of a table."""
        self._refuse(
            (*MovingScenario.__struct_fields__, "start_paths"),
            "on a path table, which gives the paths and their motion",
        )
        bs_aod_rad, ris_aoa_rad = self._bs_leg()
        return Drive(
            table,
            link,
            bs_aod_rad=bs_aod_rad,
            ris_aoa_rad=ris_aoa_rad,
            bs_delay_s=self.bs_delay_s,
            heading_rad=self.heading_rad,
        )
