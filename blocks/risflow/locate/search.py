"""Where the fit starts, and which of its ends are believed."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from risflow.kernels import geometry, routes
from risflow.kernels.geometry import Prior
from risflow.kernels.routes import ARRIVAL, AZIMUTH, CLOCK, CURVATURE, DIRECT, ELEVATION, HEADING, LENGTH, Scene
from risflow.locate.scene import MeasuredPaths, beyond_shortest

SIGMAS = 5.0
"""Standard deviations past which two things contradict each other."""


class Stage(NamedTuple):
    """The angles' errors are widened by each of `blurs_rad` in turn, so that a rough start finds its paths."""

    blurs_rad: np.ndarray
    steps: int
    is_held: bool = False  # each path to its kind


SHARP, HELD = Stage(np.zeros(1), 8), Stage(np.zeros(1), 8, is_held=True)
ANNEALED = Stage(np.array([0.07, 0.02, 0.007, 0.002, 0.0007, 0.0]), 8)
_ROUGH, _GUIDED = Stage(np.array([0.2]), 3), Stage(np.array([0.02, 0.0]), 4, is_held=True)
_HELD_HEIGHT = 1e4  # times a tolerance's information: a metre becomes a centimetre
_POINTS = 4  # the strongest bounces, of which all triples and all sides are tried
_DISTANCES_M = np.geomspace(0.5, 500, 32)  # at which a line of sight is tried, each a quarter farther
_SIGHTS = 3  # the shortest paths, which are each tried as the line of sight
_DRAWS, _KEPT = 384, 24  # starts without a line of sight; and of each family, those that are refined to the end
_SIDES = np.array([[1.0], [-1.0]])  # of a line array
_LOADING = 1 + 1e-14 * np.eye(routes.STATES)  # so that rounding leaves no matrix singular
_DRAWN = np.random.default_rng(0).random((5, _DRAWS))


class Fit(NamedTuple):
    """One end of the fit."""

    state: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    kinds: np.ndarray
    points_m: np.ndarray
    log_evidence: float

    @property
    def direct(self) -> int | None:
        """The row of the line of sight."""
        kinds = self.kinds.tolist()
        return kinds.index(DIRECT) if DIRECT in kinds else None

    @property
    def explained(self) -> int:
        """How many paths have their whole route known."""
        return int(np.count_nonzero(self.kinds < routes.WALLS))


def fitted(
    scene: Scene, prior: Prior, states: np.ndarray, kinds: np.ndarray | None = None, *stages: Stage
) -> list[Fit]:
    """From each of these states, the likeliest first. Only the best go on from a stage that chose kinds."""
    states = np.array(states, float, ndmin=2)
    kinds = np.full((len(states), len(scene.values)), routes.OTHER if kinds is None else kinds)
    for number, stage in enumerate(stages or (SHARP,), 1):
        evidences, informations, points_m = geometry.fit(scene, prior, *stage, states, kinds)
        best = np.argsort(-evidences)[: min(np.count_nonzero(np.isfinite(evidences)), _KEPT)]
        if number < len(stages) and not stage.is_held:
            states, kinds = states[best], kinds[best]
    ends = zip(best.tolist(), np.linalg.inv(informations[best] * _LOADING), strict=True)
    return [Fit(states[n], informations[n], each, kinds[n], points_m[n], evidences.item(n)) for n, each in ends]


def searched(paths: MeasuredPaths, prior: Prior) -> list[Fit]:
    """The distinct ends from starts with and without a line of sight, for an unknown clock."""
    scene, ends = paths.scene, list[Fit]()
    beyond_m, rows = beyond_shortest(scene.values[:, LENGTH], scene.wrap_m), paths.may_be_direct
    is_curved = (scene.stds[:, CURVATURE] > 0) & (scene.values[:, CURVATURE] > SIGMAS * scene.stds[:, CURVATURE])
    for row in rows[np.argsort(beyond_m[rows])][:_SIGHTS].tolist():
        distances_m = 1 / scene.values[row, CURVATURE : CURVATURE + 1] if is_curved[row] else _DISTANCES_M
        kinds = np.where(np.arange(len(beyond_m)) == row, DIRECT, routes.OTHER)
        starts = along_sight(scene, prior, row, distances_m)
        ends += fitted(scene, prior, starts, kinds, _ROUGH, ANNEALED) + fitted(scene, prior, starts, kinds)
    # Bounces alone hardly fix the height, so a stated one is first held.
    held = Prior(prior.mean, prior.information * np.where(np.arange(routes.STATES) == 2, _HELD_HEIGHT, 1))
    found = fitted(scene, held, _behind_bounces(scene, prior, beyond_m), None, _ROUGH, ANNEALED)
    if np.count_nonzero(is_curved) >= 3:
        found += fitted(scene, held, *_among_points(scene, prior, beyond_m, is_curved), _GUIDED, SHARP)
    found += [each for end in _distinct(found)[:_SIGHTS] for each in _flipped(scene, held, end)]
    ends += _again(scene, prior, _distinct(found))
    return _distinct(ends + [each for end in _distinct(ends)[:_SIGHTS] for each in _flipped(scene, prior, end)])


