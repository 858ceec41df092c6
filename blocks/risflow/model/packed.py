"""Paths as the rows of one float64 array: cheap to send, and what the kernels take."""

import numpy as np

from risflow.kernels.columns import (
    BS_AOD,
    COLUMNS,
    DELAY,
    DOPPLER,
    ELEVATION,
    GAIN_IM,
    GAIN_RE,
    ID,
    MS_AOA,
    RIS_AOA,
    RIS_AOD,
)
from risflow.model.paths import Paths
from risflow.model.record import Estimate


def pack(paths: Paths) -> np.ndarray:
    """(L, COLUMNS); every row repeats the two angles of the BS leg."""
    rows = np.empty((len(paths), COLUMNS))
    rows[:, ID], rows[:, BS_AOD], rows[:, RIS_AOA] = paths.ids, paths.bs_aod_rad, paths.ris_aoa_rad
    rows[:, MS_AOA], rows[:, RIS_AOD], rows[:, ELEVATION] = paths.ms_aoa_rad, paths.ris_aod_rad, paths.ris_elevation_rad
    rows[:, DELAY], rows[:, DOPPLER] = paths.delay_s, paths.doppler_hz
    rows[:, GAIN_RE], rows[:, GAIN_IM] = paths.gain.real, paths.gain.imag
    return rows


def unpack(rows: np.ndarray) -> Paths:
    """The inverse of `pack`. With no path, the BS leg's angles are 0."""
    return Paths(
        ids=rows[:, ID],
        bs_aod_rad=rows[0, BS_AOD] if len(rows) else 0.0,
        ris_aoa_rad=rows[0, RIS_AOA] if len(rows) else 0.0,
        ms_aoa_rad=rows[:, MS_AOA],
        ris_aod_rad=rows[:, RIS_AOD],
        ris_elevation_rad=rows[:, ELEVATION],
        delay_s=rows[:, DELAY],
        doppler_hz=rows[:, DOPPLER],
        gain=rows[:, GAIN_RE] + 1j * rows[:, GAIN_IM],
    )


def pack_estimate(estimate: Estimate) -> np.ndarray:
    """The paths of a record."""
    bs_leg = estimate.bs_aod_rad or 0.0, estimate.ris_aoa_rad or 0.0
    rows = [
        (p.id, *bs_leg, p.ms_aoa_rad, p.ris_aod_rad, p.ris_elevation_rad, p.delay_s, p.doppler_hz, *p.gain)
        for p in estimate.paths
    ]
    return np.array(rows, np.float64).reshape(-1, COLUMNS)


def advance(rows: np.ndarray, time_s: float, carrier_hz: float | None = None) -> np.ndarray:
    """The paths `time_s` later: gains turn with the Doppler and, given the carrier, delays drift by −f_d/f_c."""
    later = rows.copy()
    gain = (rows[:, GAIN_RE] + 1j * rows[:, GAIN_IM]) * np.exp(2j * np.pi * rows[:, DOPPLER] * time_s)
    later[:, GAIN_RE], later[:, GAIN_IM] = gain.real, gain.imag
    if carrier_hz is not None:
        later[:, DELAY] -= rows[:, DOPPLER] / carrier_hz * time_s
    return later
