"""The search for the best set of paths."""

from risflow.estimation.ml import moves, outline
from risflow.estimation.ml.problem import Fit, Problem
from risflow.estimation.ml.tables import most_paths

_SPARE_PATHS = 2


def _path_limit(problem: Problem) -> int:
    """A fixed count gets spares while the search lasts: a wrong path is best undone once the right one is there."""
    settings = problem.tables.settings
    wanted = settings.max_paths if settings.paths == "auto" else settings.paths + _SPARE_PATHS
    return min(wanted, most_paths(problem.tables.link))


def descend(problem: Problem, fit: Fit, keep_price: float | None = None) -> Fit:
    """Take moves until none helps. A path stays if it is worth `keep_price`, by default what a new one must be."""
    limit = _path_limit(problem)
    for _ in range(4 * limit + 8):
        moved = None
        if fit.size:
            moved = moves.repick_arrivals(problem, fit) or moves.repick_departures(problem, fit)
            moved = moved or moves.drop_path(problem, fit, keep_price or problem.path_price, forced=fit.size > limit)
        if not moved and fit.size < limit:
            moved = moves.add_path(problem, fit)
        if not moved:
            break
        fit = moved
    return fit


def search(problem: Problem) -> Fit:
    """From nothing."""
    best = None
    for start in outline.starts(problem):
        fit = descend(problem, start)
        if best is None or problem.score(fit) < problem.score(best):
            best = fit
        if not problem.leftover(best):
            break
    assert best is not None
    return best


def settle(problem: Problem, fit: Fit) -> Fit:
    """Bring the count to what the settings ask, and converge."""
    wanted = problem.tables.settings.paths
    while wanted != "auto" and fit.size not in (0, wanted):
        if fit.size > wanted:
            moved = moves.drop_path(problem, fit, problem.path_price, forced=True)
        else:
            moved = moves.add_path(problem, fit, forced=True)
        if moved is None:
            break
        fit = moved
    return problem.converged(fit)


def holds_signal(problem: Problem, fit: Fit, *, known: bool = False) -> bool:
    """Whether there are paths that noise would not have given. The first has the shared angles to roam over as well."""
    tables = problem.tables
    threshold = 0.0 if known else tables.first_threshold + 3 * (fit.size - 1)
    return fit.size > 0 and problem.energy - fit.residual_energy > threshold * problem.noise
