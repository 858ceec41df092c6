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


def poor_excess(problem: Problem) -> float:
    """The excess above which a residual is well above the noise."""
    return max(_POOR_SIGMAS * problem.excess_std, NEGLIGIBLE_SHARE * problem.signal)


def _leaves_signal(fit: Fit, bs: BsLeg) -> bool:
    problem = fit.problem
    off_the_bs_array = max((30 + 2 * len(problem.samples)) * problem.noise, NEGLIGIBLE_SHARE * problem.signal)
    return bs.unexplained > off_the_bs_array or fit.excess > poor_excess(problem)


def empty_record(fit: Fit, kept_share: float) -> Estimate:
    """For a tensor in which no path was found."""
    problem = fit.problem
    unexplained = fit.excess > _POOR_SIGMAS * problem.excess_std
    return Estimate(
        status="poor_fit" if unexplained else "no_signal",
        noise_variance=_at_input_scale(problem.noise / kept_share, problem.gain_scale),
    )


def _at_input_scale(noise: float, gain_scale: float) -> float | None:
    variance = noise / gain_scale / gain_scale
    return variance if math.isfinite(variance) else None


def record(fit: Fit, spread: np.ndarray, bs: BsLeg, ids: list[int] | None, wrong: bool, kept_share: float) -> Estimate:
    """`spread` starts with the covariance of the fit's unknowns; `kept_share` of the samples arrived."""
    reporter = Reporter(fit.problem, bs, kept_share)
    solved = fit.x, fit.factors, fit.gains, fit.coupling, fit.gram_inverse
    described = errors.describe(solved, spread, fit.problem.noise, *reporter.arguments)
    return reporter.record(described, fit.x, spread, fit.problem.noise, ids, wrong or _leaves_signal(fit, bs))


class Reporter:
    """Makes records at one problem's scale."""

    def __init__(self, problem: Problem, bs: BsLeg, kept_share: float) -> None:
        tables, self._space = problem.tables, problem.space
        factor = bs.gain_factor * bs.refitted * tables.gain_scale / problem.gain_scale
        bs_leg = nearest_turn(bs.step, self._space.bs_steps), bs.variance, factor, bs.gain_variance
        self.arguments = self._space.conversions, tables.colour, bs_leg
        """The last three of `describe`."""
        self._snr_per_energy = abs(bs.refitted) ** 2 * kept_share / tables.noise_energy
        self._gain_scale = problem.gain_scale
        # Filled holes hold no noise, so less was measured than there is; and they tell nothing.
        self._widen = 1 / kept_share

    def record(
        self,
        described: tuple[np.ndarray, float, float, float],
        x: np.ndarray,
        spread: np.ndarray,
        noise: float,
        ids: list[int] | None,
        poor: bool,
    ) -> Estimate:
        """From the result of `describe`. Without `ids`, paths are numbered by their strength."""
        (table, bs_aod_rad, bs_std, energy), space, widen = described, self._space, self._widen
        rows, elevated, surveyed = table.tolist(), space.elevated, space.settings.ris_aoa_rad
        ranked = sorted([(-math.hypot(row[-3], row[-2]), path) for path, row in enumerate(rows)])
        return Estimate(
            status="poor_fit" if poor else "ok",
            snr_db=to_db(energy * self._snr_per_energy / noise),
            noise_variance=_at_input_scale(noise * widen, self._gain_scale),
            bs_aod_rad=bs_aod_rad,
            ris_aoa_rad=nearest_turn(x.item(0), space.arrival_range) if surveyed is None else surveyed,
            std=SharedStd(
                bs_aod_rad=bs_std * widen, ris_aoa_rad=math.sqrt(spread.item(0)) * widen if surveyed is None else None
            ),
            paths=[
                _path_record(rank if ids is None else ids[path], rows[path], widen, elevated)
                for rank, (_, path) in enumerate(ranked)
            ],
        )


def _path_record(number: int, row: list[float], widen: float, elevated: bool) -> PathEstimate:
    return PathEstimate(
        id=number,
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
