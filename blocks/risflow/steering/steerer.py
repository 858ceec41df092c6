"""Each estimated channel into the pattern to load.

in: Channel    out: Pattern
"""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from risflow.model.channel import Channel
from risflow.model.steering import MOST_BITS, Pattern
from risflow.runtime import Block, Parameters, Port
from risflow.steering.call import doubt_about
from risflow.steering.choice import pattern_for
from risflow.steering.optimiser import ANY_PHASE, best_pattern, one_receiver
from risflow.steering.states import given_states


class Steerer(Block):
    """Chooses the pattern and the beams with the greatest expected power, as `risflow steer` does."""

    inputs: ClassVar = {"in": Port(Channel, "The estimator's port `channel`")}
    outputs: ClassVar = {"out": Port(Pattern, "One pattern a channel")}

    class Params(Parameters, frozen=True, kw_only=True):
        bits: Annotated[
            Annotated[int, Meta(ge=0, le=MOST_BITS)] | None,
            Meta(description="Of a cell's phase, or 0 for any phase; unset, the states of the measured patterns"),
        ] = None

    def start(self) -> None:
        best_pattern(one_receiver(np.ones((2, 1), complex), np.ones(1), np.zeros(2)), ANY_PHASE)  # loads the kernel

    def work(self, channel: Channel) -> None:
        if doubt := doubt_about(channel, channel.link.half_slots):
            self.warn(doubt)
        self.emit(pattern_for(channel, given_states(self.params.bits, None)))
