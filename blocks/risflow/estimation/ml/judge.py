"""Stage 5: judge a fit. `ok` promises that the channel's expected error on the pilots is below `max_error_db`.

That error has three sources: noise, what the paths leave unexplained, and training too thin to tell paths apart. The
last shows in neither the residual nor the error bars, only in how the paths crowd.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.errors import warn
from risflow.estimation.ml import ghosts, misfit, report
from risflow.estimation.ml.fit import Fit
from risflow.estimation.quality import hint_at_the_physical_model
from risflow.kernels.ml.factors import END, FIRST_BS_PATH, VEHICLE_PATH
from risflow.kernels.ml.readout import Errors
from risflow.model.metrics import to_db
from risflow.model.record import Estimate

# Rms and greatest common phase. An oscillator by TR 38.803 gives 0.03 rad at 30 GHz.
_FAULTY_RMS_RAD, _FAULTY_PEAK_RAD = 0.3, 1.2
# How many times what is left along each axis the channel is off by; measured with tools/accuracy.
_ERROR_PER_LEFT = misfit.Unexplained(at_ris=0.6, at_vehicle=1.5, at_bs=1.5, elsewhere=1.5)
_HINT_DB = -25.0
_NOISE_PER_UNKNOWN = 0.8  # variances: a half, and more because the training sees only a part of the channel
_AXIS_HINTS = {
    "at_ris": "the RIS's patterns: check the order of Xi's rows and columns and the cells' positions, or calibrate",
    "at_vehicle": "the streams: check their order and phases, and whether W was saved for Wᴴy (hermitian_combiner)",
    "at_bs": "the symbols: check the order of X and F; echoes from the BS need max_bs_paths, and a path that does not "
    "pass the RIS direct_paths",
    "elsewhere": "the pilots or the slots: check their order, which is by rising frequency and time, not the FFT's; "
    "or the channel is diffuse",
}


class Verdict(NamedTuple):
    """`reason` is None for `ok`."""

    reason: str | None
    left: misfit.Unexplained
    unexplained_db: float | None

    def onto(self, record: Estimate) -> Estimate:
        """The record with this verdict."""
        record.unexplained_db, record.reason = self.unexplained_db, self.reason
        record.status = "ok" if self.reason is None else "poor_fit"
        return record


def looks_wrong(fit: Fit) -> bool:
    """Whether a search has ended where another might do better: with a path in the residual, or on a ghost cluster."""
    return fit.leftover > 0 or ghosts.is_haunted(fit)


class Outcome(NamedTuple):
    """The error bars with what misfit adds to them, that addition, and the verdict."""

    errors: Errors
    extra: Errors | None
    verdict: Verdict


def conclude(fit: Fit, errors: Errors, ambiguous: bool) -> Outcome:
    """For a converged fit with the error bars that noise gives it; `ambiguous` if other paths would fit as well."""
    left = misfit.unexplained(fit)
    judged, extra = _verdict(fit, errors, left, ambiguous), misfit.extra_errors(fit, left)
    if judged.reason or judged.unexplained_db:
        _tell(fit, judged)
    if extra is not None:
        size = len(extra.spread)
        errors = Errors(errors.spread[:size, :size] + extra.spread, errors.gain_noise + extra.gain_noise)
    return Outcome(errors, extra, judged)


def _verdict(fit: Fit, errors: Errors, left: misfit.Unexplained, ambiguous: bool) -> Verdict:
    problem, nuisances = fit.problem, fit.problem.subframe.nuisances_if_any
    explained, tolerance = max(fit.explained, problem.noise), 10 ** (problem.space.settings.max_error_db / 10)
    narrowing = (
        min(float(np.mean(errors.spread.diagonal()[: len(fit.places.rows)] / fit.errors.spread.diagonal())), 1.0)
        if errors is not fit.errors and len(fit.places.rows)
        else 1.0
    )
    by_noise = _NOISE_PER_UNKNOWN * (len(fit.places.rows) * narrowing + 2 * fit.size) * problem.noise / explained
    by_misfit = float(np.dot(_ERROR_PER_LEFT, left)) / explained + _false_peaks(fit, left) if left.total else 0.0
    reason = None
    if nuisances is not None and nuisances.phases_rad is not None and _is_faulty(nuisances.phases_rad, fit):
        reason = "common_phase"
    elif by_misfit > tolerance:
        reason = "misfit"
    elif ambiguous or _is_blind(fit):
        reason = "thin_training"
    elif by_noise + by_misfit > tolerance:
        reason = "low_snr" if by_noise > by_misfit else "misfit"
    return Verdict(reason, left, to_db(left.total / explained) if left.total else None)


def _is_faulty(phases_rad: np.ndarray, fit: Fit) -> bool:
    by_noise = phases_rad.size * fit.problem.noise / max(fit.explained, fit.problem.noise) / 2
    peak_rad = max(_FAULTY_PEAK_RAD, 20 * math.sqrt(by_noise))
    return np.var(phases_rad) - 3 * by_noise > _FAULTY_RMS_RAD**2 or np.quantile(np.abs(phases_rad), 0.99) > peak_rad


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


def _tell(fit: Fit, judged: Verdict) -> None:
    """Say once what the user can change."""
    link = fit.problem.tables.link
    if judged.reason == "thin_training":
        warn(
            f"the training is too thin for this channel: {link.half_slots} patterns, {link.streams} streams and "
            f"{link.symbols} symbols cannot tell its paths apart. Give the air time to more patterns, as with "
            "--set source.half_slots=28 --set source.symbols=2, or track with --set source.redraw=true"
        )
    elif judged.reason == "misfit":
        axis = max(judged.left._fields, key=lambda name: getattr(judged.left, name))
        warn(f"the paths do not fit along {_AXIS_HINTS[axis]}")
    elif judged.reason == "common_phase":
        warn("the phase jumps between symbols or slots far more than an oscillator's; check their order and timing")
    if (judged.unexplained_db or -math.inf) > _HINT_DB:
        hint_at_the_physical_model(link)


def empty_record(fit: Fit) -> Estimate:
    """For a tensor in which no path was found."""
    problem, subframe = fit.problem, fit.problem.subframe
    noise_variance = report.at_input_scale(problem.noise / subframe.kept_share, subframe.samples.gain_scale)
    if fit.excess > (misfit.SIGMAS + 1) * problem.excess_std:
        return Estimate(status="poor_fit", reason="misfit", noise_variance=noise_variance)
    return Estimate(status="no_signal", reason="below_threshold", noise_variance=noise_variance)
