"""Where the fit looks: what follows from the settings and from a link's geometry, whatever its beams and patterns."""

import math
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.estimation import priors
from risflow.estimation.search import grids
from risflow.estimation.search.coordinates import coordinates_of
from risflow.estimation.search.manifold import manifold_of
from risflow.estimation.search.plans import plan_for
from risflow.estimation.settings import ROUNDING_RAD, EstimatorSettings
from risflow.inputs import limits
from risflow.kernels.lanes import LANES
from risflow.kernels.ml import detection
from risflow.kernels.ml.apertures import Aperture
from risflow.kernels.ml.departures import Aliases
from risflow.kernels.ml.evidence import Ranges
from risflow.kernels.ml.factors import (
    AZIMUTH,
    BS_ECHO,
    COLUMNS,
    CURVATURE,
    DELAY,
    DOPPLER,
    ELEVATION,
    FIRST_BS_PATH,
    HIGH,
    LOW,
    TERMINAL,
    VEHICLE_PATH,
    Plan,
)
from risflow.kernels.ml.wave_vectors import LegRange, Legs, WaveGrid
from risflow.model.band import band_nodes
from risflow.model.link import POSITIONS, LinkSetup
from risflow.model.ranges import Range
from risflow.model.unknowns import names_of

_UNSEEN_RAD = 1e-6  # single precision: an unknown that moves the phase by less over its whole range is not fitted


class Places(NamedTuple):
    """Of each entry of a fit's x."""

    rows: np.ndarray
    roles: np.ndarray
    columns: np.ndarray
    spans: np.ndarray  # of their ranges; of a surveyed one, that which has its standard deviation

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Each entry's value in a table by role and column."""
        return table[self.roles, self.columns]


def dimensions_of(link: LinkSetup) -> tuple[object, ...]:
    """Link set-ups that agree in these differ only in their beams, pilots and patterns, and share a Space."""
    shapes = link.precoder.shape, link.combiner.shape, link.ris_patterns.shape, link.symbols, link.pilots, link.slots
    grid = link.carrier_hz, link.scs_hz, link.subcarriers, link.pilot_stride, link.pilot_offset, link.slot_period_s
    positions = (None if (given := getattr(link, key)) is None else given.tobytes() for key in POSITIONS)
    return *shapes, *grid, *positions, link.ris_radius_wavelengths, link.physical, link.relative


