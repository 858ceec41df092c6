"""BS → RIS → vehicle on samples, and the radio that receives them.

in: Samples    out: Samples    truth: Truth
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta

from risflow.errors import InputError, RunError
from risflow.kernels.ahead import compile_ahead
from risflow.messages import Samples, Truth
from risflow.model import packed
from risflow.model.frame import Layout
from risflow.model.link import LinkSetup
from risflow.model.link_settings import LinkSettings
from risflow.model.redraw import redrawn
from risflow.model.timeline import Timeline, on_air
from risflow.ris_channel import MovingChannel
from risflow.runtime import Live, Port
from risflow.simulation.air import Air
from risflow.simulation.air_in_time import AirInTime, drifted, drifting
from risflow.simulation.channel_settings import ChannelSettings
from risflow.simulation.front_end import FrontEnd, Radio
from risflow.sync.history import History

_WHOLE_BAND = Layout(data=True)
_LONGEST_DELAY_S = 0.01


@cache
def warm_up() -> None:
    """Compile or load the kernels, so that the first samples do not wait for them."""
    compile_ahead("channel", "waveform")
    link = on_air(LinkSettings(physical=1, slots=1).draw(np.random.default_rng(0)))
    timeline, air, rows = Timeline(link), Air(link, _WHOLE_BAND, 0), np.zeros((1, packed.COLUMNS))
    in_time, silence = AirInTime(timeline, 0, 0, 0), np.zeros((timeline.start(timeline.subframe), link.streams))
    in_time.add(air, 0, silence, 1.0, rows, np.zeros(1))
    FrontEnd(Radio(), timeline, 0).receive(0, in_time.take(1, air.colour * air.pilot_power(rows), np.empty))


class RadioChannel(MovingChannel):
    """Passes a modulator's waveform through moving paths in continuous time, and adds noise and a radio's faults."""

    inputs: ClassVar = {"in": Port(Samples, "The waveform, in pieces of any length")}
    outputs: ClassVar = {
        "out": Port(Samples, "Received samples, by the receiver's clock"),
        "truth": Port(Truth, "The paths of each subframe, counted from the receiver's first slot", optional=True),
    }

    class Params(ChannelSettings, frozen=True, kw_only=True):
        snr_db: Live[
            Annotated[float, Meta(ge=-200, description="On the pilots, as in ris_channel; inf for no noise")]
        ] = 20.0
        noise_variance: Live[
            Annotated[
                Annotated[float, Meta(ge=0, le=1e30)] | None, Meta(description="σ² per antenna, in place of snr_db")
            ]
        ] = None
        radio: Radio = Radio()

    def check(self, streams: Mapping[str, Any]) -> None:
        self._link: LinkSetup | None = None
        if streams["in"] is not None:
            self._adopt(streams["in"].link)

    def _adopt(self, link: LinkSetup) -> None:
        if not link.physical:
            raise InputError("in: samples pass through the physical link; set the source's physical to 1")
        self._link, self._timeline, radio, seed = link, Timeline(link), self.params.radio, self.context.seed
        timeline, start = self._timeline, radio.start_sample
        if start == "random":
            start = np.random.default_rng([seed, 1]).uniform(0, timeline.start(timeline.subframe))
        self._offset_hz, self._air = self._move_on(link).offset_hz, Air(link, _WHOLE_BAND, seed)
        self._in_time = AirInTime(timeline, start, radio.reference_ppm * 1e-6, seed)
        self._front_end, self._history = FrontEnd(radio, timeline, seed), History(link.streams)
        self._gain_known_at = start + timeline.start(timeline.slot)
        # A receiver begins with the first slot whose first symbol it has whole.
        steps = math.ceil((start - timeline.body(0)) / (timeline.step * timeline.symbol_samples))
        self._first_slot = max(steps, 0) * timeline.step // timeline.slot
        self._colour = np.zeros_like(self._air.colour)

    def start(self) -> None:
        warm_up()

    def work(self, samples: Samples) -> None:
        if self._link is None:
            self._adopt(samples.link)
        elif not samples.link.same_as(self._link):
            raise RunError("the link set-up changed, and a channel in time follows one")
        if samples.offset < self._history.end:
            raise RunError(f"the waveform went back from sample {self._history.end} to {samples.offset}")
        self._link, self._layout, self._scale = samples.link, samples.layout, samples.sent_scale or 1.0
        self._history.add(samples.offset, samples.values)
        while self._start(self._subframe + 1) <= self._history.end:
            self._pass()
            # The first samples set the radio's gain, and less than a slot may lack the strongest pattern.
            if (end := self._start(self._subframe)) >= self._gain_known_at:
                self._send(end - self._timeline.size)  # a symbol's worth stays, in case a delay is below 0

    def _start(self, subframe: int) -> int:
        return int(self._timeline.start(subframe * self._timeline.subframe))

    def _pass(self) -> None:
        subframe, link = self._subframe, self._timeline.link
        air, (rows, drifts) = self._air, drifting(link, self._rows(subframe), self._offset_hz)
        if (drawn := redrawn(link, subframe)) is not link:
            air = Air(drawn, _WHOLE_BAND, self.context.seed)
        variance = self._noise_variance(air, rows)
        if (delays_s := rows[:, packed.DELAY]).max(initial=0) > _LONGEST_DELAY_S:
            raise InputError(f"delay_s: {delays_s.max():g} is past the limit of {_LONGEST_DELAY_S:g} for samples")
        if len(rows) and np.ptp(delays_s) * self._timeline.rate_hz > self._timeline.prefix:
            self.warn("the delays spread wider than the cyclic prefix, so symbols interfere")
        waveform = self._history.read(self._start(subframe), self._start(subframe + 1)).values
        self._in_time.add(air, subframe, waveform, self._scale, rows, drifts)
        self._history.forget(self._start(subframe + 1))
        self._colour = air.colour * math.sqrt(variance)
        # The receiver's subframe that starts within this one.
        if (number := subframe - self._first_slot // link.slots) >= 0:
            later_s = self._first_slot % link.slots * link.slot_period_s
            rows = packed.narrowed(drifted(link, rows, drifts, later_s))
            self._tell(Truth(link=link, subframe=number, rows=rows, noise_variance=variance), subframe, later_s)

    def _tell(self, truth: Truth, sent_subframe: int, later_s: float) -> None:
        """Emit the truth of the receiver's subframe that starts `later_s` into one of the sender's."""
        self.emit(truth, "truth")

    def _send(self, up_to: int) -> None:
        offset = self._in_time.first
        if len(values := self._in_time.take(up_to, self._colour, self.new_array)):
            self._front_end.receive(offset, values)
            link = self._timeline.link
            values = np.ascontiguousarray(values[:, : link.streams])
            self.hand_over(Samples(link=link, layout=self._layout, offset=offset, values=values))

    def finish(self) -> None:
        if self._link is not None and (end := self._history.end):
            if end > self._start(self._subframe):
                self._pass()
            self._send(end + self._timeline.size)  # with the ends of the late paths
