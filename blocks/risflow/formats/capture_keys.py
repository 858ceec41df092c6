"""Finds the capture or the link set-up among the variables of a .npz or MATLAB file."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from risflow.errors import InputError, hushed, warn
from risflow.formats.assumptions import doubt_other_positions, tell_defaults
from risflow.formats.capture_axes import (
    AXIS_KEY,
    Y_SHAPE,
    Stack,
    doubt_real,
    joining_hint,
    mask_stack,
    masks,
    padded,
    subframes,
    y_stack,
)
from risflow.formats.choosing import choose, is_scalar
from risflow.formats.stored import Content, Sweeps, Variable, check_expansion
from risflow.formats.sweep_keys import (
    FREQUENCIES_KEY,
    GRID_KEYS,
    METRES_KEY,
    POWER_KEY,
    STATES_KEY,
    VERSION,
    adds_to_grid,
    cell_states,
    in_wavelengths,
    on_frequencies,
    strengths_dbm,
    table_key,
    table_stack,
)
from risflow.inputs import limits
from risflow.inputs.text import check_version
from risflow.model.link import POSITIONS, LinkSetup

MATRICES = {"F": "precoder", "W": "combiner", "X": "pilot_symbols", "Xi": "ris_patterns"}
SCALARS = (
    *("carrier_hz", "scs_hz", "subcarriers", "ris_radius_wavelengths", "slot_period_s"),
    *("pilot_stride", "pilot_offset", "physical", "redraw_seed"),
)
PREFIX_KEY, COMPENSATION_KEY = "cyclic_prefix_samples", "phase_compensation_hz"

_SHAPES = {"Y": Y_SHAPE, "F": "(N_BS, N_s)", "W": "(N_MS, N_s)", "X": "(N_s, N_b)", "Xi": "(N_R, N_st)"}
_COUNTS = {"pilots": "K", "slots": "M"}
_LISTS = (*POSITIONS, PREFIX_KEY)
_SET_UP = (*SCALARS, COMPENSATION_KEY, *_LISTS, FREQUENCIES_KEY, METRES_KEY)
_CAPTURE = {key: f"an array of shape {shape}" for key, shape in _SHAPES.items()}
_LINK_FILE = {key: _CAPTURE[key] for key in MATRICES} | {
    key: f"the number {symbol}, since the file has no Y" for key, symbol in _COUNTS.items()
}
# Until the frequencies have made one.
_ANY_GRID: dict[str, Any] = {"subcarriers": limits.MAX_SUBCARRIERS, "physical": 0}
_MASK_KEY = "missing"
_TRUTH = ("true_", "crb_")  # what a simulator saves beside a capture
_MAX_VARIABLES = 10_000
_MAX_UNUSED = 100

KEYS = frozenset(key.lower() for key in (*_SHAPES, *_COUNTS, *_SET_UP, AXIS_KEY, _MASK_KEY, POWER_KEY, STATES_KEY))


def content_of(found: Iterable[Variable]) -> Content:
    """The link set-up and the subframes that the variables hold."""
    variables = _gathered(found)
    if (key := table_key(variables)) is not None:
        return _table_content(variables, key)
    chosen = _usable(choose(variables, _CAPTURE, (*_SET_UP, AXIS_KEY, _MASK_KEY)))
    link, y = _link_around_y(chosen)
    doubt_real(y)
    mask = mask_stack(chosen[_MASK_KEY], y) if _MASK_KEY in chosen else None
    _tell_assumptions(link, variables, chosen)
    sweeps = Sweeps(None) if link.is_sweep and chosen.keys() & {FREQUENCIES_KEY, METRES_KEY} else None
    return Content(link, y.count, partial(subframes, y, mask, link), sweeps=sweeps)


def _table_content(variables: list[Variable], key: str) -> Content:
    """Samples or strengths by pattern and pilot, between one antenna at each end."""
    required = {key: "an array of shape (N_st, K)", "Xi": _CAPTURE["Xi"]}
    chosen = _usable(choose(variables, required, (*_SET_UP, _MASK_KEY, STATES_KEY)))
    for each in variables:
        if each.label == "version" and is_scalar(each) and (version := _scalar(each)) > VERSION and version % 1 == 0:
            check_version(int(version), VERSION, "the capture")
    fields = {**dict.fromkeys(MATRICES.values(), np.ones((1, 1))), "physical": 1, **_fields(chosen)}
    table = table_stack(chosen[key], fields["ris_patterns"].shape[1])
    pilots, settled = table.shape[2], {"subcarriers"}
    if pilots == 1:
        settled |= {"scs_hz", "slot_period_s"}
    if not chosen.keys() & {"pilot_stride", "pilot_offset"}:
        fields.setdefault("subcarriers", pilots + 1)  # which puts the carrier in their middle
    link = _link(chosen, fields | {"pilots": pilots, "slots": 1})
    mask = mask_stack(chosen[_MASK_KEY], table, is_table=True) if _MASK_KEY in chosen else None
    sweeps = Sweeps((pilots,) if pilots > 1 or table.variable.shape[1:] == (1,) else ())
    if STATES_KEY in chosen:
        sweeps = sweeps._replace(cell_states=cell_states(chosen[STATES_KEY], link.ris_patterns))
    _tell_assumptions(link, variables, chosen, settled)
    if key == POWER_KEY:
        power_dbm = strengths_dbm(table, next(masks(mask, table)))
        return Content(link, 1, _no_samples, sweeps=sweeps._replace(power_dbm=power_dbm))
    doubt_real(table)
    return Content(link, 1, partial(subframes, table, mask, link), sweeps=sweeps)


def _no_samples() -> NoReturn:
    raise InputError(f"{POWER_KEY}: this capture holds strengths alone, and complex samples (Y) are needed here")


def link_of(found: Iterable[Variable]) -> LinkSetup:
    """The set-up of a capture, or of a link file, which has `pilots` and `slots` in place of Y."""
    variables = _gathered(found)
    has_y = any(each.name == "Y" or (each.name == "y" and len(each.shape) > 2) for each in variables)
    if has_y or (table_key(variables) and not any(each.name.lower() in _COUNTS for each in variables)):
        return content_of(variables).link
    chosen = _usable(choose(variables, _LINK_FILE, _SET_UP))
    link = _link(chosen, _fields(chosen) | {key: _scalar(chosen[key]) for key in _COUNTS})
    _tell_assumptions(link, variables, chosen)
    return link


def matrices_of(found: Iterable[Variable], link: LinkSetup) -> dict[str, np.ndarray]:
    """Xi, and those of F, W and X that are there. They are for this link, whatever else the file says."""
    chosen = _usable(choose(_gathered(found), {"Xi": _CAPTURE["Xi"]}, ("F", "W", "X", *SCALARS)))
    for key in SCALARS:
        if key in chosen and not math.isclose(_scalar(chosen[key]), own := getattr(link, key) or 0, rel_tol=1e-6):
            warn(f"{key}: this has no effect; the prediction keeps the measurement's, {own:g}")
    matrices = {name: _matrix(key, chosen[key]) for key, name in MATRICES.items() if key in chosen}
    if "X" in chosen and len(chosen["X"].shape) == 1 and matrices.get("precoder", link.precoder).shape[1] == 1:
        matrices["pilot_symbols"] = matrices["pilot_symbols"].T
    if len(patterns := matrices["ris_patterns"]) != link.ris_cells:
        hint = "; transpose it" * (patterns.shape[1] == link.ris_cells)
        raise InputError(f"Xi: expected {link.ris_cells} rows (N_R, as was measured), got shape {patterns.shape}{hint}")
    return matrices


def _gathered(found: Iterable[Variable]) -> list[Variable]:
    variables: list[Variable] = []
    for variable in found:
        _refuse_oversized_field(variable)
        if len(variables) < _MAX_VARIABLES // 2 or not variable.struct or variable.name.lower() in KEYS:
            variables.append(variable)
        if len(variables) > _MAX_VARIABLES:
            raise InputError(f"the file holds more than the limit of {_MAX_VARIABLES} variables")
    return variables


def _refuse_oversized_field(variable: Variable) -> None:
    """The other fields of a struct may lie behind this one, and be found only by inflating all of it."""
    shape = variable.shape
    is_tensor = variable.name.lower() == "y" and len(shape) > 2
    if variable.struct and "." not in variable.struct and (is_tensor or variable.name in MATRICES):
        elements = math.prod(shape) // (max(shape[0], shape[-1], 1) if len(shape) > 4 else 1)
        if elements > (limit := limits.MAX_PATTERN_VALUES if variable.name == "Xi" else limits.MAX_TENSOR_ELEMENTS):
            raise InputError(f"{variable.label} of shape {shape}: {elements} elements is past the limit of {limit}")


def _usable(chosen: dict[str, Variable]) -> dict[str, Variable]:
    for key, other in ((FREQUENCIES_KEY, "scs_hz"), (METRES_KEY, "ris_radius_wavelengths")):
        if key in chosen and chosen[key].unusable and other in chosen:
            del chosen[key]
    if "ris_positions_wavelengths" in chosen:
        chosen.pop(METRES_KEY, None)
    for key, variable in chosen.items():
        if variable.unusable:
            expected = "one number" if key in (*SCALARS, COMPENSATION_KEY, *_COUNTS) else "numbers"
            shape = f" of shape {_SHAPES[key]}" if key in _SHAPES else ""
            raise InputError(f"{variable.label}: expected {expected}{shape}, got {variable.unusable}")
    return chosen


def _tell_assumptions(
    link: LinkSetup, variables: list[Variable], chosen: dict[str, Variable], settled: Iterable[str] = ()
) -> None:
    used = {each.label for each in chosen.values()}
    unused = [each for each in variables if each.real and each.label not in used and not each.name.startswith(_TRUTH)]
    scalars = {}
    for variable in list(filter(is_scalar, unused))[:_MAX_UNUSED]:
        with suppress(InputError):  # damage to what is not used does no harm
            scalars[variable.label] = variable.whole().item().real
    tell_defaults(link, {*chosen, *settled, *GRID_KEYS * (FREQUENCIES_KEY in chosen)}, scalars)
    doubt_other_positions(link, unused)


def _fields(chosen: dict[str, Variable]) -> dict[str, Any]:
    """Those of a `LinkSetup` that the file gives as they are."""
    matrices = {name: _matrix(key, chosen[key]) for key, name in MATRICES.items() if key in chosen}
    if "X" in chosen and len(chosen["X"].shape) == 1 and matrices["precoder"].shape[1] == 1:
        matrices["pilot_symbols"] = matrices["pilot_symbols"].T
    scalars = {key: _scalar(chosen[key]) for key in (*SCALARS, COMPENSATION_KEY) if key in chosen}
    if scalars.get("slot_period_s") == 0:
        raise InputError("slot_period_s: expected a finite number above 0, got 0")
    lists = {key: _short_array(chosen[key]) for key in _LISTS if key in chosen}
    return matrices | scalars | lists


def _link(chosen: dict[str, Variable], fields: dict[str, Any]) -> LinkSetup:
    """With the grid of `frequencies_hz`, which leaves `chosen` where it only repeats the grid's own keys."""
    if FREQUENCIES_KEY in chosen:
        frequencies = _short_array(chosen[FREQUENCIES_KEY])
        if "scs_hz" in chosen and not adds_to_grid(frequencies, fields):
            del chosen[FREQUENCIES_KEY]
        else:
            fields = {"physical": 1} | on_frequencies(fields, frequencies)
    if METRES_KEY in chosen:
        fields = {"physical": 1} | in_wavelengths(fields, _short_array(chosen[METRES_KEY]))
    return LinkSetup(**fields)


