"""The dense part's spectrum, learnt by its evidence, and the posterior that follows.

Column j of the samples has a row for each pattern, and is Gaussian with the covariance

    C_j = p_j·K + σ²·I,    K = Ξᵀ·(Σ_w s_w·a_w·a_wᴴ + floor·I)·Ξ*,

for the waves a_w. Where the Doppler runs within a slot, each slot may have its own rows, and K is multiplied, entry
by entry, by Σ_q d_q·exp(j2π·f_q·(t − t′)). One eigendecomposition of K inverts every C_j.
"""

from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.subspaces import ROUNDING, above_noise
from risflow.estimation.waves import Grid

_TINY = float(np.finfo(np.float32).tiny)


class Design(NamedTuple):
    """What is known of the rows. Row t·slots + m is pattern t in slot m; a still channel has one slot and one tone."""

    patterns: np.ndarray  # Ξᵀ, (N_st, N_R)
    overlaps: np.ndarray  # Ξᵀ·Ξ*
    seen: np.ndarray  # Ξᵀ·a_w, (N_st, waves)
    tones: np.ndarray  # exp(j2π·f_q·t), (N_st, slots, tones)
    background: np.ndarray | None  # its phase in each pattern

    @classmethod
    def of(cls, patterns: np.ndarray, tones: np.ndarray, background: np.ndarray | None) -> "Design":
        """With no waves yet."""
        return cls(
            patterns, patterns @ patterns.conj().T, np.empty((len(patterns), 0), np.complex64), tones, background
        )

    def with_waves(self, grids: list[Grid]) -> "Design":
        """Those of the grids, one after the other."""
        seen = [(self.patterns * centre).astype(np.complex64) @ offsets.T for offsets, centre in grids]
        return self._replace(seen=np.hstack([self.seen, *seen]))

    def rough_cells(self, z: np.ndarray, power: float) -> np.ndarray:
        """The cells' channel in each column and slot, up to a factor, as a flat spectrum of this power has it."""
        kernel = self.overlaps + np.eye(len(self.overlaps)) * max(1 / power, ROUNDING * self.overlaps.trace().real)
        if self.background is not None:
            kernel += np.outer(self.background, self.background.conj()) * self.overlaps.trace()
        return self.patterns.conj().T @ np.linalg.solve(kernel, z.reshape(len(kernel), -1))


class Prior(NamedTuple):
    """The variances. With the floor the spectrum sums to 1, and so does the Doppler's."""

    spectrum: np.ndarray
    floor: float
    doppler: np.ndarray
    power: np.ndarray  # p_j, with an axis for each of its factors
    noise: float


class Posterior(NamedTuple):
    """Given some of the patterns. K = E·diag(λ)·Eᴴ on their rows, without what a background could make."""

    over_patterns: np.ndarray  # the two factors of K, on all rows
    over_time: np.ndarray
    kernel: np.ndarray  # K on all rows, less the background that these patterns give
    vectors: np.ndarray  # E
    values: np.ndarray  # λ
    weights: np.ndarray  # 1 / (p_j·λ + σ²), (rows, columns)
    solved: np.ndarray  # Eᴴ·C_j⁻¹·z_j

    @property
    def evidence(self) -> float:
        """The samples' log likelihood, but for a constant."""
        return float(np.sum(np.log(self.weights) - np.abs(self.solved) ** 2 / self.weights))


def first_prior(design: Design, grids: list[Grid], power: np.ndarray) -> Prior:
    """Each family of waves has the same share as the floor, and a Doppler of 0 as much as all others."""
    share, tones = 1 / (len(grids) + 1), design.tones.shape[2]
    spectrum = np.concatenate([[], *(np.full(len(grid.offsets), share / len(grid.offsets)) for grid in grids)])
    return Prior(spectrum, share, (1 / tones + (np.arange(tones) == 0)) / 2, power, 1.0)


