"""Patches: several false paths that together stand in for one true one.

A few beams and patterns span so little that three or four paths at false peaks add up to any response. Such a fit
leaves only noise, so the residual cannot expose it. Its shape does: the paths agree in delay, Doppler and one of the
two angles, and scatter in the other. Real paths almost never do.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml import moves, ring
from risflow.estimation.ml.problem import Fit
from risflow.kernels.ml.detection import blocks_at
from risflow.kernels.ml.linearise import ARRIVAL, AZIMUTH, DELAY, DOPPLER, REACH
from risflow.kernels.ml.peaks import line_peak

# In radians of phase, root mean square over the aperture.
_TOGETHER = 0.5
_APART = 1.5
_DAMNING_LOBES = 3
_DAMNING_SHARE = 0.01


class Patch(NamedTuple):
    """The paths, the strongest first, and how many different lobes they sit in."""

    members: list[int]
    lobes: int


def find_patches(fit: Fit) -> list[Patch]:
    """The groups of paths that have that shape, the strongest first."""
    if fit.known_patches is None:
        fit.known_patches = _find_patches(fit)
    return fit.known_patches


def _find_patches(fit: Fit) -> list[Patch]:
    rows, apertures = fit.rows.tolist(), fit.problem.space.apertures.tolist()
    sizes = [abs(gain) for (gain,) in fit.gains.tolist()]

    def gap(a: int, b: int, column: int) -> float:
        return abs(math.remainder(rows[a][column] - rows[b][column], 2 * math.pi)) * apertures[column]

    order = sorted(range(fit.size), key=sizes.__getitem__, reverse=True)
    found: list[Patch] = []
    for rank, seed in enumerate(order):
        near = [b for b in order[rank + 1 :] if gap(seed, b, DELAY) < _TOGETHER and gap(seed, b, DOPPLER) < _TOGETHER]
        for shared, scattered in ((ARRIVAL, AZIMUTH), (AZIMUTH, ARRIVAL)) if near else ():
            members, lobes = [seed] + [b for b in near if gap(seed, b, shared) < _TOGETHER], [seed]
            for b in members:
                if all(gap(b, other, scattered) > _APART for other in lobes):
                    lobes.append(b)
            if len(lobes) > 1 and not any(set(members) <= set(patch.members) for patch in found):
                found.append(Patch(members, len(lobes)))
    return found


def _block(fit: Fit, members: list[int]) -> np.ndarray:
    """What the other paths leave of the data at the first member's place in the plane, (S, N_st)."""
    tables, (line, over_ring, delay, doppler) = fit.problem.tables, fit.factors
    overlap = (delay[members, 0] @ delay[members[0], 0].conj()) * (doppler[members, 0] @ doppler[members[0], 0].conj())
    place = fit.rows[None, members[0], DELAY : DOPPLER + 1].copy()
    own = (line[members, 0].T * (overlap * fit.gains[members, 0])) @ over_ring[members, 0]
    return own + blocks_at(fit.remains.residual, place, tables.streams, tables.half_slots)[0]


def is_patched(fit: Fit) -> bool:
    """Whether a patch that chance does not explain carries a part of the signal that matters."""
    return fit.size >= _DAMNING_LOBES and any(
        patch.lobes >= _DAMNING_LOBES
        and np.linalg.norm(_block(fit, patch.members)) ** 2 > _DAMNING_SHARE * fit.problem.signal
        for patch in find_patches(fit)
    )


def unpatched(fit: Fit, patch: Patch) -> Fit:
    """The fit with one path, or a pair, in place of the patch: its members' sum is the true path's clean response."""
    tables = fit.problem.tables
    over_streams, _, over_half_slots = np.linalg.svd(_block(fit, patch.members), full_matrices=False)
    directions = ring.seats(tables, fit.x.item(0), over_half_slots[:1].copy(), twins=True)[0][1]
    rows = np.tile(fit.rows[patch.members[0]], (len(directions), 1))
    rows[:, ARRIVAL], rows[:, AZIMUTH : REACH + 1] = line_peak(tables.vehicle, over_streams.T[:1].copy())[0], directions
    return fit.problem.refine(*fit.replacing(patch.members, rows), rough=moves.ROUGH)
