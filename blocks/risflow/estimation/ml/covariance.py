"""Stage 4: the covariance of what the paths leave, C = σ²·I + Σ (v − σ²)·P over orthogonal subspaces P.

A *place* is a delay and a Doppler, with an angle at the vehicle. Each has three subspaces, the first from a path's
errors of cells and the second from those of antennas:

    along the patterns   tone ∘ v ∘ anything
    along the streams    tone ∘ anything ∘ b     where the place has a path, with the response b at the RIS
    a cluster            tone ∘ the rest

Places are orthogonalised in order of their strength. Outside all of them lies the dense part, and off the first BS
path's vector over the symbols whatever the BS's leg lacks. With n values, of which the paths have fitted d, the
evidence is greatest at v = energy / (n − d). A subspace takes that variance if it gains more than chance would at the
false-alarm rate, and otherwise that of what surrounds it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.estimation.findings import Unexplained
from risflow.estimation.ml.refine import Fit
from risflow.estimation.priors import DISTINCT_RAD, SIGMAS
from risflow.estimation.search.tables import Tables
from risflow.kernels.direct import direct
from risflow.kernels.ml import evidence
from risflow.kernels.ml.algebra import orthogonalise
from risflow.kernels.ml.detection import PLANE_DOPPLER, PLANE_ENERGY, blocks_at
from risflow.kernels.ml.evidence import AXES, BOTH, PATTERNS, STREAMS, Accounts
from risflow.kernels.ml.factors import COLUMNS, DELAY, DOPPLER, TERMINAL, VALUE, VEHICLE_PATH, Factors
from risflow.kernels.ml.plane import correlate
from risflow.kernels.ml.remains import RIDGE

_weigh = direct(evidence.weigh)
_NOTHING = Unexplained()


class Covariance(NamedTuple):
    """Energies and variances are those above the noise."""

    variances: np.ndarray  # that each path meets along each axis of kernels/ml/evidence.py, (axes, L)
    saving: float = 0.0  # of the log evidence, against white noise
    left: Unexplained = _NOTHING  # in the residual
    missed: Unexplained = _NOTHING  # of the channel: also what the paths have taken in, and get wrong elsewhere

    @property
    def around(self) -> np.ndarray:
        """The variance that each path's gain meets."""
        return self.variances[PATTERNS] + self.variances[STREAMS] - self.variances[BOTH]


def pays(energy: float, freedom: float, threshold: float) -> bool:
    """Whether so many noise variances in so many values call for a variance of their own."""
    return energy > freedom > 0 and energy - freedom - freedom * math.log(energy / freedom) > threshold


@lru_cache(maxsize=2)
def is_white(fit: Fit) -> bool:
    """Whether no subspace could pay. It needs only what the search has at hand."""
    problem, space = fit.problem, fit.problem.space
    if fit.excess > problem.least_excess or fit.highest_peak:
        return False
    remains, (at_ris, at_vehicle) = fit.remains, problem.tables.freedom
    return not any(
        pays(max(factor.gained.tolist(), default=0.0) / problem.resolution, freedom, space.known_threshold)
        for factor, freedom in ((remains.half_slots, at_ris), (remains.streams, at_vehicle))
    )


def white(fit: Fit) -> Covariance:
    """That of a fit which leaves only noise along the first BS path."""
    return _with_bs_leg(
        fit, Covariance(np.zeros((AXES, fit.size))), fit.excess * (fit.excess > fit.problem.least_excess)
    )


