"""What the fit needs of one link set-up's beams, pilots and patterns, made once."""

import math
from functools import cached_property

import numpy as np

from risflow.estimation.ml.charts import no_array
from risflow.estimation.ml.space import Space
from risflow.kernels.beams import unit_weights
from risflow.kernels.direct import direct
from risflow.kernels.ml.apertures import Aperture, whitened_beams
from risflow.kernels.ml.departures import Finder
from risflow.kernels.ml.directions import Grid, end_peaks, lit_weights
from risflow.kernels.ml.factors import AZIMUTH, CURVATURE, FIRST_BS_PATH, Model
from risflow.kernels.ml.symbols import Frame
from risflow.kernels.ml.wave_vectors import wave_power
from risflow.model.link import LinkSetup
from risflow.model.signal import noise_energy

_SAME_ARRIVAL_RAD = 0.07  # of phase over the aperture: within this, one grid of departures serves
_POLISHED_SHARE = 1e-3
_ONE = np.ones((1, 1), complex)

_end_peaks = direct(end_peaks)
_lit_weights = direct(lit_weights)


class Tables:
    """Responses are scaled to unit energy on average, so that a path's squared gain is about its energy."""

    def __init__(self, link: LinkSetup, space: Space) -> None:
        self.link, self.space = link, space
        whitener, self.colour, combined = whitened_beams(link.combiner)
        sent, sent_norm = unit_weights(link.precoder @ link.pilot_symbols)
        reflected, pattern_norm = unit_weights(link.ris_patterns.copy())
        self.pilot_symbols = link.pilot_symbols.copy()
        self.frame, plane = Frame(whitener, link.pilots, link.slots), link.pilots * link.slots
        self.streams, self.half_slots = len(combined), link.half_slots
        self.model = Model(
            bs=Aperture(space.bs.geometry, sent, link.symbols),
            vehicle=space.vehicle.behind(combined),
            ris=Aperture(space.ris.geometry, reflected, link.half_slots),
            basis=_ONE,
            frequency_ratios=space.band.frequency_ratios,
            pilot_weights=space.band.weights * link.pilots**-0.5,
            slot_weights=np.full(link.slots, link.slots**-0.5),
            pilot_step_hz=1 / link.delay_limit_s,
            symbol_s=space.symbol_s,
            half_slot_s=space.half_slot_s,
            slot_s=link.slot_period_s,
        )
        self.channels = self.streams * self.half_slots
        self.size = self.channels * plane
        """The values in the projection on one vector over the symbols."""
        self.plane_threshold, self.hint_threshold = space.plane_thresholds(self.channels)
        self.noise_energy = noise_energy(link)
        elements = math.sqrt(len(link.precoder) * len(link.combiner)) * link.ris_cells
        self.gain_unit = elements / (sent_norm * pattern_norm * math.sqrt(self.streams * plane))
        """Takes a fitted gain to the record's."""
        self._surveyed = not any(space.free[FIRST_BS_PATH, AZIMUTH : CURVATURE + 1].tolist())
        self._departures: tuple[list[float], Grid] | None = None

    def projected_model(self, basis: np.ndarray) -> Model:
        """That of the tensor as it is after a projection on these vectors over the symbols."""
        return self.model._replace(basis=basis)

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
        return Finder(
            self.model.ris, space.plan().bounds, space.middle_ratio, space.half_slot_s, space.aliases, _POLISHED_SHARE
        )

    @cached_property
    def bs_grid(self) -> Grid:
        """The responses over the symbols to all angles at the BS."""
        return self.space.ends[0].through(self.model.bs.weights, self.model.bs.beams)

    @cached_property
    def vehicle_grid(self) -> Grid:
        """The responses over the streams to all angles at the vehicle."""
        return self.space.ends[1].through(self.model.vehicle.weights, self.streams)

    def vehicle_angle(self, vectors: np.ndarray) -> float:
        """The coordinate at the vehicle that best explains these responses over the streams, (n, S)."""
        return _end_peaks(self.model.vehicle, self.vehicle_grid, self.space.middle_ratio, vectors).item(0)

    def departures(self, bs_row: np.ndarray) -> Grid:
        """The responses over the half slots to all departures, for this BS path or one too close to matter."""
        space, arrival = self.space, bs_row[AZIMUTH : CURVATURE + 1].tolist()
        if self._departures is not None:
            if arrival == self._departures[0]:
                return self._departures[1]
            apertures = space.apertures[FIRST_BS_PATH, AZIMUTH : CURVATURE + 1].tolist()
            gaps = (abs(a - b) * c for a, b, c in zip(arrival, self._departures[0], apertures, strict=True))
            if max(gaps) <= _SAME_ARRIVAL_RAD:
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
