"""The odds that a path sits on a false peak: the evidence that its group is random values against the evidence that it
is these paths, since some lobe fits anything that is random. Behind few beams the lobes are counted."""

import math

import numpy as np

from risflow.estimation.ml.covariance import Covariance
from risflow.estimation.ml.refine import Fit
from risflow.estimation.priors import DISTINCT_RAD
from risflow.kernels.lanes import LANES
from risflow.kernels.ml.evidence import BOTH, PILOTS, SLOTS, STREAMS, Accounts
from risflow.kernels.ml.factors import TERMINAL, VALUE, VEHICLE_PATH, spatial_signatures


def odds_of(fit: Fit, covariance: Covariance, accounts: Accounts, negligible: float) -> np.ndarray | None:
    """Along each axis, for each path; None if all are negligible."""
    log_odds = _with_residual_of_copies(fit, covariance, accounts)
    if log_odds.max() < math.log(negligible + 1e-300):
        return None
    odds = np.exp(np.minimum(log_odds, -math.log(1e-300)))
    odds[PILOTS : SLOTS + 1] *= fit.problem.space.settings.false_alarm_rate  # the prior odds of an axis out of order
    odds[STREAMS] = _vehicle_odds(fit, covariance, odds[STREAMS], accounts.groups[STREAMS], negligible)
    return odds


def _with_residual_of_copies(fit: Fit, covariance: Covariance, accounts: Accounts) -> np.ndarray:
    """The log odds of each group. Paths that differ only in delay, or only in Doppler, may be one path with random
    values along that axis, which would also explain what they leave there."""
    if not covariance.left.total or not np.isfinite(accounts.odds[PILOTS : SLOTS + 1]).any():
        return accounts.odds
    odds, tables, factors = accounts.odds.copy(), fit.problem.tables, fit.refined.factors
    packs, atoms = fit.remains.residual, len(factors.pilots) // fit.size
    residual = (packs[..., :LANES] + 1j * packs[..., LANES:]).transpose(0, 3, 2, 1).reshape(-1, *packs.shape[2:0:-1])
    signatures = spatial_signatures(factors, np.ones_like(fit.gains))[::atoms]
    planes = np.tensordot(signatures.conj(), residual[: signatures.shape[1]], 1)
    for axis, other, subscripts in ((PILOTS, factors.slots, "lkm,lm->lk"), (SLOTS, factors.pilots, "lkm,lk->lm")):
        tones = other[:, VALUE].reshape(fit.size, atoms, -1).sum(axis=1)
        norms = np.sum(np.abs(signatures) ** 2, axis=1) * np.sum(np.abs(tones) ** 2, axis=1) + 1e-300
        means = np.sum(np.abs(np.einsum(subscripts, planes, tones.conj())) ** 2, axis=1) / norms / tables.lengths[axis]
        ratios = np.maximum(means / (covariance.variances[BOTH] + fit.problem.resolution), 1)
        odds[axis] += tables.lengths[axis] * (ratios - 1 - np.log(ratios))
    return odds


def _vehicle_odds(
    fit: Fit, covariance: Covariance, odds: np.ndarray, groups: np.ndarray, negligible: float
) -> np.ndarray:
    """Where a path fits the array, its rivals are few enough to be weighed one by one."""
    tables, odds, variances = fit.problem.tables, odds.copy(), covariance.variances
    for path in np.flatnonzero((odds > negligible) & (variances[STREAMS] <= variances[BOTH])).tolist():
        if groups[path].sum() == 1 or tables.streams <= 2:
            angles, energies = tables.vehicle_angles(fit.remains.streams.vectors[path : path + 1]).T
            is_other = np.abs(angles - fit.paths[path, TERMINAL]) * tables.space.vehicle.azimuth_aperture > DISTINCT_RAD
            weights = np.exp((energies - energies[0]) / (variances[BOTH, path] + fit.problem.resolution))
            odds[path] = weights[is_other].sum() / (weights[~is_other].sum() + 1e-300)
    return odds * bool(tables.space.free[VEHICLE_PATH, TERMINAL])


def odds_of_a_lobe(snr: float, beams: int, extent: float) -> float:
    """That a response behind so many beams is random, against one path with an angle and a gain to pay for."""
    return math.exp(
        math.log1p(extent * math.sqrt(snr / math.pi)) + math.log1p(snr) - 0.5 - beams * math.log1p(snr / beams)
    )
