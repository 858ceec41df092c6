"""Sine and cosine as plain arithmetic. A call into the maths library would stop a loop from vectorising."""

import math

import numpy as np

from risflow.kernels.jit import inlined

_COS = tuple((-1) ** n * (math.pi / 2) ** (2 * n) / math.factorial(2 * n) for n in range(8))
_SIN = tuple((-1) ** n * (math.pi / 2) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(8))


@inlined
def phasor(turns: float) -> tuple[float, float]:
    """The real and imaginary parts of exp(j2π·turns), to 1e-14."""
    x = turns - np.floor(turns + 0.5)
    y = x * x
    # Taylor series at a quarter of the angle, which is then doubled twice.
    c = _COS[4] + y * (_COS[5] + y * (_COS[6] + y * _COS[7]))
    c = _COS[0] + y * (_COS[1] + y * (_COS[2] + y * (_COS[3] + y * c)))
    s = _SIN[4] + y * (_SIN[5] + y * (_SIN[6] + y * _SIN[7]))
    s = x * (_SIN[0] + y * (_SIN[1] + y * (_SIN[2] + y * (_SIN[3] + y * s))))
    c, s = c * c - s * s, 2 * c * s
    return c * c - s * s, 2 * c * s


@inlined
def single_phasor(turns: float) -> tuple[np.float32, np.float32]:
    """The same to float32 accuracy, from the series at half the angle."""
    x = np.float32(turns - np.rint(turns)) * np.float32(np.pi)
    x2 = x * x
    sin = np.float32(-1 / 39916800) + x2 * np.float32(1 / 6227020800)
    sin = np.float32(-1 / 5040) + x2 * (np.float32(1 / 362880) + x2 * sin)
    sin = x + x * x2 * (np.float32(-1 / 6) + x2 * (np.float32(1 / 120) + x2 * sin))
    cos = np.float32(-1 / 3628800) + x2 * np.float32(1 / 479001600)
    cos = np.float32(-1 / 720) + x2 * (np.float32(1 / 40320) + x2 * cos)
    cos = np.float32(1) + x2 * (np.float32(-1 / 2) + x2 * (np.float32(1 / 24) + x2 * cos))
    return cos * cos - sin * sin, np.float32(2) * sin * cos
