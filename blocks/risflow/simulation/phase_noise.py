"""An oscillator's phase noise, after 3GPP TR 38.803."""

import numpy as np

LOWEST_HZ = 1e3  # what is slower is a frequency offset
HIGHEST_SPACINGS = 20  # a symbol averages out what is faster than so many subcarrier spacings
_MODEL_CARRIER_HZ = 30e9
_LEVEL_DB = 32.0
_ZEROS = (3e3, 2.37), (550e3, 2.7), (280e6, 2.53)
_POLES = (1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)
_TONES = 384


def phase_noise_psd(offset_hz: np.ndarray, carrier_hz: float = _MODEL_CARRIER_HZ) -> np.ndarray:
    """The two-sided spectrum of the phase, in rad²/Hz. It grows with the square of the carrier."""
    level = 10 ** (_LEVEL_DB / 10) * (carrier_hz / _MODEL_CARRIER_HZ) ** 2
    zeros, poles = (
        np.prod([1 + (np.abs(offset_hz) / hz) ** power for hz, power in each], axis=0) for each in (_ZEROS, _POLES)
    )
    return level * zeros / poles


class PhaseNoise:
    """A sum of tones with that spectrum up to `highest_hz`, raised by `level_db`. The phase at a time depends on the
    seed alone, so it is the same however a stream is cut."""

    def __init__(self, seed: int, carrier_hz: float, highest_hz: float, level_db: float = 0.0) -> None:
        rng, edges_hz = np.random.default_rng(seed), np.geomspace(LOWEST_HZ, max(highest_hz, 2 * LOWEST_HZ), _TONES + 1)
        self._tones_hz = rng.uniform(edges_hz[:-1], edges_hz[1:])
        power = 2 * phase_noise_psd(self._tones_hz, carrier_hz) * np.diff(edges_hz) * 10 ** (level_db / 10)
        self._amplitudes, self._turns = np.sqrt(2 * power), rng.random(_TONES)
        self._within: tuple[tuple[float, ...], np.ndarray] | None = None

    def phases_rad(self, starts_s: np.ndarray, step_s: float, count: int, averaged_over_s: float = 0.0) -> np.ndarray:
        """At so many steps from each start, (starts, count). Keep all but the starts from call to call, for speed."""
        # About its middle, a run is an even part and an odd one, so half of it gives the whole.
        middle_s, key = (count - 1) / 2 * step_s, (step_s, count, averaged_over_s)
        if self._within is None or self._within[0] != key:
            amplitudes = (self._amplitudes * np.sinc(self._tones_hz * averaged_over_s)).astype(np.float32)
            before_s = middle_s - step_s * np.arange((count + 1) // 2)
            self._within = key, amplitudes[:, None] * _cos_and_sin(np.outer(self._tones_hz, before_s))
        even, odd = _cos_and_sin(np.outer(starts_s + middle_s, self._tones_hz) + self._turns) @ self._within[1]
        return np.hstack([even + odd, (even - odd)[:, : count // 2][:, ::-1]])


def _cos_and_sin(turns: np.ndarray) -> np.ndarray:
    """Once whole turns are gone, single precision holds the phase to a microradian."""
    angles_rad = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    return np.array([np.cos(angles_rad), np.sin(angles_rad)])
