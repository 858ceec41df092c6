"""gr-zeromq messages into a radio's samples. The channels are interleaved, and a message may end among them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from risflow.errors import InputError
from risflow.formats.stamps import MAX_GAP_SAMPLES, RATE_KEY, TIME_KEY, Stamps, uhd_time_s
from risflow.gnuradio.decoder import Decoder
from risflow.gnuradio.settings import StreamSettings
from risflow.messages import Samples, Stream
from risflow.model.timeline import Timeline


class IncomingRaw:
    """Offsets count from the first sample that comes. With tags, a lost message or an overflow leaves a gap."""

    def __init__(
        self,
        settings: StreamSettings,
        stream: Stream,
        counters: Counter[str],
        warn: Callable[[str], None],
        part: np.dtype,
    ) -> None:
        self._vlen, self._link, self._counters = settings.vlen, stream.link, counters
        self._decoder, self._timeline = Decoder(settings, counters, warn, part), Timeline(stream.link)
        self._position: int | None = None  # of the next value, over all channels
        self._held = np.empty(0, np.complex64)  # the channels of a sample that is not yet whole
        self._stamps, self._rate_hz = Stamps(), self._timeline.rate_hz

    @property
    def subframes(self) -> int:
        """How many subframes' worth of time has passed."""
        timeline = self._timeline
        return int((self._position or 0) / self._link.streams / (timeline.subframe * timeline.symbol_samples))

    def take(self, frames: Sequence[bytes | memoryview], keyed: bool) -> Iterator[Samples]:
        """The whole samples in one message."""
        if (message := self._decoder.decode(frames, keyed)) is None:
            return
        channels, gap = self._link.streams, self._decoder.gap
        times = {}
        for at, key, value, _ in message.tags:
            place = (at - (message.offset or 0)) * self._vlen
            if isinstance(key, str) and key == RATE_KEY and isinstance(value, float):
                self._timeline.check_samples(channels, value, "vlen", f"the tag {RATE_KEY}")
                self._rate_hz = value
            elif isinstance(key, str) and key == TIME_KEY and 0 <= place < len(message.samples):
                times[place] = uhd_time_s(value)
        first_channel = (message.offset or 0) * self._vlen % channels
        if self._position is None:
            self._position = first_channel
        elif not 0 <= gap < MAX_GAP_SAMPLES:
            self._counters["stream_restarts"] += 1
            self._position += (first_channel - self._position) % channels
        elif gap:
            self._counters["lost_samples"] += gap // channels
            self._position += gap
        if gap:
            self._held = self._held[:0]
        done = 0
        for place, time_s in sorted(times.items()):
            yield from self._whole(message.samples[done:place])
            done = place
            if time_s is None:
                continue
            # After an overflow the offsets run on, and only the time tells of it.
            if (lost := self._stamps.gap(self._position // channels, time_s, self._rate_hz)) is None:
                self._counters["stream_restarts"] += 1
            elif lost:
                self._counters["lost_samples"] += lost
                self._position += lost * channels
        yield from self._whole(message.samples[done:])

    def _whole(self, values: np.ndarray) -> Iterator[Samples]:
        channels, self._position = self._link.streams, (self._position or 0) + len(values)
        values = np.concatenate([self._held, values]) if len(self._held) else values
        start = self._position - len(values)
        values = values[-start % channels :]
        whole = len(values) // channels * channels
        self._held = values[whole:]
        if whole:
            yield Samples(link=self._link, offset=-(-start // channels), values=values[:whole].reshape(-1, channels))

    def diagnosis(self) -> InputError | None:
        """The setting that keeps samples from coming through, if the stream has shown one."""
        return self._decoder.fault
