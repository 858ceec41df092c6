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

    _expected: LinkSetup | None = None

    def _window_link(self, link: LinkSetup) -> LinkSetup:
        return link if self.params.window in (None, link.slots) else replace(link, slots=self.params.window)

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream] | None:
        stream: Stream | None = streams["in"]
        if stream is None:
            return None
        self._expected = self._window_link(stream.link)
        for name in ("window", "hop"):
            if getattr(self.params, name) in (None, stream.link.slots):
                continue
            if stream.layout.training_share < 1:
                raise InputError(f"{name}: between steered subframes a tensor is one subframe; leave it unset")
            if redrawn(stream.link, 0) is not stream.link:
                raise InputError(f"{name}: with redrawn beams and patterns a tensor is one subframe; leave it unset")
        return {"out": Stream(link=self._expected, layout=stream.layout)}

    def start(self) -> None:
        stack_slots(*np.zeros((2, 1, 1, 1, 1), np.complex64))
        if self._expected is not None:
            self.prepare_arrays(self._expected.tensor_shape, np.complex64)
        self._source_link: LinkSetup | None = None
        self._held: list[Slots] = []
        self._next_slot = self._window_start = 0

    def work(self, slots: Slots) -> None:
        if slots.link is not self._source_link or slots.first_slot != self._next_slot:
            self._begin(slots)
        self._next_slot = slots.first_slot + len(slots.pilots)
        is_window = slots.first_slot == self._window_start and len(slots.pilots) == self._link.slots <= self._hop
        if is_window and slots.missing is None:  # the usual case, in which nothing is held
            self._stack(slots.first_slot, slots.pilots, None)
            self._window_start += self._hop
            return
        self._held.append(slots)
        while self._window_start + self._link.slots <= self._next_slot:
            self._send(self._window_start)
            self._window_start += self._hop
        self._held = [held for held in self._held if held.first_slot + len(held.pilots) > self._window_start]

    def _begin(self, slots: Slots) -> None:
        same = self._source_link is not None and self._source_link.same_as(slots.link)
        self._source_link = slots.link
        if not same:
            self._link, self._hop = self._window_link(slots.link), self.params.hop or slots.link.slots
            rows, half_slots, pilots, count = self._shape = self._link.tensor_shape
            self._as_received = count, half_slots, rows, pilots
        if not same or slots.first_slot != self._next_slot:
            self._held, self._window_start = [], -(-slots.first_slot // self._hop) * self._hop

    def _send(self, start: int) -> None:
        parts = [
            (held, slice(max(start - held.first_slot, 0), max(start + self._link.slots - held.first_slot, 0)))
            for held in self._held
        ]
        pilots, missing = [held.pilots[part] for held, part in parts], None
        if any(held.missing is not None and held.missing[part].any() for held, part in parts):
            masks = [(np.zeros(h.pilots.shape, bool) if h.missing is None else h.missing)[part] for h, part in parts]
            missing = np.concatenate(masks).reshape(self._as_received).transpose(2, 1, 3, 0)
        self._stack(start, pilots[0] if len(pilots) == 1 else np.concatenate(pilots), missing)

    def _stack(self, start: int, window: np.ndarray, missing: np.ndarray | None) -> None:
        if window.dtype != np.complex64 or not window.flags.carray:
            window = np.array(window, np.complex64, order="C")
        link, y = self._link, self.new_array(self._shape, np.complex64)
        stack_slots(window.reshape(self._as_received), y)
        time_s = start * link.slot_period_s
        self.hand_over(Tensor(link=link, subframe=start // self._hop, time_s=time_s, y=y, missing=missing))
