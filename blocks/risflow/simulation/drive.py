"""Playback of a path table, smooth between its snapshots."""

import math

import numpy as np

from risflow.model import packed
from risflow.model.link import SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.path_table import PathTable
from risflow.model.paths import wrap_angle
from risflow.simulation.motion import Motion

BS_AOD_RAD, RIS_AOA_RAD, BS_DELAY_S = 0.9, -2.2, 100e-9

_BATCH_SUBFRAMES = 256
_LONE_SNAPSHOT_S = 1.0
_AOD, _AOD_ZENITH, _AOA, _AOA_ZENITH, _DELAY, _DOPPLER, _MAGNITUDE = range(7)


class Drive(Motion):
    """The channel of a vehicle on the drive of `table`, whose first snapshot is subframe 0.

    Angles, delay, Doppler and the gain's magnitude run straight from one snapshot to the next. A path takes its phase
    from the snapshot in which it appears, and its Doppler turns it from there. It lasts until the first snapshot that
    lacks it. The last snapshot lasts as long as the one before; then the drive starts again with a jump.
    `bs_delay_s`, the delay from the BS to the RIS, is added to all paths. The vehicle's array is along `heading_rad`.
    """

    def __init__(
        self,
        table: PathTable,
        link: LinkSetup,
        *,
        bs_aod_rad: float = BS_AOD_RAD,
        ris_aoa_rad: float = RIS_AOA_RAD,
        bs_delay_s: float = BS_DELAY_S,
        heading_rad: float = 0.0,
    ) -> None:
        self.link, self._ids, self._heading_rad = link, table.path, heading_rad
        self._bs_leg = bs_aod_rad, ris_aoa_rad
        times_s, starts, snapshot = np.unique(table.time_s, return_index=True, return_inverse=True)
        last_s = times_s[-1] - times_s[-2] if len(times_s) > 1 else _LONE_SNAPSHOT_S
        self._times_s = np.append(times_s, times_s[-1] + last_s) - times_s[0]
        self._starts = np.append(starts, len(table))
        self.subframes = max(self._first_subframe(len(times_s)), 1)
        """The length of one pass."""
        self._values = np.column_stack(
            [
                *(table.aod_az_rad, table.aod_zenith_rad, table.aoa_az_rad, table.aoa_zenith_rad),
                *(table.delay_s + bs_delay_s, table.doppler_hz, np.abs(table.gain)),
            ]
        )
        self._join_snapshots(table, snapshot)
        self.max_speed_kmh = float(np.abs(table.doppler_hz).max() * SPEED_OF_LIGHT_MPS / link.carrier_hz * 3.6)
        self.max_delay_s = float(self._values[:, _DELAY].max())

    def _join_snapshots(self, table: PathTable, snapshot: np.ndarray) -> None:
        """Each row's rates of change and phase, from the same path's rows in the snapshots beside it."""
        order = np.lexsort((snapshot, table.path))
        joined = (np.diff(table.path[order]) == 0) & (np.diff(snapshot[order]) == 1)
        earlier, later = order[:-1][joined], order[1:][joined]
        step_s = table.time_s[later] - table.time_s[earlier]
        change = self._values[later] - self._values[earlier]
        change[:, :_DELAY] = wrap_angle(change[:, :_DELAY])

        # A path's last row has nothing to run to: it goes on as it came, at a steady strength.
        self._rates = np.zeros_like(self._values)
        self._rates[later, :_MAGNITUDE] = change[:, :_MAGNITUDE] / step_s[:, None]
        self._rates[:, _DELAY] = -table.doppler_hz / self.link.carrier_hz
        self._rates[earlier] = change / step_s[:, None]

        steps = np.zeros(len(table))
        steps[1:][joined] = np.pi * (table.doppler_hz[earlier] + table.doppler_hz[later]) * step_s
        turned = np.cumsum(wrap_angle(steps))
        birth = np.maximum.accumulate(np.where(np.append(False, joined), 0, np.arange(len(table))))
        self._phase_rad = np.empty(len(table))
        self._phase_rad[order] = np.angle(table.gain[order[birth]]) + turned - turned[birth]

    def _first_subframe(self, snapshot: int) -> int:
        # Times in a table are rounded decimals, and a subframe that starts on a snapshot belongs to it.
        return math.ceil(self._times_s[snapshot] / self.link.subframe_period_s - 1e-6)

    def batch(self, first: int) -> np.ndarray:
        first %= self.subframes
        period_s = self.link.subframe_period_s
        snapshot = int(np.searchsorted(self._times_s[:-1], (first + 1e-6) * period_s, side="right")) - 1
        count = min(max(self._first_subframe(snapshot + 1) - first, 1), _BATCH_SUBFRAMES)
        here = slice(self._starts[snapshot], self._starts[snapshot + 1])
        since_s = np.arange(first, first + count)[:, None] * period_s - self._times_s[snapshot]
        now = self._values[here].T[:, None] + self._rates[here].T[:, None] * since_s
        phase_rad = self._phase_rad[here] + np.pi * (self._values[here, _DOPPLER] + now[_DOPPLER]) * since_s

        rows = np.empty((*phase_rad.shape, packed.COLUMNS))
        rows[..., packed.ID] = self._ids[here]
        rows[..., packed.BS_AOD], rows[..., packed.RIS_AOA] = self._bs_leg
        rows[..., packed.MS_AOA] = np.arccos(np.sin(now[_AOA_ZENITH]) * np.cos(now[_AOA] - self._heading_rad))
        rows[..., packed.RIS_AOD] = wrap_angle(now[_AOD])
        rows[..., packed.ELEVATION] = np.abs(now[_AOD_ZENITH] - np.pi / 2)
        rows[..., packed.DELAY], rows[..., packed.DOPPLER] = now[_DELAY], now[_DOPPLER]
        rows[..., packed.GAIN_RE] = now[_MAGNITUDE] * np.cos(phase_rad)
        rows[..., packed.GAIN_IM] = now[_MAGNITUDE] * np.sin(phase_rad)
        return rows
