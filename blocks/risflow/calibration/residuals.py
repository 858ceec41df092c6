"""The paths of a subframe, and what they leave of it."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.method import MaximumLikelihood, one_subframe
from risflow.estimation.ml.nuisances import model_tensor
from risflow.estimation.ml.reduce import as_samples, prepared
from risflow.model.link import LinkSetup
from risflow.model.paths import Paths
from risflow.model.record import Estimate
from risflow.model.signal import whitener


class Residual(NamedTuple):
    """Samples are whitened, and free of jammed pilots, common phases and what does not pass the RIS."""

    link: LinkSetup  # as the fit saw it: lost streams, symbols and patterns carry nothing
    paths: Paths
    values: np.ndarray  # (N_b, rank of W, N_st, K, M)
    explained: float  # the energy of the paths
    without_background: bool  # whether what all patterns have in common was taken out


class ResidualFit(MaximumLikelihood):
    """`ml`, which keeps the residual of the last subframe; None if that had no paths."""

    residual: Residual | None = None

    def residual_of(self, y: np.ndarray, link: LinkSetup, missing: np.ndarray | None) -> Residual | None:
        """Fit one tensor."""
        self.residual = None
        self.estimate(y, link, missing=missing)
        return self.residual

    def _record(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Estimate:
        if not (samples := as_samples(y, link)).scale > 0:
            return Estimate(status="invalid")
        fit, record = one_subframe(prepared(self._tables_for(link), samples, missing))
        if record.paths:
            tables, cleaned = fit.problem.tables, fit.problem.subframe
            link, model = tables.left_out.silenced(link), model_tensor(tables, fit.rows, fit.gains)
            received, nuisances = cleaned.tensor, cleaned.nuisances_if_any
            if nuisances is not None and nuisances.phases_rad is not None:
                # A common phase that comes again in every slot may be the elements' doing, so it is put back.
                received = received * np.exp(1j * nuisances.phases_rad.mean(axis=2))[:, None, :, None, None]
            white = whitener(link) / samples.gain_scale
            left, model = (np.einsum("rs,ns...->nr...", white, each) for each in (received - model, model))
            explained = float(np.vdot(model, model).real)
            self.residual = Residual(link, record.to_paths(), left, explained, tables.without_background)
        return record
