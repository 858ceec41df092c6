"""The second stage of every parameter search: Nelder-Mead from the best points of a coarse grid.

A response has S complex entries, held as 2S reals (real parts first). It is `modes` (2S, 2, I) summed against
cos(i·ω) and sin(i·ω) for i = 0..I−1. A point with one coordinate is ω. A point with two is the ring's wave vector
x·(cos ω, sin ω), and the terms are weighted by the Bessel functions J_i(x): the Jacobi-Anger expansion.
With no modes the response is the tone exp(j·i·ω) itself.
"""

import math

import numpy as np

from risflow.kernels.jit import helper, kernel

# A simplex ends at this size times the root of the unmatched share: a tenth of the error that noise causes.
_SIMPLEX_STEPS = 0.08
FINEST_STEPS = 2e-6
_LANES = 16
WHOLE_VECTORS = 32  # sums over a multiple of this many terms leave no slow remainder
_MAX_SIMPLEX_MOVES = 200
_SAME_PEAK_STEPS = 1.6


@kernel
def jacobi_anger_order(x: float, tolerance: float) -> int:
    """The order past which every J_i(x) is below `tolerance`, from the Airy decay beyond i = |x|."""
    return int(abs(x) + (-1.5 * math.log(tolerance)) ** (2 / 3) * (abs(x) / 2) ** (1 / 3)) + 4


