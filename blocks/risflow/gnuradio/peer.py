"""The sockets that face GNU Radio."""

import math
import time
from typing import Any

import zmq

from risflow.errors import InputError
from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.inputs.naming import prefixed
from risflow.runtime import Block
from risflow.runtime.log import tell
from risflow.runtime.transport.endpoints import Server, check_bind, check_connect, connect

POLL_MS = 100

_PATIENCE_S = 1.0
_STALL_S = 3.0
_LINGER_S = 10.0
_MAX_SUBSCRIPTION_BYTES = 4096
_RECEIVE_QUEUE = 256


class _Peer:
    """Making one only checks the endpoint, which is the block's parameter `name`; `open` makes the socket."""

    def __init__(self, block: Block, name: str, kind: str, bind: bool, key: str) -> None:
        self._block, self.kind, self._bind, self._key = block, kind, bind, key.encode()
        self.endpoint: str = getattr(block.params, name)
        self._server: Server | None = None
        self._socket: Any = None
        if key and kind in ("push", "pull"):
            raise InputError(f"key: only PUB/SUB has one, and socket is {kind!r}")
        with prefixed(name):
            if bind:
                check_bind(self.endpoint, block.context.access, curve=False)
            else:
                check_connect(self.endpoint)

    def _open(self, kind: int, options: dict[int, Any]) -> None:
        self._tell_s = time.monotonic() + _PATIENCE_S
        if self._bind:
            self._server = Server(kind, self.endpoint, self._block.context.access, curve=False, options=options)
            self._socket, asked, self.endpoint = self._server.socket, self.endpoint, self._server.endpoint
            if asked.endswith((":0", ":*")):
                tell(f"{self._block.context.name}: listening on {self.endpoint}")
            return
        self._socket = zmq.Context().socket(kind)
        for option, value in options.items():
            self._socket.set(option, value)
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        connect(self._socket, self.endpoint)

    def _waiting(self, what: str) -> bool:
        if time.monotonic() > self._tell_s:
            self._tell_s = math.inf
            tell(f"{self._block.context.name}: waiting for GNU Radio's {what} at {self.endpoint}")
        return False

    def close(self, linger_s: float = 0.0) -> None:
        if self._server is not None:
            self._server.close(linger_s)
        elif self._socket is not None and not self._socket.closed:
            self._socket.context.destroy(linger=round(1000 * linger_s))


class Sender(_Peer):
    """PUSH, which waits for room, or PUB, which drops and counts."""

    def open(self, queue: int) -> None:
        """`queue` messages may wait for the reader."""
        self._subscribed = False
        options: dict[int, Any] = {zmq.SNDHWM: queue, zmq.MAXMSGSIZE: _MAX_SUBSCRIPTION_BYTES}
        if self.kind == "push":
            self._open(zmq.PUSH, options | {zmq.IMMEDIATE: 1})
        else:
            self._open(zmq.XPUB, options | {zmq.XPUB_NODROP: 1})

    def connected(self) -> bool:
        """Whether a reader would get what is sent now."""
        if self.kind == "push":
            return bool(self._socket.poll(0, zmq.POLLOUT)) or self._waiting("PULL source")
        self._read_subscriptions()
        return self._subscribed or self._waiting(
            "SUB source" + f" with the key {self._key.decode()!r}" * bool(self._key)
        )

    def _read_subscriptions(self) -> None:
        for _ in range(100):
            if not self._socket.poll(0):
                return
            news = self._socket.recv()
            self._subscribed |= news[:1] == b"\1" and self._key.startswith(news[1:])

    def _try_send(self, data: bytes) -> bool:
        """False if a PUSH socket has no room."""
        if self.kind == "pub":
            self._read_subscriptions()
        try:
            self._socket.send_multipart([self._key, data] if self._key else [data], zmq.NOBLOCK, copy=False)
        except zmq.Again:
            if self.kind == "push":
                return False
            self._block.counters["dropped_messages"] += 1
            self._block.warn(
                f"the reader at {self.endpoint} lags, and messages are dropped; socket = 'push' would wait"
            )
        return True

    def send(self, data: bytes, timeout_s: float = math.inf) -> bool:
        """Wait for room, unless the run is given up. False if that timed out."""
        started_s = time.monotonic()
        while not (self._try_send(data) or self._block.context.aborted()):
            self._socket.poll(POLL_MS, zmq.POLLOUT)
            if time.monotonic() - started_s > timeout_s:
                return False
            if time.monotonic() - started_s > _STALL_S:
                self._block.warn(
                    f"waiting: nothing reads at {self.endpoint}. A GNU Radio source stops for good at a message that "
                    "does not fit; if it runs, check that pass_tags and vlen agree with it"
                )
        return True

    def finish(self) -> None:
        """Close once the last messages have left."""
        started_s = time.monotonic()
        self.close(_LINGER_S)
        if time.monotonic() - started_s > 0.99 * _LINGER_S:
            self._block.warn(f"the reader at {self.endpoint} did not take the last messages within {_LINGER_S:g} s")


class Receiver(_Peer):
    """PULL or SUB."""

    def open(self) -> None:
        options: dict[int, Any] = {zmq.RCVHWM: _RECEIVE_QUEUE, zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES}
        self._open(*((zmq.PULL, options) if self.kind == "pull" else (zmq.SUB, options | {zmq.SUBSCRIBE: self._key})))

    def connected(self) -> bool:
        """Whether the sender has answered; one that binds cannot tell."""
        return self._bind or bool(self._monitor.poll(0)) or self.waiting()

    def waiting(self) -> bool:
        """Say once what is waited for."""
        key = f" with the key {self._key.decode()!r}" * bool(self._key)
        return self._waiting("PUSH sink" if self.kind == "pull" else f"PUB sink{key}")

    def receive(self, timeout_ms: int) -> list[bytes] | None:
        """The frames of one message."""
        return self._socket.recv_multipart() if self._socket.poll(timeout_ms) else None
