"""One fit of the vehicle's place, clock and heading to all paths, each of which is of one of several kinds.

The state is x = (p, b, ψ): the place from the RIS, the clock's offset in metres, and the heading. A path leaves the
RIS along u and is ℓ = its length − b long. The line of sight has ℓ·u = p. Any other bounces at d·u, with

    d = (ℓ² − |p|²) / (2·(ℓ − u·p)),

which leaves its arrival and its curvature to test: 1/d after a point, and 1/ℓ after flat walls. Their errors follow
from those of all five values, to first order (Sampson). Each path takes the kind that gives the greatest evidence
beside the others, and Gauss-Newton steps follow.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel

CLOCK, HEADING, STATES = 3, 4, 5
AZIMUTH, ELEVATION, LENGTH, ARRIVAL, CURVATURE = range(5)
"""A path's values. The arrival is a line array's cosine, or else an azimuth."""
DIRECT, POINT, POINT_FLIPPED, WALL, WALL_FLIPPED, WALLS, OTHER = range(7)
"""Its kinds. A flipped one leaves at the opposite elevation. The last two bounce more than once, or are no paths."""
KINDS = OTHER + 1

_STEP = 1e-7  # of the differences that stand for derivatives
_SETTLED = 1e-2  # nats that a step must gain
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


class Prior(NamedTuple):
    """A Gaussian one of the state."""

    mean: np.ndarray
    information: np.ndarray


@helper
def _wrapped(value: float, period: float) -> float:
    return value - period * math.floor(value / period + 0.5)


@helper
def _arrival_miss(x: float, y: float, z: float, heading: float, measured: float, is_azimuth: bool) -> float:
    """For a wave that comes from this direction. At half a wavelength's spacing, a line's two ends look alike."""
    if is_azimuth:
        return _wrapped(math.atan2(y, x) - heading - measured, math.tau)
    return _wrapped((x * math.cos(heading) + y * math.sin(heading)) / math.sqrt(x * x + y * y + z * z) - measured, 2.0)


@helper
def _direct(v: np.ndarray, is_azimuth: bool, out: np.ndarray) -> None:
    """The misses of all five values. `v` is the state, and then the values."""
    ground = math.hypot(v[0], v[1])
    distance = math.hypot(ground, v[2])
    out[AZIMUTH] = _wrapped(math.atan2(v[1], v[0]) - v[STATES + AZIMUTH], math.tau)
    out[ELEVATION] = math.atan2(v[2], ground) - v[STATES + ELEVATION]
    out[LENGTH] = distance + v[CLOCK] - v[STATES + LENGTH]
    out[ARRIVAL] = _arrival_miss(-v[0], -v[1], -v[2], v[HEADING], v[STATES + ARRIVAL], is_azimuth)
    out[CURVATURE] = 1 / distance - v[STATES + CURVATURE]


@helper
def _bounce_point(v: np.ndarray, has_elevation: bool) -> tuple[float, float, float, float]:
    """And its distance. Without an elevation, the path is taken to fall evenly, as it does by an upright wall."""
    length = v[STATES + LENGTH] - v[CLOCK]
    up = math.sin(v[STATES + ELEVATION]) if has_elevation else v[2] / length
    level = math.sqrt(max(1 - up * up, 0.0))
    x, y = level * math.cos(v[STATES + AZIMUTH]), level * math.sin(v[STATES + AZIMUTH])
    d = (length * length - v[0] * v[0] - v[1] * v[1] - v[2] * v[2]) / (2 * (length - x * v[0] - y * v[1] - up * v[2]))
    return d * x, d * y, d * up, d


@helper
def _bounced(v: np.ndarray, has_elevation: bool, is_azimuth: bool, out: np.ndarray) -> None:
    """The misses of the arrival, and of the curvature after a point and after walls."""
    x, y, z, d = _bounce_point(v, has_elevation)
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
            _bounced(v, has_elevation, is_azimuth, table[j])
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
    unwrapped = _wrapped(excess - scene.wrap_m / 4, scene.wrap_m) + scene.wrap_m / 4 if scene.wrap_m else excess
    v[STATES + LENGTH] += unwrapped - excess
    return unwrapped


@helper
def _weigh(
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
    size = math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2) + scene.spread_m  # the median detour, whose tail has no scale
    detour = math.log(size / (size + max(excess, 0.0)) ** 2)
    leaving = free[AZIMUTH] + free[ELEVATION] + detour
    logs[OTHER] = leaving + free[ARRIVAL] + free[CURVATURE] + (free[LENGTH] if excess < -4 * stds[LENGTH] else 0.0)
    if scene.log_priors[path, DIRECT] > -np.inf:
        _linearised(v, DIRECT, True, scene.is_azimuth, table)
        logs[DIRECT] = 0.0
        for i in range(STATES):
            if stds[i]:
                logs[DIRECT] += _add_miss(table, i, variances, normals[DIRECT], shifts[DIRECT])
    for flipped in range(2 if excess > 0 else 0):
        point, wall = POINT + flipped, WALL + flipped
        if max(scene.log_priors[path, point], scene.log_priors[path, wall]) == -np.inf and (
            flipped or scene.log_priors[path, WALLS] == -np.inf
        ):
            continue
        v[STATES + ELEVATION] *= 1 - 2 * flipped
        _linearised(v, point, stds[ELEVATION] > 0, scene.is_azimuth, table)
        for kind, curvature in ((point, 1), (wall, 2), (WALLS, 2)):
            if kind == WALLS and flipped:
                continue
            work[:] = table
            logs[kind] = leaving + (free[ARRIVAL] if kind == WALLS else 0.0)
            if stds[ARRIVAL] and kind != WALLS:
                logs[kind] += _add_miss(work, 0, variances, normals[kind], shifts[kind])
            if stds[CURVATURE]:
                logs[kind] += _add_miss(work, curvature, variances, normals[kind], shifts[kind])
    for kind in range(KINDS):
        logs[kind] += scene.log_priors[path, kind]


@helper
def _factored(normal: np.ndarray) -> float:
    """Cholesky's factor of the lower triangle, in place. Returns the log of the Gaussian's integral, but for 2π."""
    log_integral = 0.0
    for i in range(STATES + 1):
        for j in range(i + 1):
            total = normal[i, j]
            for k in range(j):
                total -= normal[i, k] * normal[j, k]
            if j < i:
                normal[i, j] = total / normal[j, j]
            elif i < STATES:
                normal[i, i] = math.sqrt(max(total, 1e-15 * normal[i, i]))
                log_integral -= math.log(normal[i, i])
            else:
                log_integral -= max(total, 0.0) / 2
    return log_integral


@helper
def _summed(base: np.ndarray, normals: np.ndarray, kinds: np.ndarray, out: np.ndarray) -> None:
    out[:] = base
    for path in range(len(kinds)):
        for a in range(STATES + 1):
            for b in range(a + 1):
                out[a, b] += normals[path, kinds[path], a, b]


@helper
def _choose(base: np.ndarray, normals: np.ndarray, logs: np.ndarray, kinds: np.ndarray) -> bool:
    """Each path's best kind beside the others', in turn; whether any has changed. One at most is direct."""
    others, trial, changed = np.empty_like(base), np.empty_like(base), False
    for path in range(len(kinds)):
        before, best = kinds[path], -np.inf
        kinds[path] = OTHER
        is_taken = False
        for other in range(len(kinds)):
            is_taken |= kinds[other] == DIRECT
        _summed(base, normals, kinds, others)
        for kind in range(KINDS):
            if logs[path, kind] > -np.inf and not (kind == DIRECT and is_taken):
                for a in range(STATES + 1):
                    for b in range(a + 1):
                        trial[a, b] = others[a, b] + normals[path, kind, a, b]
                evidence = logs[path, kind] + _factored(trial)
                if evidence > best:
                    kinds[path], best = kind, evidence
        changed |= kinds[path] != before
    return changed


@helper
def _base(prior: Prior, x: np.ndarray, distance: float, out: np.ndarray) -> None:
    """The prior's normal equations. What nothing else fixes is held to within the distance, or a radian."""
    out[:] = 0.0
    for a in range(STATES):
        for b in range(STATES):
            miss_a, miss_b = x[a] - prior.mean[a], x[b] - prior.mean[b]
            miss_a, miss_b = (
                _wrapped(miss_a, math.tau) if a == HEADING else miss_a,
                _wrapped(miss_b, math.tau) if b == HEADING else miss_b,
            )
            out[a, b] = prior.information[a, b]
            out[STATES, a] += prior.information[a, b] * miss_b
            out[STATES, STATES] += miss_a * prior.information[a, b] * miss_b
        out[a, a] = out[a, a] or (1.0 if a == HEADING else 1 / distance**2)


