"""The subframes between two looks. They keep its projection and its thresholds, and so take a fraction of the time."""

from typing import NamedTuple

import numpy as np

from risflow.estimation.ml import judge, report
from risflow.estimation.ml.fit import Fit
from risflow.estimation.ml.tracks import Tracks, surprise_limit
from risflow.kernels.direct import direct
from risflow.kernels.ml.follow import Held, follow
from risflow.kernels.ml.readout import Errors
from risflow.model.record import Estimate

# The thresholds scale with the noise and the signal, and hold only while those change by less than this factor.
_DRIFT = 1.5
_STEPS = 5

_follow = direct(follow)


class Limits(NamedTuple):
    """What calls for no search."""

    most_excess: float
    least_strength: float
    is_lenient: bool = False  # then one step must do, however much it surprises


class Follower:
    """Holds what the last look measured, in the units of its problem."""

    def __init__(self, look: Fit, tracks: Tracks, limits: Limits, outcome: judge.Outcome) -> None:
        problem, tables, unknowns = look.problem, look.problem.tables, len(look.refined.unknowns)
        size, clean = look.bs_paths * tables.size, problem.reference_is_clean
        self._reporter, self._gain_unit = report.reporter_of(tables.space), tables.gain_unit
        self._noise_energy = tables.noise_energy
        steps = 1 if limits.is_lenient else _STEPS
        self._held = Held(
            frame=tables.frame,
            reference=problem.reduced.reference,
            reference_weight=clean / tables.size,
            least_noise=problem.least_noise if clean else problem.noise,
            model=problem.model._replace(basis=problem.model.basis[: look.bs_paths]),
            plan=problem.plan,
            tuning=problem.tuning(is_last=True)._replace(noise_energy=problem.noise * size, max_steps=steps),
            dynamics=tracks.dynamics,
            readout=self._reporter.readout(tables),
            misfit=outcome.extra or Errors(np.zeros((unknowns, unknowns)), np.zeros(look.size)),
        )
        self._noise, self._freedom = problem.noise, look.freedom - problem.size + size
        self._energy = sum(problem.reduced.energies[: look.bs_paths])
        self._limits, self._most_surprise, self._verdict = limits, surprise_limit(unknowns), outcome.verdict

    def step(self, tracks: Tracks, values: np.ndarray, time_s: float, overlap: float) -> tuple[Tracks, Estimate] | None:
        """The new state and the record, unless the subframe needs a look. NaN, silence and overflow fail every test."""
        gain_scale, limits, step_s = tracks.gain_scale, self._limits, time_s - tracks.time_s
        state, numbers, measured = _follow(
            values, gain_scale, self._gain_unit / gain_scale, step_s, overlap, tracks.state, self._held
        )
        louder, excess = measured.noise / self._noise, measured.residual_energy - measured.noise * self._freedom
        if not (
            1 / _DRIFT < louder < _DRIFT
            and 1 / _DRIFT < measured.energy / self._energy < _DRIFT
            and excess < limits.most_excess * louder
            and measured.weakest > limits.least_strength * louder
            and (measured.surprise < self._most_surprise or limits.is_lenient)
        ):
            return None
        signal, noise = measured.coloured_energy / self._noise_energy, measured.noise
        record = self._reporter.record(numbers, tracks.bs_paths, tracks.ids, signal, noise, gain_scale)
        self._verdict.onto(record)
        return Tracks(time_s, tracks.ids, state, *tracks[3:]), record
