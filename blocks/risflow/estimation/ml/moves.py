"""Steps from one local optimum to a better one. Each returns None if it finds none."""

import math
from operator import attrgetter

import numpy as np

from risflow.estimation.ml import misfit
from risflow.estimation.ml.fit import NO_PATHS, Fit, Start
from risflow.kernels.direct import direct
from risflow.kernels.ml.departures import paths_in_block
from risflow.kernels.ml.detection import PLANE_DELAY, PLANE_DOPPLER, PLANE_ENERGY, blocks_at
from risflow.kernels.ml.directions import PEAK_ENERGY
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, ELEVATION, END, VEHICLE_PATH
from risflow.kernels.ml.remains import Unstructured

ROUGH = 3e-3
_VERY_ROUGH = 0.02
_MISFIT_MARGIN = 1.3
_RIS_PEAKS = 6
_SAFE_PRICES = 100  # a path this strong, and clear of the others in the plane, cannot be spared

score_of = attrgetter("score")

_paths_in_block = direct(paths_in_block)
_blocks_at = direct(blocks_at)


def _misfitting(fit: Fit, factor: Unstructured, noise_allowance: float) -> list[int]:
    """The paths that gain more from an unstructured factor than noise explains, the worst-fitting first."""
    level, gained = noise_allowance * fit.problem.noise + 1e-3 * fit.problem.floor, factor.gained.tolist()
    if max(gained, default=0.0) <= level:
        return []
    return sorted((path for path in range(fit.size) if gained[path] > level), key=gained.__getitem__, reverse=True)


def new_vehicle_angles(fit: Fit) -> Start | None:
    """Solve for every path's response at the vehicle with no array model, and seek its angle again in that."""
    tables, start, streams = fit.problem.tables, None, fit.remains.streams
    for path in _misfitting(fit, streams, tables.streams + 2):
        end = tables.vehicle_angle(streams.vectors[path : path + 1])
        if abs(end - fit.paths.item(path, END)) * tables.space.vehicle.azimuth_aperture > 0.3:
            start = start or fit.start
            start.rows[fit.bs_paths + path, END] = end
    return start


def repick_vehicle_angles(fit: Fit) -> Fit | None:
    """Move to the `new_vehicle_angles`."""
    start = new_vehicle_angles(fit)
    return moved if start and (moved := fit.problem.refine(start, rough=ROUGH, to_beat=fit.cost)).beats(fit) else None


def repick_departures(fit: Fit) -> Fit | None:
    """Solve for every path's response over the half slots with no model of the RIS, and seek its direction again."""
    tables, half_slots = fit.problem.tables, fit.remains.half_slots
    for path in _misfitting(fit, half_slots, 2 * tables.half_slots + 6)[:3]:
        old = fit.paths[path : path + 1]
        new = fit.problem.departures(fit.rows[0], old, half_slots.vectors[path : path + 1], pairs=False)[0, :COLUMNS]
        if np.linalg.norm(tables.space.gaps(new, old) * tables.space.apertures[VEHICLE_PATH]) > 0.7:
            start = fit.start
            start.rows[fit.bs_paths + path] = new
            if (moved := fit.problem.refine(start, rough=ROUGH, to_beat=fit.cost)).beats(fit):
                return moved
    return None


def _candidates(fit: Fit, forced: bool) -> np.ndarray:
    """Paths that would explain much of the residual, each with that energy after its unknowns, the best first."""
    tables, space = fit.problem.tables, fit.problem.space
    hint = 0.0 if forced else tables.hint_threshold * fit.problem.noise
    # A peak that noise could have made need not be the right one.
    peaks = [peak for peak in fit.peaks.tolist()[: 1 if fit.leftover else None] if peak[PLANE_ENERGY] > hint]
    if not peaks:
        return NO_PATHS
    fit.problem.effort.spent += 2 * len(peaks) * fit.problem.effort.costs.scan
    blocks = _blocks_at(fit.residual, space.plane, fit.peaks[: len(peaks)], tables.streams, tables.half_slots)
    known = tables.finder, tables.departures(fit.rows[0]), tables.vehicle_grid, fit.rows[0]
    found = (
        _paths_in_block(*known, block, peak[PLANE_DELAY], peak[PLANE_DOPPLER], _RIS_PEAKS)
        for peak, block in zip(peaks, blocks, strict=True)
    )
    rows = np.concatenate(list(found))
    return rows[np.argsort(-rows[:, PEAK_ENERGY])]


