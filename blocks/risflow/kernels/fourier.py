"""The DFT of four channels at once. A sample of all four fills one register, so no pass moves data between lanes."""

from functools import lru_cache
from typing import Any

import numpy as np

from risflow.kernels.jit import helper, inlined
from risflow.kernels.lanes import LANES, load, splat, store, times_j

CHANNELS = LANES // 2


def padded(channels: int) -> int:
    """The count that fills whole registers."""
    return -(-channels // CHANNELS) * CHANNELS


@lru_cache(maxsize=8)
def roots_of(size: int) -> np.ndarray:
    """exp(−j2π·n/size), as `dft` takes them."""
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


@inlined
def turned(values: Any, cos: float, sin: float) -> Any:
    """Four complex numbers times one."""
    return values * cos + times_j(values) * sin


@helper
def workspace(size: int) -> np.ndarray:
    """For `dft`: float32, with room for twice so many samples. It is aligned, or half of all loads would be split."""
    spare = np.zeros((2 * size + 8) * LANES, np.float32)
    return spare[(64 - spare.ctypes.data % 64) // 4 :]


@helper
def dft(work: np.ndarray, roots: np.ndarray) -> int:
    """Of the first samples of `work`, by Stockham's passes. Returns the float at which the result starts."""
    size = len(roots)
    source, target, done = 0, (size + 4) * LANES, 1
    while size // done % 4 == 0:
        run, apart = done * LANES, size // 4 * LANES
        for n in range(size // 4):  # in one loop, for nested ones would mostly be too short to repay their start
            first = n & -done
            at, to = source + n * LANES, target + (n + 3 * first) * LANES
            a, b = load(work, at), load(work, at + apart)
            c, d = load(work, at + 2 * apart), load(work, at + 3 * apart)
            a, b, c, d = a + c, b + d, a - c, times_j(b - d)
            a, b, c, d = a + b, c - d, a - b, c + d
            if 4 * done < size:
                one, two, three = roots[np.uint64(first)], roots[np.uint64(2 * first)], roots[np.uint64(3 * first)]
                b, c = turned(b, one.real, one.imag), turned(c, two.real, two.imag)
                d = turned(d, three.real, three.imag)
            store(work, to, a)
            store(work, to + run, b)
            store(work, to + 2 * run, c)
            store(work, to + 3 * run, d)
        source, target, done = target, source, 4 * done
    while done < size:  # any other prime factor, term by term
        radix = 2
        while size // done % radix:
            radix += 1
        for line in range(size // done):
            first, to = line // radix * done, target + line * done * LANES
            for term in range(radix):
                n = first + term * size // radix
                root, at = roots[line % radix * n % size], source + n * LANES
                for i in range(0, done * LANES, LANES):
                    before = load(work, to + i) if term else splat(0)
                    store(work, to + i, before + turned(load(work, at + i), root.real, root.imag))
        source, target, done = target, source, radix * done
    return source
