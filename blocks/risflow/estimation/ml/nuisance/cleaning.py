"""Expectation-maximisation: take the nuisances out of the samples, fit the paths again, and repeat.

Rows that are wholly missing or jammed need none of this: `Tables` leaves them out.
"""

import math
from functools import lru_cache

import numpy as np

from risflow.estimation.holes import NO_ROWS, whole_rows
from risflow.estimation.ml import moves
from risflow.estimation.ml.nuisance import background, noise, phases
from risflow.estimation.ml.nuisance.response import Regression, Rivals, band_regression, fitted_band, fitted_levels
from risflow.estimation.ml.observation import Nuisances, Samples, Subframe
from risflow.estimation.ml.refine import Fit, Problem, Start
from risflow.estimation.priors import COARSE_SHARE, LEFT_SHARE, MAX_STEPS, SIGMAS
from risflow.estimation.search.tables import Tables
from risflow.kernels.ml.detection import PLANE_ENERGY
from risflow.kernels.ml.factors import TERMINAL
from risflow.model.response import Response


def prepared(
    tables: Tables, samples: Samples, missing: np.ndarray | None, guess: tuple[float, float] | None = None
) -> Subframe:
    """The subframe without what needs no paths to be found. `guess` is the angle at the BS and the mean Doppler."""
    link, rows = tables.link, NO_ROWS if missing is None else whole_rows(missing, tables.link)
    subframe = Subframe(tables.without(rows), samples)
    angle, doppler_hz = guess or subframe.first_guesses[0]
    if jammed := noise.jammed_pilots(subframe, projected := subframe.projected([angle], doppler_hz)):
        rows, tensor = rows._replace(pilots=tuple(sorted({*rows.pilots, *jammed}))), subframe.tensor.copy()
        tensor[..., jammed, :] = 0
        subframe = subframe.changed(tables.without(rows), tensor, None)
        projected = subframe.projected([angle], doppler_hz)
    if (shape := noise.noise_shape(subframe, projected)) is not None:
        subframe = Subframe(subframe.tables.in_noise(shape), subframe.samples)
    holes = None if missing is None else np.flatnonzero(missing & ~rows.mask(link))
    holes = holes if holes is not None and len(holes) else None
    if holes is None and not tables.space.settings.direct_paths:
        return subframe
    variance = projected.projection.reference_energy / subframe.tables.size * tables.noise_gain
    tables, tensor = subframe.tables, subframe.tensor.copy()
    if tables.without_background:
        tensor[:, :, tables.live_patterns] -= tensor[:, :, tables.live_patterns].mean(axis=2, keepdims=True)
    moving = tables.space.settings.direct_paths and not tables.without_background
    nuisances = Nuisances(tensor, holes, np.zeros(1) if moving else None)
    if holes is not None or moving:
        return _without(subframe, nuisances, np.zeros_like(tensor), variance, seek=True)
    return subframe.changed(tables, tensor, None)


def _without(subframe: Subframe, nuisances: Nuisances, model: np.ndarray, variance: float, *, seek: bool) -> Subframe:
    """The samples without the nuisances that they show beside this model. `variance` is the noise of one sample."""
    received, holes, direct_hz, phases_rad, phase_variance, response = nuisances
    y = response.undone(received, subframe.tables.link)
    y = y.copy() if phases_rad is None else phases.turned_back(y, phases_rad)
    if holes is not None:
        y.put(holes, model.take(holes))
    if direct_hz is not None:
        part, direct_hz = background.direct_part(subframe.tables, y - model, direct_hz, variance if seek else None)
        y -= part
    if phases_rad is not None:
        turns_rad, phase_variance = phases.fitted_phases(model, y, phases_rad, variance)
        y, phases_rad = phases.turned_back(y, turns_rad), phases_rad + turns_rad
    nuisances = Nuisances(received, holes, direct_hz, phases_rad, phase_variance, response)
    is_needed = any(each is not None for each in (holes, direct_hz, phases_rad, *response))
    return subframe.changed(subframe.tables, y, nuisances if is_needed else None)


def with_common_phases(subframe: Subframe) -> Subframe:
    """The same samples, whose phases are fitted from now on."""
    nuisances = (subframe.nuisances or Nuisances(subframe.tensor))._replace(
        phases_rad=np.zeros(subframe.tensor.shape[::2])
    )
    return Subframe(subframe.tables, subframe.samples, nuisances)


def _with_response(subframe: Subframe, response: Response) -> Subframe:
    """The same samples, which `beside` will free of this response."""
    nuisances = (subframe.nuisances or Nuisances(subframe.tensor))._replace(response=response)
    return Subframe(subframe.tables, subframe.samples, nuisances)


