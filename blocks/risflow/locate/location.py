"""From each estimate to a position record: the fit of `kernels/geometry.py`, started and bridged by one filter."""

import math

import numpy as np

from risflow.errors import warn
from risflow.kernels import geometry
from risflow.kernels.geometry import AZIMUTH, CLOCK, CURVATURE, DIRECT, ELEVATION, HEADING, LENGTH, STATES, Prior
from risflow.locate import search
from risflow.locate.belief import Belief, Knowledge
from risflow.locate.filter import LONGEST_GAP_S, OFFSET, VELOCITY, Track
from risflow.locate.position import Position, Scatterer
from risflow.locate.road import bs_leg
from risflow.locate.scene import Paths, Reader
from risflow.locate.search import ANNEALED, HELD, SIGMAS, Fit, fitted
from risflow.locate.settings import LocatorSettings
from risflow.model.arrays import ElementArray, line_positions
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.record import Estimate

_TIE_M = 0.5  # a ground bounce is this little longer, and the two may come out in either order
_JUMP = 100.0  # a squared innovation, in variances, past which this is another drive
_BETTER = math.log(100)  # the evidence by which a new clock, or a new search, must beat the track
_MOST_CONFIRMATIONS = 4  # searches that agreed with the track, each of which a rival must beat again
_SEARCH_EVERY_S, _SEARCH_REST_S = 0.25, 0.02  # the longest and the shortest time between two searches of a stream


