"""The parameters of the cascade channel, true or estimated."""

from dataclasses import dataclass, field, replace

import numpy as np

from risflow.errors import InputError

PATH_FIELDS = ("ms_aoa_rad", "ris_aod_rad", "ris_elevation_rad", "delay_s", "doppler_hz", "gain")


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths:
    """The two angles of the BS-RIS leg, and one array entry for each of the L paths to the vehicle.

    `gain` is referred to subcarrier 0 and slot 0. Elevations default to 0 and ids to 0..L−1.
    """

    bs_aod_rad: float
    ris_aoa_rad: float
    ms_aoa_rad: np.ndarray
    ris_aod_rad: np.ndarray
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    gain: np.ndarray
    ris_elevation_rad: np.ndarray = field(default_factory=lambda: np.empty(0))
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        count = np.size(self.gain)
        if not np.size(self.ris_elevation_rad):
            object.__setattr__(self, "ris_elevation_rad", np.zeros(count))
        if not np.size(self.ids):
            object.__setattr__(self, "ids", np.arange(count))
        for name in (*PATH_FIELDS, "ids"):
            dtype = np.complex128 if name == "gain" else np.int64 if name == "ids" else np.float64
            values = np.asarray(getattr(self, name), dtype).ravel()
            if len(values) != count:
                raise InputError(f"{name}: expected {count} values, one for each gain, got {len(values)}")
            object.__setattr__(self, name, values)
        object.__setattr__(self, "bs_aod_rad", float(self.bs_aod_rad))
        object.__setattr__(self, "ris_aoa_rad", float(self.ris_aoa_rad))

    def __len__(self) -> int:
        return len(self.gain)

    def take(self, index: np.ndarray | list[int]) -> "Paths":
        """The paths picked by an index array or a mask."""
        return replace(self, **{name: getattr(self, name)[index] for name in (*PATH_FIELDS, "ids")})


def wrap_angle(angle_rad: np.ndarray) -> np.ndarray:
    """Into [−π, π)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