def posterior(design: Design, prior: Prior, z: np.ndarray, used: int) -> Posterior:
    """Of the samples z, (rows, columns), of the first `used` patterns."""
    slots, seen = design.tones.shape[1], design.seen * np.sqrt(prior.spectrum, dtype=np.float32)
    over_patterns = seen @ seen.conj().T + prior.floor * design.overlaps
    kernel, over_time = over_patterns, np.ones(1)
    if design.tones.shape[2] > 1:
        tones = design.tones.reshape(len(z), -1)
        over_time = (tones * prior.doppler) @ tones.conj().T
        kernel = over_patterns.repeat(slots, 0).repeat(slots, 1) * over_time
    kernel, rows = _centred(_centred(kernel, design, used).conj().T, design, used), used * slots
    values, vectors = np.linalg.eigh(kernel[:rows, :rows])
    vectors = _centred(vectors, design, used)
    turned, noise = vectors.conj().T @ z[:rows], np.full(z.shape[1], prior.noise)
    # What no channel could make, such as a change between repeats of a pattern, is noise whatever its cause.
    empty = values <= ROUNDING * values[-1]
    left = np.abs(turned[empty & (np.linalg.norm(vectors, axis=0) > 1 / 2)]) ** 2
    if above_noise(left.sum() / prior.noise, left.size):
        noise = np.maximum(noise, left.mean(axis=0))
    values, vectors = values * ~empty, vectors * ~empty
    weights = 1 / (np.outer(values, prior.power) + noise)
    return Posterior(over_patterns, over_time, kernel, vectors, values, weights, turned * weights)


