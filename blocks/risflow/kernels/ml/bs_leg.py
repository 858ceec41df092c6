"""The angle at the BS. The symbol mode parts from the others, so given them a search along it is the joint optimum."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.linearise import Factors, spatial_signatures
from risflow.kernels.ml.peaks import Line, line_peak
from risflow.kernels.ml.responses import line_factors
from risflow.kernels.ml.symbols import match_symbols


@helper
def _symbol_match(beams: np.ndarray, step: float, matched: np.ndarray) -> tuple[complex, float, complex, float]:
    """How the symbol vector u of this phase step fits `matched`.

    Returns uᴴ·matched / ‖u‖, ‖u‖, and the slope of u by the step, relative to ‖u‖: along u, and its energy across u.
    """
    line = line_factors(beams, np.full(1, step))
    energy, slope_energy, along, inner = 1e-300, 0.0, 0j, 0j
    for b in range(len(beams)):
        energy += abs(line[0, 0, b]) ** 2
        slope_energy += abs(line[0, 1, b]) ** 2
        along += line[0, 0, b].conjugate() * line[0, 1, b]
        inner += line[0, 0, b].conjugate() * matched[0, b]
    along *= 1 / energy
    return inner * (1 / np.sqrt(energy)), np.sqrt(energy), along, max(slope_energy / energy - abs(along) ** 2, 0.0)


@kernel
def fit_bs_leg(
    received: tuple[np.ndarray, np.ndarray, np.ndarray],
    bs: Line,
    model: tuple[Factors, np.ndarray],
    levels: tuple[float, float, float],
    known: tuple[float, float],
) -> tuple[float, float, complex, float, complex, float, float]:
    """Seek the phase step along the BS array with the fitted paths as the matched filter, and fuse it with the `known`
    (step, variance) unless the two contradict each other.

    `received` is (samples, whitener, the vectors that they were projected on). `levels` is (the samples' scale, the
    energy of the fitted paths, the noise variance).

    Returns the step and its variance; the factor that takes a gain fitted at that step to the record's, and its
    relative variance; how the gains change from the step of the projection to this one; the energy along the paths
    that no step explains; and the energy that the projection missed.
    """
    (samples, whitener, vectors), (scale, fitted, noise), (factors, gains) = received, levels, model
    spatial = spatial_signatures(factors[0], factors[1], gains)
    matched = match_symbols(samples, whitener, spatial, factors[2], factors[3])
    energy, projected = 0.0, 0j
    for b in range(len(samples)):
        matched[0, b] *= scale / fitted
        energy += abs(matched[0, b]) ** 2
        projected += vectors[0, b].conjugate() * matched[0, b]
    step, explained = line_peak(bs, matched)
    variance = 1 / (2 * _symbol_match(bs[0], step, matched)[3] * fitted / noise + 1 / np.pi**2)
    gap = (known[0] - step + np.pi) % (2 * np.pi) - np.pi
    if gap**2 < 25 * (variance + known[1]) < np.inf:
        share = variance / (variance + known[1])
        step, variance = step + share * gap, share * known[1]
    inner, norm, along, _ = _symbol_match(bs[0], step, matched)
    refitted, middle = inner * projected.conjugate() * (1 / (abs(projected) ** 2 + 1e-300)), (bs[0].shape[1] - 1) / 2
    factor = complex(np.cos(step * middle), -np.sin(step * middle)) * (1 / norm)
    unexplained, unprojected = (energy - explained) * fitted, (explained - abs(projected) ** 2) * fitted
    return step, variance, factor, abs(along + 1j * middle) ** 2 * variance, refitted, unexplained, unprojected
