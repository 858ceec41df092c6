"""The cascade NMSE of packed paths, fast enough for every subframe. Its twin is model.metrics.cascade_nmse."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.columns import DELAY, DOPPLER, GAIN_IM, GAIN_RE
from risflow.kernels.jit import a_bool, an_int, kernel
from risflow.kernels.path_responses import Places, cascade_leads, element_phasors, products, ramps

_CHUNK = 256  # subcarriers at a time, which bounds the memory


class Band(NamedTuple):
    """The grid that is measured on. The first two are the `BandNodes` of all N subcarriers."""

    frequency_ratios: np.ndarray
    node_weights: np.ndarray
    is_pilot: np.ndarray  # 1 or 0 for each subcarrier
    scs_hz: float
    slot_period_s: float
    slots: int


@kernel
def mean_nmse(rows: np.ndarray, true_count: int, places: Places, band: Band) -> tuple[float, float]:
    """The mean of ‖H − Ĥ‖² / ‖H‖² over the band and over the pilots. `rows` holds the true paths, then the estimated.

    Both energies are sums over pairs of paths.
    """
    count, slots, (nodes, subcarriers) = len(rows), band.slots, band.node_weights.shape
    in_band = on_pilots = pilots = 0.0
    turns, grams = np.empty((2, count)), np.ones((nodes, count, count), np.complex128)
    for i in range(count):
        turns[0, i], turns[1, i] = -band.scs_hz * rows[i, DELAY], band.slot_period_s * rows[i, DOPPLER]
    for leads in cascade_leads(rows, places):
        for node in range(nodes):
            waves = element_phasors(leads, band.frequency_ratios[node])
            gram = products(waves, waves, a_bool(True))
            for i in range(count):
                for j in range(count):
                    grams[node, i, j] *= gram[i, j]
    over_m = ramps(turns[1], an_int(1), slots)
    for first in range(0, subcarriers, _CHUNK):
        width = min(_CHUNK, subcarriers - first)
        over_k = ramps(turns[0], first + 1, width)
        beat = np.empty((2, width))
        energy = np.zeros((2, slots, width))  # of the truth, and what the error has besides
        for i in range(count):
            for j in range(i + 1):
                weight = complex(rows[i, GAIN_RE], rows[i, GAIN_IM]) * complex(rows[j, GAIN_RE], -rows[j, GAIN_IM])
                weight *= 1.0 if i == j else -2.0 if j < true_count <= i else 2.0
                beat.fill(0)
                for node in range(nodes):
                    a, b, share = grams[node, i, j].real, grams[node, i, j].imag, band.node_weights[node, first:]
                    for k in range(width):
                        real = share[k] * (over_k[0, i, k] * over_k[0, j, k] + over_k[1, i, k] * over_k[1, j, k])
                        imag = share[k] * (over_k[1, i, k] * over_k[0, j, k] - over_k[0, i, k] * over_k[1, j, k])
                        beat[0, k] += a * real - b * imag
                        beat[1, k] += a * imag + b * real
                part = np.uint64(i >= true_count)
                for m in range(slots):
                    w = weight * complex(over_m[0, i, m], over_m[1, i, m]) * complex(over_m[0, j, m], -over_m[1, j, m])
                    for k in range(width):
                        energy[part, m, k] += w.real * beat[0, k] - w.imag * beat[1, k]
        is_pilot = band.is_pilot[first:]
        for m in range(slots):
            for k in range(width):
                ratio = 1 + energy[1, m, k] / energy[0, m, k]
                in_band, on_pilots, pilots = in_band + ratio, on_pilots + ratio * is_pilot[k], pilots + is_pilot[k]
    return in_band / (slots * subcarriers), on_pilots / pilots
