"""One or two vehicles' estimates into the beams of each steered subframe, fed back to the channels.

far, near: Estimate    out: Steering
"""

from collections import deque
from collections.abc import Mapping
from itertools import count
from typing import Any, ClassVar

import numpy as np

from risflow.errors import InputError
from risflow.link.beams import SteeringSettings, warm_up
from risflow.messages import Steering, Stream
from risflow.model.packed import narrowed, pack_estimate
from risflow.model.record import Estimate
from risflow.runtime import Block, Port

# Beams sent further ahead than this could fill the queues of the loop, and every block would wait for the next.
_MAX_LEAD_SUBFRAMES = 4
_TRUST_S = 0.02  # for so long an `ok` estimate is preferred to a newer `poor_fit`


class _Knowledge:
    """What the controller knows of one vehicle."""

    def __init__(self) -> None:
        self.under_way: deque[Estimate] = deque()
        self.last_heard = -1
        self._best = Estimate(status="no_signal")

    def best_up_to(self, subframe: int) -> Estimate:
        while self.under_way and self.under_way[0].subframe <= subframe:
            new, held = self.under_way.popleft(), self._best
            if new.paths and (new.status == "ok" or held.status != "ok" or new.time_s - held.time_s > _TRUST_S):
                self._best = new
        return self._best


class Controller(Block):
    """Chooses the precoder, the RIS pattern and the combiners for each steered subframe, from earlier estimates."""

    inputs: ClassVar = {
        "far": Port(Estimate, "Estimates of vehicle 0, which has the larger power share"),
        "near": Port(Estimate, "Estimates of vehicle 1; without them the beams serve vehicle 0 alone", optional=True),
    }
    outputs: ClassVar = {"out": Port(Steering, "Beams, and the paths that they were chosen for")}

    class Params(SteeringSettings, frozen=True, kw_only=True):
        pass

    def check(self, streams: Mapping[str, Any]) -> None:
        stream: Stream | None = streams["far"]
        if stream is None or stream.layout.training_share == 1:
            raise InputError("far: no subframe is steered; set the source's training_share below 1")
        self._link, self._layout = stream.link, stream.layout

    def start(self) -> None:
        self._vehicles = [_Knowledge() for _ in range(1 + ("near" in self.context.connected))]
        self._rng = np.random.default_rng(self.context.seed)
        self._next = 0
        warm_up()

    def change(self, params: Params) -> int:
        return self._next

    def work(self, estimate: Estimate) -> None:
        self._hear(self._vehicles[0], estimate)

    def on_near(self, estimate: Estimate) -> None:
        self._hear(self._vehicles[1], estimate)

    def _hear(self, vehicle: _Knowledge, estimate: Estimate) -> None:
        vehicle.under_way.append(estimate)
        vehicle.last_heard = estimate.subframe
        if (heard := min(each.last_heard for each in self._vehicles)) < 0:
            return
        # Up to here the next training subframe comes too late to matter, so the beams do not depend on timing.
        next_training = next(filter(self._layout.is_training, count(heard + 1)))
        while self._next < next_training + min(self.params.delay_subframes, _MAX_LEAD_SUBFRAMES):
            if not self._layout.is_training(self._next):
                self._steer(self._next)
            self._next += 1

    def _steer(self, subframe: int) -> None:
        link, params = self._link, self.params
        estimates = [vehicle.best_up_to(subframe - params.delay_subframes) for vehicle in self._vehicles]
        predicted = tuple(params.expected(link, pack_estimate(each), subframe - each.subframe) for each in estimates)
        beams, served = params.beams(link, predicted, self._rng), subframe >= params.delay_subframes
        self.emit(
            Steering(subframe=subframe, **beams._asdict(), predicted=tuple(map(narrowed, predicted)), served=served)
        )
