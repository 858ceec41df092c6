"""The received tensor as the kernels read it."""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.ml.lanes import CELL
from risflow.kernels.ml.symbols import peak_magnitude
from risflow.model.link import LinkSetup

# Within this range of magnitudes, float32 sums of squares neither overflow nor vanish.
_SAFE = (1e-12, 1e12)


class Samples(NamedTuple):
    """`values`·`scale` peaks near 1, and is the input times `gain_scale`."""

    values: np.ndarray  # as kernels/ml/symbols.py describes; read-only
    scale: float
    gain_scale: float


def as_samples(y: np.ndarray, link: LinkSetup) -> Samples:
    """`scale` is 0 for silence, and NaN if any value is not finite. Ordinary complex64 input is not copied."""
    factor, single = 1.0, y
    if y.dtype != np.complex64:
        with np.errstate(over="ignore", invalid="ignore"):
            single = y.astype(np.complex64)
    peak = peak_magnitude(values := _as_rows(single, link))
    if not _SAFE[0] < peak < _SAFE[1]:
        parts = y.view(y.real.dtype)
        peak = float(np.abs(parts).max())
        if peak < 1e-300 or not math.isfinite(peak):
            return Samples(np.empty(0), 0 * peak, 0.0)
        factor = math.ldexp(1.0, -math.frexp(peak)[1])
        values, peak = _as_rows((parts.astype(np.float64) * factor).astype(np.float32), link), peak * factor
    # A power of two scales without rounding, so the result does not depend on the input's exponent.
    scale = math.ldexp(1.0, -math.frexp(peak)[1])
    return Samples(values, scale, scale * factor)


def _as_rows(single: np.ndarray, link: LinkSetup) -> np.ndarray:
    values = single.view(np.float32).reshape(link.symbols, link.streams * link.half_slots, -1)
    if spare := -values.shape[2] % CELL:
        values = np.pad(values, ((0, 0), (0, 0), (0, spare)))
    values.setflags(write=False)  # numba would compile again for the other kind
    return values
