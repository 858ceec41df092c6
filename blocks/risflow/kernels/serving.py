"""Serving vehicles with beams: choosing them, and what comes through them."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.columns import DELAY, DOPPLER, GAIN_IM, GAIN_RE
from risflow.kernels.jit import an_int, helper, kernel
from risflow.kernels.path_responses import Places, cascade_leads, tones
from risflow.kernels.phasor import phasor

_COMBINER_STEPS, _SETTLED = 40, 1e-6  # of the power method. It is slow only where two combiners are almost equally good


class DataGrid(NamedTuple):
    """The arrays, and the subcarriers and symbols that carry data. The first two after `places` are `BandNodes`."""

    places: Places
    frequency_ratios: np.ndarray
    node_weights: np.ndarray
    offsets_hz: np.ndarray  # k·Δf
    symbols_s: np.ndarray  # as `SymbolTimes` has them, but one 0 each where a slot stands still
    half_slots_s: np.ndarray
    slots_s: np.ndarray
    middle_ratio: float  # f / f_c in the middle of those subcarriers


class Vehicle(NamedTuple):
    """The power that a vehicle gets is uᴴ·gram·u, where u_l = (wᵀ·antennas[l])·(ψᵀ·cells[l]), up to a factor."""

    gram: np.ndarray
    root: np.ndarray  # gram = root·rootᴴ
    towards_ris: np.ndarray  # (paths, N_BS)
    cells: np.ndarray
    antennas: np.ndarray


@helper
def _waves(turns: np.ndarray, factor: float) -> np.ndarray:
    """exp(j2π·factor·turns) of a matrix."""
    out = np.empty(turns.shape, np.complex128)
    for row in range(len(turns)):
        for n in range(turns.shape[1]):
            real, imag = phasor(factor * turns[row, n])
            out[row, n] = complex(real, imag)
    return out


@helper
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    out = np.empty(len(matrix), np.complex128)
    for row in range(len(matrix)):
        real = imag = 0.0
        for n in range(len(vector)):
            a, b = matrix[row, n], vector[n]
            real, imag = real + a.real * b.real - a.imag * b.imag, imag + a.real * b.imag + a.imag * b.real
        out[row] = complex(real, imag)
    return out


@helper
def _gram(matrix: np.ndarray) -> np.ndarray:
    """conj(matrix)·matrixᵀ."""
    out, conjugate = np.empty((len(matrix), len(matrix)), np.complex128), np.empty(matrix.shape[1], np.complex128)
    for i in range(len(matrix)):
        for n in range(len(conjugate)):
            conjugate[n] = matrix[i, n].conjugate()
        for j, value in enumerate(_times(matrix, conjugate)):
            out[i, j] = value
    return out


@helper
def _response(leads: np.ndarray, frequency_ratio: float, weights: np.ndarray) -> complex:
    real = imag = 0.0
    for n in range(len(leads)):
        (cos, sin), weight = phasor(frequency_ratio * leads[n]), weights[n]
        real, imag = real + cos * weight.real - sin * weight.imag, imag + cos * weight.imag + sin * weight.real
    return complex(real, imag)


@kernel
def through_beams(
    rows: np.ndarray, grid: DataGrid, precoder: np.ndarray, pattern: np.ndarray, combiner: np.ndarray
) -> np.ndarray:
    """Each cascade through the beams at time 0, (cascades, data subcarriers)."""
    at_bs, at_vehicle, at_ris = cascade_leads(rows, grid.places)
    norm = 1 / (np.sqrt(len(precoder) * len(combiner)) * len(pattern))
    out, band = tones(rows, an_int(DELAY), grid.offsets_hz, -1.0), np.empty((2, len(grid.offsets_hz)))
    for ray in range(len(rows)):
        band.fill(0)
        for node, ratio in enumerate(grid.frequency_ratios):
            gain = complex(rows[ray, GAIN_RE], rows[ray, GAIN_IM]) * norm * _response(at_bs[ray], ratio, precoder)
            gain *= _response(at_ris[ray], ratio, pattern) * _response(at_vehicle[ray], ratio, combiner)
            for k in range(out.shape[1]):
                band[0, k] += gain.real * grid.node_weights[node, k]
                band[1, k] += gain.imag * grid.node_weights[node, k]
        for k in range(out.shape[1]):
            out[ray, k] *= complex(band[0, k], band[1, k])
    return out


@kernel
def over_time(rows: np.ndarray, grid: DataGrid, amplitude: float) -> np.ndarray:
    """How each cascade has turned, times `amplitude`: complex64 (slots, half slots, symbols, cascades)."""
    slots, symbols = tones(rows, an_int(DOPPLER), grid.slots_s, 1.0), tones(rows, an_int(DOPPLER), grid.symbols_s, 1.0)
    halves = tones(rows, an_int(DOPPLER), grid.half_slots_s, 1.0)
    out = np.empty((slots.shape[1], halves.shape[1], symbols.shape[1], len(rows)), np.complex64)
    for m, half, n, ray in np.ndindex(out.shape):
        out[m, half, n, ray] = amplitude * slots[ray, m] * halves[ray, half] * symbols[ray, n]
    return out


@kernel
def mean_power(rows: np.ndarray, grid: DataGrid, over_band: np.ndarray) -> float:
    """Over the data subcarriers and slots, from `through_beams`."""
    over_k, over_m, power = _gram(over_band), _gram(tones(rows, an_int(DOPPLER), grid.slots_s, 1.0)), 0.0
    for i in range(len(rows)):
        for j in range(len(rows)):
            power += (over_k[i, j] * over_m[i, j]).real
    return power / (len(grid.slots_s) * len(grid.offsets_hz))


@kernel
def mean_bits(snrs: np.ndarray, share: float) -> float:
    """The mean of log₂(1 + share·SNR), of float32. Double precision holds the product of eight, which needs one log."""
    total, product = 0.0, 1.0
    for n in range(len(snrs)):
        product *= 1 + share * snrs[n]
        if n % 8 == 7:
            total, product = total + np.log2(product), 1.0
    return (total + np.log2(product)) / len(snrs)


@helper
def _root(gram: np.ndarray) -> np.ndarray:
    """Cholesky's factor. A path that the earlier ones already span gets no column."""
    root = np.zeros_like(gram)
    for j in range(len(gram)):
        for i in range(j, len(gram)):
            left = gram[i, j]
            for k in range(j):
                left -= root[i, k] * root[j, k].conjugate()
            if i == j and not left.real > 1e-12 * gram[j, j].real:
                break
            root[i, j] = np.sqrt(left.real) if i == j else left * (1 / root[j, j].real)
    return root


