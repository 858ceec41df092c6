"""An array as the fit sees it: the leads of its elements, and its response through beams. The twin is model/arrays.py.

A direction is three coordinates, chosen so that the response never stands still while one of them moves:
the azimuth, or its cosine if the array is a line when seen from above; the elevation, or its cosine if the array is
level; and the curvature, in 1/m.
"""

from typing import NamedTuple

import numpy as np

from risflow.kernels.beams import sum_beams
from risflow.kernels.jit import helper, kernel
from risflow.kernels.phasor import single_phasor


class Geometry(NamedTuple):
    """`places` has the rows x, y, z and |x|² in wavelengths, padded as `beam_weights` pads. A line lies along x."""

    places: np.ndarray
    wavelength_m: float
    sees_cosine: bool
    is_level: bool


class Aperture(NamedTuple):
    """An array behind so many beams or patterns."""

    geometry: Geometry
    weights: np.ndarray  # from `beam_weights`
    beams: int


@helper
def leads(geometry: Geometry, azimuth: float, elevation: float, curvature_per_m: float) -> np.ndarray:
    """Each element's lead in wavelengths, then its derivatives by the three coordinates: (4, elements)."""
    places, bend = geometry.places, curvature_per_m * geometry.wavelength_m
    cos, sin, cos_slope, sin_slope = azimuth, 0.0, 1.0, 0.0
    if not geometry.sees_cosine:
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        cos_slope, sin_slope = -sin, cos
    level, up, level_slope, up_slope = elevation, 0.0, 1.0, 0.0
    if not geometry.is_level:
        level, up = np.cos(elevation), np.sin(elevation)
        level_slope, up_slope = -up, level
    out = np.empty((4, places.shape[1]))
    x, y, z, square = places[0], places[1], places[2], places[3]
    lead, by_azimuth, by_elevation, by_curvature = out[0], out[1], out[2], out[3]
    for e in range(len(x)):
        lead[e] = level * (cos * x[e] + sin * y[e]) + up * z[e]
    for e in range(len(x)):
        by_azimuth[e] = level * (cos_slope * x[e] + sin_slope * y[e])
    for e in range(len(x)):
        by_elevation[e] = level_slope * (cos * x[e] + sin * y[e]) + up_slope * z[e]
    if bend:
        for e in range(len(x)):
            distance = np.sqrt(max(1 - bend * (2 * lead[e] - bend * square[e]), 1e-12))  # to the wave's centre, over R
            both = 1 / (distance * (1 + distance))
            lead[e] = (2 * lead[e] - bend * square[e]) * (both * distance)
            by_curvature[e] = both * (1 + distance)
        for e in range(len(x)):
            by_azimuth[e] *= by_curvature[e]
            by_elevation[e] *= by_curvature[e]
    for e in range(len(x)):
        by_curvature[e] = (by_curvature[e] if bend else 1.0) * (lead[e] ** 2 - square[e]) * (geometry.wavelength_m / 2)
    return out


@helper
def lead_values(geometry: Geometry, azimuth: float, elevation: float, curvature_per_m: float) -> np.ndarray:
    """The first row of `leads` in single precision, which is enough for a search."""
    places, bend, one = geometry.places, np.float32(curvature_per_m * geometry.wavelength_m), np.float32(1)
    cos, sin = (azimuth, 0.0) if geometry.sees_cosine else (np.cos(azimuth), np.sin(azimuth))
    level, up = (elevation, 0.0) if geometry.is_level else (np.cos(elevation), np.sin(elevation))
    lead = np.empty(places.shape[1], np.float32)
    for e in range(len(lead)):
        lead[e] = level * cos * places[0, e] + level * sin * places[1, e] + up * places[2, e]
    for e in range(len(lead) if bend else 0):
        twice = lead[e] + lead[e] - bend * np.float32(places[3, e])
        lead[e] = twice / (one + np.sqrt(abs(one - bend * twice)))
    return lead


