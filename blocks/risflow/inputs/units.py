"""Lengths and frequencies as people type them, with a unit or in the SI one."""

import math
import re

from risflow.errors import InputError

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "inch": 0.0254}


def unit_in(title: str, units: dict[str, float]) -> float | None:
    """The size of the last of these units that stands as a word in a column's title."""
    return next((units[word] for word in reversed(re.findall("[a-z]+", title.lower())) if word in units), None)


def quantity(text: str, units: dict[str, float], key: str) -> float:
    """A number above 0, such as `0.043` or `43mm`."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([a-z]*)\s*", text.lower())
    if not (found and found[2] in {"", *units} and 0 < (value := float(found[1]) * units.get(found[2], 1)) < math.inf):
        raise InputError(f"{key}: expected a number above 0, with any of the units {', '.join(units)}; got {text!r}")
    return value
