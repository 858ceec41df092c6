"""From a fit to its record: the angle at the BS, SI units, error bars and the status."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.grids import nearest_turn
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.quality import NEGLIGIBLE_SHARE
from risflow.kernels.ml import errors, symbols
from risflow.kernels.ml.refine import COLUMNS, spatial_signatures
from risflow.model.record import Estimate, PathEstimate, PathStd, SharedStd, Status

_POOR_SIGMAS = 5.0


class BsLeg(NamedTuple):
    """The phase step along the BS array, its variance, and what it was found from."""

    step: float
    variance: float
    matched: np.ndarray  # each symbol's inner product with the fitted model
    unexplained: float  # energy along the model that no angle accounts for
    unprojected: float  # energy that the projection missed by starting from another angle


def find_bs_leg(problem: Problem, fit: Fit) -> BsLeg:
    """The symbol mode parts from the others, so given them this one-dimensional search is the joint optimum."""
    tables = problem.tables
    line, ring, delay, doppler = fit.factors
    spatial = spatial_signatures(line, ring, fit.gains)
    matched = problem.scale * symbols.match_symbols(problem.samples, tables.whitener, spatial, delay, doppler)
    fitted = max(problem.energy - fit.residual_energy, problem.noise)
    step, explained = tables.bs.peaks(matched[None] / fitted)[0].tolist()
    slope_energy = errors.symbol_match(tables.bs.beams, step, matched)[3]
    return BsLeg(
        step,
        1 / (2 * slope_energy * fitted / problem.noise + 1 / math.pi**2),
        matched,
        np.vdot(matched, matched).real / fitted - explained * fitted,
        explained * fitted - abs(np.vdot(problem.sent, matched)) ** 2 / fitted,
    )


def status_of(problem: Problem, fit: Fit, bs: BsLeg, leftover: float) -> Status:
    """`leftover` is the residual's peak in the plane, if it was looked at."""
    negligible = NEGLIGIBLE_SHARE * problem.signal
    if (
        problem.excess(fit) > max(_POOR_SIGMAS * problem.excess_std, negligible)
        or leftover > max(2 * problem.tables.plane_threshold * problem.noise, negligible)
        or bs.unexplained > max((30 + 2 * len(bs.matched)) * problem.noise, negligible)
    ):
        return "poor_fit"
    return "ok"


def empty_record(problem: Problem, fit: Fit, kept_share: float) -> Estimate:
    """For a tensor in which no path was found."""
    unexplained = problem.excess(fit) > _POOR_SIGMAS * problem.excess_std
    return Estimate(status="poor_fit" if unexplained else "no_signal", noise_variance=_noise_variance(problem, kept_share))


def _noise_variance(problem: Problem, kept_share: float) -> float | None:
    variance = problem.noise / kept_share / problem.gain_scale / problem.gain_scale
    return variance if math.isfinite(variance) else None


def record(
    problem: Problem, fit: Fit, spread: np.ndarray, bs: BsLeg, ids: list[int] | None, status: Status, kept_share: float
) -> Estimate:
    """`spread` is the covariance of the fit's unknowns, and `kept_share` the share of the samples that arrived."""
    tables, link = problem.tables, problem.tables.link
    inner, norm, along, _ = errors.symbol_match(tables.bs.beams, bs.step, bs.matched)
    middle = (len(link.precoder) - 1) / 2
    refitted = inner / (complex(np.vdot(problem.sent, bs.matched)) or 1)
    factor = refitted * complex(math.cos(bs.step * middle), -math.sin(bs.step * middle))
    factor *= tables.gain_scale / (norm * problem.gain_scale)
    rows = errors.physical_paths(
        fit.x,
        (fit.gains, fit.coupling, fit.gram_inverse),
        spread,
        problem.noise,
        tables.ranges,
        tables.origins,
        tables.units,
        (factor, abs(along + 1j * middle) ** 2 * bs.variance),
    ).tolist()
    order = sorted(range(fit.size), key=lambda path: -math.hypot(rows[path][-3], rows[path][-2]))
    # Filled holes hold no noise, so less was measured than there is; and they tell nothing.
    widen = 1 / kept_share
    paths = []
    for rank, path in enumerate(order):
        arrival, azimuth, elevation, delay, doppler, *stds, real, imag, gain_std = rows[path]
        std = PathStd(
            ms_aoa_rad=stds[0] * widen,
            ris_aod_rad=stds[1] * widen,
            ris_elevation_rad=stds[2] * widen if tables.elevated else None,
            delay_s=stds[3] * widen,
            doppler_hz=stds[4] * widen,
            gain=gain_std * widen,
        )
        paths.append(
            PathEstimate(
                id=rank if ids is None else ids[path],
                ms_aoa_rad=arrival,
                ris_aod_rad=azimuth,
                ris_elevation_rad=elevation,
                delay_s=delay,
                doppler_hz=doppler,
                gain=(real, imag),
                std=std,
            )
        )
    bs_step = float(nearest_turn(np.float64(bs.step), tables.bs.bounds))
    bs_aod_rad, bs_std = errors.angle_of(bs_step / math.pi, math.sqrt(bs.variance) / math.pi)
    surveyed = tables.settings.ris_aoa_rad
    signal = errors.unwhitened_energy(fit.factors, fit.gains, tables.colour) * abs(refitted) ** 2
    return Estimate(
        status=status,
        snr_db=10 * math.log10(max(signal, 1e-300) * kept_share / (problem.noise * tables.noise_energy)),
        noise_variance=_noise_variance(problem, kept_share),
        bs_aod_rad=bs_aod_rad,
        ris_aoa_rad=float(nearest_turn(fit.x[0], tables.ranges[COLUMNS])) if surveyed is None else surveyed,
        std=SharedStd(bs_aod_rad=bs_std * widen, ris_aoa_rad=math.sqrt(spread[0, 0]) * widen if surveyed is None else None),
        paths=paths,
    )
