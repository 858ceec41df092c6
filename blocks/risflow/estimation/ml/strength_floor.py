"""What the waves leave of the strengths: a flat floor δ over the cells, in the strongest mode m, and noise.

    √P = √(|m + ξᵀδ|² + the other modes + f²) + error,    δ ~ CN(0, floor·I).

To first order δ adds Re(m*·ξᵀδ) / √P, which is Gaussian. So the evidence parts the errors into floor and noise.
"""

from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.ml.strength_waves import Fit, Readings, independent_share, kinds_of, slopes_of

_LEAST = priors.DYNAMIC_RANGE


class Floor(NamedTuple):
    """The posterior of the strongest mode. Powers are shares of each pilot's mean."""

    cells: np.ndarray  # (K, N_R), waves included
    background: np.ndarray  # (K,)
    unknown: np.ndarray  # (K,): the power that these are expected to miss for a new pattern
    noise: np.ndarray  # (K,): that would make the readings' errors, of their rounding too
    is_noisy: bool  # most of what is unknown is the noise that the fit has taken in
    gained: float  # nats, over taking all errors for noise


class _Parted(NamedTuple):
    """Variances, in units of the waves' squared error."""

    floor: float
    noise: float
    most_floor: float  # one standard deviation above the likeliest
    learnt: float  # the share of the floor that they tell
    gained: float


def finds_whole_floor(readings: Readings) -> bool:
    """Whether the readings outnumber its real unknowns."""
    count, cells = readings.patterns.shape
    return count > 2 * cells


def with_floor(readings: Readings, fit: Fit, witnesses: np.ndarray) -> Floor:
    """The variances are measured on the pilots `witnesses`."""
    # Any unitary mix of the modes gives the same strengths. The first is to hold most of what passes the RIS.
    by_mode = fit.gains[:, :, 1:] @ fit.waves
    gains = np.linalg.eigh(by_mode @ by_mode.conj().mT).eigenvectors[..., ::-1].conj().mT @ fit.gains
    _, modes, _ = fit._replace(gains=gains).fields(readings)
    field, others = modes[:, 0], np.sum(np.abs(modes[:, 1:]) ** 2, axis=1)
    counts, mean = readings.heard.sum(axis=1), readings.patterns.mean(axis=0)
    changing, spread = readings.patterns - mean, fit.scatter + readings.rounding
    left, sizes, right = np.linalg.svd(changing, full_matrices=False)
    rest, offset, added = fit.rest**2, np.zeros(len(field), complex), np.zeros_like(field)

    def linearised() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole = field + added + offset[:, None]
        expected = np.sqrt(np.abs(whole) ** 2 + others + rest[:, None] + _LEAST)
        return readings.heard * (readings.amplitude - expected), whole / expected, expected

    few = fit._replace(gains=gains[witnesses], rest=fit.rest[witnesses], scatter=fit.scatter[witnesses])
    fitted = np.concatenate(slopes_of(readings.at(witnesses), few, moves=len(witnesses) == 1)[1:], axis=1)
    # A floor that is found whole may take the place of f² and the other modes, and is weighed anew as it grows.
    is_whole, rounds = finds_whole_floor(readings), list[_Parted]()
    for _ in range(priors.SPECTRUM_ROUNDS if is_whole else 1):
        errors, units, _ = linearised()
        errors = (errors + (units.conj() * added).real) / np.sqrt(spread)[:, None]
        if rounds:  # the floor now spans the waves, and only the background is fitted beside it
            fitted = np.stack([units.real, units.imag], axis=1)[witnesses]
        rounds.append(parted := _parted(readings.at(witnesses), changing, units[witnesses], errors[witnesses], fitted))
        shrink = sizes / (sizes**2 + 2 * parted.noise / parted.floor)
        # Expectation-maximisation: each reading takes the phase of the fit, and the floor is fitted to those fields.
        for _ in range(priors.MAX_STEPS):
            errors, units, expected = linearised()
            solved = (added + units * errors) @ left.conj() * shrink
            added, offset = solved * sizes @ left.T, offset + np.sum(units * errors, axis=1) / counts
            if is_whole:
                slope = readings.heard / expected / 2
                rest = np.maximum(rest + _half_step(slope, errors), 0)
                others = others * np.maximum(1 + _half_step(slope * others, errors), 0)[:, None]
    extra, noise = solved @ right.conj(), parted.noise * spread
    unlearnt = parted.most_floor * (1 - parted.learnt) * spread
    # Each real unknown takes in one reading's error, and an amplitude shows half of a field's.
    taken = (2 * noise + parted.floor * (1 - parted.learnt) * spread) * fit.unknowns / counts
    # Noise lifts an amplitude as an f² of its variance would. Any more of f² is power at other frequencies.
    unknown = np.maximum(unlearnt + taken, rest - noise) + np.sum(readings.heard * others, axis=1) / counts
    is_noisy = bool(2 * parted.noise > parted.most_floor and np.sum(unlearnt + taken) > np.sum(unknown) / 2)
    cells, background = gains[:, 0, 1:] @ fit.waves + extra, gains[:, 0, 0] + offset - extra @ mean
    # Of cells that switch together only the sum is known, and one that never switches is part of the background.
    kinds, known = kinds_of(changes := (readings.patterns - readings.patterns[0]).T), np.zeros_like(cells)
    np.add.at(known.T, kinds, cells.T)
    known = (known[:, kinds] / np.bincount(kinds)[kinds]) * changes.any(axis=1)
    return Floor(known, background + (cells - known) @ mean, unknown, 2 * noise, is_noisy, rounds[0].gained)


