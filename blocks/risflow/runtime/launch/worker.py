"""The loop of a block's process."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from socket import socket
from time import perf_counter, process_time, sleep
from typing import Any

from risflow.errors import InputError
from risflow.runtime.driver import Outlet, attach
from risflow.runtime.graph.plan import Plan, Seat
from risflow.runtime.launch.change_log import Answer, read_order
from risflow.runtime.launch.runner import TICK_S, Inlet, Item, Runner
from risflow.runtime.launch.status import CLOSING, WAITING, WORKING, Orders, Status
from risflow.runtime.launch.summary import Report
from risflow.runtime.transport.edges import Inbound, Outbound
from risflow.runtime.transport.keys import Access
from risflow.runtime.transport.mailbox import Address, Mailbox
from risflow.runtime.transport.pool import Pools
from risflow.runtime.transport.wire import Encoder

# Waking a process costs more than a small message does. So a block that is quick and has more input at hand holds its
# output back, this long at most. One that has caught up sends at once, and so a paced stream is not delayed.
_HOLD_S = 0.004
_QUICK_S = 0.002
_POLL_S = 0.005


class Quit(BaseException):
    """The launcher has ordered it, or is gone."""


@dataclass
class Post:
    """All that a process is given to do its job."""

    plan: Plan
    seat: Seat
    run: int
    launcher: int
    orders: Orders
    status: Status
    listeners: Sequence[socket]
    addresses: Mapping[int, Address]
    access: Access
    pools: Mapping[int, int]
    directory: Path
    life: int = 0
    poisoned: frozenset[int] = frozenset()


class Worker(Runner):
    """Runs a block between its sockets."""

    def __init__(self, post: Post, answer: Callable[[Answer], None]) -> None:
        self._answer, self._changes = answer, 0
        plan, node = post.plan, post.seat.node
        self.post, self.status, self.orders = post, post.status, post.orders
        identity, counters = (post.run, post.seat.number, post.life), node.block.counters
        self.mailbox = Mailbox(identity, post.listeners, post.addresses, post.access, counters)
        pools = Pools(post.pools)
        self.inbound = [
            Inbound(plan, edge, self.status.position, self.mailbox, pools, counters) for edge in plan.edges_into(node)
        ]
        self.outbound = [Outbound(plan, edge, self.mailbox, pools) for edge in plan.edges_from(node)]
        super().__init__(node, self.inbound)
        self.busy_s = self.status.busy_s
        self._tick_s = self._idle_s = self._flushed_s = self._cpu_s = 0.0
        self._usual_s = 8 * _QUICK_S
        self._listens = False
        self.block.context.aborted = lambda: self.orders.quit
        self.block.context.stop = lambda: setattr(self.orders, "enough", True)
        self.block.context.stopped = lambda: self.orders.stop
        attach(self.block, {each.edge.output: self._outlet(each.edge.output) for each in self.outbound})
        # Of the edges of one port only the last is handed the array itself, once the others have their copies.
        for port, edge in {each.edge.output: each for each in self.outbound}.items():
            if edge.pool is not None:
                self.block._allocators[port] = edge.pool.allocate

    def _outlet(self, port: str) -> Outlet:
        encode = Encoder(self.block.outputs[port].type).encode
        edges = [each for each in self.outbound if each.edge.output == port]

        def emit(message: Any, hand_over: bool) -> None:
            encoded = encode(message)
            for edge in edges:
                if edge.has_credit() or self.make_room(edge):
                    edge.send(encoded, self.origin_s, hand_over and edge is edges[-1])

        return emit

    def make_room(self, edge: Outbound) -> bool:
        """Wait for credit. An edge that drops only looks for it."""
        if edge.edge.drop:
            self.mailbox.flush()
            while not edge.has_credit():
                if not self.mailbox.receive(False):
                    edge.dropped += 1
                    return False
            return True
        started = perf_counter()
        while not edge.has_credit():
            self.wait()
        self.busy_s -= perf_counter() - started
        return True

    def wait(self) -> None:
        """Wait for one packet, or for a tick."""
        self.mailbox.flush()
        phase, self.status.phase = self.status.phase, WAITING
        self.mailbox.receive(True)
        self.status.phase = phase
        self._flushed_s = now_s = perf_counter()
        if now_s >= self._tick_s:
            self.tick()

    def tick(self) -> None:
        self._tick_s = perf_counter() + TICK_S
        self.status.beats += 1
        if self.orders.quit or os.getppid() != self.post.launcher:
            raise Quit
        while self.mailbox.receive(False) and perf_counter() < self._tick_s:
            pass
        self.acknowledge()
        self.mailbox.keep_in_touch()
        self._account()

    def _account(self) -> None:
        status, cpu_s = self.status, process_time()
        status.cpu_s += cpu_s - self._cpu_s if self.orders.go and self._cpu_s else 0.0
        status.busy_s, self._cpu_s = max(self.busy_s, status.busy_s), cpu_s
        status.measured = max((inlet.meter.count for inlet in self.inbound if inlet.meter is not None), default=0)

    def acknowledge(self) -> None:
        for inlet in self.inbound:
            inlet.acknowledge(inlet.cursor)

    def handle(self, inlet: Inlet, item: Item) -> None:
        Runner.handle(self, inlet, item)
        self.status.handled += 1
        assert isinstance(inlet, Inbound)
        if inlet.cursor >= inlet.due:
            inlet.acknowledge(inlet.cursor)

    def get_ready(self) -> None:
        self.block.start()
        self._take_changes()
        self.status.phase = WORKING
        while not (self.mailbox.connected and self.block.ready()):
            self._rest(_POLL_S)
        self.busy_s, self._cpu_s = self.status.busy_s, process_time()

    def _rest(self, duration_s: float) -> None:
        sleep(duration_s)
        self.tick()
        self._take_changes()

    def _take_changes(self) -> None:
        while self._changes < self.orders.changes:
            self._changes += 1
            if (order := read_order(self.post.directory, self._changes)).block == self.node.name:
                try:
                    self._answer(Answer(self._changes, self.change(order.values)))
                except InputError as error:
                    self._answer(Answer(self._changes, refusal=str(error)))

    def flow(self) -> None:
        """Feed the block until its stream is over."""
        advance = self._consume if self.inbound else self._produce
        while not self.inbound and not self.orders.go:
            self._rest(_POLL_S)
        while not self.over:
            busy_s = self.busy_s
            advance()
            now_s = perf_counter()
            if self.busy_s > busy_s:
                self._usual_s += (self.busy_s - busy_s - self._usual_s) / 8
            if self._listens or self._usual_s > _QUICK_S or now_s > self._flushed_s + _HOLD_S:
                self.mailbox.flush()
                self._flushed_s = now_s
            if now_s >= self._idle_s:
                self._idle_s = now_s + TICK_S
                self.block.idle()
                self.tick()
                self._take_changes()

    def _consume(self) -> None:
        if not self.step():
            self.wait()

    def _produce(self) -> None:
        if self.orders.stop:
            self.over = True
        elif (wait_s := self.due_in_s()) > 0:
            self.mailbox.flush()
            sleep(min(wait_s, TICK_S))
        else:
            # A source that comes back empty waits for the outside, and nothing may be held while it does.
            self._listens |= self.produce() == 0
            self.status.handled = self.produced

    def end(self) -> None:
        self.finish()
        for edge in self.outbound:
            edge.end(edge.next)
        self.mailbox.flush()
        self.acknowledge()

    def close(self) -> None:
        self._account()
        self.status.phase = CLOSING
        super().close()
        self.status.phase = WORKING

    def linger(self) -> None:
        """Stay until the whole graph is done: a restarted neighbour may ask again, and feedback needs its credit."""
        while True:
            for inlet in self.inbound:
                while inlet.queue.pop(inlet.cursor, None) is not None:
                    inlet.cursor += inlet.stride
            self.acknowledge()
            self.wait()
            if self.orders.quit:
                raise Quit

    def report(self) -> Report:
        report = super().report()
        report.sent = {edge.number: edge.next for edge in self.outbound}
        report.dropped = {edge.number: edge.dropped for edge in self.outbound}
        return report
