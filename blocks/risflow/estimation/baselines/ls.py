"""Least squares: Ĥ = z ×₀ A_bs⁺ ×₁ A_ms⁺ ×₂ (Ξᵀ)⁺, which has the least norm where the training is too short."""

import numpy as np

from risflow.estimation.baselines.linear import Baseline, Solution, Sounding
from risflow.estimation.subspaces import energy
from risflow.model.channel import along


class LeastSquares(Baseline):
    """On each pilot and slot alone. It assumes nothing of the channel."""

    name = "ls"

    def solve(self, sounding: Sounding) -> Solution:
        link, view, z, energies = sounding.link, sounding.view, sounding.z, sounding.pattern_energies
        inverse = sounding.at_ris.conj().T / energies
        noise = energy(link.combiner.T @ view.ms) * z[:, 0, 0].size  # in one row
        # What the patterns do not see is as strong as what they do.
        signal = max(energy(along(link.combiner.T @ view.ms, z, 1)) - noise * len(energies), 0.0) / energies.sum()
        gains = np.abs(inverse) ** 2
        error = noise * gains.sum(axis=1) + signal * np.maximum(1 - gains @ energies, 0)
        return Solution(z, [view.bs, view.ms, inverse, np.eye(link.pilots), np.eye(link.slots)], error)
