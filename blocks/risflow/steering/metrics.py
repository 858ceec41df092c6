"""Loads each pattern in the simulated room, and measures what it gains.

in: Pattern    truth: RoomTruth
"""

from typing import Any, ClassVar

import numpy as np

from risflow.model.metrics import to_db
from risflow.model.steering import Pattern
from risflow.runtime import Block, Join, Port
from risflow.sinks.console import show
from risflow.sinks.median import Median
from risflow.steering.optimiser import best_pattern, one_receiver, received
from risflow.steering.room import RoomTruth


class RoomMetrics(Block):
    """Prints the gain reached, the gain expected and the ideal one, and puts their medians into the summary."""

    inputs: ClassVar = {
        "in": Port(Pattern, "The patterns to load"),
        "truth": Port(RoomTruth, "The room that each was chosen for"),
    }

    def start(self) -> None:
        self._pairs: Join[Pattern, RoomTruth] = Join()
        self._gains_db = {name: Median() for name in ("gain_db", "expected_gain_db", "ideal_gain_db")}

    def work(self, pattern: Pattern) -> None:
        self._load(self._pairs.lead(pattern.subframe, pattern))

    def on_truth(self, truth: RoomTruth) -> None:
        self._load(self._pairs.partner(truth.subframe, truth))

    def _load(self, pairs: list[tuple[Pattern, RoomTruth | None]]) -> None:
        for pattern, truth in pairs:
            if truth is None:
                continue
            powers = one_receiver(truth.cells, truth.background, np.zeros(len(truth.cells)))
            both = np.column_stack([pattern.pattern, best_pattern(powers, truth.states)])
            reached_db, ideal_db = (to_db(each / truth.measured_power) for each in received(powers, both)[0].tolist())
            for median, value in zip(
                self._gains_db.values(), (reached_db, pattern.expected_gain_db, ideal_db), strict=True
            ):
                median.add(value)
            gains = f"gain {reached_db:4.1f} dB  expected {pattern.expected_gain_db:4.1f} dB  ideal {ideal_db:4.1f} dB"
            show(f"sounding {pattern.subframe:4}  {gains}", self.context)

    def metrics(self) -> dict[str, Any]:
        return {name: median.value() for name, median in self._gains_db.items()}
