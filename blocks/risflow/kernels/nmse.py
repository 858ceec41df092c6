"""The cascade NMSE of packed paths, fast enough for every subframe. Its twin is model.metrics.cascade_nmse."""

import numpy as np

from risflow.kernels.columns import BS_AOD, DELAY, DOPPLER, GAIN_IM, GAIN_RE, MS_AOA
from risflow.kernels.jit import kernel
from risflow.kernels.path_responses import products, ramps, rings

_CHUNK = 256  # subcarriers at a time, which bounds the memory


@kernel
def mean_nmse(
    rows: np.ndarray,
    true_count: int,
    antennas: tuple[int, int],
    cells: np.ndarray,
    steps: tuple[float, float],
    grid: tuple[int, int, int, int],
) -> tuple[float, float]:
    """The mean of ‖H − Ĥ‖² / ‖H‖² over the band and over the pilots. `rows` holds the true paths, then the estimated.

    `steps` is the subcarrier spacing and the slot period, and `grid` is M, N, K and the pilots' stride.
    Both energies are sums over pairs of paths.
    """
    count = len(rows)
    slots, subcarriers, pilots, stride = grid
    in_band = on_pilots = 0.0
    turns = np.empty((4, count))
    for i in range(count):
        turns[0, i], turns[1, i] = np.cos(rows[i, BS_AOD]) / 2, np.cos(rows[i, MS_AOA]) / 2
        turns[2, i], turns[3, i] = -steps[0] * rows[i, DELAY], steps[1] * rows[i, DOPPLER]
    at_bs, at_ms, ring = ramps(turns[0], 0, 1, antennas[0]), ramps(turns[1], 0, 1, antennas[1]), rings(rows, cells)
    bs_gram, ms_gram, ring_gram = products(at_bs, at_bs, True), products(at_ms, at_ms, True), products(ring, ring, True)
    over_m = ramps(turns[3], 1, 1, slots)
    for first in range(0, subcarriers, _CHUNK):
        width = min(_CHUNK, subcarriers - first)
        over_k = ramps(turns[2], first + 1, 1, width)
        beat = np.empty((2, width))
        energy = np.zeros((2, slots, width))  # of the truth, and what the error has besides
        for i in range(count):
            for j in range(i + 1):
                weight = complex(rows[i, GAIN_RE], rows[i, GAIN_IM]) * complex(rows[j, GAIN_RE], -rows[j, GAIN_IM])
                weight *= bs_gram[i, j] * ms_gram[i, j] * ring_gram[i, j]
                weight *= 1.0 if i == j else -2.0 if j < true_count <= i else 2.0
                for k in range(width):
                    beat[0, k] = over_k[0, i, k] * over_k[0, j, k] + over_k[1, i, k] * over_k[1, j, k]
                    beat[1, k] = over_k[1, i, k] * over_k[0, j, k] - over_k[0, i, k] * over_k[1, j, k]
                part = np.uint64(i >= true_count)
                for m in range(slots):
                    w = weight * complex(over_m[0, i, m], over_m[1, i, m]) * complex(over_m[0, j, m], -over_m[1, j, m])
                    for k in range(width):
                        energy[part, m, k] += w.real * beat[0, k] - w.imag * beat[1, k]
        for m in range(slots):
            ratio = beat[0]
            for k in range(width):
                ratio[k] = 1 + energy[1, m, k] / energy[0, m, k]
                in_band += ratio[k]
            for k in range((-first - 1) % stride, min(width, pilots * stride - first), stride):
                on_pilots += ratio[k]
    return in_band / (slots * subcarriers), on_pilots / (slots * pilots)
