"""Subframes into samples: x[n] = Σ_k X_k·exp(j2π·(k − N/2)·n/N) / √N for each symbol, behind its cyclic prefix.

in: Grid    out: Samples
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy.fft
from msgspec import Meta

from risflow.errors import InputError
from risflow.messages import Grid, Samples, Stream
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline, on_air
from risflow.runtime import Block, Parameters, Port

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
        self._bins = self._timeline.bins(subcarriers if layout.data else link.pilot_subcarriers)
        self._empty = self._timeline.bins(subcarriers[is_guard | is_dc])
        # Equal pilots add up to one pulse.
        highest = link.pilots * np.abs(link.pilot_symbols).max()
        highest += layout.data * _DATA_CREST * layout.data_amplitude * math.sqrt(size - link.pilots)
        self._scale = 1.0 if params.peak is None else float(params.peak * math.sqrt(size) / highest)

    def work(self, grid: Grid) -> None:
        if self._given is None or grid.layout != self._layout or not grid.link.same_as(self._given):
            self._adopt(grid.link, grid.layout)
        timeline, link = self._timeline, self._timeline.link
        spectra = np.zeros((*grid.layout.shape(link)[:-1], timeline.size), np.complex64)
        spectra[..., self._bins] = grid.symbols * np.float32(self._scale)
        spectra[..., self._empty] = 0
        bodies = scipy.fft.ifft(spectra.reshape(timeline.subframe, link.streams, -1), norm="ortho", overwrite_x=True)
        if link.phase_compensation_hz:
            bodies *= timeline.compensation(grid.subframe * timeline.subframe, timeline.subframe)
        symbols = grid.subframe * timeline.subframe + np.arange(timeline.subframe + 1)
        starts = timeline.start(symbols)
        values = self.new_array((int(starts[-1] - starts[0]), link.streams), np.complex64)
        places = zip(starts - starts[0], timeline.body(symbols) - starts[0], bodies.swapaxes(1, 2), strict=False)
        for start, at, body in places:
            values[at : at + timeline.size] = body
            values[start:at] = body[timeline.size - (at - start) :]
        offset = int(starts[0])
        self.hand_over(Samples(link=link, layout=grid.layout, offset=offset, values=values, sent_scale=self._scale))
