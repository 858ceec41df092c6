"""A room with a RIS on one wall, from distances alone. Walls, floor and ceiling are mirrors, and furniture scatters.

The RIS's middle is the origin. Its wall is the x-z plane, the room lies towards −y, and z is up.
"""

import itertools
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.errors import InputError
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup

_CLEARANCE_M = 0.5  # between a wall and anything in the room
_NEAREST_M = 1.5  # that the user comes to the RIS's wall
_HAND_M = 1.0  # the user's antenna above the floor

Length = Annotated[float, Meta(gt=0, le=1000)]


class RoomChannel(NamedTuple):
    """A pattern ξ receives ξᵀ·cells + background. Random patterns of unit weights make a power of 1 of the cells."""

    cells: np.ndarray  # (N_R, K)
    background: np.ndarray  # (K,)


class RoomSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The room, the BS in it, and how the user moves."""

    size_m: Annotated[tuple[Length, Length, Length], Meta(description="Along the RIS's wall, away from it, and up")] = (
        8.0,
        7.0,
        3.0,
    )
    bs_position_m: Annotated[
        tuple[float, float, float], Meta(description="From the RIS, which is in the middle of its wall and faces −y")
    ] = (-2.0, -3.5, 0.5)
    wall_db: Annotated[float, Meta(ge=-100, le=0, description="What a wall, the floor or the ceiling reflects")] = -10.0
    scatterers: Annotated[int, Meta(ge=0, le=1000, description="Points of 0.3 m² each, at random places")] = 10
    background_db: Annotated[
        float, Meta(ge=-200, le=60, description="What does not pass the RIS, against what random patterns reflect")
    ] = 0.0
    cell_phase_error_rad: Annotated[float, Meta(ge=0, le=4, description="Standard deviation; fixed for a run")] = 0.1745
    step_m: Annotated[float, Meta(ge=0, le=1000, description="That the user walks between two soundings")] = 0.5


class Room:
    """One drawn room, with a user who walks at random."""

    _SCATTERING_M = np.sqrt(0.3 / (4 * np.pi))

    def __init__(self, settings: RoomSettings, link: LinkSetup, rng: np.random.Generator) -> None:
        width_m, depth_m, height_m = settings.size_m
        self._settings, self._rng, self._bs_m = settings, rng, np.array(settings.bs_position_m)
        self._walls_m = np.array([[-width_m / 2, -depth_m, -height_m / 2], [width_m / 2, 0, height_m / 2]])
        low_m, high_m = self._walls_m + np.array([[_CLEARANCE_M], [-_CLEARANCE_M]])
        self._floor_m = np.array([low_m[:2], [high_m[0], -_NEAREST_M]])
        if (self._floor_m[0] >= self._floor_m[1]).any() or height_m <= _HAND_M + _CLEARANCE_M:
            raise InputError(f"size_m: {list(settings.size_m)} leaves the user no room; expected over [1, 2, 1.5]")
        if not ((self._walls_m[0] < self._bs_m) & (self._bs_m < self._walls_m[1])).all():
            raise InputError(f"bs_position_m: {list(settings.bs_position_m)} lies outside {self._walls_m.tolist()}")
        self._cells_m = link.ris_array.positions * link.wavelength_m
        self._frequencies_hz = link.pilot_frequencies_hz
        self._scatterers_m = rng.uniform(low_m, high_m, (settings.scatterers, 3))
        errors = np.exp(1j * settings.cell_phase_error_rad * rng.standard_normal((link.ris_cells, 1)))
        self._lit = errors * self._field(self._bs_m, self._cells_m)
        self.user_m = np.append(rng.uniform(*self._floor_m), _HAND_M - height_m / 2)

    def walk(self) -> None:
        """One step in any direction, which a wall turns back."""
        heading_rad, (low_m, high_m) = self._rng.uniform(0, 2 * np.pi), self._floor_m
        place_m = self.user_m[:2] + self._settings.step_m * np.array([np.cos(heading_rad), np.sin(heading_rad)])
        folded_m = high_m - np.abs((place_m - low_m) % (2 * (high_m - low_m)) - (high_m - low_m))
        self.user_m = np.append(folded_m, self.user_m[2])

    def channel(self) -> RoomChannel:
        """Where the user stands now."""
        cells, direct = self._lit * self._field(self.user_m, self._cells_m), self._field(self._bs_m, self.user_m[None])
        level = np.sqrt(len(self._frequencies_hz))
        background = direct[0] * (10 ** (self._settings.background_db / 20) * level / np.linalg.norm(direct))
        return RoomChannel(cells * (level / np.linalg.norm(cells)), background)

    def _field(self, source_m: np.ndarray, places_m: np.ndarray) -> np.ndarray:
        """Of a point source, its images in up to three walls, and the scatterers: (places, pilots)."""
        # The RIS's own wall makes no image: the cells stand in it.
        mirrors = [[None, *self._walls_m[: 2 - (axis == 1), axis]] for axis in range(3)]
        sources = [
            (
                np.array([at if wall is None else 2 * wall - at for at, wall in zip(source_m, walls, strict=True)]),
                (-(10 ** (self._settings.wall_db / 20))) ** (3 - walls.count(None)),
                0.0,
            )
            for walls in itertools.product(*mirrors)
        ]
        for point_m, before_m in zip(
            self._scatterers_m, np.linalg.norm(self._scatterers_m - source_m, axis=1), strict=True
        ):
            sources.append((point_m, self._SCATTERING_M / max(before_m, _CLEARANCE_M), before_m))
        field = np.zeros((len(places_m), len(self._frequencies_hz)), complex)
        for point_m, strength, before_m in sources:
            distances_m = np.linalg.norm(places_m - point_m, axis=1, keepdims=True)
            turns = (before_m + distances_m) * self._frequencies_hz / SPEED_OF_LIGHT_MPS
            field += strength / np.maximum(distances_m, _CLEARANCE_M) * np.exp(-2j * np.pi * turns)
        return field
