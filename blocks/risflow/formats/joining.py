"""All subframes of all captures as one measurement of a channel that holds still."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from risflow.errors import InputError, about, hushed, warn
from risflow.estimation.holes import five_axes, missing_samples, with_bad_points
from risflow.estimation.measurement import Folder, Measurement, holds_still
from risflow.estimation.settings import EstimatorSettings
from risflow.formats.captures import Capture
from risflow.formats.stored import Subframe, Sweeps
from risflow.formats.sweep_keys import POWER_KEY, check_changing
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.model.channel import along
from risflow.model.link import LinkSetup
from risflow.model.redraw import redrawn

_ROUNDING = 1e-5  # of values that were saved in single precision
_GRID = ("pilots", "slots", "carrier_hz", "scs_hz", "subcarriers", "pilot_stride", "pilot_offset", "physical")
_ARRAYS = {"ris": "Xi", "bs": "F", "ms": "W"}


class Piece(NamedTuple):
    """A capture, or one tensor, and what messages call it."""

    name: str
    link: LinkSetup
    length: int
    subframes: Iterable[Subframe]
    sweeps: Sweeps | None = None

    @property
    def power_dbm(self) -> np.ndarray | None:
        """The strengths that it has in place of subframes, (N_st, K)."""
        return None if self.sweeps is None else self.sweeps.power_dbm


class Strengths(NamedTuple):
    """A measurement without phases."""

    power_dbm: np.ndarray  # (N_st, K), with NaN where a reading is missing
    link: LinkSetup


def piece_of(name: str, capture: Capture) -> Piece:
    """It reads the file only when its subframes are asked for."""

    def subframes() -> Iterator[Subframe]:
        with capture:
            yield from capture.subframes()

    return Piece(os.fsdecode(name), capture.link, len(capture), subframes(), capture.sweeps)


def joined(pieces: list[Piece], settings: EstimatorSettings) -> tuple[Measurement | Strengths, LinkSetup]:
    """The measurement, in at most N_R + 1 patterns, and the set-up of its first subframe.

    It has the beams of the piece with the most patterns. Subframes with other beams are turned into those where that
    loses nothing, and else left out with a warning. A lone subframe through which a Doppler may run stays as it is.
    Strengths are set end to end.
    """
    first = redrawn(pieces[0].link, 0)
    for piece in pieces[1:]:
        _check_alike(piece, pieces[0])
    if (total := sum(piece.length * piece.link.half_slots for piece in pieces)) > limits.MAX_PATTERNS:
        raise InputError(f"{_names(pieces)}: Xi: {total} patterns in all are past the limit of {limits.MAX_PATTERNS}")
    if pieces[0].power_dbm is not None:
        return _end_to_end(pieces), first
    main = max(pieces, key=lambda each: each.link.half_slots * (each.length if each.link.redraw_seed is None else 1))
    elements = min(total, first.ris_cells + 1) * math.prod(main.link.tensor_shape) // main.link.half_slots
    if elements > limits.MAX_TENSOR_ELEMENTS:
        raise InputError(
            f"{main.name}: Y: {elements} elements when joined is past the limit of {limits.MAX_TENSOR_ELEMENTS}"
        )
    rows, beams, left_out = None, main.link, 0
    # The first subframe to be read sets the beams: a recording that is redrawn need not start at subframe 0.
    for piece in sorted(pieces, key=lambda each: each is not main):
        for number, _, y, missing in piece.subframes:
            link = redrawn(piece.link, number)
            rows, beams = (Folder(link), link) if rows is None else (rows, beams)
            with about(piece.name):
                missing = _missing(y, link, missing)
            if total == link.half_slots and not holds_still(settings.corrected(link), settings):
                return Measurement(y if missing is None else np.where(missing, 0, y), link, missing, total), first
            if (turned := _in_beams(y, missing, link, beams, settings.hermitian_combiner)) is None:
                left_out += link.half_slots
                continue
            rows.add(turned[0], link.ris_patterns, turned[1])
            if rows.values > limits.MAX_TENSOR_ELEMENTS:
                rows.fold()
    if left_out:
        warn(
            f"F, W, X: {left_out} of {total} patterns were measured through other beams than the first of {main.name}, "
            "and are left out; one measurement needs beams that see the same, so keep them while the patterns change"
        )
    if rows is None or not rows.patterns:
        raise InputError(f"{main.name}: Y: there is no sample that is not missing")
    return rows.measurement(), first


def _names(pieces: list[Piece]) -> str:
    return pieces[0].name + " and the other files" * (len(pieces) > 1)


def _end_to_end(pieces: list[Piece]) -> Strengths:
    power_dbm = np.concatenate([piece.power_dbm for piece in pieces if piece.power_dbm is not None])
    with prefixed(_names(pieces)):
        check_changing(power_dbm, POWER_KEY)
        with hushed():
            link = replace(pieces[0].link, ris_patterns=np.hstack([piece.link.ris_patterns for piece in pieces]))
    return Strengths(power_dbm, link)


def _check_alike(piece: Piece, first: Piece) -> None:
    def refuse(key: str, what: str) -> InputError:
        return InputError(f"{piece.name}: {key}: {what}; one measurement has one set of arrays and one grid")

    if (piece.power_dbm is None) != (first.power_dbm is None):
        strengths, samples = (first, piece) if piece.power_dbm is None else (piece, first)
        raise InputError(
            f"{strengths.name}: power_dbm: it holds strengths, and {samples.name} holds samples (Y); one measurement "
            "has one kind, so leave one out, or turn the samples into strengths"
        )
    for end, matrix in _ARRAYS.items():
        own, other = (getattr(each.link, f"{end}_array").positions for each in (piece, first))
        if len(own) != len(other):
            raise refuse(matrix, f"{len(own)} rows, and {first.name} has {len(other)}")
    keys = (*_GRID, "slot_period_s") if first.link.slots > 1 and not first.link.physical else _GRID
    for key in keys:
        own, other = getattr(piece.link, key), getattr(first.link, key)
        # Unless it is given, a slot's period follows the count of its patterns.
        if key == "slot_period_s" and piece.link.half_slots != first.link.half_slots:
            continue
        if not math.isclose(own, other, rel_tol=float(np.finfo(np.float32).eps)):
            raise refuse(key, f"{own:.10g}, and {first.name} has {other:.10g}")
    gaps_hz = piece.link.pilot_frequencies_hz - first.link.pilot_frequencies_hz
    if np.abs(gaps_hz).max() > np.finfo(np.float32).eps * 2 * first.link.carrier_hz:
        raise refuse("frequencies_hz", f"they differ from those of {first.name}, or stand in another order")
    for end in _ARRAYS:
        own, other = (getattr(each.link, f"{end}_array").positions for each in (piece, first))
        if np.abs(own - other).max() > _ROUNDING * max(np.abs(other).max(), 1):
            raise refuse(f"{end}_positions_wavelengths", f"the elements lie elsewhere than in {first.name}")


def _missing(y: np.ndarray, link: LinkSetup, given: Any) -> np.ndarray | None:
    """One bad point must not cost the whole measurement."""
    missing = missing_samples(y, link, given)
    if not y.any():
        warn("Y: a subframe is all zero; taken as missing")
        return np.ones(y.shape, bool)
    return with_bad_points(y, missing)


def _in_beams(
    y: np.ndarray, missing: np.ndarray | None, link: LinkSetup, beams: LinkSetup, hermitian_combiner: bool
) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The samples as the other beams would have had them, noise included; None if they do not tell."""
    sent, wanted = ((each.precoder @ each.pilot_symbols).T for each in (link, beams))
    combined, combining = ((each.combiner.conj() if hermitian_combiner else each.combiner).T for each in (link, beams))
    if sent.shape != wanted.shape or combined.shape != combining.shape:
        return None
    if _is_close(sent, wanted) and _is_close(combined, combining):
        return y, missing
    # The noise is the antennas', so any mixing of the streams keeps it. That of the symbols must be unitary.
    left, _, right = np.linalg.svd(wanted @ sent.conj().T)
    over_symbols, over_streams = left @ right, combining @ np.linalg.pinv(combined)
    if not (_is_close(over_symbols @ sent, wanted) and _is_close(over_streams @ combined, combining)):
        return None
    shape = five_axes(link)
    if missing is not None:
        y = np.where(missing, 0, y)
        missing = np.broadcast_to(missing.reshape(shape).any(axis=(0, 1)), shape).reshape(y.shape)
    return along(over_streams, along(over_symbols, y.reshape(shape), 0), 1).reshape(y.shape), missing


def _is_close(matrix: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.norm(matrix - other) <= _ROUNDING * np.linalg.norm(other))
