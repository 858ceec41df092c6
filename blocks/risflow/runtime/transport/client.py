"""A connecting socket that can tell whether its server is there, refuses it, or has gone."""

import math
import time

import zmq
from zmq.utils.monitor import parse_monitor_message

from risflow.errors import InputError
from risflow.inputs.limits import MAX_PUBLISHED_BYTES
from risflow.runtime.transport.endpoints import check_connect, connect
from risflow.runtime.transport.keys import PathLike, read_key_pair, read_public_key

_LAST_WORDS_S = 0.5  # the news of a closed connection can overtake the last messages that came over it
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_FAILED_HANDSHAKES = 5


class Client:
    """With a context of its own. ``key`` is this side's secret key, and ``server_key`` the other's public one."""

    def __init__(self, kind: int, endpoint: str, key: PathLike | None, server_key: PathLike | None) -> None:
        check_connect(endpoint)
        if (key is None) != (server_key is None):
            raise InputError("--key (your secret key) and --server-key (the run's public key) go together")
        keys = (None, None) if key is None or server_key is None else (read_key_pair(key), read_public_key(server_key))
        self.connected = self.refused = False
        self._failed_handshakes, self._lost_s = 0, math.inf
        self.socket: zmq.Socket = zmq.Context().socket(kind)
        self.socket.maxmsgsize = MAX_PUBLISHED_BYTES
        # A machine that loses power closes no connection. The kernel finds out; a ZeroMQ heartbeat would be
        # held up behind unread records, and cut a slow reader off.
        self.socket.tcp_keepalive = self.socket.tcp_keepalive_intvl = 1
        self.socket.tcp_keepalive_idle = self.socket.tcp_keepalive_cnt = 3
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._monitor = self.socket.get_monitor_socket(events | _REFUSALS)
        self._poller = zmq.Poller()
        self._poller.register(self.socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        connect(self.socket, endpoint, *keys)

    def receive(self, timeout_s: float) -> list[bytes] | None:
        """The frames of a message, or None after that time or at any news of the connection."""
        ready = dict(self._poller.poll(math.ceil(1000 * timeout_s)))
        if self._monitor in ready:
            self._note(parse_monitor_message(self._monitor.recv_multipart())["event"])
        if self.socket not in ready:
            return None
        if self.connected:
            self._lost_s = math.inf
        return self.socket.recv_multipart()

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.connected, self.refused, self._failed_handshakes = True, False, 0
        elif event != zmq.EVENT_DISCONNECTED:
            self._failed_handshakes += 1
            self.refused = bool(event & _REFUSALS) or self._failed_handshakes >= _FAILED_HANDSHAKES
        elif self.connected:
            self.connected, self._lost_s = False, time.monotonic()

    @property
    def is_lost(self) -> bool:
        """Whether the server has gone, and no message has come since."""
        return time.monotonic() > self._lost_s + _LAST_WORDS_S

    def close(self) -> None:
        """What is still unsent is dropped."""
        self.socket.context.destroy(linger=0)
