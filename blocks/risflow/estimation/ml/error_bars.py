"""What the random parts and the common phases add to the errors that the noise makes."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.covariance import Covariance
from risflow.estimation.ml.refine import Fit
from risflow.kernels.ml.evidence import BOTH, PATTERNS, STREAMS
from risflow.kernels.ml.factors import AZIMUTH, BY_OWN, CURVATURE, DELAY, DOPPLER, TERMINAL, VALUE, VEHICLE_PATH
from risflow.kernels.ml.readout import Errors


class PhaseErrors(NamedTuple):
    """What the paths take in of the common phases, which nothing can tell from them."""

    quick: float = 0.0  # as noise at the RIS, for a path of unit energy
    doppler_variance: float = 0.0  # of all paths together


def phase_errors(fit: Fit) -> PhaseErrors:
    """A random walk has about as much in its straight line as in all the rest."""
    nuisances, link = fit.problem.subframe.nuisances, fit.problem.tables.link
    if nuisances is None or nuisances.phases_rad is None:
        return PhaseErrors()
    by_half_slot = nuisances.phases_rad.mean(axis=0)
    return PhaseErrors(
        2 * float(np.var(by_half_slot - by_half_slot.mean(axis=0))) / (link.slots * link.half_slots),
        2 * float(np.var(by_half_slot)) / (fit.problem.space.apertures[VEHICLE_PATH, DOPPLER] ** 2 + 1e-300),
    )


def extra_errors(fit: Fit, covariance: Covariance) -> Errors | None:
    """What the random parts add to the errors that noise makes, if anything: the sandwich F⁻¹·JᴴCJ·F⁻¹, in which each
    unknown meets the variance along its own axis."""
    phases, variances = phase_errors(fit), covariance.variances
    if not covariance.left.total and not any(phases):
        return None
    problem, tables, space, places = fit.problem, fit.problem.tables, fit.problem.space, fit.places
    levels, energies = np.tile(variances[BOTH, :, None], (1, fit.rows.shape[1])), np.array(fit.strengths) + 1e-300
    levels[:, AZIMUTH : CURVATURE + 1] = (variances[PATTERNS] + phases.quick * energies)[:, None]
    levels[:, TERMINAL] = variances[STREAMS]
    gain_noise = levels[:, AZIMUTH] + levels[:, TERMINAL] - variances[BOTH]
    if variances.any():
        levels += _from_neighbours(fit, variances)
    # The band and the running Doppler carry a little of the arrays' errors into the plane.
    levels[:, DELAY] += space.band_share * (
        variances[PATTERNS] * tables.half_slots + variances[STREAMS] * tables.streams
    )
    levels[:, DOPPLER] += space.ramp_share * levels[:, AZIMUTH]
    of_bs = np.average(levels, axis=0, weights=energies)
    of_bs[TERMINAL] = max(covariance.left.at_bs / tables.bs_freedom, variances[BOTH].mean())
    scales = np.sqrt(
        np.vstack([np.tile(of_bs, (fit.bs_paths, 1)), levels])[places.rows, places.columns] / problem.noise
    )
    # What the data leave open, a prior bounds once, and not for each variance again.
    open_by_noise = fit.errors.covariance
    by_data = open_by_noise @ fit.system.normal @ open_by_noise * (2 / problem.noise)
    extra = by_data * np.outer(scales, scales)
    extra += phases.doppler_variance * np.outer(places.columns == DOPPLER, places.columns == DOPPLER)
    shrink = np.minimum(places.spans / np.sqrt(12 * np.abs(extra.diagonal()) + 1e-300), 1)
    return Errors(extra * np.outer(shrink, shrink), gain_noise)


def _from_neighbours(fit: Fit, variances: np.ndarray) -> np.ndarray:
    """The variance that each unknown meets in the other paths' random parts, (L, COLUMNS).

    A slope by the delay, the Doppler or the arrival is orthogonal to its own path, but not to those nearby.
    """
    factors, levels = fit.refined.factors, np.zeros(fit.paths.shape)
    axes = {TERMINAL: factors.streams, DELAY: factors.pilots, DOPPLER: factors.slots}
    plain = {column: _overlaps(fit, factor, VALUE) for column, factor in axes.items()}
    by_streams = _overlaps(fit, factors.half_slots, VALUE) * (variances[STREAMS] - variances[BOTH])
    for column, factor in axes.items():
        along = plain | {column: _overlaps(fit, factor, BY_OWN)}
        met = along[TERMINAL] * (variances[PATTERNS] - variances[BOTH]) + by_streams
        levels[:, column] = np.sum(along[DELAY] * along[DOPPLER] * met * (1 - np.eye(fit.size)), axis=1)
    return levels


def _overlaps(fit: Fit, factor: np.ndarray, variant: int) -> np.ndarray:
    """The squared cosines between each path's value, or what its slope adds to that, and each path's value."""
    by_path = factor.reshape(fit.size, fit.bs_paths, -1, *factor.shape[1:])[:, 0].sum(axis=1)
    values, own = by_path[:, VALUE], by_path[:, variant]
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    if variant != VALUE:
        own = own - values * np.sum(values.conj() * own, axis=1, keepdims=True)
    return np.asarray(np.abs(own.conj() @ values.T) ** 2 / (np.sum(np.abs(own) ** 2, axis=1, keepdims=True) + 1e-300))


def summed(errors: Errors, extra: Errors | None) -> Errors:
    """A tracker's errors also have those of the rates, which come last."""
    if extra is None:
        return errors
    size = len(extra.covariance)
    return Errors(errors.covariance[:size, :size] + extra.covariance, errors.gain_noise + extra.gain_noise)
