"""A start from nothing: the strong paths without the ring, then their places on it.

The ring has the narrowest lobes and the most false peaks. So it is first left out: each path gets a free gain in every
half slot. Those gains are its ring response, clean of the other paths, and only then searched.
"""

from collections.abc import Iterator

import numpy as np

from risflow.estimation.ml import moves, ring
from risflow.estimation.ml.problem import Fit, Problem, with_paths
from risflow.kernels.ml.refine import ARRIVAL, AZIMUTH, COLUMNS, DELAY, DOPPLER, REACH

_MAX_OUTLINED = 8
_ENOUGH_SHARE = 0.01  # of the signal, left unexplained
_ABOVE_SIDELOBES = 0.12  # of the highest peak; a plane's first sidelobe has 0.05
_ROUGH = 0.05
_SEATS = 4
_ARRIVALS = 12
_LEAST_SEATED_SHARE = 0.75


def outline(problem: Problem) -> Fit:
    """The strong paths' delays, Dopplers and arrivals at the vehicle."""
    tables = problem.tables
    fit = problem.empty(0.0, tables.link.half_slots)
    while fit.size < _MAX_OUTLINED and (fit.size == 0 or problem.excess(fit) > _ENOUGH_SHARE * problem.signal):
        peaks = problem.plane_peaks(fit)
        if len(peaks) == 0 or (fit.size and not problem.leftover(fit)):
            break
        clear = np.count_nonzero(peaks[:, 2] > problem.plane_level + _ABOVE_SIDELOBES * peaks[0, 2])
        peaks = peaks[: min(max(clear, 1), _MAX_OUTLINED - fit.size)]
        rows = np.zeros((len(peaks), COLUMNS))
        rows[:, DELAY : DOPPLER + 1] = peaks[:, :2]
        rows[:, ARRIVAL] = [tables.vehicle.peaks(block.T.copy())[0, 0] for block in problem.blocks(fit, peaks)]
        fit = problem.refine(*with_paths(fit, rows), rough=_ROUGH, free_ring=True)
        if fit.size > 1:
            fit = moves.repick_arrivals(problem, fit, _ROUGH) or fit
    return fit


def starts(problem: Problem) -> Iterator[Fit]:
    """Fits of the strong paths, one for each RIS arrival angle that could be right, the likeliest first."""
    tables, sketch = problem.tables, outline(problem)
    surveyed = tables.settings.ris_aoa_rad
    if sketch.size == 0:
        yield problem.empty(tables.ranges[COLUMNS].mean())
    elif surveyed is not None:
        yield seated(problem, sketch, surveyed)
    else:
        tried: list[float] = []
        for arrival_rad in _arrival_angles(problem, sketch):
            if all(abs(arrival_rad - other) * tables.rim > 0.5 for other in tried):
                tried.append(arrival_rad)
                yield seated(problem, sketch, arrival_rad)


def _arrival_angles(problem: Problem, sketch: Fit) -> Iterator[float]:
    """Proposed by each strong path in turn, and ranked by how well the others then find a departure."""
    tables, strengths = problem.tables, sketch.strengths
    weighted = sketch.gains * np.sqrt(strengths / ((abs(sketch.gains) ** 2).sum(axis=1) + 1e-300))[:, None]

    def explained(arrival_rad: float) -> float:
        return sum(seat[0] for vector in weighted for seat in ring.seats(tables, arrival_rad, vector, 2)[:1])

    candidates: list[float] = []
    for path in np.argsort(-strengths)[:3]:
        found = ring.arrivals(tables, weighted[path], _ARRIVALS)
        if len(found) == 1:
            yield found[0][1]
        else:
            candidates += [angle for _, angle in found[:3]]
    yield from sorted(candidates, key=explained, reverse=True)[:3]
    if not candidates:
        yield tables.ranges[COLUMNS].mean()


def seated(problem: Problem, sketch: Fit, arrival_rad: float) -> Fit:
    """Give each outlined path its direction at the RIS. One that fits no direction is left for the later search."""
    tables = problem.tables
    rows, strengths = [], sketch.strengths
    for row, vector, strength in zip(sketch.rows, sketch.gains, strengths, strict=True):
        energy = float(np.vdot(vector, vector).real)
        found = ring.seats(tables, arrival_rad, vector, _SEATS)[:1]
        if tables.elevated and found and found[0][0] < 0.99 * energy:
            twins = ring.twin_seats(tables, arrival_rad, vector, 2 * _SEATS)[:1]
            if twins and energy - twins[0][0] < 0.3 * (energy - found[0][0]):
                found = twins
        if found and (found[0][0] > _LEAST_SEATED_SHARE * energy or strength == strengths.max()):
            placed = np.tile(row, (len(found[0][1]), 1))
            placed[:, AZIMUTH : REACH + 1] = found[0][1]
            rows.append(placed.ravel())
    x = np.concatenate([[arrival_rad], *rows])
    return problem.refine(x, np.zeros((len(x) // COLUMNS, 1), complex), rough=moves.ROUGH)