@kernel
def fit(
    scene: Scene, prior: Prior, blurs: np.ndarray, steps: int, is_held: bool, states: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine each row of `states` and `kinds` in place, with the angles' errors widened by each of `blurs` in turn.

    If `is_held`, each path keeps its kind for as long as it can. Returns each one's log evidence, its information
    matrix, and its paths' bounce points, (starts, paths, 3).
    """
    count, size = len(scene.values), STATES + 1
    evidences, informations = np.empty(len(states)), np.empty((len(states), STATES, STATES))
    points, v = np.zeros((len(states), count, 3)), np.empty(2 * STATES)
    normals, logs = np.empty((count, KINDS, size, size)), np.empty((count, KINDS))
    shifts, base, normal, step = (
        np.empty((count, KINDS, STATES)),
        np.empty((size, size)),
        np.empty((size, size)),
        v[:STATES],
    )
    for start in range(len(states)):
        x, own = states[start], kinds[start]
        for blur in blurs:
            for left in range(steps, -1, -1):
                distance = math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
                _base(prior, x, distance, base)
                for path in range(count):
                    _weigh(scene, path, x, blur, normals[path], logs[path], shifts[path])
                    own[path] = own[path] if logs[path, own[path]] > -np.inf else OTHER
                changed = not is_held and _choose(base, normals, logs, own)
                _summed(base, normals, own, normal)
                for a in range(STATES):
                    for b in range(a + 1):
                        informations[start, a, b] = informations[start, b, a] = normal[a, b]
                    # What only the hold fixes is reported as ten times less sure.
                    informations[start, a, a] -= 0.99 * (base[a, a] - prior.information[a, a])
                evidence, gain = _factored(normal), 0.0
                for a in range(STATES - 1, -1, -1):
                    gain += normal[STATES, a] ** 2 / 2
                    step[a] = -normal[STATES, a]
                    for b in range(a + 1, STATES):
                        step[a] -= normal[b, a] * step[b]
                    step[a] /= normal[a, a]
                for path in range(count):
                    evidence += logs[path, own[path]]
                evidences[start] = evidence - gain
                if not left or not math.isfinite(gain):
                    break
                reach = 2 * math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2) / distance
                for a in range(STATES):
                    x[a] += step[a] / max(1.0, reach, abs(step[HEADING]))
                if gain < _SETTLED and not changed:
                    break
        for path in range(count):
            if POINT <= own[path] < WALLS:
                _load(scene, path, x, v)
                v[STATES + ELEVATION] *= -1 if own[path] in (POINT_FLIPPED, WALL_FLIPPED) else 1
                for j in range(STATES):
                    v[STATES + j] += shifts[path, own[path], j]
                found = _bounce_point(v, scene.stds[path, ELEVATION] > 0)
                points[start, path, 0], points[start, path, 1], points[start, path, 2] = found[:3]
    return evidences, informations, points
