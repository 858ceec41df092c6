"""How far an estimate is from the truth."""

import math
from typing import TYPE_CHECKING

import numpy as np

from risflow.errors import InputError
from risflow.inputs.limits import MAX_PATHS
from risflow.model.band import BandNodes, band_nodes
from risflow.model.link import Effects, LinkSetup
from risflow.model.paths import PATH_FIELDS, Paths, wrap_angle
from risflow.model.signal import cascades, delay_response, doppler_response

if TYPE_CHECKING:
    from risflow.model.cascade import Answer

# Rounding in the Gram sums ends the measurable range here.
_NMSE_FLOOR = 1e-16


def to_db(power_ratio: float) -> float:
    """10·log10, with 0 held at a finite floor."""
    return 10 * math.log10(max(power_ratio, 1e-300))


def measuring_nodes(link: LinkSetup, subcarriers: np.ndarray, tolerance: float) -> BandNodes:
    """The frequencies between which the inner products of any two cascades follow a polynomial to this tolerance."""
    arrays = link.bs_array, link.ms_array, link.ris_array
    return band_nodes(link, subcarriers, 2 * sum(array.radius_wavelengths for array in arrays), tolerance)


def cascade_nmse(
    link: LinkSetup,
    truth: Paths,
    estimate: "Answer",
    *,
    pilot_band: bool = False,
    effects: tuple[Effects, Effects] | None = None,
) -> float:
    """The paper's NMSE as a ratio: the mean over subcarriers and slots of ‖H − Ĥ‖² / ‖H‖². No estimated path gives 1.

    Args:
        link: The link set-up.
        truth: The true channel.
        estimate: Paths, as from `Estimate.to_paths`; a `Channel`; or the cascade as `Estimator.fit` may give it.
        pilot_band: Take the K pilots' subcarriers alone, and not all N. A dense part or an array is known only there.
        effects: Those of the truth and of the estimate, where they are not the link's.
    """
    effects = effects or (link.effects, link.effects)
    subcarriers = link.pilot_subcarriers if pilot_band else np.arange(1, link.subcarriers + 1)
    if not isinstance(estimate, Paths) or len(truth) * (len(truth.bs_echoes) + 1) > link.ris_cells + MAX_PATHS:
        from risflow.model.cascade import as_channel, nmse_by_cells

        channel = as_channel(estimate, link)
        if channel.dense is not None and len(subcarriers) != link.pilots:
            raise InputError("pilot_band: this estimate is known on the pilots alone; set pilot_band=True")
        return max(nmse_by_cells(link, truth, channel, subcarriers, effects), _NMSE_FLOOR)
    # Few paths are quicker taken pair by pair.
    true, found = cascades(link, truth, effects[0]), cascades(link, estimate, effects[1])
    ratios, node_weights = measuring_nodes(link, subcarriers, 1e-5)
    seen = [ratios if each.band else np.ones_like(ratios) for each in effects]
    spatial = map(np.hstack, zip(true.responses(link, seen[0]), found.responses(link, seen[1]), strict=True))
    grams = np.prod([factor.conj() @ factor.mT for factor in spatial], axis=0)
    over_k = delay_response(link, np.append(true.delay_s, found.delay_s), subcarriers)
    over_m = doppler_response(np.append(true.doppler_hz, found.doppler_hz), link.symbol_times().slots_s).T
    weights = (over_k * np.append(true.gain, -found.gain))[:, None] * over_m

    def energy(count: int) -> np.ndarray:
        part = weights[..., :count].reshape(len(over_k) * len(over_m), count)
        at_nodes = [np.einsum("il,il->i", part.conj() @ gram[:count, :count], part).real for gram in grams]
        return np.einsum("qk,qkm->km", node_weights, np.reshape(at_nodes, (len(grams), len(over_k), -1)))

    return max(float(np.mean(energy(weights.shape[-1]) / energy(len(true.gain)))), _NMSE_FLOOR)


def match_paths(link: LinkSetup, truth: Paths, estimate: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Indices into the truth and into the estimate that pair the paths at the least distance in resolution cells."""
    from scipy.optimize import linear_sum_assignment

    def gap(name: str) -> np.ndarray:
        return np.subtract.outer(getattr(truth, name), getattr(estimate, name))

    def spread_rad(true_leads: np.ndarray, found_leads: np.ndarray) -> np.ndarray:
        return 2 * np.pi * math.sqrt(12) * np.std(true_leads[:, None] - found_leads, axis=2)

    cells = (
        wrap_angle(2 * np.pi * gap("delay_s") / link.delay_limit_s) * link.pilots,
        wrap_angle(2 * np.pi * gap("doppler_hz") * link.slot_period_s) * link.slots,
        spread_rad(*(link.ms_array.leads(each.ms_aoa_rad).value for each in (truth, estimate))),
        spread_rad(*(link.ris_array.leads(p.ris_aod_rad, p.ris_elevation_rad).value for p in (truth, estimate))),
    )
    # The logarithm keeps one grossly wrong angle from outvoting three right parameters.
    rows, columns = linear_sum_assignment(sum(np.log1p(cell**2) for cell in cells))
    return rows, columns


def parameter_errors(link: LinkSetup, truth: Paths, estimate: Paths) -> dict[str, np.ndarray]:
    """Estimate minus truth by the parameter's name and in its unit: one value for each matched path, in the truth's
    order.

    Args:
        link: The link set-up.
        truth: The true channel.
        estimate: The estimated one, as from `Estimate.to_paths`.
    """
    rows, columns = match_paths(link, truth, estimate)
    errors = {
        name: np.array([getattr(estimate, name) - getattr(truth, name)]) for name in ("bs_aod_rad", "ris_aoa_rad")
    }
    errors |= {name: getattr(estimate, name)[columns] - getattr(truth, name)[rows] for name in PATH_FIELDS}
    if link.ris_array.is_level:
        errors["ris_elevation_rad"] = abs(estimate.ris_elevation_rad[columns]) - abs(truth.ris_elevation_rad[rows])
    return errors | {name: wrap_angle(errors[name]) for name in errors if name.endswith(("aoa_rad", "aod_rad"))}
