"""What a laboratory's capture has in place of the usual keys: a table of readings, frequencies, and metres."""

import math
from typing import Any

import numpy as np

from risflow.errors import InputError, hushed, warn
from risflow.formats.capture_axes import Stack, joining_hint, padded
from risflow.formats.stored import Variable
from risflow.model.arrays import checked_positions
from risflow.model.link import POSITIONS, SPEED_OF_LIGHT_MPS, LinkSetup
from risflow.model.raster import checked_frequencies, grid_of, typical_step_hz
from risflow.model.steering import MOST_BITS

POWER_KEY, FREQUENCIES_KEY, METRES_KEY = "power_dbm", "frequencies_hz", "ris_positions_m"
STATES_KEY = "cell_states"
GRID_KEYS = ("carrier_hz", "scs_hz", "subcarriers", "pilot_stride", "pilot_offset")
VERSION = 1

_RIS_KEY = "ris_positions_wavelengths"
_MOST_DBM = 200.0
_SAME_STATE = 1e-3  # of the largest: a file may hold few digits


def table_key(variables: list[Variable]) -> str | None:
    """The key of the readings, if they are a table of patterns by pilots with no F, W and X."""
    names, tensors = {each.name for each in variables}, [each for each in variables if each.name.lower() == "y"]
    lowered = {name.lower() for name in names}
    has_beams = bool(names & {"F", "W", "X"}) or lowered >= {"f", "w", "x"}
    # A workspace may hold coordinates y beside the strengths.
    if POWER_KEY in lowered and "Y" not in names and all(each.real and len(each.shape) < 3 for each in tensors):
        return POWER_KEY
    is_table = tensors and all(len(each.shape) <= 2 for each in tensors)
    return "Y" if is_table and not has_beams else None


def table_stack(table: Variable, patterns: int) -> Stack:
    """(N_st, K) as one subframe. A vector, either way up, has one pilot."""
    shape = padded(table.shape, 2)
    shape = shape[::-1] if shape == (1, patterns) else shape
    if len(shape) != 2 or 0 in shape or shape[0] != patterns:
        hint = joining_hint(table) if len(shape) > 2 else "; transpose it" * (shape[1] == patterns)
        raise InputError(
            f"{table.label}: expected shape ({patterns}, K), a row of readings for each of the {patterns} patterns "
            f"(columns) of Xi; got {table.shape}{hint}"
        )
    return Stack(table, (1, *shape, 1), 0, 1)


def strengths_dbm(table: Stack, missing: np.ndarray | None) -> np.ndarray:
    """(N_st, K), with NaN for a reading that is missing. A receiver that heard nothing may have written −∞."""
    label, values = table.variable.label, next(table.arrays())
    if np.nan_to_num(values.imag).any():
        raise InputError(f"{label}: expected real strengths in dBm; complex samples stand under Y")
    lost = ~np.isfinite(values.real) if missing is None else ~np.isfinite(values.real) | missing
    power_dbm = np.where(lost, np.nan, values.real.astype(float))[0, :, :, 0]
    if lost.all():
        raise InputError(f"{label}: there is no reading that is not missing")
    if (largest := np.nanmax(np.abs(power_dbm))) > _MOST_DBM:
        raise InputError(
            f"{label}: a reading of magnitude {largest:g} is no strength in dBm; write NaN for one that is missing"
        )
    if np.nanmin(power_dbm) >= 0 and np.nanmax(power_dbm) < 1:
        warn(f"{label}: all readings lie between 0 and 1, which looks like watts or magnitudes; the unit is dBm")
    return power_dbm


def cell_states(variable: Variable, patterns: np.ndarray) -> np.ndarray:
    """The table of a cell's states, which must have every weight of the patterns."""
    if not 2 <= math.prod(variable.shape) == max(variable.shape, default=0) <= 2**MOST_BITS:
        raise InputError(f"{variable.label}: expected a list of 2 to {2**MOST_BITS} states, got shape {variable.shape}")
    table, weights = variable.whole().ravel().astype(complex), np.unique(patterns)[: 2 ** (MOST_BITS + 1)]
    gaps = np.abs(weights[:, None] - table).min(axis=1)
    if not np.isfinite(table).all() or gaps.max() > _SAME_STATE * np.abs(table).max():
        raise InputError(f"{variable.label}: expected finite states, and among them Xi's {weights[gaps.argmax()]:.4g}")
    return table


def check_changing(readings: np.ndarray, key: str) -> None:
    """Refuse readings, (N_st, K), that are the same for all patterns."""
    if not any((np.fmax.reduce(part) > np.fmin.reduce(part)).any() for part in (readings.real, readings.imag)):
        raise InputError(
            f"{key}: the {'strengths' if key == POWER_KEY else 'readings'} never change from pattern to pattern, so "
            "they say nothing of the RIS; check that the patterns were loaded, and that the receiver is neither "
            "saturated nor at its floor"
        )


def on_frequencies(fields: dict[str, Any], frequencies: np.ndarray) -> dict[str, Any]:
    """The fields of a `LinkSetup`, with the grid of these frequencies in place of their own."""
    frequencies_hz, given_hz = checked_frequencies(frequencies, int(fields["pilots"])), fields.get("carrier_hz")
    grid = grid_of(frequencies_hz, given_hz)
    changed = {key: value for key, value in fields.items() if key not in GRID_KEYS} | grid
    for key in (*POSITIONS, "ris_radius_wavelengths"):
        if given_hz is not None and key in fields:
            changed[key] = fields[key] * (grid["carrier_hz"] / given_hz)
    if grid.get("frequencies_hz") is not None:  # the raster's spacing says nothing of how long a symbol is
        symbols = fields["pilot_symbols"].shape[1] * fields["ris_patterns"].shape[1]
        changed.setdefault("slot_period_s", symbols / typical_step_hz(frequencies_hz))
    return changed


def adds_to_grid(frequencies: np.ndarray, fields: dict[str, Any]) -> bool:
    """Whether `frequencies_hz` is to be used beside the grid's own keys among these fields of a `LinkSetup`."""
    try:
        with hushed():
            link = LinkSetup(**fields)
    except InputError:
        return True
    try:
        frequencies_hz = checked_frequencies(frequencies, link.pilots)
    except InputError as error:
        warn(f"{error}; the pilots are taken from carrier_hz and scs_hz")
        return False
    return not np.allclose(frequencies_hz, link.pilot_frequencies_hz, rtol=0, atol=link.scs_hz / 100)


def in_wavelengths(fields: dict[str, Any], positions_m: np.ndarray) -> dict[str, Any]:
    """The fields of a `LinkSetup`, with these places of the cells."""
    if "carrier_hz" not in fields:
        raise InputError(f"carrier_hz: this key is missing; {METRES_KEY} needs it, or {FREQUENCIES_KEY}")
    if not 0 < fields["carrier_hz"] < math.inf:
        return fields  # the link refuses it
    wavelength_m = SPEED_OF_LIGHT_MPS / fields["carrier_hz"]
    cells = len(fields["ris_patterns"])
    return fields | {_RIS_KEY: checked_positions(positions_m / wavelength_m, METRES_KEY, cells, wavelength_m)}