@lru_cache(maxsize=2)
def covariance_of(fit: Fit) -> Covariance:
    """With a place at each peak of the residual."""
    if is_white(fit):
        return white(fit)
    problem, tables = fit.problem, fit.problem.tables
    peaks = fit.peaks[: sum(problem.above_noise(energy) > 0 for energy in fit.peaks[:, PLANE_ENERGY].tolist())]
    places = np.zeros((len(peaks), COLUMNS))
    places[:, DELAY : DOPPLER + 1] = peaks[:, : PLANE_DOPPLER + 1]
    blocks = blocks_at(fit.remains.residual, problem.space.plane, peaks, tables.streams, tables.half_slots)
    places[:, TERMINAL] = [tables.vehicle_angle(block.T.copy()) for block in blocks]
    found = at_places(fit, places, problem.resolution)
    off_first = fit.remains.energy - fit.remains.first_energy - problem.noise * (problem.size - tables.size)
    return _with_bs_leg(fit, found, off_first if off_first > problem.least_excess else 0.0)


def _with_bs_leg(fit: Fit, found: Covariance, in_projection: float) -> Covariance:
    """With what lies off the first vector over the symbols: in a wide projection, and outside it."""
    problem, tables = fit.problem, fit.problem.tables
    spare = tables.live_symbols - len(problem.model.basis)
    outside = (problem.subframe.samples.energy - problem.projected.projection.coloured_energy) / tables.noise_gain
    outside -= spare * tables.size * problem.noise
    # It is not whitened, so at worst one stream holds it all.
    std = problem.noise * math.sqrt(tables.size * spare * (spare + tables.streams))
    left = in_projection + outside * (problem.wide and outside > SIGMAS * std + problem.floor * tables.live_symbols)
    if not left:
        return found
    fitted = tables.bs_beams - tables.bs_freedom
    missed = left * (tables.bs_beams + fitted) / tables.bs_freedom
    return found._replace(left=found.left._replace(at_bs=left), missed=found.missed._replace(at_bs=missed))


class _Bins(NamedTuple):
    """The places' bins of the plane, in an orthonormal basis."""

    residual: np.ndarray  # (rank, S, N_st)
    tones: np.ndarray  # (rank, places)
    order: np.ndarray  # of those places: first the ones that start a bin
    leading: int  # how many do


def _bins_of(fit: Fit, places: Factors) -> _Bins:
    tables, pilots, slots = fit.problem.tables, places.pilots[:, VALUE], places.slots[:, VALUE]
    among = (pilots.conj() @ pilots.T) * (slots.conj() @ slots.T)
    overlaps = np.abs(among) ** 2
    joins = np.tril(overlaps, -1).max(axis=1, initial=0.0) > (1 - DISTINCT_RAD**2) * overlaps.diagonal()
    order = np.argsort(joins, kind="stable")
    tones, weights = orthogonalise(among[order[:, None], order], RIDGE)
    matched = correlate(fit.remains.residual, places.pilots, places.slots, tables.channels)[order, VALUE]
    residual = (weights.conj() @ matched).reshape(-1, tables.streams, tables.half_slots)
    return _Bins(residual, tones, order, int(np.sum(~joins)))


class _Subspaces(NamedTuple):
    """Orthonormal vectors over the plane and one axis. Each spans a subspace with anything along the other axis."""

    basis: np.ndarray  # (plane, axis, rank)
    shares: np.ndarray  # of each product that they were made from, (rank, n)
    leading: int  # how many belong to places that start a bin


def _subspaces(tones: np.ndarray, vectors: np.ndarray, leading: int) -> _Subspaces:
    among = (tones.conj().T @ tones) * (vectors.conj() @ vectors.T)
    coordinates, weights = orthogonalise(among, RIDGE)
    shares = np.abs(coordinates) ** 2 / (among.diagonal().real + 1e-300)
    return _Subspaces((tones[:, None] * vectors.T) @ weights.T, shares, int(np.sum(~weights[:, leading:].any(axis=1))))


def _energies(values: np.ndarray) -> np.ndarray:
    return (values.real**2 + values.imag**2).sum(axis=tuple(range(1, values.ndim)))


