"""From paths to what is received: the tensor, its noise and the cascade channel. docs/model.md has the equations.

Everything here is summed element by element, on each subcarrier's own frequency and at each symbol's own time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from risflow.model.arrays import ElementArray, Leads
from risflow.model.link import Effects, LinkSetup
from risflow.model.paths import Paths

Factors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The paper's A, B, C and D: a column for each path along each axis of the tensor."""

_CHUNK_VALUES = 2**18  # of the elements' phasors at a time, which bounds the memory


class Cascades(NamedTuple):
    """Each path from the BS joined to each path to the vehicle, the latter changing fastest: one row each."""

    at_bs: Leads
    into_ris: Leads
    out_of_ris: Leads
    at_vehicle: Leads
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    gain: np.ndarray

    @property
    def ris_leads(self) -> np.ndarray:
        """Both legs' leads at each cell."""
        return self.into_ris.value + self.out_of_ris.value

    def responses(self, link: LinkSetup, frequency_ratios: np.ndarray) -> list[np.ndarray]:
        """Those of the BS, the vehicle and the RIS, of unit norm, (ratios, cascades, elements)."""
        return [
            phasors(link.bs_array, self.at_bs.value, frequency_ratios),
            phasors(link.ms_array, self.at_vehicle.value, frequency_ratios),
            phasors(link.ris_array, self.ris_leads, frequency_ratios),
        ]


def cascades(link: LinkSetup, paths: Paths, effects: Effects | None = None) -> Cascades:
    """All ways from the BS over the RIS to the vehicle."""
    bs, curved = paths.bs_paths, (effects or link.effects).spherical_waves
    first, second = np.indices((len(bs), len(paths))).reshape(2, -1)
    into = bs.ris_aoa_rad, bs.ris_elevation_rad, bs.ris_curvature_per_m * curved
    out = paths.ris_aod_rad, paths.ris_elevation_rad, paths.ris_curvature_per_m * curved
    return Cascades(
        link.bs_array.leads(bs.bs_aod_rad[first]),
        link.ris_array.leads(*(values[first] for values in into)),
        link.ris_array.leads(*(values[second] for values in out)),
        link.ms_array.leads(paths.ms_aoa_rad[second]),
        bs.delay_s[first] + paths.delay_s[second],
        paths.doppler_hz[second],
        bs.gain[first] * paths.gain[second],
    )


def phasors(array: ElementArray, leads: np.ndarray, frequency_ratios: np.ndarray, legs: int = 1) -> np.ndarray:
    """An array's response to so many legs at once, (ratios, cascades, elements)."""
    return np.exp(2j * np.pi * np.multiply.outer(frequency_ratios, leads)) / math.sqrt(len(array)) ** legs


