"""The loop of a block whose process may be replaced, or have replicas."""

from collections.abc import Callable, Sequence
from typing import Any

from risflow.runtime.driver import Outlet
from risflow.runtime.launch.change_log import Answer
from risflow.runtime.launch.runner import Inlet, Item, Runner
from risflow.runtime.launch.status import NOTHING
from risflow.runtime.launch.summary import Meter
from risflow.runtime.launch.worker import Post, Worker
from risflow.runtime.transport.edges import Outbound


class RestartableWorker(Worker):
    """Answers each input under that input's number, and acknowledges it only once the next blocks have the answer."""

    _unanswered: Sequence[Outbound] = ()

    def __init__(self, post: Post, answer: Callable[[Answer], None]) -> None:
        super().__init__(post, answer)
        if self.inbound[0].meter is not None:
            status = post.status
            latencies = {step: count for step, count in enumerate(status.latencies) if count}
            self.inbound[0].meter = Meter(status.measured, status.first_s, status.last_s, latencies)

    def measure(self, meter: Meter, sequence: int, sent_s: float, latency_s: float) -> None:
        """The meter goes on from life to life, and a message that comes again is not measured again."""
        status = self.status
        if sequence >= status.measured_to:
            status.latencies[meter.add(sent_s, latency_s)] += 1
            status.first_s, status.last_s = meter.first_s, meter.last_s
            status.measured, status.measured_to = meter.count, sequence + 1

    def _outlet(self, port: str) -> Outlet:
        emit = super()._outlet(port)

        def emit_once(message: Any, hand_over: bool) -> None:
            left = [edge for edge in self._unanswered if edge.edge.output != port]
            if len(left) == len(self._unanswered):
                raise RuntimeError("a restartable block emits at most once an output for each message, and only then")
            self._unanswered = left
            emit(message, False)

        return emit_once

    def handle(self, inlet: Inlet, item: Item) -> None:
        sequence, status = inlet.cursor, self.status
        for edge in self.outbound:
            edge.next = sequence
            while not edge.has_credit():
                self.wait()
        self._unanswered = self.outbound
        poisoned = sequence in self.post.poisoned
        self._handlers[inlet.edge.input] = self.block.stand_in if poisoned else self.block.work
        status.beats += 1
        status.in_hand = sequence
        Runner.handle(self, inlet, item)
        status.in_hand = NOTHING
        status.handled += 1
        for edge in self._unanswered:
            edge.send(None, self.origin_s)
        self._unanswered = ()
        # Acknowledgements from downstream are upstream's credit, so they cannot wait until the input runs dry.
        if inlet.queue and inlet.cursor > self.inbound[0].acknowledged + self.inbound[0].every:
            self.mailbox.receive(False)
        self.acknowledge()

    def wait(self) -> None:
        super().wait()
        self.acknowledge()

    def acknowledge(self) -> None:
        inlet = self.inbound[0]
        done = min([inlet.cursor] + [edge.acknowledged() for edge in self.outbound])
        done += (inlet.cursor - done) % inlet.stride
        if done > inlet.acknowledged:
            self.status.position = done
            inlet.acknowledge(done)

    def end(self) -> None:
        for edge in self.outbound:
            edge.next = self.inbound[0].total or 0
        super().end()