class Locator:
    """Positions from estimates. Give those of one drive in order; records that are over a second apart are unrelated.

    Args:
        settings: The survey, and what is known of the vehicle and its clock.
        link: The link set-up. Without it no delay wraps, Dopplers are not used, and an elevation above 0 is a magnitude.
    """

    def __init__(self, settings: LocatorSettings, link: LinkSetup | None = None) -> None:
        self._settings, self._wavelength_m = settings, link and link.wavelength_m
        bs_array = ElementArray(line_positions(1), 1.0) if link is None else link.bs_array
        self.leg = bs_leg(settings.bs_position_m, settings.ris_position_m, bs_array)
        self._reader = Reader(settings, link, self.leg.delay_s)
        self._known = Knowledge(settings, self._reader)
        self._stated_m = None if settings.clock_offset_s == "unknown" else settings.clock_offset_s * SPEED_OF_LIGHT_MPS
        self._track: Track | None = None
        self._last: Belief | None = None  # of the track
        self._lasting_m = 0.0  # the error that the track's records have shared, and that averaging does not remove
        self._widening = 1.0  # of the error bars, as the last search found it
        self._searched_s, self._confirmations, self._has_relocked = -math.inf, 0, False

    def locate(self, estimate: Estimate) -> Position:
        """One record for one estimate.

        Args:
            estimate: The paths with their error bars.
        """
        settings, time_s = self._settings, estimate.time_s
        survey = {"ris_position_m": settings.ris_position_m, "bs_position_m": settings.bs_position_m}
        record = Position(subframe=estimate.subframe, time_s=time_s, status="no_estimate", **survey)  # type: ignore[arg-type]
        self._has_relocked |= estimate.relative and estimate.status == "invalid"
        if estimate.status != "ok" and (self._stated_m is not None or not estimate.paths):
            return record
        if self._stated_m is not None and estimate.relative:  # a delay that is off by any amount tells no range
            record.status = "relative_delays"
            return record
        record.status, paths = "no_line_of_sight", self._reader.paths(estimate)
        if not paths.records:
            return record
        if self._track is not None and not 0 < time_s - self._track.time_s < LONGEST_GAP_S:
            self._track, self._searched_s = None, self._searched_s if self._stated_m is not None else -math.inf
        if self._track is not None:
            self._track.advance(time_s)
        if self._stated_m is not None:
            clock_m = self._stated_m
            belief = self._with_stated_clock(paths := paths.from_clock(clock_m), time_s)
        else:
            clock_m = paths.scene.values[0, LENGTH] if self._track is None else self._track.state[CLOCK]
            belief = self._with_own_clock(paths := paths.from_clock(clock_m), clock_m, estimate)
        if belief is not None:
            self._hear(paths, belief)
            self._fill(record, paths, belief, clock_m)
        return record

    def _with_stated_clock(self, paths: Paths, time_s: float) -> Belief | None:
        """No path is shorter than a line of sight, so it is the one of the shortest that fits best."""
        scene, prior, rows, fits = paths.scene, self._known.prior(paths, with_clock=True), paths.may_be_direct, []
        if scene.wrap_m:
            scene.values[:, LENGTH] %= scene.wrap_m
        if not abs(time_s - self._searched_s) < LONGEST_GAP_S and paths.has_error_bars:
            self._searched_s = time_s
            self._doubt_clock(paths)
        lengths_m, margins_m = scene.values[rows, LENGTH], SIGMAS * scene.stds[rows, LENGTH]
        is_shortest = lengths_m - margins_m <= np.min(lengths_m + margins_m) + _TIE_M
        for row in rows[is_shortest & (lengths_m > abs(prior.mean[2]))].tolist():
            log_priors = scene.log_priors.copy()
            log_priors[:, DIRECT], log_priors[row, DIRECT + 1 :] = -np.inf, -np.inf
            log_priors[row, DIRECT] = 0.0
            starts = search.along_sight(scene, prior, row, scene.values[row, LENGTH : LENGTH + 1])
            kinds = np.where(log_priors[:, DIRECT] == 0, DIRECT, geometry.OTHER)
            fits += fitted(scene._replace(log_priors=log_priors), prior, starts, kinds)
        if (belief := self._known.among(sorted(fits, key=lambda each: -each.log_evidence))) is None:
            return None
        if paths.has_error_bars:
            self._follow(paths, belief, time_s)
        return belief

    def _doubt_clock(self, paths: Paths) -> None:
        found = self._known.among(search.searched(paths, self._known.prior(paths, with_clock=False)))
        if found is not None and found.is_fixed:
            error_m, stated_m = _wrapped(found.state[CLOCK], paths), self._settings.clock_std_s * SPEED_OF_LIGHT_MPS
            if error_m**2 > SIGMAS**2 * (found.covariance[CLOCK, CLOCK] + stated_m**2):
                warn(
                    f"clock_offset_s: the paths contradict it by about {float(f'{error_m / SPEED_OF_LIGHT_MPS:.1g}'):g} s, "
                    'and the positions are off by as much; check the survey, or set it to "unknown"'
                )

    def _follow(self, paths: Paths, belief: Belief, time_s: float) -> None:
        """With a stated clock the track serves only the velocity."""
        fit, track = belief.fit, self._track
        if track is not None:
            gap = fit.state[:2] - track.state[:2]
            if gap @ np.linalg.solve(track.covariance[:2, :2] + fit.covariance[:2, :2], gap) < _JUMP:
                # The heading is left to each record, which may see either side of a line array.
                track.covariance[HEADING] = track.covariance[:, HEADING] = 0
                track.state[HEADING], track.covariance[HEADING, HEADING] = fit.state[HEADING], 1.0
                prior = track.prior()
                prior.mean[CLOCK] = track.state[CLOCK]
                for joined in fitted(paths.scene, prior, fit.state, fit.kinds, HELD):
                    joined = self._known.of(joined)
                    track.take(joined.state - np.eye(STATES)[CLOCK] * track.state[CLOCK], joined.covariance)
                    return
        self._track = Track(time_s, fit.state, fit.covariance, self._settings.acceleration_mps2, has_own_clock=False)

    def _with_own_clock(self, paths: Paths, clock_m: float, estimate: Estimate) -> Belief | None:
        """From the track's prediction; and from a search where there is no track, or reason to doubt it."""
        prior, since_s = self._known.prior(paths, with_clock=False), abs(estimate.time_s - self._searched_s)
        belief, alone, before = None, None, self._last
        wider = paths.widened(self._widening if paths.leaves_signal else 1.0)
        if self._track is not None and (joined := self._joined(wider, self._track, estimate.relative)) is not None:
            alone = next(iter(fitted(wider.scene, prior, joined.state, joined.kinds, HELD)), None)
            belief = self._bridged(joined, alone, self._track)
        is_lost = belief is None or self._has_lost(belief.fit)
        if since_s >= _SEARCH_EVERY_S or (is_lost and (since_s >= _SEARCH_REST_S or not since_s or before)):
            self._searched_s, found = estimate.time_s, self._known.among(search.searched(paths, prior))
            if found and found.is_fixed:
                self._widening = found.fit.widening
                margin = _BETTER * (1 if belief is None or belief.fit.direct is None else self._confirmations)
                if belief is not None and _agree(found, belief):
                    self._confirmations = min(self._confirmations + 1, _MOST_CONFIRMATIONS)
                if belief is None or alone is None or found.fit.log_evidence > alone.log_evidence + margin:
                    belief, self._lasting_m, self._confirmations = found, found.error_m, 1
                    state = found.fit.state + np.eye(STATES)[CLOCK] * clock_m
                    acceleration_mps2 = self._settings.acceleration_mps2
                    self._track = Track(estimate.time_s, state, found.fit.covariance, acceleration_mps2, True)
                belief = belief._replace(has_heading=belief.has_heading and found.has_heading)
        elif belief is not None and before is not None:
            belief = belief._replace(has_heading=belief.has_heading and before.has_heading)
        self._last, self._track = belief, belief and self._track
        return belief

    def _has_lost(self, fit: Fit) -> bool:
        """The last record's line of sight, or half of its paths."""
        before = self._last and self._last.fit
        return (
            before is None
            or (fit.direct is None and before.direct is not None)
            or 2 * fit.explained <= before.explained
        )

    def _joined(self, paths: Paths, track: Track, is_relative: bool) -> Fit | None:
        """The fit with the prediction as its prior. If it has lost paths, a new clock may find them again."""
        if is_relative:
            track.forget(clock=self._has_relocked)
        self._has_relocked, prior = False, track.prior()
        fits = fitted(paths.scene, prior, prior.mean)
        if not fits or self._has_lost(fits[0]):
            starts, freed = search.with_new_clock(paths, prior.mean), track.prior(new_clock=True)
            fits = fits + fitted(paths.scene, prior, starts, None, ANNEALED)[:1]
            fits.sort(key=lambda each: -each.log_evidence)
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
        track.take(belief.state, belief.covariance + _LEAST * np.eye(STATES))
        own = alone and self._known.of(alone)
        if own is not None and own.is_fixed:
            self._lasting_m += max(1 - belief.error_m**2 / before_m2, 0.0) * (own.error_m - self._lasting_m)
        belief = belief._replace(covariance=belief.covariance + np.diag([1, 1, 0, 0, 0]) * self._lasting_m**2 / 2)
        if own is not None and own.is_fixed and own.error_m < 2 * belief.error_m and _agree(own, belief):
            belief = own
        return belief if self._known.fixes(belief) and self._known.allows(joined) else None

    def _hear(self, paths: Paths, belief: Belief) -> None:
        """The Dopplers of the line of sight, and with an unknown offset those of the bounces too."""
        if (track := self._track) is None or self._wavelength_m is None:
            return
        speed_mps2 = float(track.state[VELOCITY] @ track.state[VELOCITY])
        for path, kind, point_m, stds in zip(
            paths.records, belief.fit.kinds, belief.fit.points_m, paths.scene.stds, strict=True
        ):
            is_used = kind == DIRECT or (kind < geometry.WALLS and self._stated_m is None)
            if is_used and path.doppler_hz is not None and path.std.doppler_hz is not None:
                distance_m = math.hypot(*(towards := point_m - belief.state[:3]))
                # An error of either end turns the line along which the Doppler measures.
                aside_m2 = belief.covariance[:3, :3].trace() + point_m @ point_m * (
                    stds[AZIMUTH] ** 2 + stds[ELEVATION] ** 2
                )
                variance = (path.std.doppler_hz * self._wavelength_m) ** 2 + speed_mps2 * aside_m2 / distance_m**2
                track.hear(towards / distance_m, path.doppler_hz * self._wavelength_m, variance + _LEAST)

    def _fill(self, record: Position, paths: Paths, belief: Belief, clock_m: float) -> None:
        settings, fit, place_m, track = self._settings, belief.fit, belief.state[:3], self._track
        record.status, record.bs_delay_s = "ok", self.leg.delay_s
        record.position_m = tuple((place_m + settings.ris_position_m).tolist())
        if fit.direct is not None:
            record.path_id = paths.records[fit.direct].id
            record.vehicle_delay_s = math.hypot(*place_m) / SPEED_OF_LIGHT_MPS
        if settings.clock_offset_s == "unknown":
            record.clock_offset_s = _wrapped(clock_m + float(belief.state[CLOCK]), paths) / SPEED_OF_LIGHT_MPS
        else:
            record.clock_offset_s = settings.clock_offset_s
        if settings.heading_rad != "unknown":
            record.heading_rad = settings.heading_rad
        elif belief.has_heading:
            record.heading_rad = math.remainder(belief.state[HEADING] - self._reader.axis_rad, math.tau)
        if not paths.has_error_bars:
            return
        record.position_covariance_m2 = _nested(belief.covariance[:3, :3])
        for row in np.flatnonzero((fit.kinds > DIRECT) & (fit.kinds < geometry.WALLS)).tolist():
            point_m, kind = fit.points_m[row], "point" if fit.kinds[row] < geometry.WALL else "wall"
            scatterer = Scatterer(
                path_id=paths.records[row].id,
                position_m=tuple((point_m + settings.ris_position_m).tolist()),
                kind=kind if paths.scene.stds[row, CURVATURE] else None,  # type: ignore[arg-type]
                ris_delay_s=math.hypot(*point_m) / SPEED_OF_LIGHT_MPS,
                vehicle_delay_s=math.dist(point_m, place_m) / SPEED_OF_LIGHT_MPS,
            )
            record.scatterers.append(scatterer)
        if track is not None and track.records > 1:
            record.velocity_mps = tuple(track.state[VELOCITY].tolist())
            record.velocity_covariance_m2ps2 = _nested(track.covariance[VELOCITY, VELOCITY])
            if self._stated_m is None and self._wavelength_m and track.covariance[OFFSET, OFFSET] < 100:
                record.doppler_offset_hz = float(track.state[OFFSET]) / self._wavelength_m


_LEAST = 1e-12


def _agree(first: Belief, second: Belief) -> bool:
    gap = (first.state - second.state)[:2]
    return bool(gap @ np.linalg.solve((first.covariance + second.covariance)[:2, :2], gap) < SIGMAS**2)


def _normalised(fit: Fit, prior: Prior) -> float:
    """Its log evidence, to compare with that under another proper prior."""
    return fit.log_evidence + float(np.linalg.slogdet(prior.information)[1]) / 2


def _wrapped(clock_m: float, paths: Paths) -> float:
    return math.remainder(clock_m, paths.scene.wrap_m or math.inf)


def _nested(matrix: np.ndarray) -> tuple:
    return tuple(map(tuple, matrix.tolist()))