def _again(scene: Scene, prior: Prior, ends: list[Fit]) -> list[Fit]:
    """With their kinds held as well as free, since a rival that would give way to the best still has its odds."""
    states, kinds = (np.array([getattr(each, name) for each in ends]) for name in ("state", "kinds"))
    return fitted(scene, prior, states, kinds, HELD) + fitted(scene, prior, states, kinds) if ends else []


def _flipped(scene: Scene, prior: Prior, end: Fit) -> list[Fit]:
    """Bounces may lie above or below a level RIS, and one cannot change sides alone once the others have given way."""
    can_flip = np.maximum(*scene.log_priors[:, [routes.POINT_FLIPPED, routes.PLANE_FLIPPED]].T) > -np.inf
    rows = np.flatnonzero(can_flip & ~np.isin(end.kinds, (DIRECT, routes.WALL, routes.WALLS)))[:_POINTS]
    kinds = np.tile(end.kinds, (2 ** len(rows), 1))
    is_plane = np.isin(end.kinds[rows], (routes.PLANE, routes.PLANE_FLIPPED))
    kinds[:, rows] = np.where(is_plane, routes.PLANE, routes.POINT) + _bits(len(rows))
    found = fitted(scene, prior, np.tile(end.state, (len(kinds), 1)), kinds, _GUIDED) if len(rows) else []
    return _again(scene, prior, found)


def _bits(count: int) -> np.ndarray:
    return np.arange(2**count)[:, None] >> np.arange(count) & 1


def _distinct(ends: list[Fit]) -> list[Fit]:
    distinct: list[Fit] = []
    for end in sorted(ends, key=lambda each: -each.log_evidence):
        if len(distinct) < _KEPT and not any(_is_same(end, each) for each in distinct):
            distinct.append(end)
    return distinct


def _is_same(end: Fit, better: Fit) -> bool:
    if end.kinds.tobytes() != better.kinds.tobytes():
        return False
    gap = end.state - better.state
    gap[HEADING] = math.remainder(gap[HEADING], math.tau)
    return gap @ better.information @ gap < SIGMAS**2


def _leaving(scene: Scene, rows: np.ndarray | int, distances_m: np.ndarray) -> np.ndarray:
    azimuth_rad, elevation_rad = scene.values[rows, AZIMUTH], scene.values[rows, ELEVATION]
    parts = (
        np.cos(elevation_rad) * np.cos(azimuth_rad),
        np.cos(elevation_rad) * np.sin(azimuth_rad),
        np.sin(elevation_rad),
    )
    return np.asarray(distances_m[:, None] * np.transpose(parts))


def _headings(scene: Scene, rows: np.ndarray | int, sources_m: np.ndarray, side: np.ndarray | float) -> np.ndarray:
    """At which these paths would arrive from these places, as the vehicle sees them. A line array has two sides."""
    arrival, (x, y, z) = scene.values[rows, ARRIVAL], sources_m.T
    if scene.is_azimuth:
        return np.asarray(np.arctan2(y, x) - arrival)
    return np.asarray(np.arctan2(y, x) + side * np.arccos(np.clip(arrival * np.hypot(1, z / np.hypot(x, y)), -1, 1)))


def along_sight(scene: Scene, prior: Prior, row: int, distances_m: np.ndarray) -> np.ndarray:
    """The states in which this path is the line of sight, and so long."""
    places_m = _leaving(scene, row, distances_m)
    if prior.information[2, 2] and not scene.stds[row, ELEVATION]:
        places_m[:, 2] = prior.mean[2]
    sides = _SIDES[: 1 if scene.is_azimuth or not scene.stds[row, ARRIVAL] else 2]
    states = np.empty((len(sides), len(places_m), routes.STATES))
    states[..., :3], states[..., CLOCK] = places_m, scene.values[row, LENGTH] - distances_m
    states[..., HEADING] = _headings(scene, row, -places_m, sides) if scene.stds[row, ARRIVAL] else prior.mean[HEADING]
    return states.reshape(-1, routes.STATES)


