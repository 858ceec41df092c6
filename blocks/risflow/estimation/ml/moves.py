"""Steps from one local optimum to a better one. Each returns None if it finds none."""

import numpy as np

from risflow.estimation.ml import ring
from risflow.estimation.ml.problem import Fit, Problem, with_paths, without_paths
from risflow.kernels.ml import plane
from risflow.kernels.ml.errors import covariance, gain_variances
from risflow.kernels.ml.freed import freed_vectors
from risflow.kernels.ml.peaks import best_beams
from risflow.kernels.ml.refine import ARRIVAL, AZIMUTH, COLUMNS, DELAY, DOPPLER, REACH

ROUGH = 1e-3
_RING_PEAKS = 6


def _freed(problem: Problem, fit: Fit, of_line: bool) -> tuple[np.ndarray, np.ndarray]:
    blocks = plane.correlate(problem.residual(fit), *fit.factors[2:])
    return freed_vectors(fit.factors, fit.gains, blocks, problem.ridge, of_line)


def _is_better(problem: Problem, new: Fit, old: Fit) -> bool:
    return problem.score(new) < problem.score(old) - problem.noise - 1e-3 * problem.floor


def repick_arrivals(problem: Problem, fit: Fit, rough: float = ROUGH) -> Fit | None:
    """Solve for every path's response at the vehicle with no array model, and seek its angle again in that."""
    tables = problem.tables
    vectors, misfits = _freed(problem, fit, True)
    x = fit.x.copy()
    for path in np.flatnonzero(misfits > (tables.streams + 2) * problem.noise + 1e-3 * problem.floor):
        step = tables.vehicle.peaks(vectors[path : path + 1])[0, 0]
        at = 1 + COLUMNS * path + ARRIVAL
        if abs((step - x[at] + np.pi) % (2 * np.pi) - np.pi) * tables.apertures[ARRIVAL] > 0.3:
            x[at] = step
    if np.array_equal(x, fit.x):
        return None
    moved = problem.refine(x, fit.gains, rough=rough, free_ring=fit.gains.shape[1] > 1)
    return moved if _is_better(problem, moved, fit) else None


def repick_departures(problem: Problem, fit: Fit) -> Fit | None:
    """Solve for every path's response over the half slots with no ring model, and seek its direction again in that."""
    tables = problem.tables
    vectors, misfits = _freed(problem, fit, False)
    for path in np.argsort(-misfits)[:3]:
        if misfits[path] < (2 * tables.link.half_slots + 6) * problem.noise + 1e-3 * problem.floor:
            break
        for _, directions in ring.seats(tables, fit.x[0], vectors[path], 3)[:1]:
            at = 1 + COLUMNS * path + AZIMUTH
            if np.abs(directions[0] - fit.x[at : at + 2]).max() * tables.rim > 1:
                x = fit.x.copy()
                x[at : at + 2] = directions[0]
                moved = problem.refine(x, fit.gains, rough=ROUGH)
                if _is_better(problem, moved, fit):
                    return moved
    return None


def candidates(problem: Problem, fit: Fit) -> np.ndarray:
    """Paths that would explain much of the residual: rows of their unknowns and then that energy, best first."""
    tables, peaks = problem.tables, problem.plane_peaks(fit)
    # A peak that noise could have made need not be the right one.
    peaks = peaks[: 1 if problem.leftover(fit) else 3]
    found = [np.empty((0, COLUMNS + 1))]
    for peak, block in zip(peaks, problem.blocks(fit, peaks), strict=True):
        block = np.ascontiguousarray(block)
        directions = ring.departures(tables, fit.x[0], block, _RING_PEAKS)
        rows = np.empty((len(directions), COLUMNS + 1))
        rows[:, AZIMUTH : REACH + 1], rows[:, DELAY : DOPPLER + 1] = directions[:, :2], peak[:2]
        rows[:, ARRIVAL::COLUMNS] = best_beams(
            tables.arrays, tables.vehicle.table, tables.vehicle.grid, fit.x[0], directions, block
        )
        found.append(rows)
    rows = np.concatenate(found)
    return rows[np.argsort(-rows[:, COLUMNS])]


def add_path(problem: Problem, fit: Fit, *, forced: bool = False) -> Fit | None:
    """Seat one more path where the residual is strongest, if it pays its price or is `forced`."""
    proposed = candidates(problem, fit)
    if not len(proposed):
        return None
    leftover = problem.leftover(fit)
    if not (forced or leftover or proposed[0, COLUMNS] > 0.7 * problem.path_price):
        return None
    best = problem.refine(*with_paths(fit, proposed[:1, :COLUMNS]), rough=ROUGH)
    if fit.cost - best.cost < 0.8 * leftover:
        rivals = [row[None, :COLUMNS] for row in proposed[1:3] if row[COLUMNS] > 0.6 * proposed[0, COLUMNS]]
        tried = [problem.refine(*with_paths(fit, rows), rough=ROUGH) for rows in rivals]
        tried += _splits(problem, fit)
        best = min([best, *tried], key=problem.score)
    return best if forced or _is_better(problem, best, fit) else None


def _splits(problem: Problem, fit: Fit) -> list[Fit]:
    """The worst-fitting path as two. A close twin barely shows in the residual, as the first has absorbed most of it."""
    tables = problem.tables
    if not fit.size:
        return []
    vectors, misfits = _freed(problem, fit, False)
    column = REACH if tables.elevated else AZIMUTH
    found = []
    for path in np.argsort(-misfits)[:2]:
        rows = np.tile(fit.rows[path], (2, 1))
        rows[:, column] = np.clip(rows[:, column] + np.array([0.4, -0.4]) / tables.rim, *tables.bounds[column])
        x, gains = with_paths(fit, rows[1:])
        x[1 + COLUMNS * path : 1 + COLUMNS * (path + 1)] = rows[0]
        found.append(problem.refine(x, gains, rough=ROUGH))
    return found


def drop_path(problem: Problem, fit: Fit, price: float, *, forced: bool = False) -> Fit | None:
    """Take out a path that is not worth `price` once the others have moved to cover for it."""
    suspects = _dispensable(problem, fit, price)
    if forced and not suspects:
        suspects = np.argsort(fit.strengths)[:1].tolist()
    tried = []
    for path in suspects[:3]:
        tried.append(problem.refine(*without_paths(fit, [path]), rough=ROUGH))
        if tried[-1].cost < fit.cost + price:
            return tried[-1]
    return min(tried, key=problem.score) if forced else None


def _dispensable(problem: Problem, fit: Fit, price: float) -> list[int]:
    """The paths whose gains are so uncertain that the others might do without them, likeliest first."""
    spread = gain_variances(fit.coupling, fit.gram_inverse, covariance(fit.normal, problem.tables.ranges, problem.noise), problem.noise)
    evidence = abs(fit.gains[:, 0]) ** 2 / spread * problem.noise
    suspects = np.flatnonzero(evidence < 1.5 * price)
    return suspects[np.argsort(fit.strengths[suspects])].tolist()