def _centred(matrix: np.ndarray, design: Design, used: int) -> np.ndarray:
    """Less the background that the first `used` patterns give, in each slot."""
    if design.background is None:
        return matrix
    by_pattern = matrix.reshape(len(matrix) // design.tones.shape[1], -1)
    mean = design.background[:used].conj() @ by_pattern[:used] / used
    return (by_pattern - np.outer(design.background[: len(by_pattern)], mean)).reshape(matrix.shape)


def improved(design: Design, prior: Prior, fit: Posterior, *, floor: bool, noise: bool) -> Prior:
    """MacKay's fixed point: each variance times the energy that is found along its part of C, over that expected,

    Σ_j z_jᴴ·C_j⁻¹·∂C_j·C_j⁻¹·z_j / Σ_j tr(C_j⁻¹·∂C_j).
    """
    power, slots, rows = prior.power.ravel(), design.tones.shape[1], len(fit.vectors)
    used, squares = rows // slots, np.abs(fit.solved) ** 2
    seen, tones, sums = design.seen[:used], design.tones[:used].reshape(rows, -1), []
    for root in (fit.vectors @ (fit.solved * np.sqrt(power)), fit.vectors * np.sqrt(fit.weights @ power)):
        by_tone = np.ones(1)
        if tones.shape[1] > 1:
            whole = root @ root.conj().T
            by_time = whole * fit.over_patterns[:used, :used].conj().repeat(slots, 0).repeat(slots, 1)
            by_tone = np.abs(np.sum(tones.conj() * (by_time @ tones), axis=0))
            whole = (whole * fit.over_time[:rows, :rows].conj()).reshape(used, slots, used, slots).sum(axis=(1, 3))
            values, vectors = np.linalg.eigh(whole)
            root = vectors * np.sqrt(np.maximum(values, 0))
        elif root.shape[1] > rows:
            root = np.conj(np.linalg.qr(root.conj().T, "r")).T
        by_wave = np.sum(np.abs(root.conj().T.astype(np.complex64) @ seen) ** 2, axis=0)
        sums.append((by_wave, np.vdot(root, design.overlaps[:used, :used] @ root).real, by_tone))
    by_wave, by_floor, by_tone = (found / np.maximum(expected, _TINY) for found, expected in zip(*sums, strict=True))
    spectrum, flat = prior.spectrum * by_wave, prior.floor * (by_floor if floor else 1.0)
    total, doppler = spectrum.sum() + flat, prior.doppler * by_tone
    # The scale is taken once, by the spectrum, and each other factor changes only its shape.
    found, expected = ((fit.values @ each * power).reshape(prior.power.shape) for each in (squares, fit.weights))
    shaped = prior.power
    for axis in range(shaped.ndim):
        others = tuple(each for each in range(shaped.ndim) if each != axis)
        ratio = found.sum(others, keepdims=True) / np.maximum(expected.sum(others, keepdims=True), _TINY)
        shaped = shaped * ratio * (expected.sum() / max(found.sum(), _TINY))
    variance = prior.noise * squares.sum() / fit.weights.sum() if noise else prior.noise
    return Prior(spectrum / total, flat / total, doppler / doppler.sum(), shaped * total, variance)


def held_out(design: Design, prior: Prior, fit: Posterior, z: np.ndarray) -> tuple[float, float]:
    """The floor that the prior lacks, by a step of Fisher's scoring on the rows that were held out; and their log
    likelihood with it.

    Their errors should have the variance p·K + σ² − p²·kᴴ·C⁻¹·k, and a floor adds p·‖ξ‖² to that.
    """
    rows, power, slots = len(fit.vectors), prior.power.ravel(), design.tones.shape[1]
    cross = fit.kernel[rows:, :rows] @ fit.vectors
    errors = np.abs(_centred(z, design, rows // slots)[rows:] - cross @ fit.solved * power) ** 2
    variance = np.outer(fit.kernel.diagonal()[rows:].real, power) - np.abs(cross) ** 2 @ fit.weights * power**2
    variance = np.maximum(variance, 0) + prior.noise
    slope = np.outer(design.overlaps.diagonal().real.repeat(slots)[rows:], power) / variance
    floor = max(float(np.sum(slope * (errors / variance - 1)) / max(np.sum(slope**2), _TINY)), 0.0)
    variance *= 1 + floor * slope
    return floor, -float(np.sum(errors / variance + np.log(variance)))


def learnt(design: Design, prior: Prior, z: np.ndarray, *, noise: bool) -> tuple[Prior, Posterior]:
    """With fewer patterns than cells, a spectrum soon fits them too closely, and takes what belongs to the floor.

    So it is first learnt without the last patterns, which choose the best round and measure the floor. With all of
    them it then goes on while a round earns Akaike's penalty for one variance a row and one a column.
    """
    count, cells = design.patterns.shape
    used, is_too_close = count - (count <= cells) * (count // priors.HELD_OUT_EVERY), False
    if used < count:
        best, trial = -np.inf, prior
        for left in range(priors.SPECTRUM_ROUNDS, -1, -1):
            missed, likelihood = held_out(design, trial, fit := posterior(design, trial, z, used), z)
            is_too_close = missed > 0 or likelihood <= best
            if likelihood > best:
                best, prior = likelihood, trial._replace(floor=trial.floor + missed)
            trial = improved(design, trial, fit, floor=True, noise=noise) if left else trial
    fit = posterior(design, prior, z, count)
    for done in range(1, priors.SPECTRUM_ROUNDS**2 + 1):
        prior, before = improved(design, prior, fit, floor=not is_too_close, noise=noise), fit.evidence
        fit = posterior(design, prior, z, count)
        penalty = float(sum(z.shape))
        if count > cells and design.tones.shape[2] == 1:
            # The error is then the noise in the values that are estimated, and a round must do without a share of them.
            penalty = max(penalty, np.sum(fit.values @ fit.weights * prior.power.ravel()) / priors.SPECTRUM_ROUNDS)
        if done >= priors.SPECTRUM_ROUNDS // 2 and (is_too_close or fit.evidence - before < penalty):
            break
    return prior, fit


def cell_covariance(design: Design, prior: Prior, grids: list[Grid]) -> np.ndarray:
    """Σ·Ξ*: of each cell with each pattern."""
    cells, start = prior.floor * design.patterns.conj().T, 0
    for offsets, centre in grids:
        part = slice(start, start := start + len(offsets))
        cells = cells + centre[:, None] * (
            offsets.T @ (design.seen[:, part] * prior.spectrum[part].astype(np.float32)).conj().T
        )
    return cells


def explained(design: Design, fit: Posterior, cells: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Σ_j factors_j·kᴴ·C_j⁻¹·k for each cell's covariance k with the rows, as a mean over their times."""
    (count, slots, tones), weights = design.tones.shape, fit.weights @ factors
    if tones == 1:
        return np.abs(cells @ fit.vectors) ** 2 @ weights
    whole = (fit.vectors * weights) @ fit.vectors.conj().T * (fit.over_time @ fit.over_time).conj() / (count * slots)
    return np.sum(cells @ whole.reshape(count, slots, count, slots).sum(axis=(1, 3)) * cells.conj(), axis=1).real
