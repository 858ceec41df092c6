"""A Kalman filter over x and its rates: x' = x + rate·Δt + a random walk of both. The fit, with the prediction as its
prior, is its update."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.ml.error_bars import phase_errors
from risflow.estimation.ml.refine import Fit, Problem, Start
from risflow.estimation.search.plans import column_of, roles_of
from risflow.estimation.search.space import Space
from risflow.kernels.direct import direct
from risflow.kernels.ml import kalman
from risflow.kernels.ml.factors import BS_ECHO, COLUMNS, DELAY, DOPPLER, LOG_GAIN, PHASE, VEHICLE_PATH
from risflow.model.unknowns import UNKNOWNS, Passing

_EXACT = 1e-40  # a variance that can still be inverted

_predict = direct(kalman.predict)
_prior_of = direct(kalman.prior_of)
_update = direct(kalman.update)


class Motion:
    """The variances of the unknowns' walks, of their rates and of the rates' walks, by role and column."""

    def __init__(self, space: Space) -> None:
        self._space, link = space, space.link
        passing = Passing(
            priors.SPEED_MPS, priors.DISTANCE_M, priors.TYPICAL_ELEVATION_RAD, link.wavelength_m, link.carrier_hz
        )
        walks, rates = priors.JITTER_RAD / (space.apertures + 1e-30), np.zeros((3, COLUMNS))
        walks[BS_ECHO, [LOG_GAIN, PHASE]] = priors.RATE_CHANGE
        for unknown in UNKNOWNS:
            rates[roles_of(unknown), column_of(unknown)] = unknown.rate(passing) if unknown.rate else 0.0
        agility = space.settings.track_agility
        self.walks, self.rate_walks = (agility * walks) ** 2, (agility * priors.RATE_CHANGE * rates) ** 2
        if link.physical:  # a carrier offset looks like a Doppler, but need not move the delay
            rates[VEHICLE_PATH, DELAY] += np.abs(space.ranges[VEHICLE_PATH, DOPPLER]).max() / link.carrier_hz / 2
        self.rates = (agility * rates) ** 2

    def dynamics(self, fit: Fit) -> kalman.Dynamics:
        """For the unknowns of this fit."""
        unknowns, places = fit.refined.unknowns, fit.places
        driven = (places.roles == VEHICLE_PATH) & (places.columns == DELAY) & self._space.free[VEHICLE_PATH, DOPPLER]
        dopplers = np.where(driven, np.arange(len(unknowns)) + DOPPLER - DELAY, -1)
        walks, rate_walks = places.pick(self.walks), places.pick(self.rate_walks)
        return kalman.Dynamics(unknowns, walks, rate_walks, dopplers, self._space.link.carrier_hz)

    def first_state(self, fit: Fit) -> kalman.State:
        """That of paths of which nothing but the survey was known before this fit."""
        variances, rows = np.append(fit.places.spans**2 / 12, fit.places.pick(self.rates)), fit.rows.copy()
        rows[0] = np.where(self._space.survey_stds, self._space.first_bs_row, rows[0])
        mean = np.append(rows.take(fit.refined.unknowns), np.zeros(len(fit.refined.unknowns)))
        return kalman.State(mean, np.diag(np.maximum(variances, _EXACT)), fit.rows, fit.gains)


class Updated(NamedTuple):
    """A fit with the tracks as its prior, the tracks after it, and whether the data agree with them."""

    fit: Fit
    tracks: "Tracks"
    agrees: bool


class Tracks(NamedTuple):
    """The filter's state at `time_s`."""

    time_s: float
    ids: list[int]
    state: kalman.State
    dynamics: kalman.Dynamics
    gain_scale: float  # of the samples that the gains were fitted to
    witnessed: np.ndarray  # for each path: whether it has kept to its prediction under new beams and patterns

    @property
    def bs_paths(self) -> int:
        """How many of the rows are paths from the BS."""
        return len(self.state.rows) - len(self.ids)

    def predicted(self, time_s: float) -> "Tracks":
        """The state at a later time."""
        return self._replace(time_s=time_s, state=_predict(self.state, time_s - self.time_s, self.dynamics))

    def variances(self) -> np.ndarray:
        """Of each entry of the rows."""
        variances, unknowns = np.zeros(self.state.rows.shape), self.dynamics.unknowns
        variances.flat[unknowns] = self.state.covariance.diagonal()[: len(unknowns)]
        return variances

    def start_on(self, problem: Problem) -> Start:
        """This state as the start of a fit."""
        return Start(self.state.rows, self.state.gains * (problem.subframe.samples.gain_scale / self.gain_scale))

    def loosened(self, fit: Fit) -> "Tracks":
        """With room for the Doppler that common phases may have added to all paths, in this fit and in the last."""
        if not (variance := phase_errors(fit).doppler_variance):
            return self
        common = np.append(fit.places.columns == DOPPLER, np.zeros(len(fit.places.columns)))
        covariance = self.state.covariance + 2 * variance * np.outer(common, common)
        return self._replace(state=self.state._replace(covariance=covariance))

    def contradicted(self) -> "Tracks":
        """After a subframe that disagrees: less sure of itself, and with nothing borne out."""
        state = self.state._replace(covariance=priors.SIGMAS * self.state.covariance)
        return self._replace(state=state, witnessed=np.zeros(len(self.ids), bool))

    def updated(self, problem: Problem, noise: float, rows: np.ndarray | None = None) -> Updated:
        """By samples with this noise, from the state's own rows or from these."""
        prior, start = _prior_of(self.state, noise), self.start_on(problem)
        tuning = problem.tuning()._replace(max_steps=priors.TRACK_STEPS)
        fit = problem.refine_in(
            problem.model, problem.plan, start if rows is None else start._replace(rows=rows), tuning, prior
        )
        state, surprise = _update(self.state, prior, fit.refined, noise)
        tracks = self._replace(state=state, gain_scale=problem.subframe.samples.gain_scale)
        return Updated(fit, tracks, surprise < surprise_limit(len(prior.mean)))

    def carried_over(self, fit: Fit, owners: list[int | None], first: kalman.State) -> kalman.State:
        """The `first` state of `fit`, with the history of each row that has an owner among these tracks."""
        old_places = {flat: at for at, flat in enumerate(self.dynamics.unknowns.tolist())}
        pairs = [
            (at, old_places[owner * COLUMNS + flat % COLUMNS])
            for at, flat in enumerate(fit.refined.unknowns.tolist())
            if (owner := owners[flat // COLUMNS]) is not None
        ]
        mean, covariance, size = first.mean.copy(), first.covariance.copy(), len(first.mean) // 2
        new, old = np.array(pairs, int).reshape(-1, 2).T
        gaps, periods = self.state.mean[old] - mean[new], fit.places.pick(fit.problem.space.periods)[new]
        mean[new] += gaps - periods * np.round(gaps / np.where(periods > 0, periods, np.inf))
        mean[size + new] = self.state.mean[len(old_places) + old]
        new, old = np.append(new, size + new), np.append(old, len(old_places) + old)
        covariance[np.ix_(new, new)] = self.state.covariance[np.ix_(old, old)]
        return first._replace(mean=mean, covariance=covariance)


def surprise_limit(unknowns: int) -> float:
    """What a chi-square passes as seldom as a normal value passes SIGMAS (Fisher's approximation)."""
    return (math.sqrt(2 * unknowns + 1) + priors.SIGMAS) ** 2 / 2
