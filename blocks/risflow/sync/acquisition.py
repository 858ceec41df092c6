"""From samples that start anywhere to a clock: the symbols, the half slots and the carrier offset, then the slots."""

import math
from typing import NamedTuple

import numpy as np

from risflow.sync.clock import Clock, tied_stretch
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PilotSpace, Split
from risflow.sync.search import comb_offsets, find_symbols, mirrored_turns, timing_step
from risflow.sync.slot_start import SlotFinder
from risflow.sync.state import SyncSettings
from risflow.sync.tracking import Lock, weak_slots
from risflow.sync.verification import objection

_SIGMAS = 6.0
_OWN_SIGMAS = 4.0
_OWN_STRETCH = 3e-7  # a smaller disagreement of the samples' clock with the carrier's could be the paths' own motion
_HEAD_SYMBOLS, _HEAD_HALF_SLOTS = 1024, 5  # of longer slots, this much is enough to find the symbols
_REACH = 0.4  # subcarriers, around a guess that is good to a quarter


class NoLock(NamedTuple):
    """Why, and the sample from which another try is worth while."""

    reason: str
    retry_from: int


class Found(NamedTuple):
    """A lock, on the samples as they are or on their conjugate."""

    lock: Lock
    inverted: bool


class _Guess(NamedTuple):
    """A clock that knows the half slots. It `is_tied` if its stretch is the one that its offset implies."""

    signal: float
    clock: Clock
    inverted: bool
    is_tied: bool


def acquire(space: PilotSpace, slots: SlotFinder, excerpt: Excerpt, settings: SyncSettings) -> Found | NoLock:
    """The lock, if the link's signal fills the excerpt."""
    timeline, middle = space.timeline, excerpt.first + len(excerpt.values) // 2
    symbols = max(_HEAD_SYMBOLS, _HEAD_HALF_SLOTS * timeline.link.symbols, 2 * timeline.cycle)
    head = excerpt.head(math.ceil(symbols * timeline.symbol_samples))
    if isinstance(guesses := _guesses(space, head, settings), str):
        return NoLock(guesses, middle)
    sides = {each.inverted: excerpt.conjugate() if each.inverted else excerpt for each in guesses}
    tries = {each.inverted: _completed(space, slots, sides[each.inverted], len(head.values), each) for each in guesses}
    locks = [Found(each, inverted) for inverted, each in sorted(tries.items()) if isinstance(each, Lock)]
    if len(locks) == 2:  # X is its own conjugate, or spans everything
        upright, inverted = (slots.misfits(sides[each.inverted], [each.lock.clock])[0] for each in locks)
        return locks[inverted + slots.lead(inverted) < upright]
    return locks[0] if locks else next(each for each in tries.values() if isinstance(each, NoLock))


def _guesses(space: PilotSpace, excerpt: Excerpt, settings: SyncSettings) -> list[_Guess] | str:
    """The best that passes for the link's pilots, and the best the other way up if that does as well; or why none."""
    timeline, link, size = space.timeline, space.timeline.link, space.timeline.size
    most_turns = settings.sought_ppm * 1e-6 * link.carrier_hz / timeline.rate_hz
    absent = f"no pilots of this link within ±{settings.sought_ppm:g} ppm of the carrier"
    if (rough := find_symbols(timeline, excerpt, most_turns)) is None:
        return absent
    rough = _centred(space, excerpt, rough)
    offsets, passed, reasons = comb_offsets(space, excerpt, rough, most_turns), [], []
    for inverted in (False, True) if settings.inverted is None else (settings.inverted,):
        side = excerpt.conjugate() if inverted else excerpt
        own = [mirrored_turns(timeline, each) if inverted else each for each in offsets]
        # Pilots past the range are worked out all the same, so that their offset can be named.
        bound = math.inf if (is_far := abs(own[0]) > most_turns + 2 * _REACH / size) else most_turns
        own = own[:1] if is_far else [each for each in own if abs(each) < bound + _REACH / size] or own[:1]
        rivals = (_guess(space, side, rough._replace(turns=each), bound, inverted) for each in own)
        best = max(rivals, key=lambda each: each.signal)
        clock = _refined(space, side, best.clock)
        _, split = space.look_all(side, clock)
        reason = absent if split.snr < _SIGMAS * space.snr_std(len(split.signal)) else objection(space, side, clock)
        if reason:
            reasons.append((False, best.signal, absent if is_far else reason))
        elif is_far:
            offset_hz = clock.turns * timeline.rate_hz
            far = f"{offset_hz / 1e3:+.0f} kHz ({abs(offset_hz) / link.carrier_hz * 1e6:.0f} ppm) off"
            reasons.append((True, best.signal, f"the pilots lie {far}, past max_offset_ppm"))
        else:
            passed.append(best._replace(clock=clock))
    # Most radios have one reference, and the wrong way up the offset would have the wrong sign for the sample clock.
    return [each for each in passed if each.is_tied] or passed or max(reasons)[-1]


def _guess(space: PilotSpace, excerpt: Excerpt, rough: Clock, most_turns: float, inverted: bool) -> _Guess:
    timeline, length = space.timeline, len(excerpt.values)
    clock = _half_slots(space, excerpt, rough, most_turns)
    tied = tied_stretch(timeline, clock.turns)
    if is_tied := abs(tied - rough.stretch) * length < 2 * timing_step(timeline):
        clock = _slid(excerpt, clock, tied - clock.stretch)
    return _Guess(sum(end.look_all(excerpt, clock)[1].signal.mean() for end in space.ends), clock, inverted, is_tied)


