"""Plays a capture file, one subframe at a time.

out: Tensor    samples: Burst
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.captures import open_capture
from risflow.formats.stored import Subframe
from risflow.messages import Burst, Stream, Tensor
from risflow.model.frame import tensor_to_samples
from risflow.runtime import Parameters, Port, Source


class FileSource(Source):
    """Reads a capture (.npz, MATLAB or SigMF) in constant memory, and ends with it."""

    outputs: ClassVar = {
        "out": Port(Tensor, "Each subframe as it is stored, for an estimator", optional=True),
        "samples": Port(Burst, "The same as complex64 samples, for an assembler or GNU Radio", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[str, Meta(min_length=1, description="The capture")]
        paced: Annotated[bool, Meta(description="Send in real time, not as fast as the graph takes it")] = False

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream]:
        if not self.context.connected:
            raise InputError("out: connect this output or `samples`")
        try:
            self._capture = open_capture(self.context.find(self.params.path))
        except InputError as error:
            raise InputError(f"path: {error}") from None
        return dict.fromkeys(self.outputs, Stream(link=self._capture.link))

    def start(self) -> None:
        self.period_s = self._capture.link.subframe_period_s if self.params.paced else None
        self._subframes = self._capture.subframes()

    def produce(self) -> int | None:
        if (subframe := next(self._subframes, None)) is None:
            return None
        number, time_s, y, missing = subframe
        self.emit(Tensor(link=self._capture.link, subframe=number, time_s=time_s, y=y, missing=missing))
        if "samples" in self.context.connected:
            self._send_samples(subframe)
        return 1

    def _send_samples(self, subframe: Subframe) -> None:
        link, samples = self._capture.link, tensor_to_samples(subframe.y)
        offset, runs = subframe.number * len(samples), [(0, len(samples))]
        if subframe.missing is not None:
            present = tensor_to_samples(subframe.missing) == 0
            edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
            # Empty bursts mark both ends, in case they were lost.
            runs = [(0, 0), *zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True), (len(samples), len(samples))]
        for start, stop in runs:
            self.emit(Burst(link=link, offset=offset + start, samples=samples[start:stop]), "samples")

    def close(self) -> None:
        self._capture.close()
