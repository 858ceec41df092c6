"""Paths that earlier subframes have placed. Held there during a search, they cannot slide to take in a new path, which
a crowded bin would otherwise let them do."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.space import Space
from risflow.kernels.ml.factors import BS_ECHO, FIRST_BS_PATH, HIGH, LOW, VEHICLE_PATH, Plan
from risflow.kernels.ml.refine import Prior

_NEAR_RAD = 0.2  # of phase over the apertures


class Anchors(NamedTuple):
    """The rows of those paths, and the variances of their unknowns."""

    space: Space
    rows: np.ndarray
    variances: np.ndarray

    def prior(self, rows: np.ndarray, bs_paths: int, plan: Plan, noise: float) -> Prior:
        """On each path among `rows` that is the nearest to an anchor, and near."""
        gaps = self.space.gaps(rows[bs_paths:, None], self.rows)
        distances_rad = np.abs(gaps * self.space.apertures[VEHICLE_PATH]).max(axis=2)
        held = np.flatnonzero(distances_rad.min(axis=0) < _NEAR_RAD)
        mean, weights, paths = rows.copy(), np.zeros(rows.shape), distances_rad.argmin(axis=0)[held]
        mean[bs_paths + paths] -= gaps[paths, held]
        weights[bs_paths + paths] = noise / 2 / self.variances[held]
        roles = [FIRST_BS_PATH, *[BS_ECHO] * (bs_paths - 1), *[VEHICLE_PATH] * (len(rows) - bs_paths)]
        moving = plan.bounds[roles, :, LOW] < plan.bounds[roles, :, HIGH]
        return Prior(mean[moving], np.diag(weights[moving]))