def _parted(residual: np.ndarray, patterns: _Subspaces, streams: _Subspaces) -> list[np.ndarray]:
    """The energies along the patterns, along the streams and in the clusters. What subspaces share goes to the
    places that start a bin, and then to the patterns."""
    along_patterns, along_streams = list[np.ndarray](), list[np.ndarray]()
    for first in (True, False):
        for (basis, _, leading), found in ((patterns, along_patterns), (streams, along_streams)):
            part = basis[..., :leading] if first else basis[..., leading:]
            matched = np.tensordot(part.conj(), residual, ((0, 1), (0, 1)))
            residual = (residual - part @ matched).swapaxes(1, 2)
            found.append(_energies(matched))
    return [np.concatenate(along_patterns), np.concatenate(along_streams), _energies(residual)]


def _sizes(tables: Tables, patterns: _Subspaces, streams: _Subspaces) -> list[np.ndarray]:
    """How many values each of those has."""
    shared = (np.abs(np.tensordot(patterns.basis.conj(), streams.basis, (0, 0))) ** 2).sum(axis=(0, 2))
    to_streams = shared[patterns.leading :, : streams.leading].copy()
    shared[patterns.leading :, : streams.leading] = 0
    along_patterns = tables.live_half_slots - np.append(np.zeros(patterns.leading), to_streams.sum(axis=1))
    along_streams = tables.streams - shared.sum(axis=0)
    taken = _by_bin(patterns) @ along_patterns + _by_bin(streams) @ along_streams
    return [np.maximum(each, 0) for each in (along_patterns, along_streams, tables.live_channels - taken)]


def _by_bin(subspaces: _Subspaces) -> np.ndarray:
    return (np.abs(subspaces.basis) ** 2).sum(axis=1)


class _Levels(NamedTuple):
    variances: np.ndarray
    saving: float
    left: float
    missed: float


def _levels(
    energy: np.ndarray, values: np.ndarray, fitted: np.ndarray, base: np.ndarray, threshold: np.ndarray | float
) -> _Levels:
    """The variances of subspaces that would otherwise have `base`. The Occam factors give back ln v for each value
    that is `fitted`, so the choice goes by the others."""
    freedom = np.maximum(values - fitted, 0.5)
    ratio = np.maximum(energy / (freedom * base), 1.0)
    is_own = (freedom * (ratio - 1 - np.log(ratio)) > threshold) & (values > 0.5)
    variances = base * np.where(is_own, ratio, 1.0)
    saving = energy - energy / variances - values * np.log(variances) - threshold * is_own
    above = variances - base
    return _Levels(variances, float(saving.sum()), float(above @ freedom), float(above @ (2 * values - freedom)))


