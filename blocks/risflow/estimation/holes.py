"""Samples that are missing, for every method: marked by the user, masked, or all zero along a row."""

from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from risflow.errors import InputError, warn
from risflow.model.link import LinkSetup

AXES = ("symbol", "stream", "pattern", "pilot", "slot")


class Rows(NamedTuple):
    """The indices, from 0, of the rows along each axis that are wholly missing."""

    symbols: tuple[int, ...] = ()
    streams: tuple[int, ...] = ()
    patterns: tuple[int, ...] = ()
    pilots: tuple[int, ...] = ()
    slots: tuple[int, ...] = ()

    def mask(self, link: LinkSetup) -> np.ndarray:
        """True on all of them, in the tensor's shape."""
        mask = np.zeros(five_axes(link), bool)
        for axis, indices in enumerate(self):
            np.moveaxis(mask, axis, 0)[list(indices)] = True
        return mask.reshape(link.tensor_shape)

    def silenced(self, link: LinkSetup) -> LinkSetup:
        """The link on which these symbols, streams and patterns carry nothing."""
        matrices = {"pilot_symbols": self.symbols, "combiner": self.streams, "ris_patterns": self.patterns}
        changed = {name: getattr(link, name).copy() for name, indices in matrices.items() if indices}
        for name, matrix in changed.items():
            matrix[:, list(matrices[name])] = 0
        return replace(link, **changed) if changed else link


NO_ROWS = Rows()


def five_axes(link: LinkSetup) -> tuple[int, int, int, int, int]:
    """The tensor's shape with the symbols and the streams apart."""
    return link.symbols, link.streams, link.half_slots, link.pilots, link.slots


def whole_rows(missing: np.ndarray, link: LinkSetup) -> Rows:
    """Those in which every sample is missing."""
    mask = missing.reshape(five_axes(link))
    front = np.asarray(mask.reshape(*mask.shape[:3], -1).all(axis=3))
    plane = np.asarray(mask.reshape(-1, *mask.shape[3:]).all(axis=0))
    rows = [
        front.all(axis=(1, 2)),
        front.all(axis=(0, 2)),
        front.all(axis=(0, 1)),
        plane.all(axis=1),
        plane.all(axis=0),
    ]
    return Rows(*(tuple(np.flatnonzero(each).tolist()) for each in rows))


def longest_run(missing: tuple[int, ...], length: int) -> range:
    """Of the indices below `length` that are not missing."""
    return max((range(a + 1, b) for a, b in pairwise((-1, *missing, length))), key=len)


def missing_samples(y: np.ndarray, link: LinkSetup, given: Any, masked: Any = np.ma.nomask) -> np.ndarray | None:
    """All that is missing of the tensor `y`, as one mask of its shape; None if nothing is.

    A receiver's noise is never exactly zero along a whole row, so such a row counts as missing, with a warning.
    """
    missing = None if masked is np.ma.nomask else masked
    if given is not None:
        given = np.asarray(given)
        if given.dtype.kind not in "biuf" or (given.dtype.kind != "b" and not np.isin(given, (0, 1)).all()):
            raise InputError(f"missing: expected True and False, or 1 and 0, got other values of type {given.dtype}")
        try:
            given = np.broadcast_to(given.astype(bool, copy=False), y.shape)
        except ValueError:
            raise InputError(
                f"missing: expected a shape that broadcasts to that of Y, {y.shape}, got {given.shape}"
            ) from None
        missing = given if missing is None else missing | given
    if np.count_nonzero(probed := y.take(_probes(y.shape, link.streams))) < len(probed):
        zero = y == 0
        rows = whole_rows(zero if missing is None else zero | missing, link)
        known = NO_ROWS if missing is None else whole_rows(missing, link)
        # A row that the link itself leaves empty is no surprise.
        empty = [
            np.flatnonzero(~each.any(axis=0)).tolist()
            for each in (link.pilot_symbols, link.combiner, link.ris_patterns)
        ]
        new = Rows(*(tuple(sorted({*a} - {*b, *c})) for a, b, c in zip(rows, known, [*empty, (), ()], strict=True)))
        if any(new) and not zero.all():
            parts = [
                f"{axis}{'s' * (len(each) > 1)} {_listed(each)}" for axis, each in zip(AXES, new, strict=True) if each
            ]
            warn(f"Y: all zero at {' and '.join(parts)} (counted from 1); taken as missing")
            missing = new.mask(link) if missing is None else missing | new.mask(link)
    return missing if missing is not None and missing.any() else None


def with_bad_points(y: np.ndarray, missing: np.ndarray | None) -> np.ndarray | None:
    """The mask, and with a warning any other samples that are NaN or infinite."""
    bad = ~np.isfinite(y) if missing is None else ~np.isfinite(y) & ~missing
    if not bad.any():
        return missing
    warn("Y: some samples are NaN or infinite; taken as missing")
    return bad if missing is None else missing | bad


@lru_cache(maxsize=8)
def _probes(tensor_shape: tuple[int, ...], streams: int) -> np.ndarray:
    """A diagonal that meets every row of every axis: if none of these samples is zero, no row is."""
    shape = tensor_shape[0] // streams, streams, *tensor_shape[1:]
    return np.ravel_multi_index(tuple(np.arange(max(shape)) % length for length in shape), shape)


def _listed(indices: tuple[int, ...]) -> str:
    return ", ".join(str(index + 1) for index in indices[:8]) + ", …" * (len(indices) > 8)
