"""What one subframe says about the elements' gains: linear equations, with the paths' own unknowns projected out.

An element's gain moves only its own array's factor of each cascade. All changes that gains or paths can make thus lie
among some hundred terms of rank one, and the equations are written in an orthonormal basis of those.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack, orth, solve_triangular

from risflow.calibration.residuals import Residual
from risflow.estimation.settings import EstimatorSettings
from risflow.model.derivatives import Derivatives, Parameter
from risflow.model.link import LinkSetup
from risflow.model.unknowns import Factor

_FACTORS = Factor.HALF_SLOTS, Factor.SYMBOLS, Factor.STREAMS  # in the order of ElementGains
_MAX_SWING_RAD = 0.6  # of an element's phase within a run of pilots. More only slows the rounds: the residual is exact
_DEPENDENT = 1e-9  # the share of its energy below which a term adds nothing to the others
_LEAST_MISFIT = 1e-7  # of the signal: the limits of the fit itself lie below


class Equations(NamedTuple):
    """`slopes`·(real parts of the gains' relative changes, then imaginary parts) ≈ `values`, with unit noise.

    Whatever misfit is left counts as noise, so a subframe that is fitted badly weighs little.
    """

    slopes: np.ndarray
    values: np.ndarray
    misfit: float  # the energy in `values` against that of the paths


def equations_of(residual: Residual, settings: EstimatorSettings) -> Equations | None:
    """None if the paths' own unknowns leave nothing to learn from."""
    link = residual.link
    derivatives = Derivatives(link, residual.paths, partial(_is_held, link, settings))
    rows = np.vstack([_rows(derivatives, residual.values, run) for run in _runs(link)])
    by_paths, by_gains, values = np.split(rows, [len(derivatives.parameters), -1], axis=1)
    taken = orth(_real(by_paths) / (np.linalg.norm(by_paths, axis=0) + 1e-300), rcond=1e-6)
    if (freedom := len(taken) - taken.shape[1]) < 1:
        return None
    system = _real(np.hstack([by_gains, 1j * by_gains, values]))
    system -= taken @ (taken.T @ system)
    energy = float(system[:, -1] @ system[:, -1])
    noise = np.vdot(residual.values, residual.values).real / residual.values.size / 2
    system /= math.sqrt(max(noise, max(energy, _LEAST_MISFIT * residual.explained) / freedom))
    return Equations(system[:, :-1], system[:, -1], energy / residual.explained)


def _real(rows: np.ndarray) -> np.ndarray:
    return np.vstack([rows.real, rows.imag])


def _is_held(link: LinkSetup, settings: EstimatorSettings, parameter: Parameter) -> bool:
    """Whether the fit was not free to move it."""
    unknown = parameter.unknown
    surveyed = {"ris_aoa_rad": settings.ris_aoa_rad, "ris_curvature_per_m": settings.bs_distance_m}
    if unknown.leg == "bs" and parameter.path == 0 and surveyed.get(unknown.name) is not None:
        return True
    if unknown.name == "ris_curvature_per_m":
        return not link.physical
    if unknown.name == "doppler_hz":
        return not np.ptp(settings.doppler_bounds_hz(link))
    bounds = getattr(settings, unknown.setting, None)
    return bounds == 0 or (isinstance(bounds, tuple) and bounds[0] == bounds[1])


def _runs(link: LinkSetup) -> list[slice]:
    """The pilots in runs over which the arrays' responses hardly change."""
    lead = 2 * link.ris_array.radius_wavelengths + link.bs_array.radius_wavelengths + link.ms_array.radius_wavelengths
    swing_rad = math.pi * lead * np.ptp(link.frequency_ratios(link.pilot_subcarriers))
    length = math.ceil(link.pilots / max(math.ceil(swing_rad / _MAX_SWING_RAD), 1))
    return [slice(start, start + length) for start in range(0, link.pilots, length)]


def _rows(derivatives: Derivatives, residual: np.ndarray, run: slice) -> np.ndarray:
    """Complex equations of a run of pilots: columns for the paths' parameters, for the gains, and for the residual."""
    link, gains = derivatives.link, derivatives.rays.gain
    ratio = float(link.frequency_ratios(link.pilot_subcarriers[run]).mean())
    of_paths = [derivatives.vectors(factor, run, np.array([ratio]))[0] for factor in Factor]
    groups, mixings = [of_paths], [derivatives.mixing]
    for factor in _FACTORS:  # each cascade, with each unit vector in place of this array's factor
        parts = derivatives.by_element(factor, ratio)
        groups.append([each[-len(gains) :].repeat(length := parts.shape[1], axis=0) for each in of_paths])
        groups[-1][factor] = np.tile(np.eye(length), (len(gains), 1))
        mixings.append((gains[:, None, None] * parts).reshape(len(gains) * length, -1))
    vectors = [np.vstack(each) for each in zip(*groups, strict=True)]
    gram = reduce(np.multiply, (each.conj() @ each.T for each in vectors))
    norms = np.sqrt(gram.diagonal().real) + 1e-150
    triangle, order, rank, _ = lapack.zpstrf(gram / np.outer(norms, norms), tol=_DEPENDENT)
    triangle, order = np.triu(triangle[:rank]), order - 1
    slopes = triangle @ (norms[:, None] * block_diag(*mixings))[order]
    matched = _matched([each[order[:rank]] for each in vectors], residual[..., run, :]) / norms[order[:rank]]
    return np.column_stack([slopes, solve_triangular(triangle[:, :rank], matched, trans="C")])


def _matched(vectors: list[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """The inner product of each term with a tensor."""
    symbols, streams, half_slots, pilots, slots = (each.conj() for each in vectors)
    planes = (pilots[:, :, None] * slots[:, None]).reshape(len(slots), -1)
    spatial = (planes @ tensor.reshape(-1, planes.shape[1]).T).reshape(-1, *tensor.shape[:3])
    return np.einsum("jnst,jn,js,jt->j", spatial, symbols, streams, half_slots)
