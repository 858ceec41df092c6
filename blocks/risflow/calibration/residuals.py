"""The paths of a subframe, and what they leave of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.method import MaximumLikelihood
from risflow.estimation.ml.nuisance import cleaning
from risflow.estimation.ml.nuisance.response import Regression, Rivals
from risflow.estimation.ml.refine import Fit
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.signal import whitener


class Residual(NamedTuple):
    """Samples are whitened, and free of jammed pilots, of the receiver's doing and of what does not pass the RIS."""

    link: LinkSetup  # as the fit saw it: without lost streams, symbols and patterns, or a background
    paths: Paths
    values: np.ndarray  # (N_b, rank of W, N_st, K, M)
    explained: float  # the energy of the paths
    band: tuple[Regression, Rivals] | None = None  # what the samples say of the receiver's filter and skews


def residual_of(ml: MaximumLikelihood, y: np.ndarray, link: LinkSetup, missing: np.ndarray | None) -> Residual | None:
    """Fit one tensor; None if it has no paths."""
    record = ml.estimate(y, link, missing=missing)
    fit = ml.fit_behind(record) if record.paths else None
    return None if fit is None else _residual(fit, record.to_paths())


def _residual(fit: Fit, paths: Paths) -> Residual:
    tables, cleaned = fit.problem.tables, fit.problem.subframe
    link = replace(tables.left_out.silenced(tables.link), ris_patterns=tables.fitted_patterns)
    model = tables.tensor_of(fit.rows, fit.gains)
    band = (
        (cleaning.band_regression_of(fit, model), cleaning.rivals_of(fit)) if cleaning.can_have_response(fit) else None
    )
    received, nuisances = cleaned.tensor, cleaned.nuisances
    if nuisances is not None and nuisances.phases_rad is not None:
        # A common phase that comes again in every slot may be the elements' doing, so it is put back.
        received = received * np.exp(1j * nuisances.phases_rad.mean(axis=2))[:, None, :, None, None]
    white = whitener(link) / cleaned.samples.gain_scale
    left, model = (white @ each.reshape(link.symbols, link.streams, -1) for each in (received - model, model))
    left = left.reshape(link.symbols, len(white), *received.shape[2:])
    return Residual(link, paths, left, float(np.vdot(model, model).real), band)
