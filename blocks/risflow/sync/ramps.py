"""A carrier offset is a phase ramp over time, and a delay is one over frequency. Both are found from correlations."""

from typing import NamedTuple

import numpy as np

_NEWTON_STEPS = 3
_LOADING = 1e-3  # of a covariance's mean diagonal, so that it has an inverse without noise too


class Peak(NamedTuple):
    """The best slope in turns for each unit of lag, the energy that it gathers, and how sharply that falls off."""

    turns: float
    height: float
    curvature: float


def lag_sums(matrix: np.ndarray) -> np.ndarray:
    """The sum of each diagonal from the main one down; of a Hermitian matrix, they tell the rest."""
    size = len(matrix)
    padded = np.zeros((2 * size + 1) * size, complex)
    padded[: 2 * size * size].reshape(size, 2 * size)[:, :size] = matrix.T
    sums = padded.reshape(size, 2 * size + 1)[:, :size].sum(axis=0)
    sums[0] /= 2
    return sums


def best_ramp(lags: np.ndarray, sums: np.ndarray, low: float, high: float) -> Peak:
    """The slope between `low` and `high` at which 2·Re Σ sums·exp(−j2π·slope·lags) is greatest."""
    rates = 2 * np.pi * lags
    grid = np.linspace(low, high, 3 + 2 * int(6 * (high - low) * lags.max()))
    turns = grid[(np.exp(-1j * np.outer(grid, rates)) @ sums).real.argmax()]
    for _ in range(_NEWTON_STEPS):
        terms = 2 * sums * np.exp(-1j * turns * rates)
        curvature = terms.real @ rates**2
        if curvature > 0:
            turns = min(max(turns + terms.imag @ rates / curvature, low), high)
    return Peak(float(turns), float(terms.real.sum()), float(curvature))


def inverse(covariance: np.ndarray) -> np.ndarray:
    """Of a covariance that may be singular."""
    size = len(covariance)
    return np.linalg.inv(covariance + (_LOADING * covariance.trace().real / size + 1e-30) * np.eye(size))


def ramp_between(before: np.ndarray, after: np.ndarray, reach: float) -> Peak:
    """The ramp of at most `reach` turns an index that most likely turned one covariance into the other.

    Only the span of the paths counts, and not their phases, so paths that beat against each other do not move it.
    """
    return best_ramp(np.arange(len(before)), lag_sums(-after * inverse(before).T), -reach, reach)
