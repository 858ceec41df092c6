"""Bursts of any size into aggregated slots, with the pilots parted from the data.

in: Burst    out: Slots    data: Payload
"""

from collections.abc import Iterable
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from risflow.messages import Burst, Payload, Slots, Tag
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.noma import take_data
from risflow.model.reassembly import Reassembly, Subframe
from risflow.runtime import Block, Parameters, Port

_PATIENCE_SUBFRAMES = 4


class FrameAssembler(Block):
    """Puts each sample in its place by its offset, and counts the bursts that are lost, repeated or out of order."""

    inputs: ClassVar = {"in": Port(Burst, "Received samples")}
    outputs: ClassVar = {
        "out": Port(Slots, "The pilots of each training subframe"),
        "data": Port(Payload, "The user data of each subframe that has some", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        reorder_bursts: Annotated[
            int, Meta(ge=0, le=256, description="How many later bursts a subframe with holes waits for")
        ] = 8

    _link: LinkSetup
    _layout: Layout

    def start(self) -> None:
        self._reassembly: Reassembly | None = None

    def _adopt(self, burst: Burst) -> Reassembly:
        """A new link set-up starts a new stream, whose numbers go on from the old one's."""
        known = self._reassembly
        if known is None or self._layout != burst.layout or not self._link.same_as(burst.link):
            self.finish()
            self._size = burst.layout.samples(burst.link)
            known = Reassembly(self._size, self.params.reorder_bursts, self.counters, known.next if known else 0)
            self._shift = 0 if burst.aligned else None  # from an offset to a position in the subframes
        self._link, self._layout, self._shape = burst.link, burst.layout, burst.layout.shape(burst.link)
        self._reassembly = known
        return known

    def work(self, burst: Burst) -> None:
        reassembly = self._reassembly
        if reassembly is None or burst.link is not self._link or burst.layout is not self._layout:
            reassembly = self._adopt(burst)
        offset, samples = burst.offset, np.asarray(burst.samples, np.complex64).reshape(-1)
        for tag in sorted(burst.tags, key=lambda tag: tag.offset):
            if 0 <= (before := tag.offset - offset) < len(samples):
                if before:
                    self._place(reassembly, offset, samples[:before])
                offset, samples = tag.offset, samples[before:]
                self._anchor(reassembly, tag)
        self._place(reassembly, offset, samples)

    def _anchor(self, reassembly: Reassembly, tag: Tag) -> None:
        expected = 0 if self._shift is None else tag.offset + self._shift
        number = -(-expected // self._size) if tag.subframe is None else tag.subframe
        if expected % self._size:
            self.counters["slips"] += 1
            self.warn("a tag came inside a subframe: samples were lost or added upstream, or the set-up is another")
            reassembly.spoil(expected)
        self._shift = number * self._size - tag.offset

    def _place(self, reassembly: Reassembly, offset: int, samples: np.ndarray) -> None:
        if self._shift is not None:
            self._send(reassembly.add(offset + self._shift, samples))
            return
        self.counters["samples_before_first_tag"] += len(samples)
        if self.counters["samples_before_first_tag"] > _PATIENCE_SUBFRAMES * self._size:
            self.warn("samples arrive, but no tag says where a subframe starts")

    def _send(self, subframes: Iterable[Subframe]) -> None:
        link, layout = self._link, self._layout
        for number, samples, missing in subframes:
            grid = samples.reshape(self._shape)
            training = layout.is_training(number)
            if training:
                missing = None if missing is None else self._pilots(missing.reshape(self._shape))
                slots = Slots(link=link, first_slot=number * link.slots, pilots=self._pilots(grid), missing=missing)
                self.hand_over(slots)
            if layout.carries_data(number) and "data" in self.context.connected:
                used = grid if training else grid[..., :1, :]
                data = self.new_array((*used.shape[:-1], link.subcarriers - link.pilots), np.complex64, "data")
                take_data(link, used, data)
                self.hand_over(Payload(link=link, layout=layout, subframe=number, samples=data), "data")
        if "numbering_restarts" in self.counters:
            self.warn("the source restarted its numbering; subframes count on from where they were")

    def _pilots(self, grid: np.ndarray) -> np.ndarray:
        if not self._layout.data:
            return grid
        first, last = self._link.pilot_subcarriers[[0, -1]]
        return grid[..., first - 1 : last : self._link.pilot_stride]

    def finish(self) -> None:
        if self._reassembly is not None:
            self._send(self._reassembly.flush())
