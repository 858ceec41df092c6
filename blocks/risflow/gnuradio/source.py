"""Samples from GNU Radio's ZMQ PUSH Sink or PUB Sink.

out: Burst
"""

import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from risflow.errors import InputError
from risflow.formats.captures import open_capture
from risflow.gnuradio.incoming import Incoming
from risflow.gnuradio.peer import POLL_MS, Receiver
from risflow.gnuradio.settings import Bind, Endpoint, StreamSettings
from risflow.messages import Burst, Stream
from risflow.runtime import Port, Source


class GrSource(Source):
    """Reads a gr-zeromq stream, from its first subframe tag on."""

    outputs: ClassVar = {"out": Port(Burst, "Received samples, for an assembler")}

    class Params(StreamSettings, frozen=True, kw_only=True):
        endpoint: Endpoint
        link_file: Annotated[str, Meta(description="Any capture or recording with this stream's link set-up")]
        socket: Annotated[Literal["pull", "sub"], Meta(description="pull for a PUSH sink, sub for a PUB sink")] = "pull"
        bind: Bind = False
        end_after_s: Annotated[
            Annotated[float, Meta(gt=0)] | None,
            Meta(description="End once the stream has been silent this long; GNU Radio sends no end"),
        ] = None

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream]:
        params = self.params
        self.peer = Receiver(self, "endpoint", params.socket, params.bind, params.key)
        try:
            self._stream = Stream(link=open_capture(self.context.find(params.link_file)).link)
        except InputError as error:
            raise InputError(f"link_file: {error}") from None
        params.check_subframe(self._stream.layout.samples(self._stream.link))
        return {"out": self._stream}

    def start(self) -> None:
        self._incoming = Incoming(self.params, self._stream, self.counters, self.warn, limit=self.context.subframes)
        self._heard_s: float | None = None
        self._made = 0
        self.peer.open()

    def produce(self) -> int | None:
        incoming = self._incoming
        if (frames := self.peer.receive(POLL_MS)) is not None:
            for burst in incoming.take(frames, keyed=self.params.socket == "sub"):
                self.emit(burst)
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
