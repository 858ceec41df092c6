"""What pilots have in common on any channel, and what that tells of the timing and the carrier offset.

Within a half slot they lie in the span of the rows of X, and over the subcarriers in that of the delays which the
prefix allows. Noise, data and symbols that are cut wrongly spread evenly over all directions.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.estimation.subspaces import energy
from risflow.model.timeline import Timeline
from risflow.sync.clock import Clock, Windows, transform
from risflow.sync.history import Excerpt
from risflow.sync.ramps import Peak, best_ramp, inverse, lag_sums, ramp_between

_MOST_PILOTS = 64
_MARGIN_SAMPLES = 2
_NEAR_SYMBOLS, _SHORTLIST = 16, 3
_FAINTEST_PATH = 2e-3  # against the strongest: what is fainter does not move the windows
_GHOST = 0.25  # of its path's power, at most: half of a symbol's one pulse
PURITY = 3e-3  # SNRs level off at its inverse, above which phase noise and the window's place would move them


class Split(NamedTuple):
    """Whole half slots of pilots, parted into what could be signal and the rest."""

    by_delay: np.ndarray  # (half slots, rank of X, streams, pilots), within the span of X
    matched: np.ndarray  # (half slots, all else), within both spans
    signal: np.ndarray  # energy of each half slot, less the noise
    noise: np.ndarray  # the energy of each one's noise, in all directions

    def snrs(self, half_slots: int) -> np.ndarray:
        """As ratios, over each run of so many half slots."""
        signal, noise = (each.reshape(-1, half_slots).sum(axis=1) for each in (self.signal, self.noise))
        return signal / (noise + PURITY * np.abs(signal) + 1e-30)

    @property
    def snr(self) -> float:
        """The same over all."""
        return float(self.snrs(len(self.signal))[0])

    @property
    def is_heard(self) -> np.ndarray:
        """False for a half slot that is missing, or all zeros."""
        return self.noise + self.signal > 0

    @property
    def covariance(self) -> np.ndarray:
        """Over the pilots."""
        return gram(self.by_delay.reshape(-1, self.by_delay.shape[-1]).T)

    def part(self, half_slots: slice) -> "Split":
        """Some of the half slots."""
        return Split(*(each[half_slots] for each in self))


def gram(rows: np.ndarray) -> np.ndarray:
    """A·Aᴴ in double precision."""
    return (rows @ rows.conj().T).astype(complex)


def half_slot_rows(values: np.ndarray, symbols: int) -> np.ndarray:
    """(symbols, all else) of the whole half slots in (count, ...), with one row for each symbol of a half slot."""
    runs = len(values) // symbols
    return values[: runs * symbols].reshape(runs, symbols, values[0].size).swapaxes(0, 1).reshape(symbols, -1)


def strongest(rows: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy and the unit vector of the strongest column in `rows`, above what as many of the `others` have."""
    weights = np.append(np.ones(rows.shape[1]), np.full(others.shape[1], -rows.shape[1] / max(others.shape[1], 1)))
    both, basis = np.hstack([rows, others]), None
    if len(both) > len(weights):  # a long half slot
        basis, both = np.linalg.qr(both)
    powers, vectors = np.linalg.eigh(((both * weights.astype(np.float32)) @ both.conj().T).astype(complex))
    return float(powers[-1]), vectors[:, -1] if basis is None else basis @ vectors[:, -1]


def _energies(values: np.ndarray) -> np.ndarray:
    parts = values.reshape(len(values), -1).view(np.float32)
    return np.vecdot(parts, parts).astype(float)