def without_response(subframe: Subframe, response: Response) -> Subframe:
    """Samples that still hold this response, without it."""
    tables, nuisances = subframe.tables, _with_response(subframe, response).nuisances
    return subframe.changed(tables, response.undone(subframe.tensor, tables.link), nuisances)


def beside(problem: Problem, paths: Start, subframe: Subframe | None = None, *, seek: bool = True) -> Problem:
    """The problem without the nuisances that its samples, or those of `subframe`, show beside these paths."""
    subframe, tables = subframe or problem.subframe, problem.tables
    if subframe.nuisances is None:
        return problem
    subframe = _without(
        subframe, subframe.nuisances, tables.tensor_of(*paths), problem.noise * tables.noise_gain, seek=seek
    )
    bs_angles = paths.rows[: len(paths.rows) - len(paths.gains), TERMINAL].tolist()
    return problem.on(subframe, bs_angles, problem.projected.doppler_hz, wide=problem.wide)


def kept_clean(fit: Fit) -> Fit:
    """The fit on samples that are clean of the nuisances that are known already."""
    if fit.size and fit.problem.subframe.nuisances is not None:
        fit = _in_step(fit, fit.problem.subframe)
    return with_noise_between_paths(fit)


def cleaned(fit: Fit) -> Fit:
    """The fit on samples that are clean of whatever it now shows."""
    if not (fit := kept_clean(fit)).size:
        return fit
    if _leaves_more_than_a_path(fit) and can_have_response(fit) and not has_response(fit):
        fit = _with_any_response(fit, [])
    if not has_common_phases(fit) and _may_show_phases(fit):
        problem = fit.problem
        model, variance = problem.tables.tensor_of(fit.rows, fit.gains), problem.noise * problem.tables.noise_gain
        if phases.shows_phases(model, problem.subframe.tensor, variance, fit.excess * problem.tables.noise_gain):
            return _in_step(fit, with_common_phases(problem.subframe))
    return fit


def has_common_phases(fit: Fit) -> bool:
    """Whether they have been taken out of its samples."""
    return (nuisances := fit.problem.subframe.nuisances) is not None and nuisances.phases_rad is not None


def has_response(fit: Fit) -> bool:
    """Whether any of the receiver's has been taken out of its samples."""
    return any(fit.problem.subframe.response.parts)


def has_new_nuisance(fit: Fit, before: Fit) -> bool:
    """Whether its samples have been freed of something that those of the other fit still hold."""
    now, then = ((has_common_phases(each), *each.problem.subframe.response.parts) for each in (fit, before))
    return any(a and not b for a, b in zip(now, then, strict=True))


def with_noise_between_paths(fit: Fit) -> Fit:
    """With no spare symbol the residual has to tell the noise. The paths' own bins are left out, where misfit lies."""
    problem, tables = fit.problem, fit.problem.tables
    if problem.noise_is_measured or not 0 < fit.size * tables.live_channels < tables.size / 2:
        return fit
    residual, bins = fit.outside_bins
    return fit.in_noise(float(np.vdot(residual, residual)) / (problem.size - bins * tables.live_channels))


def _may_show_phases(fit: Fit) -> bool:
    """Phases spread a residual over all Dopplers. They show only if a symbol has many samples, and stands so clear
    of its noise that this turns it no more than it scales it."""
    problem, link = fit.problem, fit.problem.tables.link
    symbols = link.symbols * link.half_slots * link.slots
    is_clear = fit.explained > SIGMAS**2 * symbols * problem.noise and link.streams * link.pilots > SIGMAS
    return is_clear and _leaves_more_than_a_path(fit) and (link.slots == 1 or _leaves_some_outside(fit))


def _leaves_more_than_a_path(fit: Fit) -> bool:
    is_one_path = fit.highest_peak > max((1 - LEFT_SHARE) * fit.excess, 2 * fit.problem.least_excess)
    return not is_one_path and bool(fit.excess > fit.problem.least_excess or fit.highest_peak)


def can_have_response(fit: Fit) -> bool:
    """A sweep comes from an instrument that is flat, so whatever its paths share belongs to the channel."""
    link = fit.problem.tables.link
    return link.symbols * link.slots > 1


def without_twins(fit: Fit) -> Fit:
    """With a response in place of the paths that stand in for it, and so hide it."""
    may_hide = can_have_response(fit) and fit.size > 1 and fit.remains.crowding > 1 + LEFT_SHARE
    return _with_any_response(fit, twins) if may_hide and (twins := moves.twins(fit)) else fit


