"""The launchers of a graph that spans machines: they find each other, agree on the run, and watch each other.

Each sends its whole state to all the others, again and again. So the order of starting does not matter, a lost
message does no harm, and silence means death.
"""

import hashlib
import os
import secrets
import time
from typing import Self

import msgspec
import zmq

from risflow.errors import InputError, RunError
from risflow.inputs.parameters import suggest
from risflow.inputs.text import DECODING_ERRORS
from risflow.runtime.graph.plan import Plan
from risflow.runtime.graph.spec import Origin, Spec, check_name
from risflow.runtime.launch.summary import Report
from risflow.runtime.log import tell
from risflow.runtime.transport.endpoints import Server, check_connect, connect, is_loopback, join_tcp, split_tcp
from risflow.runtime.transport.keys import Access, read_public_key
from risflow.runtime.transport.mailbox import Address
from risflow.runtime.transport.packets import PACKET_VERSION

SILENCE_S = 3.0
_NEWS_S = 10.0
_STATES_QUEUED = 64
_MAX_STATE_BYTES = 2**24


class _State(msgspec.Struct, kw_only=True):
    version: int = PACKET_VERSION
    host: str
    nonce: int
    heard: dict[str, int] = {}
    fingerprint: str = ""
    subframes: int | None = None
    taps: dict[str, str] = {}
    ready: bool = False
    stop: bool = False
    reports: dict[int, Report] | None = None
    error: str | None = None


def check_host(spec: Spec, origin: Origin, host: str | None, in_process: bool) -> str:
    """The name of this host, or "" in a graph that has none."""
    if not spec.hosts:
        if host is not None:
            raise origin.error(f"--host {host}: this flowgraph has no [hosts]")
        return ""
    if in_process:
        raise origin.error("hosts: a flowgraph on several hosts cannot run in one process")
    if host not in spec.hosts:
        cause = "say which one this is with --host" if host is None else f"there is no host {host!r}"
        raise origin.error(f"hosts: {cause}; {suggest(host or '', spec.hosts)}")
    seen: dict[str, str] = {}
    for name, entry in spec.hosts.items():
        try:
            check_name(name, "name")
            split_tcp(entry.address)
            check_connect(entry.address)
        except InputError as error:
            raise origin.error(f"hosts.{name}.address: {error}") from None
        if seen.setdefault(entry.address, name) != name:
            raise origin.error(f"hosts.{name}.address: {seen[entry.address]} has the same address")
    return host


def _host_keys(spec: Spec, origin: Origin, here: str, access: Access) -> dict[str, bytes]:
    """Every host's public key, or none if the edges go without."""
    if not any(entry.key for entry in spec.hosts.values()):
        if not access.insecure and not all(is_loopback(entry.address) for entry in spec.hosts.values()):
            raise origin.error(
                "hosts: edges that leave this machine need a `key` for each host and --key (see `risflow keygen`), "
                "or --insecure to let anyone in"
            )
        return {}
    keys = {}
    for name, entry in spec.hosts.items():
        if entry.key is None:
            raise origin.error(f"hosts.{name}.key: this key is required, as the other hosts have one")
        keys[name] = read_public_key(os.path.join(origin.directory or "", os.path.expanduser(entry.key)))
    if access.keys is None or access.keys.public != keys[here]:
        raise origin.error(f"hosts.{here}.key: give --key the secret half of {spec.hosts[here].key}")
    return keys


