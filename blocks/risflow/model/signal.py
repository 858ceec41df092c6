"""From paths to what is received: the factor matrices, the tensor, its noise and the cascade channel."""

import numpy as np

from risflow.model.arrays import line_response, ring_response
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths

Factors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def cascade_ring_response(link: LinkSetup, paths: Paths) -> np.ndarray:
    """The paper's a_r: both legs' responses multiplied cell by cell, (N_R, L)."""
    incoming = ring_response(link.ris_cells, link.ris_radius_wavelengths, paths.ris_aoa_rad)
    outgoing = ring_response(link.ris_cells, link.ris_radius_wavelengths, paths.ris_aod_rad, paths.ris_elevation_rad)
    return incoming[:, None] * outgoing


def delay_response(link: LinkSetup, delay_s: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """exp(−j2π·k·Δf·τ), (len(subcarriers), L)."""
    return np.exp(-2j * np.pi * link.scs_hz * np.multiply.outer(subcarriers, delay_s))


def doppler_response(link: LinkSetup, doppler_hz: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """exp(j2π·f·T·m), (len(slots), L)."""
    return np.exp(2j * np.pi * link.slot_period_s * np.multiply.outer(slots, doppler_hz))


def factor_matrices(link: LinkSetup, paths: Paths) -> Factors:
    """A (N_s·N_b, L), B (N_st, L), C (K, L) and D (M, L), all without the gains."""
    sent = (link.precoder @ link.pilot_symbols).T @ line_response(len(link.precoder), paths.bs_aod_rad)
    combined = link.combiner.T @ line_response(len(link.combiner), paths.ms_aoa_rad)
    return (
        np.kron(sent[:, None], combined),
        link.ris_patterns.T @ cascade_ring_response(link, paths),
        delay_response(link, paths.delay_s, link.pilot_subcarriers),
        doppler_response(link, paths.doppler_hz, np.arange(1, link.slots + 1)),
    )


def pilot_tensor(link: LinkSetup, paths: Paths) -> np.ndarray:
    """The noise-free tensor Σ ρ_l · a_l ∘ b_l ∘ c_l ∘ d_l, (N_s·N_b, N_st, K, M)."""
    a, b, c, d = factor_matrices(link, paths)
    spatial = (a[:, None] * b * paths.gain).reshape(len(a) * len(b), len(paths))
    plane = (c[:, None] * d).reshape(len(c) * len(d), len(paths))
    return (spatial @ plane.T).reshape(link.tensor_shape)


def noise_energy(link: LinkSetup) -> float:
    """The expected energy of one tensor's noise when σ² per antenna is 1."""
    return float(np.vdot(link.combiner, link.combiner).real) * link.symbols * link.half_slots * link.pilots * link.slots


def signal_energy(link: LinkSetup, paths: Paths) -> float:
    """The energy of `pilot_tensor`, without forming it."""
    gram = np.prod([factor.conj().T @ factor for factor in factor_matrices(link, paths)], axis=0)
    return float((paths.gain.conj() @ gram @ paths.gain).real)


def noise_variance_at(link: LinkSetup, paths: Paths, snr_db: float) -> float:
    """σ² per antenna at the paper's SNR: the tensor's signal energy over its noise energy."""
    return signal_energy(link, paths) / noise_energy(link) * 10 ** (-snr_db / 10)


def noise_tensor(link: LinkSetup, noise_variance: float, rng: np.random.Generator) -> np.ndarray:
    """White noise at the antennas as the combiner passes it on: covariance σ²·WᵀW* over streams."""
    # Wᵀ = RᵀQᵀ, and Qᵀ keeps white noise white, so N_s draws do the work of N_MS.
    colour = np.linalg.qr(link.combiner).R.T
    samples = link.half_slots * link.pilots * link.slots
    white = rng.standard_normal((link.symbols, colour.shape[1], 2 * samples)).view(np.complex128)
    return (np.sqrt(noise_variance / 2) * colour @ white).reshape(link.tensor_shape)


def simulate(link: LinkSetup, paths: Paths, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    """One received tensor, complex64."""
    noise = noise_tensor(link, noise_variance_at(link, paths, snr_db), rng)
    return (pilot_tensor(link, paths) + noise).astype(np.complex64)


def whitener(link: LinkSetup) -> np.ndarray:
    """T with T·WᵀW*·Tᴴ = I, (rank of W, N_s). Streams that only repeat others are left out."""
    power, basis = np.linalg.eigh(link.combiner.T @ link.combiner.conj())
    kept = power > 1e-10 * power[-1]
    return (basis[:, kept] / np.sqrt(power[kept])).conj().T


def cascade_channel(link: LinkSetup, paths: Paths, subcarrier: float, slot: float) -> np.ndarray:
    """G_kᵀ ⊙ H_k[m] for any subcarrier k and slot m, (N_BS·N_MS, N_R); row = BS antenna·N_MS + MS antenna."""
    at_bs = line_response(len(link.precoder), paths.bs_aod_rad)
    antennas = np.kron(at_bs[:, None], line_response(len(link.combiner), paths.ms_aoa_rad))
    turn = delay_response(link, paths.delay_s, np.asarray(subcarrier))
    turn = turn * doppler_response(link, paths.doppler_hz, np.asarray(slot))
    return (antennas * paths.gain * turn) @ cascade_ring_response(link, paths).T
