"""The search for the best set of paths."""

from risflow.estimation.ml import moves, outline, patches
from risflow.estimation.ml.problem import Fit, Problem

_SPARE_PATHS = 3
# Past this many fits the model is most likely wrong, and no further start is tried. An easy subframe takes three.
_ENOUGH_FITS = 150


def _path_limit(problem: Problem) -> int:
    """A fixed count gets spares while the search lasts: a wrong path is best undone once the right one is there."""
    settings = problem.space.settings
    wanted = settings.max_paths if settings.paths == "auto" else settings.paths + _SPARE_PATHS
    return min(wanted, problem.space.most_paths)


def _descend(fit: Fit, keep_price: float | None) -> Fit:
    """Take moves until none helps."""
    limit = _path_limit(fit.problem)
    for _ in range(4 * limit + 8):
        moved = None
        if fit.size:
            moved = moves.repick_arrivals(fit) or moves.repick_departures(fit)
            moved = moved or moves.drop_path(fit, keep_price or fit.problem.path_price, forced=fit.size > limit)
        if not moved and fit.size < limit:
            moved = moves.add_path(fit)
        if not moved:
            break
        fit = moved
    return fit


def improve(fit: Fit, keep_price: float | None = None) -> Fit:
    """The best fit within reach of this one. A path stays if it is worth `keep_price`, by default a new one's price."""
    fit = _descend(fit, keep_price)
    for _ in range(_path_limit(fit.problem)):
        found = (patch for patch in patches.find_patches(fit)[:4] if fit.problem.fits < _ENOUGH_FITS)
        trials = (_descend(patches.unpatched(fit, patch), keep_price) for patch in found)
        better = next((trial for trial in trials if trial.beats(fit)), None)
        if better is None:
            break
        fit = better
    return fit


def search(problem: Problem) -> Fit:
    """From nothing."""
    found = []
    for start in outline.starts(problem):
        found.append(improve(start))
        if problem.fits >= _ENOUGH_FITS or not (found[-1].leftover or patches.is_patched(found[-1])):
            break
    return min(found, key=moves.score_of)


def settle(fit: Fit) -> Fit:
    """Bring the count to what the settings ask, and converge."""
    problem, wanted = fit.problem, fit.problem.space.settings.paths
    while wanted != "auto" and fit.size not in (0, wanted):
        if fit.size > wanted:
            moved = moves.drop_path(fit, problem.path_price, forced=True)
        else:
            moved = moves.add_path(fit, forced=True)
        if moved is None:
            break
        fit = moved
    return problem.converged(fit)


def holds_signal(fit: Fit, *, known: bool = False) -> bool:
    """Whether there are paths that noise would not have given. The first has the shared angles to roam over as well."""
    problem = fit.problem
    threshold = 0.0 if known else problem.space.first_threshold + 3 * (fit.size - 1)
    return fit.size > 0 and problem.energy - fit.residual_energy > threshold * problem.noise