class Meeting:
    """This launcher's line to the others. Only the hosts' own keys get in, never a subscriber's."""

    def __init__(self, spec: Spec, origin: Origin, here: str, access: Access) -> None:
        self._hosts, self._origin = spec.hosts, origin
        self._keys = _host_keys(spec, origin, here, access)
        self.access = Access(access.keys if self._keys else None, frozenset(self._keys.values()), access.insecure)
        self.run = 0
        """A number that this run's packets carry, and no other's."""
        self._state = _State(host=here, nonce=secrets.randbits(63))
        self._others: dict[str, _State] = {}
        self._silent_s: dict[str, float] = {}
        self._checked_s = time.monotonic()
        self._left = False
        self._server = Server(
            zmq.PULL, spec.hosts[here].address, self.access, options={zmq.MAXMSGSIZE: _MAX_STATE_BYTES}
        )
        self._lines: dict[str, zmq.Socket] = {}
        for name in spec.hosts.keys() - {here}:
            self._lines[name] = line = self._server.socket.context.socket(zmq.PUSH)
            line.sndhwm = _STATES_QUEUED
            connect(line, spec.hosts[name].address, self.access.keys, self._keys.get(name))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.leave(error)
        for name, line in self._lines.items():
            listens = name in self._others and self._others[name].error is None and not self._is_silent(name)
            line.close(linger=1000 if listens else 0)
        self._server.close()

    def leave(self, error: BaseException | None) -> None:
        """Tell the others at once why this host goes."""
        if not self._left:
            self._left = True
            self._state.stop |= self._state.reports is None
            self._state.error = None if error is None else str(error) or "it was interrupted"
            self._speak()

    def _speak(self) -> None:
        for line in self._lines.values():
            if line.poll(0, zmq.POLLOUT):
                line.send(msgspec.json.encode(self._state))

    def _listen(self) -> None:
        for _ in range(1000):
            if not self._server.socket.poll(0):
                return
            try:
                state = msgspec.json.decode(self._server.socket.recv(), type=_State)
            except DECODING_ERRORS:
                continue
            # Once the run is on, a host that was started again is a stranger, and the old one's silence ends the run.
            if state.host in self._lines and (not self.run or state.nonce == self._others[state.host].nonce):
                self._others[state.host], self._silent_s[state.host] = state, 0.0

    def gather(
        self, fingerprint: str, subframes: int | None, taps: dict[str, str], quiet: bool
    ) -> tuple[int | None, dict[str, dict[str, str]]]:
        """Wait for all hosts. Returns the count of subframes that any was given, and each one's added sinks."""
        state, news_s = self._state, time.monotonic() + 1
        state.fingerprint, state.subframes, state.taps = fingerprint, subframes, taps
        while True:
            everyone = [state, *self._others.values()]
            state.heard = {each.host: each.nonce for each in everyone}
            self._speak()
            for other in self._others.values():
                self._check_agreement(other)
            missing = [
                name for name in self._lines if name not in self._others or self._others[name].heard != state.heard
            ]
            if not missing:
                break
            if not quiet and time.monotonic() > news_s:
                news_s += _NEWS_S
                tell(
                    "waiting for host "
                    + ", ".join(f"{name} at {self._hosts[name].address}" for name in sorted(missing))
                )
            time.sleep(0.05)
            self._listen()
        digest = hashlib.sha256(repr(sorted(state.heard.items())).encode()).digest()
        self.run = int.from_bytes(digest[:7]) + 1
        counts = {each.subframes for each in everyone if each.subframes is not None}
        if len(counts) > 1:
            raise InputError(f"--subframes: the hosts were given different counts, {sorted(counts)}")
        return min(counts, default=None), {each.host: each.taps for each in everyone}

    def _check_agreement(self, other: _State) -> None:
        if other.version != PACKET_VERSION:
            raise InputError(f"host {other.host} speaks version {other.version}, and this one {PACKET_VERSION}")
        if other.fingerprint != self._state.fingerprint:
            raise self._origin.error(
                f"host {other.host} runs something else; give every host the same file, --set, --drop and --seed"
            )

    def addresses(self, plan: Plan) -> dict[int, Address]:
        """The processes with a neighbour on another host take the ports after their host's own, in order."""
        addresses = {}
        for name, entry in self._hosts.items():
            machine, port = split_tcp(entry.address)
            for seat in plan.seats:
                if seat.node.host == name and any(each.node.host != name for each in plan.neighbours(seat.node)):
                    port += 1
                    addresses[seat.number] = Address(seat.name, join_tcp(machine, port), self._keys.get(name))
        return addresses

    def _is_silent(self, name: str) -> bool:
        return self._silent_s[name] > SILENCE_S

    def exchange(self, ready: bool, stop: bool, reports: dict[int, Report] | None) -> tuple[bool, bool, bool]:
        """Give this host's state; ``reports`` once it is done. Returns: all are ready, all are done, any stops."""
        state, now_s = self._state, time.monotonic()
        state.ready, state.stop, state.reports = ready, stop, reports
        self._speak()
        for name in self._silent_s:
            self._silent_s[name] += min(now_s - self._checked_s, 0.5)
        self._checked_s = now_s
        self._listen()
        everyone = [state, *self._others.values()]
        done = all(each.reports is not None for each in everyone)
        for name, other in self._others.items():
            if other.error is not None:
                raise RunError(f"host {name}: {other.error}")
            if self._is_silent(name) and not done:
                raise RunError(f"host {name} at {self._hosts[name].address} has been silent for {SILENCE_S:g} s")
        return all(each.ready for each in everyone), done, any(each.stop for each in everyone)

    def reports(self) -> dict[int, Report]:
        """Those of the other hosts' processes, by seat."""
        return {seat: report for other in self._others.values() for seat, report in (other.reports or {}).items()}
