"""Gauss-Newton on the gains: fit every subframe's paths with the gains so far, and then correct the gains."""

import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from risflow.calibration.equations import equations_of
from risflow.calibration.residuals import residual_of
from risflow.calibration.response import pooled_response, share_their_band
from risflow.calibration.result import ARRAY_NAMES, Calibration, Round
from risflow.calibration.step import Step
from risflow.calibration.subframes import Given, gather, is_pair
from risflow.errors import InputError, hushed, warn
from risflow.estimation.base import as_tensor
from risflow.estimation.methods import estimator_for
from risflow.estimation.ml import MaximumLikelihood
from risflow.estimation.settings import EstimatorSettings
from risflow.inputs.naming import naming
from risflow.inputs.parameters import convert
from risflow.model.gains import ElementGains
from risflow.model.gains_file import read_gains
from risflow.model.metrics import to_db

MAX_SUBFRAMES = 256

_MAX_ROUNDS = 16
_LEAST_GAIN_DB = 0.2  # in two rounds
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

    The receiver's filter and the skews of its channels are learnt too. Gains that stay undetermined give a warning.

    Args:
        captures: One or several. Each is a file's name, an opened `Capture`, or a pair of a tensor (N_s·N_b, N_st, K,
            M) and its `LinkSetup`.
        max_subframes: Of more subframes than this, this many are taken at even steps.
        progress: Called after each subframe and each round, with `round`, `done` and `total`.
        settings: Those of the estimator, such as a survey. With `calibration` the rounds start from that file.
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
    fit = MaximumLikelihood(msgspec.structs.replace(as_drawn, physical=None, hermitian_combiner=False))

    gains, rounds, is_last = start, tuple[Round, ...](), False
    response, has_one_band = told.calibrated_response(), share_their_band([each.link for each in subframes])
    while True:
        step, bands = Step(gains, start), []
        for done, (name, y, drawn, missing) in enumerate(subframes, 1):
            with naming(name), hushed():  # ml would advise a calibration
                flat = y if response is None else response.undone(as_tensor(y, drawn), drawn)
                residual = residual_of(fit, flat, gains.applied_to(drawn), missing)
                if residual is not None and (equations := equations_of(residual, fit.settings)) is not None:
                    step.add(equations)
                    bands += [residual.band] if residual.band and has_one_band else []
            show(Progress(len(rounds) + 1, done, len(subframes)))
        if not step.misfits:
            raise InputError("captures: no subframe holds paths that say anything about the gains")
        rounds += (Round(to_db(float(np.median(step.misfits))), len(step.misfits)),)
        show(Progress(len(rounds), len(subframes), len(subframes), rounds[-1]))
        solution, response = step.solve(), pooled_response(link, bands, response) if bands else response
        if is_last or len(rounds) == _MAX_ROUNDS or _has_stalled(rounds):
            break
        gains, is_last = solution.gains, solution.is_small
    errors_db = step.errors_db(solution, link)
    result = Calibration(gains=gains, rounds=rounds, errors_db=errors_db, link=link, response=response)
    _warn_of(result)
    return result


def _has_stalled(rounds: tuple[Round, ...]) -> bool:
    return len(rounds) > 3 and rounds[-3].misfit_db - rounds[-1].misfit_db < _LEAST_GAIN_DB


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
