"""The channels of one radio, from one recording or from several, as one stream of samples."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext

import numpy as np

from risflow.errors import InputError, about, warn
from risflow.formats.datasets import Piece
from risflow.formats.raw_files import HEADERLESS
from risflow.formats.resampling import SKIRT, Resampler
from risflow.formats.sigmf_files import Recording
from risflow.formats.sigmf_reader import verify
from risflow.formats.sigmf_stream import SampleStream
from risflow.formats.stored import blaming
from risflow.model.timeline import Timeline

_MAX_RATIO = 64  # of the radio's rate to the link's; past it, the rate is in another unit


class Channels:
    """At the link's rate. `lengths` counts the samples of each stretch between gaps, or more."""

    def __init__(self, recordings: Sequence[Recording], timeline: Timeline) -> None:
        self._recordings, first = recordings, recordings[0]
        counts = [each.meta.info.channels for each in recordings]
        timeline.check_samples(sum(counts), None, first.keys.channels if len(counts) == 1 else "the files", "")
        if len(rates := {each.meta.info.sample_rate for each in recordings} - {None}) > 1:
            listed = ", ".join(f"{each.meta.info.sample_rate} in {each.name}" for each in recordings)
            raise InputError(f"{first.keys.rate}: expected one rate for all channels, got {listed}")
        if not rates and first.keys == HEADERLESS:
            raise InputError(
                f"rate: a file without a header needs its sample rate named; the link's is {timeline.rate_hz:.10g}"
            )
        if not rates:
            warn(f"assumed {first.keys.rate} = {timeline.rate_hz:.10g}, which the recording does not give")
        self.rate_hz = next(filter(None, rates), 0.0) if rates else timeline.rate_hz
        self.resampler = _resampler(timeline, self.rate_hz, first.keys.rate)
        self._streams = [self._stream(each, timeline) for each in recordings]
        self._shifts = self._aligned()
        count = self.resampler.count if self.resampler else int
        self.lengths = [count(run.samples) for run in self._streams[0].runs]

    def _stream(self, recording: Recording, timeline: Timeline) -> SampleStream:
        first, is_alone = self._recordings[0], len(self._recordings) == 1
        # Each file's writer reads the host's clock by itself, so the first speaks for all that are cut alike.
        if [each.start for each in recording.meta.captures] == [each.start for each in first.meta.captures]:
            for own, firsts in zip(recording.meta.captures, first.meta.captures, strict=True):
                own.datetime = firsts.datetime
        with self._blaming(recording), nullcontext() if is_alone else about(recording.name):
            stream = SampleStream(recording, self.rate_hz)
            if not any(run.samples for run in stream.runs):
                raise InputError("there is no sample in it")
            if stream.spare_bytes:
                warn(
                    f"the data stops inside a sample: {stream.spare_bytes} of its {stream.sample_bytes} bytes are there"
                )
            verify(recording, stream, timeline.link)
        return stream

    def _blaming(self, recording: Recording) -> AbstractContextManager[None]:
        return nullcontext() if recording is self._recordings[0] else blaming(recording.name)

    def _aligned(self) -> list[int]:
        """Where each file starts, counted from the last to start. Files that tell no common time start together."""
        streams, starts = self._streams, [each.origin for each in self._streams if each.origin is not None]
        shifts = [start - max(starts) for start in starts]
        if len(starts) < len(streams) or any(at + each.end <= 0 for at, each in zip(shifts, streams, strict=True)):
            shifts = [0] * len(streams)
            if len(starts) == len(streams):
                warn("the channels have no time in common; they are taken to start together")
        ends = [at + each.end for at, each in zip(shifts, streams, strict=True)]
        if min(ends) < max(ends):
            shortest = self._recordings[ends.index(min(ends))].name
            together = "" if any(shifts) else "; they are taken to start together"
            warn(f"the channels hold {min(ends)} to {max(ends)} samples, and {shortest} has the fewest{together}")
        return shifts

    def pieces(self, length: int) -> Generator[Piece, None, None]:
        """About so many samples at a time, as complex64. One that is marked as lost is NaN."""
        with ExitStack() as stack:
            readings = [stack.enter_context(closing(self._read(at, length))) for at in range(len(self._streams))]
            yield from self.resampler.pieces(_in_step(readings)) if self.resampler else _in_step(readings)

    def _read(self, index: int, length: int) -> Generator[Piece, None, None]:
        stream, recording = self._streams[index], self._recordings[index]
        dead = np.arange(stream.channels)
        with self._blaming(recording), closing(stream.pieces(length)) as pieces:
            for offset, values, lost, is_cut in pieces:
                values = values if lost is None else np.where(lost[:, None], np.nan, values)
                with np.errstate(over="ignore", invalid="ignore"):
                    values = values.astype(np.complex64, copy=False)
                    dead = np.array(
                        [at for at in dead if not (np.isfinite(values[:, at]) & (values[:, at] != 0)).any()]
                    )
                if len(dead) and offset + len(values) == stream.end:
                    which = f"channel {', '.join(map(str, dead))} (from 0)" if stream.channels > 1 else "it"
                    with about(recording.name) if len(self._streams) > 1 else nullcontext():
                        warn(f"{which} holds nothing but NaN or 0")
                yield Piece(offset + self._shifts[index], values, is_cut=is_cut)


def _in_step(readings: Sequence[Iterator[Piece]]) -> Iterator[Piece]:
    """The samples that all have, side by side."""
    held = [Piece(-(2**62), np.empty(0))] * len(readings)
    stop, is_cut = held[0].end, False
    while True:
        due = {at: next(readings[at], None) for at, each in enumerate(held) if each.end == stop}
        for at, piece in due.items():
            if piece is None:
                return
            held[at], is_cut = piece, is_cut or piece.is_cut
        start, stop = max(each.offset for each in held), min(each.end for each in held)
        if start < stop:
            parts = [each.values[start - each.offset : stop - each.offset] for each in held]
            yield Piece(start, parts[0] if len(parts) == 1 else np.hstack(parts), is_cut=is_cut)
            is_cut = False


def _resampler(timeline: Timeline, rate_hz: float, key: str) -> Resampler | None:
    link = timeline.link
    try:
        timeline.check_samples(link.streams, rate_hz, "", key)
    except InputError as error:
        edge = float(np.abs(link.pilot_subcarriers / link.subcarriers - 0.5).max())
        least_hz, most_hz = 2 * (edge + SKIRT) * timeline.rate_hz, _MAX_RATIO * timeline.rate_hz
        if not (math.isfinite(rate_hz) and least_hz <= rate_hz <= most_hz):
            raise InputError(
                f"{error}; only {least_hz / 1e6:.4g} to {most_hz / 1e6:.4g} MS/s can be resampled for these pilots"
            ) from None
        return Resampler(rate_hz / timeline.rate_hz, edge)
    return None