def _with_any_response(fit: Fit, twins: list[int]) -> Fit:
    """With the response that it shows without these paths, unless they do better, or else one more path does: paths
    that lie close together look like a filter, or like a gain that changes."""
    problem, spent = fit.problem, fit.problem.effort.spent
    bare = problem.refine(fit.changed(twins)) if twins else fit
    if _leaves_some_outside(bare):
        left, response = _left_outside(bare)[0], _response_of(bare)
        taken = _in_step(bare, _with_response(bare.problem.subframe, response)) if any(response.parts) else None
        is_shown = taken and has_response(taken) and _left_outside(taken)[0] < (1 - LEFT_SHARE) * left
        if taken and is_shown and not _leaves_less(fit if twins else moves.add_path(fit) or fit, taken):
            return taken
    problem.effort.spent = spent  # a rich channel needs all of it for its paths
    return fit


def _leaves_less(fit: Fit, other: Fit) -> bool:
    """By more than chance. Their samples differ, so their costs cannot be compared."""
    is_lower = fit.highest_peak < (1 - LEFT_SHARE) * other.highest_peak
    return is_lower or fit.excess < other.excess - fit.problem.least_excess


@lru_cache(maxsize=2)
def _left_outside(fit: Fit) -> tuple[float, float]:
    """The energy that is surely no noise outside the paths' own bins, and that of the highest peak there. A response
    lies there, while errors of the elements, and paths that share a bin, lie inside."""
    problem, (residual, bins) = fit.problem, fit.outside_bins
    peaks = problem.peaks_of(residual, 1)
    peak = problem.above_noise(peaks.item(PLANE_ENERGY)) if len(peaks) else 0.0
    noise = problem.noise * (problem.size - bins * problem.tables.live_channels)
    return max(float(np.vdot(residual, residual)) - noise - problem.least_excess, peak), peak


def _leaves_some_outside(fit: Fit) -> bool:
    return _left_outside(fit)[0] > COARSE_SHARE * max(fit.excess, 0.0)


def rivals_of(fit: Fit) -> Rivals:
    """The peak bounds what one more path could explain. Of other misfit, a response takes in a little by chance."""
    problem, tables, (left, peak) = fit.problem, fit.problem.tables, _left_outside(fit)
    least = max(peak, LEFT_SHARE * left, COARSE_SHARE * fit.excess) / problem.resolution
    # Schwarz's criterion, in the variance of a bin that holds such a peak.
    level = 1 + peak / problem.resolution / tables.live_channels
    return Rivals(least, level * problem.space.known_threshold, level * math.log(tables.size) / 2)


def band_regression_of(fit: Fit, model: np.ndarray) -> Regression:
    """`model` is the tensor of the fit's paths."""
    tables, subframe = fit.problem.tables, fit.problem.subframe
    variances = fit.problem.resolution * np.sum(np.abs(tables.colour) ** 2, axis=1)
    variances[variances == 0] = np.inf
    return band_regression(tables.link, model, subframe.tensor, variances, subframe.response.band)


def _response_of(fit: Fit) -> Response:
    """All of it, with what has been taken out already. So a part goes again once paths explain it."""
    problem, tables, subframe = fit.problem, fit.problem.tables, fit.problem.subframe
    model, rivals, variance = (
        tables.tensor_of(fit.rows, fit.gains),
        rivals_of(fit),
        problem.resolution * tables.noise_gain,
    )
    band = fitted_band(tables.link, band_regression_of(fit, model), rivals)
    if tables.link.slots == 1:
        return Response(band)
    return Response(band, fitted_levels(model, subframe.tensor, variance, subframe.response.levels, rivals))


def _in_step(fit: Fit, subframe: Subframe) -> Fit:
    """Clean and refine in turn, until the paths move by less than their error."""
    for step in range(MAX_STEPS):
        if subframe is fit.problem.subframe and any(subframe.response.parts):
            subframe = _with_response(subframe, _response_of(fit))
        before, problem = fit, beside(fit.problem, fit.start, subframe, seek=step == 0)
        fit, subframe = problem.refine(fit.start), problem.subframe
        # A response is nearly at right angles to the paths, so its own steps show only in what they leave.
        change = max(_moved(before, fit), (before.excess - fit.excess) * has_response(fit))
        if change < max(SIGMAS * problem.resolution, COARSE_SHARE * fit.excess) or problem.effort.is_spent:
            break
    return fit


def _moved(before: Fit, after: Fit) -> float:
    """About the energy by which the paths have changed."""
    step, system = (after.rows - before.rows).take(after.refined.unknowns), after.system
    change = (after.gains - before.gains)[:, 0] + system.coupling[:, 0] @ step
    return float(step @ system.normal @ step + np.sum(np.abs(change) ** 2 / system.gram_inverse.diagonal().real))
