"""Where a simulated channel's paths come from: a random draw, a list, or a path table."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.parameters import Live, refuse_changed
from risflow.model.link import LinkSetup
from risflow.model.path_table import PathTable
from risflow.model.paths import BS_PATH_FIELDS, PATH_FIELDS, BsPaths, Paths
from risflow.simulation.drive import BS_AOD_RAD, BS_DELAY_S, RIS_AOA_RAD, BothLegs, Drive, one_bs_path
from risflow.simulation.motion import Motion, MovingPaths, MovingScenario

Angle = Annotated[float, Meta(ge=-2 * math.pi - 0.02, le=2 * math.pi + 0.02)]
Finite = Annotated[float, Meta(ge=-1e15, le=1e15)]
Curvature = Annotated[float, Meta(ge=0, le=1e3)]

_FIRST_BS_PATH = ("bs_aod_rad", "ris_aoa_rad", "ris_aoa_elevation_rad", "bs_distance_m")
_ECHOES = ("bs_echoes", "bs_echo_db")


class _UnsetSpeed(float):
    """A speed that the user did not give. A table then keeps its own."""


class StartPath(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One path as it is in subframe 0, with the keys of an estimate record. `gain` is (real, imaginary)."""

    ms_aoa_rad: Angle
    ris_aod_rad: Angle
    ris_elevation_rad: Angle = 0.0
    ris_curvature_per_m: Curvature = 0.0
    delay_s: Finite
    doppler_hz: Finite
    gain: tuple[Finite, Finite]


