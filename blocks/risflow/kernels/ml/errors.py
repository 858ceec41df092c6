"""Error bars from the normal matrix of a fit."""

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.algebra import invert
from risflow.kernels.ml.linearise import ARRIVAL, COLUMNS, DELAY, REACH, Factors


@kernel
def uncertainty(
    normal: np.ndarray, coupling: np.ndarray, gram_inverse: np.ndarray, ranges: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the unknowns, and each gain's variance. What the data leave open, its range bounds."""
    information = np.empty((len(normal), len(normal)))
    for i in range(len(normal)):
        for j in range(len(normal)):
            information[i, j] = normal[i, j] * (2 / noise)
        row = COLUMNS if i == 0 else (i - 1) % COLUMNS
        information[i, i] += 12 / max(ranges[row, 1] - ranges[row, 0], 1e-15) ** 2
    spread = invert(information)
    return spread, _gain_variances(coupling, gram_inverse, spread, noise)


@helper
def _gain_variances(coupling: np.ndarray, gram_inverse: np.ndarray, spread: np.ndarray, noise: float) -> np.ndarray:
    """Real plus imaginary variance of each gain: its own, and what the other unknowns' covariance `spread` adds."""
    out = np.empty(len(coupling))
    for path in range(len(coupling)):
        total = noise * gram_inverse[path, path].real
        for i in range(coupling.shape[2]):
            for j in range(coupling.shape[2]):
                a, b = coupling[path, 0, i], coupling[path, 0, j]
                total += (a.real * b.real + a.imag * b.imag) * spread[i, j]
        out[path] = total
    return out


@kernel
def describe(
    fit: tuple[np.ndarray, Factors, np.ndarray, np.ndarray, np.ndarray],
    spread: np.ndarray,
    noise: float,
    space: tuple[np.ndarray, np.ndarray, np.ndarray],
    colour: np.ndarray,
    bs: tuple[float, float, complex, float],
) -> tuple[np.ndarray, float, float, float]:
    """The paths in SI units; the angle at the BS and its standard deviation; the paths' energy before whitening.

    A path's row holds its five parameters, their standard deviations, and the gain's real part, imaginary part and
    standard deviation. `fit` is (x, factors, gains, coupling, Gram inverse), and `spread` starts with the covariance of
    x. `space` is (ranges, how far each column's phase reference moves for the record, the factors to SI units).
    `bs` is the phase step at the BS, its variance, the factor on all gains, and that factor's relative variance.
    """
    x, (ranges, origins, units), common = fit[0], space, bs[2:]
    gains, coupling, gram_inverse = fit[2], fit[3].copy(), fit[4]
    out = np.empty((len(gains), 2 * COLUMNS + 3))
    for path in range(len(gains)):
        phase = 0.0
        for column in range(COLUMNS):
            at = 1 + COLUMNS * path + column
            value, std = x[at], np.sqrt(max(spread[at, at], 0.0))
            phase += origins[column] * value
            coupling[path, 0, at] += 1j * origins[column] * gains[path, 0]
            start = (ranges[column, 0] + ranges[column, 1]) / 2 - np.pi
            if column == DELAY:  # a delay of zero that noise has pushed below its range must not wrap to the far end
                start += min(4 * std, 0.05)
            if column != REACH:
                value = start + (value - start) % (2 * np.pi)
            if column in (ARRIVAL, REACH):
                value, std = _angle_of(value * units[column], std * units[column])
            else:
                value, std = value * units[column], std * abs(units[column])
            out[path, column], out[path, COLUMNS + column] = value, std
        gain = gains[path, 0] * common[0] * complex(np.cos(phase), -np.sin(phase))
        out[path, -3], out[path, -2] = gain.real, gain.imag
    variances = _gain_variances(coupling, gram_inverse, spread, noise)
    for path in range(len(gains)):
        out[path, -1] = abs(common[0]) * np.sqrt(max(variances[path], 0.0) + abs(gains[path, 0]) ** 2 * common[1])
    bs_aod_rad, bs_std = _angle_of(bs[0] / np.pi, np.sqrt(bs[1]) / np.pi)
    return out, bs_aod_rad, bs_std, _unwhitened_energy(fit[1], gains, colour)


@helper
def _angle_of(cosine: float, std: float) -> tuple[float, float]:
    """An angle and its standard deviation from those of its cosine. At the ends the error grows as a square root."""
    cosine = min(max(cosine, -1.0), 1.0)
    return np.arccos(cosine), std / max(np.sqrt(1 - cosine * cosine), np.sqrt(std), 1e-150)


@helper
def _unwhitened_energy(factors: Factors, gains: np.ndarray, colour: np.ndarray) -> float:
    """The model's energy as the combiner delivered it; `colour` undoes the whitening."""
    line, ring, delay, doppler = factors
    total, coloured = 0.0, np.zeros((len(gains), len(colour)), np.complex128)
    for a in range(len(gains)):
        for s in range(len(colour)):
            for r in range(line.shape[2]):
                coloured[a, s] += colour[s, r] * line[a, 0, r]
        for b in range(a + 1):
            product = 0j
            for s in range(len(colour)):
                product += coloured[a, s].conjugate() * coloured[b, s]
            for mode in (ring, delay, doppler):
                inner = 0j
                for n in range(mode.shape[2]):
                    inner += mode[a, 0, n].conjugate() * mode[b, 0, n]
                product *= inner
            total += (1 if a == b else 2) * (gains[a, 0].conjugate() * gains[b, 0] * product).real
    return total
