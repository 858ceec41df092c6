"""Each unknown as the fit sees it: its range, and how sharply the link sees it."""

import math
from typing import NamedTuple

import numpy as np

from risflow.estimation.ml.charts import Chart, chart_of
from risflow.estimation.settings import EstimatorSettings
from risflow.kernels.ml.factors import AZIMUTH, COLUMNS, CURVATURE, ELEVATION
from risflow.model.link import LinkSetup
from risflow.model.ranges import Range


class Coordinate(NamedTuple):
    """One unknown of one role, in the coordinates of its array's chart."""

    bounds: Range = (0.0, 0.0)
    aperture: float = 0.0
    off_centre: float = 0.0
    period: float = 0.0  # after which the response repeats; 0 if it never does
    range_rad: Range | None = None  # of an angle
    cosine_from_rad: float | None = None  # if the coordinate is the cosine of the angle from this axis


def coordinates_of(link: LinkSetup, settings: EstimatorSettings, doppler_aperture: float) -> list[list[Coordinate]]:
    """A list for each role, with an entry for each column (kernels/ml/factors.py)."""
    (bs, ms, ris), most_rad = map(chart_of, (link.bs_array, link.ms_array, link.ris_array)), settings.max_elevation_rad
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
    vehicle = [_end(ms, settings.ms_aoa_range_rad), _azimuth(ris, settings.ris_aod_range_rad)]
    vehicle += [elevation, curvature, delay, doppler]
    echo = [
        _end(bs, settings.bs_aod_range_rad),
        _azimuth(ris, settings.ris_aoa_range_rad),
        elevation,
        curvature,
    ]
    first = [*echo[:ELEVATION], _held(elevation, ris.elevation(settings.ris_aoa_elevation_rad or 0.0)), curvature]
    if settings.ris_aoa_rad is not None:
        first[AZIMUTH] = _held(first[AZIMUTH], ris.azimuth(settings.ris_aoa_rad))
    if settings.bs_distance_m is not None:
        first[CURVATURE] = _held(curvature, link.physical / settings.bs_distance_m)
    echo += [delay._replace(bounds=(-link.delay_limit_s / 2, link.delay_limit_s / 2)), Coordinate()]
    echo += [Coordinate((-12.0, 3.0), 1.0), Coordinate((-math.pi, math.pi), 1.0, period=math.tau)]
    return [role + [Coordinate()] * (COLUMNS - len(role)) for role in (first, echo, vehicle)]


def _azimuth(chart: Chart, range_rad: Range) -> Coordinate:
    period, axis_rad = (0.0, chart.axis_rad) if chart.sees_cosine else (math.tau, None)
    return Coordinate(
        chart.azimuth_bounds(range_rad), chart.azimuth_aperture, chart.off_centre, period, range_rad, axis_rad
    )


def _end(chart: Chart, range_rad: Range) -> Coordinate:
    """A line's angles are given from 0 to π, whatever the range."""
    coordinate = _azimuth(chart, range_rad)
    return coordinate._replace(range_rad=(0.0, math.pi)) if coordinate.cosine_from_rad == 0 else coordinate


def _held(coordinate: Coordinate, value: float) -> Coordinate:
    return coordinate._replace(bounds=(value, value))
