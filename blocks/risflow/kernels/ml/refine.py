"""Levenberg-Marquardt on all paths together. Start with its slow twin in estimation/ml/reference."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import solve_free
from risflow.kernels.ml.factors import COLUMNS, HIGH, LOW, SWING, Factors, Model, Plan, path_factors, role_of
from risflow.kernels.ml.linearise import Linearised, jacobian_of, linearise


class Prior(NamedTuple):
    """It adds (x − mean)ᵀ·weight·(x − mean) to the cost. Both may be empty."""

    mean: np.ndarray
    weight: np.ndarray


NO_PRIOR = Prior(np.empty(0), np.empty((0, 0)))


class Tuning(NamedTuple):
    """A fit ends when a step promises less than `tolerance`, plus `rough` times the cost above `noise_energy`."""

    ridge: float
    tolerance: float
    rough: float
    noise_energy: float
    max_steps: int
    to_beat: float  # a trial is given up once `hope` more steps like its next would not take its cost below this
    hope: float
    is_last: bool  # then nobody will look at the residual, and the factors may lag by a last tiny step


class Refined(NamedTuple):
    """The cost holds the prior's term; the normal matrix and the descent direction are the data's alone."""

    rows: np.ndarray
    unknowns: np.ndarray  # the flat positions in `rows` of those that were free
    factors: Factors
    system: Linearised
    passes: int  # over the data


@kernel
def refine(
    data: np.ndarray, model: Model, plan: Plan, rows: np.ndarray, gains: np.ndarray, prior: Prior, tuning: Tuning
) -> Refined:
    """Minimise ‖data − model‖² + ridge·‖gains‖² and the prior's term, from these rows and gains."""
    bs_paths, trial, trial_gains = len(rows) - len(gains), rows.copy(), gains
    jacobian = jacobian_of(plan, len(rows), bs_paths, len(model.frequency_ratios))
    where, size = jacobian.unknowns, len(jacobian.unknowns)
    free, pull, limits = np.empty(size, np.bool_), np.zeros(size), np.empty((size, 3))
    for i in range(size):
        for side in range(3):
            limits[i, side] = plan.bounds[role_of(where[i] // COLUMNS, bs_paths), where[i] % COLUMNS, side]
    damping, best_cost, promised, on_trust, passes = 1e-6, np.inf, 0.0, False, 0
    for step in range(tuning.max_steps + 1):
        if on_trust and tuning.is_last:
            break
        trial_factors = path_factors(model, plan.ris_slopes, trial, bs_paths)
        if on_trust:
            break
        for _ in range(2):
            attempt, passes = linearise(data, trial_factors, jacobian, trial_gains, tuning.ridge), passes + 1
            if step > 0 or _distance(trial_gains, attempt.gains) < 1e3 * attempt.cost:
                break
            trial_gains = attempt.gains  # so far from the start that rounding has spoilt the cost
        cost = attempt.cost + _prior_cost(prior, trial, where, pull)
        if step == 0 or cost < best_cost:
            damping *= 0.1 if best_cost - cost > 0.5 * promised else 2.0
            rows, factors, best, best_cost = trial, trial_factors, attempt, cost
            normal, descent = attempt.normal.copy(), attempt.descent.copy()
            for i in range(len(prior.mean)):
                descent[i] += pull[i]
                for j in range(size):
                    normal[i, j] += prior.weight[i, j]
        else:
            damping = max(10 * damping, 1e-4)
        for i in range(size):
            value = rows.flat[where[i]]
            free[i] = not (
                (value <= limits[i, LOW] and descent[i] < 0) or (value >= limits[i, HIGH] and descent[i] > 0)
            )
        move = solve_free(normal, descent, free, damping)
        trial, trial_gains, promised, clipped = rows.copy(), best.gains.copy(), 0.0, False
        for i in range(size):
            if free[i]:
                value = rows.flat[where[i]]
                promised += move[i] * descent[i]
                trial.flat[where[i]] = moved = min(max(value + move[i], limits[i, LOW]), limits[i, HIGH])
                clipped = clipped or not limits[i, LOW] < moved < limits[i, HIGH]
                for a in range(trial_gains.shape[0]):
                    for n in range(trial_gains.shape[1]):
                        trial_gains[a, n] -= best.coupling[a, n, i] * (moved - value)
        enough = tuning.tolerance + tuning.rough * max(best_cost - promised - tuning.noise_energy, 0.0)
        if not promised > enough or step == tuning.max_steps:
            break
        if step >= 2 and best_cost - tuning.hope * promised > tuning.to_beat:
            break
        # A step so short that the linear model holds all along it lands where it promises, and need not be checked.
        on_trust = (
            damping < 1e-5 and not clipped and _curvature(move, where, limits, bs_paths, best, trial_gains) < enough
        )
    residual_energy, gains = best.residual_energy, best.gains
    if on_trust:
        for i in range(size):
            for j in range(size):
                best.descent[i] -= best.normal[i, j] * move[j]
        rows, factors, gains, best_cost = trial, trial_factors, trial_gains, best_cost - promised
        residual_energy += best_cost - _prior_cost(prior, trial, where, pull) - best.cost
    system = Linearised(best_cost, residual_energy, gains, best.normal, best.descent, best.coupling, best.gram_inverse)
    return Refined(rows, where, factors, system, passes)


@helper
def _prior_cost(prior: Prior, rows: np.ndarray, where: np.ndarray, pull: np.ndarray) -> float:
    """The prior's term; `pull` becomes its descent direction."""
    gap, cost = np.empty(len(prior.mean)), 0.0
    for i in range(len(gap)):
        gap[i] = prior.mean[i] - rows.flat[where[i]]
    for i in range(len(gap)):
        pull[i] = 0
        for j in range(len(gap)):
            pull[i] += prior.weight[i, j] * gap[j]
        cost += pull[i] * gap[i]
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
def _curvature(
    move: np.ndarray, where: np.ndarray, limits: np.ndarray, bs_paths: int, before: Linearised, gains: np.ndarray
) -> float:
    """About the energy of what the linear model misses of a step that ends at these gains."""
    total = 0.0
    for a in range(len(gains)):
        phase = 0.0
        for i in range(len(move)):
            if where[i] // COLUMNS < bs_paths or where[i] // COLUMNS == bs_paths + a:
                phase += (move[i] * limits[i, SWING]) ** 2
        for n in range(gains.shape[1]):
            old, change = before.gains[a, n], gains[a, n] - before.gains[a, n]
            total += phase * (change.real**2 + change.imag**2 + phase * (old.real**2 + old.imag**2))
    return total
