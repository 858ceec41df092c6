"""Each unknown as the fit sees it: its range, and how sharply the link sees it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from risflow.estimation.priors import DYNAMIC_RANGE, SIGMAS
from risflow.estimation.search.manifold import Manifold, manifold_of
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, ELEVATION
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range


class Coordinate(NamedTuple):
    """One unknown of one role, in the coordinates of its array's manifold."""

    bounds: Range = (0.0, 0.0)
    aperture: float = 0.0
    off_centre: float = 0.0
    period: float = 0.0  # after which the response repeats; 0 if it never does
    range_rad: Range | None = None  # of an angle
    cosine_from_rad: float | None = None  # if the coordinate is the cosine of the angle from this axis
    surveyed: float | None = None
    survey_std: float = 0.0


def coordinates_of(link: LinkSetup, settings: EstimatorSettings, doppler_aperture: float) -> list[list[Coordinate]]:
    """A list for each role, with an entry for each column (kernels/ml/factors.py)."""
    (bs, ms, ris), most_rad = (
        map(manifold_of, (link.bs_array, link.ms_array, link.ris_array)),
        settings.max_elevation_rad,
    )
    elevation = Coordinate(ris.elevation_bounds(most_rad), ris.elevation_aperture(most_rad), ris.off_centre)
    elevation = elevation._replace(range_rad=(0.0, math.pi), cosine_from_rad=0.0) if ris.is_level else elevation
    curvature = Coordinate((0.0, link.physical / settings.min_distance_m), ris.curvature_aperture)
    delay_aperture = math.tau * link.scs_hz * float(np.std(link.pilot_subcarriers))
    delay = Coordinate(settings.delay_bounds_s(link), delay_aperture, period=link.delay_limit_s)
    doppler = Coordinate(
        settings.doppler_bounds_hz(link),
        doppler_aperture,
        period=0.0 if link.physical else 1 / link.slot_period_s,
    )
    vehicle = [_terminal(ms, settings.ms_aoa_range_rad), _azimuth(ris, settings.ris_aod_range_rad)]
    vehicle += [elevation, curvature, delay, doppler]
    echo = [
        _terminal(bs, settings.bs_aod_range_rad),
        _azimuth(ris, settings.ris_aoa_range_rad),
        elevation,
        curvature,
    ]
    first, up_rad, distance_m = list(echo), settings.ris_aoa_elevation_rad or 0.0, settings.bs_distance_m
    first[ELEVATION] = _surveyed(elevation, ris.elevation, up_rad, settings.ris_aoa_elevation_std_rad)
    if settings.ris_aoa_rad is not None:
        first[AZIMUTH] = _surveyed(first[AZIMUTH], ris.azimuth, settings.ris_aoa_rad, settings.ris_aoa_std_rad)
    if distance_m is not None:
        std_per_m = link.physical * settings.bs_distance_std_m / distance_m**2
        first[CURVATURE] = _surveyed(curvature, float, link.physical / distance_m, std_per_m)
    echo += [delay._replace(bounds=(-link.delay_limit_s / 2, link.delay_limit_s / 2)), Coordinate()]
    weakest = math.log(DYNAMIC_RANGE) / 2
    echo += [Coordinate((weakest, -weakest), 1.0), Coordinate((-math.pi, math.pi), 1.0, period=math.tau)]
    return [role + [Coordinate()] * (COLUMNS - len(role)) for role in (first, echo, vehicle)]


def _azimuth(manifold: Manifold, range_rad: Range) -> Coordinate:
    period, axis_rad = (0.0, manifold.axis_rad) if manifold.sees_cosine else (math.tau, None)
    return Coordinate(
        manifold.azimuth_bounds(range_rad), manifold.azimuth_aperture, manifold.off_centre, period, range_rad, axis_rad
    )


def _terminal(manifold: Manifold, range_rad: Range) -> Coordinate:
    """A line's angles are given from 0 to π, whatever the range."""
    coordinate = _azimuth(manifold, range_rad)
    return coordinate._replace(range_rad=(0.0, math.pi)) if coordinate.cosine_from_rad == 0 else coordinate


def _surveyed(coordinate: Coordinate, of: Callable[[float], float], value: float, std: float) -> Coordinate:
    """Held at the coordinate `of` a surveyed value, or with a standard deviation near it."""
    low, high = sorted(of(value + sign * std) for sign in (-1, 1))
    middle = of(value)
    std = max(high - middle, middle - low)
    bounds = middle - SIGMAS * std, middle + SIGMAS * std
    if std and coordinate.cosine_from_rad is not None:
        bounds = max(bounds[0], -1.0), min(bounds[1], 1.0)
    return coordinate._replace(bounds=bounds, surveyed=middle, survey_std=std)
