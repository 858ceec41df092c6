"""The waves behind strengths as a record's paths. With a survey,

    wave = the BS's wave × the wave that leaves (azimuth, elevation, curvature).

Cells of two states give a channel and its conjugate, the *twin*, the same strengths. Only this product parts them.
"""

import math

import numpy as np

from risflow.estimation import priors
from risflow.estimation.ml.strength_floor import Floor
from risflow.estimation.ml.strength_waves import Fit, Readings, kinds_of
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.waves import highest_rad, source_waves, surveyed_wave
from risflow.model.link import LinkSetup
from risflow.model.paths import wrap_angle
from risflow.model.ranges import Unset
from risflow.model.record import PathEstimate


def paths_of(
    link: LinkSetup, settings: EstimatorSettings, readings: Readings, fit: Fit, scale: np.ndarray
) -> tuple[list[PathEstimate], bool]:
    """Strongest first, with each pilot's gains times its `scale`; and whether the strongest is the twin of its wave."""
    power = np.sum(np.abs(fit.gains[:, :, 1:]) ** 2, axis=1)
    gains, into, turns = np.sqrt(scale**2 @ power / len(power)), surveyed_wave(link, settings), _turns(readings)
    # What a wave would cost that is wholly wrong, at one pilot: an amplitude shows half of a field's error.
    nats = readings.weights(fit.scatter).sum(axis=1) @ power * link.ris_cells / 4 / len(power)
    paths, is_twin = list[PathEstimate](), False
    # Where most cells switch together with others, as in whole columns, many directions look alike.
    is_grouped = 2 * (kinds_of(readings.patterns.T).max() + 1) <= link.ris_cells
    sources = None if settings.ris_aoa_rad is None or is_grouped else _Sources(link, settings, settings.ris_aoa_rad)
    for index in np.argsort(-gains):
        azimuth_rad = elevation_rad = curvature_per_m = None
        if sources is not None:
            waves = [wave := fit.waves[index], *([] if turns is None else [(wave * turns).conj()])]
            shares, places = zip(*(sources.nearest(each / into[0]) for each in waves), strict=True)
            is_twin |= not paths and shares[-1] > shares[0]
            is_tie = turns is not None and nats[index] * np.ptp(shares) < -math.log(settings.false_alarm_rate)
            if max(shares) > 1 / 2 and not is_tie:
                azimuth_rad, elevation_rad, curvature_per_m = places[np.argmax(shares)]
        paths.append(
            PathEstimate(
                id=len(paths),
                ms_aoa_rad=None,
                ris_aod_rad=azimuth_rad,
                ris_elevation_rad=elevation_rad,
                ris_curvature_per_m=curvature_per_m,
                delay_s=None,
                doppler_hz=None,
                gain=(float(gains[index]), None),
            )
        )
    return paths, bool(is_twin)


def twin_of(readings: Readings, floor: Floor) -> Floor:
    """The other channel that gives the same strengths."""
    cells, mean = (floor.cells * _turns(readings)).conj(), readings.patterns.mean(axis=0)
    return floor._replace(cells=cells, background=(floor.background + floor.cells @ mean).conj() - cells @ mean)


def _turns(readings: Readings) -> np.ndarray | None:
    """exp(2jφ), if each cell's weights lie on a line at some angle φ. Otherwise there is no twin."""
    changes = readings.patterns - readings.patterns.mean(axis=0)
    squares = np.sum(changes**2, axis=0)
    is_real = np.abs(squares).sum() > (1 - priors.NEAR_RAD**2) * np.sum(np.abs(changes) ** 2)
    return np.exp(1j * np.angle(squares)) if is_real else None


class _Sources:
    """The places from which one leg may come, within the settings' ranges."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings, bs_rad: float) -> None:
        self._array, (low_rad, high_rad) = link.ris_array, settings.ris_aod_range_rad
        self._turn = 2 * np.pi * float(link.frequency_ratios(link.pilot_subcarriers).mean())
        if isinstance(settings.ris_aod_range_rad, Unset):
            low_rad, high_rad = -math.pi, math.pi
            if (axis_rad := self._array.axis_rad) is not None:  # the two sides of a flat RIS look alike: take the BS's
                low_rad = axis_rad - math.pi * (math.sin(bs_rad - axis_rad) < 0)
                high_rad = low_rad + math.pi
        self._places, self._waves = map(np.vstack, zip(*source_waves(link, settings, (low_rad, high_rad)), strict=True))
        if high_rad - low_rad >= 2 * math.pi:
            low_rad, high_rad = -math.inf, math.inf
        # No source lies within the RIS, and none has a wave that converges.
        top_rad, size_m = highest_rad(link, settings), 2 * (self._array.radius_wavelengths or 1.0) * link.wavelength_m
        self._low, self._high = np.array([[low_rad, -top_rad, 0.0], [high_rad, top_rad, link.physical / size_m]])

    def nearest(self, wave: np.ndarray) -> tuple[float, tuple[float, ...]]:
        """The share of this wave that one source explains, and its place: the grid's best, and then Gauss-Newton."""
        place = self._places[np.argmax(np.abs(self._waves @ wave.conj().astype(np.complex64)))]
        best = -1.0, place
        for _ in range(priors.TRACK_STEPS):
            leads = self._array.leads(*place)
            left = wave * np.exp(-1j * self._turn * leads.value)
            best = max(best, (abs(left.mean()) ** 2, place), key=lambda pair: pair[0])
            slopes = self._turn * np.column_stack(leads[1:]) * (self._high > self._low)
            step = np.linalg.lstsq(slopes - slopes.mean(axis=0), np.angle(left * left.mean().conj()))[0]
            place = np.clip(place + step, self._low, self._high)
        share, (azimuth_rad, elevation_rad, curvature_per_m) = best
        return share, tuple(
            map(float, (wrap_angle(azimuth_rad), self._array.seen_elevation(elevation_rad), curvature_per_m))
        )
