"""What pilots have in common on any channel, and what that tells of the timing and the carrier offset.

Within a half slot they lie in the span of the rows of X, and over the subcarriers in that of the delays which the
prefix allows. Noise, data and symbols that are cut wrongly spread evenly over all directions.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.model.timeline import Timeline
from risflow.sync.clock import Clock, Windows, transform
from risflow.sync.history import Excerpt
from risflow.sync.ramps import Peak, best_ramp, inverse, lag_sums, ramp_between

_MOST_PILOTS = 64
_MARGIN_SAMPLES = 2
_FAINTEST_PATH = 2e-3  # against the strongest: what is fainter does not move the windows
_PURITY = 3e-3  # SNRs level off at its inverse, above which phase noise and the window's place would move them


class Split(NamedTuple):
    """Whole half slots of pilots, parted into what could be signal and the rest."""

    by_delay: np.ndarray  # (half slots, rank of X, streams, pilots), within the span of X
    matched: np.ndarray  # (half slots, all else), within both spans
    signal: np.ndarray  # energy of each half slot, less the noise
    noise: np.ndarray  # the energy of each one's noise, in all directions

    def snrs(self, half_slots: int) -> np.ndarray:
        """As ratios, over each run of so many half slots."""
        signal, noise = (each.reshape(-1, half_slots).sum(axis=1) for each in (self.signal, self.noise))
        return signal / (noise + _PURITY * np.abs(signal) + 1e-30)

    @property
    def snr(self) -> float:
        """The same over all."""
        return float(self.snrs(len(self.signal))[0])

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


def _energies(values: np.ndarray) -> np.ndarray:
    parts = values.reshape(len(values), -1).view(np.float32)
    return np.vecdot(parts, parts).astype(float)


class PilotSpace:
    """The two spans of one link set-up."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline, link = timeline, timeline.link
        # Of many pilots a few are enough, as far apart as the prefix allows without aliasing.
        skip = max(min(link.pilots // _MOST_PILOTS, timeline.size // (3 * link.pilot_stride * timeline.prefix + 1)), 1)
        spare = max(link.pilots - skip * _MOST_PILOTS, 0) // 2
        self.bins = timeline.bins(link.pilot_subcarriers[spare::skip][:_MOST_PILOTS])
        self._wrap = timeline.size / (link.pilot_stride * skip)  # in samples of delay
        _, strengths, rows = np.linalg.svd(link.pilot_symbols, full_matrices=False)
        self._symbols = rows[strengths > 1e-6 * strengths[0]].conj().astype(np.complex64)
        width = (timeline.prefix + 2 * _MARGIN_SAMPLES) / timeline.size
        powers, vectors = np.linalg.eigh(np.sinc(width * np.subtract.outer(self.bins, self.bins)))
        self._delays = vectors[:, powers > 1e-3 * powers[-1]]
        self._share = len(self._symbols) / link.symbols * self._delays.shape[1] / len(self.bins)
        self.values_a_half_slot = link.symbols * link.streams * len(self.bins)
        if self._share > 0.9 or len(self.bins) < 4:
            raise InputError(
                "pilots: a receiver cannot tell these from noise. It needs at least 4, and more symbols than streams "
                "or a pilot_stride at which delays wrap well beyond the prefix"
            )

    def snr_std(self, half_slots: int) -> float:
        """What noise alone makes of `Split.snrs`, even if all streams have the same."""
        values = half_slots * self.values_a_half_slot / self.timeline.link.streams
        return math.sqrt(self._share / (1 - self._share) / values)

    def _over_delays(self, pilots: np.ndarray, clock: Clock) -> np.ndarray:
        middle = clock.earliest + self.timeline.prefix / 2
        basis = np.exp(2j * np.pi * middle / self.timeline.size * self.bins)[:, None] * self._delays
        return pilots.reshape(-1, len(self.bins)) @ basis.astype(np.complex64)

    def _pilots(self, windows: Windows, excerpt: Excerpt) -> np.ndarray:
        """At a scale whose squares single precision holds."""
        return transform(windows, self.bins) * np.float32(1 / max(excerpt.peak, 1e-30))

    def split(self, windows: Windows, excerpt: Excerpt, clock: Clock) -> Split:
        """The windows start with a half slot. One that lacks a symbol counts as silent."""
        link = self.timeline.link
        pilots = self._pilots(windows, excerpt).reshape(-1, link.symbols, link.streams * len(self.bins))
        if windows.missing is not None:
            pilots[windows.missing.reshape(-1, link.symbols).any(axis=1)] = 0
        by_delay = (self._symbols @ pilots).reshape(len(pilots), -1, link.streams, len(self.bins))
        matched = self._over_delays(by_delay, clock).reshape(len(pilots), -1)
        total = _energies(pilots)
        noise = np.maximum(total - _energies(matched), 0) / (1 - self._share)
        return Split(by_delay, matched, total - noise, noise)

    def look(self, excerpt: Excerpt, clock: Clock, count: int) -> Split:
        """`split` of so many symbols from the clock's on."""
        return self.split(clock.cut(self.timeline, excerpt, count), excerpt, clock)

    def offsets(self, excerpt: Excerpt, clock: Clock, count: int, shifts: int, low: float, high: float) -> list[Peak]:
        """The carrier's remaining offset in turns a sample, if half slots start 0, 1, ... symbols after the clock's.

        Three things turn with it: a prefix against the end of its symbol, one half of a window against the other, and
        the symbols of a half slot against X. The last is by far the most exact, where X has more symbols than streams.
        """
        timeline, symbols, margin = self.timeline, self.timeline.link.symbols, self.timeline.prefix // 2
        size, wide = timeline.size, clock.cut(timeline, excerpt, count, margin)
        heads, tails = (wide.values[..., at : at + 2 * margin] / np.float32(excerpt.peak) for at in (0, size))
        repeated = np.vdot(heads, tails)
        repeated *= abs(repeated) / (np.vdot(heads, heads).real + np.vdot(tails, tails).real + 1e-30)
        windows = Windows(wide.values[..., margin : margin + size].copy(), wide.late + margin)
        whole = self._over_delays(self._pilots(windows, excerpt), clock).reshape(count, -1)
        windows.values[..., size // 2 :] = 0
        early = self._over_delays(self._pilots(windows, excerpt), clock).reshape(count, -1)
        within = [repeated, np.vdot(early, whole - early)]
        lags = np.append([size, size / 2], np.arange(symbols) * (size + timeline.prefix))
        span, peaks = self._symbols.T @ self._symbols.conj(), []
        for shift in range(shifts):
            runs = whole[shift:][: (count - shifts + 1) // symbols * symbols].reshape(-1, symbols, whole.shape[1])
            covariance = gram(runs.swapaxes(0, 1).reshape(symbols, -1))
            peak = best_ramp(lags, np.append(within, lag_sums(covariance * span)), low, high)
            # One beam from the BS gives a half slot rank one, which tells its start even where X spans everything.
            peaks.append(peak._replace(height=peak.height + np.linalg.eigvalsh(covariance)[-1]))
        return peaks

    def earliest(self, split: Split, clock: Clock) -> float:
        """The `Clock.earliest` that leaves equal room before the first path and after the last."""
        prefix, covariance = self.timeline.prefix, split.covariance
        points = 8 * len(self.bins)
        delays = (np.arange(points) / points - 0.5) * self._wrap + clock.earliest + prefix / 2
        waves = np.exp(-2j * np.pi / self.timeline.size * np.outer(self.bins, delays))
        power = 1 / np.vecdot(waves.T, (inverse(covariance) @ waves).T).real  # Capon's spectrum
        is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
        stands_out = power >= min(max(_FAINTEST_PATH * power.max(), 2 * np.quantile(power, 0.25)), power.max())
        paths = delays[is_peak & stands_out & (np.abs(delays - delays[power.argmax()]) <= prefix + _MARGIN_SAMPLES)]
        # A window starts up to a sample sooner. Too late is worse, for equal pilots make a pulse at the body's start.
        return float(paths.min() - max(prefix - 1 - np.ptp(paths), 0) / 2)

    def delay_between(self, before: Split, after: Split) -> tuple[float, float]:
        """How many samples later all paths have come to lie, and the standard deviation of that."""
        peak = ramp_between(before.covariance, after.covariance, 0.5 * self.timeline.prefix / self._wrap)
        rows = min(before.by_delay.size, after.by_delay.size) / len(self.bins)
        std = math.sqrt(2 / rows / peak.curvature) if peak.curvature > 0 else math.inf
        return -peak.turns * self._wrap, std * self._wrap
