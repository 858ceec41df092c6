"""The second stage of every parameter search: Nelder-Mead from the best points of a coarse grid.

A response has S complex entries, held as 2S reals (real parts first). It is `modes` (2S, 2, I) summed against
cos(i·ω) and sin(i·ω) for i = 0..I−1. A point with one coordinate is ω. A point with two is the ring's wave vector
x·(cos ω, sin ω), and the terms are weighted by the Bessel functions J_i(x): the Jacobi-Anger expansion.
With no modes the response is the tone exp(j·i·ω) itself.
"""

import math

import numpy as np

from risflow.kernels.jit import kernel

_SIMPLEX_TOLERANCE_STEPS = 1e-6
_MAX_SIMPLEX_MOVES = 200
_SAME_PEAK_STEPS = 1.6


@kernel
def jacobi_anger_order(x: float, tolerance: float) -> int:
    """The order past which every J_i(x) is below `tolerance`, from the Airy decay beyond i = |x|."""
    return int(abs(x) + (-1.5 * math.log(tolerance)) ** (2 / 3) * (abs(x) / 2) ** (1 / 3)) + 4


@kernel
def bessel_series(x: float, tolerance: float, out: np.ndarray) -> int:
    """J_0(x), J_1(x), ... into `out` by Miller's downward recurrence. Returns how many are above the tolerance."""
    count = min(jacobi_anger_order(x, tolerance) + 1, len(out))
    step = 2 / math.copysign(max(abs(x), 1e-12), x)
    above, here, even_sum = 0.0, 1e-100, 0.0
    for i in range(count - 1, -1, -1):
        out[i] = here
        if i % 2 == 0:
            even_sum += here
        above, here = here, i * step * here - above
    scale = 1 / (2 * even_sum - out[0])
    for i in range(count):
        out[i] *= scale
    return count


@kernel
def bessel_table(x: np.ndarray, tolerance: float, out: np.ndarray) -> None:
    """`bessel_series` of each x into a row of `out`, which must start as zeros."""
    for row in range(len(x)):
        bessel_series(x[row], tolerance, out[row])


@kernel
def evaluate_response(
    modes: np.ndarray, point: np.ndarray, tolerance: float, work: np.ndarray, out: np.ndarray
) -> None:
    """The response at `point` into `out` (2S). `work` is (3, I)."""
    count = modes.shape[2]
    cosines, sines, bessels = work[0], work[1], work[2]
    angle = point[0]
    if len(point) == 2:
        angle = math.atan2(point[1], point[0])
        count = bessel_series(math.hypot(point[0], point[1]), tolerance, bessels)
    turn_re, turn_im, re, im = math.cos(angle), math.sin(angle), 1.0, 0.0
    for i in range(count):
        cosines[i], sines[i] = re, im
        re, im = re * turn_re - im * turn_im, re * turn_im + im * turn_re
    if len(point) == 2:
        for i in range(count):
            cosines[i] *= bessels[i]
            sines[i] *= bessels[i]
    if len(modes) == 0:
        for i in range(count):
            out[i], out[count + i] = cosines[i], sines[i]
    for row in range(len(modes)):
        with_cosine, with_sine, total = modes[row, 0], modes[row, 1], 0.0
        for i in range(count):
            total += with_cosine[i] * cosines[i] + with_sine[i] * sines[i]
        out[row] = total


@kernel
def _cost(point: np.ndarray, problem: tuple) -> float:
    """Minus the targets' energy along the response; outside the bounds, the nearest edge's plus a slope back in."""
    modes, targets, low, high, tolerance, inside, work, response = problem
    outside = 0.0
    for axis in range(len(point)):
        inside[axis] = min(max(point[axis], low), high)
        outside += abs(point[axis] - inside[axis])
    evaluate_response(modes, inside, tolerance, work, response)
    size = targets.shape[1]
    energy, matched = 1e-300, 0.0
    for i in range(2 * size):
        energy += response[i] * response[i]
    for target in range(len(targets)):
        inner = 0j
        for i in range(size):
            inner += targets[target, i] * complex(response[i], -response[size + i])
        matched += inner.real * inner.real + inner.imag * inner.imag
    return outside - matched / energy


@kernel
def _move(simplex: np.ndarray, worst: int, factor: float, into: int, problem: tuple) -> float:
    """Put row `into` on the line from the worst vertex through the others' centre, `factor` times past it."""
    axes = simplex.shape[1]
    for axis in range(axes):
        centre = -simplex[worst, axis]
        for vertex in range(axes + 1):
            centre += simplex[vertex, axis]
        centre /= axes
        simplex[into, axis] = centre + factor * (centre - simplex[worst, axis])
    return _cost(simplex[into], problem)


