"""gr-zeromq messages into a radio's samples. The channels are interleaved, and a message may end among them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from risflow.errors import InputError
from risflow.gnuradio.decoder import Decoder
from risflow.gnuradio.settings import StreamSettings
from risflow.messages import Samples, Stream
from risflow.model.timeline import Timeline

_MAX_GAP = 2**48
_RATE_KEY = "rx_rate"  # UHD's tag on the first sample


class IncomingRaw:
    """Offsets count from the first sample that comes. With tags, a lost message leaves a gap."""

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
        for tag in message.tags:
            if isinstance(tag.key, str) and tag.key == _RATE_KEY and isinstance(tag.value, float):
                self._timeline.check_samples(channels, tag.value, "vlen", f"the tag {_RATE_KEY}")
        first_channel = (message.offset or 0) * self._vlen % channels
        if self._position is None:
            self._position = first_channel
        elif not 0 <= gap < _MAX_GAP:
            self._counters["stream_restarts"] += 1
            self._position += (first_channel - self._position) % channels
        elif gap:
            self._counters["lost_samples"] += gap // channels
            self._position += gap
        values = message.samples if gap or not len(self._held) else np.concatenate([self._held, message.samples])
        self._position += len(message.samples)
        start = self._position - len(values)
        values = values[-start % channels :]
        whole = len(values) // channels * channels
        self._held = values[whole:]
        if whole:
            yield Samples(link=self._link, offset=-(-start // channels), values=values[:whole].reshape(-1, channels))

    def diagnosis(self) -> InputError | None:
        """The setting that keeps samples from coming through, if the stream has shown one."""
        return self._decoder.fault
