"""The channel of a vehicle on a road, or on the drive of a path table, with its true position for the sinks.

The ports of `ris_channel` or of `radio_channel`, and    route: TruePosition
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.path_table import read_path_table
from risflow.inputs import limits
from risflow.inputs.parameters import convert, refuse_changed
from risflow.inputs.text import read_text
from risflow.locate.position import TruePosition
from risflow.locate.road import Drifting, Metres, Place, Reflector, Road, Route, bs_leg
from risflow.messages import Grid, Truth
from risflow.model.link import LinkSetup
from risflow.ofdm.radio_channel import RadioChannel
from risflow.ris_channel import MovingChannel, RisChannel
from risflow.runtime import Port
from risflow.simulation.channel_settings import ChannelSettings
from risflow.simulation.motion import Motion

_ENDLESS_SUBFRAMES = 2**53
_SAME_PLACE_M = 1e-3
_ROUTE = {"route": Port(TruePosition, "The vehicle's position", optional=True)}


class _TracedDrive(msgspec.Struct, kw_only=True):
    ris_position_m: Place
    rx_start_m: Place
    rx_velocity_mps: Place


def _with_places(base: Any) -> Any:
    """A channel's parameters and the road's. A struct cannot inherit fields from two others."""

    class Params(base, frozen=True, kw_only=True):  # type: ignore[call-arg]
        bs_position_m: Annotated[Place, Meta(description="The BS; its array lies along x")]
        ris_position_m: Annotated[Place, Meta(description="The origin of the RIS's positions")]
        start_m: Annotated[Place, Meta(description="road: the vehicle's antenna in subframe 0")] = (15.0, -10.0, 1.5)
        road_length_m: Annotated[float, Meta(gt=0, le=1e8, description="road: then the drive starts again")] = 60.0
        reflectors: Annotated[
            tuple[Reflector, ...], Meta(max_length=limits.MAX_PATHS - 1, description="road: one more path each")
        ] = ()
        shadows_m: Annotated[
            tuple[tuple[Metres, Metres], ...], Meta(description="road: [from, to] along it, with no line of sight")
        ] = ()

    return Params


class _OnRoad(MovingChannel):
    """What both channels share: the paths that follow from places, and the true route."""

    def check(self, streams: Mapping[str, Any]) -> None:
        params, kept = self.params, ("speed_kmh", "heading_rad", "table", "carrier_offset_hz")
        others = (name for name in ChannelSettings.__struct_fields__ if name not in kept)
        refuse_changed(params, ChannelSettings(), others, "on a road, whose paths follow from its places")
        if math.dist(params.bs_position_m, params.ris_position_m) < _SAME_PLACE_M:
            raise InputError("bs_position_m: this is the place of the RIS")
        if any(low >= high for low, high in params.shadows_m):
            raise InputError("shadows_m: expected pairs [from, to] with from below to")
        if params.table is not None and params.shadows_m:
            raise InputError("shadows_m: this has no effect on a path table, which gives the paths")
        super().check(streams)

    def _road(self, link: LinkSetup, clock_offset_s: float = 0.0) -> Motion:
        params, period_s = self.params, link.subframe_period_s
        leg = bs_leg(params.bs_position_m, params.ris_position_m, link.bs_array)
        leg = leg._replace(delay_s=leg.delay_s + clock_offset_s)
        self._route: Route | None = None
        if params.table is None:
            speed_mps, heading_rad = params.speed_kmh / 3.6, params.heading_rad
            velocity_mps = speed_mps * np.array([math.cos(heading_rad), math.sin(heading_rad), 0.0])
            subframes = math.ceil(
                params.road_length_m / max(speed_mps * period_s, params.road_length_m / _ENDLESS_SUBFRAMES)
            )
            self._route = route = Route(np.array(params.start_m), velocity_mps, max(subframes, 1), period_s)
            road = Road(link, route, leg, params.ris_position_m, params.reflectors, heading_rad, params.shadows_m)
            road.offset_hz, road.period_s = params.carrier_offset_hz, period_s
            return road
        path = self.context.find(params.table)
        playback = ChannelSettings(
            bs_aod_rad=leg.bs_aod_rad,
            ris_aoa_rad=leg.ris_aoa_rad,
            ris_aoa_elevation_rad=leg.elevation_rad,
            bs_distance_m=leg.distance_m,
            bs_delay_s=leg.delay_s,
            heading_rad=params.heading_rad,
            speed_kmh=params.speed_kmh,
            carrier_offset_hz=params.carrier_offset_hz,
        )
        drive = playback.drive(read_path_table(path), link)
        if (traced := self._traced(path.with_suffix(".json"))) is not None:
            self._route = Route(
                np.array(traced.rx_start_m), np.array(traced.rx_velocity_mps), drive.subframes, period_s
            )
        return drive

    def _traced(self, path: Path) -> _TracedDrive | None:
        if not path.exists():
            self.warn(f"there is no {path} with the true route, so position errors are not measured")
            return None
        text = read_text(path)
        try:
            table = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{path}: expected a JSON object: {error}") from None
        traced = convert(
            {key: table[key] for key in _TracedDrive.__struct_fields__ if key in table}, _TracedDrive, str(path)
        )
        if math.dist(traced.ris_position_m, self.params.ris_position_m) > _SAME_PLACE_M:
            raise InputError(
                f"ris_position_m: {path} has the RIS at {list(traced.ris_position_m)}; "
                "give that drive's survey to the channel, the estimator and the locator"
            )
        return traced

    def _tell_route(self, subframe: int, sent_subframe: int, later_s: float = 0.0) -> None:
        truth = TruePosition(subframe=subframe)
        if (route := self._route) is not None:
            velocity_mps = self._pace.rate * route.velocity_mps
            truth.position_m = tuple((route.at(self._pace.place(sent_subframe)) + later_s * velocity_mps).tolist())
            truth.velocity_mps = tuple(velocity_mps.tolist())
        self.emit(truth, "route")


class RoadChannel(_OnRoad, RisChannel):
    """A `ris_channel` whose paths follow from places. With a table, the true route is read from the JSON beside it."""

    outputs: ClassVar = RisChannel.outputs | _ROUTE

    class Params(_with_places(RisChannel.Params), frozen=True, kw_only=True):  # type: ignore[misc, call-arg]
        clock_offset_s: Annotated[float, Meta(ge=-1, le=1, description="Added to every delay")] = 0.0
        clock_drift_ppm: Annotated[
            float, Meta(ge=-200, le=200, description="How fast that grows; the carrier has carrier_offset_hz")
        ] = 0.0

    def make_motion(self, link: LinkSetup) -> Motion:
        motion, drift_ppm = self._road(link, self.params.clock_offset_s), self.params.clock_drift_ppm
        return Drifting(motion, drift_ppm * 1e-6 * link.subframe_period_s) if drift_ppm else motion

    def work(self, grid: Grid) -> None:
        super().work(grid)
        self._tell_route(grid.subframe, grid.subframe)


class RoadRadioChannel(_OnRoad, RadioChannel):
    """A `radio_channel` with the paths and the true route of a `road_channel`. Its clock is that of its `radio`."""

    outputs: ClassVar = RadioChannel.outputs | _ROUTE
    Params = _with_places(RadioChannel.Params)

    def make_motion(self, link: LinkSetup) -> Motion:
        return self._road(link)

    def _tell(self, truth: Truth, sent_subframe: int, later_s: float) -> None:
        super()._tell(truth, sent_subframe, later_s)
        self._tell_route(truth.subframe, sent_subframe, later_s)