def delay_response(link: LinkSetup, delay_s: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """exp(−j2π·k·Δf·τ), (len(subcarriers), L)."""
    return np.exp(-2j * np.pi * link.scs_hz * np.multiply.outer(subcarriers, delay_s))


def doppler_response(doppler_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """exp(j2π·f·t), (L, len(times_s))."""
    return np.exp(2j * np.pi * np.multiply.outer(doppler_hz, times_s))


def pilot_runs(link: LinkSetup, rays: Cascades, effects: Effects) -> Iterator[tuple[slice, np.ndarray]]:
    """The pilots in runs, each with its frequency ratios. Without band effects, one ratio serves all."""
    if not effects.band:
        yield slice(None), np.ones(1)
        return
    length = max(len(rays.gain), 1) * max(link.ris_cells, link.half_slots)
    yield from _runs(link, link.pilot_subcarriers, length, effects)


def _runs(link: LinkSetup, subcarriers: np.ndarray, size: int, effects: Effects) -> Iterator[tuple[slice, np.ndarray]]:
    """Subcarriers that each take `size` values, in runs with their frequency ratios."""
    ratios, step = link.frequency_ratios(subcarriers, effects), max(_CHUNK_VALUES // (size or 1), 1)
    for start in range(0, len(ratios), step):
        yield slice(start, start + step), ratios[start : start + step] if effects.band else np.ones(1)


def from_bs(
    link: LinkSetup, paths: Paths, sent: np.ndarray, subcarriers: np.ndarray, effects: Effects | None = None
) -> np.ndarray:
    """G_k·`sent`: what reaches each cell of each beam, (subcarriers, N_R, beams)."""
    bs, effects = paths.bs_paths, effects or link.effects
    at_bs, curvature_per_m = link.bs_array.leads(bs.bs_aod_rad).value, bs.ris_curvature_per_m * effects.spherical_waves
    at_ris = link.ris_array.leads(bs.ris_aoa_rad, bs.ris_elevation_rad, curvature_per_m).value
    gains = (delay_response(link, bs.delay_s, subcarriers) * bs.gain)[:, :, None]
    return np.concatenate(
        [
            phasors(link.ris_array, at_ris, ratios).mT @ (phasors(link.bs_array, at_bs, ratios) @ sent * gains[run])
            for run, ratios in _runs(link, subcarriers, len(bs) * link.ris_cells, effects)
        ]
    )


def _to_vehicle(
    link: LinkSetup, paths: Paths, combiner: np.ndarray, subcarriers: np.ndarray, effects: Effects
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each run of subcarriers: each path's wave at the cells, (·, L, N_R), and its gain behind each beam."""
    at_vehicle = link.ms_array.leads(paths.ms_aoa_rad).value
    curvature_per_m = paths.ris_curvature_per_m * effects.spherical_waves
    at_ris = link.ris_array.leads(paths.ris_aod_rad, paths.ris_elevation_rad, curvature_per_m).value
    gains = (delay_response(link, paths.delay_s, subcarriers) * paths.gain)[:, :, None]
    for run, ratios in _runs(link, subcarriers, len(paths) * link.ris_cells, effects):
        combined = phasors(link.ms_array, at_vehicle, ratios) @ combiner * gains[run]
        yield run, phasors(link.ris_array, at_ris, ratios), combined


def to_vehicle(
    link: LinkSetup,
    paths: Paths,
    combiner: np.ndarray,
    subcarriers: np.ndarray,
    times_s: np.ndarray,
    effects: Effects | None = None,
) -> np.ndarray:
    """(`combiner`ᵀ·H_k)ᵀ at these times: what each beam hears of each cell, (subcarriers, N_R, beams, times)."""
    turns, shape = doppler_response(paths.doppler_hz, times_s)[:, None], (combiner.shape[1], len(times_s))
    runs = [
        waves.mT @ (combined[..., None] * turns).reshape(*combined.shape[:2], math.prod(shape))
        for _, waves, combined in _to_vehicle(link, paths, combiner, subcarriers, effects or link.effects)
    ]
    return np.concatenate(runs).reshape(len(subcarriers), link.ris_cells, *shape)


def path_tensors(link: LinkSetup, paths: Paths, effects: Effects | None = None) -> np.ndarray:
    """Each path to the vehicle, behind the whole leg from the BS, without its turn from slot to slot:
    (K, L, N_s·N_b·N_st)."""
    effects, subcarriers, runs = effects or link.effects, link.pilot_subcarriers, []
    arriving = from_bs(link, paths, link.precoder @ link.pilot_symbols, subcarriers, effects)
    times = link.symbol_times(effects)
    within = doppler_response(paths.doppler_hz, np.add.outer(times.symbols_s, times.half_slots_s))
    for run, waves, combined in _to_vehicle(link, paths, link.combiner, subcarriers, effects):
        lit = waves[:, :, None] * arriving[run, None].mT
        reflected = (lit.reshape(-1, link.ris_cells) @ link.ris_patterns).reshape(*lit.shape[:3], link.half_slots)
        runs.append((reflected * within)[:, :, :, None] * combined[:, :, None, :, None])
    return np.concatenate(runs).reshape(link.pilots, len(paths), math.prod(link.tensor_shape[:2]))


def pilot_tensor(link: LinkSetup, paths: Paths, effects: Effects | None = None) -> np.ndarray:
    """The noise-free tensor, complex128, (N_s·N_b, N_st, K, M).

    Args:
        link: The link set-up.
        paths: The channel.
        effects: The physical effects to apply, in place of the link's own.
    """
    effects = effects or link.effects
    times = link.symbol_times(effects)
    if len(paths.bs_echoes) >= link.symbols:  # one leg after the other is then less work than each pair of paths
        tensor = path_tensors(link, paths, effects).mT @ doppler_response(paths.doppler_hz, times.slots_s)
        return np.ascontiguousarray(tensor.swapaxes(0, 1)).reshape(link.tensor_shape)
    rays = cascades(link, paths, effects)
    over_symbols, over_half_slots, over_slots = (doppler_response(rays.doppler_hz, each) for each in times)
    over_pilots = delay_response(link, rays.delay_s, link.pilot_subcarriers) * rays.gain
    rows, count = link.symbols * link.streams * link.half_slots, len(rays.gain)
    tensor = np.empty((link.pilots, rows, link.slots), complex)
    for run, ratios in pilot_runs(link, rays, effects):
        sent = phasors(link.bs_array, rays.at_bs.value, ratios) @ (link.precoder @ link.pilot_symbols) * over_symbols
        combined = phasors(link.ms_array, rays.at_vehicle.value, ratios) @ link.combiner
        reflected = phasors(link.ris_array, rays.ris_leads, ratios, legs=2) @ link.ris_patterns * over_half_slots
        spatial = sent[..., :, None, None] * combined[..., None, :, None] * reflected[..., None, None, :]
        tensor[run] = spatial.reshape(len(ratios), count, rows).mT @ (over_pilots[run, :, None] * over_slots)
    return np.ascontiguousarray(tensor.swapaxes(0, 1)).reshape(link.tensor_shape)


def noise_energy(link: LinkSetup) -> float:
    """The expected energy of one tensor's noise when σ² per antenna is 1."""
    return float(np.vdot(link.combiner, link.combiner).real) * link.symbols * link.half_slots * link.pilots * link.slots


def noise_variance_of(link: LinkSetup, signal: np.ndarray, snr_db: float) -> float:
    """σ² per antenna at which the noise-free tensor `signal` has this SNR."""
    return float(np.vdot(signal, signal).real) / noise_energy(link) * 10 ** (-snr_db / 10)


def noise_variance_at(link: LinkSetup, paths: Paths, snr_db: float) -> float:
    """The noise variance σ² at each antenna that gives this channel this SNR.

    Args:
        link: The link set-up.
        paths: The channel.
        snr_db: The tensor's signal energy over its expected noise energy, in dB.
    """
    return noise_variance_of(link, pilot_tensor(link, paths), snr_db)


def noise_tensor(link: LinkSetup, noise_variance: float, rng: np.random.Generator) -> np.ndarray:
    """White noise at the antennas as the combiner passes it on: covariance σ²·WᵀW* over streams."""
    # Wᵀ = RᵀQᵀ, and Qᵀ keeps white noise white, so N_s draws do the work of N_MS.
    colour = np.linalg.qr(link.combiner).R.T
    samples = link.half_slots * link.pilots * link.slots
    white = rng.standard_normal((link.symbols, colour.shape[1], 2 * samples)).view(np.complex128)
    return (np.sqrt(noise_variance / 2) * colour @ white).reshape(link.tensor_shape)


def with_noise(link: LinkSetup, signal: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """A noise-free tensor as it is received, complex64."""
    return (signal + noise_tensor(link, noise_variance_of(link, signal, snr_db), rng)).astype(np.complex64)


def simulate(link: LinkSetup, paths: Paths, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """One received tensor, complex64, (N_s·N_b, N_st, K, M).

    Args:
        link: The link set-up.
        paths: The channel.
        snr_db: The tensor's signal energy over its expected noise energy, in dB.
        rng: The source of the noise.
    """
    return with_noise(link, pilot_tensor(link, paths), snr_db, rng)


def whitener(link: LinkSetup) -> np.ndarray:
    """T with T·WᵀW*·Tᴴ = I, (rank of W, N_s). Streams that only repeat others are left out."""
    power, basis = np.linalg.eigh(link.combiner.T @ link.combiner.conj())
    kept = power > 1e-10 * power[-1]
    return (basis[:, kept] / np.sqrt(power[kept])).conj().T


def cascade_channel(link: LinkSetup, paths: Paths, subcarrier: float, slot: float) -> np.ndarray:
    """G_kᵀ ⊙ H_k[m] for any subcarrier k, in the middle of any slot m, (N_BS·N_MS, N_R).

    A row is BS antenna·N_MS + MS antenna.

    Args:
        link: The link set-up.
        paths: The channel.
        subcarrier: k, counted from 1. It need not carry a pilot, nor be whole.
        slot: m, counted from 1. Past the last slot, the channel is predicted.
    """
    at = np.array([subcarrier])
    (into,) = from_bs(link, paths, np.eye(len(link.precoder)), at)
    (out,) = to_vehicle(link, paths, np.eye(len(link.combiner)), at, np.array([slot * link.slot_period_s]))
    return (into.T[:, None] * out.T).reshape(-1, link.ris_cells)
