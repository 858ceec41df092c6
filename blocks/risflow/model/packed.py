"""Paths as the rows of one float64 array: cheap to send, and what the kernels take.

There is a row for each path from the BS joined to each path to the vehicle, the latter changing fastest.
"""

import numpy as np

from risflow.kernels.columns import (
    BS_AOD,
    BS_CURVATURE,
    BS_ELEVATION,
    BS_PATH,
    COLUMNS,
    CURVATURE,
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
from risflow.model.paths import FIRST_BS_PATH, BsPaths, Paths
from risflow.model.record import Estimate

GAIN = slice(GAIN_RE, GAIN_IM + 1)

_PAPER_COLUMNS = CURVATURE
_OF_PATH = {
    "ids": ID,
    "ms_aoa_rad": MS_AOA,
    "ris_aod_rad": RIS_AOD,
    "ris_elevation_rad": ELEVATION,
    "ris_curvature_per_m": CURVATURE,
    "delay_s": DELAY,
    "doppler_hz": DOPPLER,
}
_OF_BS_PATH = {
    "bs_aod_rad": BS_AOD,
    "ris_aoa_rad": RIS_AOA,
    "ris_elevation_rad": BS_ELEVATION,
    "ris_curvature_per_m": BS_CURVATURE,
}


def gains_of(rows: np.ndarray) -> np.ndarray:
    """The complex gains."""
    return rows[..., GAIN_RE] + 1j * rows[..., GAIN_IM]


def set_gains(rows: np.ndarray, gains: np.ndarray) -> None:
    """Write complex gains."""
    rows[..., GAIN_RE], rows[..., GAIN_IM] = gains.real, gains.imag


def widened(rows: np.ndarray) -> np.ndarray:
    """With all columns, from rows that may have only those of the paper's model."""
    if rows.shape[1] == COLUMNS:
        return rows
    wide = np.zeros((len(rows), COLUMNS))
    wide[:, : rows.shape[1]] = rows
    return wide


def narrowed(rows: np.ndarray) -> np.ndarray:
    """As messages carry them: with only the columns of the paper's model, if those say all."""
    return rows if np.count_nonzero(rows[:, _PAPER_COLUMNS:]) else rows[:, :_PAPER_COLUMNS].copy()


def behind(rows: np.ndarray, bs_paths: BsPaths) -> np.ndarray:
    """The paths to the vehicle in `rows`, (..., L, COLUMNS), joined to each of `bs_paths`."""
    count = rows.shape[-2]
    joined = np.concatenate([rows] * len(bs_paths), axis=-2)
    for name, column in _OF_BS_PATH.items():
        joined[..., column] = getattr(bs_paths, name).repeat(count)
    joined[..., BS_PATH] = np.arange(len(bs_paths)).repeat(count)
    joined[..., DELAY] += bs_paths.delay_s.repeat(count)
    set_gains(joined, gains_of(joined) * bs_paths.gain.repeat(count))
    return joined


def pack(paths: Paths) -> np.ndarray:
    """(BS paths·L, COLUMNS)."""
    rows = np.zeros((len(paths), COLUMNS))
    for name, column in _OF_PATH.items():
        rows[:, column] = getattr(paths, name)
    set_gains(rows, paths.gain)
    return behind(rows, paths.bs_paths)


def unpack(rows: np.ndarray) -> Paths:
    """The inverse of `pack`. With no path, the BS leg's angles are 0."""
    rows = widened(rows)
    count = np.count_nonzero(rows[:, BS_PATH] == 0)
    own = {name: rows[:count, column] for name, column in _OF_PATH.items()} | {"gain": gains_of(rows[:count])}
    first = {FIRST_BS_PATH[name]: rows[0, column] if count else 0.0 for name, column in _OF_BS_PATH.items()}
    if count == len(rows):
        return Paths(**own, **first)  # type: ignore[arg-type]
    strongest = int(np.argmax(np.abs(own["gain"])))
    others = rows[count + strongest :: count]
    echoes = BsPaths(
        **{name: others[:, column] for name, column in _OF_BS_PATH.items()},
        delay_s=others[:, DELAY] - rows[strongest, DELAY],
        gain=gains_of(others) / (own["gain"][strongest] or 1.0),
    )
    return Paths(**own, **first, bs_echoes=echoes)  # type: ignore[arg-type]


def pack_estimate(estimate: Estimate) -> np.ndarray:
    """The paths of a record."""
    if len(estimate.bs_paths) > 1:
        return pack(estimate.to_paths())
    angles, rest = (estimate.bs_aod_rad or 0.0, estimate.ris_aoa_rad or 0.0), (0.0, 0.0, 0.0)
    for first in estimate.bs_paths:
        rest = first.ris_elevation_rad, first.ris_curvature_per_m, 0.0
    rows = [
        (
            *(p.id, *angles, p.ms_aoa_rad or 0.0, p.ris_aod_rad or 0.0, p.ris_elevation_rad or 0.0),
            *(p.delay_s or 0.0, p.doppler_hz or 0.0, p.gain[0], p.gain[1] or 0.0, p.ris_curvature_per_m or 0.0, *rest),
        )
        for p in estimate.paths
    ]
    return np.array(rows, np.float64).reshape(-1, COLUMNS)


def advance(rows: np.ndarray, time_s: float, carrier_hz: float | None = None) -> np.ndarray:
    """The paths `time_s` later: gains turn with the Doppler and, given the carrier, delays drift by −f_d/f_c."""
    later = rows.copy()
    set_gains(later, gains_of(rows) * np.exp(2j * np.pi * rows[:, DOPPLER] * time_s))
    if carrier_hz is not None:
        later[:, DELAY] -= rows[:, DOPPLER] / carrier_hz * time_s
    return later
