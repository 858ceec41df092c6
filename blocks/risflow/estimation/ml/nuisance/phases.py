"""Common phases: Y[symbol] = exp(jφ[symbol])·model[symbol], as an oscillator's noise makes them."""

import math

import numpy as np

from risflow.estimation.priors import LEFT_SHARE, PHASE_OVER_AMPLITUDE, ROUGH_SHARE, SIGMAS
from risflow.kernels.ml.symbols import symbol_sums

_NO_WEIGHT = 1e-30


def _centred(ratios: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The logarithms of the ratios against their mean along these axes, each scaled to its noise."""
    mean = np.sum(ratios / np.abs(ratios) * weights, axes, keepdims=True) + 1e-30
    strays = np.log(ratios / mean)
    strays -= np.sum(strays * weights, axes, keepdims=True) / np.sum(weights, axes, keepdims=True)
    return (strays * weights**0.5)[weights > _NO_WEIGHT * weights.size]


def _lean_to_phase(strays: np.ndarray, noise: float, least: float) -> bool:
    """Whether the phases hold more than chance, and than other misfit could, beside what the amplitudes hold."""
    if not strays.size:
        return False
    in_phase, in_amplitude = float(np.sum(strays.imag**2)), float(np.sum(strays.real**2))
    misfit = max(in_amplitude * (1 - SIGMAS / math.sqrt(strays.size)) - strays.size * noise / 2, 0.0)
    # The logarithm of the two sums' ratio has the variance 4 / count. Under patterns that are beams, few symbols count.
    count = 2 * (in_phase + in_amplitude) ** 2 / (np.sum(np.abs(strays).astype(float) ** 4) + 1e-300) + 1
    by_chance = math.exp(SIGMAS * math.sqrt(4 / count))
    return in_phase > by_chance * in_amplitude + PHASE_OVER_AMPLITUDE * misfit + least


def shows_phases(model: np.ndarray, y: np.ndarray, noise: float, excess: float) -> bool:
    """Whether the symbols of `y`, whose samples have this noise variance, stray from the model as only a phase can.

    Either it shows from symbol to symbol, or it is much of the `excess` energy of the residual.
    """
    matched, energies = symbol_sums(model, np.require(y, requirements=["C", "W"]))
    ratios = np.where(energies > 0, matched + 1e-30, 1) / np.where(energies > 0, energies, 1)
    # A faint symbol has no phase; nor has one whose model is lost in the rest, which turns it more than it scales it.
    rest = (np.sum(y.real**2 + y.imag**2, axis=(1, 3)) - np.abs(matched * ratios)) / (y.shape[1] * y.shape[3] - 1)
    weights = energies * np.minimum(np.abs(ratios) ** 2, 1) * (energies > SIGMAS**2 * rest) + _NO_WEIGHT
    # What a symbol has in all patterns is the BS's misfit, and what a pattern has in all slots the RIS's.
    # Without spare symbols, an echo from the BS that rules in some patterns may turn their symbols in any way.
    axes = (1, 2) if len(y) > y.shape[1] else (2,)
    steps = _centred(ratios[1:] / ratios[:-1], 1 / (1 / weights[1:] + 1 / weights[:-1]), axes)
    if _lean_to_phase(steps, noise, ROUGH_SHARE * excess):
        return True
    by_half_slot = np.average(ratios, axis=0, weights=weights) + 1e-30
    return y.shape[4] > 1 and _lean_to_phase(
        _centred(by_half_slot, weights.sum(axis=0), (1,)), noise, LEFT_SHARE * excess
    )


def turned_back(y: np.ndarray, phases_rad: np.ndarray) -> np.ndarray:
    """A tensor (N_b, N_s, N_st, K, M) without these phases of its symbols."""
    turns = np.tile(np.exp(-1j * phases_rad).astype(np.complex64), y.shape[3])  # long rows multiply faster
    return (y.reshape(*y.shape[:3], -1) * turns[:, None]).reshape(y.shape)


def fitted_phases(model: np.ndarray, y: np.ndarray, before_rad: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """The phases by which `y` is still turned, after `before_rad`; and the variance of both together, weighted by the
    symbols' energy, without what noise could have made of it."""
    matched, energies = symbol_sums(model, y)
    # No oscillator turns one symbol of every half slot alike, and a false angle at the BS must not hide there.
    turns_rad, total = np.angle(matched * matched.sum(axis=(1, 2), keepdims=True).conj()), energies.sum() + 1e-30
    variance = 2 - 2 * abs(np.sum(np.exp(1j * (before_rad + turns_rad)) * energies)) / total
    return turns_rad, max(float(variance - energies.size * noise / total), 0.0)
