"""Grids of waves at any RIS. A wave is a row of unit phasors, one for each cell, for both legs together.

A power spectrum is the transform of a covariance, which is twice as wide as the aperture. So each grid has two points
to a beam's width, unless it is given another `oversampling`.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.estimation import priors
from risflow.estimation.settings import EstimatorSettings
from risflow.estimation.subspaces import ROUNDING
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range, Unset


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
    into = into if len(into) else surveyed_wave(link, settings)
    positions = (link.ris_array.positions * ratio).tobytes()
    box, is_lattice = wave_vectors(positions)
    grids = [Grid(own.astype(np.complex64), np.ones(link.ris_cells))] if len(own) else []
    if box is not None:
        grids.append(Grid(box, _sharpest(box, np.vstack([into[:1], own[:1], _curved(link, settings)]), rough)))
    if box is None or not is_lattice:
        azimuths_rad = or_circle(settings.ris_aod_range_rad)
        grids += [Grid(_directions(positions, azimuths_rad, settings.max_elevation_rad), wave) for wave in into]
    return grids


def blind_grids(link: LinkSetup, settings: EstimatorSettings) -> list[Grid]:
    """All waves that the settings allow, where there is no rough estimate to choose a centre by."""
    ratio = float(link.frequency_ratios(link.pilot_subcarriers).mean())
    positions, into = (link.ris_array.positions * ratio).tobytes(), surveyed_wave(link, settings)
    if (box := wave_vectors(positions)[0]) is not None:
        centres: list[np.ndarray] = []
        for wave in _curved(link, settings):
            if not centres or np.std(np.angle(wave / centres[-1])) > priors.DISTINCT_RAD:
                centres.append(wave)
        return [Grid(box, centre * into.prod(axis=0)) for centre in centres]
    sources = source_waves(link, settings, or_circle(settings.ris_aod_range_rad))
    if len(into):
        return [Grid(waves, into[0]) for _, waves in sources]
    into, out = _directions(positions, or_circle(settings.ris_aoa_range_rad), 0.0), sources[0][1]
    if len(into) * len(out) > priors.MOST_WAVES * priors.WAVE_PEAKS:
        raise InputError(
            f"ris_aoa_rad: this RIS has {len(into)} by {len(out)} pairs of directions, too many for strengths; "
            "give the survey, or narrow ris_aoa_range_rad"
        )
    return [Grid(out, wave) for wave in into]


def source_waves(
    link: LinkSetup, settings: EstimatorSettings, azimuths_rad: tuple[float, float]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of one leg, for each curvature from 0: the azimuths, elevations and curvature, (any, 3), and their waves."""
    array, ratio = link.ris_array, float(link.frequency_ratios(link.pilot_subcarriers).mean())
    angles, waves = direction_grid((array.positions * ratio).tobytes(), azimuths_rad, highest_rad(link, settings))
    nearest_per_m, sources = link.physical / settings.min_distance_m, []
    bend_rad = 2 * np.pi * nearest_per_m * np.std(array.leads(*angles[len(angles) // 2]).by_curvature)
    count = min(round(bend_rad / (2 * priors.DISTINCT_RAD)) + 1, max(priors.MOST_WAVES // len(waves), 1))
    for curvature_per_m in np.linspace(0, nearest_per_m, count):
        places = np.column_stack([angles, np.full(len(angles), curvature_per_m)])
        if curvature_per_m:
            waves = np.exp(2j * np.pi * ratio * array.leads(*places.T).value).astype(np.complex64)
        sources.append((places, waves))
    return sources


def highest_rad(link: LinkSetup, settings: EstimatorSettings) -> float:
    """`max_elevation_rad`; unset, all elevations that a RIS which is not level can tell apart."""
    return settings.max_elevation_rad or math.pi / 2 * (not link.ris_array.is_level)


def surveyed_wave(link: LinkSetup, settings: EstimatorSettings) -> np.ndarray:
    """From the BS in the middle of the band, (1, N_R); without a survey (0, N_R)."""
    if settings.ris_aoa_rad is None:
        return np.empty((0, link.ris_cells), complex)
    curvature_per_m = link.physical / (settings.bs_distance_m or math.inf)
    leads = link.ris_array.leads([settings.ris_aoa_rad], settings.ris_aoa_elevation_rad or 0.0, curvature_per_m)
    return np.exp(2j * np.pi * link.frequency_ratios(link.pilot_subcarriers).mean() * leads.value)


def wave_shapes(link: LinkSetup) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal phases of 1 rad rms that turn or bend a wave, (any, N_R), and which of them bend it."""
    places = (link.ris_array.positions - link.ris_array.positions.mean(axis=0)).T
    places = places / (np.abs(places).max() or 1.0)
    shapes, turns = np.ones((1, link.ris_cells)), 0
    for terms in (places, (places[:, None] * places).reshape(-1, link.ris_cells)):
        _, sizes, rows = np.linalg.svd(terms - terms @ shapes.T @ shapes / link.ris_cells, full_matrices=False)
        turns = len(shapes)
        shapes = np.vstack([shapes, rows[sizes**2 > ROUNDING * link.ris_cells] * math.sqrt(link.ris_cells)])
    return shapes[1:], np.arange(1, len(shapes)) >= turns


def or_circle(range_rad: Range) -> tuple[float, float]:
    """The whole circle in place of a range that is unset."""
    return (-math.pi, math.pi) if isinstance(range_rad, Unset) else (range_rad[0], range_rad[1])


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
def wave_vectors(positions_bytes: bytes, oversampling: int = 2) -> tuple[np.ndarray | None, bool]:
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
    counts = [oversampling * round(width + 1) for width in np.ptp(places, axis=0)]
    if math.prod(counts) > priors.MOST_WAVES:
        return None, is_lattice
    waves = np.ones((1, len(positions)), np.complex64)
    for count, place in zip(counts, places.T, strict=True):
        factor = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), place)).astype(np.complex64)
        waves = (waves[:, None] * factor).reshape(-1, len(positions))
    return waves, is_lattice


def _directions(positions_bytes: bytes, azimuths_rad: tuple[float, float], max_elevation_rad: float) -> np.ndarray:
    return direction_grid(positions_bytes, azimuths_rad, max_elevation_rad)[1]


@lru_cache(maxsize=2)
def direction_grid(
    positions_bytes: bytes, azimuths_rad: tuple[float, float], max_elevation_rad: float, oversampling: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """A grid of azimuths and elevations of one leg, (any, 2), and its plane waves."""
    positions = np.frombuffer(positions_bytes).reshape(-1, 3)
    width, height = 2 * np.hypot(*(positions - positions.mean(axis=0)).T[:2]).max(), np.ptp(positions[:, 2])
    azimuths = math.ceil(oversampling * width * np.ptp(azimuths_rad)) + 1
    # Along the width, only the fall of the elevation's cosine from 1 moves the phases.
    levels = math.ceil(oversampling * (height * max_elevation_rad + width * (1 - math.cos(max_elevation_rad))))
    levels = min(levels, priors.MOST_WAVES // azimuths // (2 if height else 1))
    elevation = max_elevation_rad * np.arange(-levels * bool(height), levels + 1)[:, None] / max(levels, 1)
    azimuth = np.linspace(*azimuths_rad, min(azimuths, priors.MOST_WAVES))
    parts = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation) + 0 * azimuth
    waves = np.exp(2j * np.pi * np.stack(parts, axis=-1).reshape(-1, 3) @ positions.T).astype(np.complex64)
    return np.stack(np.broadcast_arrays(azimuth, elevation), axis=-1).reshape(-1, 2), waves
