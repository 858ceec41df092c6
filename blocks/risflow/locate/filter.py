"""One Kalman filter over time. Its state is the fit's (place, clock, heading), and then the velocity over the ground,
the clock's drift and the offset that all Dopplers share. The fit is its update for the first five."""

import numpy as np

from risflow.kernels.geometry import Prior
from risflow.kernels.routes import CLOCK, HEADING, STATES

VELOCITY, _DRIFT, OFFSET, _SIZE = slice(STATES, STATES + 2), STATES + 2, STATES + 3, STATES + 4
LONGEST_GAP_S = 1.0
"""Records that are farther apart are unrelated."""

_MANOEUVRE_S = 0.1  # how long an acceleration, a climb or a turn is taken to last
_CLIMB_MPS, _TURN_RAD_PER_S = 1.0, 0.5  # a steep road, and a tight corner
_CLOCK_WALK_M2PS, _DRIFT_WALK_M2PS3 = 0.01, 0.04  # of a crystal that is compensated for temperature
_UNKNOWN_MPS, _UNKNOWN_DRIFT_MPS, _UNKNOWN_CLOCK_M = 100.0, 3e4, 1e3  # the drift is 100 ppm
_GATE = 25.0  # a Doppler's squared innovation, in variances, past which its scatterer moves or it has aliased
_JUMP = 100.0  # a place's, past which this is another drive
_LEAST_VARIANCE, _IDENTITY = 1e-12, np.eye(_SIZE)


class Track:
    """From a first fit. The clock is in metres, and the two rates in metres a second."""

    def __init__(
        self,
        time_s: float,
        state: np.ndarray,
        covariance: np.ndarray,
        acceleration_mps2: float,
        own_clock: bool = False,
    ) -> None:
        self.time_s, self.records = time_s, 1
        self.state = np.append(state, np.zeros(_SIZE - STATES))
        self.covariance = np.diag([0.0] * STATES + [_UNKNOWN_MPS**2] * 2 + [own_clock * _UNKNOWN_DRIFT_MPS**2] * 2)
        self.covariance[:STATES, :STATES] = covariance
        self._rates = np.zeros((_SIZE, _SIZE))
        self._rates[[0, 1, CLOCK], [STATES, STATES + 1, _DRIFT]] = 1
        walks = np.zeros(_SIZE)
        walks[[2, HEADING]], walks[VELOCITY] = np.square([_CLIMB_MPS, _TURN_RAD_PER_S]), acceleration_mps2**2
        walks *= _MANOEUVRE_S
        walks[[CLOCK, _DRIFT, OFFSET]] = own_clock * np.array([_CLOCK_WALK_M2PS, *[_DRIFT_WALK_M2PS3] * 2])
        # The integral of white noise through the motion, by powers of the step.
        moved = self._rates * walks
        self._stirs = np.diag(walks), (moved + moved.T) / 2, moved @ self._rates.T / 3

    def advance(self, time_s: float) -> None:
        """At constant rates, but for white noise."""
        step_s, self.time_s = time_s - self.time_s, time_s
        move, (first, second, third) = _IDENTITY + self._rates * step_s, self._stirs
        self.state = move @ self.state
        self.covariance = move @ self.covariance @ move.T + step_s * (first + step_s * (second + step_s * third))

    def forget(self, *, clock: bool) -> None:
        """The Dopplers' offset; and with it the `clock` and its drift, as when a receiver locks anew."""
        for index, std in {OFFSET: _UNKNOWN_DRIFT_MPS, CLOCK: _UNKNOWN_CLOCK_M, _DRIFT: _UNKNOWN_DRIFT_MPS}.items():
            if clock or index == OFFSET:
                self.covariance[index] = self.covariance[:, index] = 0
                self.covariance[index, index] = std**2

    def prior(self, *, new_clock: bool = False) -> Prior:
        """For the next fit, whose clock counts from the predicted one."""
        mean, covariance = self.state[:STATES].copy(), self.covariance[:STATES, :STATES].copy()
        mean[CLOCK] = 0.0
        if new_clock:
            covariance[CLOCK] = covariance[:, CLOCK] = 0
            covariance[CLOCK, CLOCK] = _UNKNOWN_CLOCK_M**2
        return Prior(mean, np.linalg.inv(covariance))

    def take(self, state: np.ndarray, covariance: np.ndarray) -> None:
        """A fit that had `prior`. The rates follow by their regression on it."""
        before, change = self.covariance[:STATES], state - self.state[:STATES]
        change[CLOCK] = state[CLOCK]
        gain = np.linalg.solve(before[:, :STATES], before).T
        kept = np.eye(_SIZE)
        kept[:, :STATES] -= gain
        self.state = self.state + gain @ change
        self.covariance = kept @ self.covariance @ kept.T + gain @ covariance @ gain.T
        self.records += 1

    def see(self, place_m: np.ndarray, covariance_m2: np.ndarray) -> bool:
        """A place on the ground. It is refused if it must be of another drive."""
        self.records += 1
        return self._update(np.eye(2, _SIZE), place_m, covariance_m2, _JUMP)

    def hear(self, towards_m: np.ndarray, aside_m2: float, closing_mps: float, std_mps: float) -> None:
        """A Doppler, as the speed at which the vehicle closes on the wave's source. `aside_m2` is the variance of both
        their places, which turns the line along which it measures."""
        seen, squared_m2, velocity = np.zeros((1, _SIZE)), towards_m @ towards_m, self.state[VELOCITY]
        seen[0, VELOCITY], seen[0, OFFSET] = towards_m[:2] / np.sqrt(squared_m2), 1.0
        variance = std_mps**2 + velocity @ velocity * aside_m2 / squared_m2 + _LEAST_VARIANCE
        self._update(seen, np.array([closing_mps]), np.array([[variance]]), _GATE)

    def _update(self, seen: np.ndarray, measured: np.ndarray, noise: np.ndarray, gate: float) -> bool:
        shared, surprise = self.covariance @ seen.T, measured - seen @ self.state
        total = seen @ shared + noise
        weights = 1 / total if total.size == 1 else np.linalg.inv(total)
        if not surprise @ weights @ surprise < gate:
            return False
        kept = _IDENTITY - (gain := shared @ weights) @ seen
        self.state = self.state + gain @ surprise
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        return True
