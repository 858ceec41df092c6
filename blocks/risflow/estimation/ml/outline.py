"""A start from nothing: the strong paths without the ring, then their places on it.

The ring has the narrowest lobes and the most false peaks. So it is first left out: each path gets a free gain in every
half slot. Those gains are its ring response, clean of the other paths, and only then searched.
"""

from collections.abc import Iterator

import numpy as np

from risflow.estimation.ml import moves, ring
from risflow.estimation.ml.problem import Fit, Problem
from risflow.kernels.ml.detection import clear_paths, plane_peaks
from risflow.kernels.ml.linearise import AZIMUTH, COLUMNS, REACH

_MAX_OUTLINED = 8
_ENOUGH_SHARE = 0.01  # of the signal, left unexplained
_SLACK_SHARE = 0.01  # of the weakest path
_PEAKS = 24
_ROUGH = 0.05
_LEAST_SEATED_SHARE = 0.75


def outline(problem: Problem) -> Fit | None:
    """The strong paths' delays, Dopplers and arrivals at the vehicle."""
    tables, data, fit = problem.tables, problem.data, None
    while True:
        peaks = plane_peaks(data, problem.space.plane, _PEAKS)
        if not len(peaks) or (fit and peaks.item(2) < problem.plane_level):
            return fit
        room = _MAX_OUTLINED - (fit.size if fit else 0)
        rows, weakest = clear_paths(data, peaks, problem.plane_level, room, tables.vehicle, tables.half_slots)
        start = (
            fit.with_paths(rows) if fit else (np.append(0.0, rows), np.zeros((len(rows), tables.half_slots), complex))
        )
        fit = problem.refine(*start, rough=_ROUGH, ringless=_SLACK_SHARE * weakest)
        if fit.size > 1:
            fit = moves.repick_arrivals(fit, _ROUGH, _SLACK_SHARE * weakest) or fit
        if fit.size >= _MAX_OUTLINED or fit.excess < max(_ENOUGH_SHARE * problem.signal, problem.excess_std):
            return fit
        data = fit.remains.residual


def starts(problem: Problem) -> Iterator[Fit]:
    """Fits of the strong paths, one for each RIS arrival angle that could be right, the likeliest first."""
    space, sketch = problem.space, outline(problem)
    if sketch is None:
        yield problem.refine(np.array([sum(space.arrival_range) / 2]), np.empty((0, 1), complex))
    elif space.settings.ris_aoa_rad is not None:
        yield seated(sketch, space.settings.ris_aoa_rad)
    else:
        tried: list[float] = []
        for arrival_rad in _arrival_angles(sketch):
            if all(abs(arrival_rad - other) * space.rim > 0.5 for other in tried):
                tried.append(arrival_rad)
                yield seated(sketch, arrival_rad)


def _arrival_angles(sketch: Fit) -> Iterator[float]:
    """Proposed by each strong path in turn, and ranked by how well the others then find a departure."""
    tables, strengths = sketch.problem.tables, sketch.strengths

    def explained(arrival_rad: float) -> float:
        seats = ring.seats(tables, arrival_rad, sketch.gains, twins=False)
        return sum(strength * share for strength, (share, _) in zip(strengths, seats, strict=True))

    candidates: list[float] = []
    for quick in (True, False):
        for path in sorted(range(sketch.size), key=strengths.__getitem__, reverse=True)[:3]:
            found = ring.arrivals(tables, ring.unit(sketch.gains[path]), quick=quick)
            if len(found) == 1:
                yield found[0]
            elif found and quick:
                yield max(found, key=explained)
            else:
                candidates += found[:4]
    yield from sorted(candidates, key=explained, reverse=True)[:3]
    if not candidates:
        yield sum(tables.space.arrival_range) / 2


def seated(sketch: Fit, arrival_rad: float) -> Fit:
    """Give each outlined path its direction at the RIS. One that fits no direction is left for the later search."""
    problem, x = sketch.problem, [arrival_rad]
    seats = ring.seats(problem.tables, arrival_rad, sketch.gains, twins=True)
    for path, (row, (share, directions)) in enumerate(zip(sketch.rows.tolist(), seats, strict=True)):
        if share > _LEAST_SEATED_SHARE or path == np.argmax(sketch.strengths):
            for azimuth, reach in directions:
                row[AZIMUTH], row[REACH] = azimuth, reach
                x += row
    return problem.refine(np.array(x), np.zeros((len(x) // COLUMNS, 1), complex), rough=moves.ROUGH)