class StartBsPath(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One path from the BS, with the keys of a record's `bs_paths`."""

    bs_aod_rad: Angle
    ris_aoa_rad: Angle
    ris_elevation_rad: Angle = 0.0
    ris_curvature_per_m: Curvature = 0.0
    delay_s: Finite = 0.0
    gain: tuple[Finite, Finite] = (1.0, 0.0)


def _columns(listed: Iterable[msgspec.Struct], names: tuple[str, ...]) -> dict[str, Any]:
    columns = {name: np.array([getattr(path, name) for path in listed]) for name in names}
    return columns | {"gain": columns["gain"] @ [1, 1j]}


class ChannelSettings(MovingScenario, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A moving scenario, or one of the two things that take its place."""

    speed_kmh: Live[Annotated[float, Meta(ge=0, description="Speed of the vehicle; unset, a table keeps its own")]] = (
        _UnsetSpeed(MovingScenario().speed_kmh)
    )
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
    bs_paths: Annotated[
        tuple[StartBsPath, ...],
        Meta(max_length=limits.MAX_PATHS, description="The paths from the BS, beside start_paths or a table"),
    ] = ()
    bs_table: Annotated[str | None, Meta(description="A path table (CSV) of the leg from the BS to the RIS")] = None
    bs_heading_rad: Annotated[Angle, Meta(description="bs_table: azimuth along which the BS's array lies")] = 0.0
    start_share: Annotated[float, Meta(ge=0, le=1, description="table: how far through it subframe 0 lies")] = 0.0
    retime: Annotated[
        bool, Meta(description="table: play it faster or slower to meet speed_kmh, with its Dopplers scaled alike")
    ] = False

    def _bs_leg(self, bs_aod_rad: float = BS_AOD_RAD, ris_aoa_rad: float = RIS_AOA_RAD) -> tuple[float, float]:
        return (
            bs_aod_rad if self.bs_aod_rad is None else self.bs_aod_rad,
            ris_aoa_rad if self.ris_aoa_rad is None else self.ris_aoa_rad,
        )

    def _refuse(self, names: Iterable[str], reason: str) -> None:
        refuse_changed(self, ChannelSettings(), names, reason)

    def moving_paths(self, link: LinkSetup, seed: int, bs_leg_seed: int) -> MovingPaths:
        """The motion of the drawn or listed paths. Vehicles with the same `bs_leg_seed` share their BS and RIS."""
        self._refuse(("bs_delay_s", "heading_rad", "start_share", "retime"), "without a path table")
        if not self.start_paths:
            self._refuse(("bs_paths",), "on drawn paths; set bs_echoes, or list the paths in start_paths")
            vehicle = msgspec.structs.replace(self, bs_fading=None)
            drawn = msgspec.structs.replace(vehicle, fading=None).draw(link, np.random.default_rng(bs_leg_seed))
            bs_aod_rad, ris_aoa_rad = self._bs_leg(drawn.bs_aod_rad, drawn.ris_aoa_rad)
            if self.bs_fading:
                bs_paths = self.bs_rays(link, bs_aod_rad, ris_aoa_rad, np.random.default_rng([bs_leg_seed, 1]))
            else:
                bs_paths = replace(drawn, bs_aod_rad=bs_aod_rad, ris_aoa_rad=ris_aoa_rad).bs_paths
            self._check_cascades(len(bs_paths), self.fading.count if self.fading else self.paths)
            return MovingPaths(link, vehicle, seed, bs_paths=bs_paths)
        drawn_only = "paths", "ris_elevation_range_rad", "distance_range_m", "fading"
        self._refuse(drawn_only, "beside start_paths, which lists the paths")
        bs_paths = self._given_bs_paths(link, 0.0, bs_leg_seed)
        self._check_cascades(len(bs_paths), len(self.start_paths))
        start = Paths(bs_aod_rad=0.0, ris_aoa_rad=0.0, **_columns(self.start_paths, PATH_FIELDS))
        return MovingPaths(link, self, seed, start.with_bs_paths(bs_paths))

    def _check_cascades(self, from_bs: int, to_vehicle: int) -> None:
        if self.fades and from_bs * to_vehicle > limits.MAX_CASCADES:
            raise InputError(
                f"{'bs_fading' if self.bs_fading else 'fading'}: {from_bs} by {to_vehicle} rays is past a stream's "
                f"limit of {limits.MAX_CASCADES}; lower cluster_rays (5 on both legs fits any CDL), or a Rician's rays"
            )

    def _given_bs_paths(self, link: LinkSetup, delay_s: float, seed: int) -> BsPaths:
        """The BS's leg beside paths that are not drawn."""
        if self.bs_fading:
            self._refuse(("bs_paths",), "beside bs_fading, which gives the rays")
            rays = self.bs_rays(link, *self._bs_leg(), np.random.default_rng([seed, 1]))
            return replace(rays, delay_s=rays.delay_s + delay_s)
        self._refuse(_ECHOES, "on paths that are not drawn; list the echoes in bs_paths")
        if not self.bs_paths:
            survey = self.ris_aoa_elevation_rad, self.bs_distance_m
            return one_bs_path(link, *self._bs_leg(), *survey, 0.0 if self.bs_table else delay_s)
        self._refuse(_FIRST_BS_PATH, "beside bs_paths, which lists the paths from the BS")
        columns = _columns(self.bs_paths, BS_PATH_FIELDS)
        return BsPaths(**columns | {"delay_s": columns["delay_s"] + delay_s})

    def drive(self, table: PathTable, link: LinkSetup, bs_leg_seed: int = 0) -> Drive:
        """The playback of a table."""
        kept = {*_FIRST_BS_PATH, *_ECHOES, "bs_fading", "carrier_offset_hz", "speed_kmh"}
        drawn = set(MovingScenario.__struct_fields__) - kept
        self._refuse((*sorted(drawn), "start_paths"), "on a path table, which gives the paths and their motion")
        if not self.retime:
            self._refuse(("speed_kmh",), "on a path table, unless a ris_channel or radio_channel has retime = true")
        bs_paths = self._given_bs_paths(link, self.bs_delay_s, bs_leg_seed)
        self._check_cascades(len(bs_paths), np.unique(table.time_s, return_counts=True)[1].max())
        drive = Drive(
            table,
            link,
            bs_paths=bs_paths,
            heading_rad=self.heading_rad,
            start_share=self.start_share,
            speed_kmh=self.speed_kmh if self.retime and not isinstance(self.speed_kmh, _UnsetSpeed) else None,
        )
        drive.offset_hz, drive.period_s = self.carrier_offset_hz, link.subframe_period_s
        return drive

    def behind_bs_table(self, motion: Motion, table: PathTable, link: LinkSetup) -> Motion:
        """`motion` with a table in place of its BS leg."""
        replaced = *_FIRST_BS_PATH, *_ECHOES, "bs_fading", "bs_paths", "bs_delay_s"
        self._refuse(replaced, "beside bs_table, which gives that leg")
        if self.fading:
            self._check_cascades(np.unique(table.time_s, return_counts=True)[1].max(), self.fading.count)
        return BothLegs(motion, table, link, self.bs_heading_rad)
