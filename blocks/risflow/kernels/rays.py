"""What the simulated channel does to each ray. Every element is summed on every subcarrier's own frequency."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.beams import sum_beams
from risflow.kernels.columns import BS_AOD, BS_PATH, DELAY, DOPPLER, GAIN_IM, GAIN_RE, PAST_THE_RIS
from risflow.kernels.jit import an_int, helper, kernel
from risflow.kernels.lanes import LANES, PACK, gather, load, splat, store
from risflow.kernels.path_responses import Places, cascade_leads, tones
from risflow.kernels.phasor import phasor, single_phasor

_TURNED_OVER = 16 * LANES  # subcarriers, after which an element's phasors are worked out anew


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
    frequency_ratios: np.ndarray  # one for each subcarrier, evenly spaced, or one for all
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
def _start_waves(leads: np.ndarray, ratio: float, spacing: float, out: np.ndarray) -> None:
    """A pack for each element: its phasors on the subcarriers from this frequency ratio on."""
    count, rows = len(leads), np.empty((2, LANES, len(leads)), np.float32)
    for lane in range(LANES):
        for e in range(count):
            rows[0, lane, e], rows[1, lane, e] = single_phasor((ratio + lane * spacing) * leads[e])
    for e in range(count):
        store(out, e * PACK, gather(rows, e, count))
        store(out, e * PACK + LANES, gather(rows, LANES * count + e, count))


@helper
def _over_band(weights: np.ndarray, leads: np.ndarray, ratios: np.ndarray, out: np.ndarray) -> None:
    """One ray through each beam of `out`, with a subcarrier in each lane. The phasors are turned on from run to run."""
    waves, steps = np.empty((len(leads), PACK), np.float32), np.empty((2, len(leads)), np.float32)
    sums, spacing = np.empty((2, 2, LANES), np.float32), (ratios[-1] - ratios[0]) / (len(ratios) - 1)
    for e in range(len(leads)):
        steps[0, e], steps[1, e] = phasor(LANES * spacing * leads[e])
    for first in range(0, len(ratios), LANES):
        if first % _TURNED_OVER == 0:
            _start_waves(leads, ratios[first], spacing, waves)
        for beam in range(0, len(out), 2):  # two at a time keep the processor busy; the weights are padded
            ac0 = bd0 = ad0 = bc0 = ac1 = bd1 = ad1 = bc1 = splat(0)
            for e in range(len(leads)):
                a, b = load(waves, e * PACK), load(waves, e * PACK + LANES)
                c, d = weights[beam, 0, e], weights[beam, 1, e]
                ac0, bd0, ad0, bc0 = ac0 + a * c, bd0 + b * d, ad0 + a * d, bc0 + b * c
                c, d = weights[beam + 1, 0, e], weights[beam + 1, 1, e]
                ac1, bd1, ad1, bc1 = ac1 + a * c, bd1 + b * d, ad1 + a * d, bc1 + b * c
            store(sums, 0, ac0 - bd0)
            store(sums, LANES, ad0 + bc0)
            store(sums, PACK, ac1 - bd1)
            store(sums, PACK + LANES, ad1 + bc1)
            for n in range(min(2, len(out) - beam)):
                for k in range(min(LANES, len(ratios) - first)):
                    out[beam + n, 0, first + k], out[beam + n, 1, first + k] = sums[n, 0, k], sums[n, 1, k]
        for e in range(len(leads)):
            a, b, c, d = load(waves, e * PACK), load(waves, e * PACK + LANES), steps[0, e], steps[1, e]
            store(waves, e * PACK, a * c - b * d)
            store(waves, e * PACK + LANES, a * d + b * c)


@helper
def _through(weights: np.ndarray, used: int, beams: int, leads: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Each ray through the first `used` of so many beams, on each subcarrier."""
    ratios, out = lattice.frequency_ratios, np.zeros((len(leads), beams, 2, len(lattice.offsets_hz)), np.float32)
    waves, sums = np.zeros((2, weights.shape[2]), np.float32), np.empty(len(weights), np.complex128)
    for ray in range(len(leads)):
        if len(ratios) > 1:
            _over_band(weights, leads[ray], ratios, out[ray, :used])
            continue
        for e in range(leads.shape[1]):
            waves[0, e], waves[1, e] = phasor(ratios[0] * leads[ray, e])
        sum_beams(weights, waves, sums)
        for beam in range(used):
            for k in range(out.shape[3]):
                out[ray, beam, 0, k], out[ray, beam, 1, k] = sums[beam].real, sums[beam].imag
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