@kernel
def vehicle_of(rows: np.ndarray, grid: DataGrid) -> Vehicle:
    """Its paths as the arrays see them in the middle of the band. The strongest gain must be about 1."""
    gram = _gram(tones(rows, an_int(DELAY), grid.offsets_hz, -1.0))
    over_m = _gram(tones(rows, an_int(DOPPLER), grid.slots_s, 1.0))
    for i in range(len(rows)):
        for j in range(len(rows)):
            gains = complex(rows[i, GAIN_RE], -rows[i, GAIN_IM]) * complex(rows[j, GAIN_RE], rows[j, GAIN_IM])
            gram[i, j] *= over_m[i, j] * gains
    (at_bs, at_vehicle, at_ris), ratio = cascade_leads(rows, grid.places), grid.middle_ratio
    return Vehicle(gram, _root(gram), _waves(at_bs, ratio), _waves(at_ris, ratio), _waves(at_vehicle, ratio))


@helper
def _shares(vehicle: Vehicle, reflected: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """The best combiner is Σ_l conj(shares[l]·antennas[l]), up to a factor. `reflected` is ψᵀ·cells."""
    count, gram = len(reflected), vehicle.gram
    shares, before, through = (
        np.empty(count, np.complex128),
        np.empty(count, np.complex128),
        np.empty(count, np.complex128),
    )
    for path in range(count):
        shares[path] = gram[path, path] * (reflected[path].real ** 2 + reflected[path].imag ** 2) + 1e-300
    for _ in range(_COMBINER_STEPS):
        for j in range(count):
            through[j] = 0
            for i in range(count):
                through[j] += shares[i].conjugate() * overlaps[i, j] * reflected[j]
        size, change = 1e-300, 0.0
        for i in range(count):
            before[i], shares[i] = shares[i], 0
            for j in range(count):
                shares[i] += (gram[i, j] * through[j]).conjugate() * reflected[i]
            size += abs(shares[i].real) + abs(shares[i].imag)
        for i in range(count):
            shares[i] *= 1 / size
            change += abs((shares[i] - before[i]).real) + abs((shares[i] - before[i]).imag)
        if change < _SETTLED:
            break
    return shares


@kernel
def best_combiner(vehicle: Vehicle, pattern: np.ndarray) -> np.ndarray:
    """For this pattern, up to a factor."""
    antennas = vehicle.antennas
    combiner = np.zeros(antennas.shape[1], np.complex128)
    for path, share in enumerate(_shares(vehicle, _times(vehicle.cells, pattern), _gram(antennas))):
        for n in range(len(combiner)):
            combiner[n] += (share * antennas[path, n]).conjugate()
    return combiner


@kernel
def through_cells(vehicle: Vehicle, pattern: np.ndarray, out: np.ndarray) -> None:
    """Its `Powers.cells`, (N_R, at least its paths), behind the combiner that is best for this pattern."""
    out.fill(0)
    for path, combined in enumerate(_times(vehicle.antennas, best_combiner(vehicle, pattern))):
        for column in range(path + 1):
            share = combined * vehicle.root[path, column].conjugate()
            for n in range(len(out)):
                out[n, column] += share * vehicle.cells[path, n]
