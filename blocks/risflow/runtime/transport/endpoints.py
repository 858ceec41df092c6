"""Binding with care: loopback unless told otherwise, CURVE beyond it, and never over a live endpoint or a file."""

import contextlib
import errno
import ipaddress
import os
import re
import socket
import stat
import threading
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import zmq

from risflow.errors import InputError
from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.runtime.log import tell
from risflow.runtime.transport.keys import Access, KeyPair

_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.-]+|\*):(\d{1,5}|\*)", re.ASCII)
_MAX_REFUSALS_TOLD = 10

run_directory: Path | None = None
"""In a block's process: where socket files are noted, for the launcher to remove if the block cannot."""


def split_tcp(endpoint: str) -> tuple[str, int]:
    """Host and port; port 0 stands for any."""
    found = _TCP.fullmatch(endpoint)
    if found is None or (port := int(found[2].replace("*", "0"))) > 65535:
        raise InputError(f"{endpoint!r} is not an endpoint; write tcp://127.0.0.1:5555 or ipc:///path/to/socket")
    return found[1].strip("[]"), port


def join_tcp(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _ipc_path(endpoint: str) -> str | None:
    if not endpoint.startswith("ipc://"):
        return None
    path = endpoint.removeprefix("ipc://")
    if not 0 < len(os.fsencode(path)) <= zmq.IPC_PATH_MAX_LEN or "\0" in path or path[0] == "*":
        raise InputError(f"{endpoint}: expected the path of a socket, at most {zmq.IPC_PATH_MAX_LEN} bytes long")
    return path


def check_connect(endpoint: str) -> None:
    """Refuse what cannot be connected to."""
    if _ipc_path(endpoint) is None:
        host, port = split_tcp(endpoint)
        if host == "*" or port == 0:
            raise InputError(f"{endpoint}: to connect, name the host and the port, as in tcp://127.0.0.1:5555")


def _resolve(endpoint: str) -> tuple[str, int]:
    host, port = split_tcp(endpoint)
    try:
        found = socket.getaddrinfo("0.0.0.0" if host == "*" else host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"{endpoint}: there is no host {host!r}") from None
    return str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0]), port


def is_loopback(endpoint: str) -> bool:
    return ipaddress.ip_address(_resolve(endpoint)[0]).is_loopback


def is_dead_socket(path: str | Path) -> bool:
    """Whether this is a socket file on which nobody listens."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(str(path)) == errno.ECONNREFUSED
    return False


def check_bind(endpoint: str, access: Access, *, curve: bool = True) -> None:
    """Refuse what must not be bound. ``curve`` is false for a protocol whose peers cannot use keys."""
    keyed = curve and access.keys is not None
    if keyed and not access.allowed:
        raise InputError(f"{endpoint}: with --key nobody could connect; list the clients' keys with --allow")
    path = _ipc_path(endpoint)
    if path is not None and not path.startswith("@"):
        if os.path.lexists(path) and not is_dead_socket(path):
            cause = "is in use" if Path(path).is_socket() else "is an existing file, which will not be replaced"
            raise InputError(f"{endpoint} {cause}")
    elif not (path is not None or is_loopback(endpoint) or keyed or access.insecure):
        cure = "give --key and --allow (see `risflow keygen`), or" if curve else "its peers cannot use keys, so give"
        raise InputError(f"{endpoint} is open to other machines: {cure} --insecure to let anyone in")


def listen(endpoint: str) -> socket.socket:
    """A listening socket for `adopt`. The system binds it, since ZeroMQ would take over whatever is at an ipc path."""
    path = _ipc_path(endpoint)
    address: Any
    if path is None:
        address = _resolve(endpoint)
        listener = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    else:
        address, listener = re.sub("^@", "\0", path), socket.socket(socket.AF_UNIX)
    try:
        listener.bind(address)
        listener.listen(1024)
    except OSError as error:
        listener.close()
        cause = " is in use" if error.errno == errno.EADDRINUSE else f": cannot bind it: {error.strerror}"
        raise InputError(endpoint + cause) from None
    listener.setblocking(False)
    return listener


def adopt(target: zmq.Socket, listener: socket.socket) -> str:
    """Let a ZeroMQ socket accept on a copy of ``listener``. Returns the endpoint."""
    name = listener.getsockname()
    if listener.family == socket.AF_UNIX:
        endpoint = "ipc://" + os.fsdecode(name).replace("\0", "@")
    else:
        endpoint = join_tcp(*name[:2])
    target.ipv6 = listener.family == socket.AF_INET6
    target.setsockopt(zmq.USE_FD, os.dup(listener.fileno()))
    target.bind(endpoint)
    return endpoint


def require_keys(target: zmq.Socket, keys: KeyPair, allowed: frozenset[bytes]) -> None:
    """From its next bind on, only these keys get into ``target``. One such socket a context."""
    gate = target.context.socket(zmq.REP)
    gate.bind("inproc://zeromq.zap.01")  # before the bind: with no one here, ZeroMQ lets every key in
    threading.Thread(target=_keep_gate, args=(gate, allowed), daemon=True).start()
    target.zap_domain, target.curve_secretkey, target.curve_server = b"risflow", keys.secret, True


def _keep_gate(gate: zmq.Socket, allowed: frozenset[bytes]) -> None:
    from zmq.utils import z85

    told: set[bytes] = set()
    with gate, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, _, address, _, mechanism, *credentials = gate.recv_multipart()
            known = mechanism == b"CURVE" and z85.encode(credentials[0]) in allowed
            if not known and address not in told and len(told) < _MAX_REFUSALS_TOLD:
                told.add(address)
                tell(f"warning: refused a client at {address.decode(errors='replace')}: its key is not allowed")
            gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])


def connect(target: zmq.Socket, endpoint: str, keys: KeyPair | None = None, server_key: bytes | None = None) -> None:
    """Connect, with CURVE if the server's key is given."""
    if keys is not None and server_key is not None:
        target.curve_publickey, target.curve_secretkey, target.curve_serverkey = keys.public, keys.secret, server_key
    target.ipv6 = "[" in endpoint
    try:
        target.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"{endpoint}: cannot connect to it: {error.strerror}") from None


class Server:
    """A bound ZeroMQ socket with a context of its own. ``endpoint`` holds the port that was chosen, if any was."""

    def __init__(
        self, kind: int, endpoint: str, access: Access, *, curve: bool = True, options: Mapping[int, Any] | None = None
    ) -> None:
        check_bind(endpoint, access, curve=curve)
        path = _ipc_path(endpoint)
        self._file = None if path is None or path.startswith("@") else Path(path).absolute()
        if path is not None and self._file is not None:
            if is_dead_socket(path):
                self._file.unlink()
            if run_directory is not None:
                (run_directory / uuid.uuid4().hex).symlink_to(self._file)
        with listen(endpoint) as listener:
            self.socket: zmq.Socket = zmq.Context().socket(kind)
            for option, value in {zmq.LINGER: 0, zmq.MAXMSGSIZE: MAX_MESSAGE_BYTES, **(options or {})}.items():
                self.socket.set(option, value)
            if curve and access.keys is not None:
                require_keys(self.socket, access.keys, access.allowed)
            self.endpoint = adopt(self.socket, listener)

    def close(self, linger_s: float = 0.0) -> None:
        """Remove the socket file, and wait at most ``linger_s`` for what is still unsent."""
        if self.socket.closed:
            return
        if self._file is not None and self._file.is_socket():
            self._file.unlink(missing_ok=True)
        self.socket.close(linger=round(linger_s * 1000))
        self.socket.context.term()
