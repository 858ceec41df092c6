"""A radio's raw samples as a capture, synchronised as they are read."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import groupby

import msgspec
import numpy as np

from risflow.errors import warn
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.datasets import Piece
from risflow.formats.raw_channels import Channels
from risflow.formats.raw_files import HEADERLESS, format_hint
from risflow.formats.sigmf_files import Recording
from risflow.formats.stored import Content, Subframe
from risflow.model.frame import samples_to_tensor
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline, on_air
from risflow.sync.clock import transform
from risflow.sync.receiver import Received, Receiver
from risflow.sync.state import LockState, SyncSettings


class RawContent(Content):
    """The recordings hold the channels between them. `count` is the most subframes that the samples could hold."""

    def __init__(
        self,
        recordings: Sequence[Recording],
        link: LinkSetup,
        settings: SyncSettings | None,
        survey: EstimatorSettings | None,
    ) -> None:
        self.sent_link = link = on_air(link)
        self._first, self._channels = recordings[0], Channels(recordings, Timeline(link))
        self._receiver = partial(Receiver, link, settings, survey)
        receiver = self._receiver()
        self._length, self._takes = round(link.subframe_period_s * receiver.timeline.rate_hz), [(0, receiver.state)]
        # A gap may cut a subframe on either side, and the first and last prefixes need not be there.
        count = sum(math.floor(1.001 * (n + 2 * link.subcarriers) / self._length) + 2 for n in self._channels.lengths)
        super().__init__(receiver.link, count - 2, self.subframes)

    @property
    def state(self) -> LockState:
        """The receiver's, over all takes of the latest reading."""
        takes = [(start, state) for start, state in self._takes if state.subframes]
        if not takes:
            return self._takes[-1][1] if self._takes else LockState()
        (start, first), (last_start, last) = takes[0], takes[-1]
        return msgspec.structs.replace(
            last,
            **{key: sum(getattr(each, key) for _, each in takes) for key in ("locks", "subframes", "lost_subframes")},
            first_sample=start + (first.first_sample or 0),
            subframe_sample=last_start + (last.subframe_sample or 0),
            clipped_share=max(each.clipped_share for _, each in takes),
        )

    def report(self) -> str:
        """The state in one line."""
        channels = self._channels
        return self.state.describe() + f"; resampled from {channels.rate_hz / 1e6:g} MS/s" * bool(channels.resampler)

    def samples(self) -> Generator[Piece, None, None]:
        """About one subframe at a time, as complex64. A sample that is marked as lost is NaN."""
        return self._channels.pieces(self._length)

    def subframes(self) -> Generator[Subframe, None, None]:
        """The pilots of each. One that passed without a lock is wholly missing."""
        self._takes, start, following = [], 0, 0

        def take_start(piece: Piece) -> int:
            nonlocal start
            # No lock can be carried over a cut, so each take has a receiver of its own. A shared clock needs no lock.
            return (start := piece.offset if piece.is_cut and self.link.relative else start)

        with closing(self.samples()) as pieces:
            for offset, take in groupby(pieces, take_start):
                for subframe in self._take(offset, take, following):
                    following = subframe.number + 1
                    yield subframe
        if self._first.keys == HEADERLESS and not self.state.subframes:
            warn(format_hint(self._first))

    def _take(self, start: int, pieces: Iterator[Piece], least_number: int) -> Iterator[Subframe]:
        receiver, period_s, shift = self._receiver(), self.link.subframe_period_s, None
        self._takes.append((start, receiver.state))

        def received() -> Iterator[Received]:
            for piece in pieces:
                yield from receiver.push(piece.offset - start, piece.values)
            yield from receiver.flush()

        for subframe in _pilots(receiver.timeline, received()):
            if shift is None:
                since = start + (receiver.state.first_sample or 0) - (self.state.first_sample or 0)
                shift = max(round(since / receiver.timeline.rate_hz / period_s), least_number), since
            time_s = subframe.time_s + shift[1] / receiver.timeline.rate_hz
            yield subframe._replace(number=subframe.number + shift[0], time_s=time_s)


def _pilots(timeline: Timeline, received: Iterator[Received]) -> Iterator[Subframe]:
    link = timeline.link
    for number, windows in received:
        if windows is None:
            y, missing = np.zeros(link.tensor_shape, np.complex64), np.ones(link.tensor_shape, bool)
            yield Subframe(number, number * link.subframe_period_s, y, missing)
            continue
        pilots = transform(windows, timeline.bins(link.pilot_subcarriers))
        lost = None if windows.missing is None else samples_to_tensor(windows.missing.repeat(pilots[0].size), link)
        yield Subframe(number, number * link.subframe_period_s, samples_to_tensor(pilots, link).copy(), lost)
