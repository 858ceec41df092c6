"""The two ends of an edge between processes: credit, order over replicas, and sending again after a restart.

Message s goes to replica s mod n. It may be sent once that replica has acknowledged s − window, and is kept until it
is acknowledged itself. A restartable block gives its answer the number of its input, so the next block can put the
replicas' answers in order and tell a repeat from a new one.
"""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from time import time
from typing import Any

from risflow.errors import RunError
from risflow.runtime.graph.plan import Edge, Plan
from risflow.runtime.launch.runner import Inlet
from risflow.runtime.transport.mailbox import Mailbox, Peer
from risflow.runtime.transport.packets import Ack, Data, End, Place, Record
from risflow.runtime.transport.pool import Pools, PoolWriter, Slot
from risflow.runtime.transport.wire import Decoder, Encoded, WireError, as_frame

_BATCH_BYTES = 2**16  # a body or frame this large gains nothing by waiting for others


@dataclass(slots=True)
class _Lane:
    """The way to one replica."""

    peer: Peer
    acknowledged: int
    kept: deque[tuple[Data, tuple[bytes, ...] | None, list[Any], list[Slot]]] = field(default_factory=deque)
    shared: tuple[bytes, ...] | None = None


class Outbound:
    """The sending end."""

    def __init__(self, plan: Plan, edge: Edge, mailbox: Mailbox, pools: Pools) -> None:
        self.edge, self.number, self.window = edge, plan.edges.index(edge), edge.window
        self.next = self.dropped = 0
        self._mailbox = mailbox
        self._lanes = [_Lane(mailbox.peers[seat.number], seat.replica) for seat in plan.seats_of(edge.target)]
        self._replica_of = {lane.peer: replica for replica, lane in enumerate(self._lanes)}
        self._batch = max(plan.acknowledge_every(edge) // max(edge.source.replicas, edge.target.replicas), 1)
        self.pool = None
        if self.number in pools.descriptors:
            self.pool = PoolWriter(pools, self.number, 3 * self.window + 8, edge.target.cls.restartable)
        self._total: int | None = None
        for lane in self._lanes:
            lane.peer.takers[self.number] = self._take
            lane.peer.greeters.append(self._greet)

    def has_credit(self) -> bool:
        return self.next < self._lanes[self.next % len(self._lanes)].acknowledged + self.window

    def acknowledged(self) -> int:
        """Every message before this one is done with."""
        return min([lane.acknowledged for lane in self._lanes])

    def send(self, encoded: Encoded | None, origin_s: float, hand_over: bool = False) -> None:
        """Send message ``next``, for which there has to be credit."""
        sequence, replica = self.next, self.next % len(self._lanes)
        self.next += 1
        lane = self._lanes[replica]
        if sequence < lane.acknowledged:
            return  # an earlier life of this process has delivered it
        body, arrays, shared = encoded or (None, (), None)
        places: list[Place | None] = []
        frames, slots = [], []
        for array in arrays:
            if self.pool is not None and (placed := self.pool.put(array, replica, hand_over)):
                slots.append(placed[0])
                places.append(placed[1])
            else:
                frames.append(as_frame(array))
                places.append(None)
        data = Data(self.number, sequence, origin_s, time(), body, places)
        lane.kept.append((data, shared, frames, slots))
        self._post(lane, data, shared, frames)

    def _post(self, lane: _Lane, data: Data, shared: tuple[bytes, ...] | None, frames: list[Any]) -> None:
        data.shared = None
        if shared is not None and shared is not lane.shared:
            data.shared = lane.shared = shared
        peer = lane.peer
        self._mailbox.post(peer, data)
        peer.frames += frames
        if frames or data.shared or len(peer.records) >= self._batch or len(data.body or b"") > _BATCH_BYTES:
            self._mailbox.send(peer)

    def end(self, total: int) -> None:
        self._total = self.next = total
        for lane in self._lanes:
            self._mailbox.post(lane.peer, End(self.number, total))

    def _take(self, record: Record, peer: Peer, frames: Iterator[Any]) -> None:
        if not isinstance(record, Ack):
            raise WireError("data against the flow")
        lane = self._lanes[self._replica_of[peer]]
        lane.acknowledged = max(lane.acknowledged, record.position)
        while lane.kept and lane.kept[0][0].sequence < record.position:
            for slot in lane.kept.popleft()[3]:
                slot.pinned = False

    def _greet(self, peer: Peer) -> None:
        lane = self._lanes[self._replica_of[peer]]
        if self.pool is not None:
            self.pool.reclaim(self._replica_of[peer])
        lane.shared = None
        for data, shared, frames, _ in lane.kept:
            self._post(lane, data, shared, frames)
        if self._total is not None:
            self._mailbox.post(peer, End(self.number, self._total))


class Inbound(Inlet):
    """The receiving end.

    A message that cannot be decoded is a fault of the sending block, and stops the graph. From another host it may be
    a stranger's: it is counted, and leaves no hole in the numbers.
    """

    def __init__(
        self, plan: Plan, edge: Edge, cursor: int, mailbox: Mailbox, pools: Pools, counters: Counter[str]
    ) -> None:
        super().__init__(plan, edge, cursor)
        self.acknowledged, self.every, self._window = cursor, plan.acknowledge_every(edge), edge.window
        self.due = (cursor // self.every + 1) * self.every
        """The position at which the next acknowledgement is worth its cost."""
        self._mailbox, self._counters = mailbox, counters
        self._decoder = Decoder(edge.port.type)
        self._pools = pools
        self._shared: dict[Peer, dict[str, Any]] = {}
        for seat in plan.seats_of(edge.source):
            peer = mailbox.peers[seat.number]
            self._shared[peer] = {}
            peer.takers[self.number] = self._take
            peer.greeters.append(self._greet)

    def acknowledge(self, position: int) -> None:
        if position > self.acknowledged:
            self.acknowledged, self.due = position, (position // self.every + 1) * self.every
            for peer in self._shared:
                self._greet(peer)
                self._mailbox.send(peer)

    def _greet(self, peer: Peer) -> None:
        self._mailbox.post(peer, Ack(self.number, self.acknowledged))

    def _take(self, record: Record, peer: Peer, frames: Iterator[Any]) -> None:
        if not isinstance(record, Data):
            if isinstance(record, Ack):
                raise WireError("an acknowledgement against the flow")
            self.total = record.total
            return
        sequence, message = record.sequence, None
        if sequence >= self.acknowledged + self._window or (sequence - self.cursor) % self.stride:
            raise WireError("a message without credit")
        try:
            contents = [next(frames, b"") if place is None else self._pools.take(place) for place in record.arrays]
            if record.shared is not None:
                self._shared[peer] = self._decoder.decode_shared(record.shared)
            if record.body is not None:
                message = self._decoder.decode(record.body, contents, self._shared[peer])
        except WireError as error:
            if not peer.address.remote:
                raise RunError(f"{self.edge.source.name}.{self.edge.output} sent a {error}") from None
            self._counters["malformed_messages"] += 1
        if sequence >= self.cursor:
            self.queue.setdefault(sequence, (message, record.origin_s, record.sent_s))
