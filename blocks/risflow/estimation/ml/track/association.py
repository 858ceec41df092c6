"""Which of a fit's paths continue which tracks."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.priors import DISTINCT_RAD, GRID_STEP_RAD, JITTER_RAD
from risflow.estimation.search.space import Space
from risflow.kernels.ml.factors import BS_ECHO, DELAY, DOPPLER, VEHICLE_PATH


class Prediction(NamedTuple):
    """The paths to the vehicle that earlier subframes expect in this one, as a prior for its search."""

    space: Space
    rows: np.ndarray
    variances: np.ndarray  # of each entry of the rows
    is_witness: np.ndarray  # for each: whether other beams and patterns than these have borne it out
    holds_paths: bool  # in a crowded bin, known paths would otherwise slide to take in a new one
    noise_factor: float  # how many times the noise the samples stray from the paths

    def _kept_to(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predicted rows that one of these paths has kept to, those paths, and their gaps."""
        gaps = self.space.gaps(paths[:, None], self.rows)
        distances_rad = np.abs(gaps * self.space.apertures[VEHICLE_PATH]).max(axis=2)
        kept = np.flatnonzero(distances_rad.min(axis=0, initial=np.inf) < DISTINCT_RAD)
        nearest = distances_rad[:, kept].argmin(axis=0) if len(kept) else kept
        return kept, nearest, gaps[nearest, kept]

    def prior_at(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each entry of these rows; 0 for a variance where there is no prior."""
        (kept, nearest, gaps), mean, variances = self._kept_to(paths), paths.copy(), np.zeros(paths.shape)
        mean[nearest] -= gaps
        jitter = (JITTER_RAD / (self.space.apertures[VEHICLE_PATH] + 1e-30)) ** 2
        variances[nearest] = (self.variances[kept] + jitter) / self.noise_factor
        return mean, variances

    def witnessed(self, paths: np.ndarray) -> np.ndarray:
        """For each of these paths, whether it was predicted without the patterns that it is now weighed on."""
        found = np.zeros(len(paths), bool)
        if self.is_witness.any():
            kept, nearest, _ = self._kept_to(paths)
            found[nearest] = self.is_witness[kept]
        return found


def parted_by_doppler(space: Space, paths: np.ndarray, span_s: float) -> np.ndarray:
    """The paths that share a bin, and have turned half round in this time against all others there. They have then
    been seen in other mixtures, which false ones do not outlast."""
    gaps = np.abs(space.gaps(paths[:, None], paths))
    shared = np.linalg.norm((gaps * space.apertures[VEHICLE_PATH])[..., DELAY : DOPPLER + 1], axis=2) < GRID_STEP_RAD
    np.fill_diagonal(shared, False)
    return shared.any(axis=1) & ~(shared & (gaps[..., DOPPLER] * span_s < 0.5)).any(axis=1)


def owners_of(
    space: Space, rows: np.ndarray, bs_paths: int, old: np.ndarray, old_bs_paths: int, variances: np.ndarray
) -> list[int | None]:
    """For each of `rows`, the row of `old` in whose lobe it lies. The closest pairs are settled first."""
    owners = {0: 0}
    for role, new_rows, old_rows in (
        (BS_ECHO, range(1, bs_paths), range(1, old_bs_paths)),
        (VEHICLE_PATH, range(bs_paths, len(rows)), range(old_bs_paths, len(old))),
    ):
        gaps = space.gaps(rows[new_rows, None], old[old_rows], role) * space.free[role]
        distances = (gaps**2 / ((GRID_STEP_RAD / (space.apertures[role] + 1e-30)) ** 2 + variances[old_rows])).sum(
            axis=2
        )
        for flat in np.argsort(distances, axis=None).tolist():
            row, track = divmod(flat, len(old_rows))
            if distances[row, track] > DOPPLER + 1:  # one for each unknown
                break
            if new_rows[row] not in owners and old_rows[track] not in owners.values():
                owners[new_rows[row]] = old_rows[track]
    return [owners.get(row) for row in range(len(rows))]
