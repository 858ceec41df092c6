"""Stage 5: judge a fit."""

from risflow.estimation.ml import ghosts, report
from risflow.estimation.ml.fit import Fit, Problem
from risflow.estimation.quality import NEGLIGIBLE_SHARE
from risflow.model.record import Estimate

POOR_SIGMAS = 5.0


def looks_wrong(fit: Fit) -> bool:
    """Whether a search has ended with a path still standing in the residual, or on a ghost cluster."""
    problem = fit.problem
    level = max(2 * problem.tables.plane_threshold * problem.noise, NEGLIGIBLE_SHARE * problem.signal)
    return fit.leftover > level or ghosts.is_haunted(fit)


def poor_excess(problem: Problem) -> float:
    """The excess above which a residual is well above the noise."""
    return max(POOR_SIGMAS * problem.excess_std, NEGLIGIBLE_SHARE * problem.signal)


def leaves_signal(fit: Fit) -> bool:
    """Whether there is signal in the residual, or along symbol vectors that the projection left out."""
    problem, link = fit.problem, fit.problem.tables.link
    spare, samples = link.symbols - len(problem.model.basis), problem.subframe.samples
    outside = samples.energy - problem.reduced.projection.coloured_energy
    outside = (
        outside * problem.tables.size * link.symbols / problem.tables.noise_energy
        - spare * problem.tables.size * problem.noise
    )
    level = max(
        POOR_SIGMAS * problem.noise * (problem.tables.size * spare * (spare + 1)) ** 0.5,
        NEGLIGIBLE_SHARE * problem.signal,
    )
    return fit.excess > poor_excess(problem) or outside > level


def empty_record(fit: Fit, kept_share: float) -> Estimate:
    """For a tensor in which no path was found."""
    problem = fit.problem
    noise_variance = report.at_input_scale(problem.noise / kept_share, problem.subframe.samples.gain_scale)
    unexplained = fit.excess > POOR_SIGMAS * problem.excess_std
    return Estimate(status="poor_fit" if unexplained else "no_signal", noise_variance=noise_variance)
