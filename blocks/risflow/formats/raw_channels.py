"""The channels of one radio, from one recording or from several, as one stream of samples."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext

import numpy as np

from risflow.errors import InputError, warn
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
        places = [each.beside.resolve() / each.name for each in recordings if each.beside]
        if twice := next((each for each in places if places.count(each) > 1), None):
            raise InputError(f"{twice.name} is named twice; expected each channel once")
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
        first = self._recordings[0]
        # Each file's writer reads the host's clock by itself, so the first speaks for all that are cut alike.
        if [each.start for each in recording.meta.captures] == [each.start for each in first.meta.captures]:
            for own, firsts in zip(recording.meta.captures, first.meta.captures, strict=True):
                own.datetime = firsts.datetime
        with self._naming(recording):
            stream = SampleStream(recording, self.rate_hz)
            if not any(run.samples for run in stream.runs):
                raise InputError("there is no sample in it")
            if stream.spare_bytes:
                warn(
                    f"the data stops inside a sample: {stream.spare_bytes} of its {stream.sample_bytes} bytes are there"
                )
            verify(recording, stream, timeline.link)
        return stream

    def _naming(self, recording: Recording) -> AbstractContextManager[None]:
        """Among several files, errors and warnings name their own."""
        return blaming(recording.name) if len(self._recordings) > 1 else nullcontext()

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
            pieces = self._watched(_in_step(readings))
            yield from self.resampler.pieces(pieces) if self.resampler else pieces

    def _read(self, index: int, length: int) -> Generator[Piece, None, None]:
        with closing(self._streams[index].pieces(length)) as pieces:
            while True:
                with self._naming(self._recordings[index]), np.errstate(over="ignore", invalid="ignore"):
                    if (piece := next(pieces, None)) is None:
                        return
                    values = piece.values if piece.lost is None else np.where(piece.lost[:, None], np.nan, piece.values)
                    values = values.astype(np.complex64, copy=False)
                yield Piece(piece.offset + self._shifts[index], values, is_cut=piece.is_cut)

    def _watched(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """At the end, names the channels that never held a signal."""
        dead = dict(enumerate((each, at) for each in self._recordings for at in range(each.meta.info.channels)))
        for piece in pieces:
            with np.errstate(invalid="ignore"):
                dead = {n: dead[n] for n in dead if not piece.values[np.isfinite(piece.values[:, n]), n].any()}
            yield piece
        for recording, at in dead.values():
            with self._naming(recording):
                which = f"channel {at} (from 0)" if recording.meta.info.channels > 1 else "it"
                warn(f"{which} holds nothing but NaN or 0")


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
