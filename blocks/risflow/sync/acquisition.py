"""From samples that start anywhere to a clock: the symbols, the half slots and the carrier offset, then the slots."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from risflow.sync.clock import Clock
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PilotSpace, Split
from risflow.sync.slot_start import SlotFinder
from risflow.sync.tracking import Lock, weak_slots

_SIGMAS = 6.0
_RIVAL_SHARE = 0.7  # of the best guess's score: such a guess is worked out too
_OWN_SIGMAS = 4.0
_OWN_STRETCH = 3e-7  # a smaller disagreement of the samples' clock with the carrier's could be the paths' own motion


class NoLock(NamedTuple):
    """Why, and the sample from which another try is worth while."""

    reason: str
    retry_from: int


def acquire(space: PilotSpace, slots: SlotFinder, excerpt: Excerpt, max_offset_ppm: float) -> Lock | NoLock:
    """The lock, if the link's signal fills the excerpt."""
    timeline, link, middle = space.timeline, space.timeline.link, excerpt.first + len(excerpt.values) // 2
    most_turns = max_offset_ppm * 1e-6 * link.carrier_hz / timeline.rate_hz
    clocks = [_half_slots(space, excerpt, each, most_turns) for each in _symbol_guesses(space, excerpt, most_turns)]
    splits = [space.look(excerpt, *each.within(timeline, excerpt, link.symbols)) for each in clocks]
    best = int(np.argmax([each.signal.mean() for each in splits])) if clocks else 0
    if not clocks or splits[best].snr < _SIGMAS * space.snr_std(len(splits[best].signal)):
        return NoLock(f"no pilots of this link within ±{max_offset_ppm:g} ppm of the carrier", middle)
    # So far an odd prefix may be out of place, which spoils a high SNR.
    start, _ = clocks[best].within(timeline, excerpt, link.symbols)
    if (uneven := _uneven(space, start, splits[best], 1.0)) is not None:
        return uneven
    clock = _refined(space, excerpt, clocks[best])
    slide = _own_stretch(space, excerpt, clock)
    if (found := slots.find(excerpt, clock._replace(stretch=clock.stretch + slide))) is None:
        return NoLock("the pilots are there, but the patterns do not tell where a slot starts", middle)
    if slide:  # close paths can feign a small one, but then they fit better without it
        rivals = [found._replace(stretch=clock.stretch), found]
        found = rivals[int(np.argmin(slots.misfits(excerpt, rivals)))]
    start, count = _refined(space, excerpt, found).within(timeline, excerpt, timeline.slot)
    split = space.look(excerpt, start, count)
    return _uneven(space, start, split, math.inf) or Lock(space, start, split)


