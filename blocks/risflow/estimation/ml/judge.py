"""Stage 5: judge a fit. `ok` promises that the channel's expected error on the pilots is below `max_error_db`.

That error has three sources: noise, what the paths leave unexplained, and training too thin to tell paths apart. The
last shows in neither the residual nor the error bars, only in how the paths crowd (ghosts.py).
"""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml import ghosts, hints, misfit, report
from risflow.estimation.ml.fit import Fit
from risflow.kernels.ml.factors import END, FIRST_BS_PATH, VEHICLE_PATH
from risflow.kernels.ml.readout import Errors
from risflow.model.metrics import to_db
from risflow.model.ranges import AT_ENDS, AT_RIS
from risflow.model.record import Estimate

# How many times what is left along each axis the channel is off by. Behind few beams, much of an error goes unseen.
_ERROR_PER_LEFT = misfit.Unexplained(at_ris=0.6, at_vehicle=2.5, at_bs=2.5, elsewhere=1.5)
_NOISE_PER_UNKNOWN = 0.8  # variances: a half, and more because the training sees only a part of the channel
_HOPELESS = 0.4  # an expected error at which false paths do more harm than true ones do good
_FALSE_PEAK = 0.025  # of the signal, left along the symbols or the streams: too much for errors of antennas


class Verdict(NamedTuple):
    """`reason` is None for `ok`."""

    reason: str | None = None
    left: misfit.Unexplained = misfit.NOTHING
    unexplained_db: float | None = None
    hint: str | None = None
    is_hopeless: bool = False
    is_off_at_ends: bool = False  # as it is if the angle at the BS or at the vehicle lies outside its range

    def onto(self, record: Estimate) -> Estimate:
        """The record with this verdict."""
        record.unexplained_db, record.reason = self.unexplained_db, self.reason
        record.status = "ok" if self.reason is None else "poor_fit"
        return record

    def doubted_ranges(self, is_off_at_ris: bool) -> tuple[str, ...]:
        """The settings outside of which a path may lie."""
        return (AT_RIS if is_off_at_ris or self.is_hopeless else ()) + (AT_ENDS if self.is_off_at_ends else ())


_FLAWLESS = Verdict()


class Outcome(NamedTuple):
    """The error bars with what misfit adds to them, that addition, and the verdict."""

    errors: Errors
    extra: Errors | None
    verdict: Verdict


class Judged(NamedTuple):
    """A fit and its record, what the user can change, and the ranges that could be to blame."""

    fit: Fit
    record: Estimate
    hint: str | None = None
    doubted_ranges: tuple[str, ...] = ()


def conclude(fit: Fit, errors: Errors | None, doubts: ghosts.Doubts) -> Outcome:
    """For a converged fit, with the error bars that a tracker gives it, if any."""
    left = misfit.unexplained(fit)
    errors, extra = errors or fit.errors, misfit.extra_errors(fit, left)
    verdict = _verdict(fit, errors, left, doubts)
    if extra is not None:
        size = len(extra.spread)
        errors = Errors(errors.spread[:size, :size] + extra.spread, errors.gain_noise + extra.gain_noise)
    return Outcome(errors, extra, verdict)


class _Expected(NamedTuple):
    """The parts of the channel's expected error, as shares of the signal."""

    by_noise: float
    shown: float  # by what the paths leave
    hidden: float  # of the misfit, in crowded paths
    doubts: ghosts.Doubts
    is_diffuse: bool  # most of what is left lies outside the paths' bins

    def reason(self, tolerance: float) -> str | None:
        """None if they add up to no more than this."""
        doubts = self.doubts
        causes = {
            "misfit": self.shown + doubts.copies,
            "thin_training": doubts.ghosts + doubts.aliases + doubts.is_tied + self.hidden,
            "low_snr": self.by_noise,
        }
        if sum(causes.values()) <= tolerance:
            return None
        if doubts.ghosts > _HOPELESS:
            return "thin_training"
        # Misfit that is too much by itself is the cause, unless the crowding hides far more.
        is_enough = self.shown > tolerance > doubts.ghosts and (self.is_diffuse or 4 * self.shown > self.hidden)
        return "misfit" if is_enough or causes["misfit"] > _HOPELESS / 2 else max(causes, key=causes.__getitem__)


