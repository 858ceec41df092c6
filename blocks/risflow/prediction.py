"""From captures of one measurement to its record and its channel."""

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from risflow.calibration.subframes import Given, is_pair
from risflow.errors import InputError, hushed
from risflow.estimation.base import Estimator, WithoutPaths, record_of_measurement
from risflow.estimation.measurement import Measurement
from risflow.estimation.methods import BASELINES, estimator_for
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.captures import Capture, open_capture
from risflow.formats.joining import Piece, Strengths, joined, piece_of
from risflow.formats.stored import Subframe
from risflow.inputs import limits
from risflow.inputs.naming import naming
from risflow.inputs.parameters import convert
from risflow.model.channel import Channel
from risflow.model.link import LinkSetup
from risflow.model.record import Estimate


def estimate_channel(captures: Given | Iterable[Given], **settings: Any) -> Channel:
    """The channel that all subframes of all captures measure together, as `risflow predict` finds it.

    It needs no settings. It allows for a background, and does not seek what the captures cannot tell.

    Args:
        captures: One or several. Each is a file's name, an opened `Capture`, or a pair of a tensor (N_s·N_b, N_st, K,
            M) and its `LinkSetup`.
        settings: Any fields of `EstimatorSettings`, such as a survey.
    """
    checked = convert(settings, EstimatorSettings, "estimate_channel")
    return channel_in(pieces_of(captures, checked), checked, set(settings))


def pieces_of(captures: Given | Iterable[Given], settings: EstimatorSettings, link: str | None = None) -> list[Piece]:
    """Of one capture or several. `link` is the file of the set-up, for recordings that have none."""
    is_one = isinstance(captures, str | os.PathLike | Capture) or is_pair(captures)
    listed: list[Any] = [captures] if is_one else list(captures)  # type: ignore[arg-type]
    if not listed:
        raise InputError("captures: expected one or more")
    return [_piece(each, f"captures[{number}]", settings, link) for number, each in enumerate(listed)]


def _piece(given: Any, name: str, settings: EstimatorSettings, link_file: str | None) -> Piece:
    if isinstance(given, str | os.PathLike):
        return piece_of(os.fspath(given), open_capture(given, link=link_file, settings=settings))
    if isinstance(given, Capture):
        return piece_of(name, given)
    if not is_pair(given):
        raise InputError(f"{name}: expected a file, a Capture, or a tensor and its link; got {type(given).__name__}")
    y, link = np.asarray(given[0]), given[1]
    if y.shape != link.tensor_shape or y.dtype.kind not in "iufc":
        raise InputError(f"{name}: Y: expected numbers of shape {link.tensor_shape}, got {y.dtype} of shape {y.shape}")
    missing = np.ma.getmaskarray(given[0]) if np.ma.is_masked(given[0]) else None
    return Piece(name, link, 1, [Subframe(0, 0.0, y, missing)])


def record_of(pieces: list[Piece], settings: EstimatorSettings) -> Estimate:
    """One record for the whole measurement."""
    measurement, _ = joined(pieces, settings := _still(pieces, settings))
    estimator = _checked(settings, measurement, pieces[0].name)
    with naming(pieces[0].name):
        return _record(estimator, measurement)


def sweep_settings(link: LinkSetup, settings: EstimatorSettings, given: set[str]) -> EstimatorSettings:
    """Those with which `estimate` takes a laboratory's sweeps: the first that `channel_in` would try."""
    for choice in _choices(settings.corrected(link), settings)[0], {}:
        chosen = _with(settings, choice, given)
        with suppress(InputError), hushed():  # the wider grids may be too large, or the method know no background
            estimator_for(chosen).check(link)
            return chosen
    return settings


def _with(settings: EstimatorSettings, choice: dict[str, Any], given: set[str]) -> EstimatorSettings:
    """With a background and this choice, but for what the user has chosen."""
    changes = {key: value for key, value in ({"direct_paths": True} | choice).items() if key not in given}
    return msgspec.structs.replace(settings, **changes)


