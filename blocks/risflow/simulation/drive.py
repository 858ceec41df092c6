"""Playback of a path table, smooth between its snapshots."""

import math
from dataclasses import replace

import numpy as np

from risflow.errors import InputError, hushed, warn
from risflow.inputs import limits
from risflow.model import packed
from risflow.model.arrays import ElementArray
from risflow.model.jumps import unit_vectors
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.path_table import PathTable
from risflow.model.paths import BS_PATH_FIELDS, BsPaths, wrap_angle
from risflow.model.table_units import doubt_dopplers
from risflow.simulation.motion import Motion

BS_AOD_RAD, RIS_AOA_RAD, BS_DELAY_S, BS_DISTANCE_M = 0.9, -2.2, 100e-9, 30.0

_BATCH_SUBFRAMES = 256
_BATCH_ROWS = 4096
_LONE_SNAPSHOT_S = 1.0
_LEAST_RADII = 3.0  # of the RIS, that a real leg is long
_LEAST_SPREAD_RAD = 0.01  # arrivals that lie closer tell only one part of the velocity
_AOD, _AOD_ZENITH, _AOA, _AOA_ZENITH, _DELAY, _DOPPLER, _MAGNITUDE = range(7)


def one_bs_path(
    link: LinkSetup,
    bs_aod_rad: float = BS_AOD_RAD,
    ris_aoa_rad: float = RIS_AOA_RAD,
    elevation_rad: float = 0.0,
    distance_m: float = BS_DISTANCE_M,
    delay_s: float = BS_DELAY_S,
) -> BsPaths:
    """A line of sight from the BS to the RIS."""
    values = bs_aod_rad, ris_aoa_rad, elevation_rad, link.physical / distance_m, delay_s, 1.0
    return BsPaths(**dict(zip(BS_PATH_FIELDS, np.array(values), strict=True)))


def _pace(table: PathTable, link: LinkSetup, speed_kmh: float) -> float:
    """That speed over the table's median one. A path's Doppler is the velocity along its arrival, in wavelengths."""
    starts = np.flatnonzero(np.diff(table.time_s)) + 1
    arrivals = np.split(unit_vectors(table.aoa_az_rad, table.aoa_zenith_rad), starts)
    snapshots = zip(arrivals, np.split(table.doppler_hz * link.wavelength_m, starts), strict=True)
    speeds_mps = np.array([np.linalg.norm(np.linalg.lstsq(*each, rcond=_LEAST_SPREAD_RAD)[0]) for each in snapshots])
    if not speeds_mps.any():
        raise InputError("speed_kmh: every doppler_hz of the table is 0, so it has no speed to scale; leave this unset")
    return float(speed_kmh / 3.6 / np.median(speeds_mps[speeds_mps > 0]))


