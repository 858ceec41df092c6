"""Stage 6: the posterior gives the error bars, and the error that the paths are expected to make for new beams and
patterns:

    E‖H − Ĥ‖² = what the unknowns take in of the noise + what is no path + 2·Σ P(false peak)·energy of the path

The odds of a false peak are the evidence that a group of paths is random values against the evidence that it is
these paths, since some lobe fits anything that is random. Behind few beams the lobes are counted.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.findings import Unexplained
from risflow.estimation.ml.covariance import Covariance, accounts_of
from risflow.estimation.ml.refine import Fit
from risflow.estimation.priors import COARSE_SHARE, DISTINCT_RAD, FAULTY_PHASE_RAD, LEFT_SHARE, NEAR_RAD, RIVALS, SIGMAS
from risflow.kernels.ml.evidence import BOTH, PATTERNS, PILOTS, SLOTS, STREAMS, Accounts
from risflow.kernels.ml.factors import (
    AZIMUTH,
    CURVATURE,
    DELAY,
    DOPPLER,
    FIRST_BS_PATH,
    TERMINAL,
    VEHICLE_PATH,
    path_factors,
)
from risflow.kernels.ml.linearise import column_gram
from risflow.kernels.ml.readout import Errors
from risflow.model.metrics import to_db
from risflow.model.record import Estimate


class Converged(NamedTuple):
    """A fit in which the angle at the BS has moved too, and the odds that another such angle is the true one."""

    fit: Fit
    bs_odds: float = 0.0


def converged(fit: Fit) -> Converged:
    """From each angle at the BS that the symbols allow."""
    problem, space, doppler_hz = fit.problem, fit.problem.space, fit.mean_doppler_hz
    angles, fits, aperture = [fit.rows.item(TERMINAL)], [], space.bs.azimuth_aperture
    if space.free[FIRST_BS_PATH, TERMINAL] and fit.bs_paths == 1:
        peaks, weakness = problem.subframe.bs_peaks(doppler_hz), problem.noise / fit.explained
        # How far noise, the spread of the Dopplers and what the best angle itself misses could have moved the shares.
        ramp_rad = max(abs(hz - doppler_hz) for hz in fit.paths[:, DOPPLER].tolist()) * space.symbol_aperture
        margin = SIGMAS**2 * weakness * (1 + problem.tables.size * weakness) + ramp_rad**2 + abs(1 - peaks[0][1])
        rivals = [angle for angle, share in peaks[:RIVALS] if share > peaks[0][1] - margin]
        angles = [angles[0] if abs(angle - angles[0]) * aperture < NEAR_RAD else angle for angle in rivals] or angles
    for angle in angles:
        start = fit.start
        start.rows[0, TERMINAL] = angle
        wide = problem.on(problem.subframe, start.rows[: fit.bs_paths, TERMINAL].tolist(), doppler_hz, wide=True)
        fits.append(wide.refine_in(wide.model, wide.plan, start, wide.tuning(is_last=True)))
    best = max(fits, key=lambda each: each.explained)
    others = [each for each in fits if abs(each.rows[0, TERMINAL] - best.rows[0, TERMINAL]) * aperture > DISTINCT_RAD]
    return Converged(best, sum(math.exp((each.explained - best.explained) / problem.resolution) for each in others))


class Posterior(NamedTuple):
    """`causes` are the parts of the expected error by their `reason`, as shares of the channel."""

    causes: dict[str, float]
    hidden: float  # the part that the residual does not show, through the beams that were used
    left: Unexplained  # as shares of what the paths explain
    false_peaks: np.ndarray  # the probability of each path
    may_lie_outside: bool  # a path may lie outside the ranges

    @property
    def expected_error(self) -> float:
        """Paths that are all false make the error of the channel and of themselves."""
        return min(sum(self.causes.values()), 2.0)

    def onto(self, record: Estimate, max_error_db: float) -> Estimate:
        """The record with this verdict."""
        record.expected_error_db = to_db(self.expected_error)
        record.unexplained_db = to_db(self.left.total) if self.left.total and record.paths else None
        if record.expected_error_db >= max_error_db:
            record.status, record.reason = "poor_fit", max(self.causes, key=self.causes.__getitem__)
        return record


def without_paths(covariance: Covariance) -> Posterior:
    """Of a signal in which no path can be trusted."""
    total = covariance.left.total or 1.0
    left = Unexplained(*(each / total for each in covariance.left))
    return Posterior({"misfit": 1 - left.in_clusters, "thin_training": left.in_clusters}, 0.0, left, np.empty(0), True)


class Weighed(NamedTuple):
    """A fit with all that the posterior says of it."""

    fit: Fit
    errors: Errors
    extra: Errors | None  # the part of those that does not come from the noise
    posterior: Posterior


def weighed(
    fit: Fit,
    covariance: Covariance,
    bs_odds: float = 0.0,
    known: np.ndarray | None = None,
    witnessed: np.ndarray | None = None,
) -> Weighed:
    """For a fit with paths. A tracker gives the covariance of x as it is `known` to it, and the `witnessed` paths."""
    problem, tables, space, (left, missed) = fit.problem, fit.problem.tables, fit.problem.space, covariance[2:]
    accounts, variances = accounts_of(fit, covariance, problem.resolution, witnessed), covariance.variances
    by_noise, extra = (
        fit.errors if known is None else Errors(known, np.full(fit.size, problem.noise)),
        extra_errors(fit, covariance),
    )
    noise_error, random_error, energy = _fitting_errors(fit, accounts, variances, by_noise, extra)
    noise_error /= problem.subframe.kept_share**2
    # What is no path need not share the paths' luck with these beams and patterns.
    whole = min(fit.explained, energy * problem.projected.basis.first_energy) + left.total
    in_paths = 1 - left.total / whole
    is_weak = noise_error > 10 ** (space.settings.max_error_db / 10)
    causes = {
        "low_snr": noise_error * in_paths,
        "misfit": (missed.total - missed.in_clusters) / whole,
        "thin_training": missed.in_clusters / whole,
    }
    # Paths that overlap make much of little: that is the training's doing.
    causes[
        "thin_training"
        if (left.in_clusters > left.dense and random_error > missed.total / whole - causes["thin_training"])
        or accounts.crowding > 2 + LEFT_SHARE
        else "misfit"
    ] += random_error * in_paths
    hidden, false_peaks = noise_error + random_error, np.zeros(fit.size)

    if accounts.odds.max() > math.log(COARSE_SHARE * noise_error + 1e-300):
        odds = np.exp(np.minimum(accounts.odds, -math.log(1e-300)))
        odds[STREAMS] = _vehicle_odds(
            fit, covariance, odds[STREAMS], accounts.groups[STREAMS], COARSE_SHARE * noise_error
        )
        false_peaks, powers = 1 - 1 / (1 + odds.max(axis=0)), np.abs(fit.gains[:, 0]) ** 2
        errors = 2 * false_peaks * powers / max(energy, powers.sum()) * in_paths
        for path, axis in enumerate(odds.argmax(axis=0).tolist()):
            is_misfit = axis in (PILOTS, SLOTS) or (
                variances[axis, path] > 2 * variances[BOTH, path] and accounts.groups[axis, path].sum() == 1
            )
            causes["misfit" if is_misfit else "low_snr" if is_weak else "thin_training"] += float(errors[path])
            hidden += float(errors[path]) * (axis != STREAMS)
    if left.at_bs and space.free[FIRST_BS_PATH, TERMINAL]:
        snr = fit.explained * tables.bs_freedom / left.at_bs
        bs_odds = max(bs_odds, _odds_of_a_lobe(snr, tables.bs_beams, space.extents[FIRST_BS_PATH, TERMINAL]))
    at_bs = 2.0 if space.is_blind else 2 * bs_odds / (1 + bs_odds)
    causes["misfit" if left.at_bs else "low_snr" if is_weak else "thin_training"] += at_bs * in_paths
    if (nuisances := problem.subframe.nuisances) is not None and nuisances.phase_variance > FAULTY_PHASE_RAD**2:
        causes["common_phase"] = nuisances.phase_variance
    shares = Unexplained(*(each / fit.explained for each in left)) if left.total else left
    verdict = Posterior(causes, hidden, shares, false_peaks, _may_lie_outside(fit, covariance, accounts, false_peaks))
    return Weighed(fit, summed(by_noise, extra), extra, verdict)


def _fitting_errors(
    fit: Fit, accounts: Accounts, variances: np.ndarray, by_noise: Errors, extra: Errors | None
) -> tuple[float, float, float]:
    """The shares of the channel by which the noise and the random parts move the paths, on new beams and patterns;
    and the paths' energy there."""
    problem, powers = fit.problem, np.abs(fit.gains[:, 0]) ** 2 + 1e-300
    if accounts.crowding < 1 + LEFT_SHARE:
        # Each complex unknown takes in one variance, which counts the more, the less these beams see of its path.
        unknowns = 1 + float(np.vdot(by_noise.covariance, fit.system.normal)) / problem.noise / fit.size
        weights = powers / (accounts.energies + 1e-300) * (unknowns * problem.tables.extrapolation / powers.sum())
        return float(weights.sum()) * problem.noise, float(weights @ variances[BOTH]), float(powers.sum())
    # Paths that overlap have errors that cancel on these beams and patterns, and need not on others.
    vehicle, ris = problem.space.probes
    factors = path_factors(
        fit.model._replace(vehicle=vehicle, ris=ris), problem.plan.ris_slopes, fit.rows, fit.bs_paths
    )
    jacobian, among = column_gram(factors, problem.plan, len(fit.rows), fit.bs_paths, len(fit.model.frequency_ratios))
    gains, size, slopes = fit.gains[:, 0], fit.size, np.zeros((len(among), len(jacobian.unknowns)), complex)
    slopes[:size], slopes[range(size, len(among)), jacobian.unknown[size:]] = (
        -fit.system.coupling[:, 0],
        gains[jacobian.path[size:]],
    )
    normal, of_gains = (slopes.conj().T @ among @ slopes).real, (among[:size, :size].T * fit.system.gram_inverse).real
    energy = float((gains.conj() @ among[:size, :size] @ gains).real) + 1e-300

    def error_of(errors: Errors | None) -> float:
        return (
            0.0
            if errors is None
            else float(
                np.vdot(normal, errors.covariance) + np.sqrt(errors.gain_noise) @ of_gains @ np.sqrt(errors.gain_noise)
            )
            / energy
        )

    return error_of(by_noise), error_of(extra), energy / problem.projected.basis.first_energy