def _record(estimator: Estimator, measurement: Measurement | Strengths) -> Estimate:
    if isinstance(measurement, Strengths):
        return estimator.estimate_powers(*measurement)
    return record_of_measurement(estimator, measurement)


def channel_in(
    pieces: list[Piece], settings: EstimatorSettings, given: set[str], enough_db: float | None = None
) -> Channel:
    """The measurement's channel. `given` names the settings that the user has chosen; the others are chosen here.

    Between two single antennas no paths are sought if the dense part alone has an expected error below `enough_db`.
    """
    name, (measurement, first) = pieces[0].name, joined(pieces, settings := _still(pieces, settings))
    settings.doubt_units(first)
    link = settings.corrected(first)
    choices = [_with(settings, choice, given) for choice in _choices(link, settings)]
    if (
        enough_db is not None
        and settings.method not in BASELINES
        and isinstance(measurement, Measurement)
        and first.precoder.size * first.combiner.size == 1
    ):
        with naming(name), hushed():
            record = record_of_measurement(dense := WithoutPaths(choices[0]), measurement)
            if record.status == "poor_fit" and dense.last_channel().expected_error_db < enough_db:
                return msgspec.structs.replace(dense.last_channel(), link=link)
    channels: list[Channel] = []

    def is_settled_by(estimator: Estimator) -> bool:
        with naming(name):
            with hushed():  # advice on the paths: the channel does not hang on them
                record = _record(estimator, measurement)
            channels.append(estimator.last_channel())
        return record.status == "ok" or record.reason == "no_paths"

    for chosen in (each for number, each in enumerate(choices) if each not in choices[:number]):
        try:
            estimator = _checked(chosen, measurement, name)
        except InputError:  # the wider grids may be too large; any other cause is told below
            continue
        if is_settled_by(estimator):
            break
    if not channels:
        is_settled_by(_checked(_with(settings, {}, given), measurement, name))
    return msgspec.structs.replace(min(channels, key=lambda channel: channel.expected_error_db), link=link)


def _choices(link: LinkSetup, settings: EstimatorSettings) -> list[dict[str, Any]]:
    """Settings to try in turn, until the paths alone give the channel."""
    array, wide = link.ris_array, dict[str, Any](max_elevation_rad=math.pi / 2)
    if array.is_level:  # elevations cost it much and show little, so it first goes without
        return [{}, wide, {"max_bs_paths": 2}] if array.axis_rad is None else [{}]
    if array.axis_rad is not None:  # upright and flat: its two sides look alike, so take the BS's
        towards_rad = np.mean(settings.ris_aoa_range_rad) if settings.ris_aoa_rad is None else settings.ris_aoa_rad
        start_rad = array.axis_rad - math.pi * (math.sin(towards_rad - array.axis_rad) < 0)
        wide["ris_aod_range_rad"] = start_rad, start_rad + math.pi
    # Nearer than Fresnel's distance, a source is no longer a point with a curved wave.
    fresnel_m = 0.62 * (2 * array.radius_wavelengths) ** 1.5 * link.wavelength_m
    return [wide | {"min_distance_m": min(max(fresnel_m, link.wavelength_m), settings.min_distance_m)}]


def _still(pieces: list[Piece], settings: EstimatorSettings) -> EstimatorSettings:
    """A Doppler of 0 where none can be seen, unless its range is set.

    On a physical link it would run on through the patterns, which only those of one slot of a radio follow.
    """
    link = settings.corrected(pieces[0].link)
    is_one_slot = sum(piece.length for piece in pieces) == 1 and link.half_slots <= limits.MAX_SHORT_AXIS_LENGTH
    is_seen = is_one_slot and link.slots * link.symbols > 1 if link.physical else link.slots > 1
    if settings.doppler_range_hz is None and not is_seen:
        settings = msgspec.structs.replace(settings, doppler_range_hz=(0.0, 0.0))
    return msgspec.structs.replace(settings, track=False)


def _checked(settings: EstimatorSettings, measurement: Measurement | Strengths, name: str) -> Estimator:
    estimator = estimator_for(settings)
    with naming(name):
        estimator.check(measurement.link)
    return estimator
