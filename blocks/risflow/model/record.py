"""The estimate record: what an estimator returns, and what is published and stored."""

from typing import Literal

import msgspec
import numpy as np

from risflow.model.paths import PATH_FIELDS, Paths

RECORD_VERSION = 1

Status = Literal["ok", "poor_fit", "no_signal", "invalid"]


class PathStd(msgspec.Struct, kw_only=True, gc=False):
    """Standard deviations; None where the method gives none. `gain` is the root of both parts' variances summed."""

    ms_aoa_rad: float | None = None
    ris_aod_rad: float | None = None
    ris_elevation_rad: float | None = None
    delay_s: float | None = None
    doppler_hz: float | None = None
    gain: float | None = None


class PathEstimate(msgspec.Struct, kw_only=True, gc=False):
    """One path. `gain` is (real, imaginary), referred to subcarrier 0 and slot 0 of its own window."""

    id: int
    ms_aoa_rad: float
    ris_aod_rad: float
    ris_elevation_rad: float = 0.0
    delay_s: float
    doppler_hz: float
    gain: tuple[float, float]
    std: PathStd = msgspec.field(default_factory=PathStd)


class SharedStd(msgspec.Struct, kw_only=True, gc=False):
    """Standard deviations of the two angles that all paths share."""

    bs_aod_rad: float | None = None
    ris_aoa_rad: float | None = None


class Estimate(msgspec.Struct, kw_only=True, gc=False):
    """One tensor's result, paths strongest first. What is not known is None, never NaN."""

    version: int = RECORD_VERSION
    subframe: int = 0
    time_s: float = 0.0
    method: str = ""
    status: Status
    compute_s: float | None = None
    snr_db: float | None = None
    noise_variance: float | None = None
    bs_aod_rad: float | None = None
    ris_aoa_rad: float | None = None
    std: SharedStd = msgspec.field(default_factory=SharedStd)
    paths: list[PathEstimate] = []

    def to_paths(self) -> Paths:
        """The parameters as arrays, for `cascade_channel` and the error measures."""
        columns = {name: np.array([getattr(path, name) for path in self.paths]) for name in PATH_FIELDS}
        columns["gain"] = np.array([complex(*path.gain) for path in self.paths])
        return Paths(
            bs_aod_rad=self.bs_aod_rad or 0.0,
            ris_aoa_rad=self.ris_aoa_rad or 0.0,
            ids=np.array([path.id for path in self.paths], np.int64),
            **columns,
        )


def path_records(paths: Paths) -> list[PathEstimate]:
    """The paths as records without error bars, strongest first."""
    return [
        PathEstimate(
            id=int(paths.ids[i]),
            ms_aoa_rad=float(paths.ms_aoa_rad[i]),
            ris_aod_rad=float(paths.ris_aod_rad[i]),
            ris_elevation_rad=float(paths.ris_elevation_rad[i]),
            delay_s=float(paths.delay_s[i]),
            doppler_hz=float(paths.doppler_hz[i]),
            gain=(float(paths.gain[i].real), float(paths.gain[i].imag)),
        )
        for i in np.argsort(-np.abs(paths.gain), kind="stable")
    ]
