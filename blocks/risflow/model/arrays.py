"""Any array is a table of positions. What it can see follows from them, and one function gives its response.

Positions are in wavelengths at the carrier, (elements, 3). A wave that leaves along the unit vector u, towards a centre
R away, is `lead` wavelengths further on at an element x than at the origin: lead = R − |R·u − x|, or u·x when R is
infinite. Functions take angles of any one shape, and put the elements on a new last axis.
"""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.model.paths import wrap_angle
from risflow.model.plausible import doubt_spacing

_SAME_WAVELENGTHS = 1e-6  # also covers positions that were saved in single precision


def line_positions(elements: int, spacing_wavelengths: float = 0.5) -> np.ndarray:
    """A line along x that starts at the origin, (elements, 3) in wavelengths.

    Args:
        elements: How many there are.
        spacing_wavelengths: From one to the next, in wavelengths at the carrier.
    """
    return np.outer(np.arange(elements), [spacing_wavelengths, 0.0, 0.0])


def ring_positions(elements: int, radius_wavelengths: float) -> np.ndarray:
    """A level ring around the origin whose first element lies along x, (elements, 3) in wavelengths.

    Args:
        elements: How many there are.
        radius_wavelengths: In wavelengths at the carrier.
    """
    angle_rad = 2 * np.pi * np.arange(elements) / elements
    return radius_wavelengths * np.column_stack([np.cos(angle_rad), np.sin(angle_rad), np.zeros(elements)])


def panel_positions(columns: int, rows: int, spacing_wavelengths: float = 0.5) -> np.ndarray:
    """An upright panel around the origin in the x-z plane, column by column, (columns·rows, 3) in wavelengths.

    Args:
        columns: Elements along x.
        rows: Elements along z, which is up.
        spacing_wavelengths: From one to the next, in wavelengths at the carrier.
    """
    x, z = np.meshgrid(*(np.arange(count) - (count - 1) / 2 for count in (columns, rows)), indexing="ij")
    return spacing_wavelengths * np.column_stack([x.ravel(), np.zeros(x.size), z.ravel()])


Count = Annotated[int, Meta(ge=1, le=limits.MAX_AXIS_LENGTH)]
Length = Annotated[float, Meta(gt=0, le=limits.MAX_RIS_RADIUS_WAVELENGTHS)]