class Drive(Motion):
    """The channel of a vehicle on the drive of `table`, with subframe 0 at `start_share` of the way through it.

    Angles, delay, Doppler and the gain's magnitude run straight from one snapshot to the next. A path takes its phase
    from the snapshot in which it appears, and its Doppler turns it from there. It lasts until the first snapshot that
    lacks it, or in which it has jumped. The last snapshot lasts as long as the one before; then the drive starts again.
    The vehicle's array is along `heading_rad`. On a physical link each wave comes from as far as its delay says, as it
    does after flat mirrors. The paths stand behind `bs_paths`, whose first delay is that from the BS to the RIS.
    With `speed_kmh` the table's time runs faster or slower, and its Dopplers are scaled alike.
    """

    def __init__(
        self,
        table: PathTable,
        link: LinkSetup,
        *,
        bs_paths: BsPaths | None = None,
        heading_rad: float = 0.0,
        end: ElementArray | None = None,
        start_share: float = 0.0,
        speed_kmh: float | None = None,
    ) -> None:
        self.link, self._ids, self._heading_rad = link, table.unbroken_ids, heading_rad
        self._bs_paths, self._end = bs_paths or one_bs_path(link), end or link.ms_array
        self._curved = bool(link.physical)
        shortest_m = table.delay_s[table.gain != 0].min(initial=np.inf) * SPEED_OF_LIGHT_MPS
        if self._curved and shortest_m < _LEAST_RADII * link.ris_array.radius_wavelengths * link.wavelength_m:
            warn(
                f"delay_s: a path of {shortest_m:.2g} m ends at the RIS itself, so the delays seem to be relative; "
                "all waves of this table are taken as plane"
            )
            self._curved = False
        times_s, starts, snapshot = np.unique(table.time_s, return_index=True, return_inverse=True)
        last_s = times_s[-1] - times_s[-2] if len(times_s) > 1 else _LONE_SNAPSHOT_S
        self._times_s = np.append(times_s, times_s[-1] + last_s) - times_s[0]
        self._starts = np.append(starts, len(table))
        self.subframes = max(math.ceil(self._begins(len(times_s))), 1)
        """The length of one pass at the table's own speed."""
        self._start = round(start_share * self.subframes)
        self._pace = 1.0 if speed_kmh is None else _pace(table, link, speed_kmh)
        self._values = np.column_stack(
            [
                *(table.aod_az_rad, table.aod_zenith_rad, table.aoa_az_rad, table.aoa_zenith_rad),
                *(table.delay_s, table.doppler_hz, np.abs(table.gain)),
            ]
        )
        self._join_snapshots(table, snapshot)
        self.max_speed_kmh = float(np.abs(table.doppler_hz).max() * self._pace * link.wavelength_m * 3.6)
        self.max_delay_s = float(self._values[:, _DELAY].max() + self._bs_paths.delay_s.max())

    def _join_snapshots(self, table: PathTable, snapshot: np.ndarray) -> None:
        """Each row's rates of change and phase, from the same path's rows in the snapshots beside it."""
        order = np.lexsort((snapshot, self._ids))
        joined = (np.diff(self._ids[order]) == 0) & (np.diff(snapshot[order]) == 1)
        earlier, later = order[:-1][joined], order[1:][joined]
        step_s = table.time_s[later] - table.time_s[earlier]
        change = self._values[later] - self._values[earlier]
        change[:, :_DELAY] = wrap_angle(change[:, :_DELAY])

        # A path's last row has nothing to run to: it goes on as it came, at a steady strength.
        self._rates = np.zeros_like(self._values)
        self._rates[later, :_MAGNITUDE] = change[:, :_MAGNITUDE] / step_s[:, None]
        self._rates[:, _DELAY] = -table.doppler_hz / self.link.carrier_hz
        self._rates[earlier] = change / step_s[:, None]
        doubt_dopplers(table.doppler_hz[earlier], self._rates[earlier, _DELAY], self.link.carrier_hz)

        steps = np.zeros(len(table))
        steps[1:][joined] = np.pi * (table.doppler_hz[earlier] + table.doppler_hz[later]) * step_s
        turned = np.cumsum(wrap_angle(steps))
        birth = np.maximum.accumulate(np.where(np.append(False, joined), 0, np.arange(len(table))))
        self._phase_rad = np.empty(len(table))
        self._phase_rad[order] = np.angle(table.gain[order[birth]]) + turned - turned[birth]

    def _begins(self, snapshot: int) -> float:
        # Times in a table are rounded decimals, and a subframe that starts on a snapshot belongs to it.
        return float(self._times_s[snapshot] / self.link.subframe_period_s - 1e-6)

    def batch(self, first: int) -> np.ndarray:
        period_s, pace = self.link.subframe_period_s, self._pace
        place = (self._start + pace * first) % self.subframes  # in subframes of the table's own time
        snapshot = int(np.searchsorted(self._times_s[:-1], (place + 1e-6) * period_s, side="right")) - 1
        places = place + pace * np.arange(_BATCH_SUBFRAMES)
        here = slice(self._starts[snapshot], self._starts[snapshot + 1])
        cascades = (here.stop - here.start) * len(self._bs_paths)
        count = min(int(np.searchsorted(places, self._begins(snapshot + 1))), _BATCH_ROWS // cascades)
        since_s = places[: max(count, 1), None] * period_s - self._times_s[snapshot]
        now = self._values[here].T[:, None] + self._rates[here].T[:, None] * since_s
        phase_rad = self._phase_rad[here] + np.pi * (self._values[here, _DOPPLER] + now[_DOPPLER]) * since_s

        rows = np.zeros((*phase_rad.shape, packed.COLUMNS))
        rows[..., packed.ID] = self._ids[here]
        rows[..., packed.MS_AOA] = self._end.level_angle(now[_AOA] - self._heading_rad, np.pi / 2 - now[_AOA_ZENITH])
        rows[..., packed.RIS_AOD] = wrap_angle(now[_AOD])
        rows[..., packed.ELEVATION] = self.link.ris_array.seen_elevation(np.pi / 2 - now[_AOD_ZENITH])
        rows[..., packed.DELAY], rows[..., packed.DOPPLER] = now[_DELAY], pace * now[_DOPPLER]
        if self._curved:
            rows[..., packed.CURVATURE] = 1 / np.maximum(SPEED_OF_LIGHT_MPS * now[_DELAY], self.link.wavelength_m)
        packed.set_gains(rows, now[_MAGNITUDE] * np.exp(1j * phase_rad))
        return packed.behind(rows, self._bs_paths)


class BothLegs(Motion):
    """The paths of `vehicle` behind those of a table from the BS to the RIS. The BS's array is along `heading_rad`."""

    def __init__(self, vehicle: Motion, table: PathTable, link: LinkSetup, heading_rad: float = 0.0) -> None:
        turned = {"aod_az_rad": table.aoa_az_rad, "aod_zenith_rad": table.aoa_zenith_rad}
        turned |= {"aoa_az_rad": table.aod_az_rad, "aoa_zenith_rad": table.aod_zenith_rad}
        # Seen from the RIS, the BS is one more vehicle.
        alone = one_bs_path(link, delay_s=0.0)
        with hushed():  # its columns have been looked at, under their own names
            table = replace(table, **turned)
        self._bs = Drive(table, link, bs_paths=alone, heading_rad=heading_rad, end=link.bs_array)
        self._vehicle, self.offset_hz = vehicle, vehicle.offset_hz  # which its rows hold already
        self.max_speed_kmh = vehicle.max_speed_kmh + self._bs.max_speed_kmh
        self.max_delay_s = vehicle.max_delay_s + self._bs.max_delay_s

    def rows(self, subframe: int) -> np.ndarray:
        leg, own = self._bs.paths(subframe), self._vehicle.rows(subframe)
        if len(leg) * len(own) > limits.MAX_CASCADES:
            raise InputError(f"bs_table: {len(leg)} by {len(own)} paths is past the limit of {limits.MAX_CASCADES}")
        leg = leg.take(np.argsort(-np.abs(leg.gain), kind="stable"))
        same = {name: getattr(leg, name) for name in BS_PATH_FIELDS[2:]}
        rows = packed.behind(own, BsPaths(bs_aod_rad=leg.ms_aoa_rad, ris_aoa_rad=leg.ris_aod_rad, **same))
        rows[:, packed.DOPPLER] += leg.doppler_hz.repeat(len(own))
        return rows
