"""What earlier subframes say of the paths, and how it ages."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml import misfit
from risflow.estimation.ml.anchors import Anchors
from risflow.estimation.ml.fit import Fit, Problem, Start
from risflow.estimation.ml.ghosts import History
from risflow.estimation.ml.plans import column_of, roles_of
from risflow.estimation.ml.space import Space
from risflow.kernels.direct import direct
from risflow.kernels.ml import kalman
from risflow.kernels.ml.factors import BS_ECHO, COLUMNS, DELAY, DOPPLER, LOG_GAIN, PHASE, VEHICLE_PATH
from risflow.model.unknowns import UNKNOWNS

_SAME_PATH_RAD2 = 3.0  # squared distance, in radians of phase over the apertures
_SLACK_RAD = 0.003  # of phase over the apertures, as the next
_KEPT_TO_RAD = 0.15
STEPS = 8  # a good prediction needs two
_EXACT = 1e-40
_ECHO_GAIN_WALK = 0.1

_predict = direct(kalman.predict)
_prior_of = direct(kalman.prior_of)
_update = direct(kalman.update)


class Drifts:
    """The variances of `model.unknowns.Drift`, by role and column."""

    def __init__(self, space: Space) -> None:
        stds, self._space = np.zeros((3, COLUMNS, 3)), space
        for unknown in UNKNOWNS:
            stds[roles_of(unknown), column_of(unknown)] = unknown.drift
        stds[BS_ECHO, [LOG_GAIN, PHASE], 0] = _ECHO_GAIN_WALK
        if space.link.physical:  # a carrier offset looks like a Doppler, but need not move the delay
            stds[VEHICLE_PATH, DELAY, 1] += (
                np.abs(space.ranges[VEHICLE_PATH, DOPPLER]).max() / space.link.carrier_hz / 2
            )
        self.walks, self.rates, self.rate_walks = (space.settings.track_agility * stds.transpose(2, 0, 1)) ** 2

    def dynamics(self, fit: Fit) -> kalman.Dynamics:
        """For the unknowns of this fit."""
        unknowns, places = fit.refined.unknowns, fit.places
        driven = (places.roles == VEHICLE_PATH) & (places.columns == DELAY) & self._space.free[VEHICLE_PATH, DOPPLER]
        dopplers = np.where(driven, np.arange(len(unknowns)) + DOPPLER - DELAY, -1)
        walks, rate_walks = places.pick(self.walks), places.pick(self.rate_walks)
        return kalman.Dynamics(unknowns, walks, rate_walks, dopplers, self._space.link.carrier_hz)

    def first_state(self, fit: Fit) -> kalman.State:
        """That of paths of which nothing was known before this fit."""
        variances = np.append(fit.places.spans**2 / 12, fit.places.pick(self.rates))
        mean = np.append(fit.rows.take(fit.refined.unknowns), np.zeros(len(fit.refined.unknowns)))
        return kalman.State(mean, np.diag(np.maximum(variances, _EXACT)), fit.rows, fit.gains)


class Tracks(NamedTuple):
    """The filter's state at `time_s`."""

    time_s: float
    ids: list[int]
    state: kalman.State
    dynamics: kalman.Dynamics
    gain_scale: float  # of the samples that the gains were fitted to
    since_s: np.ndarray  # for each path, the time from which it has kept to its predictions
    trainings: np.ndarray  # and under how many sets of beams and patterns

    @property
    def bs_paths(self) -> int:
        """How many of the rows are paths from the BS."""
        return len(self.state.rows) - len(self.ids)

    def predicted(self, time_s: float, *, new_training: bool = False) -> "Tracks":
        """The state at a later time."""
        state = _predict(self.state, time_s - self.time_s, self.dynamics)
        return self._replace(time_s=time_s, state=state, trainings=self.trainings + new_training)

    def history(self) -> History:
        """What tells the paths apart besides this subframe."""
        return History(self.time_s - self.since_s, self.trainings)

    def variances(self) -> np.ndarray:
        """Of each entry of the rows."""
        variances, unknowns = np.zeros(self.state.rows.shape), self.dynamics.unknowns
        variances.flat[unknowns] = self.state.spread.diagonal()[: len(unknowns)]
        return variances

    def anchors(self, space: Space, unsteadiness: float) -> Anchors:
        """The predicted paths to the vehicle, with some slack, against data that stray so many times the noise."""
        slack = (_SLACK_RAD / (space.apertures[VEHICLE_PATH] + 1e-30)) ** 2
        return Anchors(
            space, self.state.rows[self.bs_paths :], (4 * self.variances()[self.bs_paths :] + slack) / unsteadiness
        )

    def start_on(self, problem: Problem) -> Start:
        """This state as the start of a fit."""
        return Start(self.state.rows, self.state.gains * (problem.subframe.samples.gain_scale / self.gain_scale))

    def loosened(self, fit: Fit) -> "Tracks":
        """With room for the Doppler that this fit's common phases may have added to all paths."""
        if (phases := misfit.phase_errors(fit)) is None:
            return self
        common = np.append(fit.places.columns == DOPPLER, np.zeros(len(fit.places.columns)))
        spread = self.state.spread + 2 * phases.doppler_variance * np.outer(common, common)
        return self._replace(state=self.state._replace(spread=spread))

    def doubted(self) -> "Tracks":
        """After a subframe that contradicts it: less sure of itself, and with nothing proven."""
        state, count = self.state._replace(spread=4 * self.state.spread), len(self.ids)
        return self._replace(state=state, since_s=np.full(count, self.time_s), trainings=np.ones(count))

    def fused(
        self, problem: Problem, noise: float, rows: np.ndarray | None = None, steps: int = STEPS
    ) -> tuple[Fit, "Tracks", bool]:
        """The fit with this state as its prior, the state after it, and whether the data agree."""
        prior, gain_scale = _prior_of(self.state, noise), problem.subframe.samples.gain_scale
        start = self.start_on(problem) if rows is None else self.start_on(problem)._replace(rows=rows)
        fit = problem.refine_in(problem.model, problem.plan, start, problem.tuning()._replace(max_steps=steps), prior)
        state, surprise = _update(self.state, prior, fit.refined, noise)
        return fit, self._replace(state=state, gain_scale=gain_scale), surprise < surprise_limit(len(prior.mean))


