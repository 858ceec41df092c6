"""Samples through GNU Radio and back. As one block it knows what is due, so the stream has an end and a link set-up.

in: Burst    out: Burst
"""

import secrets
import time
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from risflow.errors import RunError
from risflow.gnuradio.incoming import Incoming
from risflow.gnuradio.outgoing import Outgoing, OutgoingSettings
from risflow.gnuradio.peer import POLL_MS, Receiver, Sender
from risflow.messages import Burst, Stream
from risflow.runtime import Block, Port


class GrLoop(Block):
    """Sends each subframe to a GNU Radio flowgraph, and passes on what comes back."""

    inputs: ClassVar = {"in": Port(Burst, "Samples for GNU Radio")}
    outputs: ClassVar = {"out": Port(Burst, "Samples from GNU Radio, for an assembler")}

    class Params(OutgoingSettings, frozen=True, kw_only=True):
        send_endpoint: Annotated[str, Meta(description="Where to listen for GNU Radio's ZMQ source")]
        return_endpoint: Annotated[str, Meta(description="Where GNU Radio's ZMQ sink listens")]
        socket: Annotated[Literal["push", "pub"], Meta(description="PUSH/PULL or PUB/SUB, both ways")] = "push"
        in_flight: Annotated[
            int, Meta(ge=1, le=64, description="Subframes within GNU Radio at once; over 1 if it holds samples back")
        ] = 1
        timeout_s: Annotated[float, Meta(gt=0, description="The run fails if nothing comes back for this long")] = 10.0

    def check(self, streams: Mapping[str, Any]) -> None:
        params = self.params
        self.sender = Sender(self, "send_endpoint", params.socket, True, params.key)
        self.receiver = Receiver(
            self, "return_endpoint", "pull" if params.socket == "push" else "sub", False, params.key
        )
        self._queue = 4 * (params.in_flight + 1) * (params.messages_a_subframe(streams["in"]) + 1)

    def start(self) -> None:
        # GNU Radio may outlive a run and still hold its samples; this run's tags bear a name of their own.
        self._source = f"risflow-{secrets.token_hex(4)}"
        self._outgoing = Outgoing(self.params, self._source, self.counters)
        self._incoming: Incoming | None = None
        self._next = 0
        self.sender.open(self._queue)
        self.receiver.open()

    def ready(self) -> bool:
        return self.sender.connected() and self.receiver.connected()

    def work(self, burst: Burst) -> None:
        self._pass(self._outgoing.frame(burst))

    def _pass(self, subframes: Iterable[tuple[int, list[bytes]]]) -> None:
        for number, messages in subframes:
            if self._incoming is None:
                stream = Stream(link=self._outgoing.link, layout=self._outgoing.layout)
                self._incoming = Incoming(
                    self.params, stream, self.counters, self.warn, source=self._source, first=number
                )
                self._next = number
            # Without tags, GNU Radio cannot pass on a jump in the numbers.
            self._next = number + 1 if self.params.pass_tags else self._next + 1
            messages.append(self._outgoing.nudge())
            sent = all(self.sender.send(message, self.params.timeout_s) for message in messages)
            if not (sent and self._collect(self._next + 1 - self.params.in_flight)):
                self._fail()

    def _collect(self, subframe: int) -> bool:
        """Pass on what has come back, and wait for all before `subframe`. False if that timed out."""
        incoming, deadline_s = self._incoming, time.monotonic() + self.params.timeout_s
        while incoming is not None and not self.context.aborted():
            due = incoming.next_subframe < subframe
            if (frames := self.receiver.receive(POLL_MS if due else 0)) is None and not due:
                break
            for burst in incoming.take(frames, keyed=self.params.socket == "pub") if frames else ():
                self.emit(burst)
                deadline_s = time.monotonic() + self.params.timeout_s
            if time.monotonic() > deadline_s:
                return not due
        return True

    def _fail(self) -> None:
        assert self._incoming is not None
        raise self._incoming.diagnosis() or RunError(
            f"subframe {self._incoming.next_subframe} did not come back within {self.params.timeout_s:g} s. "
            f"If GNU Radio still runs, check that pass_tags ({str(self.params.pass_tags).lower()}) and vlen "
            f"({self.params.vlen}) agree with both of its ZMQ blocks; if it holds samples back, raise in_flight"
        )

    def idle(self) -> None:
        self._collect(0)

    def finish(self) -> None:
        self._pass(self._outgoing.flush())
        if not self._collect(self._next):
            assert self._incoming is not None
            if not self._incoming.subframes:
                self._fail()
            self.counters["unreturned_subframes"] += self._next - self._incoming.next_subframe
            self.warn("GNU Radio kept the last samples of the stream")

    def close(self) -> None:
        self.sender.close()
        self.receiver.close()
