"""Raw samples in pieces of any length into numbered subframes: search, follow, and search again."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from risflow.errors import InputError, warn
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.timeline import Timeline, on_air
from risflow.sync import slot_start
from risflow.sync.acquisition import NoLock, acquire
from risflow.sync.clock import Allocator, Clock, Windows, tied_stretch, transform
from risflow.sync.history import Excerpt, History
from risflow.sync.pilots import PilotSpace
from risflow.sync.state import CLIPPING_SHARE, LockState, SyncSettings
from risflow.sync.tones import without_tones
from risflow.sync.tracking import Lock

_SEARCH_SLOTS = 3, 8  # the least and the most; between them, one subframe
_PATIENCE_SEARCHES = 8
_APART = 1e-5  # of the carrier's and the samples' references; ten times what motion or noise makes of it


class Received(NamedTuple):
    """One subframe. It has no windows if it passed without a lock."""

    number: int
    windows: Windows | None


class Receiver:
    """Subframe 0 starts with the first slot that is received. The numbers then go with the time, through any gap."""

    def __init__(
        self,
        link: LinkSetup,
        settings: SyncSettings | None = None,
        survey: EstimatorSettings | None = None,
        tell: Callable[[str], None] = warn,
        empty: Allocator = np.empty,
    ) -> None:
        self._settings, self._tell, self._empty = settings or SyncSettings(), tell, empty
        self.link = replace(on_air(link), relative=self._settings.first_sample is None)
        """The set-up of what comes out."""
        self.timeline = timeline = Timeline(self.link)
        self.state = LockState(inverted=bool(self._settings.inverted))
        self._has_tones = False
        self._history, self._shift = History(link.streams), 0
        self._number, self._search_from, self._searches = 0, 0, 0
        self._lock: Lock | None = None
        self._clock: Clock | None = None  # at the next subframe; it runs on without a lock
        slots = min(max(link.slots, _SEARCH_SLOTS[0]), _SEARCH_SLOTS[1])
        self._span = math.floor(max(slots * timeline.slot, 2 * timeline.cycle) * timeline.symbol_samples)
        if self._settings.first_sample is None:
            if link.redraw_seed is not None:
                raise InputError(
                    "redraw_seed: a receiver with its own clock cannot tell which subframe's patterns it sees"
                )
            self._space = PilotSpace(timeline)
            self._slots = slot_start.SlotFinder(self._space, survey or EstimatorSettings())
        else:
            self._clock = Clock(0, self._settings.first_sample + float(timeline.body(0)))
            self.state.locked, self.state.reason, self.state.locks = True, None, 1

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first samples do not wait for them."""
        (history := History(1)).add(0, np.ones((2 * self.timeline.size, 1), np.complex64))
        transform(Clock(0, 0.0).cut(self.timeline, history.read(0, history.end), 1), np.array([0, 2]))
        if self.link.relative:
            slot_start.warm_up()

    def push(self, offset: int, values: np.ndarray) -> Iterator[Received]:
        """Take (samples, channels) from sample number `offset` on, and keep them. A jump forward is a gap."""
        self.timeline.check_samples(values.shape[1] if values.ndim == 2 else 1, None, "samples", "")
        self._shift = max(self._shift, self._history.end - offset)  # a stream that restarts goes on from its end
        self._history.add(offset + self._shift, values)
        while (yield from self._follow() if self.state.locked else self._search()):
            pass

    def flush(self) -> Iterator[Received]:
        """The stream has ended."""
        if not self.state.locked:
            # What is left may be less than a search takes, but it may hold a subframe.
            last = self._history.end - self._span
            if self._search_from - self._span // 2 < last and last >= 0:
                self._search_from = last
                yield from self.push(self._history.end - self._shift, np.empty((0, self.link.streams), np.complex64))
            yield from self._give_up(self._history.end)
        if not self.state.subframes:
            self._tell(self.state.describe())

    def _read(self, start: int, stop: int) -> Excerpt:
        excerpt = self._history.read(start, stop)
        self.state.clipped_share = max(self.state.clipped_share, excerpt.clipped_share)
        if not self._settings.remove_dc:
            excerpt = excerpt._replace(dc=np.zeros_like(excerpt.dc))
        # Tones are sought in a search, and then for as long as there are any.
        if self._settings.remove_tones and (self._has_tones or not self.state.locked):
            excerpt, tones_hz = without_tones(self.timeline, excerpt)
            self._has_tones, self.state.tone_hz = bool(tones_hz), next(iter(tones_hz), self.state.tone_hz)
        return excerpt

    def _skip_gap(self) -> Clock:
        """Pass over the subframes of which no sample has come."""
        assert self._clock is not None
        timeline, clock = self.timeline, self._clock
        gap = self._history.next_present(clock.first_sample) - clock.first_sample
        count = math.floor(gap / (timeline.subframe * timeline.symbol_samples * (1 + clock.stretch)))
        if count:
            self._clock, self._number = clock.moved(timeline, count * timeline.subframe), self._number + count
        return self._clock

    def _follow(self) -> Generator[Received, None, bool]:
        """Take the next subframe; False if its samples are still to come."""
        timeline, clock, lock = self.timeline, self._skip_gap(), self._lock
        if (stop := clock.stop_sample(timeline, timeline.subframe)) > self._history.end:
            return False
        excerpt = self._read(clock.first_sample, stop)
        if self.state.inverted:
            excerpt = excerpt.conjugate()
        if lock is None:
            windows: Windows | None = clock.cut(timeline, excerpt, timeline.subframe, empty=self._empty)
            self._clock = clock.moved(timeline, timeline.subframe)
        else:
            lock.clock = clock
            windows, self._clock = lock.take(excerpt, self._empty), lock.clock
        if windows is not None:
            self._note(clock)
            self._history.forget(clock.first_sample + (stop - clock.first_sample) // 2)
            yield self._numbered(windows)
        elif clock.first_sample >= self._search_from:
            self.state.locked, self.state.reason = False, "the signal has faded, or its timing has jumped"
            self._search_from = stop
        elif self.state.subframes:  # it is from before the search, and so was only a try
            yield from self._give_up(stop)
        else:
            self._clock = clock.moved(timeline, timeline.step)
        return True

    def _search(self) -> Generator[Received, None, bool]:
        """Search once; False if the samples for that are still to come."""
        start = self._search_from = self._history.next_present(self._search_from)
        if start + self._span > self._history.end:
            return False
        oldest = start - max(self._span, math.ceil(self.timeline.subframe * self.timeline.symbol_samples))
        yield from self._give_up(oldest)
        found = acquire(self._space, self._slots, self._read(start, start + self._span), self._settings)
        if isinstance(found, NoLock):
            self.state.reason, self._search_from, self._searches = *found, self._searches + 1
            self._history.forget(oldest - self._span)
            if self._searches == _PATIENCE_SEARCHES:
                self._tell(f"no lock: {found.reason}")
        else:
            self.state.inverted = found.inverted
            self._adopt(found.lock, max(oldest, 0))
        return True

    def _adopt(self, lock: Lock, oldest: int) -> None:
        timeline, old = self.timeline, self._clock
        if old is None or not self.state.subframes:
            self._clock = lock.clock.first_from(timeline, self._history.next_present(oldest), timeline.step)
            self._number, self.state.locks = 0, 1
        else:
            unit = timeline.step if timeline.subframe % timeline.step == 0 else timeline.slot
            new = lock.clock.first_from(timeline, old.body - unit * timeline.symbol_samples / 2, unit)
            moved = abs(new.body - old.body - old.earliest)
            slipped = moved > timeline.prefix / 2 or (new.symbol - old.symbol) % timeline.cycle
            # If only the channel has changed, the old clock keeps the paths' delays and Dopplers as they were.
            if slipped or abs(new.turns - old.turns) * timeline.rate_hz > self.link.doppler_limit_hz / 2:
                self._clock = new
                self.state.locks += 1
            else:
                self._clock = old._replace(earliest=new.body - old.body)
        self._lock, self._searches = lock, 0
        self.state.locked, self.state.reason = True, None

    def _give_up(self, before: int) -> Iterator[Received]:
        """The subframes that end before this sample have passed without a lock."""
        timeline = self.timeline
        while self.state.subframes and (clock := self._skip_gap()).stop_sample(timeline, timeline.subframe) <= before:
            self._clock = clock.moved(timeline, timeline.subframe)
            self.state.lost_subframes += 1
            self._tell("no lock for some subframes: the signal faded, or samples were lost without notice")
            yield self._numbered(None)

    def _numbered(self, windows: Windows | None) -> Received:
        self._number += 1
        return Received(self._number - 1, windows)

    def _tell_surprises(self, clock: Clock) -> None:
        apart = clock.stretch - tied_stretch(self.timeline, clock.turns)
        if abs(apart) > _APART:
            self._tell(
                f"the carrier is {apart * self.link.carrier_hz / 1e3:+.0f} kHz from where the sample clock puts it: "
                "the radio is mistuned, or the two have references of their own"
            )

    def _note(self, clock: Clock) -> None:
        state, timeline = self.state, self.timeline
        state.subframe_sample = float(clock.body - timeline.body(clock.symbol) + timeline.start(clock.symbol))
        if not state.subframes:
            state.first_sample = state.subframe_sample
            self._settings = msgspec.structs.replace(self._settings, inverted=state.inverted)  # a radio stays as it is
            self._tell_surprises(clock)
        state.subframes += 1
        state.offset_hz, state.offset_ppm = float(clock.turns * timeline.rate_hz), float(clock.stretch * 1e6)
        state.snr_db = None if self._lock is None else to_db(self._lock.snr)
        if state.clipped_share > CLIPPING_SHARE:
            self._tell("the samples are clipped: lower the receiver's gain")
