"""What is in the samples besides the paths and the noise: holes, common phases, and signal that does not pass the RIS.

Each is estimated from what the paths leave, and taken out of the samples, on which the paths are then fitted again:
expectation-maximisation. Rows that are wholly missing or jammed need none of this; `Tables` leaves them out.
"""

import math

import numpy as np

from risflow.estimation.holes import five_axes
from risflow.estimation.ml.direct_paths import DirectPaths
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml.factors import path_factors, spatial_signatures
from risflow.kernels.ml.symbols import symbol_sums

_FAULTY_RAD = 0.22  # root mean square; an oscillator by TR 38.803 gives 0.03 at 30 GHz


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


def _centred(ratios: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The logarithms of the ratios against their mean along these axes, each scaled to its noise."""
    mean = np.sum(ratios / np.abs(ratios) * weights, axes, keepdims=True) + 1e-30
    strays = np.log(ratios / mean)
    return (
        strays - np.sum(strays * weights, axes, keepdims=True) / np.sum(weights, axes, keepdims=True)
    ) * weights**0.5


class Nuisances:
    """Those of one subframe, whose scaled samples are `received`, (N_b, N_s, N_st, K, M)."""

    def __init__(self, tables: Tables, received: np.ndarray, holes: np.ndarray | None) -> None:
        self._received, self._noise_gain = received, tables.noise_gain
        self._holes = None if holes is None else np.flatnonzero(holes)
        self.kept_share = 1.0 if self._holes is None else 1 - len(self._holes) / (received.size * tables.kept_share)
        """Of the samples that were not left out, those that are no holes."""
        self.phases_rad: np.ndarray | None = None
        """The common phase of each symbol, (N_b, N_st, M), once they are found to matter."""
        self._energies: np.ndarray | None = None  # of the model, in each symbol
        self.phases_sought_at = math.inf
        """The fit's excess energy at the last search for them."""
        moving = tables.space.settings.direct_paths and not tables.without_background
        self.direct = DirectPaths(tables) if moving else None

    @property
    def active(self) -> bool:
        """Whether there is anything to take out."""
        return self._holes is not None or self.phases_rad is not None or self.direct is not None

    def cleaned(self, model: np.ndarray | None, noise: float) -> np.ndarray:
        """The samples without the nuisances, given the paths' `model_tensor` if there is one yet."""
        y = self._received.copy()
        if self.phases_rad is not None and model is not None:
            y *= np.exp(-1j * self.phases_rad).astype(np.complex64)[:, None, :, None, :]
        if self._holes is not None and model is not None:
            y.put(self._holes, model.take(self._holes))
        if self.direct is not None:
            y -= self.direct.part_of(y if model is None else y - model, noise)
        if self.phases_rad is not None and model is not None:
            matched, self._energies = symbol_sums(model, y)
            # No oscillator turns one symbol of every half slot alike, and a false angle at the BS must not hide there.
            turns = np.angle(matched * matched.sum(axis=(1, 2), keepdims=True).conj())
            y *= np.exp(-1j * turns).astype(np.complex64)[:, None, :, None, :]
            self.phases_rad = self.phases_rad + turns
        return y

    def phase_variance(self, noise: float) -> float:
        """Of the common phases, weighted by their symbols' energy, without what noise could have made of it."""
        if self.phases_rad is None or self._energies is None:
            return 0.0
        turns, total = np.exp(1j * self.phases_rad), self._energies.sum() + 1e-30
        spread = 2 - 2 * abs(np.sum(turns * self._energies)) / total
        return max(spread - turns.size * noise * self._noise_gain / total, 0.0)

    def phases_are_faulty(self, noise: float) -> bool:
        """Whether they are far larger than an oscillator's."""
        return self.phase_variance(noise) > _FAULTY_RAD**2

    def expect_common_phases(self) -> None:
        """Fit them from now on."""
        self.phases_rad = np.zeros(self._received.shape[::2])

    def find_common_phases(self, model: np.ndarray, y: np.ndarray, excess: float, noise: float) -> bool:
        """Whether the symbols of `y` stray from the model in phase far more than in amplitude, as only a phase can.

        Either it shows from symbol to symbol, or it is much of the fit's `excess` energy.
        """
        if self.phases_rad is not None or y.shape[1] * y.shape[3] < 8 or y.shape[0] * y.shape[4] < 4:
            return False
        excess *= self._noise_gain
        matched, energies = symbol_sums(model, np.require(y, requirements=["C", "W"]))
        ratios = np.where(energies > 0, matched + 1e-30, 1) / np.where(energies > 0, energies, 1)
        weights = energies * np.minimum(np.abs(ratios) ** 2, 1) + 1e-30  # a faint symbol has no phase
        # What a symbol has in all patterns is the BS's misfit, and what a pattern has in all slots the RIS's.
        steps = _centred(ratios[1:] / ratios[:-1], 1 / (1 / weights[1:] + 1 / weights[:-1]), (1, 2))
        # Other misfit, such as an echo's, has few degrees of freedom, and can lean to the phase by chance.
        in_amplitude, by_noise = np.sum(steps.real**2), steps.size * noise * self._noise_gain / 2
        by_chance = (1 + 10 / math.sqrt(steps.size or 1)) * in_amplitude + 3 * max(in_amplitude - 1.3 * by_noise, 0)
        quick = np.sum(steps.imag**2) > by_chance + 0.003 * excess
        slow = _centred(np.average(ratios, axis=0, weights=weights) + 1e-30, weights.sum(axis=0), (1,))
        if quick or np.sum(slow.imag**2) > max(3 * np.sum(slow.real**2), 0.3 * excess):
            self.expect_common_phases()
        return self.phases_rad is not None
