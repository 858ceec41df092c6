"""Snapshots of one leg, as a ray tracer or a geometry gives them."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from risflow.errors import InputError, warn
from risflow.inputs import limits
from risflow.model.jumps import unbroken_ids
from risflow.model.table_units import check_units


@dataclass(frozen=True, eq=False, kw_only=True)
class PathTable:
    """One array entry for each path and snapshot, in any order. `path` is an id that is stable over time.

    Azimuths are in one global frame. Zeniths default to π/2. A tracer's padding is dropped: gain 0 with delay −1,
    or NaN for both.
    """

    time_s: np.ndarray
    path: np.ndarray
    gain: np.ndarray
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    aod_az_rad: np.ndarray
    aoa_az_rad: np.ndarray
    aod_zenith_rad: np.ndarray = field(default_factory=lambda: np.empty(0))
    aoa_zenith_rad: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        rows = np.size(self.time_s)
        if not rows:
            raise InputError("the path table has no rows")
        columns = {}
        for name in (column.name for column in fields(self)):
            values = np.asarray(getattr(self, name), np.complex128 if name == "gain" else np.float64).ravel()
            if "zenith" in name and not len(values):
                values = np.full(rows, np.pi / 2)
            if len(values) != rows:
                raise InputError(f"{name}: expected {rows} values, one for each time_s, got {len(values)}")
            columns[name] = values
        for name, values in (columns := _without_padding(columns)).items():
            if not np.isfinite(values).all():
                raise InputError(f"{name}: expected finite values, found NaN or infinity")
        ids = columns["path"]
        if (ids != np.round(ids)).any() or np.abs(ids).max() > 2**53:
            raise InputError("path: expected whole numbers")
        columns["path"] = ids.astype(np.int64)
        check_units(columns)
        order = np.lexsort((ids, columns["time_s"]))
        for name, values in columns.items():
            object.__setattr__(self, name, values[order])
        self._check_snapshots()

    def _check_snapshots(self) -> None:
        twice = np.flatnonzero((np.diff(self.time_s) == 0) & (np.diff(self.path) == 0))
        if len(twice):
            raise InputError(f"path: {self.path[twice[0]]} stands twice at time_s = {self.time_s[twice[0]]:g}")
        times_s, counts = np.unique(self.time_s, return_counts=True)
        if counts.max() > limits.MAX_RAYS:
            raise InputError(
                f"path: {counts.max()} paths at time_s = {times_s[counts.argmax()]:g} "
                f"is past the limit of {limits.MAX_RAYS}"
            )

    def __len__(self) -> int:
        return len(self.time_s)

    @cached_property
    def unbroken_ids(self) -> np.ndarray:
        """`path`, with a new id for a path from where it jumps."""
        return unbroken_ids(vars(self))


def _without_padding(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    gain, delay_s, times_s = columns["gain"], columns["delay_s"], columns["time_s"]
    padding = ((gain == 0) & (delay_s == -1)) | (np.isnan(gain) & np.isnan(delay_s))
    if not padding.any():
        return columns
    if padding.all():
        raise InputError("the path table has only padding (gain 0 with delay −1, or NaN), and no path")
    rows = int(padding.sum())
    warn(f"dropped {rows} row{'s' * (rows != 1)} of padding (gain 0 with delay -1, or NaN), which marks absent paths")
    kept = {name: values[~padding] for name, values in columns.items()}
    return with_silent_snapshots(kept, times_s[~np.isnan(times_s)])


def with_silent_snapshots(columns: dict[str, np.ndarray], times_s: np.ndarray) -> dict[str, np.ndarray]:
    """The columns, with a path of gain 0 at each of these times that has no row, so that the paths before it end."""
    blocked_s = np.setdiff1d(times_s, columns["time_s"])
    silent = {name: values[0] for name, values in columns.items()}
    silent |= {"time_s": blocked_s, "path": columns["path"].max() + 1, "gain": 0, "doppler_hz": 0}
    return {name: np.append(values, np.full(len(blocked_s), silent[name])) for name, values in columns.items()}
