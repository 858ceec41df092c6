"""From an estimate's paths to what the fit takes."""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels import routes
from risflow.kernels.route_priors import log_priors_of
from risflow.kernels.routes import DIRECT, ELEVATION, LENGTH, Scene
from risflow.locate.settings import LocatorSettings
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.record import Estimate, PathEstimate, PathStd

_REAL_STDS = 3.0  # by which a gain must stand above its error; noise does so once in 8000 times
_LEAST_STDS = np.array([1e-6, 1e-6, 1e-5, 1e-6, 1e-7])  # where the fit's differences end
# In place of the error bars that a method does not give, so that it has a position all the same.
_NOMINAL = PathStd(ris_aod_rad=1e-3, ris_elevation_rad=None, delay_s=1e-10)


class MeasuredPaths(NamedTuple):
    """Those that have a delay and a direction, in the order of the scene's rows."""

    records: list[PathEstimate]
    scene: Scene
    has_error_bars: bool

    def from_clock(self, clock_m: float) -> "MeasuredPaths":
        """With this offset taken from every length, so that the fit's own is small."""
        values = self.scene.values.copy()
        values[:, LENGTH] -= clock_m
        return self._replace(scene=self.scene._replace(values=values))

    def wrapped(self, clock_m: float) -> float:
        """The offset nearest to 0 that gives the same delays."""
        return math.remainder(clock_m, self.scene.wrap_m or math.inf)

    @property
    def may_be_direct(self) -> np.ndarray:
        """The rows that are not too faint."""
        return np.flatnonzero(self.scene.log_priors[:, DIRECT] > -np.inf)


class Reader:
    """Reads the records of one link."""

    def __init__(self, settings: LocatorSettings, link: LinkSetup | None, first_leg_s: float) -> None:
        self._first_leg_s, self._is_stated = first_leg_s, settings.clock_offset_s != "unknown"
        self._wrap_m = 0.0 if link is None else link.delay_limit_s * SPEED_OF_LIGHT_MPS
        self._axis_rad = 0.0 if link is None else link.ms_array.axis_rad if link.ms_array.is_level else None
        self._is_azimuth = settings.ms_aoa_is_azimuth or self._axis_rad is None
        self.axis_rad = 0.0 if self._is_azimuth else self._axis_rad or 0.0
        """From the heading to the line that the arrival is measured from."""
        self.has_magnitudes = link is None or link.ris_array.is_level
        """Whether an elevation above 0 may as well be one below."""
        height_m = settings.antenna_height_m
        self._side = 1.0 if height_m != "unknown" and height_m > settings.ris_position_m[2] else -1.0

    def paths(self, estimate: Estimate) -> MeasuredPaths:
        """A value without an error bar was not measured."""
        records = [each for each in estimate.paths if None not in (each.delay_s, each.ris_aod_rad, each.gain[1])]
        measured = [each for each in records if None not in (each.std.delay_s, each.std.ris_aod_rad)]
        records = measured or (records if self._is_stated else [])
        rows = np.array([self._row(each, bool(measured)) for each in records], float).reshape(-1, routes.STATES, 2)
        is_there = np.isfinite(rows).all(axis=2)
        values = np.where(np.isnan(rows[..., 0]), 0.0, rows[..., 0])
        stds = np.where(is_there, np.maximum(rows[..., 1], _LEAST_STDS), 0.0)
        is_magnitude = self.has_magnitudes & is_there[:, ELEVATION] & (values[:, ELEVATION] >= 0)
        values[is_magnitude, ELEVATION] *= self._side
        logs = log_priors_of(values, stds, _amplitudes(records), is_magnitude, self._is_azimuth)
        spread_m = float(beyond_shortest(values[:, LENGTH], self._wrap_m).mean()) if records else 0.0
        scene = Scene(values, stds, *logs, self._wrap_m, spread_m, self._is_azimuth)
        return MeasuredPaths(records, scene, bool(measured))

    def _row(self, path: PathEstimate, has_error_bars: bool) -> tuple[tuple[float | None, float | None], ...]:
        """Each of the five values with its standard deviation."""
        std, elevation_rad, arrival = path.std if has_error_bars else _NOMINAL, path.ris_elevation_rad, path.ms_aoa_rad
        elevation_std = std.ris_elevation_rad if has_error_bars or not elevation_rad else _NOMINAL.ris_aod_rad
        arrival_std = std.ms_aoa_rad
        if arrival is not None and arrival_std is not None and not self._is_azimuth:
            arrival_std = math.hypot(math.sin(arrival - self.axis_rad), arrival_std / math.sqrt(2)) * arrival_std
            arrival = math.cos(arrival - self.axis_rad)
        return (
            (path.ris_aod_rad, std.ris_aod_rad),
            (elevation_rad, elevation_std),
            (
                ((path.delay_s or 0.0) - self._first_leg_s) * SPEED_OF_LIGHT_MPS,
                (std.delay_s or 0.0) * SPEED_OF_LIGHT_MPS,
            ),
            (arrival, arrival_std),
            (path.ris_curvature_per_m, std.ris_curvature_per_m),
        )


def _amplitudes(records: list[PathEstimate]) -> np.ndarray:
    """Two paths that cancel have large gains and errors as large. They count as no stronger than a sure path."""
    amplitudes = [math.hypot(each.gain[0], each.gain[1] or 0.0) for each in records]
    sure = [own for own, each in zip(amplitudes, records, strict=True) if own >= _REAL_STDS * (each.std.gain or 0.0)]
    return np.minimum(amplitudes, max(sure, default=0) or np.inf) + (not any(amplitudes))


def beyond_shortest(lengths_m: np.ndarray, wrap_m: float) -> np.ndarray:
    """Where lengths wrap, the shortest is the one after the widest gap."""
    if not wrap_m:
        return lengths_m - lengths_m.min()
    beyond_m = (lengths_m - lengths_m[:, None]) % wrap_m
    return np.asarray(beyond_m[beyond_m.max(axis=1).argmin()])
