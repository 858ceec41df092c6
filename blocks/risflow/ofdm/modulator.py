"""Subframes into samples: x[n] = Σ_k X_k·exp(j2π·(k − N/2)·n/N) / √N for each symbol, behind its cyclic prefix.

in: Grid    out: Samples
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.kernels.ahead import compile_ahead
from risflow.kernels.fourier import padded, roots_of
from risflow.kernels.waveform import Framing, modulate
from risflow.messages import Grid, Samples, Stream
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline, on_air
from risflow.runtime import Block, Parameters, Port
from risflow.simulation.air_in_time import framing_of

_DATA_CREST = 5.0  # Gaussian data passes so many times its rms in one sample of 7e10


class Modulator(Block):
    """Makes the OFDM waveform, one channel a stream, with the link's cyclic prefixes or else those of NR."""

    inputs: ClassVar = {"in": Port(Grid, "Subframes from the BS")}
    outputs: ClassVar = {"out": Port(Samples, "The waveform, before the precoder")}

    class Params(Parameters, frozen=True, kw_only=True):
        guard_subcarriers: Annotated[int, Meta(ge=0, description="So many stay empty at each edge of the band")] = 0
        empty_dc: Annotated[bool, Meta(description="Leave the subcarrier on the carrier, k = N/2, empty")] = False
        peak: Annotated[
            Annotated[float, Meta(gt=0, le=1e9)] | None,
            Meta(description="No sample is greater; a radio's full scale is 1. Unset, the transform is unitary"),
        ] = None

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream] | None:
        self._given: LinkSetup | None = None
        if (stream := streams["in"]) is None:
            return None
        self._adopt(stream.link, stream.layout)
        return {"out": Stream(link=self._timeline.link, layout=stream.layout)}

    def _adopt(self, link: LinkSetup, layout: Layout) -> None:
        if layout.training_share < 1:
            raise InputError("in: raw samples carry training subframes only; set the source's training_share to 1")
        params, size, subcarriers = self.params, link.subcarriers, np.arange(1, link.subcarriers + 1)
        self._given, self._layout, self._timeline = link, layout, Timeline(on_air(link))
        is_guard = (subcarriers <= params.guard_subcarriers) | (subcarriers > size - params.guard_subcarriers)
        is_dc = (subcarriers == size // 2) & params.empty_dc
        for name, is_empty in (("guard_subcarriers", is_guard), ("empty_dc", is_dc)):
            if len(hit := np.intersect1d(subcarriers[is_empty], link.pilot_subcarriers)):
                raise InputError(f"{name}: subcarrier {hit[0]} carries a pilot; move the pilots with pilot_offset")
        places = np.where(is_guard | is_dc, size, -self._timeline.bins(subcarriers) % size)
        self._places = places if layout.data else places[link.pilot_subcarriers - 1]
        # Equal pilots add up to one pulse.
        highest = link.pilots * np.abs(link.pilot_symbols).max()
        highest += layout.data * _DATA_CREST * layout.data_amplitude * math.sqrt(size - link.pilots)
        self._scale = 1.0 if params.peak is None else float(params.peak * math.sqrt(size) / highest)

    def start(self) -> None:
        compile_ahead("waveform")
        ones, zero = np.ones((1, 1, padded(1)), np.complex64), np.zeros(1, int)
        modulate(ones, zero, ones.ravel(), Framing(np.arange(2), zero, roots_of(1)), ones[0].copy())

    def work(self, grid: Grid) -> None:
        if self._given is None or grid.layout != self._layout or not grid.link.same_as(self._given):
            self._adopt(grid.link, grid.layout)
        self._given, timeline, link = grid.link, self._timeline, self._timeline.link  # the same object compares at once
        shape, first = grid.layout.shape(link), grid.subframe * timeline.subframe
        spectra = grid.symbols if grid.symbols.shape == shape else np.broadcast_to(grid.symbols, shape)
        spectra = np.require(spectra, np.complex64, ["C", "A", "W"]).reshape(timeline.subframe, link.streams, -1)
        gains = timeline.compensation(first, timeline.subframe).ravel() * (self._scale / math.sqrt(timeline.size))
        framing, offset = framing_of(timeline, grid.subframe), int(timeline.start(first))
        values = self.new_array((int(framing.starts[-1]), padded(link.streams)), np.complex64)
        modulate(spectra, self._places, gains, framing, values)
        values = np.ascontiguousarray(values[:, : link.streams])
        self.hand_over(Samples(link=link, layout=grid.layout, offset=offset, values=values, sent_scale=self._scale))
