"""Keep a fit and the nuisances of its samples (nuisances.py) in step."""

import numpy as np

from risflow.estimation.ml.fit import Fit, Problem, Start
from risflow.estimation.ml.nuisances import model_tensor
from risflow.kernels.ml.factors import END

_MAX_ROUNDS = 20
_ROUGH = 1e-3
_CLEAR_SYMBOL = 50.0  # noise variances of signal in one symbol
_ONE_PATH = 0.7  # phases spread over all Dopplers, and put less of the residual than this into one peak
_SETTLED = 3.0  # in noise variances: what the paths would still gain by another round


def refitted(fit: Fit) -> Fit:
    """The fit on samples that are clean of whatever it now shows."""
    if fit.is_clean or not fit.size:
        return fit
    nuisances, model = fit.problem.subframe.nuisances_if_any, None
    if nuisances is not None and nuisances.active:
        fit = _settled(fit, model)
    # Phases are sought only in a residual that is about to be taken for paths, and again when that has much changed.
    problem = fit.problem
    is_one_path = fit.leftover > max(_ONE_PATH * fit.excess, 8 * problem.excess_std)
    if (fit.excess > 4 * problem.excess_std or fit.leftover) and not is_one_path and _shows_phases(fit):
        nuisances = problem.subframe.nuisances
        if nuisances.phases_rad is None and fit.excess < nuisances.phases_sought_at / 2:
            nuisances.phases_sought_at = max(fit.excess, problem.excess_std)
            problem.effort.spent += 3 * problem.effort.costs.tensor
            model = model_tensor(problem.tables, fit.rows, fit.gains)
            if nuisances.find_common_phases(model, problem.subframe.tensor, fit.excess, problem.noise):
                fit = _settled(fit, model)
    fit.is_clean = True
    return fit


def _shows_phases(fit: Fit) -> bool:
    """Whether one symbol stands clear of its noise. If not, the noise itself turns it more than it scales it."""
    link = fit.problem.tables.link
    return fit.explained > _CLEAR_SYMBOL * link.symbols * link.half_slots * link.slots * fit.problem.noise


def cleaned(problem: Problem, paths: Start, model: np.ndarray | None = None) -> Problem:
    """The problem without the nuisances that these paths show. `model` is their tensor, if it is at hand."""
    model = model_tensor(problem.tables, *paths) if model is None else model
    ends = paths.rows[: len(paths.rows) - len(paths.gains), END].tolist()
    return problem.on(problem.subframe.cleaned(model, problem.noise), ends, problem.reduced.doppler_hz)


def _settled(fit: Fit, model: np.ndarray | None) -> Fit:
    """Clean and refine in turn. The steps shrink geometrically, so the last two foretell the next."""
    last = 0.0
    for _ in range(_MAX_ROUNDS):
        problem, before = fit.problem, fit
        problem, model = cleaned(problem, fit.start, model), None
        fit = problem.refine(fit.start, rough=_ROUGH)
        moved, enough = _moved(before, fit), max(_SETTLED * problem.noise, 1e-2 * fit.excess, 0.1 * problem.floor)
        if moved < enough or problem.effort.is_spent or (3 * moved * moved < enough * last and not fit.leftover):
            break
        last = moved
    return fit


def _moved(before: Fit, after: Fit) -> float:
    """About the energy by which the paths have changed."""
    step = (after.rows - before.rows).take(after.refined.unknowns)
    change = (after.gains - before.gains)[:, 0] + after.system.coupling[:, 0] @ step
    return float(
        step @ after.system.normal @ step + np.sum(np.abs(change) ** 2 / after.system.gram_inverse.diagonal().real)
    )
