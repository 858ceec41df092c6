"""What the paths leave, in coordinates in which the noise is white and of unit variance, and nothing is missing."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.findings import Findings
from risflow.estimation.holes import NO_ROWS, Rows, whole_rows
from risflow.estimation.subspaces import ROUNDING, energy, noise_beside, unfolded
from risflow.model.channel import along
from risflow.model.signal import doppler_response


class View(NamedTuple):
    """The maps into those coordinates, and back to the antennas."""

    symbols: np.ndarray  # orthonormal rows, which leave out the spare symbols
    streams: np.ndarray  # the whitening
    patterns: np.ndarray  # the indices of those that were heard, with those to hold out last
    bs: np.ndarray
    ms: np.ndarray
    background: np.ndarray | None  # its phase in each of these patterns
    background_hz: float

    def of(self, residual: np.ndarray) -> np.ndarray:
        """A tensor of five axes in these coordinates."""
        over_symbols = along(self.symbols, residual, 0)
        return along(self.streams, over_symbols, 1).take(self.patterns, axis=2)

    def without_background(self, z: np.ndarray) -> np.ndarray:
        """In one pattern fewer, by a reflection that turns the background into the one that is left out."""
        if (phase := self.background) is None:
            return z
        mirror = phase / phase[0] + math.sqrt(len(phase)) * (np.arange(len(phase)) == 0)
        return z[:, :, 1:] - mirror[1:, None, None] * along(2 * mirror.conj()[None] / energy(mirror), z, 2)


def view_of(findings: Findings, moves: bool, noise_share: float = 1.0) -> View:
    """`noise_share` is how much of what was taken for noise is so."""
    link, residual, has_background = findings.link, findings.residual, findings.settings.direct_paths
    lost = NO_ROWS if findings.missing is None else whole_rows(findings.missing, link)
    heard, patterns = lost.silenced(link), np.delete(np.arange(link.half_slots), list(lost.patterns))
    patterns = patterns[np.argsort(np.arange(1, len(patterns) + 1) % priors.HELD_OUT_EVERY == 0, kind="stable")]
    left, values, right = np.linalg.svd((link.precoder @ heard.pilot_symbols).T, full_matrices=False)
    used = values > math.sqrt(ROUNDING) * values[0]

    noise = findings.noise_covariance if findings.noise_is_measured else _noise_covariance(findings, lost)
    _, strengths, span = np.linalg.svd(heard.combiner, full_matrices=False)
    span = span[strengths > math.sqrt(ROUNDING) * strengths[0]].conj()
    variances, vectors = np.linalg.eigh(span @ noise @ span.conj().T * noise_share)
    # Samples of single precision hold no more than this.
    least = ROUNDING**2 * (energy(findings.model) + energy(residual)) / residual.size or 1.0
    deviations = np.sqrt(np.maximum(variances, max(least, ROUNDING * variances[-1])))
    streams = vectors.conj().T @ span
    background_hz = _background_hz(findings) if moves and has_background else 0.0
    return View(
        left[:, used].conj().T,
        streams / deviations[:, None],
        patterns,
        right[used].conj().T / values[used],
        np.linalg.pinv(streams @ heard.combiner.T) * deviations,
        doppler_response(np.asarray(background_hz), link.symbol_times().half_slots_s)[patterns]
        if has_background
        else None,
        background_hz,
    )


def with_noise_checked(findings: Findings) -> Findings:
    """Where the beams fill all the symbols, echoes from the BS reach those on which the noise was measured. The band
    then shows less, and the measurement is set aside."""
    link, unmeasured = findings.link, findings._replace(noise_is_measured=False)
    if not findings.noise_is_measured or link.symbols > link.streams or noise_is_a_guess(unmeasured):
        return findings
    band = _noise_covariance(unmeasured, NO_ROWS if findings.missing is None else whole_rows(findings.missing, link))
    is_less = priors.LEVEL_CHANGE * band.trace().real < findings.noise_covariance.trace().real
    return unmeasured._replace(noise_covariance=band) if is_less else findings


def noise_is_a_guess(findings: Findings) -> bool:
    """Whether only the spectrum can tell it from signal."""
    return not findings.noise_is_measured and findings.link.pilots * findings.link.slots < priors.LEAST_BAND_SAMPLES


def _noise_covariance(findings: Findings, lost: Rows) -> np.ndarray:
    """Across the streams, from the directions over the band in which there is no signal."""
    samples = findings.residual
    for axis, indices in enumerate(lost):
        samples = np.delete(samples, list(indices), axis) if axis != 1 and indices else samples
    if noise_is_a_guess(findings):  # half of the amplitude, to start from
        samples = (samples - samples.mean(axis=2, keepdims=True) * findings.settings.direct_paths) / 2
    else:
        if samples.shape[3] < priors.LEAST_BAND_SAMPLES:
            samples = samples.reshape(*samples.shape[:3], -1, 1)
        left = noise_beside(unfolded(samples, 3))
        samples = np.moveaxis(left.reshape(-1, *samples.shape[:3], samples.shape[4]), 0, 3)
    by_stream = unfolded(samples, 1)
    return by_stream @ by_stream.conj().T / by_stream.shape[1]


def _background_hz(findings: Findings) -> float:
    """The Doppler at which a background takes up the most, if that is more than one more pattern would take up."""
    link, by_pattern = findings.link, unfolded(findings.residual, 2)
    times_s = link.symbol_times().half_slots_s
    turn_hz = np.angle(np.vdot(by_pattern[:-1], by_pattern[1:])) / (2 * np.pi) * link.half_slots / link.slot_period_s
    # From the turn between neighbours, one step to the top of the periodogram: its slope over its curvature.
    tone = doppler_response(np.asarray(-turn_hz), times_s)
    level, moment = np.array([tone, tone * times_s]) @ by_pattern
    if energy(level) and link.half_slots > 1:
        turn_hz += np.vdot(level, moment).imag / energy(level) / (2 * np.pi * times_s.var())
    still, turning = (energy(doppler_response(np.asarray(-hz), times_s) @ by_pattern) for hz in (0.0, turn_hz))
    return float(turn_hz) if turning - still > energy(by_pattern) - turning / link.half_slots else 0.0
