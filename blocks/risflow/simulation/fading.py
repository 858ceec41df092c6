"""The many rays of one leg: Rician fading, or a clustered delay line of 3GPP TR 38.901 §7.7.1."""

import functools
import math
import tomllib
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta

from risflow.inputs import limits
from risflow.inputs.parameters import refuse_changed

_RICIAN_K_FACTOR_DB, _RICIAN_RAYS, _CLUSTER_RAYS = 10.0, 100, 20
_CDL_DELAY_SPREAD_S = 100e-9  # the standard's nominal one


class Rays(NamedTuple):
    """Angles are (2, rays): of the departure, and of the arrival. Delays count from the earliest ray."""

    azimuth_rad: np.ndarray
    elevation_rad: np.ndarray
    delay_s: np.ndarray
    gain: np.ndarray


class Fading(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How one leg fades. Its mean power is 1. docs/simulation.md describes the keys."""

    model: Literal["rician", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e"]
    k_factor_db: Annotated[float, Meta(le=100)] | None = None
    delay_spread_s: Annotated[float, Meta(ge=0, le=1)] | None = None
    rays: Annotated[int, Meta(ge=1, le=limits.MAX_RAYS)] = _RICIAN_RAYS
    isotropic: bool = False
    cluster_rays: Annotated[int, Meta(ge=1, le=_CLUSTER_RAYS)] = _CLUSTER_RAYS

    def __post_init__(self) -> None:
        unused = ["cluster_rays"] if self.model == "rician" else ["rays", "isotropic"]
        if self.model in ("cdl-a", "cdl-b", "cdl-c"):
            unused.append("k_factor_db")
        usual = SimpleNamespace(k_factor_db=None, rays=_RICIAN_RAYS, isotropic=False, cluster_rays=_CLUSTER_RAYS)
        refuse_changed(self, usual, unused, f"on {self.model}")

    @property
    def count(self) -> int:
        """Of all the rays, with a line of sight where the model has one."""
        return self.rays + 1 if self.model == "rician" else len(_delay_lines(self).power)

    @property
    def leaves_ranges(self) -> bool:
        """Whether rays may have any azimuth."""
        return self.model != "rician" or self.isotropic

    def max_elevation_rad(self, end: int, main_rad: float) -> float:
        """At the departure (0) or the arrival (1), if the main direction's elevation is within ±`main_rad`."""
        if self.model == "rician":
            return math.pi / 2 if self.isotropic else main_rad
        return min(main_rad + float(np.abs(_delay_lines(self).angles_rad[2 + end]).max()), math.pi / 2)

    def draw(self, main_rad: np.ndarray, ranges: np.ndarray, rng: np.random.Generator) -> Rays:
        """The line of sight comes first, or else the strongest cluster.

        Args:
            main_rad: The main direction: the azimuths of departure and arrival, and then their elevations.
            ranges: (5, 2), those of scattered Rician rays: the same four angles, and the delay behind the first ray.
            rng: The source of the random numbers.
        """
        angles_rad, delay_s, gain = (
            self._rician(main_rad, ranges, rng) if self.model == "rician" else self._clustered(main_rad, rng)
        )
        there = gain != 0  # a K-factor of −inf leaves no line of sight
        azimuth_rad, elevation_rad = angles_rad[:, there].reshape(2, 2, -1)
        over_the_pole = np.cos(elevation_rad) < 0
        return Rays(azimuth_rad + np.pi * over_the_pole, np.arcsin(np.sin(elevation_rad)), delay_s[there], gain[there])

    def _rician(self, main_rad: np.ndarray, ranges: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        shares = rng.random((5, self.rays))
        scattered = ranges[:, :1] + np.diff(ranges) * shares
        if self.isotropic:
            scattered[:2], scattered[2:4] = 2 * np.pi * shares[:2], np.arcsin(2 * shares[2:4] - 1)
        if self.delay_spread_s is not None:
            scattered[4] = -self.delay_spread_s * np.log1p(-shares[4])
        k_factor = 10 ** ((_RICIAN_K_FACTOR_DB if self.k_factor_db is None else self.k_factor_db) / 10)
        gaussian = rng.standard_normal(2 * self.rays).view(np.complex128) / math.sqrt(2 * self.rays)
        gain = np.append(math.sqrt(k_factor) * np.exp(2j * np.pi * rng.random()), gaussian) / math.sqrt(1 + k_factor)
        return np.column_stack([main_rad, scattered[:4]]), np.append(0.0, scattered[4]), gain

    def _clustered(self, main_rad: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        lines = _delay_lines(self)
        # Within a cluster, the four angles' offsets are coupled at random.
        angles_rad = rng.permuted(lines.angles_rad, axis=2).reshape(4, -1)
        if lines.line_of_sight:
            angles_rad = np.column_stack([np.zeros(4), angles_rad])
        gain = np.sqrt(lines.power) * np.exp(2j * np.pi * rng.random(len(lines.power)))
        return main_rad[:, None] + angles_rad, lines.delay_s, gain


class _DelayLines(NamedTuple):
    """Delays and powers are those of each ray, the line of sight included."""

    angles_rad: np.ndarray  # from the main direction, (4, clusters, rays of a cluster)
    delay_s: np.ndarray
    power: np.ndarray
    line_of_sight: bool


@functools.cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("cdl.toml").read_text(encoding="utf-8"))


def _ray_offsets(count: int) -> np.ndarray:
    """The standard's 20. Fewer stand at its quantiles, and keep its spread."""
    whole = np.sort(np.outer([-1, 1], _tables()["ray_offsets"]), axis=None)
    offsets = np.quantile(whole, (np.arange(count) + 0.5) / count, method="hazen")
    return offsets * (whole.std() / offsets.std() if count > 1 else 0.0)


@functools.lru_cache(maxsize=16)
def _delay_lines(fading: Fading) -> _DelayLines:
    table, count = _tables()[fading.model], fading.cluster_rays
    clusters = np.array(table["clusters"])
    to_rad = np.radians([[1], [1], [-1], [-1]])  # zeniths run down, and elevations up
    line_of_sight, first_rad = "line_of_sight_db" in table, clusters[0, 2:, None] * to_rad
    clusters = clusters[np.argsort(-clusters[:, 1], kind="stable")]
    power, centres_rad = 10 ** (clusters[:, 1] / 10), clusters[:, 2:].T * to_rad
    main_rad = first_rad if line_of_sight else np.angle(np.exp(1j * centres_rad) @ power)[:, None]
    offsets_rad = np.radians(np.outer(table["spreads_deg"], _ray_offsets(count)))
    angles_rad = (centres_rad - main_rad)[:, :, None] + offsets_rad[:, None]

    delay, power = clusters[:, 0].repeat(count), power.repeat(count) / count
    if line_of_sight:
        delay, power = np.append(0.0, delay), np.append(10 ** (table["line_of_sight_db"] / 10), power)
    if fading.k_factor_db is not None:  # §7.7.6
        power[0] = 10 ** (fading.k_factor_db / 10) * power[1:].sum()
        delay /= math.sqrt(np.cov(delay, aweights=power, bias=True))
    spread_s = _CDL_DELAY_SPREAD_S if fading.delay_spread_s is None else fading.delay_spread_s
    return _DelayLines(angles_rad, delay * spread_s, power / power.sum(), line_of_sight)
