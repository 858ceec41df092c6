"""A Kalman filter over all unknowns of the fit, then their rates of change. The likelihood fit is its update step."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import invert, multiply, solve_free
from risflow.kernels.ml.factors import DOPPLER
from risflow.kernels.ml.refine import Prior, Refined


class State(NamedTuple):
    """The filter's mean and covariance of x and then its rates, and the fit that x is part of."""

    mean: np.ndarray
    covariance: np.ndarray
    rows: np.ndarray
    gains: np.ndarray


class Dynamics(NamedTuple):
    """How each entry of x changes."""

    unknowns: np.ndarray  # their flat positions in the rows
    walks: np.ndarray  # the variance that each gains in a second
    rate_walks: np.ndarray  # the same of its rate
    dopplers: np.ndarray  # for a delay, the entry of the Doppler that drives it; otherwise −1
    carrier_hz: float


@helper
def _advance_rows(matrix: np.ndarray, step_s: float, dynamics: Dynamics) -> None:
    """Apply the transition to the rows: each unknown moves at its rate, and a delay by −f_d/f_c as well."""
    size, drift = len(matrix) // 2, -step_s / dynamics.carrier_hz
    for i in range(size):
        for j in range(matrix.shape[1]):
            matrix[i, j] += step_s * matrix[size + i, j]
    for i in range(size):
        doppler = dynamics.dopplers[i]
        if doppler >= 0:
            for j in range(matrix.shape[1]):
                matrix[i, j] += drift * (matrix[doppler, j] - 0.5 * step_s * matrix[size + doppler, j])


@kernel
def predict(state: State, step_s: float, dynamics: Dynamics) -> State:
    """The state `step_s` later."""
    rows, gains, size = state.rows.copy(), state.gains.copy(), len(state.mean) // 2
    for path in range(len(gains)):
        phase = 2 * np.pi * rows[len(rows) - len(gains) + path, DOPPLER] * step_s
        gains[path, 0] *= complex(np.cos(phase), np.sin(phase))
    mean, half = state.mean.copy(), state.covariance.copy()
    _advance_rows(mean.reshape(2 * size, 1), step_s, dynamics)
    _advance_rows(half, step_s, dynamics)
    out = np.empty((2 * size, 2 * size))
    for i in range(2 * size):
        for j in range(2 * size):
            out[i, j] = half[j, i]
    _advance_rows(out, step_s, dynamics)
    for i in range(size):
        rows.flat[dynamics.unknowns[i]], rate_walk = mean[i], dynamics.rate_walks[i]
        out[i, i] += dynamics.walks[i] * step_s + rate_walk * step_s**3 / 3
        out[i, size + i] += rate_walk * step_s**2 / 2
        out[size + i, i] += rate_walk * step_s**2 / 2
        out[size + i, size + i] += rate_walk * step_s
    return State(mean, out, rows, gains)


@kernel
def prior_of(state: State, noise: float) -> Prior:
    """The state's knowledge of the unknowns, as a term in the fit's cost."""
    size = len(state.mean) // 2
    scaled = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            scaled[i, j] = state.covariance[i, j] * (2 / noise)
    return Prior(state.mean[:size], invert(scaled))


@kernel
def update(state: State, prior: Prior, fit: Refined, noise: float) -> tuple[State, float]:
    """The state after a fit that was made under its `prior`, and how much the data disagree with that.

    The disagreement is what the cost would fall by without the prior, scaled to be chi-square.
    """
    mean, covariance, weight, normal, descent = (
        state.mean,
        state.covariance,
        prior.weight,
        fit.system.normal,
        fit.system.descent,
    )
    size = len(descent)
    x = np.empty(size)
    for i in range(size):
        x[i] = fit.rows.flat[fit.unknowns[i]]
    information, across = np.empty((size, size)), np.empty((size, size))
    free = np.empty(size, np.bool_)
    for i in range(size):
        free[i] = True
    surprise = 0.0
    unheld = solve_free(normal, descent, free, 1e-9)
    for i in range(size):
        surprise += unheld[i] * descent[i]
        for j in range(size):
            surprise += (x[i] - mean[i]) * weight[i, j] * (x[j] - mean[j])
            information[i, j] = (normal[i, j] + weight[i, j]) * (2 / noise)
            across[i, j] = covariance[i, size + j] * (2 / noise)
    fitted = invert(information)
    lever = multiply(weight, across)  # how each rate follows each unknown
    fitted_across = multiply(fitted, lever)
    new_mean, new = mean.copy(), covariance.copy()
    for i in range(size):
        new_mean[i] = x[i]
        for j in range(size):
            new_mean[size + j] += lever[i, j] * (x[i] - mean[i])
            new[i, j] = 0.5 * (fitted[i, j] + fitted[j, i])
            new[i, size + j] = new[size + j, i] = fitted_across[i, j]
            across[j, i] = fitted_across[i, j] - covariance[i, size + j]
    change = multiply(across, lever)
    for i in range(size):
        for j in range(size):
            new[size + i, size + j] = covariance[size + i, size + j] + 0.5 * (change[i, j] + change[j, i])
    return State(new_mean, new, fit.rows, fit.system.gains), surprise * 2 / noise
