"""Common phases: Y[symbol] = exp(jφ[symbol])·model[symbol], as an oscillator's noise makes them."""

import math

import numpy as np

from risflow.estimation.priors import LEFT_SHARE, PHASE_OVER_AMPLITUDE, ROUGH_SHARE, SIGMAS
from risflow.kernels.ml.symbols import symbol_sums


def _centred(ratios: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The logarithms of the ratios against their mean along these axes, each scaled to its noise."""
    mean = np.sum(ratios / np.abs(ratios) * weights, axes, keepdims=True) + 1e-30
    strays = np.log(ratios / mean)
    strays -= np.sum(strays * weights, axes, keepdims=True) / np.sum(weights, axes, keepdims=True)
    return strays * weights**0.5


def _lean_to_phase(strays: np.ndarray, noise: float, least: float) -> bool:
    """Whether the phases hold more than chance, and than other misfit could, beside what the amplitudes hold."""
    in_phase, in_amplitude = float(np.sum(strays.imag**2)), float(np.sum(strays.real**2))
    by_chance = SIGMAS * math.sqrt(4 / strays.size) * in_amplitude  # of the difference of two sums of squares
    misfit = max(in_amplitude - strays.size * noise / 2 - by_chance / 2, 0.0)
    return in_phase > in_amplitude + by_chance + PHASE_OVER_AMPLITUDE * misfit + least


def shows_phases(model: np.ndarray, y: np.ndarray, noise: float, excess: float) -> bool:
    """Whether the symbols of `y`, whose samples have this noise variance, stray from the model as only a phase can.

    Either it shows from symbol to symbol, or it is much of the `excess` energy of the residual.
    """
    matched, energies = symbol_sums(model, np.require(y, requirements=["C", "W"]))
    ratios = np.where(energies > 0, matched + 1e-30, 1) / np.where(energies > 0, energies, 1)
    weights = energies * np.minimum(np.abs(ratios) ** 2, 1) + 1e-30  # a faint symbol has no phase
    # What a symbol has in all patterns is the BS's misfit, and what a pattern has in all slots the RIS's.
    steps = _centred(ratios[1:] / ratios[:-1], 1 / (1 / weights[1:] + 1 / weights[:-1]), (1, 2))
    if steps.size and _lean_to_phase(steps, noise, ROUGH_SHARE * excess):
        return True
    by_half_slot = np.average(ratios, axis=0, weights=weights) + 1e-30
    return y.shape[4] > 1 and _lean_to_phase(
        _centred(by_half_slot, weights.sum(axis=0), (1,)), noise, LEFT_SHARE * excess
    )


def turned_back(y: np.ndarray, phases_rad: np.ndarray) -> np.ndarray:
    """A tensor (N_b, N_s, N_st, K, M) without these phases of its symbols."""
    return y * np.exp(-1j * phases_rad).astype(np.complex64)[:, None, :, None, :]


def fitted_phases(model: np.ndarray, y: np.ndarray, before_rad: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """The phases by which `y` is still turned, after `before_rad`; and the variance of both together, weighted by the
    symbols' energy, without what noise could have made of it."""
    matched, energies = symbol_sums(model, y)
    # No oscillator turns one symbol of every half slot alike, and a false angle at the BS must not hide there.
    turns_rad, total = np.angle(matched * matched.sum(axis=(1, 2), keepdims=True).conj()), energies.sum() + 1e-30
    variance = 2 - 2 * abs(np.sum(np.exp(1j * (before_rad + turns_rad)) * energies)) / total
    return turns_rad, max(float(variance - energies.size * noise / total), 0.0)
