"""The vehicle's velocity over the ground. The Doppler gives only its part along the line of sight; the rest shows in
how the position moves, so a Kalman filter joins the two.
"""

import numpy as np

_MANOEUVRE_S = 0.1  # how long an acceleration is taken to last
_UNKNOWN_MPS = 100.0
_JUMP = 100.0  # a squared innovation, in variances, past which this is another drive
_LEAST_VARIANCE = 1e-12


class VelocityFilter:
    """The state is (x, y, vx, vy) from the RIS, at constant velocity but for white acceleration."""

    def __init__(self, acceleration_mps2: float) -> None:
        self._drive = acceleration_mps2**2 * _MANOEUVRE_S
        self._time_s = np.inf
        self._state, self._covariance = np.zeros(4), np.eye(4)

    def update(
        self, time_s: float, offset_m: np.ndarray, covariance_m2: np.ndarray, receding_mps: float, receding_std: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The velocity and its covariance, from a position (x, y, z) and the rate at which its distance grows.

        None for the first position of a drive.
        """
        step_s, self._time_s = time_s - self._time_s, time_s
        range_m = np.linalg.norm(offset_m)
        measured, seen, noise = np.array([*offset_m[:2], receding_mps]), np.eye(3, 4), _LEAST_VARIANCE * np.eye(3)
        seen[2, 2:] = offset_m[:2] / range_m
        noise[:2, :2] += covariance_m2[:2, :2]
        # An error in the position also turns the line along which the Doppler measures.
        turning = np.append(self._state[2:], 0.0) / range_m - receding_mps * offset_m / range_m**2
        noise[2, 2] += receding_std**2 + turning @ covariance_m2 @ turning
        if step_s > 0:
            move, stir = np.eye(4), np.zeros((4, 4))
            for axis in (0, 1):
                move[axis, axis + 2] = step_s
                stir[axis::2, axis::2] = (step_s**3 / 3, step_s**2 / 2), (step_s**2 / 2, step_s)
            state, covariance = move @ self._state, move @ self._covariance @ move.T + self._drive * stir
            surprise, weights = measured - seen @ state, np.linalg.inv(seen @ covariance @ seen.T + noise)
            if surprise @ weights @ surprise < _JUMP:
                gain = covariance @ seen.T @ weights
                kept = np.eye(4) - gain @ seen
                self._state, self._covariance = (
                    state + gain @ surprise,
                    kept @ covariance @ kept.T + gain @ noise @ gain.T,
                )
                return self._state[2:], self._covariance[2:, 2:]
        self._state, self._covariance = np.array([*offset_m[:2], 0, 0]), _UNKNOWN_MPS**2 * np.eye(4)
        self._covariance[:2, :2] = noise[:2, :2]
        return None
