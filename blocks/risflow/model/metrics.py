"""How far an estimate is from the truth."""

import math

import numpy as np

from risflow.model.arrays import line_response
from risflow.model.link import LinkSetup
from risflow.model.paths import PATH_FIELDS, Paths, wrap_angle
from risflow.model.signal import cascade_ring_response, delay_response, doppler_response

# Rounding in the Gram sums ends the measurable range here.
_NMSE_FLOOR = 1e-16


def to_db(power_ratio: float) -> float:
    """10·log10, with 0 held at a finite floor."""
    return 10 * math.log10(max(power_ratio, 1e-300))


def cascade_nmse(link: LinkSetup, truth: Paths, estimate: Paths, *, pilot_band: bool = False) -> float:
    """The paper's NMSE as a ratio: the mean over subcarriers and slots of ‖H − Ĥ‖² / ‖H‖².

    It runs over all N subcarriers, or over the pilots alone. No estimated path gives 1.
    """
    both = (truth, estimate)
    true_count = len(truth)
    spatial = [
        np.repeat(line_response(len(link.precoder), [p.bs_aod_rad for p in both]), [len(p) for p in both], axis=1),
        line_response(len(link.combiner), np.concatenate([p.ms_aoa_rad for p in both])),
        np.hstack([cascade_ring_response(link, p) for p in both]),
    ]
    gram = np.prod([factor.conj().T @ factor for factor in spatial], axis=0)
    subcarriers = link.pilot_subcarriers if pilot_band else np.arange(1, link.subcarriers + 1)
    over_k = delay_response(link, np.concatenate([p.delay_s for p in both]), subcarriers)
    over_m = doppler_response(link, np.concatenate([p.doppler_hz for p in both]), np.arange(1, link.slots + 1))
    weights = (over_k * np.concatenate([truth.gain, -estimate.gain]))[:, None] * over_m

    def energy(count: int) -> np.ndarray:
        part = weights[..., :count].reshape(len(over_k) * len(over_m), count)
        return np.einsum("il,il->i", part.conj() @ gram[:count, :count], part).real

    return max(float(np.mean(energy(len(gram)) / energy(true_count))), _NMSE_FLOOR)


def match_paths(link: LinkSetup, truth: Paths, estimate: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Indices into the truth and into the estimate that pair the paths at the least distance in resolution cells."""
    from scipy.optimize import linear_sum_assignment

    def gap(name: str) -> np.ndarray:
        return np.subtract.outer(getattr(truth, name), getattr(estimate, name))

    cells = (
        wrap_angle(2 * np.pi * gap("delay_s") / link.delay_limit_s) * link.pilots,
        wrap_angle(2 * np.pi * gap("doppler_hz") * link.slot_period_s) * link.slots,
        np.pi * np.subtract.outer(np.cos(truth.ms_aoa_rad), np.cos(estimate.ms_aoa_rad)) * len(link.combiner),
        4 * np.pi * link.ris_radius_wavelengths * wrap_angle(gap("ris_aod_rad")),
        4 * np.pi * link.ris_radius_wavelengths * gap("ris_elevation_rad") ** 2,
    )
    # The logarithm keeps one grossly wrong angle from outvoting three right parameters.
    rows, columns = linear_sum_assignment(sum(np.log1p(cell**2) for cell in cells))
    return rows, columns


def parameter_errors(link: LinkSetup, truth: Paths, estimate: Paths) -> dict[str, np.ndarray]:
    """Estimate minus truth for each kind of parameter, over the matched paths in the truth's order."""
    rows, columns = match_paths(link, truth, estimate)
    errors = {
        name: np.array([getattr(estimate, name) - getattr(truth, name)]) for name in ("bs_aod_rad", "ris_aoa_rad")
    }
    errors |= {name: getattr(estimate, name)[columns] - getattr(truth, name)[rows] for name in PATH_FIELDS}
    return errors | {name: wrap_angle(errors[name]) for name in ("ris_aoa_rad", "ris_aod_rad")}
