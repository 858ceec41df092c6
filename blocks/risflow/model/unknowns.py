"""The unknowns of a path, declared once. The bound, the fit, the tracker and the record read this table.

A signal takes one path on each leg: from the BS to the RIS, and from the RIS to the vehicle. Their cascade adds one
term to the tensor, a product of five factors, and each unknown moves one or more of those.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Literal, NamedTuple

Leg = Literal["bs", "vehicle"]


class Factor(IntEnum):
    """The factors of a cascade, by the axis of the tensor that each runs along."""

    SYMBOLS = 0  # the BS's array, through the precoder and the pilot symbols
    STREAMS = 1  # the vehicle's array, through the combiner
    HALF_SLOTS = 2  # the RIS, through its patterns
    PILOTS = 3
    SLOTS = 4


class Passing(NamedTuple):
    """A vehicle as it passes the RIS or a wall."""

    speed_mps: float
    distance_m: float
    elevation_rad: float
    wavelength_m: float
    carrier_hz: float


def _turn_rate(passing: Passing) -> float:
    return passing.speed_mps / passing.distance_m


def _elevation_rate(passing: Passing) -> float:
    """The height stays, so the elevation changes by the same share as the distance."""
    return passing.elevation_rad * _turn_rate(passing)


def _curvature_rate(passing: Passing) -> float:
    return passing.speed_mps / passing.distance_m**2


def _delay_rate(passing: Passing) -> float:
    """A delay follows its Doppler. Its own rate is that of a clock whose offset passes for one."""
    return passing.speed_mps / passing.wavelength_m / passing.carrier_hz


def _doppler_rate(passing: Passing) -> float:
    return passing.speed_mps * _turn_rate(passing) / passing.wavelength_m


class Unknown(NamedTuple):
    """`name` is its key in a path of its leg, and ends in its unit. `setting` holds its range."""

    leg: Leg
    name: str
    setting: str
    moves: tuple[Factor, ...]
    rate: Callable[[Passing], float] | None = None  # how fast it changes, in its unit a second


_TIME = Factor.SYMBOLS, Factor.HALF_SLOTS, Factor.SLOTS
_RIS = (Factor.HALF_SLOTS,)

UNKNOWNS = (
    Unknown("bs", "bs_aod_rad", "bs_aod_range_rad", (Factor.SYMBOLS,)),
    Unknown("bs", "ris_aoa_rad", "ris_aoa_range_rad", _RIS),
    Unknown("bs", "ris_elevation_rad", "max_elevation_rad", _RIS),
    Unknown("bs", "ris_curvature_per_m", "min_distance_m", _RIS),
    Unknown("bs", "delay_s", "delay_range_s", (Factor.PILOTS,)),
    Unknown("vehicle", "ms_aoa_rad", "ms_aoa_range_rad", (Factor.STREAMS,), _turn_rate),
    Unknown("vehicle", "ris_aod_rad", "ris_aod_range_rad", _RIS, _turn_rate),
    Unknown("vehicle", "ris_elevation_rad", "max_elevation_rad", _RIS, _elevation_rate),
    Unknown("vehicle", "ris_curvature_per_m", "min_distance_m", _RIS, _curvature_rate),
    Unknown("vehicle", "delay_s", "delay_range_s", (Factor.PILOTS,), _delay_rate),
    Unknown("vehicle", "doppler_hz", "doppler_range_hz", _TIME, _doppler_rate),
)


def names_of(leg: Leg) -> tuple[str, ...]:
    """The real parameters of a path on this leg. Each path also has a complex `gain`."""
    return tuple(unknown.name for unknown in UNKNOWNS if unknown.leg == leg)
