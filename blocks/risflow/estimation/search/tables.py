"""What the fit needs of one link set-up's beams, pilots and patterns, made once."""

import math
from functools import cached_property

import numpy as np

from risflow.estimation import priors
from risflow.estimation.holes import NO_ROWS, Rows, five_axes
from risflow.estimation.search.manifold import no_array
from risflow.estimation.search.space import Space, dimensions_of
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.beams import beam_weights, unit_weights
from risflow.kernels.direct import direct
from risflow.kernels.ml.apertures import Aperture, whitened_beams
from risflow.kernels.ml.departures import Finder
from risflow.kernels.ml.directions import Grid, lit_weights, terminal_peaks
from risflow.kernels.ml.factors import (
    AZIMUTH,
    CURVATURE,
    FIRST_BS_PATH,
    TERMINAL,
    VALUE,
    VEHICLE_PATH,
    Model,
    path_factors,
    spatial_signatures,
)
from risflow.kernels.ml.symbols import Frame
from risflow.kernels.ml.wave_vectors import wave_power
from risflow.model.link import LinkSetup

_ONE = np.ones((1, 1), complex)

_terminal_peaks = direct(terminal_peaks)
_lit_weights = direct(lit_weights)


class Tables:
    """Responses are scaled to unit energy on average, so that a path's squared gain is about its energy.

    `noise_shape` is the noise's covariance across the streams that the combiner's own whitening leaves, at any scale.
    """

    def __init__(
        self, link: LinkSetup, space: Space, left_out: Rows = NO_ROWS, noise_shape: np.ndarray | None = None
    ) -> None:
        self.link, self.space, self.left_out, self.noise_shape = link, space, left_out, noise_shape
        self._without: Tables | None = None
        self.without_background = space.settings.direct_paths and space.direct_paths_are_steady
        """Whether what all patterns have in common is taken out, of the model here and of the samples in `prepared`."""
        patterns, (pilot_weights, slot_weights) = link.ris_patterns, space.even_weights
        if any(left_out):
            link, pilot_weights, slot_weights = left_out.silenced(link), pilot_weights.copy(), slot_weights.copy()
            patterns = link.ris_patterns
            pilot_weights[:, list(left_out.pilots)] = slot_weights[list(left_out.slots)] = 0
        self._patterns = patterns
        if self.without_background:
            patterns = patterns - self.live_patterns * patterns[:, self.live_patterns].mean(axis=1, keepdims=True)
        self.fitted_patterns = patterns
        whitener, self.colour, combined = whitened_beams(link.combiner)
        self.noise_gain = plain_gain = float(np.vdot(link.combiner, link.combiner).real) / len(combined)
        """What whitening divides the noise's energy by."""
        if noise_shape is not None:
            root = np.linalg.cholesky(noise_shape * np.linalg.inv(noise_shape).trace().real / len(combined))
            whitener, combined = np.linalg.solve(root, whitener).astype(np.complex64), np.linalg.solve(root, combined)
            self.colour[:, : len(root)] = self.colour[:, : len(root)] @ root
            self.noise_gain = float(np.vdot(self.colour, self.colour).real) / len(combined)
        self.antenna_noise = self.noise_gain / plain_gain
        """The white noise at the antennas that would bring as much, for each unit of the whitened noise."""
        sent, self.sent_norm = unit_weights(link.precoder @ link.pilot_symbols)
        reflected, self._pattern_norm = unit_weights(patterns)
        self.pilot_symbols = link.pilot_symbols.copy()
        self.frame, plane = Frame(whitener, link.pilots, link.slots), link.pilots * link.slots
        self.streams, self.half_slots = len(combined), link.half_slots
        self.model = Model(
            bs=Aperture(space.bs.geometry, sent, link.symbols),
            vehicle=space.vehicle.behind(combined),
            ris=Aperture(space.ris.geometry, reflected, link.half_slots),
            basis=_ONE,
            frequency_ratios=space.band.frequency_ratios,
            pilot_weights=pilot_weights,
            slot_weights=slot_weights,
            pilot_step_hz=1 / link.delay_limit_s,
            symbol_s=space.symbol_s,
            half_slot_s=space.half_slot_s,
            slot_s=link.slot_period_s,
        )
        self.channels = self.streams * self.half_slots
        self.live_symbols = link.symbols - len(left_out.symbols)
        self.live_half_slots = max(link.half_slots - len(left_out.patterns) - self.without_background, 1)
        self.live_pilots = link.pilots - len(left_out.pilots)
        self.live_channels, live_plane = (
            self.streams * self.live_half_slots,
            self.live_pilots * (link.slots - len(left_out.slots)),
        )
        self.size = self.live_channels * live_plane
        """The values in the projection on one vector over the symbols."""
        self.bs_beams = min(link.streams, self.live_symbols)
        """How many values the BS's array is seen through."""
        free = space.free.tolist()
        self.freedom = (
            _freedom(self.live_half_slots, sum(free[VEHICLE_PATH][AZIMUTH : CURVATURE + 1])),
            _freedom(self.streams, free[VEHICLE_PATH][TERMINAL]),
        )
        """The values that a path's gain and directions leave free, over the patterns and over the streams."""
        self.bs_freedom = _freedom(self.bs_beams, free[FIRST_BS_PATH][TERMINAL])
        self.lengths = np.array(
            [self.streams, self.live_half_slots, self.live_pilots, live_plane / self.live_pilots, self.live_channels],
            float,
        )
        """Of the axes of kernels/ml/evidence.py."""
        self.extrapolation = self.live_half_slots / self.freedom[0]
        """How much larger a fit's error is on new patterns than on its own: the mean of an inverse Wishart matrix."""
        self.plane_threshold, self.hint_threshold = (
            level * live_plane / plane for level in space.plane_thresholds(self.live_channels)
        )
        self.plane_noise = self.live_channels * live_plane / plane
        """The noise variances in one bin of the plane."""
        self.noise_energy = self.noise_gain * self.size * self.live_symbols
        self.kept_share = (
            (link.streams - len(left_out.streams))
            / self.streams
            * self.size
            * self.live_symbols
            / math.prod(link.tensor_shape)
        )
        elements = math.sqrt(len(link.precoder) * len(link.combiner)) * link.ris_cells
        self.gain_unit = elements / (self.sent_norm * self._pattern_norm * math.sqrt(self.streams * plane))
        """Takes a fitted gain to the record's."""
        self._surveyed = not any(space.free[FIRST_BS_PATH, AZIMUTH : CURVATURE + 1].tolist())
        self._departures: tuple[list[float], Grid] | None = None

    @property
    def live_patterns(self) -> np.ndarray:
        """False for each pattern that is left out, or all zero."""
        return np.asarray(self._patterns.any(axis=0))

    def without(self, rows: Rows) -> "Tables":
        """These tables with other rows left out. The last ones are kept, as a stream often lacks the same."""
        if rows == self.left_out:
            return self
        if self._without is None or self._without.left_out != rows:
            self._without = Tables(self.link, self.space, rows)
        return self._without

    def in_noise(self, shape: np.ndarray) -> "Tables":
        """These tables for noise with this covariance across their own whitened streams."""
        if self.noise_shape is not None:
            root = np.linalg.cholesky(self.noise_shape)
            shape = root @ shape @ root.conj().T
        tables = Tables(self.link, self.space, self.left_out, shape)
        tables._departures = self._departures if self._surveyed else None
        return tables

    def projected_model(self, basis: np.ndarray) -> Model:
        """That of the tensor as it is after a projection on these vectors over the symbols."""
        return self.model._replace(basis=basis)

    def tensor_of(self, rows: np.ndarray, gains: np.ndarray, *, whole: bool = False) -> np.ndarray:
        """What these paths would be received as, at the scale of their fit: complex64 (N_b, N_s, N_st, K, M).

        Unless it is to be `whole`, it lacks what the fit has taken out with a still background.
        """
        link, model = self.link, self.projected_model(np.eye(self.link.symbols, dtype=complex))
        if whole and self.without_background:
            weights = beam_weights(np.ascontiguousarray(self._patterns.T / self._pattern_norm))
            model = model._replace(ris=model.ris._replace(weights=weights))
        factors = path_factors(model, self.space.plan_of().ris_slopes, rows, len(rows) - len(gains))
        factors = factors._replace(streams=np.ascontiguousarray(factors.streams @ self.colour[:, : self.streams].T))
        planes = factors.pilots[:, VALUE, :, None] * factors.slots[:, VALUE, None]
        planes = planes.reshape(len(planes), link.pilots * link.slots).astype(np.complex64)
        return (spatial_signatures(factors, gains).T.astype(np.complex64) @ planes).reshape(five_axes(link))

    @cached_property
    def coarse_model(self) -> Model:
        """Without the BS and the RIS, in the middle of the band."""
        return self.model._replace(
            bs=no_array(),
            ris=no_array(),
            frequency_ratios=np.array([self.space.middle_ratio]),
            pilot_weights=self.model.pilot_weights.sum(axis=0, keepdims=True),
            symbol_s=0.0,
            half_slot_s=0.0,
        )

    @cached_property
    def finder(self) -> Finder:
        """For the searches at the RIS."""
        space = self.space
        stops = priors.ROUGH_SHARE, priors.COARSE_SHARE, priors.MAX_STEPS, priors.GRID_STEP_RAD, priors.LEFT_SHARE
        return Finder(self.model.ris, space.plan().bounds, space.middle_ratio, space.half_slot_s, space.aliases, *stops)

    @cached_property
    def bs_grid(self) -> Grid:
        """The responses over the symbols to all angles at the BS."""
        return self.space.terminals[0].through(self.model.bs.weights, self.model.bs.beams)

    @cached_property
    def vehicle_grid(self) -> Grid:
        """The responses over the streams to all angles at the vehicle."""
        return self.space.terminals[1].through(self.model.vehicle.weights, self.streams)

    def vehicle_angles(self, vectors: np.ndarray) -> np.ndarray:
        """What best explains these responses over the streams, (n, S): rows of coordinate and energy, best first."""
        return _terminal_peaks(self.model.vehicle, self.vehicle_grid, self.space.middle_ratio, vectors)

    def vehicle_angle(self, vectors: np.ndarray) -> float:
        """The best of those coordinates."""
        return self.vehicle_angles(vectors).item(0)

    def departures(self, bs_row: np.ndarray) -> Grid:
        """The responses over the half slots to all departures, for this BS path or one too close to matter."""
        space, arrival = self.space, bs_row[AZIMUTH : CURVATURE + 1].tolist()
        if self._departures is not None:
            if arrival == self._departures[0]:
                return self._departures[1]
            apertures = space.apertures[FIRST_BS_PATH, AZIMUTH : CURVATURE + 1].tolist()
            gaps = (abs(a - b) * c for a, b, c in zip(arrival, self._departures[0], apertures, strict=True))
            if max(gaps) <= priors.NEAR_RAD:
                return self._departures[1]
        weights = _lit_weights(self.model.ris, bs_row, space.middle_ratio)
        self._departures = arrival, space.departures.through(weights, self.half_slots)
        return self._departures[1]

    def forget_arrival(self) -> None:
        """A new search must not depend on the one before."""
        if not self._surveyed:
            self._departures = None

    @cached_property
    def wave_weights(self) -> np.ndarray:
        """One over the energy of the RIS's response to each wave vector that the ranges allow."""
        grid, ones = self.space.wave_grid, np.eye(self.half_slots, dtype=complex)
        return self.space.allowed_waves / sum(
            (wave_power(grid, self.model.ris, one) for one in ones), np.float32(1e-20)
        )


def _freedom(values: int, unknowns: int) -> float:
    """A gain takes one complex value and each real unknown half of one. Bounds and lobes leave at least a half."""
    return max(values - 1 - unknowns / 2, 0.5)


def tables_for(link: LinkSetup, settings: EstimatorSettings, last: Tables | None) -> Tables:
    """Those of this link, with as much as serves of the `last`."""
    if last is not None and last.link is link:
        return last
    if last is None or last.space.dimensions != dimensions_of(link):
        return Tables(link, Space(link, settings))
    if not last.link.same_as(link):
        return Tables(link, last.space)
    last.link = link  # so that the next comparison ends at `is`
    return last
