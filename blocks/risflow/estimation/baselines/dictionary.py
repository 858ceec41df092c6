"""The grids of `omp`: plane waves in the middle of the pilots, with `omp_oversampling` points to a beam's width."""

import math

import numpy as np

from risflow.errors import InputError
from risflow.estimation import priors
from risflow.estimation.settings import EstimatorSettings, cosine_bounds
from risflow.estimation.waves import direction_grid, highest_rad, or_circle, surveyed_wave, wave_vectors
from risflow.model.arrays import ElementArray
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range


def _positions(link: LinkSetup, array: ElementArray) -> np.ndarray:
    return array.positions * link.frequency_ratios(link.pilot_subcarriers).mean()


def terminal_grid(link: LinkSetup, array: ElementArray, range_rad: Range, oversampling: int) -> np.ndarray:
    """(directions, antennas). A line's cosines are the multiples of one step, as those of an oversampled DFT are."""
    low, high = or_circle(range_rad)
    if len(array) == 1:
        return np.ones((1, 1))
    if array.axis_rad is None:
        return direction_grid(_positions(link, array).tobytes(), (low, high), 0.0, oversampling)[1]
    axis = np.array([math.cos(array.axis_rad), math.sin(array.axis_rad), 0])
    places = array.positions @ axis
    steps = oversampling * (np.ptp(places) * len(np.unique(places)) / max(len(np.unique(places)) - 1, 1) or 1.0)
    least, greatest = np.multiply(steps, cosine_bounds((low - array.axis_rad, high - array.axis_rad)))
    cosines = np.arange(math.floor(least), math.ceil(greatest) + 1) / steps
    return np.exp(2j * np.pi * np.outer(cosines, _positions(link, array) @ axis))


def ris_grids(link: LinkSetup, settings: EstimatorSettings) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of waves, (·, N_R); an atom is one of each. They get coarser where they would not fit in memory."""
    positions, rows = _positions(link, link.ris_array).tobytes(), min(link.half_slots, link.ris_cells)
    surveyed, elevation_rad = surveyed_wave(link, settings), highest_rad(link, settings)
    for oversampling in range(settings.omp_oversampling, 0, -1):
        out, is_lattice = wave_vectors(positions, oversampling)
        into = surveyed if len(surveyed) else np.ones((1, link.ris_cells))
        if not is_lattice:  # on a lattice, one period of wave vectors holds all sums of both legs
            out = direction_grid(positions, or_circle(settings.ris_aod_range_rad), elevation_rad, oversampling)[1]
            if not len(surveyed):
                into = direction_grid(positions, or_circle(settings.ris_aoa_range_rad), 0.0, oversampling)[1]
        if out is not None and len(into) * len(out) * rows <= priors.MOST_ATOM_VALUES:
            return into, out
    raise InputError("method omp: this RIS has too many pairs of directions; set ris_aoa_rad, or narrow the ranges")