def _expected(fit: Fit, errors: Errors, left: misfit.Unexplained, doubts: ghosts.Doubts) -> _Expected:
    explained, unknowns = fit.whole, float(len(fit.places.rows))
    if errors is not fit.errors and unknowns:  # a tracker knows them better
        unknowns *= min(np.mean(errors.spread.diagonal()[: int(unknowns)] / fit.errors.spread.diagonal()), 1.0)
    # The BS shows its antennas' errors in a few values only, which can be small by chance; the vehicle in all paths.
    likely = left._replace(at_bs=max(left.at_bs, left.at_vehicle)) if left.at_vehicle else left
    return _Expected(
        by_noise=_NOISE_PER_UNKNOWN * (unknowns + 2 * fit.size) * fit.problem.noise / explained,
        shown=float(np.dot(_ERROR_PER_LEFT, likely)) / explained + _false_peaks(fit, left) if left.total else 0.0,
        hidden=(doubts.hiding - 1) * (left.total - left.at_bs) / explained,
        doubts=doubts._replace(is_tied=True) if _is_blind(fit) else doubts,
        is_diffuse=left.is_diffuse,
    )


def _verdict(fit: Fit, errors: Errors, left: misfit.Unexplained, doubts: ghosts.Doubts) -> Verdict:
    problem, nuisances, error = fit.problem, fit.problem.subframe.nuisances_if_any, _expected(fit, errors, left, doubts)
    reason = error.reason(10 ** (problem.space.settings.max_error_db / 10))
    if nuisances is not None and error.shown < _HOPELESS and nuisances.phases_are_faulty(problem.noise):
        reason = "common_phase"
    if reason is None and not left.total:
        return _FLAWLESS
    explained = fit.whole
    has_own_array = problem.tables.link.ms_positions_wavelengths is not None  # a line's range is whole anyway
    return Verdict(
        reason,
        left,
        unexplained_db=to_db(left.total / explained) if left.total else None,
        hint=hints.hint_for(reason, fit, left),
        is_hopeless=reason is not None and doubts.ghosts + error.hidden + error.shown > _HOPELESS,
        is_off_at_ends=max(left.at_bs, left.at_vehicle * has_own_array) > _FALSE_PEAK * explained,
    )


def _false_peaks(fit: Fit, left: misfit.Unexplained) -> float:
    """The expected error from an end's angle on a false peak: behind few beams, one often fits a distorted response."""
    tables, space, total = fit.problem.tables, fit.problem.space, 0.0
    sent = min(tables.link.streams, tables.live_symbols)
    for role, beams, energy in ((VEHICLE_PATH, tables.streams, left.at_vehicle), (FIRST_BS_PATH, sent, left.at_bs)):
        if space.free[role, END] and energy:
            lobes = 3 * space.spans[role, END] * space.apertures[role, END]
            total += min(lobes * (energy / fit.explained) ** (beams - 1.5), 1.0)
    return total


def _is_blind(fit: Fit) -> bool:
    """Whether a single beam hides the angle at an array of several antennas."""
    space = fit.problem.space
    return any(
        not space.free[role, END] and space.spans[role, END] * space.apertures[role, END] > 1
        for role in (FIRST_BS_PATH, VEHICLE_PATH)
    )


def empty(fit: Fit) -> Judged:
    """For a tensor in which no path was found."""
    problem, subframe = fit.problem, fit.problem.subframe
    noise_variance = report.at_input_scale(problem.noise / subframe.kept_share, subframe.samples.gain_scale)
    if fit.excess > (misfit.SIGMAS + 1) * problem.excess_std:
        return Judged(
            fit, Estimate(status="poor_fit", reason="misfit", noise_variance=noise_variance), None, AT_RIS + AT_ENDS
        )
    return Judged(fit, Estimate(status="no_signal", reason="below_threshold", noise_variance=noise_variance))
