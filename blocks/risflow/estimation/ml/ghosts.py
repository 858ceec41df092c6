"""Ghost clusters: several false paths that together stand in for one true one.

A few beams and patterns span so little that three or four paths at false peaks add up to any response. Such a fit
leaves only noise, so the residual cannot expose it. Its shape does: the paths agree in delay, Doppler and one of the
two angles, and scatter in the other. Real paths almost never do.
"""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.moves import ROUGH
from risflow.kernels.ml.detection import blocks_at
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, DELAY, DOPPLER, END, VEHICLE_PATH, spatial_signatures

# In radians of phase, root mean square over the aperture.
_TOGETHER = 0.5
_APART = 1.5
_DAMNING_LOBES = 3
_DAMNING_SHARE = 0.01


class Cluster(NamedTuple):
    """The paths, the strongest first, and how many different lobes they sit in."""

    members: list[int]
    lobes: int
    scattered: int  # the column in which they differ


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
                found.append(Cluster(members, len(lobes), scattered))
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


def is_haunted(fit: Fit) -> bool:
    """Whether a cluster that chance does not explain carries a part of the signal that matters."""
    return fit.size >= _DAMNING_LOBES and any(
        cluster.lobes >= _DAMNING_LOBES
        and np.linalg.norm(_block(fit, cluster.members)) ** 2 > _DAMNING_SHARE * fit.problem.signal
        for cluster in suspects(fit)
    )


def replaced(fit: Fit, cluster: Cluster) -> Fit:
    """The fit with one path, or a pair, in place of the cluster: its members' sum is the true path's clean response."""
    tables, row = fit.problem.tables, fit.paths[cluster.members[0]].copy()
    over_streams, _, over_half_slots = np.linalg.svd(_block(fit, cluster.members), full_matrices=False)
    row[END] = tables.vehicle_angle(over_streams.T[:1].copy())
    rows = fit.problem.departures(fit.rows[0], row[None], over_half_slots[:1].copy(), pairs=True)[:, :COLUMNS]
    return fit.problem.refine(fit.changed(cluster.members, rows), rough=ROUGH)


def is_too_crowded(fit: Fit) -> bool:
    """Whether the paths of some cell of the plane are more than the training can tell apart."""
    return fit.remains.crowding > 0.8 * fit.problem.tables.live_half_slots or is_haunted(fit)