def _link_around_y(chosen: dict[str, Variable]) -> tuple[LinkSetup, Stack]:
    fields, y = _fields(chosen), chosen["Y"]
    free_grid = _ANY_GRID if FREQUENCIES_KEY in chosen else {}
    with hushed():  # it only has to tell the axes of Y
        link = LinkSetup(**fields | free_grid, pilots=1, slots=1)
    if (last := _scalar(chosen[AXIS_KEY]) if AXIS_KEY in chosen else None) not in (None, 0, 1):
        raise InputError(f"{chosen[AXIS_KEY].label}: expected 0 or 1, got {last:g}")
    stack = y_stack(y, link, None if last is None else bool(last))
    try:
        with hushed():
            replace(link, pilots=stack.shape[2], slots=stack.shape[3])
        check_expansion(y.stored_bytes, y.expanded_bytes)
    except InputError as error:
        raise InputError(f"{y.label} of shape {y.shape}: {str(error).removeprefix('Y: ')}") from None
    return _link(chosen, fields | {"pilots": stack.shape[2], "slots": stack.shape[3]}), stack


def _matrix(key: str, variable: Variable) -> np.ndarray:
    shape = padded(variable.shape, 2)
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"{variable.label}: expected shape {_SHAPES[key]}, got {variable.shape}{joining_hint(variable)}"
        )
    most_rows = {"Xi": limits.MAX_AXIS_LENGTH, "X": limits.MAX_SHORT_AXIS_LENGTH}.get(key, limits.MAX_ANTENNAS)
    most_columns = limits.MAX_SYMBOLS if key == "X" else limits.MAX_SHORT_AXIS_LENGTH
    if key == "Xi":
        most_columns = min(limits.MAX_PATTERNS, limits.MAX_PATTERN_VALUES // min(shape[0], most_rows))
    if shape[0] > most_rows or shape[1] > most_columns:
        raise InputError(
            f"{variable.label}: shape {variable.shape} is past the limit of "
            f"({most_rows}, {most_columns}) for {_SHAPES[key]}"
        )
    return variable.whole().reshape(shape)


def _short_array(variable: Variable) -> np.ndarray:
    if math.prod(variable.shape) > 3 * limits.MAX_AXIS_LENGTH:
        raise InputError(f"{variable.label}: shape {variable.shape} is past the limit of {limits.MAX_AXIS_LENGTH} rows")
    values = variable.whole()
    return values if values.imag.any() else values.real


def _scalar(variable: Variable) -> float:
    if not is_scalar(variable):
        raise InputError(f"{variable.label}: expected one number, got shape {variable.shape}")
    value = complex(variable.whole().item())
    if value.imag:
        raise InputError(f"{variable.label}: expected a real number, got {value}")
    return value.real