def at_places(fit: Fit, others: np.ndarray, unit: float) -> Covariance:
    """Along the first BS path, at the fit's own places and at those of the rows `others`. `unit` is the noise."""
    problem, tables, space, count = fit.problem, fit.problem.tables, fit.problem.space, fit.size
    order, threshold = np.argsort(-np.abs(fit.gains[:, 0])), space.known_threshold
    places = problem.places_of(np.concatenate([fit.paths[order], others]))
    residual, tones, owners, leading = _bins_of(fit, places)
    outside_values = tables.size - len(tones) * tables.live_channels
    outside = fit.remains.first_energy - float(np.vdot(residual, residual).real)
    dense = outside - problem.noise * outside_values
    is_dense = outside_values > 0 and dense > problem.least_excess_of(tables.size)
    dense = dense * tables.size / outside_values if is_dense else 0.0
    floor = max(outside / unit / outside_values, 1.0) if dense else 1.0

    has_path, at_vehicle = owners < count, places.streams[owners, VALUE]
    at_ris = fit.refined.factors.half_slots[:, VALUE].reshape(
        count, fit.bs_paths, len(fit.model.frequency_ratios), tables.half_slots
    )
    at_ris = at_ris[order, 0].mean(axis=1)[owners[has_path]]
    by_patterns = _subspaces(tones, at_vehicle, leading)
    by_streams = _subspaces(tones[:, has_path], at_ris, int(has_path[:leading].sum()))
    energies, sizes = (
        _parted(residual / math.sqrt(unit), by_patterns, by_streams),
        _sizes(tables, by_patterns, by_streams),
    )
    paths, pattern_shares, stream_shares = order[owners[has_path]], by_patterns.shares[:, has_path], by_streams.shares
    unknowns = np.where(problem.witnessed(fit.paths[paths]), 1.0, tables.live_half_slots - tables.freedom[0])
    # A place without a path has to pay for its angle at the vehicle.
    unplaced = (pattern_shares.sum(axis=1) < 0.5) * math.log1p(space.extents[VEHICLE_PATH, TERMINAL])
    clusters = _levels(energies[2], sizes[2], 0 * sizes[2], np.full(len(tones), floor), threshold)
    patterns = _levels(
        energies[0],
        sizes[0],
        pattern_shares @ unknowns,
        clusters.variances @ _by_bin(by_patterns),
        threshold + unplaced,
    )
    fitted = stream_shares.sum(axis=1) * (tables.streams - 1 - tables.freedom[1])
    streams = _levels(energies[1], sizes[1], fitted, clusters.variances @ _by_bin(by_streams), threshold)

    variances, tone_shares = np.full((AXES, count), floor), np.abs(tones[:, has_path]) ** 2
    variances[BOTH, paths] = around = clusters.variances @ tone_shares / tone_shares.sum(axis=0)
    variances[PATTERNS, paths] = np.maximum(patterns.variances @ pattern_shares, around)
    variances[STREAMS, paths] = np.maximum(streams.variances @ stream_shares, around)
    saving = (outside - outside / floor) / unit - outside_values * math.log(floor)
    in_clusters = float(np.sum(clusters.variances - floor)) * tables.live_channels * unit
    return Covariance(
        np.where(variances > 1 + RIDGE, variances - 1, 0.0) * unit,
        saving + clusters.saving + patterns.saving + streams.saving,
        Unexplained(patterns.left * unit, streams.left * unit, 0.0, in_clusters, dense),
        Unexplained(patterns.missed * unit, streams.missed * unit, 0.0, in_clusters, dense),
    )


def accounts_of(fit: Fit, covariance: Covariance, unit: float, witnessed: np.ndarray | None = None) -> Accounts:
    """The Occam factors of a fit with at least one path."""
    problem, nodes = fit.problem, len(fit.model.frequency_ratios)
    witnessed = problem.witnessed(fit.paths) if witnessed is None else witnessed
    return _weigh(
        fit.refined, nodes, covariance.variances + unit, witnessed, problem.space.path_ranges, problem.tables.lengths
    )


def log_odds(fit: Fit, other: Fit) -> float:
    """The log evidence for one set of paths against another. Both get the places of both, so that a path gains
    nothing by merely marking where random power lies."""
    if other.problem.subframe is not fit.problem.subframe:  # they were cleaned apart
        old = other.problem
        other = old.on(fit.problem.subframe, old.bs_angles, old.projected.doppler_hz, wide=old.wide).refine(other.start)
    unit, space = min(fit.resolution, other.resolution), fit.problem.space
    # With these prior odds against each path, the evidence and the false-alarm rate agree in white noise.
    against = space.known_threshold - math.log1p(space.path_threshold) - 1
    total = 0.0
    for sign, each, places in ((1, fit, other.paths), (-1, other, fit.paths)):
        found = Covariance(np.zeros((AXES, each.size))) if is_white(each) else at_places(each, places, unit)
        occam = accounts_of(each, found, unit).occam + against * each.size if each.size else 0.0
        cost = each.remains.energy + each.cost - each.residual_energy  # a rough fit's own is only foretold
        total += sign * (
            (each.problem.energy - cost) / unit + found.saving - occam - space.echo_threshold * each.bs_paths
        )
    return total
