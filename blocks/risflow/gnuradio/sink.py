"""Samples to GNU Radio's ZMQ PULL Source or SUB Source.

in: Burst    raw: Samples
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from risflow.errors import InputError
from risflow.gnuradio.outgoing import Outgoing, OutgoingSettings
from risflow.gnuradio.peer import Sender
from risflow.gnuradio.settings import Bind, Endpoint, SendingSocket, WaitForPeer
from risflow.messages import Burst, Samples
from risflow.runtime import Block, Port

_QUEUE_SUBFRAMES = {"push": 4, "pub": 64}


class GrSink(Block):
    """Writes a gr-zeromq stream: pilots with a tag on the first item of each subframe, or raw samples."""

    inputs: ClassVar = {
        "in": Port(Burst, "Received pilots", optional=True),
        "raw": Port(Samples, "In their place: raw samples, with the channels interleaved", optional=True),
    }

    class Params(OutgoingSettings, frozen=True, kw_only=True):
        endpoint: Endpoint
        socket: SendingSocket = "push"
        bind: Bind = True
        wait_for_peer: WaitForPeer = True

    def check(self, streams: Mapping[str, Any]) -> None:
        params = self.params
        self.peer = Sender(self, "endpoint", params.socket, params.bind, params.key)
        self._queue = _QUEUE_SUBFRAMES[params.socket] * params.messages_a_subframe(streams.get("in"))
        if not streams:
            raise InputError("in: connect this input or `raw`")
        if "in" in streams or streams["raw"] is None:
            return
        link = streams["raw"].link
        if params.vlen not in (1, link.streams):
            raise InputError(f"vlen: expected 1 or {link.streams} (the channels), got {params.vlen}")
        if params.message_items:
            values = link.subframe_period_s * link.subcarriers * link.scs_hz * link.streams
            self._queue *= math.ceil(values / (params.vlen * params.message_items))

    def start(self) -> None:
        self._outgoing = Outgoing(self.params, "risflow", self.counters)
        self.peer.open(self._queue)

    def ready(self) -> bool:
        return not self.params.wait_for_peer or self.peer.connected()

    def work(self, burst: Burst) -> None:
        self._send(self._outgoing.frame(burst))

    def on_raw(self, samples: Samples) -> None:
        for message in self._outgoing.messages(samples.values):
            self.peer.send(message)

    def _send(self, subframes: Iterable[tuple[int, list[bytes]]]) -> None:
        for _, messages in subframes:
            for message in messages:
                self.peer.send(message)

    def finish(self) -> None:
        self._send(self._outgoing.flush())
        self.peer.finish()

    def close(self) -> None:
        self.peer.close()
