"""The subframes that a calibration learns from, out of files, opened captures or arrays."""

import math
import os
from collections.abc import Iterable
from typing import NamedTuple, TypeGuard

import numpy as np

from risflow.errors import InputError
from risflow.estimation.base import Estimator
from risflow.formats.captures import Capture, open_capture
from risflow.inputs.naming import naming
from risflow.model.gains import MATRIX_OF
from risflow.model.link import LinkSetup
from risflow.model.redraw import redrawn

Given = str | os.PathLike[str] | Capture | tuple[np.ndarray, LinkSetup]

MAX_ELEMENTS = 4608  # of the three arrays together: a panel of 64 by 64, and 512 antennas

_MAX_HELD_VALUES = 2**27  # a gigabyte in single precision


class Received(NamedTuple):
    """One tensor with its own set-up, and the name of where it came from."""

    name: str
    y: np.ndarray
    link: LinkSetup
    missing: np.ndarray | None = None


def gather(captures: Iterable[Given], estimator: Estimator, most: int, link: str | None) -> list[Received]:
    """At most so many subframes, spread evenly over all. Every capture is checked before the first is read.

    `link` is the file of the set-up, for recordings that have none.
    """
    sources = [_opened(given, f"captures[{index}]", estimator, link) for index, given in enumerate(captures)]
    if not sources:
        raise InputError("captures: expected at least one")
    first_name, first_source = sources[0]
    for name, source in sources:
        with naming(name):
            _check_elements(source.link, first_name, first_source.link)
            if source.link.frequencies_hz is not None:
                raise InputError("frequencies_hz: a calibration needs frequencies that rise evenly")
            estimator.check(source.link)
    counts = [len(source) if isinstance(source, Capture) else 1 for _, source in sources]
    largest = max(math.prod(source.link.tensor_shape) for _, source in sources)
    wanted = np.linspace(0, sum(counts) - 1, min(sum(counts), most, _MAX_HELD_VALUES // largest)).round().astype(int)
    chosen = []
    for (name, source), first, count in zip(sources, np.cumsum([0, *counts]).tolist(), counts, strict=False):
        if not (places := {at - first for at in wanted.tolist() if first <= at < first + count}):
            continue
        if isinstance(source, Received):
            chosen.append(source)
            continue
        chosen += [
            Received(name, each.y, redrawn(source.link, each.number), each.missing)
            for place, each in enumerate(source.subframes())
            if place in places
        ]
    return chosen


def is_pair(given: object) -> TypeGuard[tuple[np.ndarray, LinkSetup]]:
    """Whether this is one tensor with its set-up."""
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], LinkSetup)


def _opened(given: Given, name: str, estimator: Estimator, link: str | None) -> tuple[str, Capture | Received]:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given), open_capture(os.fspath(given), link=link, settings=estimator.settings)
    if isinstance(given, Capture):
        return name, given
    if is_pair(given):
        if given[1].redraw_seed is not None:
            raise InputError(f"{name}: this link changes with the subframe; give redrawn(link, subframe)")
        return name, Received(name, *given)
    raise InputError(f"{name}: expected a file's name, a Capture, or a pair (y, link), got {type(given).__name__}")


def _check_elements(link: LinkSetup, first_name: str, first: LinkSetup) -> None:
    counts, expected = ([len(getattr(each, name)) for name in MATRIX_OF.values()] for each in (link, first))
    if counts != expected:
        raise InputError(
            f"Xi, F, W: expected {expected} rows as in {first_name}, got {counts}; "
            "all captures of a calibration come from the same hardware"
        )
    if sum(counts) > MAX_ELEMENTS:
        raise InputError(f"Xi, F, W: {sum(counts)} elements are past the limit of {MAX_ELEMENTS} for a calibration")
