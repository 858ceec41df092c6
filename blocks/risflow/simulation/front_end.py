"""What a receiving radio adds to its samples."""

import math
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta

from risflow.kernels.waveform import convert
from risflow.model.timeline import Timeline
from risflow.simulation.impairments import Level
from risflow.simulation.phase_noise import HIGHEST_SPACINGS, PhaseNoise

_PHASES_A_SYMBOL, _PHASES_A_RUN = 64, 512


class Radio(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The receiver's imperfections. By default it has none."""

    start_sample: Annotated[
        Annotated[float, Meta(ge=0, le=1e12)] | Literal["random"],
        Meta(description="Where in the waveform the receiver starts; random is within the first subframe"),
    ] = 0.0
    reference_ppm: Annotated[
        float,
        Meta(ge=-200, le=200, description="How fast its reference runs, which drives the carrier and the samples"),
    ] = 0.0
    phase_noise_db: Annotated[Level, Meta(description="Phase noise against that of TR 38.803; unset, none")] = None
    dc_offset_db: Annotated[Level, Meta(description="A constant on each channel, against their mean power")] = None
    bits: Annotated[
        Annotated[int, Meta(ge=2, le=24)] | None,
        Meta(description="Of the converter, whose full scale is 1; unset, none"),
    ] = None
    headroom_db: Annotated[
        float, Meta(ge=-20, le=100, description="With bits: full scale over the first samples' peak, a slot or more")
    ] = 6.0


class FrontEnd:
    """The oscillator's phase noise, the DC offset and the converter, in that order."""

    def __init__(self, radio: Radio, timeline: Timeline, seed: int) -> None:
        self._radio, self._timeline, link = radio, timeline, timeline.link
        self._dc = np.exp(2j * np.pi * np.random.default_rng([seed, 4]).random(link.streams))
        self._rms = self._peak = 0.0
        self._phase_noise: PhaseNoise | None = None
        if radio.phase_noise_db is not None:
            highest_hz = min(HIGHEST_SPACINGS * link.scs_hz, timeline.rate_hz / 2)
            self._phase_noise = PhaseNoise(seed, link.carrier_hz, highest_hz, radio.phase_noise_db)

    def receive(self, first: int, values: np.ndarray) -> None:
        """Change the samples from number `first` on, of `padded` channels, in place. The first call sets the gain."""
        radio, dc = self._radio, np.zeros(values.shape[1], np.complex64)
        if not self._rms:
            sizes = np.abs(values[:, : len(self._dc)])
            self._rms, self._peak = math.sqrt(np.mean(sizes**2, dtype=float)), float(sizes.max())
        if radio.dc_offset_db is not None:
            dc[: len(self._dc)] = self._rms * 10 ** (radio.dc_offset_db / 20) * self._dc
        levels = 2.0 ** (radio.bits - 1) if radio.bits is not None and self._rms else 0.0
        convert(
            values, self._turns(first, len(values)), dc, 10 ** (-radio.headroom_db / 20) / (self._peak or 1), levels
        )

    def _turns(self, first: int, count: int) -> np.ndarray:
        """The phase is slow beside the samples, so it is worked out at every few of them, and runs straight between."""
        if self._phase_noise is None:
            return np.zeros(count, np.float32)
        step, rate_hz = max(self._timeline.size // _PHASES_A_SYMBOL, 1), self._timeline.rate_hz
        starts = np.arange(first // step * step, first + count + step, step * _PHASES_A_RUN)
        phases_rad = self._phase_noise.phases_rad(starts / rate_hz, step / rate_hz, _PHASES_A_RUN).ravel()
        shares = np.arange(step) / step
        weights = (np.array([1 - shares, shares]) / (2 * np.pi)).astype(np.float32)
        return (np.array([phases_rad[:-1], phases_rad[1:]]).T @ weights).ravel()[first % step :][:count]
