"""Columns that hold the parts of complex numbers, told by their titles."""

import re

import numpy as np

from risflow.errors import InputError
from risflow.formats.number_table import Column

# The first that fits counts, so a phase is no level, and a magnitude in dB no plain one.
_ROLES = {
    "re": r"re|real|i",
    "im": r"im|imag|imaginary|q",
    "rad": r"rad|radians?",
    "deg": r"deg|degrees?|phase|ang|angle|arg",
    "watts": r"[mun]?w|watts?",
    "db": r"dbm?|logmag|rssi?|rsrp",
    "mag": r"mag|magnitude|abs|amp|amplitude|linmag",
    "level": r"power|pwr|level|strength",
}
FORMS = {"dbm": ("db",), "re-im": ("re", "im"), "db-deg": ("db", "deg"), "mag-deg": ("mag", "deg")}
"""What untitled columns may be said to hold, in turn."""


def role_of(column: Column) -> str | None:
    """Which part of a value the column holds: re, im, rad, deg, watts, db, mag or level."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", column.title).lower())
    words += ["deg"] * ("°" in column.title)
    return next((role for role, names in _ROLES.items() if any(re.fullmatch(names, word) for word in words)), None)


def complex_values(columns: list[Column], form: str | None = None) -> tuple[np.ndarray, list[Column]]:
    """The values, one column of them for each pair of parts, and the first column of each pair.

    Levels without a phase stay real, in dB. If some columns have a role, those without one are left out.
    """
    if any(np.iscomplexobj(each.values) for each in columns):
        whole = [each for each in columns if np.iscomplexobj(each.values) or not each.title or not each.values.any()]
        return np.column_stack([each.values for each in whole]), whole
    roles = [role_of(each) for each in columns]
    if form is not None:
        if len(columns) % len(FORMS[form]):
            raise InputError(f"--values {form}: expected the columns in pairs, got {len(columns)} of them")
        roles = [*FORMS[form]] * (len(columns) // len(FORMS[form]))
    parts: dict[str | None, list[Column]] = {}
    for role, column in zip(roles, columns, strict=True):
        parts.setdefault(role, []).append(column)
    values = {role: np.column_stack([each.values for each in part]) for role, part in parts.items()}

    def pair(first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
        if len(parts.get(first, ())) != len(parts.get(second, ())):
            counted = " and ".join(f"{len(parts.get(role, ()))} of {role}" for role in (first, second))
            raise InputError(f"expected columns in pairs, got {counted}")
        return values[first], values[second]

    if parts.keys() & {"re", "im"}:
        real, imaginary = pair("re", "im")
        return real + 1j * imaginary, parts["re"]
    size = next((role for role in ("db", "mag", "level") if role in parts), None)
    if size is not None and (turn := next((role for role in ("deg", "rad") if role in parts), None)):
        sizes, turns = pair(size, turn)
        if size == "mag" and (sizes < 0).any():
            raise InputError(
                f"{parts[size][0].title}: a magnitude is not negative; if it is in dB, say so in its title"
            )
        has_unit = form is not None or re.search("deg|°", parts[turn][0].title.lower())
        if turn == "deg" and not has_unit and 0 < np.nanmax(np.abs(turns)) < 2 * np.pi + 0.01:
            raise InputError(f"{parts[turn][0].title}: these may be degrees or radians; add deg or rad to the title")
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = sizes if size == "mag" else 10 ** (sizes / 20)
            return sizes * np.exp(1j * (turns if turn == "rad" else np.radians(turns))), parts[size]
    if size not in parts:
        raise InputError(f"{columns[0].title}: expected strengths in dBm, or both parts of complex values")
    return values[size], parts[size]
