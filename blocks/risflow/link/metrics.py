"""What the closed link delivers: each user's BER and throughput, and the power that its beams lose.

sent, far, near: Symbols    steering: Steering    far_truth, near_truth: Truth
"""

import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.link.beams import beam_loss_db, warm_up
from risflow.link.detection import bit_errors
from risflow.messages import Steering, Stream, Symbols, Truth
from risflow.runtime import Block, Parameters, Port
from risflow.sinks.console import show
from risflow.sinks.median import Median


class LinkMetrics(Block):
    """Puts `ber`, `throughput_bps` and `beam_loss_db` into the summary, and prints them as they build up."""

    inputs: ClassVar = {
        "sent": Port(Symbols, "The source's data"),
        "far": Port(Symbols, "Decisions of vehicle 0"),
        "near": Port(Symbols, "Decisions of vehicle 1"),
        "steering": Port(Steering, "The controller's beams"),
        "far_truth": Port(Truth, "The channel of vehicle 0"),
        "near_truth": Port(Truth, "The channel of vehicle 1"),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        interval_s: Annotated[float, Meta(ge=0, description="At most one line is printed in this time")] = 0.5

    def check(self, streams: Mapping[str, Any]) -> None:
        stream: Stream | None = streams["sent"]
        if stream is None:
            raise InputError("sent: expected the port `sent` of a source block")
        self._link, self._layout = stream.link, stream.layout

    def start(self) -> None:
        self._parts: dict[int, dict[str, Any]] = {}
        self._errors, self._delivered_bits = np.zeros((2, 2), np.int64)
        self._bits = self._subframes = self._steered = self._shown = 0
        self._beam_loss_db = Median(1e-4)
        self._due_s = 0.0
        warm_up()

    def work(self, sent: Symbols) -> None:
        self._add("sent", sent)

    def on_far(self, decided: Symbols) -> None:
        self._add("far", decided)

    def on_near(self, decided: Symbols) -> None:
        self._add("near", decided)

    def on_steering(self, steering: Steering) -> None:
        self._add("steering", steering)

    def on_far_truth(self, truth: Truth) -> None:
        self._last_subframe = truth.subframe
        self._add("far_truth", truth)

    def on_near_truth(self, truth: Truth) -> None:
        self._add("near_truth", truth)

    def _add(self, port: str, message: Symbols | Steering | Truth) -> None:
        subframe = message.subframe
        if self._layout.is_training(subframe):
            return
        parts = self._parts.setdefault(subframe, {})
        parts[port] = message
        if len(parts) < len(self.inputs):
            return
        # Every stream is in order, so what is still open before this subframe has lost a part.
        self._parts = {number: waiting for number, waiting in self._parts.items() if number > subframe}
        self._subframes, self._steered = subframe + 1, self._steered + 1
        if parts["steering"].served:
            self._count(parts)
        if time.monotonic() >= self._due_s:
            self._show()

    def _count(self, parts: dict[str, Any]) -> None:
        sent = parts["sent"].numbers
        self._bits += 2 * sent[0].size
        for user, port in enumerate(("far", "near")):
            errors = bit_errors(sent[user], parts[port].numbers)
            self._errors[user] += errors.sum()
            self._delivered_bits[user] += 2 * sent.shape[-1] * np.count_nonzero(errors == 0)
        truths = parts["far_truth"].rows, parts["near_truth"].rows
        self._beam_loss_db.add(beam_loss_db(self._link, truths, parts["steering"].beams))

    def finish(self) -> None:
        if self._subframes:
            self._subframes = self._last_subframe + 1  # the run may end on training subframes
        self._show()

    def metrics(self) -> dict[str, Any]:
        time_s = max(self._subframes, 1) * self._link.subframe_period_s
        return {
            "ber": (self._errors / self._bits).tolist() if self._bits else [None, None],
            "bits_per_user": self._bits,
            "steered_subframes": self._steered,
            "throughput_bps": (self._delivered_bits / time_s).tolist(),
            "beam_loss_db": self._beam_loss_db.value(),
        }

    def _show(self) -> None:
        if not self._bits or self._shown == self._subframes:
            return
        self._shown, self._due_s, now = self._subframes, time.monotonic() + self.params.interval_s, self.metrics()
        users = zip(("far", "near"), now["ber"], now["throughput_bps"], strict=True)
        text = "".join(f"   {name}: BER {ber:.1e}, {rate / 1e6:5.1f} Mbit/s" for name, ber, rate in users)
        show(f"{self._subframes:6} subframes{text}   beam loss {now['beam_loss_db']:.4f} dB", self.context)
