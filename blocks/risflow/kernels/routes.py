"""How well one path agrees with the vehicle's place, clock and heading, for each kind of route that it may have taken.

The state is x = (p, b, ψ): the place from the RIS, the clock's offset in metres, and the heading. A path leaves the
RIS along u and is ℓ = its length − b long. The line of sight has ℓ·u = p. Any other bounces at d·u, with

    d = (ℓ² − |p|²) / (2·(ℓ − u·p)),

which leaves its arrival and its curvature to test: 1/d after a point, and 1/ℓ after flat walls. Their errors follow
from those of all five values, to first order (Sampson).
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper

CLOCK, HEADING, STATES = 3, 4, 5
AZIMUTH, ELEVATION, LENGTH, ARRIVAL, CURVATURE = range(5)
"""A path's values. The arrival is a line array's cosine, or else an azimuth."""
DIRECT, POINT, POINT_FLIPPED, PLANE, PLANE_FLIPPED, WALL, WALLS, OTHER = range(8)
"""Its kinds. A flipped one leaves at the opposite elevation. A wall is an upright plane, and a path by one may touch
the ground as well. The last two bounce more often, or are no paths."""
KINDS = OTHER + 1

_STEP = 1e-7  # of the differences that stand for derivatives
_HALF_LOG_TAU = math.log(math.tau) / 2


class Scene(NamedTuple):
    """The paths, and what is believed of them beforehand."""

    values: np.ndarray  # (paths, 5)
    stds: np.ndarray  # the same; 0 where a value was not measured
    log_priors: np.ndarray  # (paths, KINDS)
    log_densities: np.ndarray  # (paths, 5): of each value where nothing predicts it; for a length, of being too short
    wrap_m: float  # at which lengths wrap; 0 if they do not
    spread_m: float  # of the lengths, which tells the size of the surroundings
    is_azimuth: bool


@helper
def wrapped(value: float, period: float) -> float:
    """Within half a period of 0."""
    return value - period * math.floor(value / period + 0.5)


@helper
def _is_flipped(kind: int) -> bool:
    return kind in (POINT_FLIPPED, PLANE_FLIPPED)


@helper
def _arrival_miss(x: float, y: float, z: float, heading: float, measured: float, is_azimuth: bool) -> float:
    """For a wave that comes from this direction. At half a wavelength's spacing, a line's two ends look alike."""
    if is_azimuth:
        return wrapped(math.atan2(y, x) - heading - measured, math.tau)
    return wrapped((x * math.cos(heading) + y * math.sin(heading)) / math.sqrt(x * x + y * y + z * z) - measured, 2.0)


@helper
def _direct(v: np.ndarray, is_azimuth: bool, out: np.ndarray) -> None:
    """The misses of all five values. `v` is the state, and then the values."""
    ground = math.hypot(v[0], v[1])
    distance = math.hypot(ground, v[2])
    out[AZIMUTH] = wrapped(math.atan2(v[1], v[0]) - v[STATES + AZIMUTH], math.tau)
    out[ELEVATION] = math.atan2(v[2], ground) - v[STATES + ELEVATION]
    out[LENGTH] = distance + v[CLOCK] - v[STATES + LENGTH]
    out[ARRIVAL] = _arrival_miss(-v[0], -v[1], -v[2], v[HEADING], v[STATES + ARRIVAL], is_azimuth)
    out[CURVATURE] = 1 / distance - v[STATES + CURVATURE]


@helper
def _bounce_point(v: np.ndarray, kind: int, has_elevation: bool) -> tuple[float, float, float, float]:
    """Whence the path reaches the vehicle, and d. Without an elevation it falls evenly, as it does by a wall.

    By a wall it keeps its elevation to the end, whether the ground turns that over or not.
    """
    length = v[STATES + LENGTH] - v[CLOCK]
    up = math.sin(v[STATES + ELEVATION]) if has_elevation else v[2] / length
    level, rise = math.sqrt(max(1 - up * up, 0.0)), length * up if kind == WALL else v[2]
    x, y = level * math.cos(v[STATES + AZIMUTH]), level * math.sin(v[STATES + AZIMUTH])
    d = (length * length - v[0] * v[0] - v[1] * v[1] - rise * rise) / (2 * (length - x * v[0] - y * v[1] - up * rise))
    return d * x, d * y, d * up + v[2] - rise, d


@helper
def _bounced(v: np.ndarray, kind: int, has_elevation: bool, is_azimuth: bool, out: np.ndarray) -> None:
    """The misses of the arrival, and of the curvature after a point and after planes."""
    x, y, z, d = _bounce_point(v, kind, has_elevation)
    out[0] = _arrival_miss(x - v[0], y - v[1], z - v[2], v[HEADING], v[STATES + ARRIVAL], is_azimuth)
    out[1] = 1 / d - v[STATES + CURVATURE]
    out[2] = 1 / (v[STATES + LENGTH] - v[CLOCK]) - v[STATES + CURVATURE]
    out[3:] = 0.0


@helper
def _linearised(v: np.ndarray, kind: int, has_elevation: bool, is_azimuth: bool, table: np.ndarray) -> None:
    """Row j of `table` gets the misses' derivatives by v[j], and the last row the misses."""
    for j in range(len(v), -1, -1):
        if j < len(v):
            kept = v[j]
            v[j] += _STEP
        if kind == DIRECT:
            _direct(v, is_azimuth, table[j])
        else:
            _bounced(v, kind, has_elevation, is_azimuth, table[j])
        if j < len(v):
            v[j] = kept
            for i in range(STATES):
                table[j, i] = (table[j, i] - table[-1, i]) / _STEP


