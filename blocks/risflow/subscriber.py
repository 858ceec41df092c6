"""Read a published stream as typed estimates or positions."""

import math
import time
from collections.abc import Iterator
from typing import Self, TypeVar

import msgspec
import zmq
from zmq.utils.monitor import parse_monitor_message

from risflow.errors import InputError, RunError
from risflow.inputs.text import check_version
from risflow.locate.position import POSITION_VERSION, Position
from risflow.model.record import RECORD_VERSION, Estimate
from risflow.runtime.transport.endpoints import check_connect, connect
from risflow.runtime.transport.keys import PathLike, read_key_pair, read_public_key

_MAX_RECORD_BYTES = 2**22
_LAST_WORDS_S = 0.5  # the news of a closed connection can overtake the last messages that came over it
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_FAILED_HANDSHAKES = 5
_DECODING_ERRORS = (msgspec.MsgspecError, ValueError, RecursionError)

_Record = TypeVar("_Record", Estimate, Position)


class _Versioned(msgspec.Struct):
    version: int = RECORD_VERSION


class _End(msgspec.Struct):
    records: int | None = None
    complete: bool = True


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
        check_connect(endpoint)
        if (key is None) != (server_key is None):
            raise InputError("--key (your secret key) and --server-key (the publisher's public key) go together")
        keys = (None, None) if key is None or server_key is None else (read_key_pair(key), read_public_key(server_key))
        self.endpoint, self._timeout_s = endpoint, timeout_s
        self.connected = self.ended = self.refused = False
        self.malformed = 0
        """Messages that were no record, and were dropped."""
        self.missed = 0
        """At the end: estimates that were published before this subscriber joined, or while it lagged."""
        self._received = self._failed_handshakes = 0
        self._complete, self._lost_s = True, math.inf
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.maxmsgsize = _MAX_RECORD_BYTES
        # A machine that loses power closes no connection. The kernel finds out; a ZeroMQ heartbeat would be
        # held up behind unread records, and cut a slow reader off.
        self._socket.tcp_keepalive = self._socket.tcp_keepalive_intvl = 1
        self._socket.tcp_keepalive_idle = self._socket.tcp_keepalive_cnt = 3
        self._socket.subscribe(b"")
        if stats:
            self._socket.subscribe(b"stats")
            self._socket.subscribe(b"ris")
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._monitor = self._socket.get_monitor_socket(events | _REFUSALS)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        connect(self._socket, endpoint, *keys)

    def receive(self, timeout_s: float | None = None) -> tuple[str, bytes] | None:
        """The next message of any topic, as its topic and its JSON. None if none came in time."""
        deadline_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while True:
            ready = dict(self._poller.poll(math.ceil(1000 * min(max(deadline_s - time.monotonic(), 0), 1))))
            if self._monitor in ready:
                self._note(parse_monitor_message(self._monitor.recv_multipart())["event"])
            if self._socket in ready:
                frames = self._socket.recv_multipart()
                if len(frames) == 2 or frames == [b"end"]:
                    return self._accept(frames[0].decode(errors="replace"), b"".join(frames[1:]))
                self.malformed += 1
            if time.monotonic() >= deadline_s:
                return None

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.connected, self.refused, self._failed_handshakes = True, False, 0
        elif event != zmq.EVENT_DISCONNECTED:
            self._failed_handshakes += 1
            self.refused = bool(event & _REFUSALS) or self._failed_handshakes >= _FAILED_HANDSHAKES
        elif self.connected:
            self.connected, self._lost_s = False, time.monotonic()

    def _accept(self, topic: str, text: bytes) -> tuple[str, bytes]:
        self.ended = topic == "end"
        self._received += topic == "estimate"
        if self.connected:
            self._lost_s = math.inf
        if self.ended:
            try:
                end = msgspec.json.decode(text, type=_End)
            except _DECODING_ERRORS:
                end = _End()
            self._complete, self.missed, self._received = end.complete, max((end.records or 0) - self._received, 0), 0
        return topic, text

    def records(self) -> Iterator[tuple[Estimate, bytes]]:
        """Each estimate with the JSON that it came as."""
        return self._of_topic("estimate", Estimate, RECORD_VERSION)

    def positions(self) -> Iterator[Position]:
        """Each `Position` until the stream ends, in place of the estimates."""
        return (position for position, _ in self._of_topic(Position.topic, Position, POSITION_VERSION))

    def _of_topic(self, topic: str, kind: type[_Record], known_version: int) -> Iterator[tuple[_Record, bytes]]:
        heard_s = time.monotonic()
        while not self.ended:
            if (message := self.receive(0.1)) is None:
                self._check_alive(heard_s)
                continue
            if message[0] == topic and (record := self._decode(message[1], kind, known_version)) is not None:
                yield record, message[1]
            heard_s = time.monotonic()
        if not self._complete:
            raise RunError(f"{self.endpoint}: the run failed or was cut short")

    def __iter__(self) -> Iterator[Estimate]:
        return (estimate for estimate, _ in self.records())

    def _check_alive(self, heard_s: float) -> None:
        if self.refused:
            raise RunError(f"{self.endpoint} refuses this subscriber; check --key, --server-key and its --allow")
        if time.monotonic() > self._lost_s + _LAST_WORDS_S:
            raise RunError(f"{self.endpoint}: the publisher went away before the end of the stream")
        if self._timeout_s is not None and time.monotonic() > heard_s + self._timeout_s:
            raise TimeoutError(f"{self.endpoint}: nothing came for {self._timeout_s:g} s")

    def _decode(self, text: bytes, kind: type[_Record], known_version: int) -> _Record | None:
        try:
            version = msgspec.json.decode(text, type=_Versioned).version
            if version == known_version:
                return msgspec.json.decode(text, type=kind)
        except _DECODING_ERRORS:
            version = 0
        if version > known_version:
            check_version(version, known_version, self.endpoint)
        self.malformed += 1
        return None

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
