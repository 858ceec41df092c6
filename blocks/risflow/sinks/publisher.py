"""Messages to any number of ZeroMQ subscribers: two frames, the topic and the record as JSON.

in: Estimate    position: any record    pattern: Pattern    message: any
"""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import msgspec
import zmq
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs.limits import MAX_PUBLISHED_BYTES
from risflow.inputs.naming import prefixed
from risflow.model.record import RECORD_VERSION, Estimate
from risflow.model.steering import Pattern
from risflow.runtime import Block, Parameters, Port
from risflow.runtime.graph.open_ports import OpenPort, taken_types
from risflow.runtime.launch.summary import Meter
from risflow.runtime.log import tell
from risflow.runtime.transport.endpoints import Server, check_bind
from risflow.sinks.message_json import MessageEncoder, topic_of

_MAX_SUBSCRIPTION_BYTES = 4096
_HURRIED_LINGER_S = 0.3
_STATS_PERIOD_S = 0.25


def _as_json(value: Any) -> Any:
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()


def _checked_topic(kind: type) -> str:
    topic = topic_of(kind)
    # A subscription is to all topics that start with it.
    if not topic or topic in ("stats", "ris") or topic.startswith(("estimate", "end")):
        raise InputError(
            f"message: {kind.__name__} cannot have the topic {topic!r}; "
            "give it one that is not `stats` or `ris`, and starts with neither `estimate` nor `end`"
        )
    return topic


class Publisher(Block):
    """Publishes each record under its topic, and `end` at last. A slow subscriber loses records, and slows nobody."""

    inputs: ClassVar = {
        "in": Port(Estimate, "Published as `estimate`", optional=True),
        "message": OpenPort(msgspec.Struct, "Any number of edges, each published under its topic", optional=True),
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
        self._topics = {_checked_topic(kind) for kind in taken_types(self.inputs)}
        self._topics |= {"estimate"} | {"position", "pattern"} & self.context.connected
        with prefixed("endpoint"):
            check_bind(self.params.endpoint, self.context.access)

    def start(self) -> None:
        options: dict[int, Any] = {zmq.SNDHWM: self.params.backlog, zmq.XPUB_VERBOSER: 1}
        options[zmq.MAXMSGSIZE] = _MAX_SUBSCRIPTION_BYTES
        self._server = Server(zmq.XPUB, self.params.endpoint, self.context.access, options=options)
        self._socket, self.endpoint = self._server.socket, self._server.endpoint
        self._encode = msgspec.json.Encoder(enc_hook=_as_json).encode
        self._encoder = MessageEncoder(repeat_shared=True)
        self._subscribers, self._messages = Counter[str](), Counter[str]()
        self._stats_subscribers = self._records = 0
        self._recent, self._stats_due_s = Meter(), 0.0
        self._complete = False
        wanted = self.params.wait_subscribers
        waiting = f"; waiting for {wanted} subscriber{'s' * (wanted > 1)}" if wanted else ""
        tell(f"publishing on {self.endpoint}{waiting}")

    def ready(self) -> bool:
        self._count_subscribers()
        return max(self._subscribers.values(), default=0) >= self.params.wait_subscribers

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
            elif news[1:] == b"stats":
                self._stats_subscribers += 1 if news[0] else -1
            elif news == b"\1ris" and self._link is not None:
                positions = self._link.ris_array.positions
                self._publish(b"ris", {"version": RECORD_VERSION, "positions_wavelengths": positions})
            elif topics := [topic for topic in self._topics if topic.encode().startswith(news[1:])]:
                # One who asks for several topics, or for `end` too, is still one subscriber of each.
                self._subscribers.update(dict.fromkeys(topics, 1 if news[0] else -1))

    def _publish(self, topic: bytes, record: Any) -> None:
        self._send(topic, self._encode(record))

    def _send(self, topic: bytes, text: bytes) -> None:
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(text)

    def work(self, estimate: Estimate) -> None:
        self._publish(b"estimate", estimate)
        self._records += 1
        if self._stats_subscribers > 0:
            self._recent.add(0.0, self.context.latency_s())

    def on_position(self, position: msgspec.Struct) -> None:
        self._publish(b"position", position)
        self._messages["position"] += 1

    def on_pattern(self, pattern: Pattern) -> None:
        self._publish(b"pattern", pattern)
        self._messages["pattern"] += 1

    def on_message(self, message: msgspec.Struct) -> None:
        if isinstance(message, Pattern):
            return self.on_pattern(message)
        topic, text = topic_of(type(message)), self._encoder.encode(message)
        if len(text) > MAX_PUBLISHED_BYTES:  # it would cut every `Subscriber` off, whatever its topic
            raise InputError(f"{topic}: {len(text)} bytes of JSON are past the limit of {MAX_PUBLISHED_BYTES}")
        self._messages[topic] += 1
        return self._send(topic.encode(), text)

    def finish(self) -> None:
        self._complete = True

    def close(self) -> None:
        if self._server is not None:
            self._count_subscribers()
            ending = {"records": self._records, "complete": self._complete, "stopped": self.context.stopped()}
            others = {"messages": self._messages} if self._messages else {}
            self._publish(b"end", {"version": RECORD_VERSION, **ending, **others})
            self._server.close(self.params.linger_s if self._complete else _HURRIED_LINGER_S)
