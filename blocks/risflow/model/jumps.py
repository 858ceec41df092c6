"""Where a path of a table does not go on from its own row of the snapshot before, as when the id is a row's index."""

from collections.abc import Mapping

import numpy as np

from risflow.errors import warn
from risflow.model.link import SPEED_OF_LIGHT_MPS

_TOP_SPEED_MPS = 150.0
_SLACK_M, _SLACK_RAD = 1.0, 0.15  # for tables that are rounded, or whose ids were found afterwards
_LEAST_LENGTH_M = 10.0  # delays may be relative to the first path's
_NEARER = 2.0
_MOST_LISTED = 3


def successions(time_s: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later row of each id that stands in two consecutive snapshots, by id and then by time."""
    snapshot = np.unique(time_s, return_inverse=True)[1]
    order = np.lexsort((snapshot, ids))
    joined = (np.diff(ids[order]) == 0) & (np.diff(snapshot[order]) == 1)
    return order[:-1][joined], order[1:][joined]


def unit_vectors(azimuth_rad: np.ndarray, zenith_rad: np.ndarray) -> np.ndarray:
    """(rows, 3)."""
    level = np.sin(zenith_rad)
    return np.column_stack([level * np.cos(azimuth_rad), level * np.sin(azimuth_rad), np.cos(zenith_rad)])


def unbroken_ids(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each row's id, where a path that jumps has a new one from there on. Warns of any jump."""
    time_s, ids = columns["time_s"], columns["path"]
    earlier, later = successions(time_s, ids)
    born = later[_jumps(columns, earlier, later)] if len(later) else later
    if not len(born):
        return ids
    # A row without gain has no place, so that is no news.
    heard = np.sort(np.intersect1d(born, later[(columns["gain"][earlier] != 0) & (columns["gain"][later] != 0)]))
    if len(heard):
        listed = ", ".join(f"{ids[row]} at time_s = {time_s[row]:g}" for row in heard[:_MOST_LISTED])
        more = f" and {len(heard) - _MOST_LISTED} more" * (len(heard) > _MOST_LISTED)
        warn(
            f"path: ids jump to another delay or direction ({listed}{more}), as a row's index would; "
            "each jump is played as the death of one path and the birth of another"
        )
    order = np.lexsort((time_s, ids))
    given, fresh = ids[order], np.isin(order, born)
    start = np.maximum.accumulate(np.where(fresh | (np.diff(given, prepend=given[0]) != 0), np.arange(len(ids)), 0))
    unbroken = np.empty_like(ids)
    unbroken[order] = np.where(fresh, ids.max() + np.cumsum(fresh), given)[start]
    return unbroken


def _jumps(columns: Mapping[str, np.ndarray], earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A step is a jump if no vehicle is that fast, or if the path lands where another one was."""
    from scipy.spatial import KDTree

    length_m = columns["delay_s"] * SPEED_OF_LIGHT_MPS
    lever_m = np.maximum(length_m, _LEAST_LENGTH_M)
    ends = [unit_vectors(columns[f"{end}_az_rad"], columns[f"{end}_zenith_rad"]) for end in ("aod", "aoa")]
    reach_m = _TOP_SPEED_MPS * (columns["time_s"][later] - columns["time_s"][earlier])
    too_fast = np.abs(length_m[later] - length_m[earlier]) > reach_m + _SLACK_M
    for end in ends:
        too_fast |= np.linalg.norm(end[later] - end[earlier], axis=1) > reach_m / lever_m[earlier] + _SLACK_RAD

    # Where each end sees the other in the mirrors. These places move about as far as the vehicle does.
    places_m = np.hstack([length_m[:, None], *(lever_m[:, None] * end for end in ends)])
    own_m = np.linalg.norm(places_m[later] - places_m[earlier], axis=1)
    # One more coordinate keeps the snapshots apart in one tree.
    apart_m = np.unique(columns["time_s"], return_inverse=True)[1] * 10 * lever_m.max()
    tree = KDTree(np.column_stack([places_m, apart_m]), balanced_tree=False)
    nearest_m = tree.query(np.column_stack([places_m[later], apart_m[earlier]]))[0]
    return too_fast | (own_m > np.maximum(_NEARER * nearest_m, _SLACK_M))