@helper
def _add_miss(table: np.ndarray, i: int, variances: np.ndarray, normal: np.ndarray, shift: np.ndarray) -> float:
    """Add miss i to the normal equations, whose last row is the residual's, and to the values' correction. The misses
    after it keep what is independent of it. Returns the logarithm of its density's peak."""
    variance = 1e-300
    for j in range(STATES):
        variance += table[STATES + j, i] ** 2 * variances[j]
    for a in range(STATES + 1):
        for b in range(a + 1):
            normal[a, b] += table[a if a < STATES else -1, i] * table[b if b < STATES else -1, i] / variance
    for j in range(STATES):
        shift[j] -= variances[j] * table[STATES + j, i] * table[-1, i] / variance
    for later in range(i + 1, STATES):
        share = 0.0
        for j in range(STATES):
            share += table[STATES + j, i] * table[STATES + j, later] * variances[j] / variance
        for j in range(len(table) if share else 0):
            table[j, later] -= share * table[j, i]
    return -math.log(variance) / 2 - _HALF_LOG_TAU


@helper
def _load(scene: Scene, path: int, x: np.ndarray, v: np.ndarray) -> float:
    """The state and a path's values, with its length unwrapped. Returns how much longer it is than a line of sight."""
    for j in range(STATES):
        v[j], v[STATES + j] = x[j], scene.values[path, j]
    excess = v[STATES + LENGTH] - x[CLOCK] - math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
    # Of a wrap, a quarter counts as too short: paths that long are rare.
    unwrapped = wrapped(excess - scene.wrap_m / 4, scene.wrap_m) + scene.wrap_m / 4 if scene.wrap_m else excess
    v[STATES + LENGTH] += unwrapped - excess
    return unwrapped


@helper
def weigh(
    scene: Scene, path: int, x: np.ndarray, blur: float, normals: np.ndarray, logs: np.ndarray, shifts: np.ndarray
) -> None:
    """For each kind of one path: its normal equations, the rest of its log density, and its values' correction."""
    v, variances, table = np.empty(2 * STATES), np.empty(STATES), np.zeros((2 * STATES + 1, STATES))
    work, stds, free = np.empty_like(table), scene.stds[path], scene.log_densities[path]
    excess = _load(scene, path, x, v)
    for j in range(STATES):
        widened = 0.0 if j == LENGTH else blur * (v[STATES + j] if j == CURVATURE else 1.0)
        variances[j] = stds[j] ** 2 + widened**2 if stds[j] else 0.0
    normals[:], shifts[:], logs[:] = 0.0, 0.0, -np.inf
    # The median detour, whose tail has no scale. If it grew with the distance, each path would pull the place nearer.
    size = scene.spread_m or math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
    detour = math.log(size / (size + max(excess, 0.0)) ** 2)
    leaving = free[AZIMUTH] + free[ELEVATION] + detour
    logs[OTHER] = leaving + free[ARRIVAL] + free[CURVATURE] + (free[LENGTH] if excess < -4 * stds[LENGTH] else 0.0)
    if scene.log_priors[path, DIRECT] > -np.inf:
        _linearised(v, DIRECT, True, scene.is_azimuth, table)
        logs[DIRECT] = 0.0
        for i in range(STATES):
            if stds[i]:
                logs[DIRECT] += _add_miss(table, i, variances, normals[DIRECT], shifts[DIRECT])
    linearised, elevation = OTHER, v[STATES + ELEVATION]
    for kind in (POINT, PLANE, WALLS, WALL, POINT_FLIPPED, PLANE_FLIPPED):  # those of one route together
        if excess <= 0 or scene.log_priors[path, kind] == -np.inf:
            continue
        route = kind if kind == WALL else POINT_FLIPPED if _is_flipped(kind) else POINT
        v[STATES + ELEVATION] = -elevation if _is_flipped(kind) else elevation
        d, length = _bounce_point(v, route, stds[ELEVATION] > 0)[3], v[STATES + LENGTH] - x[CLOCK]
        if not 0 < d < length:
            continue
        if route != linearised:
            _linearised(v, linearised := route, stds[ELEVATION] > 0, scene.is_azimuth, table)
        work[:] = table
        logs[kind] = leaving + (free[ARRIVAL] if kind == WALLS else 0.0)
        if stds[ARRIVAL] and kind != WALLS:
            logs[kind] += _add_miss(work, 0, variances, normals[kind], shifts[kind])
        if stds[CURVATURE]:
            logs[kind] += _add_miss(work, 1 if kind < PLANE else 2, variances, normals[kind], shifts[kind])
    for kind in range(KINDS):
        logs[kind] += scene.log_priors[path, kind]


@helper
def put_bounce_point(scene: Scene, path: int, kind: int, x: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    """That of the path's values with their correction."""
    v = np.empty(2 * STATES)
    _load(scene, path, x, v)
    v[STATES + ELEVATION] *= -1 if _is_flipped(kind) else 1
    for j in range(STATES):
        v[STATES + j] += shift[j]
    out[0], out[1], out[2], _ = _bounce_point(v, kind, scene.stds[path, ELEVATION] > 0)
