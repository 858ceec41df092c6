"""The physical link in continuous time, as a receiver with a clock of its own samples it.

Between its samples, a symbol is the sum of its subcarriers, and it ends abruptly. So each path delays it exactly, by
any fraction of a sample, and turns it sample by sample. What falls outside a receiver's window interferes by itself.
"""

import math

import numpy as np
import scipy.fft

from risflow.kernels import samples
from risflow.kernels.noise import fill_noise
from risflow.model import packed
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline
from risflow.simulation.air import Air, noise_key


def drifting(link: LinkSetup, rows: np.ndarray, offset_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Packed paths whose delays run on within the subframe, and how fast. `offset_hz` of each Doppler is no motion.

    A delay is referred to subcarrier 0, so its drift adds a little to the Doppler that the carrier sees.
    """
    drifts, rows = (offset_hz - rows[:, packed.DOPPLER]) / link.carrier_hz, rows.copy()
    added_hz = -drifts * link.scs_hz * link.subcarriers / 2
    rows[:, packed.DOPPLER] += added_hz
    middle_s = link.symbol_times().slots_s.mean()
    packed.set_gains(rows, packed.gains_of(rows) * np.exp(-2j * np.pi * added_hz * middle_s))
    return rows, drifts


def drifted(link: LinkSetup, rows: np.ndarray, drifts: np.ndarray, time_s: float) -> np.ndarray:
    """What `drifting` gave, as the paths of a subframe that starts `time_s` later."""
    later = packed.advance(rows, time_s)
    later[:, packed.DELAY] += drifts * time_s
    turns = drifts * time_s * link.scs_hz * link.subcarriers / 2
    packed.set_gains(later, packed.gains_of(later) * np.exp(2j * np.pi * turns))
    return later


class AirInTime:
    """The receiver's sample n is taken at sample `start` + n / (1 + `error`) of the waveform."""

    def __init__(self, timeline: Timeline, start: float, error: float, seed: int) -> None:
        self._timeline, self._start, self._error = timeline, start, error
        self._key = noise_key(seed)
        self.first = 0
        """The number of the next sample to leave."""
        self._ahead = np.zeros((0, timeline.link.streams), np.complex64)  # what late paths have left beyond it

    def _taken(self, sent: np.ndarray) -> np.ndarray:
        """The receiver's time at these samples of the waveform."""
        return (sent - self._start) * (1 + self._error)

    def add(self, air: Air, subframe: int, waveform: np.ndarray, rows: np.ndarray, drifts: np.ndarray) -> None:
        """Send the samples of a subframe along packed paths, whose delays change by `drifts` seconds a second.

        The layout of `air` must have all subcarriers.
        """
        timeline, link, size = self._timeline, self._timeline.link, self._timeline.size
        symbols = subframe * timeline.subframe + np.arange(timeline.subframe + 1)
        starts, bodies = timeline.start(symbols), timeline.body(symbols[:-1])
        windows = np.empty((len(bodies), link.streams, size), np.complex64)
        samples.cut(waveform, np.zeros(link.streams, np.complex64), bodies - starts[0], 0.0, 0.0, windows)
        spectra, order = scipy.fft.fft(windows, overwrite_x=True), (np.arange(size) + size // 2 - 1) % size
        # Each body is read from a whole sample of the receiver on, which lies a fraction away from its start.
        exact = self._taken(bodies + size / 2) - size / 2 - self.first
        origins, since_middle = np.rint(exact).astype(np.int64), bodies + size / 2 - (starts[0] + starts[-1]) / 2
        rays, turns = air.band_rays(rows), timeline.bins(order + 1) / size
        sent, combined, reflected = (each[:, :, 0, order] + 1j * each[:, :, 1, order] for each in rays[:3])
        beams, beam = {}, np.empty((len(bodies), 1, size), np.complex64)
        for ray, row in enumerate(rows):
            if (angle := row[packed.BS_AOD]) not in beams:
                beams[angle] = np.ascontiguousarray((spectra * sent[ray]).sum(axis=1, keepdims=True))
            samples.pick(beams[angle], np.arange(size), turns, exact - origins + drifts[ray] * since_middle, beam)
            beam.reshape(-1, link.half_slots, link.symbols, size)[...] *= reflected[ray][:, None]
            edges = np.ceil(self._taken(starts + row[packed.DELAY] * timeline.rate_hz)).astype(np.int64) - self.first
            self._reach(edges[-1])
            received = scipy.fft.ifft(np.ascontiguousarray(beam * combined[ray]), overwrite_x=True)
            samples.add_path(received, edges, origins, *self._turning(row[packed.DOPPLER], subframe), self._ahead)

    def _turning(self, doppler_hz: float, subframe: int) -> tuple[float, float]:
        """A path's phase at the next sample to leave, and its step, in turns. The middle of slot m lies at m·T."""
        link, rate_hz, error = self._timeline.link, self._timeline.rate_hz, self._error
        now_s, offset_hz = (self._start + self.first / (1 + error)) / rate_hz, -error * link.carrier_hz
        own_s = now_s - subframe * link.subframe_period_s + link.slot_period_s / 2
        return (doppler_hz * own_s + offset_hz * now_s) % 1, (doppler_hz + offset_hz) / rate_hz / (1 + error)

    def _reach(self, count: int) -> None:
        if count > len(self._ahead):
            # With room for the later paths too.
            self._ahead = np.pad(self._ahead, ((0, count + self._timeline.size - len(self._ahead)), (0, 0)))

    def take(self, sent: float, colour: np.ndarray) -> np.ndarray:
        """All that is received before this sample of the waveform, with white noise times `colour`."""
        count = max(math.ceil(self._taken(np.asarray(sent))) - self.first, 0)
        self._reach(count)
        values, self._ahead = self._ahead[:count], self._ahead[count:].copy()
        if colour.any():
            white, parts = np.empty(values.shape, np.complex64), np.empty((2, values.size), np.float32)
            fill_noise(self._key, self.first, *parts)
            white.real, white.imag = parts.reshape(2, *values.shape)
            values += white @ colour.T.astype(np.complex64)
        self.first += count
        return values
