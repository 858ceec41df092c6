"""The directions along each axis of a tensor that hold more than noise.

White noise of unit variance in n × c samples has singular values up to √n + √c (Marchenko and Pastur).
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.model.channel import along

ROUNDING = float(np.finfo(np.float32).eps)
"""Of samples in single precision."""


class Subspaces(NamedTuple):
    """A tensor in white noise of unit variance, as `core` along the orthonormal columns of `bases`."""

    core: np.ndarray
    bases: dict[int, np.ndarray]  # by axis
    power: np.ndarray  # of the signal in each sample of the core: a product of one factor for each of those axes
    lost: float  # the signal's energy outside the bases


def energy(values: np.ndarray) -> float:
    """The sum of the squared magnitudes."""
    return float(np.vdot(values, values).real)


def unfolded(tensor: np.ndarray, axis: int) -> np.ndarray:
    """With this axis down the rows."""
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def above_noise(total: float, samples: float) -> float:
    """The energy of so many samples above that of unit noise, or 0 if noise could make it. The margin is doubled, for
    the noise was measured on about as many."""
    return total - samples if total > (math.sqrt(samples) + 2 * priors.EDGE_MARGIN_STD) ** 2 else 0.0


def of(tensor: np.ndarray, axes: tuple[int, ...], expected: np.ndarray | None = None) -> Subspaces | None:
    """Axis by axis, each on what the ones before have kept. None if the tensor holds only noise.

    Where the first axis shows nothing, the signal is still sought along its `expected` orthonormal columns.
    """
    bases, shares, lost = {}, [], 0.0
    for axis in axes:
        rows, columns = (matrix := unfolded(tensor, axis)).shape
        values, vectors = _principal(matrix)
        count = _spike_count(values, rows, columns, 1.0)
        signal, found = _spikes(values[:count], rows, columns)
        rest = rows - count
        # Too weak to be told apart one by one, the other directions may still hold signal together.
        excess = above_noise(values[count:].sum(), rest * (columns - count))
        if rest and excess and rows <= columns:
            found = np.append(found, np.full(rest, (excess + np.sum(signal - found)) / rest))
        elif not count and axis == axes[0] and expected is not None:
            vectors, found = expected, np.ones(expected.shape[1])
        elif not count:
            return None
        else:
            lost += excess + np.sum(signal - found) * rest / rows
        bases[axis] = vectors[:, : len(found)]
        tensor = along(bases[axis].conj().T, tensor, axis)
        shares.append(np.expand_dims(found / found.mean(), [each for each in range(tensor.ndim) if each != axis]))
    if (total := energy(tensor)) <= tensor.size:
        return None
    return Subspaces(tensor, bases, (total / tensor.size - 1) * reduce(np.multiply, shares), float(lost))


def noise_beside(matrix: np.ndarray) -> np.ndarray:
    """What a matrix with a row for each pilot holds outside its strong directions, scaled to the noise's variance."""
    (rows, columns), (values, vectors) = matrix.shape, _principal(matrix)

    def variance(count: int) -> float:
        return max(values[count:].sum(), 0.0) / ((rows - count) * (columns - count))

    # From the middle, which a few strong directions do not move, to the count that agrees with its own noise.
    count = len(values) // 2
    for _ in values:
        count, before = min(_spike_count(values, rows, columns, variance(count)), len(values) - 1), count
        if count == before:
            break
    strong = vectors[:, :count]
    left = matrix - strong @ (strong.conj().T @ matrix)
    # Echoes too weak to stand out alone still gather at short delays, and leave the median delay empty.
    taper = np.hanning(rows + 2)[1:-1, None]
    median = np.median(np.mean(np.abs(np.fft.fft(taper * matrix, axis=0)) ** 2, axis=1)) / energy(taper)
    own = variance(count)
    noise = median if median and above_noise(own / median * matrix.size / 2, matrix.size / 2) else own
    return left * math.sqrt(noise * left.size / (energy(left) or 1.0))


def noise_in(vectors: np.ndarray, values: np.ndarray, z: np.ndarray, columns: int) -> float:
    """Of so many columns that were taken for unit noise: less, if they follow K = E·diag(λ)·Eᴴ as signal does.

    Their energies along E are fitted by p·λ + σ², in reweighted least squares.
    """
    rows = np.sum(np.abs(vectors) ** 2, axis=0) > 1 / 2  # not the background's
    if rows.sum() <= 2:
        return 1.0
    energies = np.sum(np.abs(vectors[:, rows].conj().T @ z) ** 2, axis=1) / columns
    terms = np.column_stack([values[rows] / values.max(), np.ones(len(energies))])
    variance, least = np.full(len(energies), energies.mean()), energies.mean() / np.sqrt(columns * len(energies))
    for _ in range(priors.SPECTRUM_ROUNDS):
        power, noise = np.maximum(np.linalg.lstsq(terms / variance[:, None], energies / variance)[0], (0, least))
        variance = terms @ (power, noise)
    gain = columns * np.sum(np.log(energies.mean() / variance) + 1 - energies / variance)
    # Schwarz's penalty for one more unknown.
    return min(float(noise), 1.0) if gain > np.log(columns * len(energies)) else 1.0


def _principal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values, falling, and their left vectors."""
    if len(matrix) > matrix.shape[1]:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return values**2, vectors
    values, vectors = np.linalg.eigh(matrix @ matrix.conj().T)
    return values[::-1], vectors[:, ::-1]


def _spike_count(values: np.ndarray, rows: int, columns: int, variance: float) -> int:
    edge = variance * (math.sqrt(rows) + math.sqrt(columns) + priors.EDGE_MARGIN_STD) ** 2
    return int(np.count_nonzero(values > max(edge, values[0] * rows * np.finfo(float).eps)))


def _spikes(values: np.ndarray, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The energy e of a signal whose squared singular value is (e + rows)·(e + columns) / e; and the part of e that
    lies along the vector that was found."""
    half = (values - rows - columns) / 2
    signal = half + np.sqrt(half**2 - rows * columns)
    return signal, (signal**2 - rows * columns) / (signal + rows)
