"""The linear model that the baselines share. Each takes the channel to hold still over a slot, so that

    z = H ×₀ A_bs ×₁ A_ms ×₂ Ξᵀ + noise

on each pilot and slot, for the cascade H, (N_BS, N_MS, N_R, K, M). The noise is white and of unit variance.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from risflow.estimation import priors, subspaces
from risflow.estimation.base import WithoutPaths
from risflow.estimation.findings import Findings, Result
from risflow.estimation.parts import AXES, assembled, beams_gain, energy_of, whole_channel
from risflow.estimation.subspaces import ROUNDING, energy, unfolded
from risflow.estimation.view import View, view_of
from risflow.model.channel import Channel, Part, along
from risflow.model.link import LinkSetup


class Sounding(NamedTuple):
    """The samples and the three maps. Each has full rank, and the rows of the last are orthogonal."""

    link: LinkSetup
    view: View
    z: np.ndarray
    at_bs: np.ndarray
    at_ms: np.ndarray
    at_ris: np.ndarray

    @property
    def pattern_energies(self) -> np.ndarray:
        """Of the rows of `at_ris`."""
        return np.sum(np.abs(self.at_ris) ** 2, axis=1)

    @property
    def noise_as_error(self) -> float:
        """One dimension of the noise, spread over the cells as a `Solution` counts their error."""
        return energy(self.link.combiner.T @ self.view.ms) / len(self.at_ms) / energy(self.at_ris)


class Solution(NamedTuple):
    """The cascade in Tucker form, and the error to expect in each cell, as `parts.beams_gain` counts it."""

    core: np.ndarray
    factors: list[np.ndarray]
    error: np.ndarray


class Baseline(WithoutPaths):
    """Its record has no paths, and `last_channel` is its answer."""

    def solve(self, sounding: Sounding) -> Solution | None:
        """None if the samples hold only noise."""
        raise NotImplementedError

    def warm_up(self) -> None:
        """It has no kernels."""

    def fit(self, y: np.ndarray, link: LinkSetup) -> Channel:
        self.estimate(y, link)
        return self.last_channel()

    def _without_paths(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray | None) -> Result:
        return super()._without_paths(y, link, missing)._replace(gives_channel=True)

    def _channel_of(self, findings: Findings) -> Channel:
        if (variance := self.settings.noise_variance) is not None:
            findings = _with_noise(findings, variance)
        return whole_channel(findings, self._fitted, folds=False)

    def _fitted(self, findings: Findings) -> Channel:
        sounding, link = _sounding(findings), findings.link
        if not sounding.z.size or (found := self.solve(sounding)) is None:
            return assembled(findings, sounding.view, None, 0.0, np.zeros(link.ris_cells))
        made = energy_of(link, dense := Part.of(found.core, found.factors))
        dense = msgspec.structs.replace(dense, power=(made + found.error.mean()) / beams_gain(link))
        return assembled(findings, sounding.view, dense, made, found.error)


def _with_noise(findings: Findings, variance: float) -> Findings:
    combiner = findings.link.combiner
    return findings._replace(noise_covariance=variance * combiner.T @ combiner.conj(), noise_is_measured=True)


def _sounding(findings: Findings) -> Sounding:
    """Noise that is not known is measured where no channel could reach, or else as the dense part of `ml` finds it."""
    if findings.noise_is_measured:
        return _in_view(findings)
    level = energy(findings.residual) / findings.residual.size
    view, z = (white := _in_view(_with_noise(findings, level))).view, white.z
    whole = view.without_background(along(view.streams, findings.residual, 1).take(view.patterns, axis=2))
    # Symbols, pilots and slots that were lost hold zeros.
    spare = np.count_nonzero(whole.any(axis=(1, 2))) * whole.shape[1] * whole.shape[2] - np.count_nonzero(z)
    if spare >= priors.PROBES or not z.size:
        return _in_view(_with_noise(findings, level * max(energy(whole) - energy(z), 0.0) / max(spare, 1)))
    z = _in_view(findings).z
    inside, columns = np.zeros_like(z), z.size // z.shape[2]
    if (found := subspaces.of(z, AXES)) is not None:
        inside, columns = found.core, columns - found.core.size // z.shape[2]
        for axis, basis in found.bases.items():
            inside = along(basis, inside, axis)
    outside = np.eye(z.shape[2]), white.pattern_energies, unfolded(z - inside, 2), columns
    return _in_view(findings, subspaces.noise_in(*outside) if columns else 1.0)


def _in_view(findings: Findings, noise_share: float = 1.0) -> Sounding:
    link, view = findings.link, view_of(findings, moves=False, noise_share=noise_share)
    patterns = view.without_background(link.ris_patterns.T[None, None, view.patterns, :, None])[0, 0, :, :, 0]
    rows, values, _ = np.linalg.svd(patterns, full_matrices=False)
    rows = rows[:, values > ROUNDING * np.linalg.norm(link.ris_patterns)].conj().T
    z = along(rows, view.without_background(view.of(findings.residual.astype(complex))), 2)
    at_bs, at_ms = view.symbols @ (link.precoder @ link.pilot_symbols).T, view.streams @ link.combiner.T
    return Sounding(link, view, z, at_bs, at_ms, rows @ patterns)
