"""One-dimensional two-stage searches: an FFT gives the coarse grid, Nelder-Mead polishes its best peaks."""

import math

import numpy as np

from risflow.kernels.peak_search import climb
from risflow.model.scenario import Range

# A few random beams make a response whose direction turns quickly wherever its length is small.
LINE_OVERSAMPLING = 16
_TONE_OVERSAMPLING = 4
_TONE_GRID_LOSS = 0.1


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows at unit length, complex128. A row of zeros stays."""
    rows = np.ascontiguousarray(matrix, np.complex128)
    parts = rows.view(np.float64)
    return rows * (1 / np.sqrt(np.maximum(np.einsum("ij,ij->i", parts, parts), 1e-300)))[:, None]


def real_modes(with_cosine: np.ndarray, with_sine: np.ndarray) -> np.ndarray:
    """Two complex (S, I) sets of coefficients in the form that the search kernels take."""
    modes = np.empty((2, len(with_cosine), 2, with_cosine.shape[1]))
    modes[0, :, 0], modes[1, :, 0] = with_cosine.real, with_cosine.imag
    modes[0, :, 1], modes[1, :, 1] = with_sine.real, with_sine.imag
    return modes.reshape(-1, 2, with_cosine.shape[1])


class _Grid:
    """The bins of an FFT that cover a range of ω. A range of a whole turn has no edges."""

    def __init__(self, bounds: Range, least_size: float, peaks: int) -> None:
        self.size = 2 ** math.ceil(math.log2(max(least_size, 8)))
        self.step = 2 * math.pi / self.size
        self.low, self.peaks = bounds[0], peaks
        self.whole_turn = bounds[1] - bounds[0] > 2 * math.pi - 1e-9
        self.edges = (-1e9, 1e9) if self.whole_turn else (float(bounds[0]), float(bounds[1]))
        numbers = np.arange(round(bounds[0] / self.step), round(bounds[1] / self.step) + 1)
        self.bins = numbers % self.size
        self.points = (numbers * self.step).clip(*self.edges)[:, None]

    def polish(self, scores: np.ndarray, loss: float, modes: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
        found = np.zeros(1)
        scores = scores.astype(np.float32)
        score = climb(scores, self.points, self.step, loss, self.peaks, modes, targets, *self.edges, 0.0, found)
        return (self.low + (found[0] - self.low) % (2 * math.pi) if self.whole_turn else found[0]), score


class ToneSearch:
    """Finds the ω at which exp(j·n·ω) best matches a vector: a delay or a Doppler."""

    def __init__(self, length: int, bounds: Range, peaks: int) -> None:
        self._grid = _Grid(bounds, _TONE_OVERSAMPLING * length, peaks)
        self._modes = np.empty((0, 2, length))

    def each(self, factor: np.ndarray) -> np.ndarray:
        """One ω for each column."""
        grid, targets = self._grid, unit_rows(factor.T)
        scores = np.abs(np.fft.fft(targets, grid.size)[:, grid.bins]) ** 2 / len(factor)
        return np.array(
            [grid.polish(row, _TONE_GRID_LOSS, self._modes, targets[i : i + 1])[0] for i, row in enumerate(scores)]
        )


class BeamSearch:
    """Finds the ω at which the response Σ_n harmonics[:, n]·exp(j·n·ω) best matches a vector, up to scale."""

    def __init__(self, harmonics: np.ndarray, bounds: Range, peaks: int, grid_size: float, grid_loss: float) -> None:
        self._grid, self._loss = _Grid(bounds, grid_size, peaks), grid_loss
        self._modes = real_modes(harmonics, 1j * harmonics)
        self._matched = unit_rows(np.fft.ifft(harmonics, self._grid.size)[:, self._grid.bins].T).conj().T

    def each(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column its ω, and the share of its energy that lies along the response there."""
        targets = unit_rows(factor.T)
        scores = np.abs(targets @ self._matched) ** 2
        found = [self._grid.polish(row, self._loss, self._modes, targets[i : i + 1]) for i, row in enumerate(scores)]
        omegas, shares = np.array(found).T
        return omegas, shares

    def common(self, columns: np.ndarray) -> float:
        """The one ω that gathers the most energy of all the columns."""
        targets = unit_rows(columns.T.reshape(1, -1)).reshape(-1, len(columns))
        scores = (np.abs(targets @ self._matched) ** 2).sum(axis=0)
        return self._grid.polish(scores, self._loss, self._modes, targets)[0]
