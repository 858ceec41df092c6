"""Estimates to GNU Radio's ZMQ SUB Message Source or PULL Message Source, one PMT a record.

in: Estimate
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np
from msgspec import Meta

from risflow.formats import pmt
from risflow.gnuradio.peer import Sender
from risflow.gnuradio.settings import Bind, Endpoint, SendingSocket, WaitForPeer
from risflow.model.record import Estimate
from risflow.runtime import Block, Parameters, Port

_QUEUE = 5000


class GrEstimates(Block):
    """Sends each record as a PMT dict with the keys of the JSON record."""

    inputs: ClassVar = {"in": Port(Estimate, "Estimates")}

    class Params(Parameters, frozen=True, kw_only=True):
        endpoint: Endpoint
        socket: SendingSocket = "pub"
        bind: Bind = True
        wait_for_peer: WaitForPeer = False
        form: Annotated[
            Literal["dict", "pdu"], Meta(description="pdu pairs the dict with the paths' gains as complex64")
        ] = "dict"

    def check(self, streams: Mapping[str, Any]) -> None:
        self.peer = Sender(self, "endpoint", self.params.socket, self.params.bind, "")

    def start(self) -> None:
        self.peer.open(_QUEUE)

    def ready(self) -> bool:
        return not self.params.wait_for_peer or self.peer.connected()

    def work(self, estimate: Estimate) -> None:
        record = msgspec.to_builtins(estimate, enc_hook=lambda value: value.tolist())
        for path in record["paths"] + record["bs_paths"]:
            path["gain"] = complex(*path["gain"])
        if self.params.form == "pdu":
            record = pmt.Pair(record, np.array([path["gain"] for path in record["paths"]], np.complex64))
        self.peer.send(pmt.encode(record))

    def finish(self) -> None:
        self.peer.finish()

    def close(self) -> None:
        self.peer.close()
