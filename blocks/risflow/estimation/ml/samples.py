"""The received tensor as the kernels read it."""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.ml.symbols import peak_magnitude
from risflow.model.link import LinkSetup

# Within this range of magnitudes, float32 sums of squares neither overflow nor vanish.
_SAFE = (1e-12, 1e12)


class Samples(NamedTuple):
    """`values`·`scale` peaks near 1, and is the input times `gain_scale`."""

    values: np.ndarray  # float32, (N_b, N_s·N_st, 2·K·M)
    scale: float
    gain_scale: float


def as_samples(y: np.ndarray, link: LinkSetup) -> Samples:
    """`scale` is 0 for silence, and NaN if any value is not finite. Ordinary complex64 input is not copied."""
    factor = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        single = y if y.dtype == np.complex64 and y.flags.writeable else y.astype(np.complex64)
    peak = _peak(single)
    if not _SAFE[0] < peak < _SAFE[1]:
        parts = y.view(y.real.dtype)
        peak = float(np.abs(parts).max())
        if peak < 1e-300 or not math.isfinite(peak):
            return Samples(np.empty(0), 0 * peak, 0.0)
        factor = math.ldexp(1.0, -math.frexp(peak)[1])
        single, peak = (parts.astype(np.float64) * factor).astype(np.float32), peak * factor
    # A power of two scales without rounding, so the result does not depend on the input's exponent.
    scale = math.ldexp(1.0, -math.frexp(peak)[1])
    values = single.view(np.float32).reshape(link.symbols, link.streams * link.half_slots, -1)
    return Samples(values, scale, scale * factor)


def _peak(single: np.ndarray) -> float:
    return float(np.int32(peak_magnitude(single.view(np.int32).ravel())).view(np.float32))