class Space:
    """Its arrays have a row for each role and a column for each unknown (kernels/ml/factors.py)."""

    def __init__(self, link: LinkSetup, settings: EstimatorSettings) -> None:
        self.link, self.settings, self.dimensions = link, settings, dimensions_of(link)
        self.bs, self.vehicle, self.ris = map(manifold_of, (link.bs_array, link.ms_array, link.ris_array))
        self.times = link.symbol_times()
        self.symbol_s, self.half_slot_s = (float(np.ptp(each)) / max(len(each) - 1, 1) for each in self.times[:2])
        self.symbol_aperture = math.tau * float(np.std(self.times.symbols_s))
        """The phase over the symbols that a hertz of Doppler moves."""
        self.ramp_share = float(np.var(self.times.half_slots_s) / (sum(map(np.var, self.times)) or 1.0))
        """The part of what is known of a Doppler that comes from the half slots."""
        self.middle_ratio = float(link.frequency_ratios(link.pilot_subcarriers).mean())
        lead = math.hypot(2 * self.ris.typical_lead, self.bs.typical_lead + self.vehicle.typical_lead)
        self.band = band_nodes(link, link.pilot_subcarriers, lead, math.sqrt(priors.DYNAMIC_RANGE) / 2)
        self.band_share = (math.tau * lead * float(np.std(link.frequency_ratios(link.pilot_subcarriers)))) ** 2 / 2
        """About the part of a path that its response in the middle of the band misses."""
        self.coordinates = coordinates_of(link, settings, math.tau * math.sqrt(sum(map(np.var, self.times))))
        self.ranges = np.array([[each.bounds for each in role] for role in self.coordinates])
        self.apertures, off_centre, self.periods = np.array(
            [[(each.aperture, each.off_centre, each.period) for each in role] for role in self.coordinates]
        ).transpose(2, 0, 1)
        self.spans = self.ranges[..., 1] - self.ranges[..., 0]
        first = self.coordinates[FIRST_BS_PATH]
        self.survey_stds = np.array([each.survey_std for each in first])
        self.spans[FIRST_BS_PATH] = np.where(self.survey_stds, math.sqrt(12) * self.survey_stds, self.spans[0])
        if not np.isfinite(self.spans).all() or not np.isfinite(self.apertures).all():
            raise InputError("scs_hz, slot_period_s: the ranges of delay and Doppler that follow from these overflow")
        self.free = self.spans * self.apertures > _UNSEEN_RAD
        self.free[:, TERMINAL] &= [link.symbols > 1] * 2 + [link.streams > 1]  # one beam sees nothing but a gain
        self.free[BS_ECHO] &= settings.max_bs_paths > 1
        self.seeks_bs = bool(self.free[FIRST_BS_PATH, AZIMUTH]) and first[AZIMUTH].surveyed is None
        """Whether the BS's direction at the RIS has to be searched for."""
        self.has_tolerances = bool(self.survey_stds.any())
        self.elevated = bool(self.free[VEHICLE_PATH, ELEVATION])
        self._swings = np.hypot(self.apertures, off_centre)
        self._places: dict[tuple[bytes, int], Places] = {}
        self._plans: dict[tuple[tuple[int, int], ...], Plan] = {}
        self.most_paths = max(
            link.streams * link.half_slots * link.pilots * link.slots // (len(names_of("vehicle")) + 1), 1
        )
        """As many as leave half of the reduced tensor to measure the noise by."""
        self.departure_points = math.prod(axis.size for axis in self._ris_axes(VEHICLE_PATH))
        self.extents = self.spans * self.apertures
        """The phase that each unknown moves over its range, which is about the number of its lobes."""
        spans, periods, apertures = np.array([self.spans * self.free, self.periods, self.apertures])[:, VEHICLE_PATH]
        self.path_ranges = Ranges(spans, periods, apertures, -math.log(settings.false_alarm_rate))
        self.is_blind = bool(np.any(~self.free[::2, TERMINAL] & (self.extents[::2, TERMINAL] > 1)))
        """Whether a single beam hides the angle at an array of several antennas."""
        extents, rate = (self.extents * self.free).tolist(), settings.false_alarm_rate
        self.path_threshold = _coherent_threshold(extents[VEHICLE_PATH], rate)
        self.echo_threshold = _coherent_threshold(extents[BS_ECHO][:DOPPLER], rate)
        self.first_threshold = _coherent_threshold(extents[VEHICLE_PATH] + extents[FIRST_BS_PATH], rate)
        self.known_threshold = -math.log(rate)
        """For a path whose place is known, and which so need only stand out from the noise there."""
        peaks = 4 * link.pilots * link.slots  # the plane is searched at twice the resolution
        self._plane_sigmas = [-NormalDist().inv_cdf(each / peaks) for each in (rate, max(rate, priors.HINT_RATE))]

    def check(self) -> None:
        """Refuse what cannot be identified, and grids past the limit, before any is built."""
        link, settings = self.link, self.settings
        if settings.paths != "auto" and settings.paths > self.most_paths:
            raise InputError(
                f"paths: a tensor of shape {link.tensor_shape} can identify at most {self.most_paths} paths, "
                f"got {settings.paths}"
            )
        points = self.departure_points * max(link.half_slots / 8, 1)
        if self.has_wave_grid:
            box = grids.wave_box(self.bounds_of(FIRST_BS_PATH, AZIMUTH), self.bounds_of(VEHICLE_PATH, AZIMUTH), (1, 1))
            points = max(points, np.diff(box).prod() * (self.ris.azimuth_aperture / priors.WAVE_STEP_RAD) ** 2)
        elif self.seeks_bs:
            points *= len(self.arrivals_to_scan())
        if points > limits.MAX_SEARCH_GRID_POINTS:
            key = "ris_radius_wavelengths" if link.ris_positions_wavelengths is None else "ris_positions_wavelengths"
            raise InputError(
                f"{key}: the search grid of the RIS would have {points:.0f} points, past the limit of "
                f"{limits.MAX_SEARCH_GRID_POINTS}; narrow ris_aod_range_rad or max_elevation_rad, raise "
                "min_distance_m, or set ris_aoa_rad"
            )
        aliases = self.spans[VEHICLE_PATH, DOPPLER] * link.slot_period_s
        if aliases > max(link.half_slots * link.symbols, 3) + 1e-6:
            raise InputError(
                f"doppler_range_hz: even the symbols alias in a range of more than "
                f"{link.half_slots * link.symbols / link.slot_period_s:.0f} Hz; narrow it"
            )

    @property
    def direct_paths_are_steady(self) -> bool:
        """Whether what does not pass the RIS is the same in all half slots of a slot."""
        return not self.link.physical or not self.ranges[VEHICLE_PATH, DOPPLER].any()

    def bounds_of(self, role: int, column: int) -> Range:
        """The range of one unknown."""
        return self.coordinates[role][column].bounds

    def plan(self, *held: tuple[int, int]) -> Plan:
        """That of a fit in which these pairs of role and column stay as they are, besides what is never free."""
        if held not in self._plans:
            whole = self.spans > self.periods * (1 - ROUNDING_RAD / math.tau)
            ranges = np.where((whole & (self.periods > 0))[..., None], [-np.inf, np.inf], self.ranges)
            free = self.free.copy()
            for place in held:
                free[place] = False
            bounds = np.dstack([np.where(free[..., None], ranges, 0.0), self._swings])
            self._plans[held] = plan_for(bounds, running_doppler=bool(self.link.physical))
        return self._plans[held]

    def plan_of(self, *moved: tuple[int, int]) -> Plan:
        """That of a fit in which nothing else moves."""
        return self.plan(
            *((role, column) for role in range(3) for column in range(COLUMNS) if (role, column) not in moved)
        )

    @cached_property
    def coarse_plan(self) -> Plan:
        """The angle at the vehicle, the delay and the Doppler move. Without the half slots, a Doppler has aliases."""
        columns = TERMINAL, DELAY, *[DOPPLER] * (self.link.slots > 1)
        bounds = self.plan_of(*((VEHICLE_PATH, column) for column in columns)).bounds.copy()
        if (
            DOPPLER in columns
            and self.spans[VEHICLE_PATH, DOPPLER] * self.link.slot_period_s > 1 - ROUNDING_RAD / math.tau
        ):
            bounds[VEHICLE_PATH, DOPPLER, :2] = -np.inf, np.inf
        return plan_for(bounds, running_doppler=False)

    @cached_property
    def even_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """`Model.pilot_weights` and `Model.slot_weights` with nothing left out."""
        return self.band.weights * self.link.pilots**-0.5, np.full(self.link.slots, self.link.slots**-0.5)

    @cached_property
    def probes(self) -> tuple[Aperture, Aperture]:
        """The vehicle's array and the RIS behind beams and patterns that no link has, with responses of unit energy."""
        rng, found = np.random.default_rng(0), []
        for manifold in (self.vehicle, self.ris):
            beams = np.linalg.qr(np.exp(2j * np.pi * rng.random((len(manifold.array), priors.PROBES))))[0].T
            found.append(manifold.behind(beams / math.sqrt(len(beams))))
        return found[0], found[1]

    @cached_property
    def first_bs_row(self) -> np.ndarray:
        """The survey, and for what it lacks a likely value."""
        row = self.ranges[FIRST_BS_PATH].mean(axis=1)
        row[CURVATURE] = self._ris_axes(FIRST_BS_PATH)[2].first
        known = [each.surveyed for each in self.coordinates[FIRST_BS_PATH]]
        return np.array([guess if value is None else value for guess, value in zip(row, known, strict=True)])

    def places(self, unknowns: np.ndarray, bs_paths: int) -> Places:
        """What these flat positions in a fit's rows stand for."""
        if (key := (unknowns.tobytes(), bs_paths)) not in self._places:
            rows, columns = np.divmod(unknowns, COLUMNS)
            roles = np.where(rows >= bs_paths, VEHICLE_PATH, np.minimum(rows, BS_ECHO))
            self._places[key] = Places(rows, roles, columns, self.spans[roles, columns])
        return self._places[key]

    def moving(self, plan: Plan, bs_paths: int, paths: int) -> np.ndarray:
        """Which entries of a fit's rows this plan moves."""
        bounds = plan.bounds[[FIRST_BS_PATH, *[BS_ECHO] * (bs_paths - 1), *[VEHICLE_PATH] * paths]]
        return bounds[..., LOW] < bounds[..., HIGH]

    def gaps(self, rows: np.ndarray, others: np.ndarray, role: int = VEHICLE_PATH) -> np.ndarray:
        """The differences of rows, the short way round where an unknown has a period."""
        gaps, periods = rows - others, self.periods[role]
        return gaps - periods * np.round(gaps / np.where(periods > 0, periods, np.inf))

    def _ris_axes(self, role: int) -> tuple[grids.Axis, grids.Axis, grids.Axis]:
        azimuth, elevation, curvature = self.coordinates[role][AZIMUTH : CURVATURE + 1]
        return (
            grids.even_axis(azimuth.bounds, azimuth.aperture, priors.GRID_STEP_RAD, LANES),
            grids.even_axis(elevation.bounds, elevation.aperture, priors.GRID_STEP_RAD),
            grids.curvature_axis(curvature.bounds, curvature.aperture),
        )

    def ris_directions(self, role: int) -> grids.Directions | grids.RingDirections:
        """The grid at the RIS of a path to the vehicle, or of an echo from the BS."""
        return grids.ris_directions(self.ris, self._ris_axes(role), self.middle_ratio, priors.GRID_STEP_RAD)

    def terminal_directions(self, role: int) -> grids.Directions:
        """The grid at the BS or at the vehicle."""
        manifold, end = self.vehicle if role == VEHICLE_PATH else self.bs, self.coordinates[role][TERMINAL]
        level, plane = grids.Axis(manifold.elevation(0.0), 0.0, 1), grids.Axis(0.0, 0.0, 1)
        axis = grids.even_axis(end.bounds, end.aperture, priors.FINE_STEP_RAD, LANES)
        return grids.terminal_directions(manifold, (axis, level, plane), self.middle_ratio, priors.FINE_STEP_RAD)

    @cached_property
    def departures(self) -> grids.Directions | grids.RingDirections:
        """The directions in which a path can leave the RIS."""
        return self.ris_directions(VEHICLE_PATH)

    @cached_property
    def terminals(self) -> tuple[grids.Directions, grids.Directions]:
        """The angles at the BS, and at the vehicle."""
        return self.terminal_directions(FIRST_BS_PATH), self.terminal_directions(VEHICLE_PATH)

    @property
    def has_wave_grid(self) -> bool:
        """Whether the BS's direction is sought, and by the shortcut that a level RIS allows."""
        return self.seeks_bs and self.ris.is_level and not self.ris.sees_cosine

    @cached_property
    def levels(self) -> tuple[float, float]:
        """The cosines of both legs' elevations in that search. With free elevations any value fits one path; a high
        one leaves room on both sides."""
        typical_rad = min(self.settings.max_elevation_rad / 2, priors.TYPICAL_ELEVATION_RAD)
        return float(self.first_bs_row[ELEVATION]), math.cos(typical_rad)

    @cached_property
    def wave_grid(self) -> WaveGrid:
        """The grid of that search."""
        bounds = self.bounds_of(FIRST_BS_PATH, AZIMUTH), self.bounds_of(VEHICLE_PATH, AZIMUTH)
        return grids.wave_grid(self.ris, *bounds, self.levels, self.middle_ratio)

    def arrivals_to_scan(self) -> np.ndarray:
        """The BS's directions to try on any other RIS. A flat one sees only the sum of two cosines, so a few will
        do."""
        low, high = self.bounds_of(FIRST_BS_PATH, AZIMUTH)
        if self.ris.sees_cosine:
            steps = sorted(range(-priors.RIVALS, priors.RIVALS + 1), key=abs)
            return (low + high) / 2 + (high - low) / (2 * priors.RIVALS) * np.array(steps)
        return grids.even_axis((low, high), self.ris.azimuth_aperture, priors.GRID_STEP_RAD).values()

    @cached_property
    def legs(self) -> dict[bool, Legs]:
        """The ranges of that search, by whether it is a quick one, which tries one curvature for the BS."""
        ranges = [
            LegRange(*self.bounds_of(role, AZIMUTH), level, self._ris_axes(role)[2].values())
            for role, level in zip((FIRST_BS_PATH, VEHICLE_PATH), self.levels, strict=True)
        ]
        likely = ranges[0]._replace(curvatures=self.first_bs_row[[CURVATURE]])
        return {False: Legs(*ranges), True: Legs(likely, ranges[1])}

    @cached_property
    def allowed_waves(self) -> np.ndarray:
        """1 at the points of `wave_grid` that the ranges allow."""
        arrival, departure = self.legs[True]
        return grids.allowed_waves(self.ris, arrival[:2], departure[:2], self.levels, self.middle_ratio)

    @cached_property
    def aliases(self) -> Aliases:
        """With one slot the Doppler is not known at all, and is tried in steps."""
        link = self.link
        step_turns = priors.DISTINCT_RAD * math.sqrt(12) / math.tau if link.slots == 1 else 1
        period_hz = link.physical / link.slot_period_s * step_turns
        return Aliases(*self.bounds_of(VEHICLE_PATH, DOPPLER), period_hz, period_hz / (2 * link.slots))

    @cached_property
    def plane(self) -> detection.Plane:
        """The grid of delays and Dopplers."""
        link = self.link
        delays, dopplers = (1 << round(math.log2(2 * n)) for n in (link.pilots, link.slots))
        halves = [1 << level for level in range(max(delays, dopplers).bit_length() - 1)]
        twiddles = np.exp(-1j * np.pi * np.concatenate([[0], *(np.arange(half) / half for half in halves)]))
        return detection.Plane(
            detection.Axis(delays, -1 / link.delay_limit_s, *self.bounds_of(VEHICLE_PATH, DELAY)),
            detection.Axis(dopplers, link.slot_period_s, *self.bounds_of(VEHICLE_PATH, DOPPLER)),
            twiddles.astype(np.complex64),
        )

    def plane_thresholds(self, channels: int) -> list[float]:
        """What the noise of all channels together passes somewhere in the plane at the false-alarm rate, and at the
        rate at which a search there is worth its time (Wilson and Hilferty's chi-square quantile)."""
        return [channels * (1 - 1 / (9 * channels) + z / (3 * math.sqrt(channels))) ** 3 for z in self._plane_sigmas]


def _coherent_threshold(extents: list[float], rate: float) -> float:
    """The energy, in noise variances, that the best path fitted to noise passes at this rate.

    A complex Gaussian field tops t in about exp(−t)·Π(1 + extent·√(t/π)) places (its expected Euler characteristic).
    """
    threshold = -math.log(rate)
    for _ in range(priors.MAX_STEPS):
        threshold = sum(math.log1p(extent * math.sqrt(threshold / math.pi)) for extent in extents) - math.log(rate)
    return threshold
