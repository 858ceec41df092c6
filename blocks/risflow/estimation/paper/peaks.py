"""One-dimensional two-stage searches: an FFT gives the coarse grid, Nelder-Mead polishes its best peaks."""

import math
from collections.abc import Callable

import numpy as np

from risflow.kernels.paper.peak_search import FINEST_STEPS, climb, climb_again
from risflow.kernels.paper.projection import unit_rows
from risflow.model.ranges import Range

# A few random beams make a response whose direction turns quickly wherever its length is small.
LINE_OVERSAMPLING = 16
NO_EDGES = (-1e9, 1e9)
_TONE_OVERSAMPLING = 4
_TONE_GRID_LOSS = 0.1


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
        self._search = step, loss, peaks, *edges, 0.0, FINEST_STEPS
        self._found = self._points[:0]

    def climb(self, inner: Callable[[], np.ndarray], modes: np.ndarray, targets: np.ndarray, warm: bool) -> list[float]:
        """The ω of each set of targets; see `kernels.paper.peak_search.climb`. A `warm` search first tries its last
        peaks, and asks for the `inner` products with the grid only if it is not sure of those."""
        found = climb_again(self._found if warm else self._found[:0], len(self._points), modes, targets, self._search)[
            0
        ]
        self._found = found if len(found) else climb(inner(), self._points, modes, targets, self._search)[0]
        omegas = self._found.ravel().tolist()
        return [self._low + (omega - self._low) % (2 * math.pi) for omega in omegas] if self._whole_turn else omegas


class ToneSearch:
    """Finds the ω at which exp(j·n·ω) best matches a vector: a delay or a Doppler."""

    def __init__(self, length: int, bounds: Range, peaks: int) -> None:
        self._grid = Grid(bounds, _TONE_OVERSAMPLING * length, _TONE_GRID_LOSS, peaks)
        self._modes = np.empty((0, 2, length), np.float32)

    def each(self, targets: np.ndarray, warm: bool = False) -> list[float]:
        """One ω for each unit row."""

        def inner() -> np.ndarray:
            spectrum = np.fft.fft(targets, self._grid.size).take(self._grid.bins, axis=1) * targets.shape[1] ** -0.5
            return spectrum.astype(np.complex64)[:, None]

        return self._grid.climb(inner, self._modes, targets[:, None], warm)


class BeamSearch:
    """Finds the ω at which the response Σ_n harmonics[:, n]·exp(j·n·ω) best matches a vector, up to scale."""

    def __init__(self, harmonics: np.ndarray, grid: Grid) -> None:
        self._grid = grid
        self._modes = real_modes(harmonics, 1j * harmonics)
        responses = unit_rows(np.fft.ifft(harmonics, grid.size).take(grid.bins, axis=1))[0]
        self._matched = np.ascontiguousarray(responses.conj().T, np.complex64)

    def each(self, targets: np.ndarray, warm: bool = False) -> list[float]:
        """One ω for each unit row."""
        return self._grid.climb(lambda: self._inner(targets)[:, None], self._modes, targets[:, None], warm)

    def common(self, targets: np.ndarray, warm: bool = False) -> float:
        """The one ω that gathers the most of the rows' energy, which is 1 in all."""
        return self._grid.climb(lambda: self._inner(targets)[None], self._modes, targets[None].copy(), warm)[0]

    def _inner(self, targets: np.ndarray) -> np.ndarray:
        return targets.astype(np.complex64) @ self._matched
