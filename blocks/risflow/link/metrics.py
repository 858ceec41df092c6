"""What the closed link delivers: each user's BER, throughput and rate, and the power that its beams lose.

sent, far, near: Symbols    steering: Steering    far_truth, near_truth: Truth
"""

import math
import time
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.link.beams import SteeredChannel, beam_loss_db, choose_beams, steered_channel, warm_up
from risflow.link.detection import bit_errors
from risflow.link.rates import equalised_snr, noma_bits, snr
from risflow.messages import Steering, Stream, Symbols, Truth
from risflow.model.noma import superpose
from risflow.runtime import Block, Parameters, Port
from risflow.sinks.console import show
from risflow.sinks.median import Median

# Of a subframe, in evenly spread OFDM symbols. They give its noise to 0.05 dB, at a tenth of the work of all.
_RATED_ELEMENTS = 8192


class LinkMetrics(Block):
    """Puts each user's BER, throughput and rate, and the beam loss, into the summary, and prints its progress."""

    inputs: ClassVar = {
        "sent": Port(Symbols, "The source's data"),
        "far": Port(Symbols, "Decisions of vehicle 0"),
        "near": Port(Symbols, "Decisions of vehicle 1"),
        "steering": Port(Steering, "The controller's beams"),
        "far_truth": Port(Truth, "The channel of vehicle 0"),
        "near_truth": Port(Truth, "The channel of vehicle 1"),
    }

    class Params(Parameters, frozen=True, kw_only=True):
        interval_s: Annotated[
            float, Meta(ge=0, description="At most one line is printed in this time; inf for none")
        ] = 0.5

    def check(self, streams: Mapping[str, Any]) -> None:
        stream: Stream | None = streams["sent"]
        if stream is None:
            raise InputError("sent: expected the port `sent` of a source block")
        self._link, self._layout = link, layout = stream.link, stream.layout
        self._times, width = layout.shape(link)[:3], link.subcarriers - link.pilots
        self._data = data = np.delete(np.arange(math.prod(self._times)), layout.dmrs_symbols)
        count = min(math.ceil(_RATED_ELEMENTS / max(width, 1)), len(data))
        self._rated = np.unravel_index(data[np.arange(1, 2 * count, 2) * len(data) // (2 * count)], self._times)
        self._points = superpose(np.indices((4, 4)), layout.power_share).astype(np.complex64)

    def start(self) -> None:
        self._parts: dict[int, dict[str, Any]] = {}
        self._errors, self._delivered_bits = np.zeros((2, 2), np.int64)
        self._coded_bits, self._ideal_bits = np.zeros((2, 2))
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
        link, layout, sent, decided = self._link, self._layout, parts["sent"].numbers, (parts["far"], parts["near"])
        times, data, rated, width = self._times, self._data, self._rated, sent.shape[-1]
        self._bits += 2 * width * len(data)
        for user, symbols in enumerate(decided):
            errors = bit_errors(sent[user], symbols.numbers).ravel()[data]
            self._errors[user] += errors.sum()
            self._delivered_bits[user] += 2 * width * np.count_nonzero(errors == 0)
        truths = parts["far_truth"], parts["near_truth"]
        ideal = choose_beams(link, paths := [truth.rows for truth in truths])
        self._beam_loss_db.add(beam_loss_db(link, paths, parts["steering"].beams, ideal))

        values, snrs, ideal_snrs = self._points.take(4 * sent[0][rated] + sent[1][rated]), [], []
        for user, (symbols, truth) in enumerate(zip(decided, truths, strict=True)):
            true = steered_channel(link, truth.rows, ideal, user, layout.data_amplitude).at(times, rated)
            ideal_snrs.append(snr(true, truth.noise_variance))  # a combiner of unit norm passes one antenna's noise
            if symbols.received is None:  # a user's own receiver need not say what it decided on
                snrs.append(np.full(1, np.nan))
            else:
                believed = SteeredChannel(*symbols.channel).at(times, rated)
                snrs.append(equalised_snr(symbols.received[rated], believed, values))
        self._coded_bits += width * len(data) * noma_bits(snrs, layout.power_share)
        self._ideal_bits += sent[0].size * noma_bits(ideal_snrs, layout.power_share)

    def finish(self) -> None:
        if self._subframes:
            self._subframes = self._last_subframe + 1  # the run may end on training subframes
        self._show()

    def metrics(self) -> dict[str, Any]:
        time_s = max(self._subframes, 1) * self._link.subframe_period_s
        bandwidth_hz = self._link.subcarriers * self._link.scs_hz
        rate, ideal_rate = (
            [each if math.isfinite(each) else None for each in (bits / time_s / bandwidth_hz).tolist()]
            for bits in (self._coded_bits, self._ideal_bits)
        )
        return {
            "ber": (self._errors / self._bits).tolist() if self._bits else [None, None],
            "bits_per_user": self._bits,
            "steered_subframes": self._steered,
            "throughput_bps": (self._delivered_bits / time_s).tolist(),
            "beam_loss_db": self._beam_loss_db.value(),
            "rate_bps_per_hz": rate,
            "ideal_rate_bps_per_hz": ideal_rate,
        }

    def _show(self) -> None:
        if not self._bits or self._shown == self._subframes or self.params.interval_s == math.inf:
            return
        self._shown, self._due_s, now = self._subframes, time.monotonic() + self.params.interval_s, self.metrics()
        users = zip(("far", "near"), now["ber"], now["throughput_bps"], strict=True)
        text = "".join(f"   {name}: BER {ber:.1e}, {rate / 1e6:5.1f} Mbit/s" for name, ber, rate in users)
        show(f"{self._subframes:6} subframes{text}   beam loss {now['beam_loss_db']:.4f} dB", self.context)
