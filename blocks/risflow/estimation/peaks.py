"""One-dimensional two-stage searches: an FFT gives the coarse grid, Nelder-Mead polishes its best peaks."""

import math

import numpy as np

from risflow.kernels.peak_search import climb
from risflow.model.scenario import Range

# A few random beams make a response whose direction turns quickly wherever its length is small.
LINE_OVERSAMPLING = 16
NO_EDGES = (-1e9, 1e9)
_TONE_OVERSAMPLING = 4
_TONE_GRID_LOSS = 0.1


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """The rows at unit length, complex128. A row of zeros stays."""
    rows = np.ascontiguousarray(matrix, np.complex128)
    parts = rows.view(np.float64)
    return rows * (1 / np.sqrt(np.maximum(np.einsum("ij,ij->i", parts, parts), 1e-300)))[:, None]


def real_modes(with_cosine: np.ndarray, with_sine: np.ndarray) -> np.ndarray:
    """Two complex (S, I) sets of coefficients in the form that the search kernels take."""
    modes = np.empty((2, len(with_cosine), 2, with_cosine.shape[1]), np.float32)
    modes[0, :, 0], modes[1, :, 0] = with_cosine.real, with_cosine.imag
    modes[0, :, 1], modes[1, :, 1] = with_sine.real, with_sine.imag
    return modes.reshape(-1, 2, with_cosine.shape[1])


class Grid:
    """The bins of an FFT that cover a range of ω. A range of a whole turn has no edges."""

    def __init__(self, bounds: Range, least_size: float, loss: float, peaks: int) -> None:
        self.size = 2 ** math.ceil(math.log2(max(least_size, 8)))
        step = 2 * math.pi / self.size
        self._low, self._whole_turn = bounds[0], bounds[1] - bounds[0] > 2 * math.pi - 1e-9
        edges = NO_EDGES if self._whole_turn else (float(bounds[0]), float(bounds[1]))
        numbers = np.arange(round(bounds[0] / step), round(bounds[1] / step) + 1)
        self.bins = numbers % self.size
        self._points = (numbers * step).clip(*edges)[:, None]
        self._search = step, loss, peaks, *edges, 0.0

    def climb(self, inner: np.ndarray, modes: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each set of targets' ω, and the share of its energy that lies along the response there."""
        found, shares = climb(np.ascontiguousarray(inner, np.complex64), self._points, modes, targets, self._search)
        omegas = found[:, 0]
        return self._low + (omegas - self._low) % (2 * math.pi) if self._whole_turn else omegas, shares


class ToneSearch:
    """Finds the ω at which exp(j·n·ω) best matches a vector: a delay or a Doppler."""

    def __init__(self, length: int, bounds: Range, peaks: int) -> None:
        self._grid = Grid(bounds, _TONE_OVERSAMPLING * length, _TONE_GRID_LOSS, peaks)
        self._modes = np.empty((0, 2, length), np.float32)

    def each(self, factor: np.ndarray) -> np.ndarray:
        """One ω for each column."""
        targets = unit_rows(factor.T)[:, None]
        inner = np.fft.fft(targets, self._grid.size)[..., self._grid.bins] * len(factor) ** -0.5
        return self._grid.climb(inner, self._modes, targets)[0]


class BeamSearch:
    """Finds the ω at which the response Σ_n harmonics[:, n]·exp(j·n·ω) best matches a vector, up to scale."""

    def __init__(self, harmonics: np.ndarray, grid: Grid) -> None:
        self._grid = grid
        self._modes = real_modes(harmonics, 1j * harmonics)
        self._matched = unit_rows(np.fft.ifft(harmonics, grid.size)[:, grid.bins].T).conj().T

    def each(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column its ω, and the share of its energy that lies along the response there."""
        targets = unit_rows(factor.T)
        return self._grid.climb((targets @ self._matched)[:, None], self._modes, targets[:, None])

    def common(self, columns: np.ndarray) -> np.ndarray:
        """The one ω that gathers the most energy of all the columns."""
        targets = unit_rows(columns.T.reshape(1, -1)).reshape(-1, len(columns))
        return self._grid.climb((targets @ self._matched)[None], self._modes, targets[None])[0]
