"""The places of a RIS's cells in metres, from a panel's size and pitch or from a CSV file."""

import os
import re

import numpy as np

from risflow.errors import InputError
from risflow.formats.number_table import parse_number_table, read_text_of
from risflow.formats.stored import blaming
from risflow.inputs import limits
from risflow.inputs.units import METRES, quantity, unit_in


def panel_size(text: str) -> tuple[int, int]:
    """The columns and rows in `16x10`."""
    found = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[x×*]\s*([1-9]\d{0,5})\s*", text.lower())
    if not found or int(found[1]) * int(found[2]) > limits.MAX_AXIS_LENGTH:
        raise InputError(
            f"--panel: expected COLUMNSxROWS, such as 16x10, of at most {limits.MAX_AXIS_LENGTH} cells; got {text!r}"
        )
    return int(found[1]), int(found[2])


def panel_places_m(size: str, pitch: str, *, by_columns: bool = False) -> np.ndarray:
    """Upright in the x-z plane and facing −y. Seen from the front, the cells count from the top left, row by row."""
    columns, rows = panel_size(size)
    first, _, second = pitch.lower().partition("x")
    unit = "" if first.strip()[-1:].isalpha() else re.sub(r".*[\d. ]", "", second)  # as in 20x13mm
    across_m, down_m = (quantity(each, METRES, "--pitch") for each in (first + unit, second or first))
    x, z = np.meshgrid(across_m * (np.arange(columns) - (columns - 1) / 2), down_m * ((rows - 1) / 2 - np.arange(rows)))
    return np.column_stack([each.ravel("F" if by_columns else "C") for each in (x, 0 * x, z)])


def read_places_m(path: str | os.PathLike[str]) -> np.ndarray:
    """One row a cell, with x, y and z. Two columns are across and up on an upright panel."""
    text = read_text_of(path)
    with blaming(os.fspath(path)):
        columns, lines = parse_number_table(text)
        axes = [[each for each in columns if axis in each.name.split("_")] for axis in "xyz"]
        counter = next((each for each in columns if each.is_counter or each.name in ("cell", "element")), None)
        if counter is None and len(columns) > 2 and columns[0].counts and not any(axes):
            counter = columns[0]
        kept = [each for found in axes for each in found] or [each for each in columns if each is not counter]
        if len(kept) not in (2, 3) or max(map(len, axes)) > 1 or any(np.iscomplexobj(each.values) for each in kept):
            raise InputError(f"expected one column each of x, y and z, or of x and z; got {len(kept)} such columns")
        if any("wavelength" in each.name or "lambda" in each.name for each in kept):
            raise InputError("expected lengths in m, cm or mm, and not in wavelengths")
        places_m = np.column_stack([each.values * (unit_in(each.title, METRES) or 1.0) for each in kept])
        if not (is_whole := np.isfinite(places_m.sum(axis=1) + (counter.values if counter else 0))).all():
            raise InputError(f"line {lines[int(np.argmin(is_whole))]}: expected a number, but it is empty")
        if len(np.unique(places_m, axis=0)) < len(places_m):
            raise InputError("two cells have the same place")
        places_m = places_m if counter is None else places_m[np.argsort(counter.values, kind="stable")]
        return places_m if len(kept) == 3 else np.insert(places_m, 1, 0.0, axis=1)
