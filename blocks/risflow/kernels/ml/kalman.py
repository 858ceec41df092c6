"""A Kalman filter over all unknowns of the fit, then their rates of change. The likelihood fit is its update step."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import invert, multiply, solve_free
from risflow.kernels.ml.linearise import COLUMNS, DELAY, DOPPLER


@helper
def _advance_rows(matrix: np.ndarray, step_s: float, drift: float) -> None:
    """Apply the transition to the rows: each unknown moves at its rate, and the delay with the Doppler as well."""
    size = len(matrix) // 2
    for i in range(size):
        for j in range(matrix.shape[1]):
            matrix[i, j] += step_s * matrix[size + i, j]
    for delay in range(1 + DELAY, size, COLUMNS):
        doppler = delay + DOPPLER - DELAY
        for j in range(matrix.shape[1]):
            matrix[delay, j] += drift * step_s * (matrix[doppler, j] - 0.5 * step_s * matrix[size + doppler, j])


@kernel
def predict(
    state: tuple[np.ndarray, np.ndarray, np.ndarray], step_s: float, dynamics: tuple[float, float, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state (mean, covariance, gains) `step_s` later.

    `dynamics` is the delay's rate for a unit of Doppler, the slot period, and the variance a second that each kind of
    unknown and its rate gain, (2, 6).
    """
    (mean, spread, gains), (drift, slot_period_s, walks) = state, dynamics
    turned = gains.copy()
    for path in range(len(gains)):
        phase = mean[1 + COLUMNS * path + DOPPLER] * step_s / slot_period_s
        turned[path, 0] *= complex(np.cos(phase), np.sin(phase))
    size = len(mean) // 2
    moved, half = mean.copy(), spread.copy()
    _advance_rows(moved.reshape(2 * size, 1), step_s, drift)
    _advance_rows(half, step_s, drift)
    out = np.empty((2 * size, 2 * size))
    for i in range(2 * size):
        for j in range(2 * size):
            out[i, j] = half[j, i]
    _advance_rows(out, step_s, drift)
    for i in range(size):
        kind = COLUMNS if i == 0 else (i - 1) % COLUMNS
        out[i, i] += walks[0, kind] * step_s + walks[1, kind] * step_s**3 / 3
        out[i, size + i] += walks[1, kind] * step_s**2 / 2
        out[size + i, i] += walks[1, kind] * step_s**2 / 2
        out[size + i, size + i] += walks[1, kind] * step_s
    return moved, out, turned


@kernel
def prior_weight(spread: np.ndarray, noise: float) -> np.ndarray:
    """The state's knowledge of the unknowns, as the weight of a prior in the fit's cost."""
    size = len(spread) // 2
    scaled = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            scaled[i, j] = spread[i, j] * (2 / noise)
    return invert(scaled)


@kernel
def update(
    state: tuple[np.ndarray, np.ndarray],
    weight: np.ndarray,
    fit: tuple[np.ndarray, np.ndarray, np.ndarray],
    noise: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The state after a fit (x, normal, descent) made under `weight`, and how much the data disagree with the prior.

    The disagreement is what the cost would fall by without the prior, scaled to be chi-square.
    """
    (mean, spread), (x, normal, descent) = state, fit
    size = len(x)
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
            across[i, j] = spread[i, size + j] * (2 / noise)
    fitted = invert(information)
    lever = multiply(weight, across)  # how each rate follows each unknown
    fitted_across = multiply(fitted, lever)
    new_mean, new = mean.copy(), spread.copy()
    for i in range(size):
        new_mean[i] = x[i]
        for j in range(size):
            new_mean[size + j] += lever[i, j] * (x[i] - mean[i])
            new[i, j] = 0.5 * (fitted[i, j] + fitted[j, i])
            new[i, size + j] = new[size + j, i] = fitted_across[i, j]
            across[j, i] = fitted_across[i, j] - spread[i, size + j]
    change = multiply(across, lever)
    for i in range(size):
        for j in range(size):
            new[size + i, size + j] = spread[size + i, size + j] + 0.5 * (change[i, j] + change[j, i])
    return new_mean, new, surprise * 2 / noise
