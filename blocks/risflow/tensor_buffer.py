"""Slots into the 4-D tensor: window n holds slots n·hop up to n·hop + window.

in: Slots    out: Tensor
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.kernels.stack import stack_slots
from risflow.messages import Slots, Stream, Tensor
from risflow.model.link import LinkSetup
from risflow.model.redraw import redrawn
from risflow.runtime import Block, Parameters, Port

SlotCount = Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH)]


class TensorBuffer(Block):
    """Stacks aggregated slots into tensors, with a window and a hop. No window spans a gap or a change of set-up."""

    inputs: ClassVar = {"in": Port(Slots, "Received pilots")}
    outputs: ClassVar = {"out": Port(Tensor, "One tensor a window")}

    class Params(Parameters, frozen=True, kw_only=True):
        window: Annotated[SlotCount | None, Meta(description="Slots in a tensor; unset, one subframe")] = None
        hop: Annotated[SlotCount | None, Meta(description="Slots from one tensor to the next; unset, one subframe")] = (
            None
        )

    def _window_link(self, link: LinkSetup) -> LinkSetup:
        return link if self.params.window in (None, link.slots) else replace(link, slots=self.params.window)

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream] | None:
        stream: Stream | None = streams["in"]
        if stream is None:
            return None
        for name in ("window", "hop"):
            if getattr(self.params, name) in (None, stream.link.slots):
                continue
            if stream.layout.training_share < 1:
                raise InputError(f"{name}: between steered subframes a tensor is one subframe; leave it unset")
            if redrawn(stream.link, 0) is not stream.link:
                raise InputError(f"{name}: with redrawn beams and patterns a tensor is one subframe; leave it unset")
        return {"out": Stream(link=self._window_link(stream.link), layout=stream.layout)}

    def start(self) -> None:
        stack_slots(np.zeros((1, 1, 1, 1), np.uint64), np.zeros((1, 1, 1, 1), np.uint64))
        self._source_link: LinkSetup | None = None
        self._held: list[Slots] = []
        self._next_slot = self._window_start = 0

    def work(self, slots: Slots) -> None:
        if slots.link is not self._source_link or slots.first_slot != self._next_slot:
            self._begin(slots)
        self._held.append(slots)
        self._next_slot = slots.first_slot + len(slots.pilots)
        while self._window_start + self._link.slots <= self._next_slot:
            self._send(self._window_start)
            self._window_start += self._hop
        self._held = [held for held in self._held if held.first_slot + len(held.pilots) > self._window_start]

    def _begin(self, slots: Slots) -> None:
        same = self._source_link is not None and self._source_link.same_as(slots.link)
        self._source_link = slots.link
        if not same:
            self._link, self._hop = self._window_link(slots.link), self.params.hop or slots.link.slots
        if not same or slots.first_slot != self._next_slot:
            self._held, self._window_start = [], -(-slots.first_slot // self._hop) * self._hop

    def _send(self, start: int) -> None:
        link = self._link
        shape = link.slots, link.half_slots, link.symbols * link.streams, link.pilots
        parts = [
            (held, slice(max(start - held.first_slot, 0), max(start + link.slots - held.first_slot, 0)))
            for held in self._held
        ]
        pilots = [held.pilots[part] for held, part in parts]
        window = np.require(pilots[0] if len(pilots) == 1 else np.concatenate(pilots), np.complex64, ["C", "W"])
        y = self.new_array(link.tensor_shape, np.complex64)
        stack_slots(window.reshape(shape).view(np.uint64), y.view(np.uint64))
        missing = None
        if any(held.missing is not None and held.missing[part].any() for held, part in parts):
            masks = [(np.zeros(h.pilots.shape, bool) if h.missing is None else h.missing)[part] for h, part in parts]
            missing = np.concatenate(masks).reshape(shape).transpose(2, 1, 3, 0)
        time_s = start * link.slot_period_s
        self.hand_over(Tensor(link=link, subframe=start // self._hop, time_s=time_s, y=y, missing=missing))
