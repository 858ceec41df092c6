"""Bursts into gr-zeromq messages. GNU Radio's streams have no gaps, so lost samples travel as zeros, with a tag."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta

from risflow.errors import RunError
from risflow.formats.gr_stream import StreamTag, encode_message
from risflow.gnuradio.settings import LOST_KEY, StreamSettings
from risflow.messages import Burst, Stream
from risflow.model.reassembly import Reassembly, Subframe

_REORDER_BURSTS = 8


class OutgoingSettings(StreamSettings, frozen=True, kw_only=True):
    message_items: Annotated[
        Annotated[int, Meta(ge=1)] | None, Meta(description="The most items in a message; unset, one subframe")
    ] = None

    def messages_a_subframe(self, stream: Stream | None) -> int:
        """1 if the stream is not known. A subframe that is not whole items is refused."""
        samples = self.vlen if stream is None else stream.layout.samples(stream.link)
        self.check_subframe(samples)
        return -(-samples // (self.vlen * (self.message_items or samples)))


class Outgoing:
    """Frames whole subframes, each with a tag on its first item whose value is its number."""

    def __init__(self, settings: OutgoingSettings, source: str, counters: Counter[str]) -> None:
        self._settings, self._source, self._counters = settings, source, counters
        self._reassembly: Reassembly | None = None
        self._items = 0

    def frame(self, burst: Burst) -> Iterator[tuple[int, list[bytes]]]:
        """The number and the messages of each subframe that this burst completes."""
        if not burst.aligned:
            raise RunError("the incoming samples have slipped against their subframes, and cannot be tagged")
        if self._reassembly is None:
            self.link, self.layout = burst.link, burst.layout
            self._settings.check_subframe(size := burst.layout.samples(burst.link))
            self._reassembly = Reassembly(size, _REORDER_BURSTS, self._counters)
        elif not (self.link.same_as(burst.link) and self.layout == burst.layout):
            raise RunError("the link set-up changed, and a GNU Radio stream cannot say so")
        return self._frame(self._reassembly.add(burst.offset, burst.samples.reshape(-1)))

    def flush(self) -> Iterator[tuple[int, list[bytes]]]:
        """The same for the subframes that still have holes."""
        return self._frame(self._reassembly.flush() if self._reassembly else ())

    def nudge(self) -> bytes:
        """An empty message. GNU Radio's source keeps the end of a message until the next one comes, or its timeout."""
        return encode_message(np.empty(0), self._items if self._settings.pass_tags else None)

    def _frame(self, subframes: Iterable[Subframe]) -> Iterator[tuple[int, list[bytes]]]:
        settings = self._settings
        for number, samples, missing in subframes:
            tags = [StreamTag(self._items, settings.tag_key, number, self._source)]
            if missing is not None:
                edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).astype(np.uint32)
                tags.append(StreamTag(self._items, LOST_KEY, edges, self._source))
            yield number, self.messages(samples, tags)

    def messages(self, samples: np.ndarray, tags: Sequence[StreamTag] = ()) -> list[bytes]:
        """The stream's next samples. The first message bears the tags."""
        settings, messages = self._settings, []
        items = samples.reshape(-1, settings.vlen)
        for start in range(0, len(items), step := settings.message_items or max(len(items), 1)):
            offset = self._items + start if settings.pass_tags else None
            messages.append(encode_message(items[start : start + step], offset, () if start else tags))
        self._items += len(items)
        return messages
