"""Steps from one local optimum to a better one. Each returns None if it finds none."""

import math
from operator import attrgetter

import numpy as np

from risflow.estimation.ml import ring
from risflow.estimation.ml.problem import Fit
from risflow.kernels.ml.detection import blocks_at
from risflow.kernels.ml.linearise import ARRIVAL, AZIMUTH, COLUMNS, REACH
from risflow.kernels.ml.peaks import best_seats, line_peak

ROUGH = 1e-3
_RING_PEAKS = 6
_STREAMS, _HALF_SLOTS = 0, 1
NO_PATHS = np.empty((0, COLUMNS))

score_of = attrgetter("score")


def _misfitting(fit: Fit, mode: int, noise_allowance: float) -> list[int]:
    """The paths that gain more from a free response in this mode than noise explains, the worst-fitting first."""
    level, misfits = noise_allowance * fit.problem.noise + 1e-3 * fit.problem.floor, fit.remains.misfits[mode].tolist()
    return sorted((path for path in range(fit.size) if misfits[path] > level), key=misfits.__getitem__, reverse=True)


def repick_arrivals(fit: Fit, rough: float = ROUGH, ringless: float = 0.0) -> Fit | None:
    """Solve for every path's response at the vehicle with no array model, and seek its angle again in that."""
    tables, x = fit.problem.tables, None
    for path in _misfitting(fit, _STREAMS, tables.streams + 2):
        step, at = line_peak(tables.vehicle, fit.remains.over_streams[path : path + 1])[0], 1 + COLUMNS * path + ARRIVAL
        if abs(math.remainder(step - fit.x.item(at), 2 * math.pi)) * tables.space.apertures.item(ARRIVAL) > 0.3:
            x = fit.x.copy() if x is None else x
            x[at] = step
    if x is None:
        return None
    moved = fit.problem.refine(x, fit.gains, rough=rough, ringless=ringless)
    return moved if moved.beats(fit) else None


def repick_departures(fit: Fit) -> Fit | None:
    """Solve for every path's response over the half slots with no ring model, and seek its direction again in that."""
    tables = fit.problem.tables
    paths = _misfitting(fit, _HALF_SLOTS, 2 * tables.half_slots + 6)[:3]
    seats = ring.seats(tables, fit.x.item(0), fit.remains.over_half_slots[paths], twins=False) if paths else []
    for path, (_, (direction,)) in zip(paths, seats, strict=True):
        at = 1 + COLUMNS * path + AZIMUTH
        if math.dist(direction, fit.x[at : at + 2]) * tables.space.rim > 1:
            x = fit.x.copy()
            x[at : at + 2] = direction
            moved = fit.problem.refine(x, fit.gains, rough=ROUGH)
            if moved.beats(fit):
                return moved
    return None


def _candidates(fit: Fit, forced: bool) -> list[tuple[float, list[float]]]:
    """Paths that would explain much of the residual, as that energy and their unknowns, the best first."""
    tables, arrival_rad = fit.problem.tables, fit.x.item(0)
    hint = 0.0 if forced else tables.hint_threshold * fit.problem.noise
    # A peak that noise could have made need not be the right one.
    peaks = [peak for peak in fit.peaks.tolist()[: 1 if fit.leftover else None] if peak[2] > hint]
    if not peaks:
        return []
    blocks = blocks_at(fit.remains.residual, fit.peaks[: len(peaks)], tables.streams, tables.half_slots)
    found = best_seats(tables.ring, tables.departures(arrival_rad), tables.vehicle[1], arrival_rad, blocks, _RING_PEAKS)
    seats = zip(peaks, found.tolist(), strict=True)
    return sorted(((row[3], [*row[:3], *peak[:2]]) for peak, rows in seats for row in rows if row[3]), reverse=True)


def add_path(fit: Fit, *, forced: bool = False) -> Fit | None:
    """Seat one more path where the residual is strongest, if it pays its price or is `forced`."""
    problem, proposed = fit.problem, _candidates(fit, forced)
    if not (proposed and (forced or fit.leftover or proposed[0][0] > 0.7 * problem.path_price)):
        return None

    def joined(row: list[float]) -> Fit:
        return problem.refine(*fit.with_paths(np.array([row])), rough=ROUGH)

    best = joined(proposed[0][1])
    if fit.cost - best.cost < 0.8 * fit.leftover:
        rivals = [joined(row) for energy, row in proposed[1:3] if energy > 0.6 * proposed[0][0]]
        best = min([best, *rivals, *_splits(fit)], key=score_of)
    return best if forced or best.beats(fit) else None


def _splits(fit: Fit) -> list[Fit]:
    """The worst-fitting paths as two. A close twin barely shows in the residual: the first has absorbed most of it."""
    space, found = fit.problem.space, []
    column = REACH if space.elevated else AZIMUTH
    for path in _misfitting(fit, _HALF_SLOTS, 0.0)[:2]:
        rows = np.tile(fit.rows[path], (2, 1))
        rows[:, column] = np.clip(rows[:, column] + np.array([0.4, -0.4]) / space.rim, *space.bounds[column, :2])
        found.append(fit.problem.refine(*fit.replacing([path], rows), rough=ROUGH))
    return found


def drop_path(fit: Fit, price: float, *, forced: bool = False) -> Fit | None:
    """Take out a path that is not worth `price` once the others have moved to cover for it."""
    suspects = _dispensable(fit, price)
    if forced and not suspects:
        suspects = [int(np.argmin(fit.strengths))]
    tried = []
    for path in suspects[:3]:
        tried.append(fit.problem.refine(*fit.replacing([path], NO_PATHS), rough=ROUGH))
        if tried[-1].cost < fit.cost + price:
            return tried[-1]
    return min(tried, key=score_of) if forced else None


def _dispensable(fit: Fit, price: float) -> list[int]:
    """The paths whose gains are so uncertain that the others might do without them, likeliest first."""
    noise, gains = fit.problem.noise, fit.gains.ravel().tolist()
    variances = fit.uncertainty[1].tolist()
    suspects = [path for path in range(fit.size) if abs(gains[path]) ** 2 * noise < 1.5 * price * variances[path]]
    return sorted(suspects, key=fit.strengths.__getitem__) if suspects else []
