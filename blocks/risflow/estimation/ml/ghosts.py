"""Ghost clusters: several false paths that together stand in for one true one.

A few beams and patterns span so little that three or four paths at false peaks add up to any response. Such a fit
leaves only noise, so the residual cannot expose it. Its shape does: the paths agree in delay, Doppler and one of the
two angles, and scatter in the other. Real paths almost never do.
"""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml import misfit
from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.moves import ROUGH
from risflow.kernels.ml.detection import blocks_at
from risflow.kernels.ml.factors import (
    AZIMUTH,
    COLUMNS,
    CURVATURE,
    DELAY,
    DOPPLER,
    END,
    VEHICLE_PATH,
    spatial_signatures,
)

# In radians of phase, root mean square over the aperture.
_TOGETHER = 0.5
_APART = 1.5
_DAMNING_LOBES = 3
_DAMNING_SHARE = 0.003
_SPANNING = 0.35  # paths a value, with which a cluster can mimic any response
_VALUES_A_PATH = 5.0
_ERROR_PER_GHOST = 3.0
_HIDING_DB = 65.0  # at a load of 1; measured on ray-traced channels
_LEAST_SHARE = 0.02
_TIED, _GRID_ERROR = 4.0, 2e-6  # in noise variances, and as a share
_FALSE_PEAK = 0.1  # of a path's response over the patterns, left unexplained


class Cluster(NamedTuple):
    """The paths, the strongest first, and how many different lobes they sit in."""

    members: list[int]
    lobes: int
    scattered: int  # the column in which they differ
    strays: list[int]  # the members outside the first lobe


class History(NamedTuple):
    """For each tracked path: for how long, and under how many trainings, it has kept to its predictions."""

    ages_s: np.ndarray
    trainings: np.ndarray

    def overlaps(self, fit: Fit) -> np.ndarray:
        """Those of the fit, less what the time has told apart by Doppler, and what other patterns have."""
        turns = np.subtract.outer(*[fit.paths[:, DOPPLER]] * 2) * np.minimum.outer(self.ages_s, self.ages_s)
        parted = 1 / (1 + (2 * turns) ** 2) / np.sqrt(np.minimum.outer(self.trainings, self.trainings))
        np.fill_diagonal(parted, 1.0)
        return fit.overlaps * parted


def find_clusters(fit: Fit) -> list[Cluster]:
    """The groups of paths that have that shape, the strongest first."""
    space = fit.problem.space
    if fit.remains.crowding < 2 - _TOGETHER**2:
        return []
    gaps = np.abs(space.gaps(fit.paths[:, None], fit.paths) * space.apertures[VEHICLE_PATH]).tolist()
    order, overlaps = np.argsort(-np.abs(fit.gains[:, 0])).tolist(), fit.overlaps.tolist()
    found: list[Cluster] = []
    for rank, seed in enumerate(order):
        near = [b for b in order[rank + 1 :] if overlaps[seed][b] > 1 - _TOGETHER**2]
        for shared, scattered in ((END, AZIMUTH), (AZIMUTH, END)) if near else ():
            members, lobes = [seed] + [b for b in near if gaps[seed][b][shared] < _TOGETHER], [seed]
            for b in members:
                if all(gaps[b][other][scattered] > _APART for other in lobes):
                    lobes.append(b)
            if len(lobes) > 1 and not any(set(members) <= set(cluster.members) for cluster in found):
                strays = [b for b in members if gaps[seed][b][scattered] > _APART]
                found.append(Cluster(members, len(lobes), scattered, strays))
    return found


def suspects(fit: Fit) -> list[Cluster]:
    """The clusters that could be ghosts. To leave only noise, one must be large enough to span most of the patterns."""
    least = 0 if fit.leftover else fit.problem.tables.live_half_slots / 4
    return [each for each in find_clusters(fit) if len(each.members) >= least or each.scattered == END]


def _block(fit: Fit, members: list[int]) -> np.ndarray:
    """What the other paths leave of the data at the first member's place in the plane, (S, N_st)."""
    tables, nodes = fit.problem.tables, len(fit.model.frequency_ratios)
    spatial = spatial_signatures(fit.refined.factors, fit.gains).reshape(fit.size, fit.bs_paths, nodes, -1)
    own = fit.remains.plane_gram[members[0], members] @ spatial[members, 0, :, : tables.channels].mean(axis=1)
    place = fit.paths[None, members[0], DELAY : DOPPLER + 1].copy()
    left = blocks_at(fit.remains.residual, tables.space.plane, place, tables.streams, tables.half_slots)[0]
    return own.reshape(left.shape) + left


def _ghost_share(fit: Fit, history: History | None = None) -> float:
    """Of the signal, in the weaker lobes of clusters that can mimic any response."""
    if fit.size < _DAMNING_LOBES or not (clusters := find_clusters(fit)):
        return 0.0
    tables, energies, ghosts = fit.problem.tables, misfit.path_misfit(fit).energy, set()
    for cluster in clusters:
        length = tables.streams if cluster.scattered == END else tables.live_half_slots
        if cluster.lobes >= _DAMNING_LOBES and len(cluster.members) >= _SPANNING * length:
            ghosts.update(cluster.strays)
    if history is not None:  # a ghost does not outlive its patterns
        ghosts -= set(np.flatnonzero(history.trainings > 2).tolist())
    return float(energies[list(ghosts)].sum()) / fit.whole


def is_haunted(fit: Fit) -> bool:
    """Whether ghosts carry a part of the signal that matters."""
    return _ghost_share(fit) > _DAMNING_SHARE


