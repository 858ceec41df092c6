"""One subframe through BS → RIS → vehicle, noise included, in a single pass over the output."""

import numpy as np

from risflow.kernels.columns import BS_AOD, DELAY, DOPPLER, GAIN_IM, GAIN_RE, MS_AOA
from risflow.kernels.jit import kernel
from risflow.kernels.noise import fill_noise
from risflow.kernels.path_responses import products, ramps, rings

# Unsigned indices spare the test for a negative one, which would keep a loop from vectorising.
_U = np.uint64


@kernel
def beam_gains(
    rows: np.ndarray, precoder: np.ndarray, combiner: np.ndarray, patterns: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fᵀa_B (L, N_s), ρ·Wᵀa_M (L, N_s) and Ξᵀa_r (L, N_st). The matrices come transposed, parts apart."""
    at_bs, at_ms = np.empty(len(rows)), np.empty(len(rows))
    for path in range(len(rows)):
        at_bs[path], at_ms[path] = np.cos(rows[path, BS_AOD]) / 2, np.cos(rows[path, MS_AOA]) / 2
    sent = products(ramps(at_bs, 0, 1, precoder.shape[2]), precoder, False)
    combined = products(ramps(at_ms, 0, 1, combiner.shape[2]), combiner, False)
    # The norms of all three responses are gathered here.
    norm = 1 / (np.sqrt(precoder.shape[2] * combiner.shape[2]) * cells.shape[1])
    for path in range(len(rows)):
        for stream in range(combined.shape[1]):
            combined[path, stream] *= complex(rows[path, GAIN_RE], rows[path, GAIN_IM]) * norm
    return sent, combined, products(rings(rows, cells), patterns, False)


@kernel
def grid_responses(
    rows: np.ndarray, scs_hz: float, stride: int, subcarriers: int, slot_period_s: float, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """The turn of each path over subcarriers stride, 2·stride, ... and over slots 1, 2, ..."""
    by_delay, by_doppler = np.empty(len(rows)), np.empty(len(rows))
    for path in range(len(rows)):
        by_delay[path], by_doppler[path] = -scs_hz * rows[path, DELAY], slot_period_s * rows[path, DOPPLER]
    return ramps(by_delay, stride, stride, subcarriers), ramps(by_doppler, 1, 1, slots)


@kernel
def pilot_energy(
    gains: tuple[np.ndarray, np.ndarray, np.ndarray], turns: tuple[np.ndarray, np.ndarray], pilot_symbols: np.ndarray
) -> float:
    """The energy of the noise-free pilot tensor."""
    sent, combined, reflected = gains
    over_k, over_m = products(turns[0], turns[0], True), products(turns[1], turns[1], True)
    energy = sent_energy = 0.0
    for i in range(len(sent)):
        for j in range(len(sent)):
            streams = half_slots = 0j
            for n in range(combined.shape[1]):
                streams += combined[i, n] * combined[j, n].conjugate()
            for n in range(reflected.shape[1]):
                half_slots += reflected[i, n] * reflected[j, n].conjugate()
            energy += (streams * half_slots * over_k[i, j] * over_m[i, j]).real
    for symbol in range(pilot_symbols.shape[1] if len(sent) else 0):
        beam = 0j
        for stream in range(len(pilot_symbols)):
            beam += sent[0, stream] * pilot_symbols[stream, symbol]
        sent_energy += abs(beam) ** 2
    return energy * sent_energy


@kernel
def _towards_ris(symbols: np.ndarray, slot: int, half: int, sent: np.ndarray, beam: np.ndarray) -> None:
    """a_Bᵀ·F·x for one half slot, into `beam` (2, N_b, subcarriers)."""
    slots, half_slots, count, streams, width = symbols.shape
    slot, half = min(slot, slots - 1), min(half, half_slots - 1)
    for symbol in range(beam.shape[1]):
        real, imag = beam[0, symbol], beam[1, symbol]
        for k in range(width):
            real[k] = imag[k] = 0
        for stream in range(sent.shape[1]):
            x = symbols[slot, half, min(symbol, count - 1), min(stream, streams - 1)]
            a, b = np.float32(sent[0, stream].real), np.float32(sent[0, stream].imag)
            for k in range(width):
                real[k] += a * x[k].real - b * x[k].imag
                imag[k] += a * x[k].imag + b * x[k].real
        for k in range(width, len(real)):
            real[k], imag[k] = real[0], imag[0]


@kernel
def _colour_noise(colour: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Multiply N_s runs of noise in place by a lower triangle with a real diagonal, all but its first entry."""
    run = _U(len(real) // len(colour))
    for stream in range(len(colour) - 1, 0, -1):
        keep = np.float32(colour[stream, stream].real)
        for other in range(stream):
            a, b = np.float32(colour[stream, other].real), np.float32(colour[stream, other].imag)
            to, at = _U(stream) * run, _U(other) * run
            for n in range(run):
                x, y = real[at + n], imag[at + n]
                real[to + n] = keep * real[to + n] + a * x - b * y
                imag[to + n] = keep * imag[to + n] + a * y + b * x
            keep = np.float32(1)


@kernel
def propagate(
    symbols: np.ndarray,
    gains: tuple[np.ndarray, np.ndarray, np.ndarray],
    turns: tuple[np.ndarray, np.ndarray],
    colour: np.ndarray,
    deviation: float,
    key: np.uint64,
    subframe: int,
    out: np.ndarray,
) -> None:
    """Fill `out`, float32 (M, N_st, N_b, N_s, 2·subcarriers) with the parts interleaved.

    Any axis of `symbols` may have length 1. White noise is multiplied by `colour` and `deviation`.
    """
    sent, combined, reflected = gains
    over_k, over_m = turns
    slots, half_slots, count, streams = out.shape[:4]
    width = over_k.shape[2]
    run = count * width
    beam, response = np.zeros((2, count, width), np.float32), np.empty((2, streams, width), np.float32)
    real, imag = np.empty(streams * run, np.float32), np.empty(streams * run, np.float32)
    turn_k = over_k.astype(np.float32)
    varies = symbols.shape[0] > 1 or symbols.shape[1] > 1
    for slot in range(slots):
        for half in range(half_slots):
            if len(sent) and (varies or slot + half == 0):
                _towards_ris(symbols, slot, half, sent, beam)
            fill_noise(key, (subframe * slots + slot) * half_slots + half, real, imag)
            _colour_noise(colour, real, imag)
            response.fill(0)
            for path in range(len(sent)):
                through = reflected[path, half] * complex(over_m[0, path, slot], over_m[1, path, slot])
                for stream in range(streams):
                    weight = combined[path, stream] * through
                    a, b = np.float32(weight.real), np.float32(weight.imag)
                    for k in range(width):
                        x, y = turn_k[0, path, k], turn_k[1, path, k]
                        response[0, stream, k] += a * x - b * y
                        response[1, stream, k] += a * y + b * x
            # The output is cold in the cache; written in order, the processor fetches it ahead.
            for symbol in range(count):
                for stream in range(streams):
                    scale = np.float32(deviation if stream else deviation * colour[0, 0].real)
                    at = _U(stream * run + symbol * width)
                    for k in range(width):
                        u, v = beam[0, symbol, k], beam[1, symbol, k]
                        a, b = response[0, stream, k], response[1, stream, k]
                        re, im = scale * real[at + _U(k)] + a * u - b * v, scale * imag[at + _U(k)] + a * v + b * u
                        out[slot, half, symbol, stream, _U(2 * k)] = re
                        out[slot, half, symbol, stream, _U(2 * k + 1)] = im
