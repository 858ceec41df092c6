"""The parameters of the estimators, declared once for notebooks, flowgraphs, `estimate` and studies."""

import math
import os
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from risflow.errors import InputError, warn
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import Live
from risflow.model import ranges
from risflow.model.gains import ElementGains
from risflow.model.gains_file import read_gains, read_response
from risflow.model.link import LinkSetup
from risflow.model.plausible import doubt_settings
from risflow.model.ranges import Range, Unset
from risflow.model.response import BandResponse

# Users type π as 3.1416 or 3.15, and mean it.
ROUNDING_RAD = 0.02


class EstimatorSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A method ignores the tuning parameters of the others."""

    method: Annotated[
        str, Meta(description="ml, dlr4dtd, 4dstdce, cp-als-qr, ls, lmmse, omp, or your own module:Class")
    ] = "ml"
    paths: Annotated[
        Annotated[int, Meta(ge=1, le=limits.MAX_PATHS)] | Literal["auto"],
        Meta(description="How many paths to fit, or auto"),
    ] = "auto"
    max_paths: Annotated[int, Meta(ge=1, le=limits.MAX_PATHS, description="The most that auto may find")] = 16
    false_alarm_rate: Annotated[
        float, Meta(gt=0, lt=1, description="ml, omp: chance that auto takes noise for a path, a subframe")
    ] = 1e-3
    track: Annotated[bool, Meta(description="ml, dlr4dtd, 4dstdce: carry state from subframe to subframe")] = False
    track_agility: Live[
        Annotated[
            float, Meta(gt=0, le=1e3, description="ml: how sharply tracked paths may change; 1 suits a road vehicle")
        ]
    ] = 1.0
    ris_aoa_rad: Annotated[
        float | None, Meta(description="Surveyed direction of the BS at the RIS; unset, it is estimated")
    ] = None
    max_elevation_rad: Annotated[
        float, Meta(ge=0, le=math.pi / 2 + ROUNDING_RAD, description="Above 0, each path's elevation is estimated")
    ] = 0.0
    bs_aod_range_rad: Annotated[
        Range, Meta(description="Where to look for bs_aod_rad; unset, first here, then all round")
    ] = Unset(ranges.BS_AOD_RANGE_RAD)
    ris_aoa_range_rad: Annotated[
        Range, Meta(description="Where to look for ris_aoa_rad; unset, first here, then all round")
    ] = Unset(ranges.RIS_AOA_RANGE_RAD)
    ris_aod_range_rad: Annotated[
        Range, Meta(description="Where to look for ris_aod_rad; unset, first here, then all round")
    ] = Unset(ranges.RIS_AOD_RANGE_RAD)
    ms_aoa_range_rad: Annotated[Range, Meta(description="Where to look for ms_aoa_rad")] = Unset(
        ranges.MS_AOA_RANGE_RAD
    )
    delay_range_s: Annotated[
        Range | None, Meta(description="Where to look for delay_s; unset, from 0 to where delay wraps")
    ] = None
    doppler_range_hz: Annotated[
        Range | None,
        Meta(
            description="Where to look for doppler_hz; unset, to the slots' alias limit, which a physical link may pass"
        ),
    ] = None
    physical: Annotated[
        Literal[0, 1] | bool | None,
        Meta(description="The model to fit, in place of the one that the link set-up names"),
    ] = None
    ris_aoa_elevation_rad: Annotated[
        Annotated[float, Meta(ge=-math.pi / 2, le=math.pi / 2)] | None,
        Meta(description="Surveyed elevation of the BS at the RIS; unset, level"),
    ] = None
    bs_distance_m: Annotated[
        Annotated[float, Meta(ge=1e-3)] | None,
        Meta(description="Surveyed distance of the BS from the RIS; unset, a physical link estimates it"),
    ] = None
    ris_aoa_std_rad: Annotated[
        float, Meta(ge=0, le=1, description="ml: standard deviation of the surveyed ris_aoa_rad")
    ] = 0.0
    ris_aoa_elevation_std_rad: Annotated[
        float, Meta(ge=0, le=1, description="ml: standard deviation of the surveyed ris_aoa_elevation_rad")
    ] = 0.0
    bs_distance_std_m: Annotated[
        float, Meta(ge=0, le=1e6, description="ml: standard deviation of the surveyed bs_distance_m")
    ] = 0.0
    min_distance_m: Annotated[
        float, Meta(ge=1e-3, description="On a physical link, the nearest source that is sought")
    ] = 5.0
    max_bs_paths: Annotated[
        int, Meta(ge=1, le=limits.MAX_BS_PATHS, description="ml: the most paths from the BS to the RIS")
    ] = 1
    direct_paths: Annotated[
        bool, Meta(description="ml: some signal does not pass the RIS; it is removed, a still background included")
    ] = False
    max_error_db: Live[
        Annotated[float, Meta(ge=-200, le=20, description="ok promises an expected NMSE on the pilots below this")]
    ] = -15.0
    calibration: Annotated[str | None, Meta(description="A file of element gains from `risflow calibrate`")] = None
    hermitian_combiner: Annotated[bool, Meta(description="W was saved for Wᴴy, and not for Wᵀy")] = False
    options: Annotated[
        dict[str, bool | int | float | str], Meta(description="Passed on untouched, for your own method")
    ] = {}
    # The paper's methods
    search_peaks: Annotated[
        int, Meta(ge=1, le=1000, description="Paper's methods: the most grid peaks that a search polishes")
    ] = 8
    jacobi_anger_tolerance: Annotated[
        float, Meta(ge=1e-15, le=0.1, description="Paper's methods: the ring's expansion ends at terms of this size")
    ] = 1e-6
    smoothing_slots: Annotated[int, Meta(ge=2, description="4dstdce, dlr4dtd: K₄, slots in a smoothing window")] = 4
    mu1: Annotated[float, Meta(ge=0, le=1e6, description="dlr4dtd: μ₁, weight of the structured CP term")] = 1.0
    mu2: Annotated[
        float, Meta(gt=0, le=1e12, description="dlr4dtd: μ₂, weight of the sparse term, in noise standard deviations")
    ] = 8.0
    gamma: Annotated[float, Meta(ge=1e-6, le=1e6, description="dlr4dtd: γ, the ADMM's penalty")] = 1.5
    max_iterations: Annotated[int, Meta(ge=1, description="dlr4dtd: the most ADMM iterations")] = 300
    tolerance: Annotated[float, Meta(ge=0, le=1, description="dlr4dtd: stop at relative changes this small")] = 1e-3
    hooi_sweeps: Annotated[int, Meta(ge=1, description="dlr4dtd: HOOI sweeps an iteration")] = 1
    als_sweeps: Annotated[int, Meta(ge=1, description="cp-als-qr: the most sweeps")] = 300
    als_tolerance: Annotated[
        float, Meta(ge=0, le=1, description="cp-als-qr: stop when a sweep takes less than this share of the residual")
    ] = 1e-8
    # The baselines
    noise_variance: Annotated[
        Annotated[float, Meta(ge=0, le=1e300)] | None,
        Meta(description="ls, lmmse, omp: σ² per antenna; unset, estimated"),
    ] = None
    omp_oversampling: Annotated[int, Meta(ge=1, le=16, description="omp: grid points to a beam's width")] = 4
    omp_atoms: Annotated[int, Meta(ge=1, le=4096, description="omp: the most atoms; it bounds the time")] = 128

    def __post_init__(self) -> None:
        for name in EstimatorSettings.__struct_fields__:
            bounds = getattr(self, name)
            if "_range_" not in name or bounds is None:
                continue
            if len(bounds) != 2 or not -math.inf < bounds[0] <= bounds[1] < math.inf:
                raise InputError(
                    f"{name}: expected [low, high] with low below high, or equal to it, got {list(bounds)}"
                )
            if name.endswith("_rad") and bounds[1] - bounds[0] > 2 * math.pi + ROUNDING_RAD:
                raise InputError(f"{name}: {list(bounds)} is more than a full circle; angles are in radians")
        for value, std in (("ris_aoa_rad", "ris_aoa_std_rad"), ("bs_distance_m", "bs_distance_std_m")):
            if getattr(self, std) and getattr(self, value) is None:
                raise InputError(f"{std}: this is the tolerance of {value}, which is not set")
        if self.doppler_range_hz is not None and max(map(abs, self.doppler_range_hz)) > 1e12:
            raise InputError(f"doppler_range_hz: {list(self.doppler_range_hz)} is past any carrier")

    def doubt_units(self, link: LinkSetup) -> None:
        """Warn of values that could be meant, but more likely are in another unit."""
        doubt_settings(self)
        lines = {"bs_aod_range_rad": link.bs_positions_wavelengths, "ms_aoa_range_rad": link.ms_positions_wavelengths}
        for name, positions in lines.items():
            low, high = getattr(self, name)
            if positions is None and -math.pi + ROUNDING_RAD < low < -0.1 and high < math.pi - ROUNDING_RAD:
                warn(f"{name}: a line's angles run from 0 to π, from its axis, not from broadside; got {[low, high]}")
        if self.doppler_range_hz is not None and 0 < max(map(abs, self.doppler_range_hz)) < link.doppler_limit_hz / 300:
            warn(f"doppler_range_hz: {list(self.doppler_range_hz)} is very narrow in hertz; is it in kHz?")

    def delay_bounds_s(self, link: LinkSetup) -> Range:
        """The delay range, cut to one wrap of this link."""
        low, high = self.delay_range_s or (-link.delay_limit_s / 4 if link.relative else 0.0, math.inf)
        return float(low), float(min(high, low + link.delay_limit_s))

    def doppler_bounds_hz(self, link: LinkSetup) -> Range:
        """The Doppler range; in the paper's model cut to one wrap. A sweep, with one symbol a pattern, has none."""
        limit_hz = link.doppler_limit_hz if link.slots * link.symbols > 1 else 0.0
        limit_hz *= 2 if link.relative and link.physical else 1  # such a receiver takes the mean Doppler out
        low, high = self.doppler_range_hz or (-limit_hz, limit_hz)
        spare = 0.0 if link.physical else max(high - low - 2 * link.doppler_limit_hz, 0.0) / 2
        return float(low + spare), float(high - spare)

    def widened(self, link: LinkSetup, *, at_bs: bool = True) -> "EstimatorSettings | None":
        """For a `corrected` link, with the whole in place of each range that is unset; None if there is none.
        Without `at_bs`, the range at the BS does not count."""
        circle = (-math.pi, math.pi)
        wholes = {
            "bs_aod_range_rad": (0.0, math.pi) if link.bs_positions_wavelengths is None else circle,
            "ms_aoa_range_rad": None if link.ms_positions_wavelengths is None else circle,
            "ris_aoa_range_rad": circle if self.ris_aoa_rad is None or self.max_bs_paths > 1 else None,
            "ris_aod_range_rad": circle,
        }
        if len(link.precoder) == 1 or not at_bs:
            del wholes["bs_aod_range_rad"]
        changes = {name: whole for name, whole in wholes.items() if whole and isinstance(getattr(self, name), Unset)}
        as_corrected = {"physical": None, "calibration": None, "hermitian_combiner": False}
        return msgspec.structs.replace(self, **changes, **as_corrected) if changes else None

    def corrected(self, link: LinkSetup) -> LinkSetup:
        """The link set-up as these settings take it to be."""
        if self.physical not in (None, link.physical):
            link = replace(link, physical=int(self.physical or 0))
        if self.hermitian_combiner:
            link = replace(link, combiner=link.combiner.conj())
        if self.calibration is None:
            return link
        gains, response = _calibration_in(self.calibration)
        with prefixed(f"calibration: {self.calibration}"):
            if response is not None:
                response.check(link)
            return gains.applied_to(link)

    def calibrated_response(self) -> BandResponse | None:
        """That of the receiver, if the calibration has one."""
        return None if self.calibration is None else _calibration_in(self.calibration)[1]


def _calibration_in(path: str) -> tuple[ElementGains, BandResponse | None]:
    name = os.path.expanduser(path)
    return _read(path, os.stat(name).st_mtime_ns if os.path.exists(name) else 0)


@lru_cache(maxsize=4)
def _read(path: str, modified_ns: int) -> tuple[ElementGains, BandResponse | None]:
    with prefixed("calibration"):
        return read_gains(path), read_response(path)


def cosine_bounds(range_rad: Range) -> Range:
    """The least and the greatest cosine within a range of angles: all that a line array sees of it."""
    low, high = range_rad
    ends = math.cos(low), math.cos(high)

    def holds(angle_rad: float) -> bool:
        return low + (angle_rad - low) % (2 * math.pi) <= high

    return -1.0 if holds(math.pi) else min(ends), 1.0 if holds(0.0) else max(ends)
