"""Trials whose channel is a snapshot of a path table, in place of drawn paths."""

import hashlib
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.path_table import read_path_table
from risflow.inputs.parameters import refuse_changed
from risflow.model.link import LinkSetup
from risflow.model.path_table import PathTable
from risflow.model.paths import NO_ECHOES, Paths
from risflow.simulation.channel_settings import Angle
from risflow.simulation.drive import BothLegs, Drive
from risflow.simulation.motion import Motion, MovingPaths
from risflow.simulation.scenario import Scenario

TABLE_KEYS = ("table", "bs_table")

# The scenario's keys that each table takes the place of.
_REPLACED = {
    "table": (
        *("paths", "speed_kmh", "ris_aod_range_rad", "ms_aoa_range_rad", "delay_range_s"),
        *("ris_elevation_range_rad", "distance_range_m", "carrier_offset_hz", "fading"),
    ),
    "bs_table": (
        *("bs_aod_range_rad", "ris_aoa_range_rad", "ris_aoa_elevation_rad"),
        *("bs_distance_m", "bs_echoes", "bs_echo_db", "bs_fading"),
    ),
}
_WHOLE_CIRCLE_RAD = (-math.pi, math.pi)


class TableSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A study's `[channel]`, with the keys of the channel block."""

    table: Annotated[str | None, Meta(description="A path table (CSV) from the RIS to the vehicle")] = None
    heading_rad: Annotated[Angle, Meta(description="table: azimuth along which the vehicle's array lies")] = 0.0
    bs_table: Annotated[str | None, Meta(description="A path table (CSV) from the BS to the RIS")] = None
    bs_heading_rad: Annotated[Angle, Meta(description="bs_table: azimuth along which the BS's array lies")] = 0.0

    @property
    def names(self) -> dict[str, str]:
        """The file of each table that is set."""
        return {key: name for key in TABLE_KEYS if (name := getattr(self, key)) is not None}

    def check(self, scenario: Scenario) -> None:
        """Refuse the scenario's settings that a table would silently overrule."""
        for key in self.names:
            refuse_changed(scenario, Scenario(), _REPLACED[key], f"beside channel.{key}", "scenario")

    def searched(self) -> dict[str, Any]:
        """An estimator's settings for paths of which nothing is known."""
        settings: dict[str, Any] = {}
        if self.table is not None:
            settings |= {"paths": "auto", "ris_aod_range_rad": _WHOLE_CIRCLE_RAD}
        if self.bs_table is not None:
            settings |= {"bs_aod_range_rad": (0.0, math.pi), "ris_aoa_range_rad": _WHOLE_CIRCLE_RAD}
        return settings

    def paths(self, snapshots: dict[str, PathTable], link: LinkSetup, drawn: Paths) -> Paths:
        """`drawn`, with each leg that has a table replaced by its snapshot."""
        motion: Motion
        if "table" in snapshots:
            first = replace(drawn, bs_echoes=NO_ECHOES).bs_paths  # echoes may be hundreds, too many to play
            motion = Drive(snapshots["table"], link, bs_paths=first, heading_rad=self.heading_rad)
        else:
            motion = MovingPaths(link, start=drawn)
        if "bs_table" in snapshots:
            motion = BothLegs(motion, snapshots["bs_table"], link, self.bs_heading_rad)
            return motion.paths(0)
        return replace(motion.paths(0), bs_echoes=drawn.bs_echoes)


class Snapshots:
    """Those of one file that hold a signal."""

    def __init__(self, path: Path) -> None:
        self.path, self._table = path, read_path_table(path)
        self._times_s = np.unique(self._table.time_s[self._table.gain != 0])
        if not len(self._times_s):
            raise InputError(f"{path}: every gain is 0")
        zeniths_rad = {"table": self._table.aod_zenith_rad, "bs_table": self._table.aoa_zenith_rad}
        self.max_elevation_rad = {
            key: float(np.arcsin(np.abs(np.cos(each)).max()).round(6)) for key, each in zeniths_rad.items()
        }
        """At the RIS, for each leg that the file may stand for."""
        self.digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]

    def at(self, place: float) -> PathTable:
        """The snapshot at this share, from 0 to below 1, of the way through the table."""
        rows = self._table.time_s == self._times_s[int(place * len(self._times_s))]
        return PathTable(**{column.name: getattr(self._table, column.name)[rows] for column in fields(PathTable)})
