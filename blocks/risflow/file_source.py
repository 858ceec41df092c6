"""Plays a capture file, one subframe at a time.

out: Tensor    samples: Burst    raw: Samples
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.captures import open_capture
from risflow.inputs.naming import prefixed
from risflow.messages import Burst, Samples, Stream, Tensor, bursts_of
from risflow.model.frame import tensor_to_samples
from risflow.runtime import Live, Parameters, Port, Source
from risflow.sync.state import SyncSettings

Name = Annotated[str, Meta(min_length=1)]


class FileSource(Source):
    """Reads a capture (.npz, MATLAB or SigMF) or a radio's raw samples in constant memory, and ends with it."""

    outputs: ClassVar = {
        "out": Port(Tensor, "The pilots of each subframe, for an estimator", optional=True),
        "samples": Port(Burst, "The same as complex64 samples, for an assembler or GNU Radio", optional=True),
        "raw": Port(Samples, "Raw samples as they were recorded, for a synchroniser", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        path: Annotated[
            Name | Annotated[tuple[Name, ...], Meta(min_length=1)],
            Meta(description="The capture; raw samples may be a list of files, one a channel"),
        ]
        paced: Live[Annotated[bool, Meta(description="Send in real time, not as fast as the graph takes it")]] = False
        link_file: Annotated[Name | None, Meta(description="The link set-up of a recording that has none")] = None
        sample_format: Annotated[Name | None, Meta(description="Of files without a header: cf32, ci16, ...")] = None
        sample_rate_hz: Annotated[float | None, Meta(description="Their sample rate")] = None
        receiver: Annotated[
            SyncSettings | None, Meta(description="For `out` and `samples`: the parameters of a synchroniser")
        ] = None

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream]:
        params, find, connected = self.params, self.context.find, self.context.connected
        if not connected:
            raise InputError("out: connect this output or `samples`")
        with prefixed("path"):
            self._capture = capture = open_capture(
                [find(name) for name in ([params.path] if isinstance(params.path, str) else params.path)],
                link=params.link_file and find(params.link_file),
                sample_format=params.sample_format,
                sample_rate_hz=params.sample_rate_hz,
                receiver=params.receiver,
            )
        if connected == {"raw"} and capture.raw is None:
            raise InputError("raw: this capture holds pilots, and no raw samples; connect `out` or `samples`")
        self._stream = Stream(link=capture.link)
        raw = Stream(link=capture.raw.sent_link) if capture.raw else self._stream
        return {"out": self._stream, "samples": self._stream, "raw": raw}

    def start(self) -> None:
        capture = self._capture
        self.change(self.params)
        self._subframes = capture.subframes() if self.context.connected - {"raw"} else iter(())
        self._pieces = capture.raw.samples() if capture.raw and "raw" in self.context.connected else None

    def change(self, params: Params) -> None:
        self.period_s = self._capture.link.subframe_period_s if params.paced else None

    def produce(self) -> int | None:
        piece = None if self._pieces is None else next(self._pieces, None)
        if piece is not None and self._capture.raw is not None:
            self.hand_over(Samples(link=self._capture.raw.sent_link, offset=piece.offset, values=piece.values), "raw")
        if (subframe := next(self._subframes, None)) is None:
            return None if piece is None else 1
        number, time_s, y, missing = subframe
        self.emit(Tensor(link=self._capture.link, subframe=number, time_s=time_s, y=y, missing=missing))
        if "samples" in self.context.connected:
            lost = None if missing is None else tensor_to_samples(missing) != 0
            for burst in bursts_of(self._stream, number, tensor_to_samples(y), lost):
                self.emit(burst, "samples")
        return 1

    def metrics(self) -> dict[str, Any]:
        raw = self._capture.raw
        return raw.state.metrics() if raw and self.context.connected - {"raw"} else {}

    def close(self) -> None:
        if self._pieces is not None:
            self._pieces.close()
        self._capture.close()
