"""Keep a fit and the nuisances of its samples (nuisances.py) in step."""

import numpy as np

from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.nuisances import model_tensor
from risflow.kernels.ml.factors import END

_MAX_ROUNDS = 20
_ROUGH = 1e-3
_SETTLED = 3.0  # in noise variances: what the paths would still gain by another round


def refitted(fit: Fit) -> Fit:
    """The fit on samples that are clean of whatever it now shows."""
    problem = fit.problem
    nuisances, model = problem.subframe.nuisances_if_any, None
    # Phases are sought only in a residual that is about to be taken for paths, and again when that has much changed.
    if (
        fit.size
        and fit.excess < problem.effort.phases_sought_at / 2
        and (fit.leftover or fit.excess > 4 * problem.excess_std)
    ):
        problem.effort.phases_sought_at = max(fit.excess, problem.excess_std)
        nuisances, model = problem.subframe.nuisances, model_tensor(problem.tables, fit.rows, fit.gains)
        nuisances.find_common_phases(model, problem.subframe.tensor, fit.excess * problem.tables.noise_gain)
    for _ in range(_MAX_ROUNDS if nuisances is not None and nuisances.active and fit.size else 0):
        problem, before = fit.problem, fit
        model = model_tensor(problem.tables, fit.rows, fit.gains) if model is None else model
        subframe, model = problem.subframe.cleaned(model, problem.noise), None
        problem = problem.on(subframe, fit.bs_rows[:, END].tolist(), problem.reduced.doppler_hz)
        fit = problem.refine(fit.start, rough=_ROUGH)
        problem.effort.spent += 4
        if (
            _moved(before, fit) < max(_SETTLED * problem.noise, 1e-3 * fit.excess, 0.1 * problem.floor)
            or problem.effort.is_spent
        ):
            break
    return fit


def _moved(before: Fit, after: Fit) -> float:
    """About the energy by which the paths have changed."""
    step = (after.rows - before.rows).take(after.refined.unknowns)
    change = (after.gains - before.gains)[:, 0] + after.system.coupling[:, 0] @ step
    return float(
        step @ after.system.normal @ step + np.sum(np.abs(change) ** 2 / after.system.gram_inverse.diagonal().real)
    )
