"""The stages in order, and the record that they make."""

import math

import numpy as np

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.estimation.findings import Findings, Result
from risflow.estimation.ml.reference.covariance import DENSE
from risflow.estimation.ml.reference.observation import observe
from risflow.estimation.ml.reference.order import search
from risflow.estimation.ml.reference.posterior import Posterior
from risflow.estimation.ml.reference.responses import AZIMUTH, CURVATURE, ELEVATION, VEHICLE, space_of
from risflow.estimation.priors import FINE_STEP_RAD, GRID_STEP_RAD, PROBES
from risflow.estimation.settings import EstimatorSettings
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import Paths
from risflow.model.record import Estimate, PathStd, SharedStd, bs_path_records, path_records
from risflow.model.signal import pilot_tensor

# These bound the memory of the explicit matrices.
_MOST_IN_SPACE, _MOST_IN_PLANE, _MOST_SAMPLES, _MOST_GRID_POINTS = 128, 64, 2**15, 2**22


def infer(y: np.ndarray, link: LinkSetup, settings: EstimatorSettings) -> Posterior:
    """The posterior of one tensor, (N_s·N_b, N_st, K, M), which is finite and not all zero."""
    check(link, settings)
    seen = observe(y, link, space_of(link, settings))
    return Posterior(seen, search(seen))


def check(link: LinkSetup, settings: EstimatorSettings) -> None:
    """Refuse what the reference does not serve."""

    def refuse(key: str, need: str) -> None:
        raise InputError(f"{key}: the reference needs {need}; use ml")

    if settings.ris_aoa_rad is None or (link.physical and settings.bs_distance_m is None):
        refuse("ris_aoa_rad" if settings.ris_aoa_rad is None else "bs_distance_m", "a surveyed BS")
    for key in ("ris_aoa_std_rad", "ris_aoa_elevation_std_rad", "bs_distance_std_m"):
        if getattr(settings, key):
            refuse(key, "a survey without tolerances")
    if settings.max_bs_paths > 1:
        refuse("max_bs_paths", "a single path from the BS")
    if link.symbols <= (sent := np.linalg.matrix_rank(link.pilot_symbols) + 2 * link.physical):
        refuse("symbols", f"more than {sent}, to measure the noise on a spare one")
    plane, space = link.pilots * link.slots, space_of(link, settings)
    if link.half_slots < 2 or link.half_slots * plane <= link.streams:
        refuse("half_slots", "two or more, and more samples in a stream of a symbol than there are streams")
    directions = math.prod(len(space.grid(column, GRID_STEP_RAD)) for column in (AZIMUTH, ELEVATION, CURVATURE))
    for key, size, most in (
        ("streams × half_slots", link.streams * link.half_slots, _MOST_IN_SPACE),
        ("pilots × slots", plane, _MOST_IN_PLANE),
        ("Y", math.prod(link.tensor_shape), _MOST_SAMPLES),
        (
            "the search grid",
            directions * max(len(space.grid(VEHICLE, FINE_STEP_RAD)), link.ris_cells),
            _MOST_GRID_POINTS,
        ),
    ):
        if size > most:
            refuse(key, f"a small link, with at most {most} values here, and got {size}")


def record_of(posterior: Posterior) -> Estimate:
    """With the status that the expected error gives."""
    link, settings, paths = posterior.seen.view.link, posterior.seen.space.settings, posterior.paths
    noise = float(np.trace(posterior.noise_covariance).real)
    record = Estimate(status="ok", noise_variance=noise / float(np.linalg.norm(link.combiner)) ** 2)
    if not len(paths):
        if posterior.best.variances[DENSE:].any():
            record.status, record.reason, record.expected_error_db = "poor_fit", "misfit", 0.0
        else:
            record.status, record.reason = "no_signal", "below_threshold"
        return record
    stds, causes = posterior.stds, posterior.path_errors()
    bs_std_rad = stds.pop("bs_aod_rad", None)
    record.snr_db = to_db(np.mean(np.abs(pilot_tensor(link, paths)) ** 2) * link.streams / noise)
    record.bs_aod_rad, record.ris_aoa_rad = paths.bs_aod_rad, paths.ris_aoa_rad
    record.std = SharedStd(bs_aod_rad=None if bs_std_rad is None else float(bs_std_rad))
    record.bs_paths = bs_path_records(paths) if link.physical or paths.ris_aoa_elevation_rad else []
    record.paths = path_records(paths)
    for place, path in enumerate(record.paths):
        path.id, path.std = place, PathStd(**{name: values.item(path.id) for name, values in stds.items()})
    probes = np.random.default_rng(0).choice(link.ris_patterns.ravel(), (link.ris_cells, PROBES))
    record.channel_error_db = posterior.predict(probes).expected_error_db
    # Paths that are all false make the error of the channel and of themselves.
    record.expected_error_db = to_db(min(sum(causes.values()), 2.0))
    if record.expected_error_db >= settings.max_error_db:
        record.status, record.reason = "poor_fit", max(causes, key=causes.__getitem__)
    return record


class Reference(Estimator):
    """The method of `ml` in slow, plain NumPy, for small links with a surveyed BS."""

    name = "reference"
    posterior: Posterior | None = None
    """Behind the last record that had a signal to weigh."""

    def check(self, link: LinkSetup) -> None:
        check(self.settings.corrected(link), self.settings)

    def warm_up(self) -> None:
        """It has no kernels."""

    def fit(self, y: np.ndarray, link: LinkSetup) -> Paths:
        return self.estimate(y, link).to_paths()

    def _result(self, y: np.ndarray, link: LinkSetup, time_s: float, missing: np.ndarray | None) -> Result:
        if not np.isfinite(y).all():
            return Result(Estimate(status="invalid", reason="not_finite"))
        if not y.any():
            return Result(Estimate(status="no_signal", reason="silence"))
        if missing is not None:
            raise InputError("Y: the reference needs every sample, and some are missing; use ml")
        self.posterior = posterior = infer(y, link, self.settings)
        return Result(record_of(posterior), lambda: _findings(y, posterior))


def _findings(y: np.ndarray, posterior: Posterior) -> Findings:
    link, settings, paths = posterior.seen.view.link, posterior.seen.space.settings, posterior.paths
    model = pilot_tensor(link, paths).reshape(link.symbols, link.streams, *y.shape[1:])
    causes = posterior.path_errors() if len(paths) else {}
    hidden = sum(error for reason, error in causes.items() if reason != "misfit")
    residual = y.reshape(model.shape) - model
    return Findings(link, settings, paths, model, residual, None, posterior.noise_covariance, True, hidden, None)