def surprise_limit(unknowns: int) -> float:
    """Five standard deviations above the mean of a chi-square."""
    return unknowns + 5 * math.sqrt(2 * unknowns)


def match(tracks: Tracks, fit: Fit) -> list[int | None]:
    """For each row of `fit`, the row of the tracks that it continues. The closest pairs are settled first."""
    space, old, owners = fit.problem.space, tracks.state.rows, {0: 0}
    variances = tracks.variances()
    for role, new_rows, old_rows in (
        (BS_ECHO, range(1, fit.bs_paths), range(1, tracks.bs_paths)),
        (VEHICLE_PATH, range(fit.bs_paths, len(fit.rows)), range(tracks.bs_paths, len(old))),
    ):
        gaps = space.gaps(fit.rows[new_rows, None], old[old_rows], role) * space.free[role]
        distances = (gaps**2 / ((space.apertures[role] + 1e-30) ** -2 + 4 * variances[old_rows])).sum(axis=2)
        for flat in np.argsort(distances, axis=None).tolist():
            row, track = divmod(flat, len(old_rows))
            if distances[row, track] > _SAME_PATH_RAD2:
                break
            if new_rows[row] not in owners and old_rows[track] not in owners.values():
                owners[new_rows[row]] = old_rows[track]
    return [owners.get(row) for row in range(len(fit.rows))]


def proven_since(
    tracks: Tracks | None, fit: Fit, owners: list[int | None], time_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """`since_s` and `trainings` of the paths of `fit`. One that had to move far from its prediction starts anew."""
    space, since_s, trainings = fit.problem.space, np.full(fit.size, time_s), np.ones(fit.size)
    for path, owner in enumerate(owners[fit.bs_paths :]):
        if tracks is not None and owner is not None:
            gaps_rad = space.gaps(fit.paths[path], tracks.state.rows[owner]) * space.apertures[VEHICLE_PATH]
            if np.abs(gaps_rad).max() < _KEPT_TO_RAD:
                old = owner - tracks.bs_paths
                since_s[path], trainings[path] = tracks.since_s[old], tracks.trainings[old]
    return since_s, trainings


def carried_over(tracks: Tracks, fit: Fit, owners: list[int | None], first: kalman.State) -> kalman.State:
    """The `first` state of `fit`, with the history of each row that has an owner."""
    space, old_places = fit.problem.space, {flat: at for at, flat in enumerate(tracks.dynamics.unknowns.tolist())}
    pairs = [
        (at, old_places[owner * COLUMNS + flat % COLUMNS])
        for at, flat in enumerate(fit.refined.unknowns.tolist())
        if (owner := owners[flat // COLUMNS]) is not None
    ]
    mean, spread, size, old_size = first.mean.copy(), first.spread.copy(), len(first.mean) // 2, len(old_places)
    new, old = np.array(pairs, int).reshape(-1, 2).T
    gaps, periods = tracks.state.mean[old] - mean[new], fit.places.pick(space.periods)[new]
    mean[new] += gaps - periods * np.round(gaps / np.where(periods > 0, periods, np.inf))
    mean[size + new] = tracks.state.mean[old_size + old]
    new, old = np.append(new, size + new), np.append(old, old_size + old)
    spread[np.ix_(new, new)] = tracks.state.spread[np.ix_(old, old)]
    return first._replace(mean=mean, spread=spread)
