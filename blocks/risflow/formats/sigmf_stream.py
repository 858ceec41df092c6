"""A recording's samples at their places in the stream that the radio saw, which may have had gaps."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError, warn
from risflow.formats.datasets import Piece, component_type, read_samples
from risflow.formats.sigmf_files import Recording
from risflow.formats.sigmf_meta import Segment
from risflow.formats.stamps import MAX_GAP_SAMPLES, Stamps, datetime_s

# Two stamps that are cut to their last digit differ from the truth by more than this share of it once in 400 times.
_DIGIT_SHARE = 0.95


class Run(NamedTuple):
    """The samples of one capture segment."""

    segment: Segment
    offset: int  # in the stream, from the recording's first sample
    first: int  # among the file's samples
    byte: int
    samples: int
    is_cut: bool  # by core:datetime


class SampleStream:
    """The capture segments as `runs`, and the annotations that mark samples as lost.

    A gap that core:datetime tells of is counted at `rate_hz`, in multiples of `unit` samples.
    """

    def __init__(self, recording: Recording, rate_hz: float, unit: int = 1) -> None:
        self._data, info = recording.data, recording.meta.info
        self.channels, self._component = info.channels, component_type(info.datatype, "core:datatype")
        if not self.channels:
            raise InputError("core:num_channels: expected 1 or more, got 0")
        self.sample_bytes = 2 * self.channels * self._component.itemsize
        self.origin: int | None = None
        """The number that the radio gave the first sample, if the recording tells it."""
        self.runs = self._runs(recording, rate_hz, unit)
        headers = sum(each.header_bytes for each in recording.meta.captures)
        self.spare_bytes = max(self._data.size - info.trailing_bytes - headers, 0) % self.sample_bytes
        self.end = self.runs[-1].offset + self.runs[-1].samples
        """The offset after the last sample."""
        lost = sorted((each for each in recording.meta.annotations if each.lost), key=lambda each: each.start)
        self._lost_from = np.array([each.start - info.offset for each in lost], np.int64)
        # Without a count, an annotation runs to the end of its capture segment.
        ends = np.array([run.first + run.samples for run in self.runs])
        ends = ends[np.searchsorted(ends[:-1], self._lost_from, "right")]
        counts = np.array([-1 if each.count is None else each.count for each in lost], np.int64)
        self._lost_to = np.maximum.accumulate(np.where(counts < 0, ends, self._lost_from + counts))

    def _runs(self, recording: Recording, rate_hz: float, unit: int) -> list[Run]:
        info, runs = recording.meta.info, list[Run]()
        segments = sorted(recording.meta.captures, key=lambda each: each.start) or [Segment(start=info.offset)]
        starts = [0, *(max(each.start - info.offset, 0) for each in segments[1:])]
        first = segments[0]
        origin = info.offset + (0 if first.global_index is None else first.global_index - first.start)
        self.origin = None if first.global_index is None else origin
        times = [datetime_s(each.datetime) for each in segments]
        # Writers leave out zeros at the end, so the longest stamp tells how fine all are.
        tolerance_s = _DIGIT_SHARE * min((each[1] for each in times if each), default=0) + unit / 2 / rate_hz
        offset, byte, stamps = 0, 0, Stamps()
        for segment, time, index, stop in zip(segments, times, starts, [*starts[1:], 2**62], strict=True):
            byte, is_cut = byte + segment.header_bytes, False
            is_counted = segment.global_index is not None and offset <= segment.global_index - origin < MAX_GAP_SAMPLES
            if runs and segment.global_index is not None and is_counted:
                offset = segment.global_index - origin
            if time is None and segment.datetime is not None and len(segments) > 1:
                warn(f"core:datetime: expected a time such as 2025-01-31T12:00:00.5Z at sample {segment.start}")
            if time is not None and segment.subframe is None:
                stamps = Stamps() if is_counted else stamps
                if (gap := stamps.gap(offset, time[0], rate_hz, tolerance_s)) is None:
                    warn(f"core:datetime: the clock was set at sample {segment.start}; the samples count on from there")
                offset, is_cut = offset + round((gap or 0) / unit) * unit, gap != 0
            if runs and segment.global_index is not None and not is_counted:
                if not is_cut:
                    change = "goes back" if segment.global_index - origin < offset else "leaps"
                    warn(f"core:global_index: it {change} at sample {segment.start}; the samples count on from there")
                origin = segment.global_index - offset
            samples = max(min(stop - index, (self._data.size - info.trailing_bytes - byte) // self.sample_bytes), 0)
            if samples or not runs:
                runs.append(Run(segment, offset, index, byte, samples, is_cut))
            offset, byte = offset + samples, byte + (stop - index) * self.sample_bytes
        return runs

    def pieces(self, length: int) -> Generator[Piece, None, None]:
        """All samples in order, cut at each gap and at each multiple of `length` in the stream."""
        with self._data.open() as file:
            for run in self.runs:
                file.seek(run.byte)
                done = 0
                while done < run.samples:
                    count = min(length - (run.offset + done) % length, run.samples - done)
                    values = read_samples(file, self._component, count, self.channels)
                    yield Piece(run.offset + done, values, self._lost(run.first + done, count), run.is_cut and not done)
                    done += count

    def _lost(self, index: int, count: int) -> np.ndarray | None:
        near = slice(np.searchsorted(self._lost_to, index, "right"), np.searchsorted(self._lost_from, index + count))
        if near.start >= near.stop:
            return None
        mask = np.zeros(count, bool)
        for start, stop in zip(self._lost_from[near].tolist(), self._lost_to[near].tolist(), strict=True):
            mask[max(start - index, 0) : stop - index] = True
        return mask if mask.any() else None
