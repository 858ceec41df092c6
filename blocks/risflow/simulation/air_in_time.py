"""The physical link in continuous time, as a receiver with a clock of its own samples it.

Between its samples, a symbol is the sum of its subcarriers, and it ends abruptly. So each path delays it exactly, by
any fraction of a sample, and turns it sample by sample. What falls outside a receiver's window interferes by itself.
"""

import math
from collections.abc import Callable

import numpy as np

from risflow.kernels.fourier import padded, roots_of
from risflow.kernels.waveform import Echoes, Framing, add_echoes, take_with_noise
from risflow.model import packed
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline
from risflow.simulation.air import Air, noise_key


def framing_of(timeline: Timeline, subframe: int) -> Framing:
    """Counted from the subframe's first sample."""
    symbols = subframe * timeline.subframe + np.arange(timeline.subframe + 1)
    starts = timeline.start(symbols)
    return Framing(starts - starts[0], timeline.body(symbols[:-1]) - starts[0], roots_of(timeline.size))


def _in_whole_registers(values: np.ndarray) -> np.ndarray:
    if spare := padded(values.shape[-1]) - values.shape[-1]:
        values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, spare)])
    return np.ascontiguousarray(values, np.complex64)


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
        self._ahead = np.zeros((0, padded(timeline.link.streams)), np.complex64)  # what paths have left from there on
        self._filled = 0

    def _taken(self, sent: np.ndarray) -> np.ndarray:
        """The receiver's time at these samples of the waveform."""
        return (sent - self._start) * (1 + self._error)

    def add(
        self, air: Air, subframe: int, waveform: np.ndarray, scale: float, rows: np.ndarray, drifts: np.ndarray
    ) -> None:
        """Send a subframe's samples, over `scale`, along packed paths whose delays change by `drifts` seconds a second.

        The layout of `air` must have all subcarriers.
        """
        timeline, link, size = self._timeline, self._timeline.link, self._timeline.size
        framing, first = framing_of(timeline, subframe), timeline.start(subframe * timeline.subframe)
        # Each body is read from a whole sample of the receiver on, which lies a fraction away from its start.
        middles = framing.bodies + size / 2
        exact = self._taken(first + middles) - size / 2 - self.first
        origins = np.rint(exact).astype(np.int64)
        arrivals = self._taken(first + framing.starts + rows[:, packed.DELAY, None] * timeline.rate_hz)
        rays, order = air.band_rays(rows), (np.arange(size) + size // 2 - 1) % size
        sent, combined, reflected = (each.take(order, axis=3) for each in (rays.sent, rays.combined, rays.reflected))
        phases, steps = self._turning(rows[:, packed.DOPPLER], subframe)
        echoes = Echoes(
            turns=(timeline.bins(order + 1) / size).astype(np.float32),
            group_ends=rays.group_ends,
            sent=sent / np.float32(scale * size),
            reflected=reflected,
            combined=_in_whole_registers((combined[:, :, 0] + 1j * combined[:, :, 1]).swapaxes(1, 2)),
            half_slots=np.arange(timeline.subframe) // link.symbols % link.half_slots,
            origins=origins,
            late=exact - origins + np.outer(drifts, middles - framing.starts[-1] / 2),
            edges=np.ceil(arrivals).astype(np.int64) - self.first,
            phases=phases,
            steps=steps,
        )
        self._reach(int(echoes.edges.max(initial=0)))
        add_echoes(_in_whole_registers(waveform), framing, echoes, self._ahead)

    def _turning(self, doppler_hz: np.ndarray, subframe: int) -> tuple[np.ndarray, np.ndarray]:
        """Each path's phase at the next sample to leave, and its step, in turns. The middle of slot m lies at m·T."""
        link, rate_hz, error = self._timeline.link, self._timeline.rate_hz, self._error
        now_s, offset_hz = (self._start + self.first / (1 + error)) / rate_hz, -error * link.carrier_hz
        own_s = now_s - subframe * link.subframe_period_s + link.slot_period_s / 2
        return (doppler_hz * own_s + offset_hz * now_s) % 1, (doppler_hz + offset_hz) / rate_hz / (1 + error)

    def _reach(self, count: int) -> None:
        self._filled = max(self._filled, count)
        if count > len(self._ahead):  # with room for later paths too
            self._ahead = np.pad(self._ahead, ((0, count + self._timeline.size - len(self._ahead)), (0, 0)))

    def take(self, sent: float, colour: np.ndarray, empty: Callable[..., np.ndarray]) -> np.ndarray:
        """All that is received before this sample of the waveform, with white noise times `colour`.

        Its channels are `padded`.
        """
        count = max(math.ceil(self._taken(np.asarray(sent))) - self.first, 0)
        self._reach(count)
        values = empty((count, self._ahead.shape[1]), np.complex64)
        mixing = _in_whole_registers(_in_whole_registers(colour).T)
        take_with_noise(self._ahead, mixing, len(colour), self._key, self.first, values)
        self.first, self._filled = self.first + count, self._filled - count
        self._ahead[: self._filled] = self._ahead[count : count + self._filled]
        self._ahead[max(count, self._filled) : count + self._filled] = 0
        return values
