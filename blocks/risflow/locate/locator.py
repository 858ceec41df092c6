"""Position and velocity from each estimate: p = p_RIS + c·(τ − τ_BS − τ_clock)·u along the line of sight u.

in: Estimate    out: Position
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from risflow.errors import InputError
from risflow.locate.location import Locator, LocatorSettings
from risflow.locate.position import Position
from risflow.model.record import Estimate
from risflow.runtime import Block, Port

_SURVEY_TOLERANCE_RAD = 1e-3


class LocatorBlock(Block):
    """Picks the line of sight among the paths, or says that there is none, and follows it to the vehicle."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}
    outputs: ClassVar = {"out": Port(Position, "One record an estimate")}
    Params = LocatorSettings

    def check(self, streams: Mapping[str, Any]) -> None:
        if streams["in"] is None:
            raise InputError("in: the link set-up of this stream is not known, and the locator needs its carrier")
        self._locator = Locator(self.params, streams["in"].link)

    def work(self, estimate: Estimate) -> None:
        surveyed_rad, found_rad = self._locator.leg.ris_aoa_rad, estimate.ris_aoa_rad
        if found_rad is not None and abs(math.remainder(found_rad - surveyed_rad, math.tau)) > _SURVEY_TOLERANCE_RAD:
            self.warn(f"this survey puts the BS at ris_aoa_rad = {surveyed_rad:.7f}, and the estimates do not")
        if estimate.relative:
            self.warn("no positions: the receiver has its own clock, so the delays are relative and tell no range")
        self.emit(self._locator.locate(estimate))
