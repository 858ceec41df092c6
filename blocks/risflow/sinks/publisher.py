"""Estimates to any number of ZeroMQ subscribers: two frames, the topic and the record as JSON.

in: Estimate    position: any record    pattern: Pattern
"""

import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import msgspec
import zmq
from msgspec import Meta

from risflow.errors import InputError
from risflow.model.record import RECORD_VERSION, Estimate
from risflow.model.steering import Pattern
from risflow.runtime import Block, Parameters, Port
from risflow.runtime.launch.summary import Meter
from risflow.runtime.log import tell
from risflow.runtime.transport.endpoints import Server, check_bind

_MAX_SUBSCRIPTION_BYTES = 4096
_HURRIED_LINGER_S = 0.3
_STATS_PERIOD_S = 0.25


def _as_json(value: Any) -> Any:
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()


class Publisher(Block):
    """Publishes each record under its topic, and `end` at last. A slow subscriber loses records, and slows nobody."""

    inputs: ClassVar = {
        "in": Port(Estimate, "Published as `estimate`"),
        "position": Port(msgspec.Struct, "Published as `position`", optional=True),
        "pattern": Port(Pattern, "Published as `pattern`", optional=True),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        endpoint: Annotated[str, Meta(description="Where to bind; port 0 takes a free one")] = "tcp://127.0.0.1:5555"
        wait_subscribers: Annotated[int, Meta(ge=0, description="Hold the source until this many have joined")] = 0
        backlog: Annotated[
            int, Meta(ge=1, le=10**6, description="Records kept for each subscriber that lags; more are lost to it")
        ] = 5000
        linger_s: Annotated[
            float, Meta(ge=0, le=3600, description="How long the end waits for subscribers that lag")
        ] = 2.0

    def check(self, streams: Mapping[str, Any]) -> None:
        self._server: Server | None = None
        self._link = getattr(streams.get("in"), "link", None)
        try:
            check_bind(self.params.endpoint, self.context.access)
        except InputError as error:
            raise InputError(f"endpoint: {error}") from None

    def start(self) -> None:
        options: dict[int, Any] = {zmq.SNDHWM: self.params.backlog, zmq.XPUB_VERBOSER: 1}
        options[zmq.MAXMSGSIZE] = _MAX_SUBSCRIPTION_BYTES
        self._server = Server(zmq.XPUB, self.params.endpoint, self.context.access, options=options)
        self._socket, self.endpoint = self._server.socket, self._server.endpoint
        self._encode = msgspec.json.Encoder(enc_hook=_as_json).encode
        self._subscribers = self._drivers = self._stats_subscribers = self._records = 0
        self._recent, self._stats_due_s = Meter(), 0.0
        self._complete = False
        wanted = self.params.wait_subscribers
        waiting = f"; waiting for {wanted} subscriber{'s' * (wanted > 1)}" if wanted else ""
        tell(f"publishing on {self.endpoint}{waiting}")

    def ready(self) -> bool:
        self._count_subscribers()
        return max(self._subscribers, self._drivers) >= self.params.wait_subscribers

    def idle(self) -> None:
        self._count_subscribers()
        if self._recent.count and time.monotonic() >= self._stats_due_s:
            latency_s = {"p50": self._recent.latency_s(0.5), "p99": self._recent.latency_s(0.99)}
            self._publish(b"stats", {"version": RECORD_VERSION, "latency_s": latency_s})
            self._recent, self._stats_due_s = Meter(), time.monotonic() + _STATS_PERIOD_S

    def _count_subscribers(self) -> None:
        for _ in range(1000):
            if not self._socket.poll(0):
                return
            news = self._socket.recv()
            if news[:1] not in (b"\0", b"\1"):
                self.counters["malformed_messages"] += 1
            elif b"estimate".startswith(news[1:]):  # one who asks for `end` too is still one subscriber
                self._subscribers += 1 if news[0] else -1
            elif news[1:] == b"pattern" and "pattern" in self.context.connected:
                self._drivers += 1 if news[0] else -1
            elif news[1:] == b"stats":
                self._stats_subscribers += 1 if news[0] else -1
            elif news == b"\1ris" and self._link is not None:
                positions = self._link.ris_array.positions
                self._publish(b"ris", {"version": RECORD_VERSION, "positions_wavelengths": positions})

    def _publish(self, topic: bytes, record: Any) -> None:
        text = self._encode(record)
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(text)

    def work(self, estimate: Estimate) -> None:
        self._publish(b"estimate", estimate)
        self._records += 1
        if self._stats_subscribers > 0:
            self._recent.add(0.0, self.context.latency_s())

    def on_position(self, position: msgspec.Struct) -> None:
        self._publish(b"position", position)

    def on_pattern(self, pattern: Pattern) -> None:
        self._publish(b"pattern", pattern)

    def finish(self) -> None:
        self._complete = True

    def close(self) -> None:
        if self._server is not None:
            self._count_subscribers()
            ending = {"records": self._records, "complete": self._complete, "stopped": self.context.stopped()}
            self._publish(b"end", {"version": RECORD_VERSION, **ending})
            self._server.close(self.params.linger_s if self._complete else _HURRIED_LINGER_S)
