"""Complex normal noise in which sample n depends on the key and on n alone, so a stream can be cut anywhere.

The bits are SplitMix64 at position n, and Box-Muller turns them into CN(0, 1). With 31 bits for the radius the
tail is cut where 2e-10 of it is left: at 6.6 standard deviations of either part.
"""

import math

import numpy as np

from risflow.kernels.jit import inlined, kernel

_F = np.float32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ROOT_HALF_BITS = 0x3F3504F3
_LN2 = _F(math.log(2))
_COS = tuple(_F((-1) ** n / math.factorial(2 * n)) for n in range(6))
_SIN = tuple(_F((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))


@inlined
def _log(x: np.float32) -> np.float32:
    """ln x, from the exponent's bits and the series of artanh on a mantissa within [√½, √2)."""
    bits = np.int32(_F(x).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    z = (mantissa - _F(1)) / (mantissa + _F(1))
    y = z * z
    return _F(np.int32(bits >> 23)) * _LN2 + z * (_F(2) + y * (_F(2 / 3) + y * (_F(2 / 5) + y * _F(2 / 7))))


@kernel
def fill_noise(key: np.uint64, first: int, real: np.ndarray, imag: np.ndarray) -> None:
    """Samples `first`, `first` + 1, ... into two float32 vectors."""
    state = key + np.uint64(first) * _GOLDEN
    # Two loops, because one that holds 64-bit integers gets vectors of half the length.
    for n in range(len(real)):
        state += _GOLDEN
        bits = (state ^ (state >> np.uint64(30))) * _MIX[0]
        bits = (bits ^ (bits >> np.uint64(27))) * _MIX[1]
        bits ^= bits >> np.uint64(31)
        real[n], imag[n] = _F(np.int32(bits >> np.uint64(33))), _F(np.int32(bits))
    for n in range(len(real)):
        radius = np.sqrt(abs(_log((real[n] + _F(0.5)) * _F(2.0**-31))))
        x = imag[n] * _F(math.pi * 2.0**-32)  # half the angle
        y = x * x
        c = _COS[0] + y * (_COS[1] + y * (_COS[2] + y * (_COS[3] + y * (_COS[4] + y * _COS[5]))))
        s = x * (_SIN[0] + y * (_SIN[1] + y * (_SIN[2] + y * (_SIN[3] + y * (_SIN[4] + y * _SIN[5])))))
        real[n] = radius * (c * c - s * s)
        imag[n] = radius * _F(2) * c * s
