"""The linear estimate of least mean square error, for a cascade of covariance p·R_bs ⊗ R_ms ⊗ R_ris ⊗ R_k ⊗ R_m.

With A·R·Aᴴ = U·Λ·Uᴴ along each axis, the samples' coordinates in U are independent, of variance p·∏λ + 1, and

    Ĥ = (p·Uᴴz / (p·∏λ + 1)) × R·Aᴴ·U along each axis.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.optimize import minimize_scalar

from risflow.estimation import subspaces
from risflow.estimation.baselines.linear import Baseline, Solution, Sounding
from risflow.estimation.parts import AXES
from risflow.estimation.subspaces import ROUNDING, energy, unfolded
from risflow.model.channel import along


class Lmmse(Baseline):
    """The power p is the likeliest one for the samples."""

    name = "lmmse"
    covariances: Sequence[np.ndarray | None] = (None,) * 5
    """The five R, at any scale. Where one is None, the cells are independent, and any other is learnt."""

    def solve(self, sounding: Sounding) -> Solution | None:
        link, z = sounding.link, sounding.z
        covariances, lost = [each for each in self.covariances if each is not None], 0.0
        if len(covariances) < z.ndim:
            if (found := subspaces.of(z, AXES)) is None:
                return None
            pairs, lost = zip(self.covariances, _learnt(sounding, found), strict=True), found.lost
            covariances = [learnt if known is None else known for known, learnt in pairs]
        maps = sounding.at_bs, sounding.at_ms, sounding.at_ris, np.eye(link.pilots), np.eye(link.slots)
        factors, spectra = [], []
        for axis, (matrix, covariance) in enumerate(zip(maps, covariances, strict=True)):
            values, vectors = np.linalg.eigh(matrix @ covariance @ matrix.conj().T)
            kept = values > len(values) * np.finfo(float).eps * values[-1]
            z = along(vectors[:, kept].conj().T, z, axis)
            factors.append(covariance @ matrix.conj().T @ vectors[:, kept])
            spectra.append(values[kept])
        spectrum = reduce(np.multiply.outer, spectra)
        if not z.size or not (power := _likeliest_power(np.abs(z) ** 2, spectrum)):
            return None
        weights = power / (power * spectrum + 1)
        # The prior's energy less the posterior mean's, through the beams.
        beams = (link.precoder @ link.pilot_symbols).T, link.combiner.T, None, *maps[3:]
        prior, explained = power * covariances[2].diagonal().real, power * weights
        for axis, (beam, covariance, factor) in enumerate(zip(beams, covariances, factors, strict=True)):
            if beam is None:
                explained = along(np.abs(factor) ** 2, explained, axis)
            else:
                prior = prior * np.vdot(beam, beam @ covariance).real
                explained = along(np.sum(np.abs(beam @ factor) ** 2, axis=0)[None], explained, axis)
        error = np.maximum(prior - explained.ravel(), ROUNDING**2 * prior)
        return Solution(z * weights, factors, error + lost * sounding.noise_as_error)


def _learnt(sounding: Sounding, found: subspaces.Subspaces) -> list[np.ndarray]:
    """The sample covariance along each axis, less the noise, in the directions that stand above that."""
    back = {0: sounding.view.bs, 1: sounding.view.ms}
    covariances = dict.fromkeys(range(5), np.eye(sounding.link.ris_cells))
    for axis, basis in found.bases.items():
        powers = unfolded(found.power, axis).mean(axis=1)
        # Equal powers spread by rows / columns in a sample (Marchenko and Pastur). Twice that is a shape of their own.
        is_flat = powers.var() < 2 * len(powers) ** 2 / found.core.size * (powers.mean() + 1) ** 2
        root = (back[axis] @ basis if axis in back else basis) * (1.0 if is_flat else np.sqrt(powers))
        covariances[axis] = root @ root.conj().T / energy(root)
    return list(covariances.values())


def _likeliest_power(squares: np.ndarray, spectrum: np.ndarray) -> float:
    def misfit(log_power: float) -> float:
        variances = np.exp(log_power) * spectrum + 1
        return float(np.sum(np.log(variances) + squares / variances))

    # From far below the noise to where each coordinate alone would put it.
    bounds = np.log(ROUNDING / spectrum.max()), np.log(np.max((squares + 1) / spectrum))
    best = minimize_scalar(misfit, bounds=bounds, method="bounded")
    return float(np.exp(best.x)) if best.fun < squares.sum() else 0.0