def _may_lie_outside(fit: Fit, covariance: Covariance, accounts: Accounts, false_peaks: np.ndarray) -> bool:
    """A path outside the ranges sits on a false peak, alone or in a group, or has no path at its place."""
    left, at_ris = covariance.left, covariance.variances[PATTERNS] * fit.problem.tables.freedom[0]
    if false_peaks.max() > 0.5 or not left.total:
        return bool(false_peaks.max() > 0.5)
    pathless = left.at_ris + left.in_clusters - at_ris.sum()
    is_off_at_terminal = max(left.at_bs, left.at_vehicle) > 2 * COARSE_SHARE * fit.explained
    return bool(is_off_at_terminal or pathless > left.total / 2 or (2 * at_ris > LEFT_SHARE * accounts.energies).any())


def _odds_of_a_lobe(snr: float, beams: int, extent: float) -> float:
    """That a response behind so many beams is random, against one path with an angle and a gain to pay for."""
    return math.exp(
        math.log1p(extent * math.sqrt(snr / math.pi)) + math.log1p(snr) - 0.5 - beams * math.log1p(snr / beams)
    )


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


class PhaseErrors(NamedTuple):
    """What the paths take in of the common phases, which nothing can tell from them."""

    quick: float = 0.0  # as noise at the RIS, for a path of unit energy
    doppler_variance: float = 0.0  # of all paths together


