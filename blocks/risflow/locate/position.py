"""The position record: where one estimate puts the vehicle. It is published under the topic `position`."""

from typing import ClassVar, Literal

import msgspec

POSITION_VERSION = 1

Vector = tuple[float, float, float]
PositionStatus = Literal["ok", "no_line_of_sight", "no_estimate", "relative_delays"]


class Scatterer(msgspec.Struct, kw_only=True, gc=False):
    """Where a path bounces, once, between the RIS and the vehicle."""

    path_id: int
    position_m: Vector
    kind: Literal["point", "wall"] | None = None  # by the wave's curvature, if that was measured
    ris_delay_s: float | None = None  # RIS to here
    vehicle_delay_s: float | None = None  # here to the vehicle


class Position(msgspec.Struct, kw_only=True, gc=False):
    """Coordinates are (x, y, z) in the survey's frame, z up. What is not known is None, never NaN."""

    topic: ClassVar[str] = "position"

    version: int = POSITION_VERSION
    subframe: int = 0
    time_s: float = 0.0
    status: PositionStatus
    ris_position_m: Vector
    bs_position_m: Vector
    path_id: int | None = None  # of the path taken for the line of sight
    bs_delay_s: float | None = None  # BS to RIS
    vehicle_delay_s: float | None = None  # RIS to vehicle
    position_m: Vector | None = None
    position_covariance_m2: tuple[Vector, Vector, Vector] | None = None
    velocity_mps: tuple[float, float] | None = None  # over the ground
    velocity_covariance_m2ps2: tuple[tuple[float, float], tuple[float, float]] | None = None
    # New fields go last: between blocks, a record travels as an array.
    clock_offset_s: float | None = None  # as estimated or given, as the next
    heading_rad: float | None = None
    scatterers: list[Scatterer] = []
    doppler_offset_hz: float | None = None  # common to all paths; estimated with the clock


class TruePosition(msgspec.Struct, kw_only=True, gc=False):
    """Where the vehicle's antenna is at the start of a subframe, for the sinks. None if the route is not known."""

    subframe: int
    position_m: Vector | None = None
    velocity_mps: Vector | None = None
