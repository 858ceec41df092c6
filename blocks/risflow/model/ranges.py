"""Intervals of the paths' parameters, and the quadrants in which the paper draws its angles."""

import math

Range = tuple[float, float]


class Unset(tuple[float, float]):
    """A range that the user did not give. It is tried first, and the whole if it fits badly."""


BS_AOD_RANGE_RAD = (0.0, math.pi / 2)
RIS_AOA_RANGE_RAD = (-math.pi, -math.pi / 2)
MS_AOA_RANGE_RAD = (0.0, math.pi)
RIS_AOD_RANGE_RAD = (-math.pi / 2, 0.0)
