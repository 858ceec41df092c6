"""What the fit needs of one link set-up, made once, and its scratch memory."""

import math
from functools import cached_property

import numpy as np

from risflow import limits
from risflow.errors import InputError
from risflow.estimation.ml import grids
from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.kernels.ml.peaks import line_peaks, unit_table
from risflow.kernels.ml.refine import COLUMNS
from risflow.kernels.ml.responses import ring_phasors
from risflow.model.link import LinkSetup
from risflow.model.scenario import Range
from risflow.model.signal import noise_energy, whitener

_UNBOUNDED = (-math.inf, math.inf)
_LINE_PEAKS = 4
_FFT_ROW_FLOATS = 256


def check_sizes(link: LinkSetup, settings: EstimatorSettings) -> None:
    """Refuse what cannot be identified, and grids past the limit, before any is built."""
    values = link.streams * link.half_slots * link.pilots * link.slots
    if settings.paths != "auto" and settings.paths > most_paths(link):
        raise InputError(
            f"paths: a tensor of {values} values a symbol can identify at most {most_paths(link)} paths, "
            f"got {settings.paths}"
        )
    rim = 2 * math.pi * link.ris_radius_wavelengths
    span = settings.ris_aod_range_rad[1] - settings.ris_aod_range_rad[0]
    points = span * rim / grids.AZIMUTH_STEP * (1 + (1 - math.cos(settings.max_elevation_rad)) * rim / grids.REACH_STEP)
    if settings.ris_aoa_rad is None:
        (x_low, x_high), (y_low, y_high) = _ring_ranges(settings).box()
        points = max(points, (x_high - x_low) * (y_high - y_low) * (rim / grids.WAVE_VECTOR_STEP) ** 2)
    points *= max(link.half_slots / 8, 1)
    if points > limits.MAX_SEARCH_GRID_POINTS:
        raise InputError(
            f"ris_radius_wavelengths: the search grid of the ring would have {points:.0f} points, past the limit of "
            f"{limits.MAX_SEARCH_GRID_POINTS}; narrow ris_aod_range_rad or max_elevation_rad, or set ris_aoa_rad"
        )


