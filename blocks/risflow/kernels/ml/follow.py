"""A whole tracked subframe in one call: between the kernels, Python would take as long as they do."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.ml import kalman
from risflow.kernels.ml.factors import Model, Plan
from risflow.kernels.ml.readout import Errors, Readout, describe, strengths
from risflow.kernels.ml.refine import Tuning, refine
from risflow.kernels.ml.symbols import Frame, project


class Held(NamedTuple):
    """What stays as the last look left it."""

    frame: Frame
    reference: np.ndarray
    reference_weight: float  # takes the reference's energy to the noise variance
    least_noise: float
    model: Model
    plan: Plan
    tuning: Tuning
    dynamics: kalman.Dynamics
    readout: Readout
    misfit: Errors  # adds to the filter's errors


class Measured(NamedTuple):
    """What to judge a followed subframe by."""

    noise: float
    energy: float
    residual_energy: float
    coloured_energy: float  # of the model
    surprise: float
    weakest: float  # how far the cost would rise without the weakest path


@kernel
def follow(
    samples: np.ndarray, scale: float, gain_unit: float, step_s: float, overlap: float, state: kalman.State, held: Held
) -> tuple[kalman.State, np.ndarray, Measured]:
    """Predict the filter's `state`, fit the samples with it as the prior, update it, and `describe` the result."""
    projection = project(samples, held.model.basis, held.reference, scale, held.frame)
    noise = max(projection.reference_energy * held.reference_weight, held.least_noise)
    state = kalman.predict(state, step_s, held.dynamics)
    prior = kalman.prior_of(state, noise * overlap)
    fit = refine(projection.data, held.model, held.plan, state.rows, state.gains, prior, held.tuning)
    state, surprise = kalman.update(state, prior, fit, noise * overlap)
    errors, weakest = Errors(held.misfit.covariance.copy(), held.misfit.gain_noise.copy()), np.inf
    for i in range(len(errors.covariance)):
        for j in range(len(errors.covariance)):
            errors.covariance[i, j] += state.covariance[i, j]
    for path, strength in enumerate(strengths(state.gains, fit.system.gram_inverse)):
        errors.gain_noise[path], weakest = errors.gain_noise[path] + noise, min(weakest, strength)
    numbers, coloured = describe(fit, errors, held.readout, gain_unit)
    energy = 0.0
    for each in projection.energies:
        energy += each
    return state, numbers, Measured(noise, energy, fit.system.residual_energy, coloured, surprise, weakest)