@kernel
def _nelder_mead(point: np.ndarray, step: float, problem: tuple) -> float:
    """Move `point` to the nearest minimum of the cost, and return that."""
    axes = len(point)
    reflected, other = axes + 1, axes + 2
    simplex, costs = np.empty((axes + 3, axes)), np.empty(axes + 1)
    for vertex in range(axes + 1):
        for axis in range(axes):
            simplex[vertex, axis] = point[axis] + (step / 2 if vertex == axis + 1 else 0.0)
        costs[vertex] = _cost(simplex[vertex], problem)
    best = 0
    for _ in range(_MAX_SIMPLEX_MOVES):
        worst, size = 0, 0.0
        for vertex in range(axes + 1):
            best = vertex if costs[vertex] < costs[best] else best
            worst = vertex if costs[vertex] >= costs[worst] else worst
        second_worst = costs[best]
        for vertex in range(axes + 1):
            if vertex != worst:
                second_worst = max(second_worst, costs[vertex])
            for axis in range(axes):
                size = max(size, abs(simplex[vertex, axis] - simplex[best, axis]))
        if size < _SIMPLEX_TOLERANCE_STEPS * step or costs[worst] == costs[best]:
            break
        taken, cost = reflected, _move(simplex, worst, 1.0, reflected, problem)
        if cost < costs[best]:
            expanded = _move(simplex, worst, 2.0, other, problem)
            if expanded < cost:
                taken, cost = other, expanded
        elif cost >= second_worst:
            bar = min(cost, costs[worst])
            taken, cost = other, _move(simplex, worst, 0.5 if cost < costs[worst] else -0.5, other, problem)
            if cost > bar:
                for vertex in range(axes + 1):
                    for axis in range(axes):
                        simplex[vertex, axis] = (simplex[vertex, axis] + simplex[best, axis]) / 2
                    costs[vertex] = _cost(simplex[vertex], problem)
                continue
        costs[worst] = cost
        for axis in range(axes):
            simplex[worst, axis] = simplex[taken, axis]
    for axis in range(axes):
        point[axis] = simplex[best, axis]
    return costs[best]


@kernel
def climb(
    scores: np.ndarray,
    points: np.ndarray,
    step: float,
    grid_loss: float,
    peaks: int,
    modes: np.ndarray,
    targets: np.ndarray,
    low: float,
    high: float,
    tolerance: float,
    out: np.ndarray,
) -> float:
    """Polish up to `peaks` peaks of a grid's `scores`, best first; the winner goes to `out`, its score is returned.

    A score is the share of the `targets` (T, S; unit energy in all) along the response. `points` is (P, 1 or 2), with
    neighbours in order, `step` apart. A peak may stand up to the share `grid_loss` above its best grid point.
    """
    size, axes = targets.shape[1], points.shape[1]
    point = np.empty(axes)
    problem = (modes, targets, low, high, tolerance, np.empty(axes), np.empty((3, modes.shape[2])), np.empty(2 * size))
    # No sidelobe reaches this: a random direction in S dimensions scores above x with the chance (1 − x)^(S−1).
    sure = max(0.99, 1 - (1e-6 / len(scores)) ** (1 / max(size - 2, 1)))
    candidates, count, floor, last = np.empty(len(scores), np.int32), 0, 0.0, len(scores) - 1
    for i in range(len(scores)):
        if scores[i] >= floor and scores[i] >= scores[max(i - 1, 0)] and scores[i] >= scores[min(i + 1, last)]:
            candidates[count] = i
            count += 1
            floor = max(floor, (1 - grid_loss) * scores[i])
    best = -1.0
    for _ in range(peaks):
        if count == 0 or best > sure:
            break
        start = candidates[0]
        for i in range(count):
            start = candidates[i] if scores[candidates[i]] > scores[start] else start
        if scores[start] < (1 - grid_loss) * best:
            break
        for axis in range(axes):
            point[axis] = points[start, axis]
        score = -_nelder_mead(point, step, problem)
        if score > best:
            best = score
            for axis in range(axes):
                out[axis] = min(max(point[axis], low), high)
        kept = 0
        for i in range(count):
            distance = 0.0
            for axis in range(axes):
                distance += (points[candidates[i], axis] - points[start, axis]) ** 2
            if distance > (_SAME_PEAK_STEPS * step) ** 2:
                candidates[kept] = candidates[i]
                kept += 1
        count = kept
    return best
