"""The fit's coordinates for an array's directions (kernels/ml/apertures.py), and how sharply the array sees them."""

import math
from functools import lru_cache

import numpy as np

from risflow.estimation.priors import NEAR_RAD
from risflow.estimation.settings import cosine_bounds
from risflow.kernels.beams import beam_weights
from risflow.kernels.lanes import LANES
from risflow.kernels.ml.apertures import Aperture, Geometry
from risflow.model.arrays import ElementArray
from risflow.model.ranges import Range


class Manifold:
    """An *aperture* is the phase, root mean square over the elements, by which a unit of a coordinate bends a
    response."""

    def __init__(self, array: ElementArray) -> None:
        self.array, self.is_level = array, array.is_level
        self.sees_cosine, self.axis_rad = array.axis_rad is not None, array.axis_rad or 0.0
        x, y, z = array.positions.T
        ground = (x + 1j * y) * np.exp(-1j * self.axis_rad)
        places = np.array([ground.real, ground.imag * (not self.sees_cosine), z, x * x + y * y + z * z])
        padded = np.pad(places, ((0, 0), (0, -len(array) % LANES)))
        self.geometry = Geometry(padded, array.wavelength_m, self.sees_cosine, self.is_level)
        widest = max(float(np.linalg.eigvalsh(np.cov(places[:2], bias=True))[-1]), 0.0)
        self.azimuth_aperture, self._height_aperture = math.tau * math.sqrt(widest), math.tau * float(np.std(z))
        radii = np.hypot(x, y)
        is_round = self.is_level and not self.sees_cosine and np.ptp(radii) < NEAR_RAD / math.tau
        self.is_ring = bool(is_round and self.azimuth_aperture > math.tau * radii.max() / 2)
        """Whether the elements lie on one level circle about the origin, as nearly as a table needs, and on so much of
        it that their grid of azimuths samples each one's phasor finely enough."""
        self.off_centre = math.tau * float(np.linalg.norm(places[:3].mean(axis=1)))
        """What a unit of an angle turns the whole response by, at most."""
        bends = array.leads(np.linspace(0, np.pi, 8, endpoint=False)).by_curvature
        self.curvature_aperture = math.tau * float(np.std(bends, axis=1).max())
        self.typical_lead = math.sqrt(places[3].mean() / (1 if self.sees_cosine else 2))

    def azimuth(self, angle_rad: float) -> float:
        """The coordinate of an azimuth."""
        return math.cos(angle_rad - self.axis_rad) if self.sees_cosine else float(angle_rad)

    def azimuth_bounds(self, range_rad: Range) -> Range:
        """The coordinates of a range of azimuths."""
        low, high = float(range_rad[0]), float(range_rad[1])
        return cosine_bounds((low - self.axis_rad, high - self.axis_rad)) if self.sees_cosine else (low, high)

    def elevation(self, angle_rad: float) -> float:
        """The coordinate of an elevation."""
        return math.cos(angle_rad) if self.is_level else float(angle_rad)

    def elevation_bounds(self, most_rad: float) -> Range:
        """The coordinates of the elevations up to this one. A level line cannot tell one from an azimuth."""
        if self.is_level:
            return 1.0 if self.sees_cosine else max(math.cos(most_rad), 0.0), 1.0
        return -min(most_rad, math.pi / 2), min(most_rad, math.pi / 2)

    def elevation_aperture(self, most_rad: float) -> float:
        """The greatest within those elevations."""
        if self.is_level:
            return self.azimuth_aperture
        return math.hypot(self._height_aperture, self.azimuth_aperture * math.sin(most_rad))

    def behind(self, beams: np.ndarray) -> Aperture:
        """The array seen through `beams`, (beams, elements)."""
        return Aperture(self.geometry, beam_weights(np.ascontiguousarray(beams, complex)), len(beams))


def manifold_of(array: ElementArray) -> Manifold:
    """Equal arrays share one manifold, and so their grids."""
    return _manifold(array.positions.tobytes(), array.wavelength_m)


@lru_cache(maxsize=12)
def _manifold(positions: bytes, wavelength_m: float) -> Manifold:
    return Manifold(ElementArray(np.frombuffer(positions).reshape(-1, 3), wavelength_m))


@lru_cache(maxsize=1)
def no_array() -> Aperture:
    """One element at the origin, whose response is always 1: it takes an array out of a model."""
    return manifold_of(ElementArray(np.zeros((1, 3)), 1.0)).behind(np.ones((1, 1)))
