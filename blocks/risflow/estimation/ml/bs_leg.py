"""The last refinement, in which the angle at the BS moves too."""

from operator import attrgetter
from typing import NamedTuple

from risflow.estimation.ml.fit import Fit
from risflow.kernels.ml.factors import END, FIRST_BS_PATH

_MAX_RIVALS = 4
_TIED = 5.0  # in noise variances: a rival this close to the best is at least a 150th as likely
_MEAN_DOPPLER_STD_HZ = 100.0


class Settled(NamedTuple):
    """A converged fit, and whether another angle at the BS fits as well."""

    fit: Fit
    ambiguous: bool


def settle(fit: Fit) -> Settled:
    """Converge from each angle at the BS that the symbols allow, and keep the best."""
    problem, space, doppler_hz = fit.problem, fit.problem.space, fit.mean_doppler_hz
    ends, fits = [fit.rows.item(END)], []
    if space.free[FIRST_BS_PATH, END] and fit.bs_paths == 1:
        peaks, weakness = problem.subframe.bs_angles(doppler_hz), problem.noise / fit.whole
        # How far noise, an uncertain Doppler and what the best angle itself misses could have moved the shares.
        ramp_rad = _MEAN_DOPPLER_STD_HZ * space.symbol_aperture
        margin = 50 * weakness * (1 + problem.tables.size * weakness) + 9 * ramp_rad**2 + abs(1 - peaks[0][1])
        rivals = [end for end, share in peaks[:_MAX_RIVALS] if share > peaks[0][1] - margin]
        ends = [ends[0] if abs(end - ends[0]) * space.bs.azimuth_aperture < 0.05 else end for end in rivals] or ends
    for end in ends:
        start = fit.start
        start.rows[0, END] = end
        wide = problem.like(start.rows[: fit.bs_paths, END].tolist(), doppler_hz, wide=True)
        fits.append(wide.refine_in(wide.model, wide.plan, start, wide.tuning(is_last=True)))
    if len(fits) == 1:
        return Settled(fits[0], False)
    best = max(fits, key=attrgetter("explained"))
    tied = [each for each in fits if each.explained > best.explained - _TIED * best.problem.noise]
    return Settled(
        best, any(abs(each.rows[0, END] - best.rows[0, END]) * space.bs.azimuth_aperture > 0.3 for each in tied)
    )
