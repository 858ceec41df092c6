"""What the simulated channel does to each ray.

An array's response is smooth over the band, so every element is summed at a few frequencies, with a polynomial between.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.beams import sum_beams
from risflow.kernels.columns import BS_AOD, BS_PATH, DELAY, DOPPLER, GAIN_IM, GAIN_RE, PAST_THE_RIS
from risflow.kernels.jit import an_int, helper, kernel
from risflow.kernels.path_responses import Places, cascade_leads, tones
from risflow.kernels.phasor import phasor


class Hardware(NamedTuple):
    """The arrays, and Fᵀ, Wᵀ and Ξᵀ from `beam_weights`, with the responses' norms in them."""

    places: Places
    precoder: np.ndarray
    combiner: np.ndarray
    patterns: np.ndarray
    streams: int
    used_streams: int  # the others have no beams
    pattern_count: int  # 1 if that pattern serves every half slot


class Lattice(NamedTuple):
    """The subcarriers and symbols that are passed."""

    offsets_hz: np.ndarray  # k·Δf
    frequency_ratios: np.ndarray  # with the next, `BandNodes`
    node_weights: np.ndarray  # float32
    symbols_s: np.ndarray  # as `SymbolTimes` has them
    half_slots_s: np.ndarray
    slots_s: np.ndarray


class Rays(NamedTuple):
    """Each cascade's factors. The first three are float32 (rays, beams, 2, subcarriers), real and imaginary apart."""

    sent: np.ndarray  # Fᵀa_B
    combined: np.ndarray  # Wᵀa_M, with the gain and the delay
    reflected: np.ndarray  # Ξᵀa_r
    over_symbols: np.ndarray
    over_half_slots: np.ndarray
    over_slots: np.ndarray
    group_ends: np.ndarray  # neighbouring rays that leave the BS alike form a group


@helper
def _through(weights: np.ndarray, used: int, beams: int, leads: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Each ray through the first `used` of so many beams, on each subcarrier."""
    ratios, shares = lattice.frequency_ratios, lattice.node_weights
    out = np.zeros((len(leads), beams, 2, len(lattice.offsets_hz)), np.float32)
    waves, sums = np.zeros((2, weights.shape[2]), np.float32), np.empty(len(weights), np.complex128)
    for ray in range(len(leads)):
        for node in range(len(ratios)):
            for e in range(leads.shape[1]):
                waves[0, e], waves[1, e] = phasor(ratios[node] * leads[ray, e])
            sum_beams(weights, waves, sums)
            for beam in range(used):
                real, imag = np.float32(sums[beam].real), np.float32(sums[beam].imag)
                for k in range(out.shape[3]):
                    out[ray, beam, 0, k] += real * shares[node, k]
                    out[ray, beam, 1, k] += imag * shares[node, k]
    return out


@kernel
def trace(rows: np.ndarray, hardware: Hardware, lattice: Lattice) -> Rays:
    """The factors of packed paths."""
    at_bs, at_vehicle, at_ris = cascade_leads(rows, hardware.places)
    half_slots, width = len(lattice.half_slots_s), len(lattice.offsets_hz)
    sent = _through(hardware.precoder, hardware.used_streams, hardware.streams, at_bs, lattice)
    combined = _through(hardware.combiner, hardware.used_streams, hardware.streams, at_vehicle, lattice)
    reflected = _through(hardware.patterns, hardware.pattern_count, half_slots, at_ris, lattice)
    ends, groups, turn = np.empty(len(rows), np.int64), 0, np.empty((2, width))
    for ray in range(len(rows)):
        row = rows[ray]
        for k in range(width):
            real, imag = phasor(-row[DELAY] * lattice.offsets_hz[k])
            turn[0, k], turn[1, k] = (
                real * row[GAIN_RE] - imag * row[GAIN_IM],
                real * row[GAIN_IM] + imag * row[GAIN_RE],
            )
        for stream in range(hardware.used_streams):
            for k in range(width):
                a, b = combined[ray, stream, 0, k], combined[ray, stream, 1, k]
                combined[ray, stream, 0, k] = a * turn[0, k] - b * turn[1, k]
                combined[ray, stream, 1, k] = a * turn[1, k] + b * turn[0, k]
        for half in range(hardware.pattern_count, half_slots):
            for part in range(2):
                for k in range(width):
                    reflected[ray, half, part, k] = reflected[ray, 0, part, k]
        for half in range(half_slots if row[BS_PATH] == PAST_THE_RIS else 0):
            for k in range(width):
                reflected[ray, half, 0, k], reflected[ray, half, 1, k] = 1, 0
        groups += ray == 0 or row[BS_AOD] != rows[ray - 1, BS_AOD]
        ends[groups - 1] = ray + 1
    over_symbols = tones(rows, an_int(DOPPLER), lattice.symbols_s, 1.0)
    over_half_slots = tones(rows, an_int(DOPPLER), lattice.half_slots_s, 1.0)
    over_slots = tones(rows, an_int(DOPPLER), lattice.slots_s, 1.0)
    return Rays(sent, combined, reflected, over_symbols, over_half_slots, over_slots, ends[:groups])
