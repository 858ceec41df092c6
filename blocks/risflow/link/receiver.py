"""One vehicle's data: equalise with the estimated channel, then decide, the near vehicle after cancelling the far.

in: Payload    steering: Steering    out: Symbols
"""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from risflow.link.beams import SteeredChannel, steered_channel, warm_up
from risflow.link.detection import decide
from risflow.link.dmrs import dmrs_channel
from risflow.messages import Payload, Steering, Symbols
from risflow.model.steering import check_vehicle
from risflow.runtime import Block, Join, Parameters, Port


class Receiver(Block):
    """Decodes a vehicle's NOMA data with the channel of its reference symbols, or else with the predicted one."""

    inputs: ClassVar = {
        "in": Port(Payload, "Received data"),
        "steering": Port(Steering, "The beams and the predicted paths of each steered subframe"),
    }
    outputs: ClassVar = {"out": Port(Symbols, "This vehicle's decisions")}

    class Params(Parameters, frozen=True, kw_only=True):
        vehicle: Annotated[
            int, Meta(ge=0, le=1, description="0 decodes directly; 1 by successive interference cancellation")
        ] = 0

    def start(self) -> None:
        self._pairs: Join[Payload, Steering] = Join()
        warm_up()
        decide(one := np.ones((1, 1), np.complex64), SteeredChannel(one, one), 0, 1.0)

    def work(self, payload: Payload) -> None:
        if not payload.layout.is_training(payload.subframe):
            self._decode(self._pairs.lead(payload.subframe, payload))

    def on_steering(self, steering: Steering) -> None:
        self._decode(self._pairs.partner(steering.subframe, steering))

    def finish(self) -> None:
        self._decode(self._pairs.flush())

    def _decode(self, pairs: list[tuple[Payload, Steering | None]]) -> None:
        vehicle = self.params.vehicle
        for payload, steering in pairs:
            if steering is None:
                self.counters["subframes_without_steering"] += 1
                continue
            check_vehicle(steering.beams, vehicle)
            link, layout, received = payload.link, payload.layout, payload.samples[..., 0, :]
            if layout.dmrs_period_symbols:
                channel = dmrs_channel(link, layout, received)
            else:
                paths = steering.predicted[vehicle]
                channel = steered_channel(link, paths, steering.beams, vehicle, layout.data_amplitude)
            numbers = decide(received, channel, vehicle, layout.power_share)
            self.hand_over(
                Symbols(subframe=payload.subframe, numbers=numbers, received=received, channel=tuple(channel))
            )
