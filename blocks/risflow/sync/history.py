"""Raw samples that have arrived in pieces, with gaps, and are read by their place in the stream."""

from collections import deque
from typing import NamedTuple

import numpy as np

from risflow.kernels.samples import levels

_NEAR = 1e-3
_GREATEST = 1e30
_RUN = 64  # samples


class Excerpt(NamedTuple):
    """Consecutive samples from number `first` on."""

    first: int
    values: np.ndarray  # complex64 (samples, channels); 0 where absent
    absent: np.ndarray | None  # True for a sample that never came, or is no number
    dc: np.ndarray  # each channel's mean
    peak: float  # the greatest magnitude of any real or imaginary part
    clipped_share: float  # of those parts, the ones that pile up at the peak

    def conjugate(self) -> "Excerpt":
        """With the spectrum inverted."""
        return self._replace(values=self.values.conj(), dc=self.dc.conj())

    def head(self, count: int) -> "Excerpt":
        """The first samples, with the levels of all."""
        return self._replace(values=self.values[:count], absent=None if self.absent is None else self.absent[:count])


class History:
    """Holds the pieces themselves, so they must not change."""

    def __init__(self, channels: int) -> None:
        self.end = 0
        """The number of the sample after the last that has arrived."""
        self._channels, self._peak = channels, 0.0
        self._pieces: deque[tuple[int, np.ndarray]] = deque()

    def add(self, offset: int, values: np.ndarray) -> None:
        """Take samples that start at `end` or later."""
        if len(values):
            self._pieces.append((offset, np.require(values, np.complex64, ["C", "A", "W"])))
        self.end = offset + len(values)

    def forget(self, before: float) -> None:
        """Drop the pieces that end before this sample."""
        while self._pieces and self._pieces[0][0] + len(self._pieces[0][1]) <= before:
            self._pieces.popleft()

    def next_present(self, sample: int) -> int:
        """The first sample from this one on that is not in a gap."""
        return max(next((first for first, values in self._pieces if first + len(values) > sample), self.end), sample)

    def read(self, start: int, stop: int) -> Excerpt:
        """The samples from `start` up to `stop`, and their levels."""
        parts = [
            (max(first - start, 0), values[max(start - first, 0) : stop - first])
            for first, values in self._pieces
            if start - len(values) < first < stop
        ]
        if sum(len(part) for _, part in parts) == stop - start:
            return self._measured(start, parts[0][1] if len(parts) == 1 else np.concatenate([p for _, p in parts]))
        values, absent = np.zeros((stop - start, self._channels), np.complex64), np.ones(stop - start, bool)
        for at, part in parts:
            values[at : at + len(part)], absent[at : at + len(part)] = part, False
        return self._measured(start, values, absent)

    def _measured(self, first: int, values: np.ndarray, absent: np.ndarray | None = None) -> Excerpt:
        parts = values.view(np.float32)
        sums = np.zeros(_RUN * parts.shape[1], np.float32)
        peaks = levels(parts.ravel(), sums)
        if not (peak := float(peaks.max())) < _GREATEST:
            spoilt = ~(np.abs(parts).max(axis=1) < _GREATEST)
            absent = spoilt if absent is None else absent | spoilt
            return self._measured(first, np.where(spoilt[:, None], 0, values), absent)
        # A converter's full scale is not known, but what it clips piles up at a peak that stays the same.
        is_steady, self._peak, clipped = abs(self._peak - peak) < _NEAR * peak or not self._peak, peak, 0
        if is_steady:
            rows = (_RUN * np.flatnonzero(peaks > (1 - _NEAR) * peak)[:, None] + np.arange(_RUN)).ravel()
            clipped = int(np.count_nonzero(np.abs(parts.take(rows[rows < len(parts)], axis=0)) > (1 - _NEAR) * peak))
        count = max(len(values) - (0 if absent is None else int(np.count_nonzero(absent))), 1)
        means = sums.reshape(_RUN, -1).sum(axis=0) / count
        return Excerpt(first, values, absent, means.view(np.complex64), peak, clipped / count / len(means))
