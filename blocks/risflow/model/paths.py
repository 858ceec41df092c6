"""The parameters of the cascade channel, true or estimated."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from risflow.errors import InputError
from risflow.model.unknowns import names_of

PATH_FIELDS = (*names_of("vehicle"), "gain")
BS_PATH_FIELDS = (*names_of("bs"), "gain")
# What `Paths` calls the first BS path's own parameters. Its delay is 0 and its gain 1.
FIRST_BS_PATH = {
    "bs_aod_rad": "bs_aod_rad",
    "ris_aoa_rad": "ris_aoa_rad",
    "ris_elevation_rad": "ris_aoa_elevation_rad",
    "ris_curvature_per_m": "bs_curvature_per_m",
}


def _empty() -> np.ndarray:
    return np.empty(0)


def _set_columns(owner: Any, names: tuple[str, ...]) -> None:
    """Make each field a vector with one entry for each gain. Elevations and curvatures default to 0."""
    count = np.size(owner.gain)
    for name in names:
        dtype = np.complex128 if name == "gain" else np.int64 if name == "ids" else np.float64
        values = np.asarray(getattr(owner, name), dtype).ravel()
        if not len(values) and name in ("ris_elevation_rad", "ris_curvature_per_m", "ids"):
            values = np.arange(count) if name == "ids" else np.zeros(count)
        if len(values) != count:
            raise InputError(f"{name}: expected {count} values, one for each gain, got {len(values)}")
        object.__setattr__(owner, name, values)


@dataclass(frozen=True, eq=False, kw_only=True)
class BsPaths:
    """Paths from the BS to the RIS, one array entry each. Delays and gains are against those of the first BS path."""

    bs_aod_rad: np.ndarray = field(default_factory=_empty)
    ris_aoa_rad: np.ndarray = field(default_factory=_empty)
    ris_elevation_rad: np.ndarray = field(default_factory=_empty)
    ris_curvature_per_m: np.ndarray = field(default_factory=_empty)
    delay_s: np.ndarray = field(default_factory=_empty)
    gain: np.ndarray = field(default_factory=_empty)

    def __post_init__(self) -> None:
        _set_columns(self, BS_PATH_FIELDS)

    def __len__(self) -> int:
        return len(self.gain)


NO_ECHOES = BsPaths()


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths:
    """The first path from the BS to the RIS, any `bs_echoes` of it, and one array entry for each of the L paths to the
    vehicle.

    `gain` is referred to subcarrier 0 and slot 0. Elevations and curvatures default to 0, and ids to 0..L−1. A
    curvature is one over the distance to the wave's centre; the paper's model ignores it.
    """

    bs_aod_rad: float
    ris_aoa_rad: float
    ms_aoa_rad: np.ndarray
    ris_aod_rad: np.ndarray
    delay_s: np.ndarray
    doppler_hz: np.ndarray
    gain: np.ndarray
    ris_elevation_rad: np.ndarray = field(default_factory=_empty)
    ids: np.ndarray = field(default_factory=_empty)
    ris_curvature_per_m: np.ndarray = field(default_factory=_empty)
    ris_aoa_elevation_rad: float = 0.0
    bs_curvature_per_m: float = 0.0
    bs_echoes: BsPaths = NO_ECHOES

    def __post_init__(self) -> None:
        _set_columns(self, (*PATH_FIELDS, "ids"))
        for name in FIRST_BS_PATH.values():
            object.__setattr__(self, name, float(getattr(self, name)))

    def __len__(self) -> int:
        return len(self.gain)

    @property
    def bs_paths(self) -> BsPaths:
        """The first BS path and then its echoes."""
        first = {name: getattr(self, own) for name, own in FIRST_BS_PATH.items()} | {"delay_s": 0.0, "gain": 1.0}
        return BsPaths(**{name: np.append(value, getattr(self.bs_echoes, name)) for name, value in first.items()})

    def with_bs_paths(self, bs_paths: BsPaths) -> "Paths":
        """These paths behind another BS leg. The first BS path's delay and gain go into the paths' own."""
        delay_s, gain = bs_paths.delay_s[0], bs_paths.gain[0]
        echoes = {name: getattr(bs_paths, name)[1:] for name in FIRST_BS_PATH}
        return replace(
            self,
            **{own: getattr(bs_paths, name)[0] for name, own in FIRST_BS_PATH.items()},
            delay_s=self.delay_s + delay_s,
            gain=self.gain * gain,
            bs_echoes=BsPaths(**echoes, delay_s=bs_paths.delay_s[1:] - delay_s, gain=bs_paths.gain[1:] / gain),
        )

    def take(self, index: np.ndarray | list[int]) -> "Paths":
        """The paths picked by an index array or a mask."""
        return replace(self, **{name: getattr(self, name)[index] for name in (*PATH_FIELDS, "ids")})


def wrap_angle(angle_rad: np.ndarray) -> np.ndarray:
    """Into [−π, π)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
