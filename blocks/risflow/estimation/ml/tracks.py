"""What earlier subframes say of the paths, and how it ages."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.ml.tables import Tables
from risflow.kernels.ml import kalman
from risflow.kernels.ml.linearise import COLUMNS, REACH
from risflow.model.paths import wrap_angle

_SAME_PATH_CELLS = 3.0  # squared distance, in radians of phase over the apertures
_EXACT = 1e-30


class Dynamics:
    """How fast a road vehicle's paths may change, in the units of the fit; the last entry is the shared angle."""

    def __init__(self, tables: Tables) -> None:
        link, ranges, agility = tables.link, tables.space.ranges, tables.space.settings.track_agility
        per_second, per_hz = 2 * math.pi / link.delay_limit_s, 2 * math.pi * link.slot_period_s
        free = ranges[:, 0] < ranges[:, 1]
        drift = per_second / (per_hz * link.carrier_hz)
        # The delay's own rate is only what the Doppler does not tell: a clock that drifts.
        first_rates = np.array([2 * math.pi, 2.0, 0.2, 3e-8 * per_second, 3000 * per_hz, 0.0])
        rate_walks = np.array([0.3 * math.pi, 0.3, 0.03, 1e-8 * per_second, 1000 * per_hz, 0.0])
        walks = np.array([1e-4, 3e-5, 1e-5, 1e-10 * per_second, 1.0 * per_hz, 1e-5])
        self.transition = drift, link.slot_period_s, free * (agility * np.array([walks, rate_walks])) ** 2
        self.bs_walk = (agility * 1e-4) ** 2
        spans = ranges[:, 1] - ranges[:, 0]
        self.first_variances = np.maximum(np.array([spans**2 / 12, free * (agility * first_rates) ** 2]), _EXACT)


class Tracks(NamedTuple):
    """The filter's state at `time_s`: the unknowns of a Fit and then their rates."""

    time_s: float
    ids: list[int]
    mean: np.ndarray
    spread: np.ndarray
    gains: np.ndarray
    gain_scale: float  # of the problem that the gains were fitted to

    @property
    def x(self) -> np.ndarray:
        """The unknowns without their rates."""
        return self.mean[: len(self.mean) // 2]

    def predicted(self, time_s: float, dynamics: Dynamics) -> "Tracks":
        """The state at a later time."""
        state = kalman.predict((self.mean, self.spread, self.gains), time_s - self.time_s, dynamics.transition)
        return Tracks(time_s, self.ids, *state, self.gain_scale)

    def fused(self, problem: Problem, x: np.ndarray, noise: float) -> tuple[Fit, "Tracks", bool]:
        """The fit from `x` with this state as its prior, the state after it, and whether the data agree."""
        weight = kalman.prior_weight(self.spread, noise)
        gains = (
            self.gains if problem.gain_scale == self.gain_scale else self.gains * (problem.gain_scale / self.gain_scale)
        )
        fit = problem.refine(x, gains, prior=(self.x, weight))
        mean, spread, surprise = kalman.update(
            (self.mean, self.spread), weight, (fit.x, fit.normal, fit.descent), noise
        )
        agrees = surprise < surprise_limit(len(x))
        return fit, Tracks(self.time_s, self.ids, mean, spread, fit.gains, problem.gain_scale), agrees


def surprise_limit(unknowns: int) -> float:
    """Five standard deviations above the mean of a chi-square."""
    return unknowns + 5 * math.sqrt(2 * unknowns)


def match(tracks: Tracks, fit: Fit) -> list[int | None]:
    """For each path of `fit`, the track that it continues. The closest pairs are settled first."""
    owners: list[int | None] = [None] * fit.size
    variances = tracks.spread.diagonal()[1 : len(tracks.x)].reshape(-1, COLUMNS)
    gaps = wrap_angle(fit.rows[:, None] - tracks.x[1:].reshape(-1, COLUMNS))
    distances = (gaps**2 / (fit.problem.space.apertures[:COLUMNS].clip(0.1) ** -2 + 4 * variances)).sum(axis=2)
    for flat in np.argsort(distances, axis=None).tolist():
        path, track = divmod(flat, len(tracks.ids))
        if distances[path, track] > _SAME_PATH_CELLS:
            break
        if owners[path] is None and track not in owners:
            owners[path] = track
    return owners


def carried_over(
    tracks: Tracks, fit: Fit, owners: list[int | None], dynamics: Dynamics
) -> tuple[np.ndarray, np.ndarray]:
    """The prior's mean and covariance in the order of the paths of `fit`. A path with no owner starts unknown."""
    size, old_size = len(fit.x), len(tracks.x)
    kinds = np.array([COLUMNS, *list(range(COLUMNS)) * fit.size])
    mean, spread = np.concatenate([fit.x, np.zeros(size)]), np.diag(dynamics.first_variances[:, kinds].ravel())
    pairs = [(path, track) for path, track in enumerate(owners) if track is not None]
    if pairs:
        new, old = (
            np.append(0, 1 + COLUMNS * np.array(side)[:, None] + np.arange(COLUMNS))
            for side in zip(*pairs, strict=True)
        )
        gaps = tracks.x[old] - fit.x[new]
        mean[new] += np.where(kinds[new] == REACH, gaps, wrap_angle(gaps))
        mean[size + new] = tracks.mean[old_size + old]
        new, old = np.append(new, size + new), np.append(old, old_size + old)
        spread[np.ix_(new, new)] = tracks.spread[np.ix_(old, old)]
    return mean, spread