def looks_wrong(fit: Fit) -> bool:
    """Whether a search has ended where another might do better: with a path in the residual, or on a ghost cluster."""
    return fit.leftover > 0 or is_haunted(fit)


def is_off_at_ris(fit: Fit) -> bool:
    """Whether some path sits on a false peak at the RIS, as one outside the ranges must: alone, or in a cluster."""
    if any(each.scattered == AZIMUTH for each in suspects(fit)):
        return True
    if not fit.leftover and not fit.problem.element_errors:
        return False
    own, tables = misfit.path_misfit(fit), fit.problem.tables
    around = 4 * (fit.bin_energies - own.at_ris) / tables.streams + 10 * fit.problem.noise
    return bool(np.any(own.at_ris > np.maximum(_FALSE_PEAK * own.energy, around)))


def replaced(fit: Fit, cluster: Cluster) -> Fit:
    """The fit with one path, or a pair, in place of the cluster: its members' sum is the true path's clean response."""
    tables, row = fit.problem.tables, fit.paths[cluster.members[0]].copy()
    over_streams, _, over_half_slots = np.linalg.svd(_block(fit, cluster.members), full_matrices=False)
    row[END] = tables.vehicle_angle(over_streams.T[:1].copy())
    rows = fit.problem.departures(fit.rows[0], row[None], over_half_slots[:1].copy(), pairs=True)[:, :COLUMNS]
    return fit.problem.refine(fit.changed(cluster.members, rows), rough=ROUGH)


class Doubts(NamedTuple):
    """What the shape of a fit says of the channel's error, as shares of the signal."""

    ghosts: float = 0.0  # in paths that the training cannot tell from others
    copies: float = 0.0  # in rows of paths that differ only in delay or in Doppler, as along a miswired axis
    aliases: float = 0.0  # in paths for which another angle at the vehicle fits as well
    hiding: float = 1.0  # how many times more than is left unexplained the crowded paths have taken in
    is_tied: bool = False  # another angle at the BS fits as well


def doubts_about(fit: Fit, history: History | None = None) -> Doubts:
    """A bin of the plane holds N_s·N_st values, and paths that also share an angle at the vehicle only N_st. Each path
    can mimic about five of them, with its unknowns and its choice among the lobes."""
    tables, explained = fit.problem.tables, fit.whole
    copies, aliases = _copied_share(fit), _aliased_share(fit, history)
    if fit.remains.crowding < 1.2:
        return Doubts(0.0, copies, aliases)
    overlaps = fit.overlaps if history is None else history.overlaps(fit)
    crowds, energies = overlaps.sum(axis=1), misfit.path_misfit(fit).energy
    alike = (overlaps * fit.correlations(fit.refined.factors.streams) ** 2).sum(axis=1)
    load = np.maximum(4 * (crowds - 1.5) / tables.live_channels, (alike - 1) / tables.live_half_slots)
    is_full = crowds > max(tables.live_channels / _VALUES_A_PATH, 1.5)
    ghosts = _ERROR_PER_GHOST * _ghost_share(fit, history) + energies[is_full].sum() / explained
    heaviest = float(load[energies >= _LEAST_SHARE * min(explained, energies.max())].max())
    return Doubts(ghosts, copies, aliases, 10 ** (_HIDING_DB * min(heaviest, 1.0) / 10))


def _aliased_share(fit: Fit, history: History | None) -> float:
    """Behind two beams, the responses to the angles at the vehicle cross each other again and again."""
    tables = fit.problem.tables
    if tables.streams != 2 or not tables.space.free[VEHICLE_PATH, END]:
        return 0.0
    aliased, aperture = np.zeros(fit.size, bool), tables.space.vehicle.azimuth_aperture
    for path, vector in enumerate(fit.remains.streams.vectors):
        ends, explained = tables.vehicle_angles(vector[None]).T
        is_tied = explained > explained[0] * (1 - _GRID_ERROR) - _TIED * fit.problem.noise
        aliased[path] = np.any(is_tied & (np.abs(ends - fit.paths[path, END]) * aperture > _TOGETHER))
    energies = np.abs(fit.gains[:, 0]) ** 2
    if history is not None:
        aliased &= history.trainings <= 2
    return float(energies[aliased].sum() / (energies.sum() + 1e-300))


def _copied_share(fit: Fit) -> float:
    """Real paths that share both angles and the Doppler, or the delay, are too rare to come in threes."""
    space = fit.problem.space
    if fit.size < _DAMNING_LOBES or not space.free[VEHICLE_PATH, END]:
        return 0.0
    ends = sorted(fit.paths[:, END].tolist())
    if min(c - a for a, c in zip(ends, ends[2:], strict=False)) * space.vehicle.azimuth_aperture > _TOGETHER:
        return 0.0
    gaps = np.abs(space.gaps(fit.paths[:, None], fit.paths) * space.apertures[VEHICLE_PATH])
    in_plane = gaps[..., DELAY : DOPPLER + 1]
    same = (gaps[..., END:CURVATURE].max(axis=2) < _TOGETHER / 2) & (in_plane.min(axis=2) < _TOGETHER / 2)
    copies, energies = same & (in_plane.max(axis=2) > _TOGETHER), np.abs(fit.gains[:, 0]) ** 2
    weaker = (copies & (energies[:, None] < energies)).any(axis=1) & (copies.sum(axis=1) >= _DAMNING_LOBES - 1)
    return _ERROR_PER_GHOST * float(energies[weaker].sum() / energies.sum())
