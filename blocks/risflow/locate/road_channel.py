"""The RIS channel of a vehicle on a road, or on the drive of a path table, with its true position for the sinks.

in: Grid    steering: Steering    out: Burst    truth: Truth    route: TruePosition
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
from risflow.inputs import limits
from risflow.inputs.parameters import convert, refuse_changed
from risflow.inputs.text import read_text
from risflow.locate.position import TruePosition
from risflow.locate.road import Metres, Place, Reflector, Road, Route, bs_leg
from risflow.messages import Grid
from risflow.model.link import LinkSetup
from risflow.ris_channel import RisChannel
from risflow.runtime import Port
from risflow.simulation.channel_settings import ChannelSettings
from risflow.simulation.motion import Motion

_ENDLESS_SUBFRAMES = 2**53
_SAME_PLACE_M = 1e-3


class _TracedDrive(msgspec.Struct, kw_only=True):
    ris_position_m: Place
    rx_start_m: Place
    rx_velocity_mps: Place


class RoadChannel(RisChannel):
    """A `ris_channel` whose paths follow from places. With a table, the true route is read from the JSON beside it."""

    outputs: ClassVar = {**RisChannel.outputs, "route": Port(TruePosition, "The vehicle's position", optional=True)}

    class Params(RisChannel.Params, frozen=True, kw_only=True):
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
        clock_offset_s: Annotated[float, Meta(ge=-1, le=1, description="Added to every delay")] = 0.0

    def check(self, streams: Mapping[str, Any]) -> None:
        params, kept = self.params, ("speed_kmh", "heading_rad", "table")
        others = (name for name in ChannelSettings.__struct_fields__ if name not in kept)
        refuse_changed(params, ChannelSettings(), others, "on a road, whose paths follow from its places")
        if math.dist(params.bs_position_m, params.ris_position_m) < _SAME_PLACE_M:
            raise InputError("bs_position_m: this is the place of the RIS")
        if any(low >= high for low, high in params.shadows_m):
            raise InputError("shadows_m: expected pairs [from, to] with from below to")
        if params.table is not None and params.shadows_m:
            raise InputError("shadows_m: this has no effect on a path table, which gives the paths")
        super().check(streams)

    def make_motion(self, link: LinkSetup) -> Motion:
        params, period_s = self.params, link.subframe_period_s
        leg = bs_leg(params.bs_position_m, params.ris_position_m, link.bs_array)
        leg = leg._replace(delay_s=leg.delay_s + params.clock_offset_s)
        self._route: Route | None = None
        if params.table is None:
            speed_mps, heading_rad = params.speed_kmh / 3.6, params.heading_rad
            velocity_mps = speed_mps * np.array([math.cos(heading_rad), math.sin(heading_rad), 0.0])
            subframes = math.ceil(
                params.road_length_m / max(speed_mps * period_s, params.road_length_m / _ENDLESS_SUBFRAMES)
            )
            self._route = route = Route(np.array(params.start_m), velocity_mps, max(subframes, 1), period_s)
            return Road(link, route, leg, params.ris_position_m, params.reflectors, heading_rad, params.shadows_m)
        from risflow.formats.path_table import read_path_table

        path = self.context.find(params.table)
        if not path.exists() and self.context.directory and (self.context.directory / path).exists():
            path = self.context.directory / path  # a shipped drive, named on the command line
        playback = ChannelSettings(
            bs_aod_rad=leg.bs_aod_rad,
            ris_aoa_rad=leg.ris_aoa_rad,
            ris_aoa_elevation_rad=leg.elevation_rad,
            bs_distance_m=leg.distance_m,
            bs_delay_s=leg.delay_s,
            heading_rad=params.heading_rad,
            speed_kmh=params.speed_kmh,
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

    def work(self, grid: Grid) -> None:
        super().work(grid)
        truth = TruePosition(subframe=grid.subframe)
        if self._route is not None:
            truth.position_m = tuple(self._route.at(grid.subframe).tolist())
            truth.velocity_mps = tuple(self._route.velocity_mps.tolist())
        self.emit(truth, "route")
