"""A whole tracked subframe in one call: between the kernels, Python would take as long as they do."""

import numpy as np

from risflow.kernels.jit import a_bool, kernel
from risflow.kernels.ml import kalman
from risflow.kernels.ml.errors import describe
from risflow.kernels.ml.refine import refine
from risflow.kernels.ml.symbols import reduce_symbols

State = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def follow(
    samples: np.ndarray, scale: float, step_s: float, overlap: float, state: State, held: tuple
) -> tuple[State, tuple[np.ndarray, float, float, float], tuple[float, float, float, float, float]]:
    """Predict the filter's `state`, fit the samples with it as the prior, and update it.

    `held` has the least noise variance, and the other arguments of each step. Returns the new state, the result of
    `describe`, and what to judge them by: the noise variance, the data's energy, the residual's, the surprise, and the
    weakest path's strength.
    """
    least, (beams, bs_step, whitener, shape), dynamics, (arrays, bounds, tuning, max_steps), (space, colour, bs) = held
    data, _, energy, reference = reduce_symbols(samples, beams, bs_step, scale, whitener, shape)
    noise = max(reference / (len(whitener) * arrays[1][2] * shape[0] * shape[1]), least)
    mean, spread, gains = kalman.predict(state, step_s, dynamics)
    start, weight = mean[: len(mean) // 2], kalman.prior_weight(spread, noise * overlap)
    x, factors, solved = refine(data, arrays, (start, gains), bounds, (start, weight), tuning, max_steps, a_bool(False))
    _, residual_energy, gains, normal, descent, coupling, gram_inverse = solved
    mean, spread, surprise = kalman.update((mean, spread), weight, (x, normal, descent), noise * overlap)
    weakest = np.inf
    for path in range(len(gains)):
        weakest = min(weakest, (gains[path, 0].real ** 2 + gains[path, 0].imag ** 2) / gram_inverse[path, path].real)
    described = describe((x, factors, gains, coupling, gram_inverse), spread, noise, space, colour, bs)
    return (mean, spread, gains), described, (noise, energy, residual_energy, surprise, weakest)
