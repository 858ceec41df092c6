"""Steps from one local optimum to another. They go by the evidence in white noise, and return None if it is against
them. order.py weighs where they lead."""

import math

import numpy as np

from risflow.estimation.ml.covariance import pays
from risflow.estimation.ml.refine import NO_PATHS, Fit, Problem, Start
from risflow.estimation.priors import DISTINCT_RAD, GRID_STEP_RAD, LEFT_SHARE, RIVALS, SIGMAS
from risflow.estimation.search.directions import departures, sure_share
from risflow.kernels.direct import direct
from risflow.kernels.ml.departures import paths_in_block
from risflow.kernels.ml.detection import PLANE_DELAY, PLANE_DOPPLER, PLANE_ENERGY, blocks_at
from risflow.kernels.ml.directions import PEAK_ENERGY
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, DELAY, DOPPLER, ELEVATION, TERMINAL, VALUE, VEHICLE_PATH
from risflow.kernels.ml.remains import Unstructured

_paths_in_block = direct(paths_in_block)
_blocks_at = direct(blocks_at)


def path_limit(problem: Problem) -> int:
    """A fixed count gets spares while the search lasts: a wrong path is best undone once the right one is there."""
    settings = problem.space.settings
    return min(settings.max_paths if settings.paths == "auto" else settings.paths + RIVALS, problem.space.most_paths)


def is_dense(fit: Fit) -> bool:
    """Whether the residual is more than `max_paths` ever weaker paths could explain. That is left to the dense part."""
    problem = fit.problem
    excess = fit.remains.first_energy - problem.noise * problem.tables.size - problem.least_excess
    return excess > 0 and fit.highest_peak * max(problem.space.settings.max_paths, path_limit(problem)) / 2 < excess


def _worst_first(fit: Fit, factor: Unstructured) -> list[tuple[float, int]]:
    """What each path gains from an unstructured factor, in noise variances."""
    return sorted(zip((factor.gained / fit.problem.resolution).tolist(), range(fit.size), strict=True), reverse=True)


def _movable(fit: Fit, factor: Unstructured) -> list[tuple[float, int]]:
    """Of those, the paths that no prediction has borne out: they alone may sit on a false peak."""
    if fit.problem.prediction is None:
        return _worst_first(fit, factor)
    witnessed = fit.problem.witnessed(fit.paths)
    return [(gained, path) for gained, path in _worst_first(fit, factor) if not witnessed[path]]


def new_vehicle_angles(fit: Fit) -> Start | None:
    """Solve for every path's response at the vehicle with no array model, and seek its angle again in that."""
    tables, start, streams = fit.problem.tables, None, fit.remains.streams
    for gained, path in _movable(fit, streams):
        if gained < tables.freedom[1] + SIGMAS:
            break
        angle = tables.vehicle_angle(streams.vectors[path : path + 1])
        if abs(angle - fit.paths.item(path, TERMINAL)) * tables.space.vehicle.azimuth_aperture > DISTINCT_RAD:
            start = start or fit.start
            start.rows[fit.bs_paths + path, TERMINAL] = angle
    return start