def _completed(space: PilotSpace, slots: SlotFinder, excerpt: Excerpt, known: int, guess: _Guess) -> Lock | NoLock:
    """From a guess that holds for the first `known` samples to the slots of all."""
    timeline, clock, length = space.timeline, guess.clock, len(excerpt.values)
    head = excerpt.head(known)
    if not guess.is_tied:
        clock = _slid(head, clock, _own_stretch(space, head, clock, 0.0))
    while known < length:  # in steps, so that the paths do not slide out of the windows unseen
        part, known = excerpt.head(known), 4 * known
        clock = _slid(part, clock, _own_stretch(space, part, clock, timeline.prefix / 4 / known))
    # So far an odd prefix may be out of place, which spoils a high SNR.
    if (uneven := _uneven(space, *space.look_all(excerpt, clock), 1.0)) is not None:
        return uneven
    clock = _refined(space, excerpt, clock)
    slide, middle = _own_stretch(space, excerpt, clock, _OWN_STRETCH), excerpt.first + length // 2
    if (found := slots.find(excerpt, _slid(excerpt, clock, slide))) is None:
        return NoLock("the pilots are there, but the patterns do not tell where a slot starts", middle)
    if slide:  # close paths can feign a small one, but then they fit better without it
        rivals = [_slid(excerpt, found, -slide), found]
        found = rivals[int(np.argmin(slots.misfits(excerpt, rivals)))]
    start, count = _refined(space, excerpt, found).within(timeline, excerpt, timeline.slot)
    split = space.look(excerpt, start, count)
    if (uneven := _uneven(space, start, split, math.inf)) is not None:
        return uneven
    return NoLock(reason, middle) if (reason := objection(space, head, start)) else Lock(space, start, split)


def _uneven(space: PilotSpace, start: Clock, split: Split, most_snr: float) -> NoLock | None:
    """If some slots are far weaker than the best, the search goes on behind them."""
    timeline, half_slots = space.timeline, space.timeline.link.half_slots
    split = split.part(slice(len(split.signal) // half_slots * half_slots))
    snrs = split.snrs(half_slots)
    weak = weak_slots(space, split, min(best := float(snrs.max()), most_snr))
    # On a small link `most_snr` is too little to tell even silence, and to fit the patterns around that takes seconds.
    weak |= weak_slots(space, split, best) & (snrs < _OWN_SIGMAS * space.snr_std(half_slots))
    weak |= ~split.is_heard.reshape(-1, half_slots).any(axis=1)
    if not weak.any():
        return None
    after = start.moved(timeline, (int(np.flatnonzero(weak)[-1]) + 1) * timeline.slot)
    return NoLock("the signal comes and goes, or its timing jumps", after.first_sample)


def _half_slots(space: PilotSpace, excerpt: Excerpt, guess: Clock, most_turns: float) -> Clock:
    """The clock with its offset, and with its symbols numbered so that half slots start at multiples of N_b."""
    timeline, symbols, reach = space.timeline, space.timeline.link.symbols, _REACH / space.timeline.size
    clock, count = guess.within(timeline, excerpt, 1)
    low, high = np.clip([-reach, reach], -most_turns - clock.turns, most_turns - clock.turns)
    shift, peak = space.offset(excerpt, clock, count, symbols, low, high)
    # An odd prefix may have been put a few symbols from its place; far from it, the timing holds for any numbering.
    clock = clock.moved(timeline, shift)
    clock = clock.moved(timeline, (timeline.cycle // 2 - clock.symbol) % timeline.cycle // symbols * symbols)
    numbers = clock.symbol + np.arange(math.lcm(symbols, timeline.cycle) // timeline.cycle) * timeline.cycle
    clock = clock._replace(symbol=int(min(numbers, key=lambda number: number % symbols)) // symbols * symbols)
    return clock._replace(turns=clock.turns + peak.turns)


def _centred(space: PilotSpace, excerpt: Excerpt, clock: Clock) -> Clock:
    """With the windows around all the paths."""
    start, split = space.look_all(excerpt, clock)
    return clock._replace(body=clock.body + space.earliest(split, start))


def _refined(space: PilotSpace, excerpt: Excerpt, clock: Clock) -> Clock:
    """With the windows around all the paths, and the offset measured again on those."""
    timeline, reach = space.timeline, space.reach(0.05)
    clock = _centred(space, excerpt, clock)
    start, count = clock.within(timeline, excerpt, timeline.link.symbols)
    return clock.retuned(timeline, space.offset(excerpt, start, count, 1, -reach, reach)[1].turns)


def _slid(excerpt: Excerpt, clock: Clock, slide: float) -> Clock:
    """With more stretch, and the same time in the middle of the excerpt."""
    from_middle = clock.body - excerpt.first - len(excerpt.values) / 2
    return clock._replace(body=clock.body + slide * from_middle, stretch=clock.stretch + slide)


def _own_stretch(space: PilotSpace, excerpt: Excerpt, clock: Clock, least: float) -> float:
    """The paths slide if the samples have another reference than the carrier, as behind a separate converter."""
    timeline, half_slots = space.timeline, space.timeline.link.half_slots
    start, count = clock.within(timeline, excerpt, timeline.link.symbols)
    unit = half_slots if count >= 2 * timeline.slot else 1  # the same patterns in both halves, if there is room
    runs = count // (unit * timeline.link.symbols)
    if not (taken := runs // 2):
        return 0.0
    split, apart = space.look(excerpt, start, count), runs - taken
    halves = (split.part(slice(first * unit, (first + taken) * unit)) for first in (0, apart))
    slid, std = np.array(space.delay_between(*halves)) / (
        apart * unit * timeline.link.symbols * timeline.symbol_samples
    )
    return float(slid) if abs(slid) > max(least, _OWN_SIGMAS * std) else 0.0
