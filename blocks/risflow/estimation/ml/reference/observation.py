"""Stage 1: the observation, z = T·(Uᴴ·y).

U is unitary over the symbols. Its first vector is what the BS sends towards the RIS, and its last ones, the *spare*
symbols, lie at right angles to all that the BS can send. Their covariance across the streams is the noise's, and T
whitens it. The symbols in between help to measure it, unless they differ from the spare ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import maximum_filter
from scipy.special import chdtri

from risflow.estimation.ml.reference.responses import BS, DOPPLER, NAMES, Space, View
from risflow.estimation.priors import DYNAMIC_RANGE, NEAR_RAD, OCCAM_WINDOW, RIVALS
from risflow.model.link import LinkSetup
from risflow.model.signal import doppler_response, whitener


class Observation(NamedTuple):
    """The noise in `z` is white, with a variance near 1."""

    z: np.ndarray  # (symbol, plane, space)
    view: View
    space: Space
    sent: int  # how many of the symbols are not spare
    bs_peaks: np.ndarray  # the values of the column BS that the symbols allow, the likeliest first


def observe(y: np.ndarray, link: LinkSetup, space: Space) -> Observation:
    """Of one tensor."""
    y = y.reshape(link.symbols, link.streams, link.half_slots, -1).astype(complex)
    white = np.einsum("rs,bstp->brtp", whitener(link), y)
    peaks, energies, vector, ramp = _bs_peaks(white, link, space)
    # The paths' Dopplers differ from the common one, which to second order tilts and bends their vector.
    lever = link.symbol_times().symbols_s * link.half_slots / link.slot_period_s
    spare = null_space(np.vstack([link.pilot_symbols * ramp, vector * lever, vector * lever**2]).conj()).T
    others = null_space(np.vstack([vector, spare]).conj()).T
    between, beyond = (np.einsum("ab,brtp->ratp", x.conj(), white).reshape(white.shape[1], -1) for x in (others, spare))
    least = DYNAMIC_RANGE * np.mean(np.abs(white) ** 2)
    noise = _noise_covariance(beyond, between, least, space.settings.false_alarm_rate)
    whole_whitener = np.linalg.solve(np.linalg.cholesky(noise), whitener(link))
    view = View(link, np.vstack([vector, others, spare]).conj(), whole_whitener)
    is_allowed = energies >= (1 - NEAR_RAD**2) * energies[0] - OCCAM_WINDOW * noise.diagonal().real.mean()
    return Observation(view.of(y), view, space, 1 + len(others), peaks[is_allowed])


def highest_peaks(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of the RIVALS highest local maxima, the highest first."""
    found = np.flatnonzero(values == maximum_filter(values, 3))
    return np.unravel_index(found[np.argsort(-values.flat[found])[:RIVALS]], values.shape)


def _bs_peaks(white: np.ndarray, link: LinkSetup, space: Space) -> tuple[np.ndarray, ...]:
    """The best angles at the BS with their energies; the unit vector of the first, and the common Doppler's ramp."""
    rows = (white - white.mean(axis=2, keepdims=True)).reshape(link.symbols, -1)  # a background leaves elsewhere
    theta, times_s = np.outer(space.grid(BS, NEAR_RAD), np.arange(len(NAMES)) == BS), link.symbol_times().symbols_s
    over_symbols = space._replace(apertures=np.full_like(space.apertures, 2 * np.pi * times_s.std()))
    ramps = doppler_response(over_symbols.grid(DOPPLER, NEAR_RAD), times_s)
    angles_rad, ratio = space.values(theta)[:, BS], link.frequency_ratios(link.pilot_subcarriers).mean()
    at_bs = link.bs_array.response(angles_rad, frequency_ratio=ratio)
    vectors = (at_bs @ link.precoder @ link.pilot_symbols)[:, None] * ramps
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True) + 1e-300
    energies = np.sum(vectors.conj() @ (rows @ rows.conj().T) * vectors, axis=2).real
    (peaks,) = highest_peaks(energies.max(axis=1))
    best = energies[peaks[0]].argmax()
    return theta[peaks, BS], energies[peaks].max(axis=1), vectors[peaks[0], best], ramps[best]


def _noise_covariance(spare: np.ndarray, others: np.ndarray, least: float, false_alarm_rate: float) -> np.ndarray:
    """From samples (S, n). Twice it takes the simpler of two models, unless the likelihood ratio is against that: one
    covariance for both sets of samples, and a white one."""
    streams = len(spare)

    def covariance_of(samples: np.ndarray) -> np.ndarray:
        return samples @ samples.conj().T / max(samples.shape[1], 1) + least * np.eye(streams)

    def log_likelihood(samples: np.ndarray, covariance: np.ndarray) -> float:
        return -samples.shape[1] * np.linalg.slogdet(covariance)[1]

    def is_significant(log_ratio: float, unknowns: int) -> bool:
        return unknowns > 0 and 2 * log_ratio > chdtri(unknowns, false_alarm_rate)  # Wilks

    both = np.hstack([spare, others])
    apart, together = ([log_likelihood(x, covariance_of(x)) for x in sets] for sets in ((spare, others), (both,)))
    samples = spare if is_significant(sum(apart) - sum(together), streams**2) else both
    coloured = covariance_of(samples)
    white = coloured.diagonal().real.mean() * np.eye(streams)
    log_ratio = log_likelihood(samples, coloured) - log_likelihood(samples, white)
    return coloured if is_significant(log_ratio, streams**2 - 1) else white
