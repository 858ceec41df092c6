"""Feeding one block of a graph: the part that a block's process and an in-process run have in common."""

from collections import deque
from collections.abc import Iterable, Mapping
from time import perf_counter, time
from typing import Any

from risflow.inputs.parameters import suggest
from risflow.runtime.block import Source
from risflow.runtime.driver import change, handlers_of
from risflow.runtime.graph.plan import Edge, Node, Plan
from risflow.runtime.launch.summary import Meter, Report, as_json_values

TICK_S = 0.1
_BEHIND_S = 0.25

Item = tuple[Any, float, float]
"""A message (None where a restartable block emitted nothing), when its subframe began, and when it was sent."""


class Inlet:
    """The receiving end of an edge. Messages are numbered from 0, and replica r of n takes r, r + n, and so on."""

    def __init__(self, plan: Plan, edge: Edge, cursor: int = 0) -> None:
        self.edge, self.number = edge, plan.edges.index(edge)
        self.queue: dict[int, Item] = {}
        self.cursor, self.stride = cursor, edge.target.replicas
        self.total: int | None = None
        """How many messages the stream has, once it has ended."""
        self.meter = Meter() if edge in plan.measured else None


class Runner:
    """Gives a block its messages in the order that it wants them, paces a source, and keeps the accounts."""

    def __init__(self, node: Node, inlets: Iterable[Inlet]) -> None:
        self.node, self.block = node, node.block
        self.inlets = {inlet.edge.input: inlet for inlet in inlets}
        self.origin_s = time()
        """When the subframe in hand began. What the block emits carries it on."""
        self.produced, self.busy_s = 0, 0.0
        self.over = False
        """There is nothing more to feed."""
        self._handlers = handlers_of(self.block)
        self._open = deque(self.inlets.values())
        self._epoch_s: float | None = None
        self._metrics: dict[str, Any] = {}
        self._closed = False
        self._first = self.inlets.get(next(iter(node.cls.inputs), ""), next(iter(self.inlets.values()), None))
        self._subframe: int | None = -1  # of that input's last message
        self.block.context.latency_s = lambda: time() - self.origin_s

    def step(self) -> bool:
        """Handle one message, or the end of one input. False if the block has to wait."""
        wanted = self.block.wants()
        for inlet in self._open if wanted is None else self._candidates(wanted):
            if inlet.cursor in inlet.queue:
                self._open.rotate()
                self.handle(inlet, inlet.queue.pop(inlet.cursor))
                return True
            if inlet.total is not None and inlet.cursor >= inlet.total:
                self._open.remove(inlet)
                self.block.context.ended.add(inlet.edge.input)
                self.over = all(each.edge.feedback for each in self._open)
                return True
        return False

    def _candidates(self, wanted: str) -> Iterable[Inlet]:
        if wanted not in self._handlers:
            raise LookupError(f"wants(): there is no input {wanted!r}; {suggest(str(wanted), self._handlers)}")
        return [self.inlets[wanted]] if self.inlets.get(wanted) in self._open else self._open

    def handle(self, inlet: Inlet, item: Item) -> None:
        message, origin_s, sent_s = item
        if not inlet.edge.feedback:
            self.origin_s = origin_s
        if message is not None:
            if inlet.meter is not None:
                self.measure(inlet.meter, inlet.cursor, sent_s, time() - origin_s)
            if inlet is self._first:
                self._subframe = getattr(message, "subframe", None)
            started = perf_counter()
            self._handlers[inlet.edge.input](message)
            self.busy_s += perf_counter() - started
        inlet.cursor += inlet.stride

    def measure(self, meter: Meter, sequence: int, sent_s: float, latency_s: float) -> None:
        meter.add(sent_s, latency_s)

    def due_in_s(self) -> float:
        """How long a paced source has until its next subframe; negative when it is late."""
        period_s = getattr(self.block, "period_s", None)
        if period_s is None:
            return 0.0
        if self._epoch_s is None:
            self._epoch_s = perf_counter() - self.produced * period_s
        return self._epoch_s + self.produced * period_s - perf_counter()

    def produce(self) -> int | None:
        """Ask the source once. Latency counts from when the subframe was due, so that falling behind shows in it."""
        block = self.block
        assert isinstance(block, Source)
        late_s = max(-self.due_in_s(), 0.0)
        self.origin_s, started = time() - late_s, perf_counter()
        made = block.produce()
        self.busy_s += perf_counter() - started
        self.produced += made or 0
        if made and block.period_s is not None and late_s > block.period_s:
            block.counters["late_subframes"] += made
            if late_s > max(_BEHIND_S, block.period_s):
                block.warn(f"falling behind real time: the graph takes fewer than {1 / block.period_s:.4g} subframes/s")
        limit = block.context.subframes
        self.over = made is None or (limit is not None and self.produced >= limit)
        return made

    def change(self, values: Mapping[str, Any]) -> int | None:
        """Give the block new values of live parameters. Returns the first subframe that they hold for."""
        subframe, self._epoch_s = change(self.block, values), None  # a source's pace counts from now
        if subframe is not None:
            return subframe
        if self._first is None:
            return self.produced
        return self._subframe + 1 if isinstance(self._subframe, int) else None

    def finish(self) -> None:
        self.block.finish()
        self._metrics = as_json_values(self.block.metrics())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.block.close()

    def report(self) -> Report:
        return Report(
            produced=self.produced,
            busy_s=self.busy_s,
            counters=as_json_values(self.block.counters),
            metrics=self._metrics,
            meters={inlet.number: inlet.meter for inlet in self.inlets.values() if inlet.meter is not None},
        )
