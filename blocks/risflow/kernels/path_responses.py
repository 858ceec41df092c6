"""The responses of packed paths (model.packed), in float64 with real and imaginary parts apart: (2, L, elements)."""

from typing import NamedTuple

import numpy as np

from risflow.kernels.columns import BS_AOD, BS_CURVATURE, BS_ELEVATION, CURVATURE, ELEVATION, MS_AOA, RIS_AOA, RIS_AOD
from risflow.kernels.jit import helper, kernel
from risflow.kernels.phasor import phasor


class Places(NamedTuple):
    """Each array's positions in wavelengths, (3, elements)."""

    bs: np.ndarray
    vehicle: np.ndarray
    ris: np.ndarray
    wavelength_m: float  # 0 where all waves are plane


@helper
def _add_leads(places: np.ndarray, azimuth_rad: float, elevation_rad: float, bend: float, out: np.ndarray) -> None:
    """`bend` is one over the distance to the wave's centre, in wavelengths."""
    x, y = np.cos(elevation_rad) * np.cos(azimuth_rad), np.cos(elevation_rad) * np.sin(azimuth_rad)
    z = np.sin(elevation_rad)
    if bend > 1e-8:
        far = 1 / bend
        for e in range(len(out)):
            out[e] += far - np.sqrt(
                (far * x - places[0, e]) ** 2 + (far * y - places[1, e]) ** 2 + (far * z - places[2, e]) ** 2
            )
    else:
        for e in range(len(out)):
            out[e] += x * places[0, e] + y * places[1, e] + z * places[2, e]


@kernel
def cascade_leads(rows: np.ndarray, places: Places) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each element's lead at the BS, the vehicle and the RIS, in wavelengths: (rows, elements) each."""
    at_bs, at_vehicle = np.zeros((len(rows), places.bs.shape[1])), np.zeros((len(rows), places.vehicle.shape[1]))
    at_ris = np.zeros((len(rows), places.ris.shape[1]))
    for n in range(len(rows)):
        row = rows[n]
        _add_leads(places.bs, row[BS_AOD], 0.0, 0.0, at_bs[n])
        _add_leads(places.vehicle, row[MS_AOA], 0.0, 0.0, at_vehicle[n])
        _add_leads(places.ris, row[RIS_AOA], row[BS_ELEVATION], row[BS_CURVATURE] * places.wavelength_m, at_ris[n])
        _add_leads(places.ris, row[RIS_AOD], row[ELEVATION], row[CURVATURE] * places.wavelength_m, at_ris[n])
    return at_bs, at_vehicle, at_ris


@kernel
def element_phasors(leads: np.ndarray, frequency_ratio: float) -> np.ndarray:
    """exp(j2π·frequency_ratio·lead)."""
    out = np.empty((2, leads.shape[0], leads.shape[1]))
    for n in range(len(leads)):
        real, imag, lead = out[0, n], out[1, n], leads[n]
        for e in range(len(lead)):
            real[e], imag[e] = phasor(frequency_ratio * lead[e])
    return out


@kernel
def ramps(turns_a_step: np.ndarray, first: int, count: int) -> np.ndarray:
    """exp(j2π·turns_a_step·n) for n = first, first + 1, ..."""
    out = np.empty((2, len(turns_a_step), count))
    for path in range(len(turns_a_step)):
        real, imag, step = out[0, path], out[1, path], turns_a_step[path]
        for n in range(count):
            real[n], imag[n] = phasor(step * (first + np.float64(np.int32(n))))
    return out


@helper
def tones(rows: np.ndarray, column: int, points: np.ndarray, sign: float) -> np.ndarray:
    """Each path's delay over frequencies, or its Doppler over times: complex, (rows, points)."""
    out = np.empty((len(rows), len(points)), np.complex128)
    for path in range(len(rows)):
        step = sign * rows[path, column]
        for n in range(len(points)):
            real, imag = phasor(step * points[n])
            out[path, n] = complex(real, imag)
    return out


@kernel
def products(left: np.ndarray, right: np.ndarray, conjugate_right: bool) -> np.ndarray:
    """left·rightᵀ or left·rightᴴ, complex."""
    sign = -1.0 if conjugate_right else 1.0
    out = np.empty((left.shape[1], right.shape[1]), np.complex128)
    for i in range(left.shape[1]):
        for j in range(right.shape[1]):
            a, b, c, d = left[0, i], left[1, i], right[0, j], right[1, j]
            ac = bd = ad = bc = 0.0
            for n in range(len(a)):
                ac += a[n] * c[n]
                bd += b[n] * d[n]
                ad += a[n] * d[n]
                bc += b[n] * c[n]
            out[i, j] = complex(ac - sign * bd, bc + sign * ad)
    return out
