"""From an estimate's paths to what the fit takes, with all that is believed of a path beforehand."""

import math
from typing import NamedTuple

import numpy as np

from risflow.kernels import routes
from risflow.kernels.routes import ARRIVAL, AZIMUTH, CURVATURE, DIRECT, ELEVATION, LENGTH, Scene
from risflow.locate.settings import LocatorSettings
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.record import Estimate, PathEstimate, PathStd

# Each of these is far from sure, and accurate paths overrule it by many nats.
_SIGHT_ODDS = 2.0  # that some path is a line of sight: a RIS is put where it has one
_KIND_SHARES = 0.25, 0.25, 0.2, 0.3  # of the others: a point, a wall, several walls, and anything else
_UPRIGHT_SHARE = 0.8  # of flat surfaces: the others are the ground and roofs
_FLIPPED_SHARE = 0.25  # of bounces that lie on the other side of the RIS's height than the vehicle
_COPY_SHARE = 0.01  # that a path is a given other one again, at a false delay or as half of an unresolved pair
_EARLY_SHARE = 1e-3  # of paths that are shorter than the line of sight: the estimator's false alarms
_FAINT_SHARE = 0.1  # of the greatest amplitude: a fainter path is neither the line of sight nor proof against it
_CURVATURE_E_FOLDS = 4.0  # over which a curvature spreads that nothing predicts, as from 3 to 150 m
_REAL_STDS = 3.0  # by which a gain must stand above its error; noise does so once in 8000 times
_ANGLES = [AZIMUTH, ELEVATION, ARRIVAL]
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
        values, stds = np.nan_to_num(rows[..., 0]), np.where(is_there, np.maximum(rows[..., 1], _LEAST_STDS), 0.0)
        is_magnitude = self.has_magnitudes & is_there[:, ELEVATION] & (values[:, ELEVATION] >= 0)
        values[is_magnitude, ELEVATION] *= self._side
        amplitudes = _amplitudes(records)
        is_faint, flipped = amplitudes < _FAINT_SHARE * amplitudes.max(initial=0), _FLIPPED_SHARE * is_magnitude

        point, wall, walls, other = _KIND_SHARES
        shares, is_curved = np.empty((len(records), routes.KINDS)), is_there[:, CURVATURE]
        is_tested = is_curved | is_there[:, ARRIVAL]
        shares[:, DIRECT] = _SIGHT_ODDS * amplitudes * ~is_faint / (amplitudes[~is_faint].sum() or 1.0)
        shares[:, routes.WALL] = wall * is_curved * _UPRIGHT_SHARE * is_there[:, ELEVATION]
        # Without a curvature, a wall is one more point.
        for kind, share in (
            (routes.POINT, is_tested * (point + wall * ~is_curved)),
            (routes.PLANE, wall * is_curved - shares[:, routes.WALL]),
        ):
            shares[:, kind], shares[:, kind + 1] = share * (1 - flipped), share * flipped
        shares[:, routes.WALLS] = walls * is_curved
        shares[:, routes.OTHER] = 1 - shares[:, routes.POINT : routes.OTHER].sum(axis=1)

        spans = np.ones_like(values)  # an elevation's is a radian
        spans[:, AZIMUTH], spans[:, ARRIVAL] = math.tau, math.tau if self._is_azimuth else 2.0
        spans[:, CURVATURE] = _CURVATURE_E_FOLDS * (np.abs(values[:, CURVATURE]) + 2 * stds[:, CURVATURE])
        spans[:, LENGTH] = np.where(is_faint, 1 / other, 1 / _EARLY_SHARE)
        shares[:, routes.OTHER] += _COPY_SHARE * _odds_of_copies(values, stds, spans)
        spread_m = float(beyond_shortest(values[:, LENGTH], self._wrap_m).mean()) if records else 0.0
        with np.errstate(divide="ignore"):
            logs = np.log(shares), -np.log(np.where(is_there, spans, 1.0))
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
    amplitudes = np.array([math.hypot(each.gain[0], each.gain[1] or 0.0) for each in records])
    is_real = amplitudes >= _REAL_STDS * np.array([each.std.gain or 0.0 for each in records])
    return np.minimum(amplitudes + (not amplitudes.any()), amplitudes[is_real].max(initial=0) or np.inf)


def _odds_of_copies(values: np.ndarray, stds: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """How much likelier each path's angles are as those of a more precise path, than by chance.

    Two rays meet in one point, so paths with the same angles cannot each test the place.
    """
    angles, order = values[:, _ANGLES], stds[:, AZIMUTH].argsort(kind="stable").argsort()
    is_there, periods = stds[:, _ANGLES] > 0, spans[:, _ANGLES]
    variances, gaps = stds[:, None, _ANGLES] ** 2 + stds[:, _ANGLES] ** 2 + 1e-300, angles[:, None] - angles
    gaps[..., ::2] -= periods[:, ::2] * np.rint(gaps[..., ::2] / periods[:, ::2])  # an elevation does not wrap
    odds = periods * np.exp(-(gaps**2) / (2 * variances)) / np.sqrt(math.tau * variances)
    return np.asarray((odds.prod(axis=2, where=is_there[:, None] & is_there) * (order[:, None] > order)).sum(axis=1))


def beyond_shortest(lengths_m: np.ndarray, wrap_m: float) -> np.ndarray:
    """Where lengths wrap, the shortest is the one after the widest gap."""
    if not wrap_m:
        return lengths_m - lengths_m.min()
    beyond_m = (lengths_m - lengths_m[:, None]) % wrap_m
    return np.asarray(beyond_m[beyond_m.max(axis=1).argmin()])
