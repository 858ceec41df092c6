"""Stage 2: detect the strong paths in the delay-Doppler plane, and fit them coarsely, without the RIS.

The RIS has the narrowest lobes and the most false peaks. So it is first left out: each path gets a free gain in every
half slot. Those gains are its response at the RIS, clean of the other paths, and only then searched for a direction.
"""

import numpy as np

from risflow.estimation.ml import misfit, moves
from risflow.estimation.ml.fit import NO_PATHS, Fit, Problem, Start
from risflow.kernels.direct import direct
from risflow.kernels.ml.detection import PLANE_ENERGY, clear_paths
from risflow.kernels.ml.factors import COLUMNS

_MAX_PATHS = 8
_ENOUGH_SHARE = 0.01  # of the signal, left unexplained
_SLACK_SHARE = 0.01  # of the weakest path
_BY_DIRECT_PATHS = 0.015
_PEAKS = 24
_ROUGH = 0.05
_ALIKE = 0.8  # a squared correlation

_clear_paths = direct(clear_paths)


def coarse_fit(problem: Problem) -> Fit | None:
    """The strong paths' delays, Dopplers and angles at the vehicle; None if the plane has no peak."""
    tables, space, data, fit = problem.tables, problem.space, problem.data, None
    model, least_gain = tables.coarse_model, 0.0
    missed = space.band_share * problem.signal  # by a model that has one frequency

    # What is cut out of the samples echoes in the plane, until the paths have filled it in.
    artefacts = (1 - problem.subframe.kept_share + _BY_DIRECT_PATHS * space.settings.direct_paths) * problem.signal

    def refined(start: Start) -> Fit:
        return problem.refine_in(model, space.coarse_plan, start, problem.tuning(_ROUGH, least_gain))

    while True:
        peaks, level = problem.peaks_of(data, _PEAKS), problem.plane_level + artefacts + (missed if fit else 0.0)
        if not len(peaks) or (fit and peaks.item(PLANE_ENERGY) < level):
            return fit
        room, vehicle = _MAX_PATHS - (fit.size if fit else 0), (model.vehicle, tables.vehicle_grid, space.middle_ratio)
        rows, weakest = _clear_paths(data, space.plane, peaks, level, room, *vehicle, tables.half_slots)
        least_gain = _SLACK_SHARE * weakest
        if fit is None:
            rows = np.concatenate([np.zeros((1, COLUMNS)), rows])
            fit = refined(Start(rows, np.zeros((len(rows) - 1, tables.half_slots), complex)))
        else:
            fit = refined(fit.changed([], rows))
        if fit.size > 1 and (start := moves.new_vehicle_angles(fit)) and (moved := refined(start)).beats(fit):
            fit = moved
        if fit.size > 1 and fit.remains.crowding > 1 + _ALIKE and (copies := _copies(fit)):
            return refined(fit.changed(copies, NO_PATHS))
        if fit.excess < max(_ENOUGH_SHARE * problem.signal + missed + 2 * artefacts, problem.excess_std):
            return fit
        if diffuse := misfit.diffuse_level(fit):
            return refined(fit.changed(weak, NO_PATHS)) if (weak := misfit.paths_below(fit, diffuse)) else fit
        if fit.size >= _MAX_PATHS:
            return fit
        data = fit.remains.residual


def _copies(fit: Fit) -> list[int]:
    """The paths that repeat a stronger one but for the angle at the vehicle: they stand in for errors of antennas."""
    among = np.abs(fit.gains @ fit.gains.conj().T) ** 2
    energies = np.sqrt(among.diagonal())
    alike = (among > _ALIKE * np.outer(energies, energies)) & (energies[:, None] < energies)
    if not alike.any() or fit.problem.tables.half_slots == 1:
        return []
    return np.flatnonzero((alike & (fit.overlaps > _ALIKE)).any(axis=1)).tolist()
