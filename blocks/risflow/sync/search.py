"""Where a comb of pilots lies in time and in frequency, whatever it carries and whichever way up the spectrum is."""

import math
from functools import reduce

import numpy as np
import scipy.fft

from risflow.model.timeline import Timeline
from risflow.sync.clock import Clock, tied_stretch, transform
from risflow.sync.history import Excerpt
from risflow.sync.pilots import PilotSpace

_SIGMAS = 6.0
_RIVALS = 3
_FILTERS_A_COMB = 4  # so that one of them has at least seven eighths of the pilots


def mirrored_turns(timeline: Timeline, turns: float) -> float:
    """The offset at which the conjugate samples have the comb that these have at `turns`."""
    bins = timeline.bins(timeline.link.pilot_subcarriers)
    return math.remainder(-turns - (bins[0] + bins[-1]) / timeline.size, 1)


def timing_step(timeline: Timeline) -> float:
    """The samples to which the search tells the time: the width of the pilots' pulse, if the prefix needs that."""
    return max(timeline.size / (timeline.link.pilots * timeline.link.pilot_stride), timeline.prefix / 8)


def find_symbols(timeline: Timeline, excerpt: Excerpt, most_turns: float) -> Clock | None:
    """A filter matched to one symbol's pilots, with its power summed over the symbols, for any sample clock.

    The clock's offset is good to half a subcarrier, but may be some pilots off.
    """
    link, size = timeline.link, timeline.size
    if not excerpt.peak:
        return None
    values = np.ascontiguousarray((excerpt.values - excerpt.dc).T) / np.float32(excerpt.peak)
    half_step, lags = scipy.fft.next_fast_len(-(-values.shape[1] // (2 * size))), values.shape[1] - size + 1
    spectra, pilots = scipy.fft.fft(values, 2 * size * half_step), np.zeros(size, np.complex64)
    pilots[timeline.bins(link.pilot_subcarriers)] = 1
    response = scipy.fft.fft(scipy.fft.ifft(pilots), spectra.shape[1]).conj()
    folding = _Folding(timeline, lags, abs(tied_stretch(timeline, most_turns)))
    best, clock = 0.0, None
    for step in _filters(timeline, most_turns):
        matched = scipy.fft.ifft(spectra * np.roll(response, step * half_step), overwrite_x=True)
        power = (np.abs(matched[:, :lags]) ** 2).sum(axis=0)
        score, body, stretch = folding.best(power - power.mean())
        if score > max(best, _SIGMAS * power.std() * math.sqrt(lags / timeline.symbol_samples)):
            # The strongest path goes to the middle of the prefix.
            best, clock = score, Clock(0, excerpt.first + body - timeline.prefix / 2, stretch, step / (2 * size))
    return clock


def _filters(timeline: Timeline, most_turns: float) -> list[int]:
    """Offsets in half subcarriers. A comb that is some pilots off still matches, so few stand for all."""
    link, steps = timeline.link, round(2 * timeline.size * most_turns)
    period, mirror = 2 * link.pilot_stride, round(2 * timeline.size * mirrored_turns(timeline, 0.0))
    apart = period * max(link.pilots // _FILTERS_A_COMB, 1)
    sought = np.add.outer([0, mirror], np.arange(-steps, steps + 1)).ravel()
    within = (sought + period // 2) % period - period // 2
    return np.unique(within + np.rint((sought - within) / apart).astype(int) * apart).tolist()


class _Folding:
    """Sums over the symbols, in pieces so short that the sample clock moves none of them by more than a step."""

    def __init__(self, timeline: Timeline, lags: int, most_stretch: float) -> None:
        self._cycle = cycle = int(timeline.start(timeline.cycle))
        self._pieces = pieces = max(math.ceil(most_stretch * lags / timing_step(timeline)), 1)
        self._places = np.arange(lags) * pieces // lags * cycle + np.arange(lags) % cycle
        self._stretches = np.linspace(-most_stretch, most_stretch, 2 * pieces + 1)
        self._shifts = np.rint(np.outer(self._stretches, (np.arange(pieces) + 0.5) * lags / pieces)).astype(int) % cycle
        comb = np.zeros(cycle, np.float32)
        comb[timeline.body(np.arange(timeline.cycle)) - timeline.body(0)] = 1
        self._comb = scipy.fft.rfft(comb).conj()

    def best(self, power: np.ndarray) -> tuple[float, float, float]:
        """The greatest sum, the lag of its symbol 0, and its stretch."""
        cycle = self._cycle
        folded = np.bincount(self._places, power, self._pieces * cycle).astype(np.float32).reshape(-1, cycle)
        twice = np.tile(scipy.fft.irfft(scipy.fft.rfft(folded) * self._comb, cycle), 2)
        found = []
        for stretch, shifts in zip(self._stretches.tolist(), self._shifts, strict=True):
            scores = reduce(np.add, (piece[at : at + cycle] for piece, at in zip(twice, shifts, strict=True)))
            found.append((float(scores.max()), int(scores.argmax()) * (1 + stretch), stretch))
        return max(found)


def comb_offsets(space: PilotSpace, excerpt: Excerpt, clock: Clock, most_turns: float) -> list[float]:
    """The likeliest offsets in turns a sample, the best first. Only the comb's ends tell it from its shifts.

    They are sought well past the range, so that a comb out there is not taken for its shift within.
    """
    timeline, size, stride = space.timeline, space.timeline.size, space.timeline.link.pilot_stride
    start, count = clock.within(timeline, excerpt, 1)
    teeth = min(math.ceil(3 * most_turns * size / stride) + 2, size // stride // 2)
    middles = [round((each - clock.turns) * size / stride) for each in (0.0, mirrored_turns(timeline, 0.0))]
    shifts, found = stride * np.unique(np.add.outer(middles, np.arange(-teeth, teeth + 1))), {}
    for turns in clock.turns + np.array([-0.5, 0.0, 0.5]) / size:
        windows = start._replace(turns=turns).cut(timeline, excerpt, count)
        grid = transform(windows, np.arange(size) - size // 2) / np.float32(excerpt.peak)
        for shift in shifts:
            pilots = (grid.take(end.bins + shift + size // 2, axis=2, mode="wrap") for end in space.ends)
            energy = sum(end.within_prefix(each, start).sum() for end, each in zip(space.ends, pilots, strict=True))
            found[math.remainder(turns + shift / size, 1)] = energy
    return sorted(found, key=found.__getitem__, reverse=True)[:_RIVALS]
