"""Turn fitted paths into a record whose status can be trusted, for every method but `ml` (ml/judge.py)."""

import math
from typing import NamedTuple

import numpy as np

from risflow.errors import warn
from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import PATH_FIELDS, Paths
from risflow.model.record import Estimate, bs_path_records, path_records
from risflow.model.signal import noise_energy, pilot_tensor, whitener

# What is left this far below the signal is rounding, or a mismatch that no use of the estimate would notice.
NEGLIGIBLE_SHARE = 1e-4
# A physical path is not quite of rank one, so a factorisation leaves more, even where it is right.
_NEGLIGIBLE_PHYSICAL_SHARE = 2e-3
_EXCESS_SIGMAS = 6.0
_NOISE_GATHERED = 30  # noise variances, by a path that is fitted to pure noise


def hint_at_the_physical_model(link: LinkSetup) -> None:
    """For a capture that fits badly."""
    if not link.physical:
        warn("the paper's model fits badly; for a real link try the physical one, with --set physical=1")


def is_finite(paths: Paths) -> bool:
    """Whether every parameter is a number."""
    shared = math.isfinite(paths.bs_aod_rad + paths.ris_aoa_rad)
    return shared and all(np.isfinite(getattr(paths, name)).all() for name in PATH_FIELDS)


class Evidence(NamedTuple):
    """What a fit leaves and explains, with the noise whitened, for a tensor that was divided by `scale`."""

    residual_gram: np.ndarray  # R·Rᴴ of the residual as a matrix
    columns: int  # of that matrix
    fitted: float  # the model's energy
    received: float  # the model's energy before whitening, over that of noise of unit variance
    scale: float = 1.0


def judge(y: np.ndarray, link: LinkSetup, paths: Paths, missing_share: float = 0.0) -> Estimate:
    """The record of paths that were fitted to `y` by any means."""
    if not is_finite(paths):
        return Estimate(status="poor_fit", reason="misfit")
    scale = float(np.abs(y).max()) or 1.0
    model, white = pilot_tensor(link, paths) / scale, whitener(link)
    residual = white @ (y / np.float64(scale) - model).reshape(link.symbols, link.streams, -1)
    matrix = residual.reshape(link.symbols, -1)
    if link.symbols == 1:
        # Then the other axes have to serve, of which paths fill only a few directions.
        matrix = matrix.reshape(max(d for d in range(1, 33) if matrix.size % d == 0 and d * d <= matrix.size), -1)
    fitted = float(np.linalg.norm(white @ model.reshape(link.symbols, link.streams, -1))) ** 2
    received = float(np.vdot(model, model).real) / noise_energy(link)
    evidence = Evidence(matrix @ matrix.conj().T, matrix.shape[1], fitted, received, scale)
    record = verdict(paths, evidence, missing_share, _NEGLIGIBLE_PHYSICAL_SHARE if link.physical else NEGLIGIBLE_SHARE)
    if record.paths and (link.physical or paths.ris_aoa_elevation_rad or len(paths.bs_echoes)):
        record.bs_paths = bs_path_records(paths)
    return record


def verdict(
    paths: Paths, evidence: Evidence, missing_share: float = 0.0, negligible_share: float = NEGLIGIBLE_SHARE
) -> Estimate:
    """Measure the noise where no path can be, and hold the residual's strongest direction against it.

    The BS-RIS leg has rank one, so over the symbols all signal, fitted or not, lies along one vector.
    """
    from risflow.estimation.lapack import leading_eigen  # SciPy is slow to load, and `ml` does without

    gram, columns, fitted, received, scale = evidence
    if not math.isfinite(fitted + gram.trace().real):
        return Estimate(status="poor_fit", reason="misfit")
    if not (live := gram.diagonal() != 0).all() and live.any():  # a symbol that is left out holds no noise
        gram, missing_share = gram[live][:, live], max(1 - (1 - missing_share) / live.mean(), 0.0)
    strongest, *weaker = leading_eigen(gram, len(gram))[0].tolist()
    noise = max(sum(weaker) / len(weaker) if weaker else strongest, 0.0) / columns
    # The largest eigenvalue of pure noise sits at the Marchenko-Pastur edge.
    excess = strongest - noise * (math.sqrt(columns) + math.sqrt(len(gram))) ** 2
    unexplained = excess > max(_EXCESS_SIGMAS * noise * math.sqrt(columns), negligible_share * fitted)
    noise /= 1 - missing_share
    noise_variance = noise * scale * scale if noise * scale * scale < math.inf else None
    if not unexplained and fitted <= _NOISE_GATHERED * len(paths) * noise:
        return Estimate(status="no_signal", reason="below_threshold", noise_variance=noise_variance)
    return Estimate(
        status="poor_fit" if unexplained else "ok",
        reason="misfit" if unexplained else None,
        unexplained_db=to_db(excess / fitted) if unexplained and fitted else None,
        snr_db=to_db(received / noise) if noise and received else None,
        noise_variance=noise_variance,
        bs_aod_rad=paths.bs_aod_rad if len(paths) else None,
        ris_aoa_rad=paths.ris_aoa_rad if len(paths) else None,
        paths=path_records(paths),
    )
