"""Samples from GNU Radio's ZMQ PUSH Sink or PUB Sink.

out: Burst    raw: Samples
"""

import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.captures import read_link
from risflow.formats.datasets import component_type
from risflow.gnuradio.incoming import Incoming
from risflow.gnuradio.incoming_raw import IncomingRaw
from risflow.gnuradio.peer import POLL_MS, Receiver
from risflow.gnuradio.settings import Bind, Endpoint, StreamSettings
from risflow.inputs.naming import prefixed
from risflow.messages import Burst, Samples, Stream
from risflow.model.timeline import Timeline, on_air
from risflow.runtime import Port, Source


class GrSource(Source):
    """Reads a gr-zeromq stream: pilots from their first subframe tag on, or a radio's raw samples."""

    outputs: ClassVar = {
        "out": Port(Burst, "Received pilots, for an assembler", optional=True),
        "raw": Port(Samples, "In their place: raw samples, for a synchroniser", optional=True),
    }

    class Params(StreamSettings, frozen=True, kw_only=True):
        endpoint: Endpoint
        link_file: Annotated[
            str, Meta(description="A link file, or any capture or recording with this stream's link set-up")
        ]
        socket: Annotated[Literal["pull", "sub"], Meta(description="pull for a PUSH sink, sub for a PUB sink")] = "pull"
        bind: Bind = False
        end_after_s: Annotated[
            Annotated[float, Meta(gt=0)] | None,
            Meta(description="End once the stream has been silent this long; GNU Radio sends no end"),
        ] = None
        sample_format: Annotated[
            Literal["cf32", "ci16", "ci8"], Meta(description="raw: complex floats, or pairs of shorts or bytes")
        ] = "cf32"
        sample_rate_hz: Annotated[
            float | None, Meta(description="raw: the radio's rate, to be checked against the link's")
        ] = None

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream]:
        params = self.params
        self.peer = Receiver(self, "endpoint", params.socket, params.bind, params.key)
        if "out" in self.context.connected and params.sample_format != "cf32":
            raise InputError("sample_format: pilots are complex floats; for a radio's samples connect `raw` alone")
        if not self.context.connected:
            raise InputError("out: connect this output or `raw`")
        # The stream is of one kind. With both ports, as in a harness, that is pilots.
        self._port = "out" if "out" in self.context.connected else "raw"
        with prefixed("link_file"):
            link = read_link(self.context.find(params.link_file))
            if self._port == "raw":
                link = on_air(Timeline(link).link)
        self._stream = Stream(link=link)
        if self._port == "raw":
            # Interleave gives items of one sample, and Streams to Vector items of all channels.
            channels = link.streams if params.vlen == 1 else params.vlen
            Timeline(link).check_samples(channels, params.sample_rate_hz, "vlen", "sample_rate_hz")
        else:
            params.check_subframe(self._stream.layout.samples(link))
        return dict.fromkeys(self.outputs, self._stream)

    def start(self) -> None:
        arguments, part = (self.params, self._stream, self.counters, self.warn), self.params.sample_format
        self._incoming = (
            IncomingRaw(*arguments, component_type(part, "sample_format"))
            if self._port == "raw"
            else Incoming(*arguments, limit=self.context.subframes)
        )
        self._heard_s: float | None = None
        self._made = 0
        self.peer.open()

    def produce(self) -> int | None:
        incoming = self._incoming
        if (frames := self.peer.receive(POLL_MS)) is not None:
            for message in incoming.take(frames, keyed=self.params.socket == "sub"):
                self.emit(message, self._port)
            self._heard_s = time.monotonic()
        elif self._heard_s is None:
            self.peer.waiting()
        elif self.params.end_after_s and time.monotonic() - self._heard_s > self.params.end_after_s:
            if not incoming.subframes and (fault := incoming.diagnosis()):
                raise fault
            return None
        before, self._made = self._made, max(self._made, incoming.subframes)
        return self._made - before

    def close(self) -> None:
        self.peer.close()