class PilotSpace:
    """The two spans of one link set-up, on pilots from all over the band, or on those from number `first` on."""

    def __init__(self, timeline: Timeline, first: int | None = None) -> None:
        self.timeline, link = timeline, timeline.link
        # Of many pilots a few are enough, as far apart as the prefix allows without aliasing.
        skip = max(min(link.pilots // _MOST_PILOTS, timeline.size // (3 * link.pilot_stride * timeline.prefix + 1)), 1)
        spare = max(link.pilots - skip * _MOST_PILOTS, 0) // 2
        if first is not None:
            spare, skip = first, 1
        self.bins = timeline.bins(link.pilot_subcarriers[spare::skip][:_MOST_PILOTS])
        self._wrap = timeline.size / (link.pilot_stride * skip)  # in samples of delay
        _, strengths, rows = np.linalg.svd(link.pilot_symbols, full_matrices=False)
        self._symbols = rows[strengths > 1e-6 * strengths[0]].conj().astype(np.complex64)
        width = (timeline.prefix + 2 * _MARGIN_SAMPLES) / timeline.size
        powers, vectors = np.linalg.eigh(np.sinc(width * np.subtract.outer(self.bins, self.bins)))
        self._delays, self._other_delays = (
            vectors[:, powers > 1e-3 * powers[-1]],
            vectors[:, powers <= 1e-3 * powers[-1]],
        )
        self.rank = len(self._symbols)
        self.span = self._symbols.T @ self._symbols.conj()
        """The conjugate of the projector on the sequences that the rows of X can make."""
        self._share = self.rank / link.symbols * self._delays.shape[1] / len(self.bins)
        self.values_a_half_slot = link.symbols * link.streams * len(self.bins)
        if first is None and (self._share > 0.9 or len(self.bins) < 4):
            raise InputError(
                "pilots: a receiver cannot tell these from noise. It needs at least 4, and more symbols than streams "
                "or a pilot_stride at which delays wrap well beyond the prefix"
            )

    @cached_property
    def ends(self) -> list["PilotSpace"]:
        """Spaces that hold the lowest and the highest pilots between them."""
        rest = self.timeline.link.pilots - len(self.bins)
        return [PilotSpace(self.timeline, first) for first in (0, rest)] if rest else [self]

    def snr_std(self, half_slots: int) -> float:
        """What noise alone makes of `Split.snrs`, even if all streams have the same."""
        values = half_slots * self.values_a_half_slot / self.timeline.link.streams
        return math.sqrt(self._share / (1 - self._share) / values)

    def reach(self, subcarriers: float) -> float:
        """In turns a sample, but no more than two turns a half slot, past which X would not have been seen."""
        return min(subcarriers, 2 / self.timeline.link.symbols) / self.timeline.size

    def _over_delays(self, pilots: np.ndarray, clock: Clock, delays: np.ndarray | None = None) -> np.ndarray:
        middle = clock.earliest + self.timeline.prefix / 2
        basis = np.exp(2j * np.pi * middle / self.timeline.size * self.bins)[:, None]
        basis = basis * (self._delays if delays is None else delays)
        return pilots.reshape(-1, len(self.bins)) @ basis.astype(np.complex64)

    def _pilots(self, windows: Windows, excerpt: Excerpt) -> np.ndarray:
        """At a scale whose squares single precision holds."""
        return transform(windows, self.bins) * np.float32(1 / max(excerpt.peak, 1e-30))

    def pilots(self, excerpt: Excerpt, clock: Clock, count: int) -> np.ndarray:
        """Of so many symbols from the clock's on: (count, streams, pilots)."""
        return self._pilots(clock.cut(self.timeline, excerpt, count), excerpt)

    def within_prefix(self, pilots: np.ndarray, clock: Clock) -> np.ndarray:
        """Each symbol's energy at the delays that the prefix allows, less what the other delays say is noise."""
        inside, total = _energies(self._over_delays(pilots, clock).reshape(len(pilots), -1)), _energies(pilots)
        return inside - (total - inside) * self._delays.shape[1] / max(self._other_delays.shape[1], 1)

    def by_prefix(self, excerpt: Excerpt, clock: Clock, count: int) -> list[np.ndarray]:
        """So many symbols' pilots at the delays that the prefix allows, and at the others: each (count, all else)."""
        pilots = self.pilots(excerpt, clock, count)
        return [
            self._over_delays(pilots, clock, each).reshape(count, -1) for each in (self._delays, self._other_delays)
        ]

    def split(self, windows: Windows, excerpt: Excerpt, clock: Clock) -> Split:
        """The windows start with a half slot. One that lacks a symbol counts as silent."""
        pilots, symbols = self._pilots(windows, excerpt), self.timeline.link.symbols
        if windows.missing is not None:
            pilots[windows.missing.reshape(-1, symbols).any(axis=1).repeat(symbols)] = 0
        return self.parted(pilots, clock)

    def parted(self, pilots: np.ndarray, clock: Clock) -> Split:
        """The same of what `pilots` gives."""
        link = self.timeline.link
        pilots = pilots.reshape(-1, link.symbols, link.streams * len(self.bins))
        by_delay = (self._symbols @ pilots).reshape(len(pilots), -1, link.streams, len(self.bins))
        matched = self._over_delays(by_delay, clock).reshape(len(pilots), -1)
        total = _energies(pilots)
        noise = np.maximum(total - _energies(matched), 0) / max(1 - self._share, 0.1)
        return Split(by_delay, matched, total - noise, noise)

    def look(self, excerpt: Excerpt, clock: Clock, count: int) -> Split:
        """`split` of so many symbols from the clock's on."""
        return self.split(clock.cut(self.timeline, excerpt, count), excerpt, clock)

    def look_all(self, excerpt: Excerpt, clock: Clock) -> tuple[Clock, Split]:
        """The clock at the excerpt's first whole half slot, and `split` of all from there."""
        start, count = clock.within(self.timeline, excerpt, self.timeline.link.symbols)
        return start, self.look(excerpt, start, count)

    def offset(
        self, excerpt: Excerpt, clock: Clock, count: int, shifts: int, low: float, high: float
    ) -> tuple[int, Peak]:
        """After how many symbols, below `shifts`, a half slot starts; and the remaining offset in turns a sample.

        Three things turn with it: a prefix against the end of its symbol, one half of a window against the other, and
        the symbols of a half slot against X. The last is by far the most exact, where X has more symbols than streams.
        """
        timeline, symbols, margin = self.timeline, self.timeline.link.symbols, self.timeline.prefix // 2
        size, wide = timeline.size, clock.cut(timeline, excerpt, count, margin)
        heads, tails = (wide.values[..., at : at + 2 * margin] / np.float32(excerpt.peak) for at in (0, size))
        repeated = np.vdot(heads, tails)
        repeated *= abs(repeated) / (energy(heads) + energy(tails) + 1e-30)
        windows = Windows(wide.values[..., margin : margin + size].copy(), wide.late + margin)
        whole = self._over_delays(self._pilots(windows, excerpt), clock).reshape(count, -1)
        windows.values[..., size // 2 :] = 0
        early = self._over_delays(self._pilots(windows, excerpt), clock).reshape(count, -1)
        within = [repeated, np.vdot(early, whole - early)]
        lags = np.append([size, size / 2], np.arange(symbols) * (size + timeline.prefix))
        peaks = {}
        for shift, (least, most) in self._shortlist(whole, shifts, low, high).items():
            rows = half_slot_rows(whole[shift:][: count - shifts + 1], symbols)
            peak = best_ramp(lags, np.append(within, lag_sums(gram(rows) * self.span)), least, most)
            # One beam from the BS gives a half slot rank one, which tells its start even where X spans everything.
            peaks[shift] = peak._replace(height=peak.height + (strongest(rows, rows[:, :0])[0] if shifts > 1 else 0))
        return max(peaks.items(), key=lambda each: each[1].height)

    def _shortlist(self, values: np.ndarray, shifts: int, low: float, high: float) -> dict[int, tuple[float, float]]:
        """The shifts worth working out, with their ranges of offsets. In a long half slot, near symbols tell."""
        if shifts <= max(_NEAR_SYMBOLS, 2 * self.rank):
            return dict.fromkeys(range(shifts), (low, high))
        lags, apart = np.arange(1, _NEAR_SYMBOLS), self.timeline.size + self.timeline.prefix
        count, sums = (len(values) - _NEAR_SYMBOLS) // shifts * shifts, []
        for lag in lags:
            products = np.vecdot(values[:count], values[lag : lag + count]).reshape(-1, shifts).sum(axis=0)
            sums.append(np.fft.ifft(np.fft.fft(products) * np.fft.fft(self.span.diagonal(-lag).conj(), shifts).conj()))
        step = 1 / (8 * _NEAR_SYMBOLS * apart)
        grid = np.linspace(low, high, 2 + int((high - low) / step))
        heights = (np.exp(-2j * np.pi * apart * np.outer(grid, lags)) @ np.array(sums)).real
        best = {int(shift): grid[heights[:, shift].argmax()] for shift in np.argsort(heights.max(axis=0))[-_SHORTLIST:]}
        return {shift: (max(turns - step, low), min(turns + step, high)) for shift, turns in best.items()}

    def earliest(self, split: Split, clock: Clock) -> float:
        """The `Clock.earliest` that leaves equal room before the first path and after the last."""
        prefix, covariance = self.timeline.prefix, split.covariance
        points = 8 * len(self.bins)
        delays = (np.arange(points) / points - 0.5) * self._wrap + clock.earliest + prefix / 2
        waves = np.exp(-2j * np.pi / self.timeline.size * np.outer(self.bins, delays))
        power = 1 / np.vecdot(waves.T, (inverse(covariance) @ waves).T).real  # Capon's spectrum
        is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
        stands_out = power >= min(max(_FAINTEST_PATH * power.max(), 2 * np.quantile(power, 0.25)), power.max())
        is_path = is_peak & stands_out & (np.abs(delays - delays[power.argmax()]) <= prefix + _MARGIN_SAMPLES)
        paths, power = delays[is_path], power[is_path]
        # A window that reaches into the next symbol or the last shows a path again, a prefix away. To make room for
        # that ghost would keep it there.
        is_ghost = (np.abs(np.abs(paths[:, None] - paths) - prefix) < 1) & (power[:, None] < _GHOST * power)
        paths = paths[~is_ghost.any(axis=1)]
        # A window starts up to a sample sooner. Too late is worse, for equal pilots make a pulse at the body's start.
        return float(paths.min() - max(prefix - 1 - np.ptp(paths), 0) / 2)

    def delay_between(self, before: Split, after: Split) -> tuple[float, float]:
        """How many samples later all paths have come to lie, and the standard deviation of that."""
        peak = ramp_between(before.covariance, after.covariance, 0.5 * self.timeline.prefix / self._wrap)
        rows = min(before.by_delay.size, after.by_delay.size) / len(self.bins)
        std = math.sqrt(2 / rows / peak.curvature) if peak.curvature > 0 else math.inf
        return -peak.turns * self._wrap, std * self._wrap
