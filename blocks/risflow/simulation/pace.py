"""A change of speed in mid-stream: the vehicle goes on through the same surroundings, faster or slower."""

import math
from typing import NamedTuple

import numpy as np

from risflow.model import packed
from risflow.model.paths import wrap_angle
from risflow.simulation.motion import Motion

_ANGLES = [packed.MS_AOA, packed.RIS_AOD, packed.ELEVATION]
_LENGTHS = [packed.DELAY, packed.CURVATURE]


class Pace(NamedTuple):
    """From subframe `since` on, a motion runs `rate` times as fast, from its own subframe `start`."""

    since: int = 0
    start: float = 0.0
    rate: float = 1.0

    def place(self, subframe: int) -> float:
        """The motion's own subframe at the start of this one."""
        return self.start + self.rate * (subframe - self.since)

    def changed(self, subframe: int, rate: float) -> "Pace":
        """With no jump at that subframe."""
        return Pace(subframe, self.place(subframe), rate)

    def rows(self, motion: Motion, subframe: int, period_s: float) -> np.ndarray:
        """The packed paths, with all columns. The errors of the receiver's clock and carrier keep to real time."""
        if self is STEADY:
            return packed.widened(motion.rows(subframe))
        share, whole = math.modf(place := self.place(subframe))
        rows = packed.advance(packed.widened(motion.rows(int(whole))), share * period_s)
        later = packed.widened(motion.rows(int(whole) + 1))
        if np.array_equal(later[:, packed.ID], rows[:, packed.ID]):
            rows[:, _ANGLES] += share * wrap_angle(later[:, _ANGLES] - rows[:, _ANGLES])
            rows[:, _LENGTHS] += share * (later[:, _LENGTHS] - rows[:, _LENGTHS])
        rows[:, packed.DOPPLER] += (self.rate - 1) * (rows[:, packed.DOPPLER] - motion.offset_hz)
        rows[:, packed.DELAY] += motion.clock_gain_s * (subframe - place)
        turns = motion.offset_hz * period_s * (subframe - place)
        packed.set_gains(rows, packed.gains_of(rows) * np.exp(2j * np.pi * turns))
        return rows


STEADY = Pace()
