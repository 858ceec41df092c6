"""What the fit needs of one link set-up's beams, pilots and patterns, made once."""

import math
from functools import cached_property

import numpy as np

from risflow.estimation.ml.space import Space
from risflow.kernels.ml.link_tables import bs_tables, vehicle_tables
from risflow.kernels.ml.peaks import Grid, Line
from risflow.kernels.ml.ring import pair_weights, ring_table
from risflow.kernels.ml.wave_vectors import wave_power
from risflow.model.link import LinkSetup
from risflow.model.signal import noise_energy

_ARRIVAL_QUANTUM = 0.2  # radians of phase at the rim


class Tables:
    """Responses are scaled to unit energy on average, so that a path's squared gain is about its energy."""

    def __init__(self, link: LinkSetup, space: Space) -> None:
        self.link, self.space = link, space
        self.whitener, self.colour, beams, table = vehicle_tables(link.combiner, space.vehicle_grid[0])
        self.vehicle: Line = beams, (table, space.vehicle_grid[1])
        sent, table, sent_norm = bs_tables(link.precoder, link.pilot_symbols, space.bs_grid[0])
        self.bs: Line = sent, (table, space.bs_grid[1])
        weights, pattern_scale = pair_weights(link.ris_patterns)
        self.streams, self.half_slots, plane = len(beams), link.half_slots, link.pilots * link.slots
        self.ring = space.places, weights, self.half_slots
        self.arrays = beams, self.ring
        self.channels = self.streams * self.half_slots
        self.size = self.channels * plane
        self.plane_threshold, self.hint_threshold = space.plane_thresholds(self.channels)
        self.noise_energy = noise_energy(link)
        self.gain_scale = (
            math.sqrt(len(link.combiner) / self.streams / plane) * link.ris_cells * pattern_scale / sent_norm
        )
        self._departures: tuple[float, Grid] | None = None

    def departures(self, arrival_rad: float) -> Grid:
        """The ring's responses over all departures, for this RIS arrival angle or one too close to matter."""
        space = self.space
        if space.settings.ris_aoa_rad is None:
            arrival_rad = round(arrival_rad * space.rim / _ARRIVAL_QUANTUM) * _ARRIVAL_QUANTUM / space.rim
        if self._departures is None or arrival_rad != self._departures[0]:
            points, axes = space.departures
            table = ring_table(self.ring, points, math.cos(arrival_rad), math.sin(arrival_rad))
            self._departures = arrival_rad, (table, axes)
        return self._departures[1]

    @cached_property
    def wave_energies(self) -> np.ndarray:
        """The energy of the ring's response to each wave vector of the grid."""
        grid = self.space.wave_vectors.arrays
        return (
            np.sum([wave_power(grid, self.ring, one) for one in np.eye(self.half_slots, dtype=complex)], axis=0) + 1e-20
        )
