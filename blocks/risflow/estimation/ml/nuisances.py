"""What is in the samples besides the paths and the noise: holes, common phases, and signal that does not pass the RIS.

Each is estimated from what the paths leave, and taken out of the samples, on which the paths are then fitted again:
expectation-maximisation. Rows that are wholly missing or jammed need none of this; `Tables` leaves them out.
"""

import math

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml.factors import DOPPLER, VEHICLE_PATH, path_factors, spatial_signatures
from risflow.kernels.ml.symbols import symbol_sums

_MAX_TONES = 4  # the still background, and three paths that move
_TONE_STEPS = 3
_LEAST_TONE_SHARE = 0.6  # of all that arrives at its Doppler; a path over the RIS has about 1 / N_st


def model_tensor(tables: Tables, rows: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """What these paths would be received as, at the scale of their fit: complex64 (N_b, N_s, N_st, K, M)."""
    link, model = tables.link, tables.projected_model(np.eye(tables.link.symbols, dtype=complex))
    factors = path_factors(model, tables.space.plan_of().ris_slopes, rows, len(rows) - len(gains))
    factors = factors._replace(streams=np.ascontiguousarray(factors.streams @ tables.colour[:, : tables.streams].T))
    planes = (factors.pilots[:, 0, :, None] * factors.slots[:, 0, None]).reshape(
        len(factors.slots), link.pilots * link.slots
    )
    return (spatial_signatures(factors, gains).T.astype(np.complex64) @ planes.astype(np.complex64)).reshape(
        five_axes(link)
    )


class Nuisances:
    """Those of one subframe, whose scaled samples are `received`, (N_b, N_s, N_st, K, M)."""

    def __init__(self, tables: Tables, received: np.ndarray, holes: np.ndarray | None) -> None:
        self._tables, self._received, link = tables, received, tables.link
        self._holes = None if holes is None else np.flatnonzero(holes)
        self.kept_share = 1.0 if self._holes is None else 1 - len(self._holes) / (received.size * tables.kept_share)
        """Of the samples that were not left out, those that are no holes."""
        self.phases_rad: np.ndarray | None = None
        """The common phase of each symbol, (N_b, N_st, M), once they are found to matter."""
        self.tones_hz: list[float] = (
            [0.0] if tables.space.settings.direct_paths and not tables.without_background else []
        )
        """The Dopplers at which signal passes the RIS by."""
        times = link.symbol_times()
        self._times_s = (times.half_slots_s[:, None] + times.slots_s - times.slots_s.mean()).ravel()

    @property
    def active(self) -> bool:
        """Whether there is anything to take out."""
        return self._holes is not None or self.phases_rad is not None or bool(self.tones_hz)

    def cleaned(self, model: np.ndarray | None, noise: float) -> np.ndarray:
        """The samples without the nuisances, given the paths' `model_tensor` if there is one yet."""
        y = self._received.copy()
        if self.phases_rad is not None and model is not None:
            y *= np.exp(-1j * self.phases_rad).astype(np.complex64)[:, None, :, None, :]
        if self._holes is not None and model is not None:
            y.put(self._holes, model.take(self._holes))
        if self.tones_hz:
            y -= self._tones_in(y if model is None else y - model, noise)
        if self.phases_rad is not None and model is not None:
            turns = np.angle(symbol_sums(model, y)[0])
            y *= np.exp(-1j * turns).astype(np.complex64)[:, None, :, None, :]
            self.phases_rad = self.phases_rad + turns
        return y

    def expect_common_phases(self) -> None:
        """Fit them from now on."""
        self.phases_rad = np.zeros(self._received.shape[::2])

    def find_common_phases(self, model: np.ndarray, y: np.ndarray, excess: float) -> bool:
        """Whether the symbols of `y` stray from the model in phase far more than in amplitude, as only a phase can.

        Either it shows from symbol to symbol, or it is most of the `excess` energy, in the units of `y`.
        """
        if self.phases_rad is not None or y.shape[1] * y.shape[3] < 8 or y.shape[0] * y.shape[4] < 4:
            return False
        matched, energies = symbol_sums(model, y)
        strays = np.log(np.where(energies > 0, matched + 1e-30, 1) / np.where(energies > 0, energies, 1))
        # What a pattern has in all of its symbols is the RIS's misfit.
        strays -= (strays * energies).sum(axis=(0, 2), keepdims=True) / (
            energies.sum(axis=(0, 2), keepdims=True) + 1e-30
        )
        steps = np.diff(strays, axis=0) * np.sqrt(energies[1:] * energies[:-1] / (energies[1:] + energies[:-1] + 1e-30))
        quick = steps.size > 0 and np.sum(steps.imag**2) > (1 + 10 / math.sqrt(steps.size)) * np.sum(steps.real**2)
        slow = (strays * energies).sum(axis=0) / np.sqrt(energies.sum(axis=0) + 1e-30)
        if quick or np.sum(slow.imag**2) > max(4 * np.sum(slow.real**2), 0.7 * excess):
            self.expect_common_phases()
        return self.phases_rad is not None

    def _tones_in(self, residual: np.ndarray, noise: float) -> np.ndarray:
        """The part that turns steadily through all patterns and slots, whatever it does along the other axes."""
        symbols, streams, half_slots, pilots, slots = residual.shape
        rows = np.ascontiguousarray(residual.swapaxes(2, 3)).reshape(-1, half_slots * slots)
        live = np.outer(self._tables.live_patterns, self._tables.model.slot_weights > 0).ravel()
        while True:
            for step in range(_TONE_STEPS + 1):
                tones = np.exp(2j * np.pi * np.outer(self.tones_hz, self._times_s)) * live
                amplitudes = rows @ np.linalg.pinv(tones, rcond=1e-4).astype(np.complex64)
                fitted = amplitudes @ tones.astype(np.complex64)
                if step == _TONE_STEPS or not self._move_tones(tones, amplitudes, rows - fitted):
                    break
            if len(self.tones_hz) == _MAX_TONES or not self._add_tone(rows - fitted, noise):
                return fitted.reshape(symbols, streams, pilots, half_slots, slots).swapaxes(2, 3)

    def _move_tones(self, tones: np.ndarray, amplitudes: np.ndarray, left: np.ndarray) -> bool:
        """One Gauss-Newton step on each moving tone's Doppler; False if none is worth it."""
        slopes = 2j * np.pi * self._times_s * tones
        slopes = (slopes - slopes @ np.linalg.pinv(tones, rcond=1e-4) @ tones)[1:]
        pull = np.einsum("ij,ij->j", amplitudes[:, 1:].conj(), left @ slopes.conj().T.astype(np.complex64)).real
        steps_hz = pull / (np.linalg.norm(amplitudes[:, 1:], axis=0) ** 2 * np.linalg.norm(slopes, axis=1) ** 2 + 1e-30)
        if not (pull * steps_hz > np.vdot(left, left).real / left.size).any():
            return False
        longest_hz = 0.25 / self._tables.link.subframe_period_s
        self.tones_hz[1:] = np.add(self.tones_hz[1:], steps_hz.clip(-longest_hz, longest_hz)).tolist()
        return True

    def _add_tone(self, left: np.ndarray, noise: float) -> bool:
        """Add the strongest Doppler at which the patterns make no difference, if there is one."""
        link, (low, high) = self._tables.link, self._tables.space.bounds_of(VEHICLE_PATH, DOPPLER)
        grid_hz = np.linspace(low, high, math.ceil(3 * (high - low) * link.subframe_period_s) + 1)
        tones = np.exp(-2j * np.pi * np.outer(self._times_s, grid_hz)).astype(np.complex64)
        power = np.linalg.norm(left @ tones, axis=0) ** 2 / len(tones) - len(left) * noise
        best = int(power.argmax())
        by_pattern = (left * tones[:, best]).reshape(-1, link.slots).sum(axis=1)
        whole = np.vdot(by_pattern, by_pattern).real / link.slots - len(by_pattern) * noise
        if power[best] < max(6 * math.sqrt(len(left)) * noise, _LEAST_TONE_SHARE * whole):
            return False
        self.tones_hz.append(float(grid_hz[best]))
        return True
