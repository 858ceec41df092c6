"""Find the directions at the RIS that explain the paths' responses over the half slots.

With a survey, each path needs only a search over its own departure. Without one, a strong path first proposes the BS's
direction, which all paths share.
"""

import math
from collections.abc import Iterator

import numpy as np

from risflow.estimation.priors import DISTINCT_RAD, LEFT_SHARE, RIVALS, ROUGH_SHARE, WAVE_PEAKS
from risflow.estimation.search.tables import Tables
from risflow.kernels.direct import direct
from risflow.kernels.ml.departures import SHARE, best_departures
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, DOPPLER
from risflow.kernels.ml.wave_vectors import Thoroughness, arrivals

AS_ON_THE_GRID, ALWAYS_POLISHED = 0.0, 2.0  # as `sure`

_best_departures = direct(best_departures)
_arrivals = direct(arrivals)


def share_by_chance(tables: Tables, points: float, rate: float) -> float:
    """The share of a random response that the best of so many directions explains at this rate. One direction takes
    more than s of N values with probability (1 − s)^(N − 1)."""
    return 1 - (rate / points) ** (1 / (tables.live_half_slots - 1)) if tables.live_half_slots > 1 else math.inf


def sure_share(tables: Tables, points: float) -> float:
    """A false peak above it ends a search, and so must be rarer than one that later moves can undo."""
    return share_by_chance(tables, points, tables.space.settings.false_alarm_rate**2)


def departures(
    tables: Tables,
    bs_row: np.ndarray,
    paths: np.ndarray,
    vectors: np.ndarray,
    *,
    pairs: bool = False,
    sure: float | None = None,
) -> np.ndarray:
    """`paths` with the directions that explain `vectors`; see `best_departures`. `pairs` needs a free elevation."""
    sure = sure_share(tables, tables.space.departure_points) if sure is None else sure
    return _best_departures(
        tables.finder, tables.departures(bs_row), bs_row, paths, vectors, sure, pairs and tables.space.elevated
    )


def bs_rows(
    tables: Tables, known: np.ndarray, paths: np.ndarray, vectors: np.ndarray, strengths: list[float]
) -> Iterator[np.ndarray]:
    """The first BS path with each direction that could be right, the likeliest first. `known` is what is known of
    it."""
    space = tables.space
    tried: list[float] = []
    if not space.seeks_bs:
        yield known
        return

    def ranked(rows: list[np.ndarray], sure: float | None = None) -> list[np.ndarray]:
        """By how much of all paths they explain; near ties keep their order."""
        shares = (departures(tables, row, paths, vectors, sure=sure)[:, SHARE] for row in rows)
        explained = [round(np.average(each, weights=np.add(strengths, 1e-300)) / ROUGH_SHARE) for each in shares]
        return [rows[n] for n in sorted(range(len(rows)), key=lambda n: -explained[n])]

    def with_direction(direction: np.ndarray) -> np.ndarray:
        row = known.copy()
        row[AZIMUTH : AZIMUTH + len(direction)] = direction
        return row

    def proposals() -> Iterator[np.ndarray]:
        candidates: list[np.ndarray] = []
        if not space.has_wave_grid:
            candidates = ranked(list(map(with_direction, space.arrivals_to_scan()[:, None])), AS_ON_THE_GRID)[
                : 2 * RIVALS
            ]
        for quick in (True, False) if space.has_wave_grid else ():
            for path in sorted(range(len(paths)), key=strengths.__getitem__, reverse=True)[:RIVALS]:
                found, sure = _from_wave_vectors(tables, vectors[path : path + 1], paths.item(path, DOPPLER), quick)
                rows = [with_direction(row[AZIMUTH : CURVATURE + 1]) for row in found[:RIVALS] if sure or not quick]
                if sure:
                    yield rows[0] if len(rows) == 1 else ranked(rows)[0]
                else:
                    candidates += rows
        yield from ranked(candidates)[:RIVALS] or [known]

    for row in proposals():
        if all(abs(row[AZIMUTH] - other) * space.ris.azimuth_aperture > DISTINCT_RAD for other in tried):
            tried.append(row[AZIMUTH])
            yield row


def _from_wave_vectors(tables: Tables, vector: np.ndarray, doppler_hz: float, quick: bool) -> tuple[np.ndarray, bool]:
    """BS paths from which some departure explains one response, the likeliest first, and whether the first is sure.

    The `quick` search leaves the map unnormalised, which costs an N_st-th as much; the true peak is most often still
    among the highest.
    """
    space = tables.space
    weights, sure = space.allowed_waves if quick else tables.wave_weights, sure_share(tables, space.allowed_waves.size)
    effort = Thoroughness(WAVE_PEAKS, 1 - LEFT_SHARE if quick else 0.5, sure)
    found = _arrivals(tables.finder, space.wave_grid, weights, space.legs[quick], vector, doppler_hz, effort)
    found = found[np.argsort(-found[:, SHARE])] if len(found) > 1 else found
    return found[:, :COLUMNS], len(found) > 0 and found.item(SHARE) > sure
