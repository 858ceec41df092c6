"""Follow a lock from subframe to subframe, and notice when it is gone.

The windows go wherever the paths are; the transform undoes that, so nothing shows in the pilots. The clock, to which
delays and Dopplers are referred, changes only slowly, so that a tracker of the paths sees no jump.
"""

import statistics
from collections import deque

import numpy as np

from risflow.sync.clock import Allocator, Clock, Windows
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PilotSpace, Split, gram

_REVIEW_EVERY = 8  # subframes
_SIGMAS = 4.0
_SILENT_SLOT, _WEAK_SLOT, _WEAK_SUBFRAME = 0.05, 0.35, 0.7  # of the SNR before
_NOISIER = 1.3
_IDLE_DOPPLER = 0.15  # of the slots' alias limit: a smaller offset is left to the estimator
_OFFSET_SLOTS = 3  # on which a review measures the offset
_TUNING_SUBFRAMES = 128
_IDLE_STRETCH = 1e-7  # a smaller one is corrected eight times slower
_MOST_PULL = 3e-8  # the stretch with which the clock goes after windows that have left it


def weak_slots(space: PilotSpace, split: Split, usual_snr: float) -> np.ndarray:
    """True for each slot that has no signal or is cut wrongly. One with a missing half slot is not judged.

    Paths that beat take signal from a slot too, but they add nothing that looks like noise.
    """
    half_slots = space.timeline.link.half_slots
    is_whole = split.is_heard.reshape(-1, half_slots).all(axis=1)
    noise = split.noise.reshape(-1, half_slots).sum(axis=1)
    shares = np.where(noise > _NOISIER * noise.min(where=is_whole, initial=np.inf), _WEAK_SLOT, _SILENT_SLOT)
    return is_whole & (split.snrs(half_slots) < shares * usual_snr - _SIGMAS * space.snr_std(half_slots))


def _beyond(value: float, idle: float) -> float:
    return value - min(max(value, -idle), idle)


class Lock:
    """A clock that stands at the start of a slot, and what the signal has lately looked like."""

    def __init__(self, space: PilotSpace, clock: Clock, split: Split) -> None:
        self.clock, self._space, self._timeline = clock, space, space.timeline
        self.snr = split.snr
        # The oldest is from before a slip that came in the middle of a subframe.
        self._snrs, self._signatures = deque([split.snr / 2], maxlen=2), deque([self._signature(split)], maxlen=2)
        self._reviewed: tuple[float, Split] | None = None
        self._slides: deque[float] = deque([0.0], maxlen=3)
        self._count, self._offset, self._tuning, self._pull = 0, 0.0, 0.0, 0.0

    def take(self, excerpt: Excerpt, empty: Allocator = np.empty) -> Windows | None:
        """The subframe at the clock, which then moves on to the next. None if the signal is not where it should be."""
        timeline = self._timeline
        windows = self.clock.cut(timeline, excerpt, timeline.subframe, empty=empty)
        split = self._space.split(windows, excerpt, self.clock)
        if weak_slots(self._space, split, self._snrs[0]).any():
            return None
        if not (self._goes_on(split) if windows.missing is None else self._may_go_on(split)):
            return None
        before, self.clock = self.clock, self.clock.moved(timeline, timeline.subframe)
        if windows.missing is None:
            if self._count % _REVIEW_EVERY == 0:
                self._review(excerpt, before, split)
            self._count += 1
        self.clock = self.clock.retuned(timeline, self._tuning)
        return windows

    def _signature(self, split: Split) -> np.ndarray:
        """How strong each pattern is, and how alike each pair: what a slip by whole half slots shifts."""
        half_slots = self._timeline.link.half_slots
        by_pattern = split.matched.reshape(-1, half_slots, split.matched.shape[1]).swapaxes(0, 1)
        signature = np.abs(gram(by_pattern.reshape(half_slots, -1)))
        return signature / (np.linalg.norm(signature) + 1e-30)

    def _may_go_on(self, split: Split) -> bool:
        """Of a subframe with gaps, in which the weak patterns may be all that is left."""
        present = int(split.is_heard.sum())
        least = _WEAK_SLOT * (present / len(split.noise)) ** 2 * self._snrs[0]
        return not present or split.snr > least - _SIGMAS * self._space.snr_std(present)

    def _goes_on(self, split: Split) -> bool:
        std, signature = self._space.snr_std(len(split.signal)), self._signature(split)
        if split.snr < max(_WEAK_SUBFRAME * self._snrs[0] - _SIGMAS * std, _SIGMAS * std):
            return False
        size, twice = len(signature), np.tile(signature, (2, 2))
        gaps = [np.sum((twice[n : n + size, n : n + size] - self._signatures[0]) ** 2) for n in range(size)]
        if min(gaps) < 0.25 * gaps[0] - (_SIGMAS * std / split.snr) ** 2 - 1e-4:
            return False
        self.snr = split.snr
        self._snrs.append(self.snr)
        self._signatures.append(signature)
        return True

    def _review(self, excerpt: Excerpt, clock: Clock, split: Split) -> None:
        """Measure the subframe that starts at `clock`, and correct what follows it."""
        space, timeline, reach = self._space, self._timeline, self._space.reach(0.25)
        count = min(timeline.subframe, _OFFSET_SLOTS * timeline.slot)
        self._offset += (space.offset(excerpt, clock, count, 1, -reach, reach)[1].turns - self._offset) / 4
        idle = _IDLE_DOPPLER * timeline.link.doppler_limit_hz / timeline.rate_hz
        self._tuning = _beyond(self._offset, idle) / _TUNING_SUBFRAMES
        if self._reviewed is not None:
            slid, _ = space.delay_between(self._reviewed[1], split)
            self._slides.append(slid / (clock.body - self._reviewed[0]) + self._pull)
        self._reviewed = clock.body, split
        # The median passes over the single step that a few lost samples make.
        slide = statistics.median_low(self._slides) if len(self._slides) == 3 else 0.0
        earliest = space.earliest(split, clock)
        pull = _MOST_PULL * min(max(_beyond(4 * earliest / (timeline.prefix + 1), 1.0), -1.0), 1.0)
        stretch = self.clock.stretch + slide / 32 + _beyond(slide, _IDLE_STRETCH) / 4 + pull - self._pull
        self._pull, self.clock = pull, self.clock._replace(stretch=stretch, earliest=earliest)
