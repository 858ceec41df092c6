"""Turn fitted paths into a record whose status can be trusted, whatever method found them."""

import math

import numpy as np

from risflow.model.link import LinkSetup
from risflow.model.metrics import to_db
from risflow.model.paths import PATH_FIELDS, Paths
from risflow.model.record import Estimate, path_records
from risflow.model.signal import noise_energy, pilot_tensor, whitener

# What is left this far below the signal is rounding, or a mismatch that no use of the estimate would notice.
NEGLIGIBLE_SHARE = 1e-4
_EXCESS_SIGMAS = 6.0


def is_finite(paths: Paths) -> bool:
    """Whether every parameter is a number."""
    shared = math.isfinite(paths.bs_aod_rad + paths.ris_aoa_rad)
    return shared and all(np.isfinite(getattr(paths, name)).all() for name in PATH_FIELDS)


def judge(y: np.ndarray, link: LinkSetup, paths: Paths, missing_share: float = 0.0) -> Estimate:
    """Measure the noise where no path can be, and hold the fit's residual against it."""
    if not is_finite(paths):
        return Estimate(status="poor_fit")
    model = pilot_tensor(link, paths)
    residual = whitener(link) @ (y - model).reshape(link.symbols, link.streams, -1)
    noise_variance, excess, excess_std = _split_residual(residual)
    noise_variance /= 1 - missing_share
    explained = float(np.vdot(model, model).real)
    fitted = float(np.linalg.norm(whitener(link) @ model.reshape(link.symbols, link.streams, -1)) ** 2)
    unexplained = excess > max(_EXCESS_SIGMAS * excess_std, NEGLIGIBLE_SHARE * fitted)
    # Paths fitted to pure noise gather a few tens of noise variances each.
    if not unexplained and fitted <= 30 * len(paths) * noise_variance:
        return Estimate(status="no_signal", noise_variance=noise_variance)
    return Estimate(
        status="poor_fit" if unexplained else "ok",
        snr_db=to_db(explained / (noise_variance * noise_energy(link))) if noise_variance and explained else None,
        noise_variance=noise_variance,
        bs_aod_rad=paths.bs_aod_rad if len(paths) else None,
        ris_aoa_rad=paths.ris_aoa_rad if len(paths) else None,
        paths=path_records(paths),
    )


def _split_residual(residual: np.ndarray) -> tuple[float, float, float]:
    """Noise variance, the energy above it in the strongest direction, and what noise alone puts there (one σ).

    The BS-RIS leg has rank one, so over the symbols all signal, fitted or not, lies along one vector.
    With a single symbol the other axes have to serve, of which paths fill only a few directions.
    """
    matrix = residual.reshape(len(residual), -1)
    if len(matrix) == 1:
        rows = max(d for d in range(1, math.isqrt(matrix.size) + 1) if matrix.size % d == 0 and d <= 32)
        matrix = matrix.reshape(rows, -1)
    rows, columns = matrix.shape
    power = np.linalg.eigvalsh(matrix @ matrix.conj().T).clip(0)
    noise_variance = float(power[:-1].mean() if rows > 1 else power[0]) / columns
    # The largest eigenvalue of pure noise sits at the Marchenko-Pastur edge.
    edge = noise_variance * (math.sqrt(columns) + math.sqrt(rows)) ** 2
    return noise_variance, float(power[-1]) - edge, noise_variance * math.sqrt(columns)
