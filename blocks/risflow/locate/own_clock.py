"""The position where the clock is unknown: from the track's prediction, and from a search where that is in doubt."""

import math

import numpy as np

from risflow.kernels.geometry import Prior
from risflow.kernels.routes import CLOCK, LENGTH, STATES
from risflow.locate.belief import EXACT_M, Belief, Knowledge
from risflow.locate.filter import Track
from risflow.locate.scene import MeasuredPaths
from risflow.locate.search import ANNEALED, HELD, SIGMAS, Fit, fitted, with_new_clock
from risflow.locate.settings import LocatorSettings
from risflow.model.record import Estimate

_BETTER = math.log(100)  # the evidence by which a new clock, or a search, must beat the track
_MOST_CONFIRMATIONS = 4  # searches that agreed with a line of sight's track, each of which a rival must beat again
_SEARCH_EVERY_S, _SEARCH_REST_S = 0.25, 0.02  # between two searches: of a sound track, and after one that failed


class OwnClock:
    """Its track holds the clock too, and bridges records that do not fix the place alone."""

    def __init__(self, settings: LocatorSettings, known: Knowledge) -> None:
        self._acceleration_mps2, self._known = settings.acceleration_mps2, known
        self.track: Track | None = None
        self._last: Fit | None = None  # of the track
        self._found: Belief | None = None  # by the last search that fixed the place
        self._searched_s, self._confirmations = -math.inf, 0
        self._lasting_m = 0.0  # the error that the track's records have shared, and that averaging does not remove

    def expected_m(self, paths: MeasuredPaths) -> float:
        """The clock's offset, or anything near it."""
        return float(paths.scene.values[0, LENGTH] if self.track is None else self.track.state[CLOCK])

    def belief(self, paths: MeasuredPaths, estimate: Estimate, clock_m: float) -> Belief | None:
        """For paths that count from the expected clock."""
        prior, since_s = self._known.prior(paths, with_clock=False), estimate.time_s - self._searched_s
        belief, alone, was_followed = None, None, self._last is not None
        if self.track is not None and self._found is not None:
            if estimate.relative:  # such a receiver takes the mean Doppler out
                self.track.forget(clock=False)
            if (joined := self._joined(paths, self.track)) is not None:
                alone = next(iter(fitted(paths.scene, prior, joined.state, joined.kinds, HELD)), None)
                belief = self._bridged(joined, alone, self.track)
        if belief is None or self._has_lost(belief.fit):
            is_due = was_followed or not 0 < since_s < _SEARCH_REST_S
        else:
            is_due = since_s >= _SEARCH_EVERY_S
        if is_due:
            self._searched_s, found = estimate.time_s, self._known.found(paths)
            if found is not None and self._prevails(found, belief, alone):
                state = found.fit.state + np.eye(STATES)[CLOCK] * clock_m
                self.track = Track(
                    estimate.time_s, state, found.fit.covariance, self._acceleration_mps2, own_clock=True
                )
                belief, self._lasting_m, self._confirmations = found, found.error_m, 1
        if belief is None or self._found is None:
            self._last = self.track = None
            return None
        self._last = belief.fit
        return belief._replace(has_heading=belief.has_heading and self._found.has_heading)

    def _prevails(self, found: Belief, followed: Belief | None, alone: Fit | None) -> bool:
        """Whether a search's end takes the place of the track. Otherwise it may confirm that."""
        self._found = found
        if followed is None or alone is None:
            return True
        is_lost = followed.fit.direct is None
        margin = _BETTER * (1 if is_lost and found.fit.explained > followed.fit.explained else self._confirmations)
        self._confirmations = min(self._confirmations + _agree(found, followed), _MOST_CONFIRMATIONS)
        return found.fit.log_evidence > alone.log_evidence + margin

    def _has_lost(self, fit: Fit) -> bool:
        """The last record's line of sight, or half of its paths."""
        last = self._last
        return last is None or (fit.direct is None and last.direct is not None) or 2 * fit.explained <= last.explained

    def _joined(self, paths: MeasuredPaths, track: Track) -> Fit | None:
        """The fit with the prediction as its prior. If that loses paths, a new clock may find them again."""
        prior = track.prior()
        fits = fitted(paths.scene, prior, prior.mean)
        if not fits or self._has_lost(fits[0]):
            starts, freed = with_new_clock(paths, prior.mean), track.prior(new_clock=True)
            fits = sorted(
                fits + fitted(paths.scene, prior, starts, None, ANNEALED), key=lambda each: -each.log_evidence
            )
            for new in fitted(paths.scene, freed, starts, None, ANNEALED)[:1]:
                if not fits or _normalised(new, freed) > _normalised(fits[0], prior) + _BETTER:
                    track.forget(clock=True)
                    return new
        return fits[0] if fits else None

    def _bridged(self, joined: Fit, alone: Fit | None, track: Track) -> Belief | None:
        """The record's own fit, unless the track knows the place far better.

        Successive records err alike, so the track's error is taken to keep what they shared.
        """
        before_m2, belief = track.covariance[0, 0] + track.covariance[1, 1], self._known.of(joined)
        track.take(belief.state, belief.covariance + EXACT_M**2 * np.eye(STATES))
        own = self._known.of(alone) if alone is not None else None
        if own is not None and own.is_fixed:
            self._lasting_m += max(1 - belief.error_m**2 / before_m2, 0.0) * (own.error_m - self._lasting_m)
        belief = belief._replace(covariance=belief.covariance + np.diag([1, 1, 0, 0, 0]) * self._lasting_m**2 / 2)
        if own is not None and own.is_fixed and own.error_m < 2 * belief.error_m and _agree(own, belief):
            belief = own
        return belief if self._known.fixes(belief) and self._known.allows(joined) else None


def _agree(first: Belief, second: Belief) -> bool:
    gap = (first.state - second.state)[:2]
    return bool(gap @ np.linalg.solve((first.covariance + second.covariance)[:2, :2], gap) < SIGMAS**2)


def _normalised(fit: Fit, prior: Prior) -> float:
    """Its log evidence, to compare with that under another proper prior."""
    return fit.log_evidence + float(np.linalg.slogdet(prior.information)[1]) / 2
