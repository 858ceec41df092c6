"""One fit of the vehicle's place, clock and heading to all paths.

Each path takes the kind of routes.py that gives the greatest evidence beside the others, and Gauss-Newton steps follow.
"""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels.jit import helper, kernel
from risflow.kernels.routes import (
    DIRECT,
    HEADING,
    KINDS,
    OTHER,
    POINT,
    STATES,
    WALLS,
    Scene,
    put_bounce_point,
    weigh,
    wrapped,
)

_SETTLED = 1e-2  # nats that a step must gain


class Prior(NamedTuple):
    """A Gaussian one of the state."""

    mean: np.ndarray
    information: np.ndarray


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
                wrapped(miss_a, math.tau) if a == HEADING else miss_a,
                wrapped(miss_b, math.tau) if b == HEADING else miss_b,
            )
            out[a, b] = prior.information[a, b]
            out[STATES, a] += prior.information[a, b] * miss_b
            out[STATES, STATES] += miss_a * prior.information[a, b] * miss_b
        out[a, a] = out[a, a] or (1.0 if a == HEADING else 1 / distance**2)


@helper
def _log_density_of_place(prior: Prior, x: np.ndarray, spread: float) -> float:
    """Along each axis without a prior, the place is anywhere in the surroundings, and less likely beyond them. The
    detours are of the order of its distance, which counts once and not for each path."""
    distance, total = math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2), 0.0
    for axis in range(3):
        total -= 0.0 if prior.information[axis, axis] else math.log(distance + spread)
    return total + (math.log(distance * spread / (distance + spread) ** 2) if spread else 0.0)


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
    points, shifts, step = np.zeros((len(states), count, 3)), np.empty((count, KINDS, STATES)), np.empty(STATES)
    normals, logs = np.empty((count, KINDS, size, size)), np.empty((count, KINDS))
    base, normal = np.empty((size, size)), np.empty((size, size))
    for start in range(len(states)):
        x, own = states[start], kinds[start]
        for blur in blurs:
            for left in range(steps, -1, -1):
                distance = math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
                _base(prior, x, distance, base)
                for path in range(count):
                    weigh(scene, path, x, blur, normals[path], logs[path], shifts[path])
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
        evidences[start] += _log_density_of_place(prior, x, scene.spread_m)
        for path in range(count):
            if POINT <= own[path] < WALLS:
                put_bounce_point(scene, path, own[path], x, shifts[path, own[path]], points[start, path])
    return evidences, informations, points