class Shape(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One of the three constructors, as flowgraph and study files write it."""

    shape: Literal["line", "ring", "panel"]
    elements: Count | None = None
    columns: Count | None = None
    rows: Count | None = None
    spacing_wavelengths: Length | None = None
    radius_wavelengths: Length | None = None

    def __post_init__(self) -> None:
        needed = {"line": ["elements"], "ring": ["elements", "radius_wavelengths"], "panel": ["columns", "rows"]}
        keys = needed[self.shape] + ["spacing_wavelengths"] * (self.shape != "ring")
        if not set(needed[self.shape]) <= self._given().keys() <= set(keys):
            raise InputError(f"a {self.shape} takes {', '.join(keys)}; got {', '.join(self._given()) or 'none'}")
        if (cells := (self.columns or 1) * (self.rows or 1)) > limits.MAX_AXIS_LENGTH:
            raise InputError(f"a panel of {cells} elements is past the limit of {limits.MAX_AXIS_LENGTH}")

    def _given(self) -> dict[str, Any]:
        return {key: value for key in self.__struct_fields__[1:] if (value := getattr(self, key)) is not None}

    def positions(self) -> np.ndarray:
        """(elements, 3) in wavelengths."""
        makers: dict[str, Any] = {"line": line_positions, "ring": ring_positions, "panel": panel_positions}
        return makers[self.shape](**self._given())


def checked_positions(value: Any, key: str, elements: int, wavelength_m: float) -> np.ndarray:
    """A private read-only copy of a user's positions."""
    try:
        given = np.asarray(value)
        if given.dtype.kind == "c" and given.imag.any():
            raise TypeError
        positions = np.array(given.real, np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected real numbers of shape ({elements}, 3)") from None
    if positions.shape != (elements, 3):
        hint = "; transpose it" if positions.shape == (3, elements) else ""
        raise InputError(f"{key}: expected shape ({elements}, 3), x, y and z of each element, got {given.shape}{hint}")
    if not np.isfinite(positions).all():
        raise InputError(f"{key}: expected finite values, found NaN or infinity")
    if (farthest := np.abs(positions).max()) > limits.MAX_RIS_RADIUS_WAVELENGTHS:
        hint = "; the unit is metres, not mm" * key.endswith("_m")
        raise InputError(
            f"{key}: {farthest:g} wavelengths is past the limit of {limits.MAX_RIS_RADIUS_WAVELENGTHS:g}{hint}"
        )
    gaps = np.linalg.norm(positions[:: max(elements // 8, 1), None] - positions, axis=2)
    spacing = float(np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1)))
    doubt_spacing(key, spacing, wavelength_m)
    positions.flags.writeable = False
    return positions


class Leads(NamedTuple):
    """Each element's lead in wavelengths, and its derivatives."""

    value: np.ndarray
    by_azimuth: np.ndarray
    by_elevation: np.ndarray
    by_curvature: np.ndarray


class ElementArray:
    """The elements of the RIS, the BS or the vehicle. Their gains are part of Ξ, F and W."""

    def __init__(self, positions_wavelengths: np.ndarray, wavelength_m: float) -> None:
        self.positions, self.wavelength_m = positions_wavelengths, wavelength_m

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def is_level(self) -> bool:
        """Whether all elements lie at z = 0. Such an array sees only the cosine of an elevation."""
        return bool(np.abs(self.positions[:, 2]).max() < _SAME_WAVELENGTHS)

    @cached_property
    def axis_rad(self) -> float | None:
        """The azimuth of the line through the origin that the array is, seen from above; None if it is no line.

        Such an array sees only the cosine of an azimuth from that axis, and cannot tell its two sides apart.
        """
        x, y, _ = self.positions.T
        if np.abs(y).max() < _SAME_WAVELENGTHS:
            return 0.0
        far = np.argmax(np.hypot(x, y))
        axis_rad = math.atan2(y[far], x[far]) % math.pi
        across = np.abs(y * math.cos(axis_rad) - x * math.sin(axis_rad)).max()
        return axis_rad if across < _SAME_WAVELENGTHS * max(math.hypot(x[far], y[far]), 1) else None

    @cached_property
    def radius_wavelengths(self) -> float:
        """The greatest distance of an element from the origin, which no lead exceeds."""
        return float(np.linalg.norm(self.positions, axis=1).max())

    def seen_elevation(self, elevation_rad: np.ndarray) -> np.ndarray:
        """Signed where the array can tell up from down, and otherwise a magnitude."""
        return np.abs(elevation_rad) if self.is_level else elevation_rad

    def level_angle(self, azimuth_rad: np.ndarray, elevation_rad: np.ndarray) -> np.ndarray:
        """The one angle that stands for a direction at the BS or the vehicle. For a level line that is exact: the
        angle from its axis. Any other array gets the azimuth, and loses the elevation."""
        if self.axis_rad is None or not self.is_level:
            return wrap_angle(azimuth_rad)
        return self.axis_rad + np.arccos(np.cos(elevation_rad) * np.cos(azimuth_rad - self.axis_rad))

    def leads(self, azimuth_rad: ArrayLike, elevation_rad: ArrayLike = 0.0, curvature_per_m: ArrayLike = 0.0) -> Leads:
        """The leads of waves that leave in these directions with these curvatures, 1/R."""
        azimuth, elevation, curvature = np.broadcast_arrays(azimuth_rad, elevation_rad, curvature_per_m)
        cos, sin, level, up = np.cos(azimuth), np.sin(azimuth), np.cos(elevation), np.sin(elevation)
        turns = [level * cos, level * sin, up], [-level * sin, level * cos, 0 * up], [-up * cos, -up * sin, level]
        plane, by_azimuth, by_elevation = (np.stack(turn, axis=-1) @ self.positions.T for turn in turns)
        bend, square = self.wavelength_m * curvature[..., None], np.sum(self.positions**2, axis=1)
        distance = np.sqrt(np.maximum(1 - 2 * bend * plane + bend**2 * square, 1e-30))  # to the centre, over R
        lead = (2 * plane - bend * square) / (1 + distance)
        by_curvature = self.wavelength_m * (lead**2 - square) / (2 * distance)
        return Leads(lead, by_azimuth / distance, by_elevation / distance, by_curvature)

    def response(
        self,
        azimuth_rad: ArrayLike,
        elevation_rad: ArrayLike = 0.0,
        curvature_per_m: ArrayLike = 0.0,
        frequency_ratio: ArrayLike = 1.0,
    ) -> np.ndarray:
        """exp(j2π·frequency_ratio·lead) / √elements; the axes of the ratios, f / f_c, come first."""
        leads = self.leads(azimuth_rad, elevation_rad, curvature_per_m).value
        return np.exp(2j * np.pi * np.multiply.outer(frequency_ratio, leads)) / math.sqrt(len(self))
