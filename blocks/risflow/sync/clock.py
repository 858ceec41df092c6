"""Where the transmitter's symbols lie among a receiver's samples, and how they are cut out and transformed."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.kernels import samples
from risflow.kernels.ahead import compile_ahead
from risflow.kernels.fourier import roots_of
from risflow.model.timeline import Timeline
from risflow.sync.history import Excerpt

Allocator = Callable[[tuple[int, ...], type], np.ndarray]
"""Like `np.empty`. A block passes its `new_array`, which saves the copy into a message."""


class Windows(NamedTuple):
    """N samples of each of some consecutive OFDM symbols, without the carrier offset."""

    values: np.ndarray  # complex64 (symbols, channels, N)
    late: np.ndarray  # how many samples after its symbol's body each starts; the transform undoes that
    missing: np.ndarray | None = None  # True for a symbol that lacks a sample, and is 0


def tied_stretch(timeline: Timeline, turns: float) -> float:
    """If one reference drives the carrier and the samples, a fast one takes more samples and sees the carrier lower."""
    return -turns * timeline.rate_hz / timeline.link.carrier_hz


class Clock(NamedTuple):
    """A path of delay 0 has the body of this `symbol` at the receiver's sample `body`."""

    symbol: int
    body: float
    stretch: float = 0.0  # the receiver takes 1 + this many samples for each that is sent
    turns: float = 0.0  # the carrier offset, in turns a sample
    phase: float = 0.0  # of the carrier at `body`, in turns
    earliest: float = 0.0  # the windows suit delays from so many samples on, for the length of a prefix

    def bodies(self, timeline: Timeline, count: int) -> np.ndarray:
        """Those of so many symbols, from this one on."""
        sent = timeline.body(self.symbol + np.arange(count)) - timeline.body(self.symbol)
        return self.body + sent * (1 + self.stretch)

    def moved(self, timeline: Timeline, symbols: int) -> "Clock":
        """The same clock, told from a later or an earlier symbol."""
        gone = float(timeline.body(self.symbol + symbols) - timeline.body(self.symbol)) * (1 + self.stretch)
        phase = (self.phase + self.turns * gone) % 1
        return self._replace(symbol=self.symbol + symbols, body=self.body + gone, phase=phase)

    def retuned(self, timeline: Timeline, turns: float) -> "Clock":
        """With so much more offset and the stretch that goes with it."""
        return self._replace(turns=self.turns + turns, stretch=self.stretch + tied_stretch(timeline, turns))

    @property
    def first_sample(self) -> int:
        """Of this symbol's window."""
        return math.floor(self.body + self.earliest)

    def stop_sample(self, timeline: Timeline, count: int) -> int:
        """The sample after the windows of so many symbols."""
        return self.moved(timeline, count - 1).first_sample + timeline.size

    def within(self, timeline: Timeline, excerpt: Excerpt, unit: int) -> tuple["Clock", int]:
        """The clock at the first whole run of `unit` symbols in the excerpt, and the symbols of all such runs."""
        clock = self.first_from(timeline, excerpt.first, unit)
        stop = excerpt.first + len(excerpt.values) - timeline.size + 1
        return clock, max(clock.first_from(timeline, stop, 1).symbol - clock.symbol, 0) // unit * unit

    def first_from(self, timeline: Timeline, sample: float, unit: int) -> "Clock":
        """The clock at the first multiple of `unit` symbols whose window starts at `sample` or later."""
        guess = self.symbol + math.floor((sample - self.body) / timeline.symbol_samples / (1 + self.stretch))
        clock = self.moved(timeline, guess // unit * unit - self.symbol)
        while clock.first_sample >= sample:
            clock = clock.moved(timeline, -unit)
        while clock.first_sample < sample:
            clock = clock.moved(timeline, unit)
        return clock

    def cut(
        self, timeline: Timeline, excerpt: Excerpt, count: int, margin: int = 0, empty: Allocator = np.empty
    ) -> Windows:
        """The windows of so many symbols, each with `margin` more samples at both ends as far as there are any."""
        bodies, length = self.bodies(timeline, count) - excerpt.first, timeline.size + 2 * margin
        starts = (np.floor(bodies + self.earliest).astype(np.int64) - margin).clip(0, len(excerpt.values) - length)
        values = empty((count, excerpt.values.shape[1], length), np.complex64)
        phase = (self.phase + self.turns * (excerpt.first - self.body)) % 1
        samples.cut(excerpt.values, excerpt.dc, starts, phase, float(self.turns), values)
        if timeline.link.phase_compensation_hz:
            values *= timeline.compensation(self.symbol, count).conj()
        if excerpt.absent is None:
            return Windows(values, starts - bodies)
        before = np.append(0, np.cumsum(excerpt.absent))
        values[missing := before[starts + length] > before[starts]] = 0
        return Windows(values, starts - bodies, missing if missing.any() else None)


@lru_cache(maxsize=8)
def _fold_weights(size: int, comb: int, tooth: int) -> np.ndarray:
    turns = tooth * np.arange(size) / size
    return (np.exp(-2j * np.pi * turns) / math.sqrt(comb)).astype(np.complex64).reshape(comb, -1)


def transform(windows: Windows, bins: np.ndarray, empty: Allocator = np.empty) -> np.ndarray:
    """The unitary DFT at these bins, as if each window started with its body: (symbols, channels, bins).

    Bins that lie on every n-th line need a transform of only N/n points, of the windows folded n times.
    """
    compile_ahead("demodulator")
    values, (count, channels, size) = np.ascontiguousarray(windows.values), windows.values.shape
    comb = math.gcd(size // 4, int(np.gcd.reduce(bins - bins[0]))) if size % 4 == 0 else 1
    if comb > 1:
        weights = _fold_weights(size, comb, int(bins[0]) % comb)
        rows, values = values.reshape(-1, *weights.shape), np.empty((count, channels, size // comb), np.complex64)
        samples.fold(rows, weights, values.reshape(len(rows), -1))
    out = empty((count, channels, len(bins)), np.complex64)
    samples.pick(values, roots_of(size // comb), bins % size // comb, bins / size, windows.late, out)
    return out