def _behind_bounces(scene: Scene, prior: Prior, beyond_m: np.ndarray) -> np.ndarray:
    """States that each explain one path as a bounce: at a point, at a wall, or anywhere if it has no curvature."""
    scale, share, turn, side, kind = _DRAWN
    rows = np.arange(_DRAWS) % len(beyond_m)
    curvatures, stds = scene.values[rows, CURVATURE], scene.stds[rows, CURVATURE]
    is_curved = (stds > 0) & (curvatures > stds)
    radii_m, is_point = 1 / np.where(is_curved, curvatures, 1.0), is_curved & (kind < 2 / 3)
    lengths_m = np.where(is_curved, radii_m, beyond_m[rows] + _DISTANCES_M[(scale * len(_DISTANCES_M)).astype(int)])
    first_m = np.where(is_point, radii_m, share * lengths_m)
    last_m = np.where(is_point, radii_m * 8 ** (2 * scale - 1), lengths_m - first_m)
    points_m = _leaving(scene, rows, first_m)
    places_m = points_m + last_m[:, None] * np.column_stack(
        [np.cos(math.tau * turn), np.sin(math.tau * turn), 0 * turn]
    )
    places_m[:, 2] = prior.mean[2] if prior.information[2, 2] else np.minimum(points_m[:, 2], 0) * 2 * share
    clocks_m = scene.values[rows, LENGTH] - first_m - np.linalg.norm(places_m - points_m, axis=1)
    return np.column_stack([places_m, clocks_m, _headings(scene, rows, points_m - places_m, np.sign(side - 1 / 2))])


def _among_points(
    scene: Scene, prior: Prior, beyond_m: np.ndarray, is_curved: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States and kinds in which three paths come by points, on either side, that lie where their curvatures say.

    With the rest of each length ρ, |p − s| = ρ − b is solved as for satellites (Bancroft), at a guess of the height.
    """
    triples = np.array(list(itertools.combinations(np.flatnonzero(is_curved)[:_POINTS], 3)))
    rows, flips = triples.repeat(8, axis=0), np.tile(_bits(3), (len(triples), 1))
    radii_m = 1 / scene.values[rows, CURVATURE]
    points_m = _leaving(scene, rows.ravel(), radii_m.ravel()).reshape(-1, 3, 3)
    height_m = prior.mean[2] if prior.information[2, 2] else min(points_m[..., 2].min(), 0.0)
    points_m[..., 2] *= 1 - 2 * flips
    satellites, metric = np.dstack([points_m[..., :2], beyond_m[rows] - radii_m]), np.array([1, 1, -1])
    halves = (satellites**2 @ metric + (points_m[..., 2] - height_m) ** 2) / 2
    u, v = (np.linalg.pinv(satellites * metric) @ np.dstack([np.ones_like(halves), halves])).transpose(2, 0, 1)
    a, b, c = u**2 @ metric, u * v @ metric - 1, v**2 @ metric
    states, kinds = [], np.full((len(rows), len(beyond_m)), routes.OTHER)
    np.put_along_axis(kinds, rows, routes.POINT + flips, axis=1)
    for root, side in itertools.product((1, -1), (1, -1)[: 2 - scene.is_azimuth]):
        x, y, clock_m = (u * ((root * np.sqrt(np.maximum(b**2 - a * c, 0)) - b) / a)[:, None] + v).T
        places_m = np.column_stack([x, y, np.full_like(x, height_m)])
        headings_rad = _headings(scene, rows[:, 0], points_m[:, 0] - places_m, side)
        states.append(np.column_stack([places_m, clock_m + scene.values[beyond_m.argmin(), LENGTH], headings_rad]))
    return np.vstack(states), np.tile(kinds, (len(states), 1))


def with_new_clock(paths: MeasuredPaths, state: np.ndarray) -> np.ndarray:
    """States at this place, in which the shortest path is from one to four times its distance."""
    rows, states = paths.may_be_direct, np.tile(state, (_KEPT, 1))
    shortest_m = paths.scene.values[
        rows[beyond_shortest(paths.scene.values[rows, LENGTH], paths.scene.wrap_m).argmin()], LENGTH
    ]
    states[:, CLOCK] = shortest_m - np.linalg.norm(state[:3]) * np.geomspace(1, 4, _KEPT)
    return states