@helper
def bessel_series(x: float, tolerance: float, out: np.ndarray) -> int:
    """J_0(x), J_1(x), ... into `out` by Miller's downward recurrence. Returns how many are above the tolerance."""
    count = min(jacobi_anger_order(x, tolerance) + 1, len(out))
    step = 2 / math.copysign(max(abs(x), 1e-12), x)
    above, here, factor, even_sum = 0.0, 1e-100, count * step, 0.0
    for i in range(count):
        out[np.uint64(count - 1 - i)] = here
        factor -= step
        above, here = here, factor * here - above
    for i in range((count + 1) // 2):
        even_sum += out[2 * i]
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
    modes: np.ndarray, point: np.ndarray, tolerance: float, work: np.ndarray, terms: np.ndarray, out: np.ndarray
) -> None:
    """The response at `point` into `out` (2S). `work` (3, I) and `terms` (2, I; float32, as `modes`) are scratch."""
    count, angle = modes.shape[2], point[0]
    if len(point) == 2:
        angle = math.atan2(point[1], point[0])
        count = bessel_series(math.hypot(point[0], point[1]), tolerance, work[2])
    turn_re, turn_im, re, im = math.cos(angle), math.sin(angle), 1.0, 0.0
    for i in range(min(count, _LANES)):
        work[0, i], work[1, i] = re, im
        re, im = re * turn_re - im * turn_im, re * turn_im + im * turn_re
    # Each phasor follows from one that lies far enough back for several to be made at once.
    for i in range(count - _LANES):
        cosine, sine = work[0, i], work[1, i]
        work[0, i + _LANES], work[1, i + _LANES] = cosine * re - sine * im, cosine * im + sine * re
    for i in range(count):
        weight = work[2, i] if len(point) == 2 else 1.0
        terms[0, i], terms[1, i] = work[0, i] * weight, work[1, i] * weight
    if len(modes) == 0:
        for i in range(count):
            out[i], out[count + i] = work[0, i], work[1, i]
    padded, half = min(-(-count // WHOLE_VECTORS) * WHOLE_VECTORS, modes.shape[2]), len(modes) // 2
    for i in range(count, padded):
        terms[0, i] = terms[1, i] = 0
    for row in range(half):
        real, imag = np.float32(0), np.float32(0)
        for i in range(padded):
            real += modes[row, 0, i] * terms[0, i] + modes[row, 1, i] * terms[1, i]
            imag += modes[half + row, 0, i] * terms[0, i] + modes[half + row, 1, i] * terms[1, i]
        out[row], out[half + row] = real, imag


@helper
def _problem(modes: np.ndarray, targets: np.ndarray, axes: int, low: float, high: float, tolerance: float) -> tuple:
    count = modes.shape[2]
    scratch = np.empty(axes), np.empty((3, count)), np.empty((2, count), np.float32), np.empty(2 * targets.shape[1])
    return modes, targets, low, high, tolerance, scratch


@helper
def _cost(point: np.ndarray, problem: tuple) -> float:
    """Minus the targets' energy along the response; outside the bounds, the nearest edge's plus a slope back in."""
    modes, targets, low, high, tolerance, (inside, work, terms, response) = problem
    outside = 0.0
    for axis in range(len(point)):
        inside[axis] = min(max(point[axis], low), high)
        outside += abs(point[axis] - inside[axis])
    evaluate_response(modes, inside, tolerance, work, terms, response)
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


@helper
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


@helper
def _nelder_mead(point: np.ndarray, step: float, first_steps: float, finest_steps: float, problem: tuple) -> float:
    """Move `point` to the nearest minimum of the cost, and return that."""
    axes = len(point)
    reflected, other = axes + 1, axes + 2
    simplex, costs = np.empty((axes + 3, axes)), np.empty(axes + 1)
    for vertex in range(axes + 1):
        for axis in range(axes):
            simplex[vertex, axis] = point[axis] + (step * first_steps if vertex == axis + 1 else 0.0)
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
        enough = max(_SIMPLEX_STEPS * math.sqrt(max(1 + costs[best], 0.0)), finest_steps)
        if size < enough * step:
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


@helper
def _candidates(inner: np.ndarray, grid_loss: float, scores: np.ndarray, out: np.ndarray) -> int:
    """Score the grid, and list its local maxima that are high enough to hide the best peak."""
    last = len(scores) - 1
    for i in range(last + 1):
        scores[i] = 0
    for group in range(len(inner)):
        for i in range(last + 1):
            scores[i] += inner[group, i].real * inner[group, i].real + inner[group, i].imag * inner[group, i].imag
    count, floor = 0, np.float32(0)
    for i in range(last + 1):
        if scores[i] >= floor and scores[i] >= scores[max(i - 1, 0)] and scores[i] >= scores[min(i + 1, last)]:
            out[count] = i
            count += 1
            floor = max(floor, np.float32(1 - grid_loss) * scores[i])
    return count


@helper
def _sure_share(size: int, points: int) -> float:
    """No sidelobe reaches this: a random direction in S dimensions scores above x with the chance (1 − x)^(S−1)."""
    return max(0.99, 1 - (1e-6 / points) ** (1 / max(size - 2, 1)))


@kernel
def climb(
    inner: np.ndarray, points: np.ndarray, modes: np.ndarray, targets: np.ndarray, search: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """For each of T sets of `targets` (T, G, S; unit energy in a set) the best point, and the share that it matches.

    `inner` (T, G, P) holds the targets' inner products with the unit responses at the grid's `points` (P, 1 or 2),
    whose neighbours are in order. `search` is (the grid's step, the share by which a peak may stand above its best
    grid point, the most peaks to polish, the low bound, the high bound, the tolerance of the Bessel series, the
    least simplex in steps).
    """
    step, grid_loss, peaks, low, high, tolerance, finest_steps = search
    axes = points.shape[1]
    found, shares, point = np.zeros((len(targets), axes)), np.zeros(len(targets)), np.empty(axes)
    scores, candidates = np.empty(len(points), np.float32), np.empty(len(points), np.int32)
    sure = _sure_share(targets.shape[2], len(points))
    for target in range(len(targets)):
        problem = _problem(modes, targets[target], axes, low, high, tolerance)
        count, best = _candidates(inner[target], grid_loss, scores, candidates), -1.0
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
            score = -_nelder_mead(point, step, np.float64(0.5), finest_steps, problem)
            if score > best:
                best = score
                for axis in range(axes):
                    found[target, axis] = min(max(point[axis], low), high)
            kept = 0
            for i in range(count):
                distance = 0.0
                for axis in range(axes):
                    distance += (points[candidates[i], axis] - points[start, axis]) ** 2
                if distance > (_SAME_PEAK_STEPS * step) ** 2:
                    candidates[kept] = candidates[i]
                    kept += 1
            count = kept
        shares[target] = best
    return found, shares


@kernel
def climb_again(
    starts: np.ndarray, grid_points: int, modes: np.ndarray, targets: np.ndarray, search: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """As `climb`, but each from the best of `starts`, the peaks of similar targets. It gives no point at all unless
    every one is sure to be the best of a grid of so many points."""
    step, _, _, low, high, tolerance, finest_steps = search
    found, shares = np.empty((len(targets), starts.shape[1])), np.zeros(len(targets))
    sure = _sure_share(targets.shape[2], grid_points)
    if not len(starts):
        return found[:0], shares[:0]
    for target in range(len(targets)):
        problem = _problem(modes, targets[target], starts.shape[1], low, high, tolerance)
        point, best = found[target], -1.0
        for n in range(len(starts)):
            start = starts[(target + n) % len(starts)]
            score = -_cost(start, problem)
            if score > best:
                best = score
                for axis in range(len(point)):
                    point[axis] = start[axis]
            if best > sure:
                break
        # What the start leaves unmatched is about the square of its distance from the peak.
        shares[target] = -_nelder_mead(point, step, math.sqrt(max(1 - best, 0.0)) + finest_steps, finest_steps, problem)
        if not shares[target] > sure:
            return found[:0], shares[:0]
        for axis in range(len(point)):
            point[axis] = min(max(point[axis], low), high)
    return found, shares
