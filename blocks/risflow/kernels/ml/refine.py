"""Levenberg-Marquardt on all paths together. linearise.py names the unknowns."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import solve_free
from risflow.kernels.ml.linearise import COLUMNS, SHARED, Arrays, Factors, Linearised, linearise, path_factors


@kernel
def refine(
    data: np.ndarray,
    arrays: Arrays,
    start: tuple[np.ndarray, np.ndarray],
    bounds: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray],
    tuning: tuple[float, float, float, float],
    max_steps: int,
    free_ring: bool,
) -> tuple[np.ndarray, Factors, Linearised]:
    """Minimise ‖data − model‖² + ridge·‖gains‖² + (x − mean)ᵀ·weight·(x − mean) from `start` = (x, gains).

    `bounds` has a row (low, high, aperture) for each kind of unknown; one whose bounds are equal stays where it starts.
    `prior` is (mean, weight), or empty. `tuning` is (ridge, tolerance, share, noise energy): it ends when a step
    promises less than the tolerance plus that share of the cost above the noise energy.
    The cost that it returns holds the prior's term; the normal matrix and the descent direction are the data's alone.
    """
    trial, trial_gains = start[0].copy(), start[1]
    (mean, weight), (ridge, tolerance, share, noise_energy) = prior, tuning
    unknowns, slots, pilots = len(trial), data.shape[0], data.shape[2]
    free, pull = np.empty(unknowns, np.bool_), np.zeros(unknowns)
    damping, best_cost, promised, on_trust = 1e-6, np.inf, 0.0, False
    for step in range(max_steps + 1):
        trial_factors = path_factors(arrays, trial, pilots, slots, free_ring)
        if on_trust:
            break
        for _ in range(2):
            attempt = linearise(data, trial_factors, trial_gains, bounds, ridge)
            if step > 0 or _distance(trial_gains, attempt[2]) < 1e3 * attempt[0]:
                break
            trial_gains = attempt[2]  # so far from the start that rounding has spoilt the cost
        cost = attempt[0] + _prior_cost(prior, trial, pull)
        if step == 0 or cost < best_cost:
            damping *= 0.1 if best_cost - cost > 0.5 * promised else 2.0
            x, factors, best, best_cost = trial, trial_factors, attempt, cost
            normal, descent = attempt[3].copy(), attempt[4].copy()
            for i in range(len(mean)):
                descent[i] += pull[i]
                for j in range(unknowns):
                    normal[i, j] += weight[i, j]
        else:
            damping = max(10 * damping, 1e-4)
        for i in range(unknowns):
            low, high = bounds[_kind(i), 0], bounds[_kind(i), 1]
            free[i] = low < high and not (x[i] <= low and descent[i] < 0) and not (x[i] >= high and descent[i] > 0)
        move = solve_free(normal, descent, free, damping)
        trial, trial_gains, promised, clipped = x.copy(), best[2].copy(), 0.0, False
        for i in range(unknowns):
            if free[i]:
                low, high = bounds[_kind(i), 0], bounds[_kind(i), 1]
                promised += move[i] * descent[i]
                trial[i] = min(max(x[i] + move[i], low), high)
                clipped = clipped or not low < trial[i] < high
                for a in range(trial_gains.shape[0]):
                    for n in range(trial_gains.shape[1]):
                        trial_gains[a, n] -= best[5][a, n, i] * (trial[i] - x[i])
        enough = tolerance + share * max(best_cost - promised - noise_energy, 0.0)
        if not promised > enough:
            break
        # A step so short that the linear model holds all along it lands where it promises, and need not be checked.
        on_trust = damping < 1e-5 and step < max_steps and not clipped
        on_trust = on_trust and _curvature(move, bounds, best[2], trial_gains) < enough
    if not on_trust:
        return x, factors, (best_cost, best[1], best[2], best[3], best[4], best[5], best[6])
    for i in range(unknowns):
        for j in range(unknowns):
            best[4][i] -= best[3][i, j] * move[j]
    cost = best_cost - promised
    residual_energy = best[1] + cost - _prior_cost(prior, trial, pull) - best[0]
    return trial, trial_factors, (cost, residual_energy, trial_gains, best[3], best[4], best[5], best[6])


@helper
def _kind(unknown: int) -> int:
    return SHARED if unknown == 0 else (unknown - 1) % COLUMNS


@helper
def _prior_cost(prior: tuple[np.ndarray, np.ndarray], x: np.ndarray, pull: np.ndarray) -> float:
    """The prior's term at `x`; `pull` becomes its descent direction."""
    (mean, weight), cost = prior, 0.0
    for i in range(len(mean)):
        pull[i] = 0
        for j in range(len(mean)):
            pull[i] += weight[i, j] * (mean[j] - x[j])
        cost += pull[i] * (mean[i] - x[i])
    return cost


@helper
def _distance(before: np.ndarray, after: np.ndarray) -> float:
    """The squared distance of two sets of gains."""
    total = 0.0
    for a in range(before.shape[0]):
        for n in range(before.shape[1]):
            change = after[a, n] - before[a, n]
            total += change.real**2 + change.imag**2
    return total


@helper
def _curvature(move: np.ndarray, bounds: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """About the energy of what the linear model misses of a step."""
    total = 0.0
    for a in range(len(before)):
        phase = (move[0] * bounds[SHARED, 2]) ** 2
        for column in range(COLUMNS):
            phase += (move[1 + COLUMNS * a + column] * bounds[column, 2]) ** 2
        for n in range(before.shape[1]):
            change = after[a, n] - before[a, n]
            total += phase * (
                change.real**2 + change.imag**2 + phase * (before[a, n].real ** 2 + before[a, n].imag ** 2)
            )
    return total
