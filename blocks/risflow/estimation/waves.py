"""Grids of waves at any RIS. A wave is a row of unit phasors, one for each cell, for both legs together.

A power spectrum is the transform of a covariance, which is twice as wide as the aperture. So each grid has two points
to a beam's width.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.estimation import priors
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import ROUNDING
from risflow.model.link import LinkSetup
from risflow.model.ranges import Unset


class Grid(NamedTuple):
    """A family of waves: each row of `offsets` times `centre`."""

    offsets: np.ndarray  # (waves, N_R), in single precision
    centre: np.ndarray


def wave_grids(
    link: LinkSetup, settings: EstimatorSettings, into: np.ndarray, own: np.ndarray, rough: np.ndarray
) -> list[Grid]:
    """The paths' own waves, which lie off any grid, and the grids around what is known.

    Args:
        link: The link set-up.
        settings: For the survey, and for the directions in which waves may leave.
        into: The waves that the paths have found to come from the BS, (any, N_R).
        own: The paths' waves on both legs, strongest first, (any, N_R).
        rough: Any estimate of the cells' channel, (N_R, any).
    """
    ratio = float(link.frequency_ratios(link.pilot_subcarriers).mean())
    if not len(into) and settings.ris_aoa_rad is not None:
        curvature_per_m = link.physical / (settings.bs_distance_m or math.inf)
        leads = link.ris_array.leads([settings.ris_aoa_rad], settings.ris_aoa_elevation_rad or 0.0, curvature_per_m)
        into = np.exp(2j * np.pi * ratio * leads.value)
    positions = (link.ris_array.positions * ratio).tobytes()
    box, is_lattice = _wave_vectors(positions)
    grids = [Grid(own.astype(np.complex64), np.ones(link.ris_cells))] if len(own) else []
    if box is not None:
        grids.append(Grid(box, _sharpest(box, np.vstack([into[:1], own[:1], _curved(link, settings)]), rough)))
    if box is None or not is_lattice:
        azimuths_rad = (-math.pi, math.pi) if isinstance(given := settings.ris_aod_range_rad, Unset) else tuple(given)
        grids += [Grid(_directions(positions, azimuths_rad, settings.max_elevation_rad), wave) for wave in into]
    return grids


def dopplers_hz(link: LinkSetup, settings: EstimatorSettings, slots: int) -> np.ndarray:
    """0, and then a grid for so many slots over the range and one alias on each side: it was set for the paths."""
    low, high = np.add(settings.doppler_bounds_hz(link), (-1 / link.slot_period_s, 1 / link.slot_period_s))
    count = min(math.ceil(2 * (high - low) * slots * link.slot_period_s), 2 * link.half_slots * slots) + 1
    return np.append(0.0, np.linspace(low, high, count))


def _curved(link: LinkSetup, settings: EstimatorSettings) -> np.ndarray:
    """From a plane wave to that of two sources at the least distance, in the steps that bound the far field."""
    squares = np.sum((link.ris_array.positions - link.ris_array.positions.mean(axis=0)) ** 2, axis=1)
    most = link.physical * link.wavelength_m / settings.min_distance_m * np.ptp(squares)  # turns, over the array
    turns = np.arange(min(round(16 * most), 16) + 1) / 16
    return np.exp(-2j * np.pi * np.outer(turns, squares / (np.ptp(squares) or 1.0)))


def _sharpest(grid: np.ndarray, waves: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The wave around which the spectrum has the highest peaks."""
    # The strongest columns make the peaks, and any more would only cost time.
    rough = rough[:, np.argsort(-np.linalg.norm(rough, axis=0))[: math.isqrt(len(rough))]]
    rough = (rough / (np.abs(rough).max() or 1.0)).conj()
    centred = (waves.T[:, :, None] * rough[:, None]).reshape(len(rough), -1).astype(np.complex64)
    spectra = np.sum(np.abs(grid @ centred).reshape(len(grid), len(waves), -1) ** 2, axis=2)
    return waves[np.argmax(np.linalg.norm(spectra, axis=0) / (spectra.sum(axis=0) + ROUNDING))]


@lru_cache(maxsize=2)
def _wave_vectors(positions_bytes: bytes) -> tuple[np.ndarray | None, bool]:
    """All sums of two legs' directions, or None if they are too many. On a lattice, one period holds them all."""
    positions = np.frombuffer(positions_bytes).reshape(-1, 3)
    offsets = positions - positions[0]
    nearest, steps = offsets[np.argsort(np.linalg.norm(offsets, axis=1))], np.empty((0, 3))
    while (
        new := np.linalg.norm(nearest - nearest @ np.linalg.pinv(steps) @ steps, axis=1) > math.sqrt(ROUNDING)
    ).any():
        steps = np.vstack([steps, nearest[np.argmax(new)]])
    places = offsets @ np.linalg.pinv(steps)
    # Within an eighth of a step, the next period's waves are much the same as this one's.
    if not (is_lattice := bool(np.abs(places - places.round()).max(initial=0) < 1 / 8)):
        centred = positions - positions.mean(axis=0)
        places = 4 * centred @ np.linalg.svd(centred, full_matrices=False).Vh[: len(steps)].T  # the sums span ±2
    counts = [2 * round(width + 1) for width in np.ptp(places, axis=0)]
    if math.prod(counts) > priors.MOST_WAVES:
        return None, is_lattice
    waves = np.ones((1, len(positions)), np.complex64)
    for count, place in zip(counts, places.T, strict=True):
        factor = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), place)).astype(np.complex64)
        waves = (waves[:, None] * factor).reshape(-1, len(positions))
    return waves, is_lattice


@lru_cache(maxsize=2)
def _directions(positions_bytes: bytes, azimuths_rad: tuple[float, float], max_elevation_rad: float) -> np.ndarray:
    """Plane waves of one leg."""
    positions = np.frombuffer(positions_bytes).reshape(-1, 3)
    width, height = 2 * np.hypot(*(positions - positions.mean(axis=0)).T[:2]).max(), np.ptp(positions[:, 2])
    azimuths = math.ceil(2 * width * np.ptp(azimuths_rad)) + 1
    # Along the width, only the fall of the elevation's cosine from 1 moves the phases.
    levels = math.ceil(2 * height * max_elevation_rad + 2 * width * (1 - math.cos(max_elevation_rad)))
    levels = min(levels, priors.MOST_WAVES // azimuths // (2 if height else 1))
    elevation = max_elevation_rad * np.arange(-levels * bool(height), levels + 1)[:, None] / max(levels, 1)
    azimuth = np.linspace(*azimuths_rad, min(azimuths, priors.MOST_WAVES))
    parts = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation) + 0 * azimuth
    return np.exp(2j * np.pi * np.stack(parts, axis=-1).reshape(-1, 3) @ positions.T).astype(np.complex64)
