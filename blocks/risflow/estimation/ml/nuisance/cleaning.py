"""Expectation-maximisation: take the nuisances out of the samples, fit the paths again, and repeat.

Rows that are wholly missing or jammed need none of this: `Tables` leaves them out.
"""

import numpy as np

from risflow.estimation.holes import NO_ROWS, whole_rows
from risflow.estimation.ml.nuisance import background, noise, phases
from risflow.estimation.ml.observation import Nuisances, Samples, Subframe
from risflow.estimation.ml.refine import Fit, Problem, Start
from risflow.estimation.priors import COARSE_SHARE, LEFT_SHARE, MAX_STEPS, SIGMAS
from risflow.estimation.search.tables import Tables
from risflow.kernels.ml.factors import TERMINAL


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
    moves = tables.space.settings.direct_paths and not tables.without_background
    nuisances = Nuisances(tensor, holes, np.zeros(1) if moves else None)
    if holes is not None or moves:
        return _without(subframe, nuisances, np.zeros_like(tensor), variance, seek=True)
    return subframe.changed(tables, tensor, None)


def _without(subframe: Subframe, nuisances: Nuisances, model: np.ndarray, variance: float, *, seek: bool) -> Subframe:
    """The samples without the nuisances that they show beside this model. `variance` is the noise of one sample."""
    received, holes, direct_hz, phases_rad, phase_variance = nuisances
    y = received.copy() if phases_rad is None else phases.turned_back(received, phases_rad)
    if holes is not None:
        y.put(holes, model.take(holes))
    if direct_hz is not None:
        part, direct_hz = background.direct_part(subframe.tables, y - model, direct_hz, variance if seek else None)
        y -= part
    if phases_rad is not None:
        turns_rad, phase_variance = phases.fitted_phases(model, y, phases_rad, variance)
        y, phases_rad = phases.turned_back(y, turns_rad), phases_rad + turns_rad
    return subframe.changed(subframe.tables, y, Nuisances(received, holes, direct_hz, phases_rad, phase_variance))


def with_common_phases(subframe: Subframe) -> Subframe:
    """The same samples, whose phases are fitted from now on."""
    nuisances = (subframe.nuisances or Nuisances(subframe.tensor))._replace(
        phases_rad=np.zeros(subframe.tensor.shape[::2])
    )
    return Subframe(subframe.tables, subframe.samples, nuisances)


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


def cleaned(fit: Fit) -> Fit:
    """The fit on samples that are clean of whatever it now shows."""
    if not fit.size:
        return fit
    if fit.problem.subframe.nuisances is not None:
        fit = _in_step(fit, fit.problem.subframe)
    fit = with_noise_between_paths(fit)
    if not has_common_phases(fit) and _may_show_phases(fit):
        problem = fit.problem
        model, variance = problem.tables.tensor_of(fit.rows, fit.gains), problem.noise * problem.tables.noise_gain
        if phases.shows_phases(model, problem.subframe.tensor, variance, fit.excess * problem.tables.noise_gain):
            return _in_step(fit, with_common_phases(problem.subframe))
    return fit


def has_common_phases(fit: Fit) -> bool:
    """Whether they have been taken out of its samples."""
    return (nuisances := fit.problem.subframe.nuisances) is not None and nuisances.phases_rad is not None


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
    is_one_path = fit.highest_peak > max((1 - LEFT_SHARE) * fit.excess, 2 * problem.least_excess)
    return is_clear and not is_one_path and bool(fit.excess > problem.least_excess or fit.highest_peak)


def _in_step(fit: Fit, subframe: Subframe) -> Fit:
    """Clean and refine in turn, until the paths move by less than their error."""
    for step in range(MAX_STEPS):
        before, problem = fit, beside(fit.problem, fit.start, subframe, seek=step == 0)
        fit, subframe = problem.refine(fit.start), problem.subframe
        if _moved(before, fit) < max(SIGMAS * problem.resolution, COARSE_SHARE * fit.excess) or problem.effort.is_spent:
            break
    return fit


def _moved(before: Fit, after: Fit) -> float:
    """About the energy by which the paths have changed."""
    step, system = (after.rows - before.rows).take(after.refined.unknowns), after.system
    change = (after.gains - before.gains)[:, 0] + system.coupling[:, 0] @ step
    return float(step @ system.normal @ step + np.sum(np.abs(change) ** 2 / system.gram_inverse.diagonal().real))
