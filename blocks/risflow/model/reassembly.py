"""Whole subframes out of bursts that may be lost, repeated or out of order. A sample's place is never guessed."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

MAX_GAP_SUBFRAMES = 1000  # a longer gap is skipped, not filled with empty subframes
# How many subframes of old positions in a row are a restart and no repeat: from position 0, and from elsewhere.
_RESTART_SUBFRAMES = 2, 5


class Subframe(NamedTuple):
    """Flat samples. Where `missing` is True they are 0."""

    number: int
    samples: np.ndarray
    missing: np.ndarray | None


class _Partial:
    def __init__(self, size: int) -> None:
        self.samples, self.missing, self.wanted = np.zeros(size, np.complex64), np.ones(size, bool), size

    def fill(self, start: int, samples: np.ndarray) -> int:
        """Returns how many of the samples were new. The first to arrive is kept."""
        place = slice(start, start + len(samples))
        new = int(np.count_nonzero(self.missing[place]))
        np.copyto(self.samples[place], samples, where=True if new == len(samples) else self.missing[place])
        self.missing[place] = False
        self.wanted -= new
        return new


class Reassembly:
    """Subframe n holds positions n·size up to (n + 1)·size. Numbers come out rising, from `first` at the least.

    A subframe with holes waits until `reorder_bursts` more bursts have passed its end.
    """

    def __init__(self, size: int, reorder_bursts: int, counters: Counter[str], first: int = 0) -> None:
        self.next = first
        """The number of the next subframe to leave."""
        self._size, self._counters = size, counters
        self._shift: int | None = None
        self._reached = self._longest = 0
        self._recent_ends: deque[int] = deque(maxlen=reorder_bursts + 1)
        self._gaps: deque[range] = deque(maxlen=256)
        self._open: dict[int, _Partial] = {}
        self._stale: list[tuple[int, np.ndarray]] = []
        self._stale_samples = 0
        self._opening: tuple[int, bytes] | None = None

    def add(self, position: int, samples: np.ndarray) -> Iterator[Subframe]:
        """Take a burst; an empty one says that nothing before it is still to come."""
        size = self._size
        if self._shift is None:
            self._begin(position)
        assert self._shift is not None
        if len(samples) and self._opens_anew(position, samples):
            self._drop_stale()
            yield from self._restart([(position, samples)])
            return
        start = position + self._shift
        end = start + len(samples)
        if end <= self.next * size:
            if len(samples):
                yield from self._hold_stale(position, samples)
            return
        if self._stale:
            self._drop_stale()
        if start - self._reached > MAX_GAP_SUBFRAMES * size:
            yield from self._release(self._reached + size - 1)
            self._counters["skipped_subframes"] += start // size - self.next
            self.next, self._reached = start // size, start // size * size
        self._longest = max(self._longest, len(samples))
        if start > self._reached:
            self._lose(range(self._reached, start))
        behind, self._reached = max(min(self._reached, end) - start, 0), max(self._reached, end)

        new, at = 0, max(start, self.next * size)
        while at < end:
            number, within = divmod(at, size)
            piece = samples[at - start : at - start + size - within]
            if len(piece) == size and number == self.next and not self._open:
                self.next += 1
                new += size
                yield Subframe(number, piece, None)
            else:
                if number not in self._open:
                    self._open[number] = _Partial(size)
                new += self._open[number].fill(within, piece)
            at += len(piece)
        if behind:
            self._count_behind(new - (len(samples) - behind))
        self._recent_ends.append(self._reached)
        if not len(samples):
            yield from self._release(end)
        elif self._open:
            yield from self._release(self._recent_ends[0] if len(self._recent_ends) == self._recent_ends.maxlen else 0)

    def spoil(self, position: int) -> None:
        """The subframe that holds `position` has slipped: none of its samples can be trusted."""
        number = (position + (self._shift or 0)) // self._size
        if number in self._open:
            self._open[number] = _Partial(self._size)

    def flush(self) -> Iterator[Subframe]:
        """The stream has ended: give up on the holes."""
        if self._stale and self._stale[0][0] == 0 and self._size <= self._stale_samples < self._reached:
            yield from self._restart(self._stale)
        self._drop_stale()
        yield from self._release(self._reached + self._size - 1)

    def _begin(self, position: int) -> None:
        number = position // self._size
        self.next = max(self.next, number)
        self._shift, self._reached = (self.next - number) * self._size, self.next * self._size
        self._recent_ends.clear()

    def _release(self, settled: int) -> Iterator[Subframe]:
        """In order, the subframes that are whole, or that end at or before `settled`."""
        while (self.next + 1) * self._size <= settled or (self.next in self._open and not self._open[self.next].wanted):
            partial = self._open.pop(self.next, None) or _Partial(self._size)
            self.next += 1
            if partial.wanted:
                self._counters["incomplete_subframes"] += 1
            yield Subframe(self.next - 1, partial.samples, partial.missing if partial.wanted else None)

    def _lose(self, gap: range) -> None:
        self._gaps.append(gap)
        self._counters["lost_samples"] += len(gap)
        # Bursts carry no numbers, so a gap is measured in the longest seen.
        self._counters["lost_bursts"] += -(-len(gap) // (self._longest or self._size))

    def _count_behind(self, recovered: int) -> None:
        if recovered:
            self._counters["reordered_bursts"] += 1
            self._counters["lost_samples"] -= recovered
            still_lost = self._counters["lost_samples"] > 0
            self._counters["lost_bursts"] = max(self._counters["lost_bursts"] - 1, 1) if still_lost else 0
        else:
            self._counters["repeated_bursts"] += 1

    def _hold_stale(self, position: int, samples: np.ndarray) -> Iterator[Subframe]:
        """A burst of a subframe that has left is a repeat or late, unless the stream goes on from there."""
        if self._stale and position <= self._stale[-1][0]:
            self._drop_stale()
        self._stale.append((position, samples))
        self._stale_samples += len(samples)
        if self._stale_samples >= _RESTART_SUBFRAMES[self._stale[0][0] != 0] * self._size:
            yield from self._restart(self._stale)

    def _drop_stale(self) -> None:
        for position, _ in self._stale:
            late = any(position + (self._shift or 0) in gap for gap in self._gaps)
            self._counters["late_bursts" if late else "repeated_bursts"] += 1
        self._stale, self._stale_samples = [], 0

    def _opens_anew(self, position: int, samples: np.ndarray) -> bool:
        """The stream's first position again, with another sample in it: that cannot be a repeat."""
        if self._opening is None:
            self._opening = position, samples[:1].tobytes()
        return position == self._opening[0] and samples[:1].tobytes() != self._opening[1]

    def _restart(self, bursts: list[tuple[int, np.ndarray]]) -> Iterator[Subframe]:
        self._stale, self._stale_samples, self._opening = [], 0, None
        self._counters["numbering_restarts"] += 1
        yield from self._release(self._reached + self._size - 1)
        self._begin(bursts[0][0])
        for position, samples in bursts:
            yield from self.add(position, samples)
