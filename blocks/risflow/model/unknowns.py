"""The unknowns of a path, declared once. The bound, the fit, the tracker and the record read this table.

A signal takes one path on each leg: from the BS to the RIS, and from the RIS to the vehicle. Their cascade adds one
term to the tensor, a product of five factors, and each unknown moves one or more of those.
"""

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


class Drift(NamedTuple):
    """How a road vehicle's path changes, as standard deviations in the unknown's unit (for an angle: or its cosine)."""

    walk: float = 0.0  # of the value after one second, apart from its rate
    rate: float = 0.0  # a second, when the path is first seen
    rate_walk: float = 0.0  # of the rate after one second


class Unknown(NamedTuple):
    """`name` is its key in a path of its leg, and ends in its unit. `setting` holds its range."""

    leg: Leg
    name: str
    setting: str
    moves: tuple[Factor, ...]
    drift: Drift = Drift()


_TIME = Factor.SYMBOLS, Factor.HALF_SLOTS, Factor.SLOTS
_RIS = (Factor.HALF_SLOTS,)

UNKNOWNS = (
    Unknown("bs", "bs_aod_rad", "bs_aod_range_rad", (Factor.SYMBOLS,), Drift(3e-5)),
    Unknown("bs", "ris_aoa_rad", "ris_aoa_range_rad", _RIS, Drift(1e-5)),
    Unknown("bs", "ris_elevation_rad", "max_elevation_rad", _RIS, Drift(1e-5)),
    Unknown("bs", "ris_curvature_per_m", "min_distance_m", _RIS, Drift(1e-5)),
    Unknown("bs", "delay_s", "delay_range_s", (Factor.PILOTS,), Drift(1e-10)),
    Unknown("vehicle", "ms_aoa_rad", "ms_aoa_range_rad", (Factor.STREAMS,), Drift(3e-5, 2.0, 0.3)),
    Unknown("vehicle", "ris_aod_rad", "ris_aod_range_rad", _RIS, Drift(3e-5, 2.0, 0.3)),
    Unknown("vehicle", "ris_elevation_rad", "max_elevation_rad", _RIS, Drift(1e-5, 0.2, 0.03)),
    Unknown("vehicle", "ris_curvature_per_m", "min_distance_m", _RIS, Drift(1e-5, 0.1, 0.02)),
    # A delay also follows its Doppler; its own rate is only that of a clock which drifts.
    Unknown("vehicle", "delay_s", "delay_range_s", (Factor.PILOTS,), Drift(1e-10, 3e-8, 1e-8)),
    Unknown("vehicle", "doppler_hz", "doppler_range_hz", _TIME, Drift(1.0, 3000.0, 1000.0)),
)


def names_of(leg: Leg) -> tuple[str, ...]:
    """The real parameters of a path on this leg. Each path also has a complex `gain`."""
    return tuple(unknown.name for unknown in UNKNOWNS if unknown.leg == leg)
