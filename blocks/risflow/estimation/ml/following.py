"""The subframes between two looks. They keep its BS leg and its thresholds, and so take half the time."""

from risflow.estimation.ml import report
from risflow.estimation.ml.problem import MAX_STEPS, Fit
from risflow.estimation.ml.samples import Samples
from risflow.estimation.ml.tracks import Dynamics, Tracks, surprise_limit
from risflow.kernels.ml.follow import follow
from risflow.model.record import Estimate

# The thresholds scale with the noise and the signal, and hold only while those change by less than this factor.
_DRIFT = 1.5


class Follower:
    """Holds what the last look measured, in the units of its problem."""

    def __init__(self, look: Fit, bs: report.BsLeg, dynamics: Dynamics, limits: tuple[float, float]) -> None:
        """`limits` are the greatest excess and the least strength of a path that need no look."""
        problem, tables, link = look.problem, look.problem.tables, look.problem.tables.link
        self._reporter = reporter = report.Reporter(problem, bs, 1.0)
        self._held = (
            problem.least_noise if problem.has_reference else problem.noise,
            (tables.bs[0], bs.step, tables.whitener, (link.pilots, link.slots)),
            dynamics.transition,
            (tables.arrays, tables.space.bounds, problem.tuning(), MAX_STEPS),
            reporter.arguments,
        )
        self._noise, self._energy, self._freedom = problem.noise, problem.energy, look.freedom
        self._limits = *limits, surprise_limit(len(look.x)), report.poor_excess(problem)

    def step(
        self, tracks: Tracks, samples: Samples, time_s: float, overlap: float, wrong: bool
    ) -> tuple[Tracks, Estimate] | None:
        """The new state and the record, unless the subframe needs a look."""
        last_s, ids, mean, spread, gains, gain_scale = tracks
        scale = samples.scale * gain_scale / samples.gain_scale
        state, described, (noise, energy, residual_energy, surprise, weakest) = follow(
            samples.values, scale, time_s - last_s, overlap, (mean, spread, gains), self._held
        )
        most_excess, least_strength, most_surprise, poor_excess = self._limits
        louder, excess = noise / self._noise, residual_energy - noise * self._freedom
        if not (
            1 / _DRIFT < louder < _DRIFT
            and 1 / _DRIFT < energy / self._energy < _DRIFT
            and excess < most_excess * louder
            and weakest > least_strength * louder
            and surprise < most_surprise
        ):
            return None
        poor = wrong or excess > poor_excess * louder
        record = self._reporter.record(described, state[0], state[1], noise, ids, poor)
        return Tracks(time_s, ids, *state, gain_scale), record
