"""From the paths' unknowns to the five factors of the model, with their derivatives.

The unknowns are `rows`: one for each path from the BS, then one for each path to the vehicle. The columns are the
unknowns of model/unknowns.py in their order, with directions in the coordinates of apertures.py.

The model is a sum of *atoms*, tensors of rank one: one for each path to the vehicle, path from the BS and node of the
band (model/band.py), the last changing fastest.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.ml.apertures import Aperture, leads, responses, terminal_responses, tone

COLUMNS = 8
# TERMINAL is the angle at the BS or at the vehicle. The last two are the gain of an echo on the BS's leg; the gains
# of the vehicle's paths are linear, and solved for apart.
TERMINAL, AZIMUTH, ELEVATION, CURVATURE, DELAY, DOPPLER, LOG_GAIN, PHASE = range(COLUMNS)
FIRST_BS_PATH, BS_ECHO, VEHICLE_PATH = range(3)  # the roles of a row
LOW, HIGH, SWING = range(3)  # SWING is the phase, root mean square over the aperture, that a unit of the unknown moves

# The variants of a factor. Over the half slots, the RIS's slopes come after the first two.
VALUE, BY_OWN = 0, 1  # BY_OWN is by TERMINAL, DELAY or DOPPLER, as the factor has it
SYMBOLS_BY_DOPPLER, SYMBOLS_BY_PHASE = 2, 3
ON_BS, ON_VEHICLE, NO_LEG = range(3)
TERM_LEG, TERM_COLUMN, TERM_VARIANTS = range(3)


class Model(NamedTuple):
    """What turns paths into a reduced tensor. Each factor has about unit energy."""

    bs: Aperture
    vehicle: Aperture
    ris: Aperture
    basis: np.ndarray  # conjugated unit vectors over the symbols, on which the tensor was projected: (R, N_b)
    frequency_ratios: np.ndarray  # of the band's nodes
    pilot_weights: np.ndarray  # (nodes, K): each node's part in each pilot, over √K; 0 for a pilot that is left out
    slot_weights: np.ndarray  # (M,), likewise
    pilot_step_hz: float
    symbol_s: float  # this and the next are 0 where the Doppler does not run within a slot
    half_slot_s: float
    slot_s: float


class Plan(NamedTuple):
    """Which unknowns move, and what their derivatives are made of."""

    bounds: np.ndarray  # (roles, COLUMNS, 3). An unknown whose LOW is not below its HIGH stays where it starts
    terms: np.ndarray  # a row for each rank-one part of a derivative: leg, column, and a variant of each factor
    ris_slopes: np.ndarray  # the leg and the column of each of the RIS's slopes


class Factors(NamedTuple):
    """Each is (atoms, variants, length of its axis)."""

    symbols: np.ndarray
    streams: np.ndarray
    half_slots: np.ndarray
    pilots: np.ndarray
    slots: np.ndarray


@helper
def role_of(row: int, bs_paths: int) -> int:
    """Which bounds hold for this row."""
    return VEHICLE_PATH if row >= bs_paths else BS_ECHO if row else FIRST_BS_PATH


@kernel
def path_factors(model: Model, ris_slopes: np.ndarray, rows: np.ndarray, bs_paths: int) -> Factors:
    """The factors of every atom."""
    ris, basis, ratios = model.ris, model.basis, model.frequency_ratios
    nodes, slopes, (pilots, slots) = (
        len(ratios),
        len(ris_slopes),
        (model.pilot_weights.shape[1], len(model.slot_weights)),
    )
    atoms = (len(rows) - bs_paths) * bs_paths * nodes
    out = Factors(
        np.empty((atoms, 4, len(basis)), np.complex128),
        np.empty((atoms, 2, model.vehicle.beams), np.complex128),
        np.empty((atoms, 2 + slopes, ris.beams), np.complex128),
        np.empty((atoms, 2, pilots), np.complex128),
        np.empty((atoms, 2, slots), np.complex128),
    )
    over_symbols, over_half_slots = (
        np.empty((2, basis.shape[1]), np.complex128),
        np.empty((2, ris.beams), np.complex128),
    )
    over_pilots, over_slots = np.empty((2, pilots), np.complex128), np.empty((2, slots), np.complex128)
    both = np.empty((1 + slopes, ris.weights.shape[2]))
    for first in range(bs_paths):
        sent, gain = terminal_responses(model.bs, rows[first, TERMINAL], ratios), np.exp(rows[first, LOG_GAIN])
        gain = gain * complex(np.cos(rows[first, PHASE]), np.sin(rows[first, PHASE]))
        incoming = leads(ris.geometry, rows[first, AZIMUTH], rows[first, ELEVATION], rows[first, CURVATURE])
        for path in range(len(rows) - bs_paths):
            row = rows[bs_paths + path]
            outgoing = leads(ris.geometry, row[AZIMUTH], row[ELEVATION], row[CURVATURE])
            for e in range(both.shape[1]):
                both[0, e] = incoming[0, e] + outgoing[0, e]
            for n in range(slopes):
                slope = (incoming if ris_slopes[n, TERM_LEG] == ON_BS else outgoing)[ris_slopes[n, TERM_COLUMN]]
                for e in range(both.shape[1]):
                    both[1 + n, e] = slope[e]
            reflected, combined = responses(ris, both, ratios), terminal_responses(model.vehicle, row[TERMINAL], ratios)
            tone(row[DOPPLER], model.symbol_s, over_symbols)
            tone(row[DOPPLER], model.half_slot_s, over_half_slots)
            tone(row[DOPPLER], model.slot_s, over_slots)
            tone(row[DELAY] + rows[first, DELAY], -model.pilot_step_hz, over_pilots)
            for node in range(nodes):
                atom = (path * bs_paths + first) * nodes + node
                for r in range(len(basis)):
                    value = by_terminal = by_doppler = 0j
                    for n in range(basis.shape[1]):
                        turned = basis[r, n] * over_symbols[0, n]
                        value, by_terminal = value + turned * sent[node, 0, n], by_terminal + turned * sent[node, 1, n]
                        by_doppler += basis[r, n] * over_symbols[1, n] * sent[node, 0, n]
                    out.symbols[atom, VALUE, r], out.symbols[atom, BY_OWN, r] = gain * value, gain * by_terminal
                    out.symbols[atom, SYMBOLS_BY_DOPPLER, r] = gain * by_doppler
                    out.symbols[atom, SYMBOLS_BY_PHASE, r] = 1j * gain * value
                for variant in range(2):
                    for s in range(model.vehicle.beams):
                        out.streams[atom, variant, s] = combined[node, variant, s]
                    for t in range(ris.beams):
                        out.half_slots[atom, variant, t] = reflected[node, 0, t] * over_half_slots[variant, t]
                    for k in range(pilots):
                        out.pilots[atom, variant, k] = _scaled(over_pilots[variant, k], model.pilot_weights[node, k])
                    for m in range(slots):
                        out.slots[atom, variant, m] = _scaled(over_slots[variant, m], model.slot_weights[m])
                for n in range(slopes):
                    for t in range(ris.beams):
                        out.half_slots[atom, 2 + n, t] = reflected[node, 1 + n, t] * over_half_slots[VALUE, t]
    return out


@helper
def _scaled(value: complex, weight: float) -> complex:
    return complex(value.real * weight, value.imag * weight)


@kernel
def spatial_signatures(factors: Factors, gains: np.ndarray) -> np.ndarray:
    """Each atom's response over the channels (basis vector, stream, half slot), times its path's gain.

    `gains` is (L, 1). For a coarse fit it is (L, N_st), and the half slots' factor has length 1.
    """
    symbols, streams, half_slots = factors.symbols, factors.streams, factors.half_slots
    channels = symbols.shape[2] * streams.shape[2] * half_slots.shape[2] * gains.shape[1]
    out = np.empty((len(symbols), channels), np.complex128)
    for atom in range(len(out)):
        path, at = atom * len(gains) // len(out), np.uint64(0)
        for r in range(symbols.shape[2]):
            for s in range(streams.shape[2]):
                for n in range(gains.shape[1]):
                    weight = symbols[atom, VALUE, r] * streams[atom, VALUE, s] * gains[path, n]
                    for t in range(half_slots.shape[2]):
                        out[atom, at] = weight * half_slots[atom, VALUE, t]
                        at += np.uint64(1)
    return out
