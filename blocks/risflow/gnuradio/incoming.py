"""gr-zeromq messages into bursts whose offsets and subframe tags only ever rise, whatever GNU Radio does."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from risflow.errors import InputError
from risflow.formats.gr_stream import Message
from risflow.gnuradio.decoder import Decoder
from risflow.gnuradio.settings import LOST_KEY, StreamSettings
from risflow.messages import Burst, Stream, Tag

_MAX_NUMBER = 2**40
_PATIENCE_SUBFRAMES = 4


class Incoming:
    """With tags, it starts at the first subframe tag; without, at the first sample, which is then subframe `first`.

    It ends after `limit` subframes. If `source` is given, tags from any other are left over from an earlier run.
    """

    def __init__(
        self,
        settings: StreamSettings,
        stream: Stream,
        counters: Counter[str],
        warn: Callable[[str], None],
        *,
        limit: int | None = None,
        source: str | None = None,
        first: int = 0,
    ) -> None:
        self._settings, self._stream, self._counters, self._warn = settings, stream, counters, warn
        self._limit, self._source = limit, source
        self._size = stream.layout.samples(stream.link)
        self._decoder = Decoder(settings, counters, warn)
        self._first = None if settings.pass_tags else first
        self._position = 0 if settings.pass_tags else first * self._size  # subframe n starts at n·size
        self._offset = self._position  # of the next burst
        self._anchored = not settings.pass_tags
        self._last_tag: tuple[int, int | None] | None = None  # the number it was given, and its own
        self._lost: list[tuple[int, int]] = []
        self._other_keys: set[str] = set()

    @property
    def next_subframe(self) -> int:
        """The number of the first subframe that is not complete."""
        return self._position // self._size

    @property
    def subframes(self) -> int:
        """How many are complete or lost."""
        return 0 if self._first is None else min(self.next_subframe - self._first, self._limit or _MAX_NUMBER)

    def take(self, frames: Sequence[bytes | memoryview], keyed: bool) -> Iterator[Burst]:
        """The bursts in one message."""
        if (message := self._decoder.decode(frames, keyed)) is None:
            return
        if message.offset is None:
            yield from self._send(message.samples, None)
        else:
            self._follow(self._decoder.gap)
            yield from self._split(message, message.offset)

    def _follow(self, gap: int) -> None:
        if not 0 <= gap < _MAX_NUMBER * self._size:
            self._counters["stream_restarts"] += 1
            self._anchored = False
        elif self._anchored:
            self._position, self._offset = self._position + gap, self._offset + gap

    def _split(self, message: Message, offset: int) -> Iterator[Burst]:
        starts, lost = {}, {}
        for tag in message.tags:
            place = (tag.offset - offset) * self._settings.vlen
            if not (isinstance(tag.key, str) and 0 <= place < len(message.samples)):
                continue
            if tag.key == self._settings.tag_key:
                if self._source is None or (isinstance(tag.source, str) and tag.source == self._source):
                    starts[place] = tag.value
            elif tag.key == LOST_KEY and isinstance(tag.value, np.ndarray) and tag.value.dtype == np.uint32:
                lost[place] = tag.value.tolist()
            elif len(self._other_keys) < 8:
                self._other_keys.add(tag.key[:40])
        edges = [*sorted(starts), len(message.samples)]
        yield from self._send(message.samples[: edges[0]], None)
        for start, stop in pairwise(edges):
            anchor = self._anchor(starts[start])
            runs = [self._offset + edge for edge in sorted(lost.get(start, ()))]
            self._lost = list(zip(runs[::2], runs[1::2], strict=False))[::-1]
            yield from self._send(message.samples[start:stop], anchor)

    def _anchor(self, value: object) -> Tag:
        """A tag's value numbers its subframe as long as the values rise. A constant, such as a length, does not."""
        own = value if type(value) is int and 0 <= value < _MAX_NUMBER else None
        if self._last_tag is None:
            number = self._first = 0 if own in (None, self._size // self._settings.vlen) else own or 0
        else:
            last, last_own = self._last_tag
            number = max(last + 1, (self._position + self._size // 2) // self._size)
            if own is not None and last_own is not None and own > last_own:
                number = last + own - last_own
            if not self._anchored:
                number = max(number, -(-self._position // self._size))
        # Only a slip parts offset from position: the assembler then sees a tag inside a subframe, and gives that up.
        if not self._anchored or not self._position % self._size:
            self._offset += number * self._size - self._position
        self._last_tag, self._position, self._anchored = (number, own), number * self._size, True
        return Tag(self._offset, number)

    def _send(self, samples: np.ndarray, tag: Tag | None) -> Iterator[Burst]:
        if not self._anchored:
            self._skip(len(samples))
            return
        if self._limit is not None and self._first is not None:
            samples = samples[: max((self._first + self._limit) * self._size - self._position, 0)]
        start, stop = self._offset, self._offset + len(samples)
        self._position, self._offset = self._position + len(samples), stop
        at = start
        if tag is not None and len(samples) and self._lost and self._lost[-1][0] == start:
            yield self._burst(start, samples[:0], None)
        while at < stop:
            low, high = self._lost[-1] if self._lost else (stop, stop)
            if at < low:
                yield self._burst(at, samples[at - start : min(low, stop) - start], tag if at == start else None)
            at = max(at, min(high, stop))
            if self._lost and high <= stop:
                self._lost.pop()
                if at == stop:
                    yield self._burst(at, samples[:0], None)

    def _burst(self, offset: int, samples: np.ndarray, tag: Tag | None) -> Burst:
        link, layout, aligned = self._stream.link, self._stream.layout, self._offset == self._position
        return Burst(
            link=link, layout=layout, offset=offset, samples=samples, aligned=aligned, tags=(tag,) if tag else ()
        )

    def _skip(self, count: int) -> None:
        if count:
            self._counters["samples_before_first_tag"] += count
        if self._first is None and self._counters["samples_before_first_tag"] > _PATIENCE_SUBFRAMES * self._size:
            self._warn(self._no_tag())

    def _no_tag(self) -> str:
        seen = f" (there are: {', '.join(map(repr, sorted(self._other_keys)))})" if self._other_keys else ""
        return (
            f"tag_key is {self._settings.tag_key!r}, but no such tag says where a subframe starts{seen}: "
            "tag the first item of each, and set Pass Tags to Yes in every ZMQ block on the way"
        )

    def diagnosis(self) -> InputError | None:
        """The setting that keeps subframes from coming through, if the stream has shown one."""
        if self._decoder.fault is None and self._first is None and self._decoder.is_sound:
            return InputError(self._no_tag())
        return self._decoder.fault
