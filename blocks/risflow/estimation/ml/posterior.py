"""Stage 6: the posterior gives the error bars, and the error that the paths are expected to make for new beams and
patterns:

    E‖H − Ĥ‖² = what the unknowns take in of the noise + what is no path + 2·Σ P(false peak)·energy of the path
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.findings import Unexplained
from risflow.estimation.ml.covariance import Covariance, accounts_of
from risflow.estimation.ml.error_bars import extra_errors, summed
from risflow.estimation.ml.false_peaks import odds_of, odds_of_a_lobe
from risflow.estimation.ml.refine import Fit
from risflow.estimation.priors import COARSE_SHARE, DISTINCT_RAD, FAULTY_PHASE_RAD, LEFT_SHARE, NEAR_RAD, RIVALS, SIGMAS
from risflow.kernels.ml.evidence import BOTH, PATTERNS, PILOTS, SLOTS, STREAMS, Accounts
from risflow.kernels.ml.factors import DOPPLER, FIRST_BS_PATH, TERMINAL, Plan, path_factors
from risflow.kernels.ml.linearise import Jacobian, column_gram
from risflow.kernels.ml.readout import Errors
from risflow.model.metrics import to_db
from risflow.model.record import Estimate

ALL_FALSE = 2.0
"""The error of paths that are all false: that of the channel, and their own."""

_COPIES = {PILOTS: "pilot", SLOTS: "slot"}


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
    lasting: float  # the part that is no reason to drop a path: from copies, and from a lone false peak at a terminal
    left: Unexplained  # as shares of what the paths explain
    false_peaks: np.ndarray  # the probability of each path, but for those
    may_lie_outside: bool  # a path may lie outside the ranges
    copied_along: str | None = None  # the axis of the tensor along which the strongest path seems to have copies

    @property
    def expected_error(self) -> float:
        """The sum of the causes, as far as it can go."""
        return min(sum(self.causes.values()), ALL_FALSE)

    @property
    def avoidable_error(self) -> float:
        """That by which sets of paths are compared."""
        return min(sum(self.causes.values()) - self.lasting, ALL_FALSE)

    def no_less_than(self, error: float) -> "Posterior":
        """With what its expected error lacks of this one put down to the training."""
        lacking = max(error - sum(self.causes.values()), 0.0)
        return self._replace(causes=self.causes | {"thin_training": self.causes["thin_training"] + lacking})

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
    # What arrives at one delay and Doppler from more than one angle is a crowd of paths.
    crowded = (left.in_clusters + left.at_ris) * (left.in_clusters > COARSE_SHARE)
    return Posterior({"misfit": 1 - crowded, "thin_training": crowded}, 0.0, 0.0, left, np.empty(0), True)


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
    by_noise = fit.errors if known is None else Errors(known, np.full(fit.size, problem.noise))
    extra = extra_errors(fit, covariance)
    noise_error, random_error, energy = _fitting_errors(fit, accounts, variances, by_noise, extra)
    noise_error = noise_error / problem.subframe.kept_share**2 + _too_weak_to_find(fit, left) / fit.explained
    # What is no path need not share the paths' luck with these beams and patterns.
    whole = min(fit.explained, energy * problem.projected.basis.first_energy) + left.total
    in_paths = 1 - left.total / whole
    # Random power is more paths where many share a bin, or where it comes from several angles. Else it is misfit.
    has_angles = left.in_clusters > max(COARSE_SHARE * left.at_ris, left.at_vehicle, left.dense)
    is_crowded = has_angles or accounts.crowding > 2 + LEFT_SHARE
    in_bins = (missed.in_clusters + missed.at_ris * is_crowded) / whole
    causes = {"low_snr": 0.0, "misfit": missed.total / whole - in_bins, "thin_training": in_bins}
    causes["thin_training" if is_crowded else "misfit"] += random_error * in_paths
    # Paths that overlap make much of little noise: that is the training's doing.
    if_apart = (fit.size + len(fit.refined.unknowns) / 2) * problem.noise / fit.explained
    is_weak = (if_apart if is_crowded else noise_error) > 10 ** (space.settings.max_error_db / 10)
    unresolved = "low_snr" if is_weak else "thin_training"
    causes[unresolved if is_crowded else "low_snr"] += noise_error * in_paths

    hidden, lasting, false_peaks, copied_along = noise_error + random_error, 0.0, np.zeros(fit.size), None
    is_false = np.zeros(fit.size, bool)
    if (odds := odds_of(fit, covariance, accounts, COARSE_SHARE * noise_error)) is not None:
        powers, false_peaks, axes = np.abs(fit.gains[:, 0]) ** 2, 1 - 1 / (1 + odds.max(axis=0)), odds.argmax(axis=0)
        errors = 2 * false_peaks * powers / max(energy, powers.sum()) * in_paths
        is_false = false_peaks > 0.5
        copied_along = _COPIES.get(axes[powers.argmax()]) if false_peaks[powers.argmax()] > 0.5 else None
        for path, (axis, error) in enumerate(zip(axes.tolist(), errors.tolist(), strict=True)):
            is_alone = accounts.groups[axis, path].sum() == 1
            is_misfit = is_alone and variances[axis, path] > 2 * variances[BOTH, path] and not is_crowded
            causes["misfit" if is_misfit or axis in _COPIES else unresolved] += error
            hidden += error * (axis != STREAMS)
            if axis in _COPIES or (is_alone and axis == STREAMS):
                lasting, false_peaks[path] = lasting + error, 0.0
    if left.at_bs and space.free[FIRST_BS_PATH, TERMINAL]:
        snr = fit.explained * tables.bs_freedom / left.at_bs
        bs_odds = max(bs_odds, odds_of_a_lobe(snr, tables.bs_beams, space.extents[FIRST_BS_PATH, TERMINAL]))
    at_bs = 2 * (1.0 if space.is_blind else bs_odds / (1 + bs_odds)) * in_paths
    causes["misfit" if left.at_bs else unresolved] += at_bs
    if (nuisances := problem.subframe.nuisances) is not None and nuisances.phase_variance > FAULTY_PHASE_RAD**2:
        causes["common_phase"] = nuisances.phase_variance + causes.pop("misfit")  # which they may well have caused
    shares = Unexplained(*(each / fit.explained for each in left)) if left.total else left
    may_lie_outside = _may_lie_outside(fit, covariance, accounts, is_false, min(sum(causes.values()), 1.0) * whole)
    verdict = Posterior(causes, hidden, lasting + at_bs, shares, false_peaks, may_lie_outside, copied_along)
    return Weighed(fit, summed(by_noise, extra), extra, verdict)


def _too_weak_to_find(fit: Fit, left: Unexplained) -> float:
    """The energy of the paths below the threshold. About as many lie there as just above it, each with half of it (Good
    and Turing). Where there are several, or anything random, a residual above the noise is more of that, however
    little it stands out."""
    problem, threshold = fit.problem, fit.problem.space.path_threshold * fit.problem.resolution
    weak, random = sum(each < 2 * threshold for each in fit.strengths), left.total - left.at_bs
    if left.dense or (weak < 2 and not random):
        return weak * threshold / 2 * (not left.dense)
    excess = fit.remains.first_energy - problem.noise * (fit.freedom - problem.size + problem.tables.size)
    return max(weak * threshold / 2, excess - random)


def _on_probes(fit: Fit, rows: np.ndarray, plan: Plan) -> tuple[Jacobian, np.ndarray]:
    """The Gram matrix of these paths and their derivatives, behind beams and patterns that stand for all new ones."""
    vehicle, ris = fit.problem.space.probes
    factors = path_factors(fit.model._replace(vehicle=vehicle, ris=ris), plan.ris_slopes, rows, fit.bs_paths)
    return column_gram(factors, plan, len(rows), fit.bs_paths, len(fit.model.frequency_ratios))


def disagreement(fit: Fit, other: Fit) -> float:
    """By how much two fits of one problem differ for new beams and patterns, as a share of the first."""
    among = _on_probes(fit, np.concatenate([fit.rows, other.paths]), fit.problem.space.plan_of())[1]
    own, gaps = fit.gains[:, 0], np.append(fit.gains, -other.gains)
    return float((gaps.conj() @ among @ gaps).real / (own.conj() @ among[: fit.size, : fit.size] @ own).real)


def _fitting_errors(
    fit: Fit, accounts: Accounts, variances: np.ndarray, by_noise: Errors, extra: Errors | None
) -> tuple[float, float, float]:
    """The shares of the channel by which the noise and the random parts move the paths, on new beams and patterns;
    and the paths' energy there."""
    problem = fit.problem
    if accounts.sharing < 1 + LEFT_SHARE and accounts.crowding < 2 + LEFT_SHARE:
        # Each complex unknown takes in one variance, which counts the more, the less these beams see of its path.
        unknowns = 1 + float(np.vdot(by_noise.covariance, fit.system.normal)) / problem.noise / fit.size
        powers = [abs(gain) ** 2 + 1e-300 for gain in fit.gains[:, 0].tolist()]
        weights = [power / (energy + 1e-300) for power, energy in zip(powers, accounts.energies.tolist(), strict=True)]
        scale = unknowns * problem.tables.extrapolation / sum(powers)
        random_error = scale * float(variances[BOTH].dot(weights)) if extra else 0.0
        return scale * sum(weights) * problem.noise, random_error, sum(powers)
    # Paths that overlap have errors that cancel on these beams and patterns, and need not on others.
    jacobian, among = _on_probes(fit, fit.rows, problem.plan)
    gains, size, slopes = fit.gains[:, 0], fit.size, np.zeros((len(among), len(jacobian.unknowns)), complex)
    slopes[:size], slopes[range(size, len(among)), jacobian.unknown[size:]] = (
        -fit.system.coupling[:, 0],
        gains[jacobian.path[size:]],
    )
    normal, of_gains = (slopes.conj().T @ among @ slopes).real, (among[:size, :size].T * fit.system.gram_inverse).real
    energy = float((gains.conj() @ among[:size, :size] @ gains).real) + 1e-300

    def error_of(errors: Errors) -> float:
        stds = np.sqrt(errors.gain_noise)
        return float(np.vdot(normal, errors.covariance) + stds @ of_gains @ stds) / energy

    noise_error = error_of(by_noise)
    # White noise of the largest variance would do no less, which bounds the sandwich where unknowns are degenerate.
    random_error = min(error_of(extra), noise_error * extra.gain_noise.max() / problem.noise) if extra else 0.0
    return noise_error, random_error, energy / problem.projected.basis.first_energy


def _may_lie_outside(fit: Fit, covariance: Covariance, accounts: Accounts, is_false: np.ndarray, error: float) -> bool:
    """Whether paths outside the ranges could be half of the expected `error`, an energy. Such a path sits on a false
    peak, fits badly, or has no path at its place."""
    if not (left := covariance.left).total and not is_false.any():
        return False
    at_ris = covariance.variances[PATTERNS] * fit.problem.tables.freedom[0]
    pathless = max(left.at_ris + left.in_clusters - at_ris.sum(), 0.0)
    misplaced = 2 * (accounts.energies[is_false].sum() + at_ris[2 * at_ris > LEFT_SHARE * accounts.energies].sum())
    is_off_at_terminal = max(left.at_bs, left.at_vehicle) > 2 * COARSE_SHARE * fit.explained
    return bool(is_off_at_terminal or pathless + misplaced > error / 2)
