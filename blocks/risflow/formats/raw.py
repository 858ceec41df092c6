"""A radio's raw samples as a capture, synchronised as they are read: SigMF recordings, and headerless files."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np

from risflow.errors import InputError, warn
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.datasets import Dataset, Piece, component_type, read_samples
from risflow.formats.sigmf_files import Recording
from risflow.formats.sigmf_reader import verify
from risflow.formats.sigmf_stream import SampleStream
from risflow.formats.stored import Content, Subframe
from risflow.model.frame import samples_to_tensor
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline, on_air
from risflow.sync.clock import transform
from risflow.sync.receiver import Received, Receiver

Pieces = Callable[[int], Generator[Piece, None, None]]
"""All samples in order, so many at a time."""


class RawContent(Content):
    """`count` is the most subframes that the samples could hold, and `state` that of the latest reading."""

    def __init__(
        self, link: LinkSetup, pieces: Pieces, lengths: Sequence[int], survey: EstimatorSettings | None
    ) -> None:
        self.sent_link, self._pieces = link, pieces
        self._receiver = partial(Receiver, link, survey=survey)
        receiver = self._receiver()
        self._length, self.state = round(link.subframe_period_s * receiver.timeline.rate_hz), receiver.state
        # A gap may cut a subframe on either side, and the first and last prefixes need not be there.
        count = sum(math.floor(1.001 * (each + 2 * link.subcarriers) / self._length) + 2 for each in lengths) - 2
        super().__init__(receiver.link, count, self.subframes)

    def samples(self) -> Generator[Piece, None, None]:
        """About one subframe at a time, as complex64. A sample that is marked as lost is NaN."""
        with closing(self._pieces(self._length)) as pieces:
            for offset, values, lost in pieces:
                values = values if lost is None else np.where(lost[:, None], np.nan, values)
                with np.errstate(over="ignore"):
                    values = values.astype(np.complex64, copy=False)
                yield Piece(offset, values)

    def subframes(self) -> Generator[Subframe, None, None]:
        """The pilots of each. One that passed without a lock is wholly missing."""
        receiver = self._receiver()
        self.state = receiver.state
        with closing(self.samples()) as pieces:
            for piece in pieces:
                yield from _pilots(receiver.timeline, receiver.push(piece.offset, piece.values))
        yield from _pilots(receiver.timeline, receiver.flush())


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


def raw_recording(recording: Recording, link: LinkSetup, survey: EstimatorSettings | None) -> RawContent:
    """A SigMF recording with one channel a stream."""
    info, link = recording.meta.info, on_air(link)
    Timeline(link).check_samples(info.channels, info.sample_rate, "core:num_channels", "core:sample_rate")
    if info.sample_rate is None:
        warn(f"assumed core:sample_rate = {link.subcarriers * link.scs_hz:.10g}, which the recording does not give")
    verify(recording, stream := SampleStream(recording))
    return RawContent(link, stream.pieces, [run.samples for run in stream.runs], survey)


def raw_files(
    paths: Sequence[Path], link: LinkSetup, sample_format: str, rate_hz: float | None, survey: EstimatorSettings | None
) -> RawContent:
    """One file a channel, as GNU Radio's File Sink and UHD write them."""
    timeline, component = Timeline(link := on_air(link)), component_type(sample_format, "format")
    if rate_hz is None:
        raise InputError(
            f"rate: a file without a header needs its sample rate named; the link's is {timeline.rate_hz:.10g}"
        )
    timeline.check_samples(len(paths), rate_hz, "the files, one a channel", "rate")
    for path in paths:
        if not path.is_file():
            raise InputError(f"the data file {path} is {'no regular file' if path.exists() else 'missing'}")
    datasets = [Dataset.of(path) for path in paths]
    lengths = [each.size // (2 * component.itemsize) for each in datasets]
    if min(lengths) < max(lengths):
        warn(f"the channels hold {min(lengths)} to {max(lengths)} samples; they are taken to start together")

    def pieces(length: int) -> Generator[Piece, None, None]:
        with ExitStack() as stack:
            files = [stack.enter_context(each.open()) for each in datasets]
            for offset in range(0, min(lengths), length):
                count = min(length, min(lengths) - offset)
                yield Piece(offset, np.hstack([read_samples(file, component, count, 1) for file in files]))

    return RawContent(link, pieces, [min(lengths)], survey)
