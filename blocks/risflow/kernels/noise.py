"""Complex normal noise in numbered blocks. A block depends on the key and its number alone, so it needs no state.

SplitMix64 gives each block a key of its own. Within the block the bits are a keyed 32-bit hash of the sample's index,
because AVX2 multiplies no wider, and Box-Muller turns them into CN(0, 1). With 31 bits for the radius the tail is cut
where 2e-10 of it is left: at 6.6 standard deviations of either part.
"""

import math
from typing import Any

import numpy as np
from numba import int32
from numba.extending import intrinsic

from risflow.kernels.jit import inlined, kernel

_F = np.float32
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_STEP, _STIR = 0x61C88647, (0x21F0AAAD, 0x735A2D97)
_ROOT_HALF_BITS = 0x3F3504F3
_LN2 = _F(math.log(2))
_COS = tuple(_F((-1) ** n / math.factorial(2 * n)) for n in range(5))
_SIN = tuple(_F((-1) ** n / math.factorial(2 * n + 1)) for n in range(5))


def _stir_in_32_bits(context: Any, bits: Any, addend: Any, factor: Any) -> tuple[Any, Any]:
    """x = bits + addend, then (x ^ x >> 15)·factor. numba's own operators would widen each step to 64 bits."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = builder.add(*arguments[:2])
        return builder.mul(builder.xor(x, builder.lshr(x, x.type(15))), arguments[2])

    return int32(int32, int32, int32), build


_stir: Any = intrinsic(_stir_in_32_bits)


@inlined
def _log(x: np.float32) -> np.float32:
    """ln x, from the exponent's bits and the series of artanh on a mantissa within [√½, √2)."""
    bits = np.int32(_F(x).view(np.int32) - _ROOT_HALF_BITS)
    mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(np.float32)
    z = (mantissa - _F(1)) / (mantissa + _F(1))
    y = z * z
    return _F(np.int32(bits >> 23)) * _LN2 + z * (_F(2) + y * (_F(2 / 3) + y * _F(2 / 5)))


@kernel
def fill_noise(key: np.uint64, block: int, first: int, real: np.ndarray, imag: np.ndarray) -> None:
    """Block number `block`, from its sample `first` on, into two float32 vectors."""
    key += np.uint64(block) * _GOLDEN
    key = (key ^ (key >> np.uint64(30))) * _MIX[0]
    key = (key ^ (key >> np.uint64(27))) * _MIX[1]
    key ^= key >> np.uint64(31)
    low, high = np.int32(key), np.int32(key >> np.uint64(32))
    # Three short loops overlap better in the processor than one long chain of dependent steps.
    for n in range(len(real)):
        bits = _stir(_stir(n * _STEP, low + first * _STEP, _STIR[0]), high, _STIR[1])
        real[n], imag[n] = abs(_F(bits)), _F(_stir(_stir(bits, low, _STIR[0]), 0, _STIR[1]))
    for n in range(len(real)):
        real[n] = np.sqrt(abs(_log((real[n] + _F(0.5)) * _F(2.0**-31))))
    for n in range(len(real)):
        radius, x = real[n], imag[n] * _F(math.pi * 2.0**-32)  # half the angle
        y = x * x
        c = _COS[0] + y * (_COS[1] + y * (_COS[2] + y * (_COS[3] + y * _COS[4])))
        s = x * (_SIN[0] + y * (_SIN[1] + y * (_SIN[2] + y * (_SIN[3] + y * _SIN[4]))))
        real[n] = radius * (c * c - s * s)
        imag[n] = radius * _F(2) * c * s
