"""Position, velocity and scatterers from each estimate, by one fit over all its paths.

in: Estimate    out: Position
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from risflow.errors import InputError
from risflow.kernels.ahead import compile_ahead
from risflow.locate.location import Locator
from risflow.locate.position import Position
from risflow.locate.settings import LocatorSettings
from risflow.model.record import Estimate, PathEstimate
from risflow.runtime import Block, Port

_SURVEY_TOLERANCE_RAD = 1e-3


def warm_up() -> None:
    """Compile or load the kernels, so that no record waits for them."""
    compile_ahead("locator")
    path = PathEstimate(id=0, ms_aoa_rad=None, ris_aod_rad=0.0, delay_s=1e-6, doppler_hz=None, gain=(1.0, 0.0))
    survey = LocatorSettings(bs_position_m=(1, 0, 0), ris_position_m=(0, 0, 0))
    Locator(survey).locate(Estimate(status="ok", paths=[path]))


class LocatorBlock(Block):
    """Fits the vehicle's place, heading and clock and the scatterers to the paths, or says that they do not fix it."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}
    outputs: ClassVar = {"out": Port(Position, "One record an estimate")}
    Params = LocatorSettings

    def check(self, streams: Mapping[str, Any]) -> None:
        if streams["in"] is None:
            raise InputError("in: the link set-up of this stream is not known, and the locator needs its carrier")
        self._locator = Locator(self.params, streams["in"].link)

    def start(self) -> None:
        warm_up()

    def work(self, estimate: Estimate) -> None:
        surveyed_rad, found_rad = self._locator.leg.ris_aoa_rad, estimate.ris_aoa_rad
        if found_rad is not None and abs(math.remainder(found_rad - surveyed_rad, math.tau)) > _SURVEY_TOLERANCE_RAD:
            self.warn(f"this survey puts the BS at ris_aoa_rad = {surveyed_rad:.7f}, and the estimates do not")
        if estimate.relative and self.params.clock_offset_s != "unknown":
            self.warn('no positions: the receiver has its own clock; set clock_offset_s = "unknown"')
        self.emit(self._locator.locate(estimate))
