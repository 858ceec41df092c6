"""Samples at a radio's rate into samples at the link's, piece by piece. Sample 0 and the gaps keep their times."""

from collections.abc import Generator, Iterable, Iterator
from fractions import Fraction

import numpy as np

from risflow.formats.datasets import Piece

SKIRT = 0.03
"""Half the width of the filter's edge, as a share of the link's rate."""
_RIPPLE_DB = 80.0  # below what 12 bits leave of a signal with headroom
_MAX_DOWN = 2**15  # exact from any whole number of MS/s to NR's rates, and within 16 ppm from any other


class Resampler:
    """A polyphase filter that is flat up to `edge`. That and `ratio`, the radio's rate, are shares of the link's."""

    def __init__(self, ratio: float, edge: float) -> None:
        from scipy import signal

        self._up, self._down = up, down = Fraction(1 / ratio).limit_denominator(_MAX_DOWN).as_integer_ratio()
        count, beta = signal.kaiserord(_RIPPLE_DB, 4 * SKIRT / down)
        cutoff = min(max(0.5, edge + SKIRT), 0.5 * ratio)
        self._taps = signal.firwin(count | 1, min(2 * cutoff / down, 1 - 1e-9), window=("kaiser", beta)).astype("f4")
        self._reach = count // (2 * up) + 2  # in the radio's samples, to either side

    def count(self, samples: int) -> int:
        """How many come out before this one of the radio's."""
        return -(-samples * self._up // self._down)

    def pieces(self, pieces: Iterable[Piece]) -> Generator[Piece, None, None]:
        """Each stretch between gaps is filtered by itself."""
        held, done = None, 0  # the radio's samples that are still needed, and the first of them that is not yet passed
        for piece in pieces:
            if held is not None and piece.offset == held.end and not piece.is_cut:
                held = held._replace(values=np.concatenate([held.values, piece.values]))
            else:
                if held is not None:
                    yield from self._between(held, done, held.end)
                held, done = piece, piece.offset
            if (stop := held.end - self._reach) > done + self._reach:
                yield from self._between(held, done, stop)
                held, done = Piece(stop - self._reach, held.values[-2 * self._reach :]), stop
        if held is not None:
            yield from self._between(held, done, held.end)

    def _between(self, held: Piece, start: int, stop: int) -> Iterator[Piece]:
        from scipy.signal import resample_poly

        # Both rates have a sample at each multiple of `down`.
        lead = held.offset % self._down
        origin, first, last = self.count(held.offset - lead), self.count(start), self.count(stop)
        if first < last:
            parts = np.pad(held.values, ((lead, 0), (0, 0))).view(np.float32)
            parts = resample_poly(parts, self._up, self._down, window=self._taps)[first - origin : last - origin]
            yield Piece(first, np.ascontiguousarray(parts, np.float32).view(np.complex64), is_cut=held.is_cut)
