"""Gives a ray tracer's paths ids that stay with them from snapshot to snapshot."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from risflow.model.jumps import unit_vectors
from risflow.model.link import SPEED_OF_LIGHT_MPS

_DIFFUSE = 2  # of Sionna's InteractionType, in which 0 is none
_SAME_IMAGE_M = 0.05
_MIRROR_SPEED_MPS = 40.0

Route = tuple[int, ...]  # the kind of each interaction


@dataclass
class Snapshot:
    """The paths between one transmitter and one receiver, strongest first."""

    columns: dict[str, np.ndarray]
    routes: list[Route]
    faces: list[int]  # a hash of the triangles that each path meets
    ends_m: np.ndarray  # (2, 3): the transmitter and the receiver

    @property
    def images_m(self) -> np.ndarray:
        """Where the receiver sees the transmitter along each path. Behind still mirrors, that place stands still."""
        arrivals = unit_vectors(self.columns["aoa_az_rad"], self.columns["aoa_zenith_rad"])
        return self.ends_m[1] + SPEED_OF_LIGHT_MPS * self.columns["delay_s"][:, None] * arrivals


class _Sighting(NamedTuple):
    image_m: np.ndarray
    faces: int


class PathIds:
    """Ids that stay with their paths, though Sionna's order changes.

    Objects do not tell paths apart: each has many faces, and its number is a handle that changes when the scene is
    loaded again. Nor do triangles, as a point of reflection slides from one to the next. So a path with the same kinds
    of interaction is the same if its image of the transmitter has stayed, or if it meets triangles of the same numbers,
    which may be moving.
    """

    def __init__(self) -> None:
        self._known: dict[Route, dict[int, _Sighting]] = {}  # by id
        self._fresh = count(1)
        self._ends_m: np.ndarray | None = None
        self._time_s = 0.0

    def ids(self, snapshot: Snapshot, time_s: float) -> np.ndarray:
        """The id of each path of the next snapshot."""
        moved_m = np.zeros(2) if self._ends_m is None else np.linalg.norm(snapshot.ends_m - self._ends_m, axis=1)
        still_m = _SAME_IMAGE_M + moved_m[0]
        moving_m = still_m + 2 * (moved_m.sum() + _MIRROR_SPEED_MPS * (time_s - self._time_s))
        self._ends_m, self._time_s = snapshot.ends_m, time_s
        sightings = list(map(_Sighting, snapshot.images_m, snapshot.faces))
        rows_of = defaultdict(list)
        for row, route in enumerate(snapshot.routes):
            rows_of[route].append(row)
        ids = np.zeros(len(sightings), np.int64)
        for route, rows in rows_of.items():
            if route:
                known = self._known.setdefault(route, {})
                ids[rows] = self._match(known, [sightings[row] for row in rows], still_m, moving_m)
        # A mirror's path may come back later. A scattered ray does not, and there is no end to their number.
        for route, known in self._known.items():
            if _DIFFUSE in route:
                self._known[route] = {each: known[each] for each in ids[rows_of.get(route, [])].tolist()}
        return ids

    def _match(self, known: dict[int, _Sighting], seen: list[_Sighting], still_m: float, moving_m: float) -> list[int]:
        from scipy.optimize import linear_sum_assignment
        from scipy.spatial.distance import cdist

        found = {}
        if known:
            old_ids, old = list(known), list(known.values())
            gaps_m = cdist([each.image_m for each in seen], [each.image_m for each in old])
            same_faces = np.equal.outer([each.faces for each in seen], [each.faces for each in old])
            near = gaps_m < np.where(same_faces, moving_m, still_m)
            pairs = zip(*linear_sum_assignment(np.where(near, gaps_m, moving_m)), strict=True)
            found = {row: old_ids[column] for row, column in pairs if near[row, column]}
        ids = [found.get(row) or next(self._fresh) for row in range(len(seen))]
        known.update(zip(ids, seen, strict=True))
        return ids
