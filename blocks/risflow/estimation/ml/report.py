"""From a fit to its record: the angle at the BS, SI units, error bars and the status."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.grids import nearest_turn
from risflow.estimation.ml.patches import is_patched
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.quality import NEGLIGIBLE_SHARE
from risflow.kernels.ml import errors
from risflow.kernels.ml.bs_leg import fit_bs_leg
from risflow.kernels.ml.linearise import ARRIVAL, AZIMUTH, COLUMNS, DELAY, DOPPLER, REACH
from risflow.model.metrics import to_db
from risflow.model.record import Estimate, PathEstimate, PathStd, SharedStd

UNKNOWN_BS = (0.0, math.inf)
_POOR_SIGMAS = 5.0


class BsLeg(NamedTuple):
    """See `fit_bs_leg` in kernels/ml/bs_leg.py."""

    step: float
    variance: float
    gain_factor: complex
    gain_variance: float
    refitted: complex = 1 + 0j
    unexplained: float = 0.0
    unprojected: float = 0.0


def find_bs_leg(fit: Fit, known: tuple[float, float] = UNKNOWN_BS, overlap: float = 1.0) -> BsLeg:
    """`known` is an earlier step and its variance. This subframe counts as an `overlap`-th of one."""
    problem = fit.problem
    levels = problem.scale, max(problem.energy - fit.residual_energy, problem.noise), problem.noise * overlap
    return BsLeg(*fit_bs_leg(problem.received, problem.tables.bs, (fit.factors, fit.gains), levels, known))


def looks_wrong(fit: Fit) -> bool:
    """Whether a search has ended with a path still standing in the residual, or on a patch."""
    problem = fit.problem
    level = max(2 * problem.tables.plane_threshold * problem.noise, NEGLIGIBLE_SHARE * problem.signal)
    return fit.leftover > level or is_patched(fit)


def _leaves_signal(fit: Fit, bs: BsLeg) -> bool:
    problem = fit.problem
    negligible = NEGLIGIBLE_SHARE * problem.signal
    off_the_bs_array = bs.unexplained > max((30 + 2 * len(problem.samples)) * problem.noise, negligible)
    return off_the_bs_array or fit.excess > max(_POOR_SIGMAS * problem.excess_std, negligible)


def empty_record(fit: Fit, kept_share: float) -> Estimate:
    """For a tensor in which no path was found."""
    problem = fit.problem
    unexplained = fit.excess > _POOR_SIGMAS * problem.excess_std
    return Estimate(
        status="poor_fit" if unexplained else "no_signal", noise_variance=_noise_variance(problem, kept_share)
    )


def _noise_variance(problem: Problem, kept_share: float) -> float | None:
    variance = problem.noise / kept_share / problem.gain_scale / problem.gain_scale
    return variance if math.isfinite(variance) else None


def record(fit: Fit, spread: np.ndarray, bs: BsLeg, ids: list[int] | None, wrong: bool, kept_share: float) -> Estimate:
    """`spread` starts with the covariance of the fit's unknowns; `kept_share` of the samples arrived."""
    problem, tables, space = fit.problem, fit.problem.tables, fit.problem.space
    factor = bs.gain_factor * bs.refitted * tables.gain_scale / problem.gain_scale
    rows, bs_aod_rad, bs_std, energy = errors.describe(
        (fit.x, fit.factors, fit.gains, fit.coupling, fit.gram_inverse),
        spread,
        problem.noise,
        space.conversions,
        tables.colour,
        (nearest_turn(bs.step, space.bs_steps), bs.variance, factor, bs.gain_variance),
    )
    # Filled holes hold no noise, so less was measured than there is; and they tell nothing.
    widen = 1 / kept_share
    paths = [_path_record(row, widen, space.elevated) for row in rows.tolist()]
    ranked = sorted(paths, key=lambda path: -math.hypot(*path.gain))
    for path, number in zip(ranked if ids is None else paths, range(fit.size) if ids is None else ids, strict=True):
        path.id = number
    surveyed = space.settings.ris_aoa_rad
    return Estimate(
        status="poor_fit" if wrong or _leaves_signal(fit, bs) else "ok",
        snr_db=to_db(energy * abs(bs.refitted) ** 2 * kept_share / (problem.noise * tables.noise_energy)),
        noise_variance=_noise_variance(problem, kept_share),
        bs_aod_rad=bs_aod_rad,
        ris_aoa_rad=nearest_turn(fit.x.item(0), space.arrival_range) if surveyed is None else surveyed,
        std=SharedStd(
            bs_aod_rad=bs_std * widen, ris_aoa_rad=math.sqrt(spread.item(0)) * widen if surveyed is None else None
        ),
        paths=ranked,
    )


def _path_record(row: list[float], widen: float, elevated: bool) -> PathEstimate:
    return PathEstimate(
        id=0,
        ms_aoa_rad=row[ARRIVAL],
        ris_aod_rad=row[AZIMUTH],
        ris_elevation_rad=row[REACH],
        delay_s=row[DELAY],
        doppler_hz=row[DOPPLER],
        gain=(row[-3], row[-2]),
        std=PathStd(
            ms_aoa_rad=row[COLUMNS + ARRIVAL] * widen,
            ris_aod_rad=row[COLUMNS + AZIMUTH] * widen,
            ris_elevation_rad=row[COLUMNS + REACH] * widen if elevated else None,
            delay_s=row[COLUMNS + DELAY] * widen,
            doppler_hz=row[COLUMNS + DOPPLER] * widen,
            gain=row[-1] * widen,
        ),
    )