def add_path(fit: Fit, *, forced: bool = False, twins: bool = True) -> Fit | None:
    """One more path where the residual is strongest, if it pays its price and is no misfit, or if it is `forced`."""
    problem = fit.problem
    if not forced and (problem.misfit_level or problem.element_errors) and not fit.leftover:
        return None
    proposed = _candidates(fit, forced)
    if not (len(proposed) and (forced or fit.leftover or proposed[0, PEAK_ENERGY] > 0.7 * problem.path_price)):
        return None
    suspect = None if forced or problem.element_errors is not None else misfit.suspected_path(fit)
    rough = ROUGH if suspect is None else _VERY_ROUGH
    best = problem.refine(fit.changed([], proposed[:1, :COLUMNS]), rough=rough)
    if fit.cost - best.cost < 0.8 * fit.leftover and not problem.element_errors:
        near_best = proposed[1:3][proposed[1:3, PEAK_ENERGY] > 0.6 * proposed[0, PEAK_ENERGY]]
        rivals = [fit.changed([], row[None, :COLUMNS]) for row in near_best if suspect is None]
        rivals += _splits(
            fit, _misfitting(fit, fit.remains.half_slots, 0.0)[: 2 * twins] if suspect is None else [suspect]
        )
        for start in rivals:
            best = min(best, problem.refine(start, rough=rough, to_beat=best.cost), key=score_of)
    if suspect is not None and not misfit.is_real_neighbour(fit, suspect, best):
        # The band and the Doppler carry a little of each cell's misfit out of it.
        problem.element_errors = True
        problem.misfit_level = max(problem.misfit_level, max(4 * problem.space.band_share, 2e-3) * fit.first_excess)
        return add_path(fit)
    return best if forced or (best.beats(fit) and not misfit.is_split(fit, best)) else None


def drop_diffuse(fit: Fit) -> Fit | None:
    """If the residual is diffuse, raise the threshold for paths, and take out those that are only a part of it."""
    if not (level := misfit.diffuse_level(fit)):
        return None
    fit.problem.misfit_level = _MISFIT_MARGIN * level
    weak = misfit.paths_below(fit, level) if fit.size and fit.problem.space.settings.paths == "auto" else []
    return fit.problem.refine(fit.changed(weak, NO_PATHS), rough=ROUGH) if weak else None


def _splits(fit: Fit, paths: list[int]) -> list[Start]:
    """Each of these paths as two. A close twin barely shows in the residual: the first has absorbed most of it."""
    space, found = fit.problem.space, []
    column = ELEVATION if space.elevated else AZIMUTH
    for path in paths if space.free[VEHICLE_PATH, column] else ():
        rows = np.tile(fit.paths[path], (2, 1))
        rows[:, column] += np.array([0.28, -0.28]) / space.apertures[VEHICLE_PATH, column]
        rows[:, column] = rows[:, column].clip(*fit.problem.plan.bounds[VEHICLE_PATH, column, :2])
        found.append(fit.changed([path], rows))
    return found


def drop_path(fit: Fit, price: float, *, forced: bool = False) -> Fit | None:
    """Take out a path that is not worth `price` once the others have moved to cover for it."""
    suspects = _dispensable(fit, price)
    if forced and not suspects:
        suspects = [int(np.argmin(fit.strengths))]
    tried = []
    for path in suspects[:3]:
        tried.append(
            fit.problem.refine(
                fit.changed([path], NO_PATHS), rough=ROUGH, to_beat=math.inf if forced else fit.cost + price
            )
        )
        if tried[-1].cost < fit.cost + price:
            return tried[-1]
    return min(tried, key=score_of) if forced else None


def _dispensable(fit: Fit, price: float) -> list[int]:
    """The paths whose gains are so uncertain that the others might do without them, likeliest first."""
    if min(fit.strengths) > _SAFE_PRICES * price and fit.remains.crowding < 1.3:
        return []
    noise, gains, variances = fit.problem.noise, fit.gains.ravel().tolist(), fit.gain_variances
    suspects = [path for path in range(fit.size) if abs(gains[path]) ** 2 * noise < 1.5 * price * variances[path]]
    return sorted(suspects, key=fit.strengths.__getitem__) if suspects else []
