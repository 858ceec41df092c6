"""What an instrument has read for each pattern, in one file or in many."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.formats.number_table import read_text_of
from risflow.formats.reading_table import parse_reading_table
from risflow.formats.stored import blaming
from risflow.formats.touchstone import is_touchstone, parse_touchstone


class Readings(NamedTuple):
    """Complex samples, or real strengths in dBm."""

    values: np.ndarray  # (patterns, K); NaN where one is missing
    frequencies_hz: np.ndarray | None  # (K,)


def in_natural_order(names: Sequence[str]) -> list[str]:
    """2 before 10, where the names differ only in their numbers. Others stay as they were given."""
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1:
        return list(names)
    return sorted(names, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])


def read_readings(names: Sequence[str], parameter: str | None = None, form: str | None = None) -> Readings:
    """Those of all files, end to end.

    Args:
        names: Touchstone or CSV files, in the order of the patterns.
        parameter: The S-parameter, or a word in the titles of the columns to take.
        form: What untitled columns hold; one of `complex_columns.FORMS`.
    """
    found: list[Readings] = []
    for name in names:
        text = read_text_of(name)
        with blaming(name):
            if is_touchstone(name):
                found.append(Readings(*parse_touchstone(text, os.path.basename(name), parameter)))
            else:
                found.append(Readings(*parse_reading_table(text, parameter, form)))
            _check_alike(found[-1], found[0], names[0])
    return Readings(np.concatenate([each.values for each in found]), found[0].frequencies_hz)


def _check_alike(own: Readings, first: Readings, first_name: str) -> None:
    if np.iscomplexobj(own.values) != np.iscomplexobj(first.values):
        raise InputError(f"of this file and {first_name}, one holds strengths and the other complex values")
    if own.values.shape[1] != first.values.shape[1]:
        raise InputError(f"it has {own.values.shape[1]} frequencies, and {first_name} has {first.values.shape[1]}")
    own_hz, first_hz = (0.0 if each.frequencies_hz is None else each.frequencies_hz for each in (own, first))
    if not np.allclose(own_hz, first_hz, rtol=1e-7):
        raise InputError(f"its frequencies differ from those of {first_name}; expected the same for all patterns")
