"""Both ends of the control socket: a request and its reply, each one frame of JSON."""

import contextlib
import time
from typing import Any

import msgspec
import zmq

from risflow.errors import InputError, RunError
from risflow.inputs.text import DECODING_ERRORS, check_version
from risflow.runtime.transport.client import Client
from risflow.runtime.transport.endpoints import Server
from risflow.runtime.transport.keys import Access, PathLike

CONTROL_VERSION = 1
_MAX_REQUEST_BYTES = 2**16
_LAST_REPLY_S = 0.3


class Change(msgspec.Struct):
    """A live parameter's new value, and the first subframe from which it holds, if its block knows of subframes."""

    block: str
    parameter: str
    value: Any
    subframe: int | None


class Request(msgspec.Struct, kw_only=True):
    """``set`` holds texts of the form ``BLOCK.PARAM=VALUE``."""

    version: int = CONTROL_VERSION
    set: list[str]


class Reply(msgspec.Struct, kw_only=True):
    """What was changed, and why the rest was not."""

    version: int = CONTROL_VERSION
    changes: list[Change] = []
    error: str | None = None
    bad_input: bool = False


class Requests:
    """The run's end. Each request needs its reply before the next is read."""

    def __init__(self, endpoint: str, access: Access) -> None:
        self._server = Server(zmq.REP, endpoint, access, options={zmq.MAXMSGSIZE: _MAX_REQUEST_BYTES})
        self.endpoint, self._owes_reply = self._server.endpoint, False

    def receive(self) -> list[str] | None:
        """The assignments of a request, if one waits."""
        try:
            text, self._owes_reply = b"".join(self._server.socket.recv_multipart(zmq.DONTWAIT)), True
            request = msgspec.json.decode(text, type=Request)
        except zmq.Again:
            return None
        except DECODING_ERRORS as error:
            raise InputError(f'request: expected {{"set": ["BLOCK.PARAM=VALUE"]}}: {error}') from None
        check_version(request.version, CONTROL_VERSION, "request")
        return request.set

    def reply(self, reply: Reply) -> None:
        """To the last request."""
        self._owes_reply = False
        self._server.socket.send(msgspec.json.encode(reply))

    def close(self, last_words: Reply) -> None:
        """A request in hand gets these."""
        if self._owes_reply:
            self.reply(last_words)
        self._server.close(_LAST_REPLY_S)


def ask(
    endpoint: str, assignments: list[str], key: PathLike | None, server_key: PathLike | None, timeout_s: float
) -> Reply:
    """The client's end. A run that is found within ``timeout_s`` may take as long as its blocks need."""
    if len(request := msgspec.json.encode(Request(set=assignments))) > _MAX_REQUEST_BYTES:
        raise InputError(f"the values take {len(request)} bytes, and a request may have {_MAX_REQUEST_BYTES}")
    with contextlib.closing(Client(zmq.REQ, endpoint, key, server_key)) as client:
        deadline_s, was_there = time.monotonic() + timeout_s, False
        client.socket.send(request)
        while (frames := client.receive(0.1)) is None:
            was_there |= client.connected
            if client.refused:
                raise RunError(f"{endpoint} refuses this client; check --key, --server-key and the run's --allow")
            if client.is_lost:
                raise RunError(f"{endpoint} went away without an answer; is it what the run was given as --control?")
            if not was_there and time.monotonic() > deadline_s:
                raise RunError(f"{endpoint}: no run answers within {timeout_s:g} s; was it started with --control?")
    try:
        return msgspec.json.decode(b"".join(frames), type=Reply)
    except DECODING_ERRORS:
        raise RunError(f"{endpoint}: what answers there is not a run's --control") from None
