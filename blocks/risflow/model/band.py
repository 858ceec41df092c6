"""Responses change slowly over the band, so a few frequencies and a polynomial through them stand for all."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from risflow.model.link import LinkSetup

_MAX_NODES = 24  # of a polynomial in powers; past it, each subcarrier is a node of its own
_MOST_OWN_NODES = 256  # more would not fit in memory, so they get a polynomial in Legendre's basis


class BandNodes(NamedTuple):
    """A response on subcarrier i is Σ_q weights[q, i]·(the response at frequency_ratios[q])."""

    frequency_ratios: np.ndarray  # f / f_c, (nodes,)
    weights: np.ndarray  # (nodes, subcarriers)


def band_nodes(link: LinkSetup, subcarriers: np.ndarray, lead_wavelengths: float, tolerance: float) -> BandNodes:
    """The fewest nodes that follow an element with this lead to a relative error of `tolerance`, root mean square.

    The paper's model has one node, at the carrier.
    """
    ratios = link.frequency_ratios(subcarriers)
    swing_rad = math.pi * lead_wavelengths * float(np.ptp(ratios))
    nodes = 1
    # The first term of a phasor's Legendre series that the polynomial lacks.
    term = swing_rad
    while term / math.sqrt(2 * nodes + 1) > tolerance:
        nodes += 1
        term *= swing_rad / (2 * nodes - 1)
        if nodes >= len(ratios) or (nodes >= _MAX_NODES and len(ratios) <= _MOST_OWN_NODES):
            return BandNodes(ratios, np.eye(len(ratios)))
    middle, half = (ratios.max() + ratios.min()) / 2, np.ptp(ratios) / 2
    points, lagrange = _gauss_points(nodes)
    powers = _basis((ratios - middle) / (half or 1.0), nodes)
    return BandNodes(middle + half * points, np.ascontiguousarray((powers @ lagrange).T))


@lru_cache
def _gauss_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points, and the coefficients of their Lagrange polynomials."""
    points = np.polynomial.legendre.leggauss(count)[0]
    return points, np.linalg.inv(_basis(points, count))


def _basis(points: np.ndarray, count: int) -> np.ndarray:
    return np.vander(points, count) if count < _MAX_NODES else np.polynomial.legendre.legvander(points, count - 1)
