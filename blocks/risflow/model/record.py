"""The estimate record: what an estimator returns, and what is published and stored."""

from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from risflow.model.paths import BS_PATH_FIELDS, PATH_FIELDS, BsPaths, Paths

RECORD_VERSION = 1

Status = Literal["ok", "poor_fit", "no_signal", "invalid"]


class PathStd(msgspec.Struct, kw_only=True, gc=False):
    """Standard deviations; None where the method gives none. `gain` is the root of both parts' variances summed."""

    ms_aoa_rad: float | None = None
    ris_aod_rad: float | None = None
    ris_elevation_rad: float | None = None
    ris_curvature_per_m: float | None = None
    delay_s: float | None = None
    doppler_hz: float | None = None
    gain: float | None = None


class PathEstimate(msgspec.Struct, kw_only=True, gc=False):
    """One path to the vehicle. `gain` is (real, imaginary), referred to subcarrier 0 and slot 0 of its own window.

    `ms_aoa_rad` is None for a single antenna, and `doppler_hz` for a single symbol a pattern. Strengths alone give
    no delay and no phase, so that `gain` is (magnitude, None); and a place at the RIS only with a survey.
    """

    id: int
    ms_aoa_rad: float | None
    ris_aod_rad: float | None
    ris_elevation_rad: float | None = 0.0
    ris_curvature_per_m: float | None = 0.0
    delay_s: float | None
    doppler_hz: float | None
    gain: tuple[float, float | None]
    std: PathStd = msgspec.field(default_factory=PathStd)


class BsPathStd(msgspec.Struct, kw_only=True, gc=False):
    """As `PathStd`; None also for what is surveyed."""

    bs_aod_rad: float | None = None
    ris_aoa_rad: float | None = None
    ris_elevation_rad: float | None = None
    ris_curvature_per_m: float | None = None
    delay_s: float | None = None
    gain: float | None = None


class BsPathEstimate(msgspec.Struct, kw_only=True, gc=False):
    """One path from the BS to the RIS. The first has delay 0 and gain 1, and the others are against it."""

    bs_aod_rad: float | None
    ris_aoa_rad: float
    ris_elevation_rad: float = 0.0
    ris_curvature_per_m: float = 0.0
    delay_s: float = 0.0
    gain: tuple[float, float] = (1.0, 0.0)
    std: BsPathStd = msgspec.field(default_factory=BsPathStd)


class SharedStd(msgspec.Struct, kw_only=True, gc=False):
    """Standard deviations of the two angles that all paths share."""

    bs_aod_rad: float | None = None
    ris_aoa_rad: float | None = None


class Estimate(msgspec.Struct, kw_only=True, gc=False):
    """One tensor's result, paths strongest first. What is not known is None, never NaN.

    `bs_paths` is empty where `bs_aod_rad` and `ris_aoa_rad` say all: in the paper's model, with one level BS path.
    """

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
    # New fields go last: between blocks, a record travels as an array.
    bs_paths: list[BsPathEstimate] = []
    unexplained_db: float | None = None
    reason: str | None = None
    relative: bool = False  # the receiver has its own clock: the common delay, Doppler and gain are not known
    expected_error_db: float | None = None  # of what the paths predict for new beams and patterns
    channel_error_db: float | None = None  # of the paths and the dense part together, through the beams that were used

    def to_paths(self) -> Paths:
        """The parameters as arrays, for `cascade_channel` and the error measures. What is not known is 0."""
        paths = Paths(
            bs_aod_rad=self.bs_aod_rad or 0.0,
            ris_aoa_rad=self.ris_aoa_rad or 0.0,
            ids=np.array([path.id for path in self.paths], np.int64),
            **_columns(self.paths, PATH_FIELDS),
        )
        return paths.with_bs_paths(BsPaths(**_columns(self.bs_paths, BS_PATH_FIELDS))) if self.bs_paths else paths


class PathCovariance(NamedTuple):
    """The joint covariance of a record's values, in their own units. What was held fixed has no row.

    A row is named by its list in the record, its place there, and its field: `("paths", 0, "delay_s")`, or
    `("bs_paths", 0, "bs_aod_rad")`. A gain has the two rows `gain_re` and `gain_im`.
    """

    names: tuple[tuple[str, int, str], ...]
    matrix: np.ndarray


def _columns(records: list[Any], names: tuple[str, ...]) -> dict[str, Any]:
    columns = {name: np.array([getattr(each, name) or 0.0 for each in records]) for name in names if name != "gain"}
    return columns | {"gain": np.array([complex(each.gain[0], each.gain[1] or 0.0) for each in records], complex)}


def _fields(paths: Paths | BsPaths, index: int, names: tuple[str, ...]) -> dict[str, Any]:
    values = {name: getattr(paths, name).item(index) for name in names}
    return values | {"gain": (values["gain"].real, values["gain"].imag)}


def path_records(paths: Paths) -> list[PathEstimate]:
    """The paths as records without error bars, strongest first."""
    order = np.argsort(-np.abs(paths.gain), kind="stable").tolist()
    return [PathEstimate(id=paths.ids.item(i), **_fields(paths, i, PATH_FIELDS)) for i in order]


def bs_path_records(paths: Paths) -> list[BsPathEstimate]:
    """The BS's paths as records without error bars."""
    bs_paths = paths.bs_paths
    return [BsPathEstimate(**_fields(bs_paths, i, BS_PATH_FIELDS)) for i in range(len(bs_paths))]