@helper
def responses(aperture: Aperture, lead: np.ndarray, frequency_ratios: np.ndarray) -> np.ndarray:
    """The response to the leads in row 0 of `lead`, and its derivative for each further row: (ratios, rows, beams).

    The last axis is padded as the weights are.
    """
    weights, elements = aperture.weights, lead.shape[1]
    out = np.empty((len(frequency_ratios), len(lead), len(weights)), np.complex128)
    waves, sloped = np.empty((2, elements), np.float32), np.empty((2, elements), np.float32)
    for node in range(len(frequency_ratios)):
        ratio = frequency_ratios[node]
        for e in range(elements):
            waves[0, e], waves[1, e] = single_phasor(ratio * lead[0, e])
        sum_beams(weights, waves, out[node, 0])
        for row in range(1, len(lead)):
            for e in range(elements):
                slope = np.float32(2 * np.pi * ratio * lead[row, e])
                sloped[0, e], sloped[1, e] = -slope * waves[1, e], slope * waves[0, e]
            sum_beams(weights, sloped, out[node, row])
    return out


@kernel
def terminal_responses(aperture: Aperture, azimuth: float, frequency_ratios: np.ndarray) -> np.ndarray:
    """The BS's or the vehicle's response to a level plane wave, and its slope: (ratios, 2, padded beams)."""
    geometry = aperture.geometry
    return responses(aperture, leads(geometry, azimuth, 1.0 if geometry.is_level else 0.0, 0.0)[:2], frequency_ratios)


@helper
def ris_response(ris: Aperture, incoming: np.ndarray, direction: np.ndarray, frequency_ratio: float) -> np.ndarray:
    """The RIS's response between the `incoming` `lead_values` and a direction of three coordinates, (patterns,)."""
    outgoing, out = (
        lead_values(ris.geometry, direction[0], direction[1], direction[2]),
        np.empty(len(ris.weights), np.complex128),
    )
    waves, ratio = np.empty((2, len(incoming)), np.float32), np.float32(frequency_ratio)
    for e in range(len(incoming)):
        waves[0, e], waves[1, e] = single_phasor(ratio * (incoming[e] + outgoing[e]))
    sum_beams(ris.weights, waves, out)
    return out[: ris.beams]


@helper
def tone(value: float, step: float, out: np.ndarray) -> None:
    """out[0, n] = exp(j2π·value·step·(n − middle)), and out[1] its derivative by the value.

    Counted from the middle, a delay or a Doppler is nearly independent of its path's gain.
    """
    length, half_turn = out.shape[1], 1 + 0j
    if step:
        half_turn = complex(np.cos(np.pi * value * step), np.sin(np.pi * value * step))
    turn, now = half_turn * half_turn, 1 + 0j if length % 2 else half_turn
    for n in range(length // 2, length):  # outwards from the middle, which mirrors each value in its conjugate
        lever = np.pi * step * (2 * n - length + 1)
        slope = complex(-now.imag * lever, now.real * lever)
        out[0, length - 1 - n], out[1, length - 1 - n] = now.conjugate(), slope.conjugate()
        out[0, n], out[1, n] = now, slope
        now *= turn


@kernel
def whitened_beams(combiner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram-Schmidt on the rows of Wᵀ, leaving out those that only repeat others; S remain.

    Returns the whitener T, (S, N_s) complex64; the colour, whose first S columns undo it; and the beams T·Wᵀ / √S.
    """
    antennas, streams = combiner.shape
    rows = np.zeros((streams, antennas + streams), np.complex128)  # a beam, then its row of T
    colour, kept, largest = np.zeros((streams, streams), np.complex128), 0, 0.0
    for s in range(streams):
        for n in range(antennas):
            largest = max(largest, combiner[n, s].real ** 2 + combiner[n, s].imag ** 2)
    for s in range(streams):
        for n in range(antennas + streams):
            rows[kept, n] = combiner[n, s] if n < antennas else n - antennas == s
        for r in range(kept + 1):
            inner = 0j
            for n in range(antennas):
                inner += rows[r, n].conjugate() * rows[kept, n]
            if r < kept:
                colour[s, r] = inner
                for n in range(antennas + streams):
                    rows[kept, n] -= inner * rows[r, n]
        if inner.real > 1e-10 * antennas * largest:
            colour[s, kept] = np.sqrt(inner.real)
            for n in range(antennas + streams):
                rows[kept, n] *= 1 / np.sqrt(inner.real)
            kept += 1
    whitener, beams = np.empty((kept, streams), np.complex64), np.empty((kept, antennas), np.complex128)
    for r in range(kept):
        for s in range(streams):
            whitener[r, s] = rows[r, antennas + s]
        for n in range(antennas):
            beams[r, n] = rows[r, n] * (1 / np.sqrt(kept))
    return whitener, colour, beams
