"""Samples to GNU Radio's ZMQ PULL Source or SUB Source.

in: Burst
"""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from risflow.gnuradio.outgoing import Outgoing, OutgoingSettings
from risflow.gnuradio.peer import Sender
from risflow.gnuradio.settings import Bind, Endpoint, SendingSocket, WaitForPeer
from risflow.messages import Burst
from risflow.runtime import Block, Port

_QUEUE_SUBFRAMES = {"push": 4, "pub": 64}


class GrSink(Block):
    """Writes a gr-zeromq stream, with a tag on the first item of each subframe."""

    inputs: ClassVar = {"in": Port(Burst, "Received samples")}

    class Params(OutgoingSettings, frozen=True, kw_only=True):
        endpoint: Endpoint
        socket: SendingSocket = "push"
        bind: Bind = True
        wait_for_peer: WaitForPeer = True

    def check(self, streams: Mapping[str, Any]) -> None:
        params = self.params
        self.peer = Sender(self, "endpoint", params.socket, params.bind, params.key)
        self._queue = _QUEUE_SUBFRAMES[params.socket] * params.messages_a_subframe(streams["in"])

    def start(self) -> None:
        self._outgoing = Outgoing(self.params, "risflow", self.counters)
        self.peer.open(self._queue)

    def ready(self) -> bool:
        return not self.params.wait_for_peer or self.peer.connected()

    def work(self, burst: Burst) -> None:
        self._send(self._outgoing.frame(burst))

    def _send(self, subframes: Iterable[tuple[int, list[bytes]]]) -> None:
        for _, messages in subframes:
            for message in messages:
                self.peer.send(message)

    def finish(self) -> None:
        self._send(self._outgoing.flush())
        self.peer.finish()

    def close(self) -> None:
        self.peer.close()
