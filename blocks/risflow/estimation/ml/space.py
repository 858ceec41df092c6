"""Where the fit looks, in its own units: what follows from the settings and from a link's dimensions alone."""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np

from risflow.errors import InputError
from risflow.estimation.ml import grids
from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.inputs import limits
from risflow.kernels.ml.detection import Plane
from risflow.kernels.ml.linearise import AZIMUTH, COLUMNS, REACH, SHARED
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range

_UNBOUNDED = (-math.inf, math.inf)
_HINT_RATE = 0.2


def dimensions_of(link: LinkSetup) -> tuple[object, ...]:
    """Link set-ups that agree in these differ only in their beams, pilots and patterns, and share a Space."""
    shapes = link.precoder.shape, link.combiner.shape, link.ris_patterns.shape, link.pilots, link.slots
    return *shapes, link.ris_radius_wavelengths, link.delay_limit_s, link.slot_period_s, link.carrier_hz


def most_paths(link: LinkSetup) -> int:
    """As many as leave half of the reduced tensor to measure the noise by."""
    return max(link.streams * link.half_slots * link.pilots * link.slots // (COLUMNS + 2), 1)


def check_sizes(link: LinkSetup, settings: EstimatorSettings) -> None:
    """Refuse what cannot be identified, and grids past the limit, before any is built."""
    if settings.paths != "auto" and settings.paths > most_paths(link):
        raise InputError(
            f"paths: a tensor of shape {link.tensor_shape} can identify at most {most_paths(link)} paths, "
            f"got {settings.paths}"
        )
    rim = 2 * math.pi * link.ris_radius_wavelengths
    span = settings.ris_aod_range_rad[1] - settings.ris_aod_range_rad[0]
    points = span * rim / grids.AZIMUTH_STEP * (1 + (1 - math.cos(settings.max_elevation_rad)) * rim / grids.REACH_STEP)
    points *= max(link.half_slots / 8, 1)
    if settings.ris_aoa_rad is None:
        points = max(points, np.diff(_ring_ranges(settings).box()).prod() * (rim / grids.WAVE_VECTOR_STEP) ** 2)
    if points > limits.MAX_SEARCH_GRID_POINTS:
        raise InputError(
            f"ris_radius_wavelengths: the search grid of the ring would have {points:.0f} points, past the limit of "
            f"{limits.MAX_SEARCH_GRID_POINTS}; narrow ris_aod_range_rad or max_elevation_rad, or set ris_aoa_rad"
        )


def _pair(bounds: Range) -> Range:
    return float(bounds[0]), float(bounds[1])


def _ring_ranges(settings: EstimatorSettings) -> grids.RingRanges:
    # With a free elevation and no survey, any reach fits one path; a low one leaves room on both sides.
    reach = math.cos(min(settings.max_elevation_rad / 2, 0.15))
    return grids.RingRanges(_pair(settings.ris_aoa_range_rad), _pair(settings.ris_aod_range_rad), reach)


def _phase_steps(range_rad: Range) -> Range:
    low, high = cosine_bounds(range_rad)
    return math.pi * low, math.pi * high


class Space:
    """Arrays of six have an entry for each column of a path (kernels/ml/linearise.py), then the RIS arrival angle."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        check_sizes(link, settings)
        self.settings, self.dimensions, self.most_paths = settings, dimensions_of(link), most_paths(link)
        self._cells, self.rim = link.ris_cells, 2 * math.pi * link.ris_radius_wavelengths
        around = 2 * np.pi * np.arange(link.ris_cells if link.ris_cells % 2 else link.ris_cells // 2) / link.ris_cells
        self.places = link.ris_radius_wavelengths * np.array([np.cos(around), np.sin(around)])
        self.least_reach = max(math.cos(settings.max_elevation_rad), 0.0)
        self.elevated = self.least_reach < 1
        self.departures = grids.departure_grid(self.rim, _pair(settings.ris_aod_range_rad), self.least_reach)
        self.bs_steps, self.vehicle_steps = map(_phase_steps, (settings.bs_aod_range_rad, settings.ms_aoa_range_rad))
        self.bs_grid = grids.line_grid(len(link.precoder), self.bs_steps)
        self.vehicle_grid = grids.line_grid(len(link.combiner), self.vehicle_steps)
        origins = np.array([(len(link.combiner) - 1) / 2, 0, 0, (link.pilots + 1) / 2, (link.slots + 1) / 2])
        units = np.array([2, 2 * math.pi, 2 * math.pi, -link.delay_limit_s, 1 / link.slot_period_s]) / (2 * math.pi)
        self._set_ranges(link)
        self.conversions = self.ranges, origins, units
        self._set_plane(link)

    def _set_ranges(self, link: LinkSetup) -> None:
        settings, surveyed = self.settings, self.settings.ris_aoa_rad
        low_s, high_s = settings.delay_bounds_s(link)
        self.delay_steps = (-2 * math.pi * high_s / link.delay_limit_s, -2 * math.pi * low_s / link.delay_limit_s)
        self.arrival_range = _pair(settings.ris_aoa_range_rad if surveyed is None else (surveyed, surveyed))
        rows = [self.vehicle_steps, _pair(settings.ris_aod_range_rad), (self.least_reach, 1.0), self.delay_steps]
        rows += [(-math.pi, math.pi), self.arrival_range]
        self.ranges = np.array(rows)
        # How many radians of phase, root mean square over the aperture, one unit of each unknown is worth.
        line, pilots, slots = (math.sqrt((n * n - 1) / 12) for n in (len(link.combiner), link.pilots, link.slots))
        ring = self.rim / math.sqrt(2)
        self.apertures = np.array([line, ring, ring, pilots, slots, ring])
        self.bounds = np.column_stack([[_UNBOUNDED if grids.is_full_circle(r) else r for r in rows], self.apertures])
        self.ringless_bounds = self.held(AZIMUTH, REACH, SHARED)
        extents = ((self.ranges[:, 1] - self.ranges[:, 0]) * self.apertures).tolist()
        self.path_threshold = _coherent_threshold(extents[:COLUMNS], settings.false_alarm_rate)
        extents.append(math.pi * len(link.precoder) / math.sqrt(12))
        self.first_threshold = _coherent_threshold(extents, settings.false_alarm_rate)

    def _set_plane(self, link: LinkSetup) -> None:
        delays, dopplers = (1 << math.ceil(math.log2(1.5 * n)) for n in (link.pilots, link.slots))
        halves = [1 << level for level in range(max(delays, dopplers).bit_length() - 1)]
        twiddles = np.exp(-1j * np.pi * np.concatenate([[0], *(np.arange(half) / half for half in halves)]))
        self.plane: Plane = (delays, dopplers, twiddles.astype(np.complex64), *self.delay_steps)
        rates = self.settings.false_alarm_rate, max(self.settings.false_alarm_rate, _HINT_RATE)
        self._plane_sigmas = [-NormalDist().inv_cdf(rate / (4 * link.pilots * link.slots)) for rate in rates]

    def held(self, *kinds: int) -> np.ndarray:
        """`bounds` under which these kinds of unknown stay as they are."""
        bounds = self.bounds.copy()
        bounds[list(kinds)] = 0
        return bounds

    def plane_thresholds(self, channels: int) -> list[float]:
        """What the noise of all channels together passes somewhere in the plane at the false-alarm rate, and at the
        rate at which a closer look is worth its time (Wilson and Hilferty's chi-square quantile)."""
        return [channels * (1 - 1 / (9 * channels) + z / (3 * math.sqrt(channels))) ** 3 for z in self._plane_sigmas]

    @cached_property
    def wave_vectors(self) -> grids.WaveVectorGrid:
        """The grid on which both RIS angles are sought together."""
        return grids.wave_vector_grid(
            self._cells, self.rim, _ring_ranges(self.settings), min(1 - self.least_reach, 0.1)
        )


def _coherent_threshold(extents: list[float], rate: float) -> float:
    """The energy, in noise variances, that the best path fitted to noise passes at this rate.

    A complex Gaussian field tops t in about exp(−t)·Π(1 + extent·√(t/π)) places (its expected Euler characteristic).
    """
    threshold = 20.0
    for _ in range(4):
        threshold = sum(math.log1p(extent * math.sqrt(threshold / math.pi)) for extent in extents) - math.log(rate)
    return threshold
