"""Error bars from the normal matrix of a fit."""

import numpy as np

from risflow.kernels.jit import kernel
from risflow.kernels.ml.algebra import invert
from risflow.kernels.ml.refine import ARRIVAL, COLUMNS, DELAY, REACH, Factors
from risflow.kernels.ml.responses import line_factors


@kernel
def covariance(normal: np.ndarray, ranges: np.ndarray, noise: float) -> np.ndarray:
    """The covariance of the unknowns. What the data leave open is as uncertain as its range; a fixed one is exact."""
    information = np.empty_like(normal)
    for i in range(len(normal)):
        for j in range(len(normal)):
            information[i, j] = normal[i, j] * (2 / noise)
        row = COLUMNS if i == 0 else (i - 1) % COLUMNS
        information[i, i] += 12 / max(ranges[row, 1] - ranges[row, 0], 1e-15) ** 2
    return invert(information)


@kernel
def gain_variances(coupling: np.ndarray, gram_inverse: np.ndarray, spread: np.ndarray, noise: float) -> np.ndarray:
    """Real plus imaginary variance of each gain: its own, and what the other unknowns' covariance `spread` adds."""
    out = np.empty(len(coupling))
    for path in range(len(coupling)):
        total = noise * gram_inverse[path, path].real
        for i in range(len(spread)):
            for j in range(len(spread)):
                a, b = coupling[path, 0, i], coupling[path, 0, j]
                total += (a.real * b.real + a.imag * b.imag) * spread[i, j]
        out[path] = total
    return out


@kernel
def physical_paths(
    x: np.ndarray,
    linear: tuple[np.ndarray, np.ndarray, np.ndarray],
    spread: np.ndarray,
    noise: float,
    ranges: np.ndarray,
    origins: np.ndarray,
    units: np.ndarray,
    common: tuple[complex, float],
) -> np.ndarray:
    """One row a path: its five parameters in SI units, their standard deviations, and the gain's real part, imaginary
    part and standard deviation.

    `linear` is (gains, coupling, Gram inverse). `origins` says how far each column's phase reference moves for the
    record, and `units` turns the two plane steps into seconds and hertz. `common` is the factor on all gains and its
    relative variance.
    """
    gains, coupling, gram_inverse = linear[0], linear[1].copy(), linear[2]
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
                value, std = angle_of(value * units[column], std * units[column])
            else:
                value, std = value * units[column], std * abs(units[column])
            out[path, column], out[path, COLUMNS + column] = value, std
        gain = gains[path, 0] * common[0] * complex(np.cos(phase), -np.sin(phase))
        out[path, -3], out[path, -2] = gain.real, gain.imag
    variances = gain_variances(coupling, gram_inverse, spread, noise)
    for path in range(len(gains)):
        out[path, -1] = abs(common[0]) * np.sqrt(max(variances[path], 0.0) + abs(gains[path, 0]) ** 2 * common[1])
    return out


@kernel
def angle_of(cosine: float, std: float) -> tuple[float, float]:
    """An angle and its standard deviation from those of its cosine. At the ends the error grows as a square root."""
    cosine = min(max(cosine, -1.0), 1.0)
    return np.arccos(cosine), std / max(np.sqrt(1 - cosine * cosine), np.sqrt(std), 1e-150)


@kernel
def symbol_match(beams: np.ndarray, step: float, matched: np.ndarray) -> tuple[complex, float, complex, float]:
    """How the symbol vector u of this phase step fits `matched`.

    Returns uᴴ·matched / ‖u‖, ‖u‖, and the slope of u by the step, relative to ‖u‖: along u, and its energy across u.
    """
    line = line_factors(beams, np.full(1, step))
    energy, slope_energy, along, inner = 1e-300, 0.0, 0j, 0j
    for b in range(len(matched)):
        energy += abs(line[0, 0, b]) ** 2
        slope_energy += abs(line[0, 1, b]) ** 2
        along += line[0, 0, b].conjugate() * line[0, 1, b]
        inner += line[0, 0, b].conjugate() * matched[b]
    along *= 1 / energy
    return inner * (1 / np.sqrt(energy)), np.sqrt(energy), along, max(slope_energy / energy - abs(along) ** 2, 0.0)


@kernel
def unwhitened_energy(factors: Factors, gains: np.ndarray, colour: np.ndarray) -> float:
    """The model's energy as the combiner delivered it; `colour` is the energy of each whitened stream before."""
    line, ring, delay, doppler = factors
    total = 0.0
    for a in range(len(gains)):
        for b in range(a + 1):
            product = 0j
            for s in range(len(colour)):
                product += colour[s] * line[a, 0, s].conjugate() * line[b, 0, s]
            for mode in (ring, delay, doppler):
                inner = 0j
                for n in range(mode.shape[2]):
                    inner += mode[a, 0, n].conjugate() * mode[b, 0, n]
                product *= inner
            total += (1 if a == b else 2) * (gains[a, 0].conjugate() * gains[b, 0] * product).real
    return total
