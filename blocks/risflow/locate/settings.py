"""What the locator is told."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from risflow.errors import InputError
from risflow.locate.road import Metres, Place


class LocatorSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The survey, and what is known of the vehicle. Each known thing is a prior of the fit."""

    bs_position_m: Annotated[Place, Meta(description="The BS, which gives the first leg's delay")]
    ris_position_m: Annotated[Place, Meta(description="The origin of the RIS's positions")]
    clock_offset_s: Annotated[
        Annotated[float, Meta(ge=-1, le=1)] | Literal["unknown"],
        Meta(description="What the clocks add to every delay; if unknown, it is estimated, with a Doppler offset"),
    ] = 0.0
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
    ms_aoa_is_azimuth: Annotated[
        bool, Meta(description="ms_aoa_rad is an azimuth from the heading, and not a line array's angle")
    ] = False
    max_error_m: Annotated[
        float, Meta(gt=0, description="Unknown clock: ok needs an expected error below this; 3 is a lane's width")
    ] = 3.0

    def __post_init__(self) -> None:
        if 0 < len(self.area_m) < 3:
            raise InputError(f"area_m: a polygon needs at least three corners, got {len(self.area_m)}")
        if self.clock_std_s and self.clock_offset_s == "unknown":
            raise InputError("clock_std_s: this is the tolerance of clock_offset_s, which is unknown")