def _is_on_its_peak(fit: Fit, path: int) -> bool:
    """Whether its direction explains so much of its unstructured response that no other could do better: more than
    a false peak would, and more than a point half a step of the grid away."""
    tables, vector, atoms = fit.problem.tables, fit.remains.half_slots.vectors[path], fit.refined.factors.half_slots
    own = atoms[path * len(atoms) // fit.size, VALUE]
    least = max(sure_share(tables, tables.space.departure_points), 1 - (GRID_STEP_RAD / 2) ** 2)
    return bool(abs(np.vdot(own, vector)) ** 2 > least * (np.vdot(own, own) * np.vdot(vector, vector)).real)


def reseat(fit: Fit) -> Fit | None:
    """Move a path to the peak that its unstructured response points to, at the vehicle or else at the RIS."""
    problem, tables, space, half_slots = fit.problem, fit.problem.tables, fit.problem.space, fit.remains.half_slots
    if (start := new_vehicle_angles(fit)) and (moved := problem.refine(start, to_beat=fit.cost)).beats(fit):
        return moved
    for gained, path in _movable(fit, half_slots)[:RIVALS]:
        if not pays(gained, tables.freedom[0], space.known_threshold):
            break
        if _is_on_its_peak(fit, path):
            continue
        old = fit.paths[path : path + 1]
        new = departures(tables, fit.rows[0], old, half_slots.vectors[path : path + 1])[0, :COLUMNS]
        if np.linalg.norm(space.gaps(new, old) * space.apertures[VEHICLE_PATH]) > GRID_STEP_RAD:
            start = fit.start
            start.rows[fit.bs_paths + path] = new
            if (moved := problem.refine(start, to_beat=fit.cost)).beats(fit):
                return moved
    return None


def _candidates(fit: Fit, residual: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Paths that would explain much of these peaks, each with that energy after its unknowns, the best first."""
    tables, found = fit.problem.tables, [np.empty((0, COLUMNS + 1))]
    blocks = _blocks_at(residual, tables.space.plane, peaks, tables.streams, tables.half_slots)
    known = tables.finder, tables.departures(fit.rows[0]), tables.vehicle_grid, fit.rows[0]
    for peak, block in zip(peaks.tolist(), blocks, strict=True):
        found.append(_paths_in_block(*known, block, peak[PLANE_DELAY], peak[PLANE_DOPPLER]))
    rows = np.concatenate(found)
    return rows[np.argsort(-rows[:, PEAK_ENERGY])]


def add_path(fit: Fit, *, forced: bool = False, outside_bins: bool = False) -> Fit | None:
    """One more path where the residual is strongest, or a path split in two."""
    problem, tables = fit.problem, fit.problem.tables
    residual = fit.outside_bins[0] if outside_bins else fit.remains.residual
    peaks = problem.peaks_of(residual, RIVALS) if outside_bins else fit.peaks
    hint = 0.0 if forced else tables.hint_threshold * problem.noise
    if not (count := sum(energy > hint for energy in peaks[:, PLANE_ENERGY].tolist())):
        return None
    # A peak that noise could have made need not be the right one.
    height = problem.above_noise(peaks.item(PLANE_ENERGY))
    threshold = problem.space.path_threshold * fit.resolution
    if not forced and peaks.item(PLANE_ENERGY) < (1 - LEFT_SHARE) * threshold:
        return None
    proposed = _candidates(fit, residual, peaks[: 1 if height else count])
    if not (len(proposed) and (forced or height or proposed[0, PEAK_ENERGY] > (1 - LEFT_SHARE) * threshold)):
        return None
    best = problem.refine(fit.changed([], proposed[:1, :COLUMNS]))
    if fit.cost - best.cost < (1 - LEFT_SHARE) * height:
        others = proposed[1 : 1 + RIVALS // 2]
        rivals = [fit.changed([], row[None, :COLUMNS]) for row in others if 2 * row[-1] > proposed[0, PEAK_ENERGY]]
        for start in rivals + ([] if outside_bins else _splits(fit)):
            best = min(best, problem.refine(start, to_beat=best.cost), key=lambda each: each.cost)
    return best if forced or best.beats(fit) else None


def _splits(fit: Fit) -> list[Start]:
    """The paths that fit worst, each as two. A close twin barely shows in the residual: the first has absorbed it."""
    space, found = fit.problem.space, []
    column = ELEVATION if space.elevated else AZIMUTH
    for _, path in _worst_first(fit, fit.remains.half_slots)[: RIVALS // 2] if space.free[VEHICLE_PATH, column] else ():
        rows = np.tile(fit.paths[path], (2, 1))
        rows[:, column] += np.array([DISTINCT_RAD, -DISTINCT_RAD]) / space.apertures[VEHICLE_PATH, column]
        rows[:, column] = rows[:, column].clip(*fit.problem.plan.bounds[VEHICLE_PATH, column, :2])
        found.append(fit.changed([path], rows))
    return found


def weakest_first(fit: Fit, below: np.ndarray | float) -> list[int]:
    """The paths that may be worth less than this energy once the others have moved to cover for them."""
    gains, system, errors = fit.gains[:, 0], fit.system, fit.errors
    slopes = (system.coupling[:, 0] * np.exp(-1j * np.angle(gains))[:, None]).real  # of each gain's size
    variances = (
        system.gram_inverse.diagonal().real
        + 2 * np.sum(slopes @ errors.covariance * slopes, axis=1) / fit.problem.noise
    )
    worth = np.abs(gains) ** 2 / variances
    return sorted(np.flatnonzero(worth < 2 * below).tolist(), key=fit.strengths.__getitem__)[:RIVALS]


def drop_path(fit: Fit, *, forced: bool = False) -> Fit | None:
    """Take out a path that the others can do without. Under a tracker, it need only stand out at its own place."""
    problem, space, tried = fit.problem, fit.problem.space, []
    least = problem.resolution * (space.path_threshold if problem.prediction is None else space.known_threshold)
    # Paths that lie apart cannot cover for each other.
    is_safe = min(fit.strengths) > 2 * least and fit.remains.crowding < 1 + LEFT_SHARE
    for path in ([] if is_safe else weakest_first(fit, least)) or [int(np.argmin(fit.strengths))] * forced:
        tried.append(problem.refine(fit.changed([path], NO_PATHS), to_beat=math.inf if forced else fit.cost + least))
        if tried[-1].cost < fit.cost + least:
            return tried[-1]
    return min(tried, key=lambda each: each.cost) if forced else None


def twins(fit: Fit) -> list[int]:
    """The paths that leave the RIS as a stronger one does, and have its delay or its Doppler."""
    space = fit.problem.space
    gaps = (space.gaps(fit.paths[:, None], fit.paths) * space.apertures[VEHICLE_PATH]) ** 2
    distances = gaps[..., AZIMUTH:DELAY].sum(axis=2) + gaps[..., DELAY : DOPPLER + 1].min(axis=2)
    sizes = np.abs(fit.gains[:, 0])
    return np.flatnonzero(((distances < DISTINCT_RAD**2) & (sizes[:, None] < sizes)).any(axis=1)).tolist()


def merged(fit: Fit, members: list[int]) -> Fit:
    """With one path, or a pair, in place of these: if they are false peaks, their sum is the true path's response."""
    problem, tables = fit.problem, fit.problem.tables
    row = fit.paths[max(members, key=lambda path: abs(fit.gains[path, 0]))].copy()
    place = row[None, DELAY : DOPPLER + 1].copy()
    block = _blocks_at(fit.residual_without(members), tables.space.plane, place, tables.streams, tables.half_slots)[0]
    over_streams, _, over_half_slots = np.linalg.svd(block, full_matrices=False)
    row[TERMINAL] = tables.vehicle_angle(over_streams.T[:1].copy())
    rows = departures(tables, fit.rows[0], row[None], over_half_slots[:1].copy(), pairs=True)[:, :COLUMNS]
    return problem.refine(fit.changed(members, rows))