def most_paths(link: LinkSetup) -> int:
    """As many as leave half of the reduced tensor to measure the noise by."""
    return max(link.streams * link.half_slots * link.pilots * link.slots // (COLUMNS + 2), 1)


def _ring_ranges(settings: EstimatorSettings) -> grids.RingRanges:
    # With a free elevation and no survey, any reach fits one path; a low one leaves room on both sides.
    reach = math.cos(min(settings.max_elevation_rad / 2, 0.15))
    return grids.RingRanges(tuple(settings.ris_aoa_range_rad), tuple(settings.ris_aod_range_rad), reach)  # type: ignore[arg-type]


class LineArray:
    """A line array seen through a few beams, and its search."""

    def __init__(self, beams: np.ndarray, range_rad: Range) -> None:
        low, high = cosine_bounds(range_rad)
        self.beams = np.ascontiguousarray(beams)
        self.bounds = (math.pi * low, math.pi * high)
        self.grid, responses = grids.line_grid(beams.shape[1], self.bounds)
        self.table = unit_table(responses @ beams.T.astype(np.complex64))

    def peaks(self, vectors: np.ndarray) -> np.ndarray:
        """Rows of (phase step, energy explained of `vectors`), best first."""
        return line_peaks(self.beams, self.table, self.grid, vectors, _LINE_PEAKS)


class Tables:
    """Responses are scaled to unit energy on average, so that a path's squared gain is about its energy."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        check_sizes(link, settings)
        self.link, self.settings = link, settings
        self.whitener = np.ascontiguousarray(whitener(link))
        self.streams = len(self.whitener)
        self.channels = self.streams * link.half_slots
        self.size = self.channels * link.pilots * link.slots
        beam_scale = math.sqrt(len(link.combiner) / self.streams)
        pattern_norm = float(np.linalg.norm(link.ris_patterns))
        self.gain_scale = beam_scale * link.ris_cells / pattern_norm / math.sqrt(link.pilots * link.slots)
        self.bs = LineArray((link.precoder @ link.pilot_symbols).T, settings.bs_aod_range_rad)
        self.vehicle = LineArray(beam_scale * self.whitener @ link.combiner.T, settings.ms_aoa_range_rad)
        self.patterns = (link.ris_patterns / pattern_norm).astype(np.complex64)
        self.cells = grids.cell_positions(link.ris_cells, link.ris_radius_wavelengths)
        self.arrays = (self.vehicle.beams, self.cells, np.array([self.patterns.real.T, self.patterns.imag.T], order="C"))
        self.rim = 2 * math.pi * link.ris_radius_wavelengths
        self.least_reach = max(math.cos(settings.max_elevation_rad), 0.0)
        self.elevated = self.least_reach < 1
        self.departures = grids.departure_grid(
            link.ris_cells, link.ris_radius_wavelengths, tuple(settings.ris_aod_range_rad), self.least_reach
        )
        self._departure_table = (math.nan, np.empty(0))
        self._set_units()
        self._set_ranges()
        self._make_scratch()

    def _set_units(self) -> None:
        link = self.link
        self.dimensions = (link.delay_limit_s, link.slot_period_s, link.carrier_hz, link.pilots, link.slots, link.scs_hz)
        self.dimensions += (len(link.precoder), len(link.combiner), link.ris_radius_wavelengths)  # type: ignore[assignment]
        self.origins = np.array([(len(link.combiner) - 1) / 2, 0, 0, (link.pilots + 1) / 2, (link.slots + 1) / 2])
        self.units = np.array([2, 2 * math.pi, 2 * math.pi, -link.delay_limit_s, 1 / link.slot_period_s]) / (2 * math.pi)
        self.colour = 1 / (abs(self.whitener) ** 2).sum(axis=1)
        self.noise_energy = noise_energy(link)

    def _set_ranges(self) -> None:
        link, settings = self.link, self.settings
        low_s, high_s = settings.delay_bounds_s(link)
        delay = (-2 * math.pi * high_s / link.delay_limit_s, -2 * math.pi * low_s / link.delay_limit_s)
        surveyed = settings.ris_aoa_rad
        shared = settings.ris_aoa_range_rad if surveyed is None else (surveyed, surveyed)
        rows = [self.vehicle.bounds, settings.ris_aod_range_rad, (self.least_reach, 1), delay, (-math.pi, math.pi), shared]
        self.ranges = np.array(rows, float)  # a row for each column of a path, then the shared angle
        self.bounds = np.array([_UNBOUNDED if grids.is_full_circle(row) else row for row in rows], float)
        # How many radians of phase, root mean square over the aperture, one unit of each unknown is worth.
        spreads = [math.sqrt((n * n - 1) / 12) for n in (len(link.combiner), link.pilots, link.slots)]
        self.apertures = np.array([spreads[0], *[self.rim / math.sqrt(2)] * 2, *spreads[1:], self.rim / math.sqrt(2)])
        spans = self.ranges[:, 1] - self.ranges[:, 0]
        rate = settings.false_alarm_rate
        self.path_threshold = _coherent_threshold((spans * self.apertures)[:COLUMNS], rate)
        first_spans = [*(spans * self.apertures), math.pi * len(link.precoder) / math.sqrt(12)]
        self.first_threshold = _coherent_threshold(np.array(first_spans), rate)
        self.plane_threshold = _plane_threshold(self.channels, 4 * link.pilots * link.slots / rate)

    def _make_scratch(self) -> None:
        link = self.link
        shape = (2, link.pilots, link.slots * self.channels)
        self.data, self.scratch, self.residual = (np.empty(shape, np.float32) for _ in range(3))
        self.bins = delays, dopplers = [1 << math.ceil(math.log2(1.5 * n)) for n in (link.pilots, link.slots)]
        self.twiddles = tuple(np.exp(-2j * np.pi * np.arange(n // 2) / n).astype(np.complex64) for n in self.bins)
        rows = min(1 << max(int(math.log2(_FFT_ROW_FLOATS / self.channels)), 0), delays)
        self.fft_first = np.empty((2, delays, shape[2]), np.float32)
        self.fft_second = np.empty((2, dopplers, rows * self.channels), np.float32)
        steps = grids.nearest_turn(2 * np.pi * np.arange(delays) / delays, self.ranges[3])
        margin = 2 * np.pi / delays
        self.excluded_delays = np.flatnonzero((steps < self.ranges[3, 0] - margin) | (steps > self.ranges[3, 1] + margin))

    def departure_table(self, arrival_rad: float) -> np.ndarray:
        """Unit ring responses over `departures`, for this RIS arrival angle or one too close to matter."""
        if self.settings.ris_aoa_rad is None:
            arrival_rad = round(arrival_rad * self.rim * 5) / (self.rim * 5)
        if arrival_rad != self._departure_table[0]:
            incoming = ring_phasors(self.cells, np.cos([arrival_rad]), np.sin([arrival_rad]))
            self._departure_table = arrival_rad, unit_table(self.departures.responses(incoming.T * self.patterns))
        return self._departure_table[1]

    @cached_property
    def wave_vectors(self) -> grids.WaveVectorGrid:
        """The grid on which both RIS angles are sought together."""
        link = self.link
        return grids.wave_vector_grid(
            link.ris_cells, link.ris_radius_wavelengths, _ring_ranges(self.settings), min(1 - self.least_reach, 0.1)
        )

    @cached_property
    def wave_vector_table(self) -> np.ndarray:
        """Unit ring responses at the allowed points of `wave_vectors`."""
        grid = self.wave_vectors
        return unit_table(np.stack([grid.sums(pattern)[grid.allowed] for pattern in self.patterns.T], axis=1))


def _coherent_threshold(extents: np.ndarray, rate: float) -> float:
    """The energy, in noise variances, that the best path fitted to noise passes at this rate.

    A complex Gaussian field tops t in about exp(−t)·Π(1 + extent·√(t/π)) places (its expected Euler characteristic).
    """
    threshold = 20.0
    for _ in range(4):
        threshold = sum(math.log1p(e * math.sqrt(threshold / math.pi)) for e in extents.tolist()) - math.log(rate)
    return threshold


def _plane_threshold(channels: int, odds: float) -> float:
    """What the noise of all channels together passes once in `odds` (Wilson and Hilferty's chi-square quantile)."""
    from statistics import NormalDist

    sigmas = -NormalDist().inv_cdf(1 / odds)
    return channels * (1 - 1 / (9 * channels) + sigmas / (3 * math.sqrt(channels))) ** 3