def _uneven(space: PilotSpace, start: Clock, split: Split, most_snr: float) -> NoLock | None:
    """If some slots are far weaker than the best, the search goes on behind them."""
    timeline, half_slots = space.timeline, space.timeline.link.half_slots
    split = split.part(slice(len(split.signal) // half_slots * half_slots))
    weak = weak_slots(space, split, min(float(split.snrs(half_slots).max()), most_snr))
    weak |= ~(split.noise + split.signal).reshape(-1, half_slots).any(axis=1)
    if not weak.any():
        return None
    after = start.moved(timeline, (int(np.flatnonzero(weak)[-1]) + 1) * timeline.slot)
    return NoLock("the signal comes and goes, or its timing jumps", after.first_sample)


def _symbol_guesses(space: PilotSpace, excerpt: Excerpt, most_turns: float) -> list[Clock]:
    """A filter matched to one symbol's pilots, at offsets half a subcarrier apart; its power summed over symbols."""
    timeline, link, size = space.timeline, space.timeline.link, space.timeline.size
    if not excerpt.peak:
        return []
    values = (excerpt.values - excerpt.dc).T / np.float32(excerpt.peak)
    length, lags = scipy.fft.next_fast_len(values.shape[1]), values.shape[1] - size + 1
    spectra, cycle = scipy.fft.fft(values, length), int(timeline.start(timeline.cycle))
    pilots, comb = np.zeros(size, complex), np.zeros(cycle)
    pilots[timeline.bins(link.pilot_subcarriers)] = 1
    comb[timeline.body(np.arange(timeline.cycle)) - timeline.body(0)] = 1
    guesses, steps = [], round(2 * size * most_turns)
    for turns in np.arange(-steps, steps + 1) / (2 * size):
        pulse = (scipy.fft.ifft(pilots) * np.exp(2j * np.pi * turns * np.arange(size))).astype(np.complex64)
        power = (np.abs(scipy.fft.ifft(spectra * scipy.fft.fft(pulse, length).conj())[:, :lags]) ** 2).sum(axis=0)
        folded = np.bincount(np.arange(lags) % cycle, power - power.mean(), cycle)
        scores = scipy.fft.irfft(scipy.fft.rfft(folded) * scipy.fft.rfft(comb).conj(), cycle)
        if scores.max() > _SIGMAS * power.std() * math.sqrt(lags / timeline.symbol_samples):
            # The strongest path goes to the middle of the prefix.
            body = excerpt.first + int(scores.argmax()) - timeline.prefix / 2
            guesses.append((scores.max(), Clock(0, body, _stretch(space, turns), turns)))
    return [clock for score, clock in guesses if score >= _RIVAL_SHARE * max(each for each, _ in guesses)]


def _stretch(space: PilotSpace, turns: float) -> float:
    """One reference drives both: a fast one takes more samples, and sees the carrier lower."""
    return -turns * space.timeline.rate_hz / space.timeline.link.carrier_hz


def _retuned(space: PilotSpace, clock: Clock, turns: float) -> Clock:
    return clock._replace(turns=clock.turns + turns, stretch=clock.stretch + _stretch(space, turns))


def _half_slots(space: PilotSpace, excerpt: Excerpt, guess: Clock, most_turns: float) -> Clock:
    """The clock with its offset, and with its symbols numbered so that half slots start at multiples of N_b."""
    timeline, symbols, reach = space.timeline, space.timeline.link.symbols, 0.4 / space.timeline.size
    clock, count = guess.within(timeline, excerpt, 1)
    low, high = np.clip([-reach, reach], -most_turns - clock.turns, most_turns - clock.turns)
    peaks = space.offsets(excerpt, clock, count, symbols, low, high)
    shift = max(range(symbols), key=lambda shift: peaks[shift].height)
    # An odd prefix may have been put a few symbols from its place; far from it, the timing holds for any numbering.
    clock = clock.moved(timeline, shift)
    clock = clock.moved(timeline, (timeline.cycle // 2 - clock.symbol) % timeline.cycle // symbols * symbols)
    numbers = clock.symbol + np.arange(math.lcm(symbols, timeline.cycle) // timeline.cycle) * timeline.cycle
    clock = clock._replace(symbol=int(min(numbers, key=lambda number: number % symbols)) // symbols * symbols)
    return _refined(space, excerpt, _retuned(space, clock, peaks[shift].turns))


def _refined(space: PilotSpace, excerpt: Excerpt, clock: Clock) -> Clock:
    """With the windows around all the paths, and the offset measured again on those."""
    timeline, reach = space.timeline, 0.05 / space.timeline.size
    start, count = clock.within(timeline, excerpt, timeline.link.symbols)
    clock = clock._replace(body=clock.body + space.earliest(space.look(excerpt, start, count), start))
    start, count = clock.within(timeline, excerpt, timeline.link.symbols)
    return _retuned(space, clock, space.offsets(excerpt, start, count, 1, -reach, reach)[0].turns)


def _own_stretch(space: PilotSpace, excerpt: Excerpt, clock: Clock) -> float:
    """The paths slide if the samples have another reference than the carrier, as behind a separate converter."""
    timeline, half_slots = space.timeline, space.timeline.link.half_slots
    start, count = clock.within(timeline, excerpt, timeline.link.symbols)
    slots = count // timeline.slot
    if not (taken := slots // 2):
        return 0.0
    split, apart = space.look(excerpt, start, count), slots - taken
    halves = (split.part(slice(first * half_slots, (first + taken) * half_slots)) for first in (0, apart))
    slid, std = np.array(space.delay_between(*halves)) / (apart * timeline.slot * timeline.symbol_samples)
    return float(slid) if abs(slid) > max(_OWN_STRETCH, _OWN_SIGMAS * std) else 0.0