def phase_errors(fit: Fit) -> PhaseErrors:
    """A random walk has about as much in its straight line as in all the rest."""
    nuisances, link = fit.problem.subframe.nuisances, fit.problem.tables.link
    if nuisances is None or nuisances.phases_rad is None:
        return PhaseErrors()
    by_half_slot = nuisances.phases_rad.mean(axis=0)
    return PhaseErrors(
        2 * float(np.var(by_half_slot - by_half_slot.mean(axis=0))) / (link.slots * link.half_slots),
        2 * float(np.var(by_half_slot)) / (fit.problem.space.apertures[VEHICLE_PATH, DOPPLER] ** 2 + 1e-300),
    )


def extra_errors(fit: Fit, covariance: Covariance) -> Errors | None:
    """What the random parts add to the errors that noise makes, if anything: the sandwich F⁻¹·JᴴCJ·F⁻¹, in which each
    unknown meets the variance along its own axis."""
    phases, variances = phase_errors(fit), covariance.variances
    if not covariance.left.total and not any(phases):
        return None
    problem, tables, space, places = fit.problem, fit.problem.tables, fit.problem.space, fit.places
    levels, energies = np.tile(variances[BOTH, :, None], (1, fit.rows.shape[1])), np.array(fit.strengths) + 1e-300
    levels[:, AZIMUTH : CURVATURE + 1] = (variances[PATTERNS] + phases.quick * energies)[:, None]
    levels[:, TERMINAL] = variances[STREAMS]
    # The band and the running Doppler carry a little of the arrays' errors into the plane.
    levels[:, DELAY] += space.band_share * (
        variances[PATTERNS] * tables.half_slots + variances[STREAMS] * tables.streams
    )
    levels[:, DOPPLER] += space.ramp_share * levels[:, AZIMUTH]
    of_bs = np.average(levels, axis=0, weights=energies)
    of_bs[TERMINAL] = max(covariance.left.at_bs / tables.bs_freedom, variances[BOTH].mean())
    scales = np.sqrt(
        np.vstack([np.tile(of_bs, (fit.bs_paths, 1)), levels])[places.rows, places.columns] / problem.noise
    )
    # What the data leave open, a prior bounds once, and not for each variance again.
    open_by_noise = fit.errors.covariance
    by_data = open_by_noise @ fit.system.normal @ open_by_noise * (2 / problem.noise)
    extra = by_data * np.outer(scales, scales)
    extra += phases.doppler_variance * np.outer(places.columns == DOPPLER, places.columns == DOPPLER)
    shrink = np.minimum(places.spans / np.sqrt(12 * np.abs(extra.diagonal()) + 1e-300), 1)
    return Errors(extra * np.outer(shrink, shrink), levels[:, AZIMUTH] + levels[:, TERMINAL] - variances[BOTH])


def summed(errors: Errors, extra: Errors | None) -> Errors:
    """A tracker's errors also have those of the rates, which come last."""
    if extra is None:
        return errors
    size = len(extra.covariance)
    return Errors(errors.covariance[:size, :size] + extra.covariance, errors.gain_noise + extra.gain_noise)
