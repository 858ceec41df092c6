"""A process's sockets: one PULL for all that it is sent, and a PUSH to each neighbour.

With one inbox, waiting is a single blocking call, whether for a message or for credit. The edges' credits bound what
is queued, so the sockets need no limit of their own. Records wait in a `Peer` until `flush`, and travel together.
"""

import socket
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import zmq

from risflow.errors import RunError
from risflow.inputs.limits import MAX_MESSAGE_BYTES
from risflow.runtime.launch.runner import TICK_S
from risflow.runtime.transport.endpoints import adopt, connect, require_keys
from risflow.runtime.transport.keys import Access
from risflow.runtime.transport.packets import PACKET_VERSION, Packet, Record, decode_packet, encode_packet
from risflow.runtime.transport.wire import WireError

_NO_WAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)
_UNKNOWN = -1


class Address(NamedTuple):
    """How to reach a neighbour."""

    name: str
    endpoint: str
    key: bytes | None = None

    @property
    def remote(self) -> bool:
        return self.endpoint.startswith("tcp")


@dataclass(eq=False, slots=True)
class Peer:
    """A neighbour, and what waits to go to it."""

    address: Address
    socket: Any = None
    life: int = _UNKNOWN
    knows_us: bool = False
    sent: int = 0
    received: int = 0
    records: list[Record] = field(default_factory=list)
    frames: list[Any] = field(default_factory=list)
    takers: dict[int, Callable[[Any, "Peer", Iterator[Any]], None]] = field(default_factory=dict)
    """Who handles its records, by edge."""
    greeters: list[Callable[["Peer"], None]] = field(default_factory=list)
    """Called when a new life of it is heard, to tell it all that it has to know."""


class Mailbox:
    """``listeners`` belong to the launcher, so a restarted process is found where the last one was."""

    def __init__(
        self,
        identity: tuple[int, int, int],
        listeners: Sequence[socket.socket],
        addresses: Mapping[int, Address],
        access: Access,
        counters: Counter[str],
    ) -> None:
        self._run, self._seat, self._life = identity
        self._keys, self._counters = access.keys, counters
        self._context = zmq.Context()
        self._inbox = self._context.socket(zmq.PULL)
        self._inbox.rcvhwm, self._inbox.rcvtimeo = 0, round(TICK_S * 1000)
        self._inbox.maxmsgsize = 2 * MAX_MESSAGE_BYTES  # the shared fields come on top of a message
        for listener in sorted(listeners, key=lambda each: each.family != socket.AF_UNIX):
            if listener.family != socket.AF_UNIX and access.keys is not None:
                require_keys(self._inbox, access.keys, access.allowed)
            adopt(self._inbox, listener)
        self.peers = {seat: Peer(address) for seat, address in addresses.items()}
        self.holding: list[Peer] = []
        """The peers that may have records waiting."""
        for peer in self.peers.values():
            self._connect(peer)
            self.send(peer)

    def _connect(self, peer: Peer) -> None:
        if peer.socket is not None:
            peer.socket.close()
        peer.socket = self._context.socket(zmq.PUSH)
        peer.socket.sndhwm = peer.socket.linger = 0
        connect(peer.socket, peer.address.endpoint, self._keys, peer.address.key)

    @property
    def connected(self) -> bool:
        return all(peer.knows_us for peer in self.peers.values())

    def post(self, peer: Peer, record: Record) -> None:
        if not peer.records:
            self.holding.append(peer)
        peer.records.append(record)

    def send(self, peer: Peer) -> None:
        """Send what waits for this peer. Until it has been heard that is only a greeting; its greeters do the rest."""
        records, frames = (peer.records, peer.frames) if peer.life != _UNKNOWN else ([], [])
        head = encode_packet(Packet(PACKET_VERSION, self._run, self._seat, self._life, peer.life, peer.sent, records))
        try:
            peer.socket.send(head, _NO_WAIT | _MORE if frames else _NO_WAIT)
        except zmq.Again:
            raise RunError(f"{peer.address.name} at {peer.address.endpoint} refuses the connection") from None
        if frames:
            peer.socket.send_multipart(frames, copy=False)
        peer.sent += 1
        peer.records, peer.frames = [], []

    def flush(self) -> None:
        for peer in self.holding:
            if peer.records:
                self.send(peer)
        self.holding.clear()

    def keep_in_touch(self) -> None:
        """Greet who has not answered. Over TCP an empty packet also shows up a loss that nothing else would follow."""
        for peer in self.peers.values():
            if not peer.knows_us or peer.address.remote:
                self.send(peer)

    def receive(self, wait: bool) -> bool:
        """Handle one packet, waiting a tick for it at most. False if there was none."""
        try:
            head = self._inbox.recv(0 if wait else _NO_WAIT)
        except zmq.Again:
            return False
        frames, is_used_up = self._frames(), False
        try:
            is_used_up = self._deliver(decode_packet(head), frames)
        except WireError:
            self._counters["malformed_messages"] += 1
        if not is_used_up:
            for _ in frames:
                pass
        return True

    def _frames(self) -> Iterator[memoryview]:
        """The rest of the packet, on demand: asking whether there is more costs as much as receiving."""
        while self._inbox.rcvmore:
            yield self._inbox.recv(copy=False).buffer

    def _deliver(self, packet: Packet, frames: Iterator[Any]) -> bool:
        """Returns whether the packet is sure to have no frame left."""
        peer = self.peers.get(packet.sender)
        if peer is None or packet.run != self._run:
            raise WireError("a packet from a stranger")
        if packet.sender_life > peer.life:
            self._meet(peer, packet.sender_life)
        if packet.sender_life != peer.life or packet.receiver_life != self._life:
            return False
        if packet.number != peer.received:
            raise RunError(f"the connection from {peer.address.name} broke, and messages were lost")
        peer.received += 1
        peer.knows_us = True
        for record in packet.records:
            if record.edge not in peer.takers:
                raise WireError("a record of another edge")
            peer.takers[record.edge](record, peer, frames)
        return not peer.address.remote

    def _meet(self, peer: Peer, life: int) -> None:
        if life:
            self._connect(peer)  # the old socket may not have noticed the death yet, and would send into the void
        peer.life, peer.knows_us, peer.sent, peer.received = life, False, 0, 0
        peer.records, peer.frames = [], []
        for greet in peer.greeters:
            greet(peer)
        self.send(peer)
