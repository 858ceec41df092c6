"""Tensors with white noise and entries near 1, so that single precision serves at any scale of the input."""

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import Factors, factor_matrices, whitener


class Whitening:
    """Undoes the colour that the combiner gives the noise. `matrix` is the link's whitener over its largest entry."""

    def __init__(self, link: LinkSetup) -> None:
        self.link = link
        matrix = whitener(link)
        self.noise_gain = 1 / float(np.abs(matrix).max())
        self.matrix = matrix * self.noise_gain

    def tensor(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """`y` whitened and divided by its peak, complex64; and that peak."""
        parts = y.view(y.real.dtype)
        peak = max(float(parts.max()), -float(parts.min()), 1e-300)
        if y.dtype == np.complex64 and 1e-30 < peak < 1e30:
            matrix = self.matrix / peak
        else:
            matrix, y = self.matrix, (parts / np.float64(peak)).astype(np.float32).view(np.complex64)
        white = matrix.astype(np.complex64) @ y.reshape(self.link.symbols, self.link.streams, -1)
        return white.reshape(-1, *y.shape[1:]), peak

    def factors(self, paths: Paths) -> Factors:
        """The factor matrices of these paths in a whitened tensor, without the gains."""
        a, b, c, d = factor_matrices(self.link, paths)
        white = self.matrix @ a.reshape(self.link.symbols, self.link.streams, len(paths))
        return white.reshape(self.link.symbols * len(self.matrix), len(paths)), b, c, d
