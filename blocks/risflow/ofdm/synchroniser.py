"""Finds the OFDM symbols in a radio's samples, and follows them. The mathematics is in sync/.

in: Samples    out: OfdmSymbols    state: LockState
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError, RunError
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.parameters import convert
from risflow.messages import OfdmSymbols, Samples, Stream
from risflow.model.link import LinkSetup
from risflow.runtime import Block, Port
from risflow.sync.clock import Windows
from risflow.sync.receiver import Received, Receiver
from risflow.sync.state import LockState, SyncSettings

_NO_WINDOWS = Windows(np.empty((0, 0, 0), np.complex64), np.empty(0))


class Synchroniser(Block):
    """Finds the symbols, a slot's start and the carrier offset from the signal alone, and again after a loss."""

    inputs: ClassVar = {"in": Port(Samples, "Received samples, in pieces of any length")}
    outputs: ClassVar = {
        "out": Port(OfdmSymbols, "The symbols of each subframe, for a demodulator"),
        "state": Port(LockState, "Lock, offsets, timing and clipping, after each subframe", optional=True),
    }

    class Params(SyncSettings, frozen=True, kw_only=True):
        survey: Annotated[
            dict[str, Any],
            Meta(description="Estimator parameters, such as ris_aoa_rad, for finding a slot's start from the patterns"),
        ] = msgspec.field(default_factory=dict)

    def check(self, streams: Mapping[str, Any]) -> dict[str, Stream] | None:
        self._survey = convert(self.params.survey, EstimatorSettings, prefix="survey")
        if (name := self._survey.calibration) is not None:
            self._survey = msgspec.structs.replace(self._survey, calibration=str(self.context.find(name)))
        self._receiver: Receiver | None = None
        if (stream := streams["in"]) is None:
            return None
        if stream.layout.training_share < 1:
            raise InputError("in: raw samples carry training subframes only; set the source's training_share to 1")
        self._layout = stream.layout
        return {"out": Stream(link=self._adopt(stream.link).link, layout=stream.layout)}

    def _adopt(self, link: LinkSetup) -> Receiver:
        self._given, self._receiver = link, Receiver(link, self.params, self._survey, self.warn, self.new_array)
        return self._receiver

    def start(self) -> None:
        if self._receiver is not None:
            self._receiver.warm_up()

    def work(self, samples: Samples) -> None:
        receiver = self._receiver or self._adopt(samples.link)
        if not samples.link.same_as(self._given):
            raise RunError("the link set-up changed, and a synchroniser follows one")
        self._given, self._layout = samples.link, samples.layout
        self._send(receiver, receiver.push(samples.offset, samples.values))

    def _send(self, receiver: Receiver, subframes: Iterable[Received]) -> None:
        for number, windows in subframes:
            values, late, missing = windows or _NO_WINDOWS
            self.hand_over(
                OfdmSymbols(
                    link=receiver.link, layout=self._layout, subframe=number, windows=values, late=late, missing=missing
                )
            )
            self.emit(msgspec.structs.replace(receiver.state, locked=windows is not None), "state")

    def finish(self) -> None:
        if self._receiver is not None:
            self._send(self._receiver, self._receiver.flush())

    def metrics(self) -> dict[str, Any]:
        return (self._receiver.state if self._receiver else LockState()).metrics()
