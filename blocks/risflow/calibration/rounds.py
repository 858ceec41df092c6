"""Gauss-Newton on the gains: fit every subframe's paths with the gains so far, and then correct the gains."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np
from scipy.linalg import cho_factor, cho_solve, orth

from risflow.calibration.equations import equations_of
from risflow.calibration.residuals import ResidualFit
from risflow.calibration.result import ARRAY_NAMES, PRIOR_STD, Calibration, Round
from risflow.calibration.subframes import Given, Received, gather, is_pair, naming
from risflow.errors import InputError, hushed, warn
from risflow.estimation.methods import estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.parameters import convert
from risflow.model.arrays import ElementArray
from risflow.model.gains import ElementGains
from risflow.model.gains_file import read_gains
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db

MAX_SUBFRAMES = 256

_MAX_ROUNDS = 16
_SETTLED = 0.1  # of the gains' error variance: a step below this ends the rounds
_POOR_DB = -22.0  # a misfit above this is not the noise of any useful capture
_ADVICE = {
    "ris_gains": "more subframes, with other patterns and other paths",
    "bs_gains": "more subframes, each with other beams F",
    "ms_gains": "more subframes, with other beams W or other paths",
}


class Progress(NamedTuple):
    """`done` of `total` subframes have been fitted in a round, which counts from 1. At its end it has an `outcome`."""

    round: int
    done: int
    total: int
    outcome: Round | None = None


def calibrate(
    captures: Given | Iterable[Given],
    *,
    max_subframes: int = MAX_SUBFRAMES,
    progress: Callable[[Progress], None] | None = None,
    **settings: Any,
) -> Calibration:
    """Learn the complex gain of each RIS cell and each antenna from captures of one link whose paths are unknown.

    A capture is a file's name, an opened `Capture`, or a pair of a tensor (N_s·N_b, N_st, K, M) and its `LinkSetup`.
    Of more than `max_subframes` subframes, that many are taken at even steps. `settings` are those of the estimator,
    such as a survey; with `calibration` the rounds start from that file. Gains that stay undetermined give a warning.
    """
    is_one = isinstance(captures, str | os.PathLike) or not isinstance(captures, Iterable) or is_pair(captures)
    several: Any = [captures] if is_one else captures
    return calibrate_with(several, convert(settings, EstimatorSettings, "calibrate"), max_subframes, progress, None)


def calibrate_with(
    captures: Iterable[Given],
    told: EstimatorSettings,
    max_subframes: int,
    progress: Callable[[Progress], None] | None,
    link_file: str | None,
) -> Calibration:
    """`calibrate`, with settings that are already checked. `link_file` serves recordings that have no set-up."""
    if told.method != "ml" or told.track:
        raise InputError(f"{'track' if told.track else 'method'}: a calibration fits each subframe alone, with ml")
    if max_subframes < 1:
        raise InputError(f"max_subframes: expected at least 1, got {max_subframes}")
    subframes, show = gather(captures, estimator_for(told), max_subframes, link_file), progress or (lambda _: None)
    as_drawn = msgspec.structs.replace(told, calibration=None)
    subframes = [each._replace(link=as_drawn.corrected(each.link)) for each in subframes]
    link = subframes[0].link
    start = ElementGains.ones(link) if told.calibration is None else read_gains(told.calibration)
    fit = ResidualFit(msgspec.structs.replace(as_drawn, physical=None, hermitian_combiner=False))

    gains, rounds, settled = start, tuple[Round, ...](), False
    while True:
        step = _Step(gains, start)
        for done, subframe in enumerate(subframes, 1):
            step.add(subframe, fit)
            show(Progress(len(rounds) + 1, done, len(subframes)))
        rounds += (step.solve(),)
        show(Progress(len(rounds), len(subframes), len(subframes), rounds[-1]))
        if settled or len(rounds) == _MAX_ROUNDS:
            break
        gains, settled = step.gains, step.is_small
    result = Calibration(gains=gains, rounds=rounds, errors_db=step.errors_db(link), link=link)
    _warn_of(result)
    return result


class _Step:
    """The normal equations of the gains' relative changes: real parts, then imaginary parts."""

    def __init__(self, gains: ElementGains, start: ElementGains) -> None:
        self.gains, self._start = gains, start
        self._ends = np.cumsum([len(each) for each in gains])
        self._normal, self._pull = np.zeros((2 * self._ends[-1],) * 2), np.zeros(2 * self._ends[-1])
        self._misfits: list[float] = []

    def add(self, subframe: Received, fit: ResidualFit) -> None:
        with naming(subframe.name), hushed():  # ml would advise a calibration
            residual = fit.residual_of(subframe.y, self.gains.applied_to(subframe.link), subframe.missing)
            equations = None if residual is None else equations_of(residual, fit.settings)
        if equations is not None:
            self._normal += equations.slopes.T @ equations.slopes
            self._pull += equations.values @ equations.slopes
            self._misfits.append(equations.misfit)

    def solve(self) -> Round:
        """Move `gains`. Returns how well they fitted before."""
        if not self._misfits:
            raise InputError("captures: no subframe holds paths that say anything about the gains")
        now, start = np.concatenate(self.gains), np.concatenate(self._start)
        # The prior holds what the captures cannot see. It is on the gains themselves, so that one may go to 0.
        weights, back = (
            2 / PRIOR_STD**2 * np.tile(np.abs(now) ** 2, 2) + 1e-9,
            2 / PRIOR_STD**2 * now.conj() * (start - now),
        )
        self._normal[np.diag_indices(len(weights))] += weights
        pull = self._pull + np.append(back.real, back.imag)
        self._factor, self._scale = cho_factor(self._normal, overwrite_a=True), np.tile(np.abs(now), 2)
        change = cho_solve(self._factor, pull)
        self.is_small = bool(change @ pull < _SETTLED * len(change))
        moved = now * (1 + change[: len(now)] + 1j * change[len(now) :])
        self.gains = ElementGains(*np.split(moved, self._ends[:-1]))
        return Round(to_db(float(np.median(self._misfits))), len(self._misfits))

    def errors_db(self, link: LinkSetup) -> dict[str, float | None]:
        """The mean square error of each array's gains, over all that paths cannot mimic."""
        covariance = self._scale[:, None] * cho_solve(self._factor, np.diag(self._scale))
        errors: dict[str, float | None] = {}
        for key, array, end in zip(
            ARRAY_NAMES, (link.ris_array, link.bs_array, link.ms_array), self._ends, strict=True
        ):
            own = np.add.outer([0, self._ends[-1]], np.arange(end - len(array), end)).ravel()
            spots = _blind_spots(array, key == "ris_gains" and bool(link.physical))
            block, blind = covariance[np.ix_(own, own)], orth(self._scale[own, None] * spots)
            freedom = len(blind) - blind.shape[1]
            errors[key] = to_db(2 * (block.trace() - np.sum(blind * (block @ blind))) / freedom) if freedom else None
        return errors


def _blind_spots(array: ElementArray, curved: bool) -> np.ndarray:
    """A basis of the changes that look like another path: a common factor, a tilt of the phase, and its curvature."""
    x = array.positions / (array.radius_wavelengths or 1.0)
    phases = np.column_stack([np.ones(len(x)), x, *(x * each[:, None] for each in x.T if curved)])
    common = np.append(np.ones(len(x)), np.zeros(len(x)))
    return orth(np.column_stack([common, np.vstack([0 * phases, phases])]), rcond=1e-6)


def _warn_of(result: Calibration) -> None:
    for key in result.undetermined:
        warn(
            f"{key}: the captures cannot determine the gains of {ARRAY_NAMES[key]}, which may still be off by "
            f"{100 * math.sqrt(10 ** ((result.errors_db[key] or 0) / 10)):.0f}%; they need {_ADVICE[key]}"
        )
    if (misfit_db := result.rounds[-1].misfit_db) > _POOR_DB:
        warn(
            f"the captures are still fitted to only {misfit_db:.0f} dB, so do not trust these gains: the signal is too "
            "weak, the errors are too large, or something else is wrong, such as the survey or the positions"
        )
