"""Signal that does not pass the RIS. No pattern changes it, so it turns steadily through all patterns and slots: it is
a few *tones* over that time, with free amplitudes along the other axes."""

import math

import numpy as np

from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH

_MAX_TONES = 4  # the still background, and three paths that move
_MAX_STEPS = 6
_LINEAR_RAD = 0.01  # a step in Doppler that turns the phase by less need not be checked
_SEARCHES = 2  # on the samples themselves, and on what the first paths leave of them
_LEAST_SHARE = 0.6  # of all that arrives at its Doppler; a path over the RIS has about 1 / N_st


class DirectPaths:
    """Those of one subframe."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._searches, times = tables, 0, tables.space.times
        self.dopplers_hz = np.zeros(1)
        self._turns = 2j * np.pi * np.add.outer(times.half_slots_s, times.slots_s - times.slots_s.mean()).ravel()
        self._live = np.outer(tables.live_patterns, tables.model.slot_weights > 0).ravel()
        self._aperture = float(np.std(self._turns))

    def part_of(self, residual: np.ndarray, noise: float) -> np.ndarray:
        """Their part of a tensor (N_b, N_s, N_st, K, M) whose samples have this noise variance."""
        by_pilot, self._searches = residual.swapaxes(2, 3), self._searches + 1
        rows = by_pilot.reshape(-1, len(self._turns))
        fitted = self._fitted(rows)
        while self._searches <= _SEARCHES and len(self.dopplers_hz) < _MAX_TONES and self._add(rows - fitted, noise):
            fitted = self._fitted(rows)
        return fitted.reshape(by_pilot.shape).swapaxes(2, 3)

    def _fitted(self, rows: np.ndarray) -> np.ndarray:
        """Gauss-Newton on the Dopplers of the tones that move."""
        count = len(self.dopplers_hz)
        for _ in range(_MAX_STEPS):
            tones = np.exp(np.outer(self.dopplers_hz, self._turns)) * self._live
            slopes = tones[1:] * self._turns
            dual = np.linalg.solve(tones @ tones.conj().T + 1e-7 * np.eye(count), tones)
            across = slopes - slopes @ dual.conj().T @ tones
            found = rows @ np.vstack([dual, across]).conj().T.astype(np.complex64)
            amplitudes, moving = found[:, :count], found[:, 1:count]
            pull = (moving.conj() * found[:, count:]).sum(axis=0).real
            normal = ((moving.conj().T @ moving) * (across.conj() @ across.T)).real
            steps_hz = np.linalg.solve(normal + 1e-30 * np.eye(count - 1), pull)
            steps_hz = steps_hz.clip(-0.5 / self._aperture, 0.5 / self._aperture)
            self.dopplers_hz[1:] += steps_hz
            if np.all(np.abs(steps_hz) * self._aperture < _LINEAR_RAD):
                tones[1:] += steps_hz[:, None] * across
                break
        return amplitudes @ tones.astype(np.complex64)

    def _add(self, left: np.ndarray, noise: float) -> bool:
        """Add the strongest Doppler at which the patterns make no difference, if there is one."""
        link, (low, high) = self._tables.link, self._tables.space.bounds_of(VEHICLE_PATH, DOPPLER)
        grid_hz = np.linspace(low, high, math.ceil(3 * (high - low) * link.subframe_period_s) + 1)
        tones = np.exp(-np.outer(self._turns, grid_hz)).astype(np.complex64)
        matched = (left @ tones).view(np.float32)
        power = np.einsum("ij,ij->j", matched, matched).reshape(-1, 2).sum(axis=1) / len(tones) - len(left) * noise
        best = int(power.argmax())
        if power[best] < 6 * math.sqrt(len(left)) * noise:
            return False
        by_pattern = left @ (np.repeat(np.eye(link.half_slots, dtype=np.float32), link.slots, 0) * tones[:, best, None])
        if power[best] < _LEAST_SHARE * (np.vdot(by_pattern, by_pattern).real / link.slots - by_pattern.size * noise):
            return False
        self.dopplers_hz = np.append(self.dopplers_hz, grid_hz[best])
        return True