def _half_step(slope: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of Newton's for one unknown at each pilot, since others take theirs at the same time."""
    return np.sum(slope * errors, axis=1) / (np.sum(slope**2, axis=1) + _LEAST) / 2


def _parted(
    readings: Readings, changing: np.ndarray, units: np.ndarray, errors: np.ndarray, fitted: np.ndarray
) -> _Parted:
    """Off the slopes that are `fitted` already, the errors have the covariance noise·I + floor·Z·Zᵀ / 2."""
    values, energies, spare, left = [], [], 0, 0.0
    for heard, unit, error, slopes in zip(readings.heard, units, errors, fitted, strict=True):
        by_cell = unit[heard, None].conj() * changing[heard]
        both = np.column_stack([by_cell.real, by_cell.imag, error[heard]])
        basis, sizes, _ = np.linalg.svd(slopes[:, heard].T, full_matrices=False)
        basis = basis[:, sizes**2 > _LEAST * sizes[0] ** 2]
        both -= basis @ (basis.T @ both)
        z, error, is_tall = both[:, :-1], both[:, -1], len(both) >= both.shape[1]
        value, vectors = np.linalg.eigh(z.T @ z if is_tall else z @ z.T)
        kept = value > _LEAST
        energy = (error @ z @ vectors[:, kept]) ** 2 / value[kept] if is_tall else (error @ vectors[:, kept]) ** 2
        values.append(value[kept] / 2)
        energies.append(energy)
        spare, left = spare + len(both) - basis.shape[1] - len(energy), left + max(error @ error - energy.sum(), 0.0)
    value, energy = np.concatenate(values), np.concatenate(energies)
    count = max(len(value) + spare, 1)
    # The floor's share of the errors is uniform. The grid is even in the log of its odds, to reach both ends.
    odds = np.geomspace(_LEAST, 1 / _LEAST, priors.WAVE_PEAKS)
    ratio, prior = odds / max(value.sum() / count, _LEAST), odds / (1 + odds) ** 2
    variance = 1 + np.outer(ratio, value)
    noise = (np.sum(energy / variance, axis=1) + left) / count + _LEAST
    nats = -(count * np.log(noise) + np.sum(np.log(variance), axis=1)) / 2 * independent_share(readings, errors)
    posterior = np.exp(nats - nats.max()) * prior / prior.sum()
    gained, posterior = nats.max() - nats[0] + np.log(posterior.sum()), posterior / posterior.sum()
    learnt = posterior @ np.sum(1 - 1 / variance, axis=1) / (2 * changing.shape[1] * len(errors))
    # Few readings hardly tell floor from noise, and only noise would leave the channel right.
    most = np.max(ratio * noise, where=nats > nats.max() - 1 / 2, initial=0.0)
    return _Parted(*map(float, (posterior @ (ratio * noise), posterior @ noise, most, learnt, gained)))
