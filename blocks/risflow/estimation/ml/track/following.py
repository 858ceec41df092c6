"""The subframes between two checks. They keep its projection and its verdict, and so take a fraction of the time."""

from typing import NamedTuple

import numpy as np

from risflow.estimation import report
from risflow.estimation.ml.outcome import Outcome
from risflow.estimation.ml.track.filter import Tracks, surprise_limit
from risflow.estimation.priors import LEVEL_CHANGE, TRACK_STEPS
from risflow.kernels.direct import direct
from risflow.kernels.ml.follow import Held, follow
from risflow.kernels.ml.readout import Errors
from risflow.model.record import Estimate

_follow = direct(follow)


class Limits(NamedTuple):
    """What calls for no search."""

    most_excess: float
    least_strength: float
    is_lenient: bool = False  # then one step must do, however much it surprises


class Follower:
    """Holds what the last check measured, in the units of its problem."""

    def __init__(self, outcome: Outcome, extra: Errors | None, tracks: Tracks, limits: Limits) -> None:
        fit, problem, tables = outcome.fit, outcome.fit.problem, outcome.fit.problem.tables
        size, measured, unknowns = fit.bs_paths * tables.size, problem.noise_is_measured, len(fit.refined.unknowns)
        self._reporter, self._tables, self._verdict = report.reporter_of(tables.space), tables, outcome.record
        steps = 1 if limits.is_lenient else TRACK_STEPS
        self._held = Held(
            frame=tables.frame,
            reference=problem.projected.reference,
            reference_weight=measured / tables.size,
            least_noise=problem.least_noise if measured else problem.noise,
            model=problem.model._replace(basis=problem.model.basis[: fit.bs_paths]),
            plan=problem.plan,
            tuning=problem.tuning(is_last=True)._replace(noise_energy=problem.noise * size, max_steps=steps),
            dynamics=tracks.dynamics,
            readout=self._reporter.readout(tables),
            misfit=extra or Errors(np.zeros((unknowns, unknowns)), np.zeros(fit.size)),
        )
        self._noise, self._freedom = problem.noise, fit.freedom - problem.size + size
        self._energy = sum(problem.projected.energies[: fit.bs_paths])
        self._limits, self._most_surprise = limits, surprise_limit(unknowns)

    def step(self, tracks: Tracks, values: np.ndarray, time_s: float, overlap: float) -> tuple[Tracks, Estimate] | None:
        """The new state and the record, unless the subframe needs a check. NaN and silence fail every test."""
        gain_scale, limits, tables, last = tracks.gain_scale, self._limits, self._tables, self._verdict
        state, numbers, measured = _follow(
            values, gain_scale, tables.gain_unit / gain_scale, time_s - tracks.time_s, overlap, tracks.state, self._held
        )
        louder, excess = measured.noise / self._noise, measured.residual_energy - measured.noise * self._freedom
        if not (
            1 / LEVEL_CHANGE < louder < LEVEL_CHANGE
            and 1 / LEVEL_CHANGE < measured.energy / self._energy < LEVEL_CHANGE
            and excess < limits.most_excess * louder
            and measured.weakest > limits.least_strength * louder
            and (measured.surprise < self._most_surprise or limits.is_lenient)
        ):
            return None
        record = self._reporter.record(
            tables, numbers, tracks.ids, measured.coloured_energy, measured.noise, gain_scale
        )
        record.status, record.reason, record.unexplained_db = last.status, last.reason, last.unexplained_db
        record.expected_error_db, record.channel_error_db = last.expected_error_db, last.channel_error_db
        return Tracks(time_s, tracks.ids, state, *tracks[3:]), record
