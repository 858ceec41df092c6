"""Tensors with white noise and entries near 1, so that single precision serves at any scale of the input."""

import numpy as np

from risflow.kernels.paper.projection import whiten
from risflow.model.link import LinkSetup
from risflow.model.signal import whitener


def peak_of(y: np.ndarray) -> float:
    """The largest real or imaginary part in size; not finite if any part is not."""
    parts = y.view(y.real.dtype)
    return max(float(parts.max()), -float(parts.min()))


class Whitening:
    """Undoes the colour that the combiner gives the noise. `matrix` is the link's whitener, with entries near 1."""

    def __init__(self, link: LinkSetup) -> None:
        self._link = link
        matrix = whitener(link)
        self.matrix = np.ascontiguousarray(matrix / np.abs(matrix).max())

    def tensor(self, y: np.ndarray, peak: float) -> np.ndarray:
        """`y` whitened and divided by `peak`, complex64, as (·, N_st, M, K).

        With slots outside pilots, every smoothing window is a run of neighbouring columns.
        """
        link, matrix = self._link, self.matrix
        if y.dtype == np.complex64 and 1e-30 < peak < 1e30 and y.flags.writeable:
            matrix = matrix / peak
        else:
            parts, single = y.view(y.real.dtype), np.empty(y.shape, np.complex64)
            np.divide(parts, np.float64(peak), out=single.view(np.float32), casting="same_kind")
            y = single
        white = np.empty((link.symbols, len(matrix), link.half_slots, link.slots, link.pilots), np.complex64)
        whiten(y.reshape(link.symbols, link.streams, *y.shape[1:]), matrix.astype(np.complex64), white)
        return white.reshape(-1, *white.shape[2:])
