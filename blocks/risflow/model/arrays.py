"""Array responses. Each takes angles of any shape and puts the elements on a new first axis."""

import numpy as np
from numpy.typing import ArrayLike


def line_response(antennas: int, angle_rad: ArrayLike) -> np.ndarray:
    """Half-wavelength line array: exp(jπ·n·cos θ) / √N for n = 0..N−1."""
    return np.exp(1j * np.pi * np.multiply.outer(np.arange(antennas), np.cos(angle_rad))) / np.sqrt(antennas)


def cell_offsets(cells: int, azimuth_rad: ArrayLike) -> np.ndarray:
    """The angle θ − ζ_n from each cell of the ring, ζ_n = 2π·n / N_R."""
    return np.add.outer(-2 * np.pi * np.arange(cells) / cells, azimuth_rad)


def ring_response(
    cells: int, radius_wavelengths: float, azimuth_rad: ArrayLike, elevation_rad: ArrayLike = 0.0
) -> np.ndarray:
    """One leg of the circular RIS: exp(j2π·r·cos ε·cos(θ − ζ_n)) / √N_R."""
    phase = 2 * np.pi * radius_wavelengths * np.cos(elevation_rad) * np.cos(cell_offsets(cells, azimuth_rad))
    return np.exp(1j * phase) / np.sqrt(cells)
