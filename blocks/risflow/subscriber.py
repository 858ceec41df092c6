"""Read a published stream as typed estimates, positions or other messages."""

import math
import time
from collections.abc import Iterator
from typing import Self, TypeVar

import msgspec
import zmq

from risflow.errors import InputError, RunError, warn
from risflow.inputs.text import DECODING_ERRORS, check_version
from risflow.locate.position import POSITION_VERSION, Position
from risflow.model.record import RECORD_VERSION, Estimate
from risflow.runtime.transport.client import Client
from risflow.runtime.transport.keys import PathLike
from risflow.sinks.message_json import Message, MessageDecoder, topic_of

_Record = TypeVar("_Record", Estimate, Position)


class _Versioned(msgspec.Struct):
    version: int = RECORD_VERSION


class _End(msgspec.Struct):
    records: int | None = None
    complete: bool = True
    messages: dict[str, int] = {}


class Subscriber:
    """Iterate over it for each `Estimate` until the stream ends. It may be made before the publisher is there.

    Iterating raises `RunError` if the run fails or its publisher vanishes.

    Args:
        endpoint: Where the run publishes, such as tcp://127.0.0.1:5555.
        key, server_key: For a publisher that has keys: your ``.key_secret`` file and its ``.key`` file.
        timeout_s: After this many seconds without a message, iterating raises `TimeoutError`.
        stats: `receive` also gives the topics `stats` and `ris`.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
        timeout_s: float | None = None,
        stats: bool = False,
    ) -> None:
        self._client = Client(zmq.SUB, endpoint, key, server_key)
        self.endpoint, self._timeout_s = endpoint, timeout_s
        self.ended = False
        self.malformed = 0
        """Messages that were no record, and were dropped."""
        self.missed = 0
        """At the end: the messages of the topic in hand that went out before this joined, or while it lagged."""
        self._topic, self._received, self._complete = "estimate", 0, True
        for topic in ["", "stats", "ris"] if stats else [""]:
            self._client.socket.subscribe(topic)

    @property
    def connected(self) -> bool:
        return self._client.connected

    @property
    def refused(self) -> bool:
        return self._client.refused

    def receive(self, timeout_s: float | None = None) -> tuple[str, bytes] | None:
        """The next message of any topic, as its topic and its JSON. None if none came in time."""
        deadline_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while True:
            if frames := self._client.receive(min(max(deadline_s - time.monotonic(), 0), 1)):
                if len(frames) == 2 or frames == [b"end"]:
                    return self._accept(frames[0].decode(errors="replace"), b"".join(frames[1:]))
                self.malformed += 1
            if time.monotonic() >= deadline_s:
                return None

    def _accept(self, topic: str, text: bytes) -> tuple[str, bytes]:
        self.ended = topic == "end"
        self._received += topic == self._topic
        if self.ended:
            try:
                end = msgspec.json.decode(text, type=_End)
            except DECODING_ERRORS:
                end = _End()
            sent = (end.records or 0) if self._topic == "estimate" else end.messages.get(self._topic, 0)
            self._complete, self.missed, self._received = end.complete, max(sent - self._received, 0), 0
        return topic, text

    def records(self) -> Iterator[tuple[Estimate, bytes]]:
        """Each estimate with the JSON that it came as."""
        return self._of_topic("estimate", Estimate, RECORD_VERSION)

    def positions(self) -> Iterator[Position]:
        """Each `Position` until the stream ends, in place of the estimates."""
        return (position for position, _ in self._of_topic(Position.topic, Position, POSITION_VERSION))

    def messages(self, kind: type[Message]) -> Iterator[Message]:
        """Each message of one type until the stream ends, in place of the estimates.

        Args:
            kind: Their class, such as `Truth` or one of your own, which also gives the topic.
        """
        decoder, topic = MessageDecoder(kind, self.endpoint), topic_of(kind)
        for text in self.texts(topic):
            try:
                yield decoder.decode(text)
            except InputError:
                raise
            except ValueError as error:
                if not self.malformed:
                    warn(f"{self.endpoint}: {topic}: what is not a {kind.__name__} is dropped: {error}")
                self.malformed += 1

    def _of_topic(self, topic: str, kind: type[_Record], known_version: int) -> Iterator[tuple[_Record, bytes]]:
        for text in self.texts(topic):
            if (record := self._decode(text, kind, known_version)) is not None:
                yield record, text

    def texts(self, topic: str) -> Iterator[bytes]:
        """The JSON of each message of a topic, until the stream ends.

        Args:
            topic: Its whole name.
        """
        self._topic, heard_s = topic, time.monotonic()
        while not self.ended:
            if (message := self.receive(0.1)) is None:
                self._check_alive(heard_s)
                continue
            if message[0] == topic:
                yield message[1]
            heard_s = time.monotonic()
        if not self._complete:
            raise RunError(f"{self.endpoint}: the run failed or was cut short")

    def __iter__(self) -> Iterator[Estimate]:
        return (estimate for estimate, _ in self.records())

    def _check_alive(self, heard_s: float) -> None:
        if self.refused:
            raise RunError(f"{self.endpoint} refuses this subscriber; check --key, --server-key and its --allow")
        if self._client.is_lost:
            raise RunError(f"{self.endpoint}: the publisher went away before the end of the stream")
        if self._timeout_s is not None and time.monotonic() > heard_s + self._timeout_s:
            raise TimeoutError(f"{self.endpoint}: nothing came for {self._timeout_s:g} s")

    def _decode(self, text: bytes, kind: type[_Record], known_version: int) -> _Record | None:
        try:
            version = msgspec.json.decode(text, type=_Versioned).version
            if version == known_version:
                return msgspec.json.decode(text, type=kind)
        except DECODING_ERRORS:
            version = 0
        if version > known_version:
            check_version(version, known_version, self.endpoint)
        self.malformed += 1
        return None

    def close(self) -> None:
        self._client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
