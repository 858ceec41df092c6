"""Finds the capture among the variables of a .npz or MATLAB file, and settles what its axes mean."""

import math
from collections.abc import Generator, Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from risflow.errors import InputError
from risflow.formats.stored import Content, Subframe, Variable, check_expansion
from risflow.inputs import limits
from risflow.model.link import POSITIONS, LinkSetup

MATRICES = {"F": "precoder", "W": "combiner", "X": "pilot_symbols", "Xi": "ris_patterns"}
SCALARS: tuple[str, ...] = (
    "carrier_hz",
    "scs_hz",
    "subcarriers",
    "ris_radius_wavelengths",
    "slot_period_s",
    "pilot_stride",
)
SCALARS += ("pilot_offset", "physical")
PREFIX_KEY = "cyclic_prefix_samples"

_SHAPES = {
    "Y": "(N_s·N_b, N_st, K, M)",
    "F": "(N_BS, N_s)",
    "W": "(N_MS, N_s)",
    "X": "(N_s, N_b)",
    "Xi": "(N_R, N_st)",
}
_AXIS_KEY = "subframes_last"
_MAX_VARIABLES = 10_000

_OPTIONAL = (*SCALARS, *POSITIONS, PREFIX_KEY, _AXIS_KEY)

KEYS = frozenset(key.lower() for key in (*_SHAPES, *_OPTIONAL))


def content_of(found: Iterable[Variable]) -> Content:
    """The link set-up and the subframes that the variables hold."""
    variables: list[Variable] = []
    for variable in found:
        variables.append(variable)
        _refuse_oversized_field(variable)
        if len(variables) > _MAX_VARIABLES:
            raise InputError(f"the file holds more than the limit of {_MAX_VARIABLES} variables")
    chosen = _choose(variables)
    for key, variable in chosen.items():
        if variable.unusable:
            expected = (
                f"numbers of shape {_SHAPES[key]}" if key in _SHAPES else "one number" if key in SCALARS else "numbers"
            )
            raise InputError(f"{variable.label}: expected {expected}, got {variable.unusable}")
    matrices = {name: _matrix(key, chosen[key]) for key, name in MATRICES.items()}
    if len(chosen["X"].shape) == 1 and matrices["precoder"].shape[1] == 1:
        matrices["pilot_symbols"] = matrices["pilot_symbols"].T
    scalars = {key: _scalar(chosen[key]) for key in SCALARS if key in chosen}
    if scalars.get("slot_period_s") == 0:
        raise InputError("slot_period_s: expected a finite number above 0, got 0")
    lists = {key: _short_array(chosen[key]) for key in (*POSITIONS, PREFIX_KEY) if key in chosen}
    link = LinkSetup(**matrices, **scalars, **lists, pilots=1, slots=1)  # type: ignore[arg-type]

    y = chosen["Y"]
    axis, (*_, pilots, slots), count = _axes(y, link, chosen.get(_AXIS_KEY))
    try:
        link = replace(link, pilots=pilots, slots=slots)
        check_expansion(y.stored_bytes, y.expanded_bytes)
    except InputError as error:
        raise InputError(f"{y.label} of shape {y.shape}: {str(error).removeprefix('Y: ')}") from None
    return Content(link, count, partial(_subframes, y, link, axis, count))


def _refuse_oversized_field(variable: Variable) -> None:
    """The other fields of a struct may lie behind this one, and be found only by inflating all of it."""
    shape = variable.shape
    is_tensor = variable.name.lower() == "y" and len(shape) > 2
    if variable.struct and (is_tensor or variable.name in MATRICES):
        elements = math.prod(shape) // (max(shape[0], shape[-1], 1) if len(shape) > 4 else 1)
        if elements > (limit := limits.MAX_TENSOR_ELEMENTS):
            raise InputError(f"{variable.label} of shape {shape}: {elements} elements is past the limit of {limit}")


def _choose(variables: list[Variable]) -> dict[str, Variable]:
    # A struct named x or y is a container, not a key.
    structs = {variable.struct for variable in variables}
    keyed = [each for each in variables if each.name.lower() in KEYS and (each.struct or each.name not in structs)]
    required = {key.lower() for key in _SHAPES}
    homes = [
        struct
        for struct in dict.fromkeys(each.struct for each in keyed)
        if required <= {each.name.lower() for each in keyed if each.struct == struct}
    ]
    if len(homes) > 1:
        places = " and in ".join(f"the struct {home}" if home else "the top level" for home in homes)
        raise InputError(f"Y: ambiguous: there is a capture in {places}; expected one a file")
    chosen = {}
    for key in (*_SHAPES, *_OPTIONAL):
        named = [each for each in keyed if each.name.lower() == key.lower()]
        if named := [each for each in named if [each.struct] == homes] or named:
            chosen[key] = _one_of(key, named)
        elif key in _SHAPES:
            held = [f"{each.label} ({each.unusable})" if each.unusable else each.label for each in variables[:20]]
            raise InputError(
                f"{key}: this key is missing; expected an array of shape {_SHAPES[key]}. "
                f"The file holds: {', '.join(held) or 'nothing'}"
            )
    return chosen


def _one_of(key: str, named: list[Variable]) -> Variable:
    """A workspace may hold an x beside X. Only one that could pass for it makes the file ambiguous."""
    exact = [each for each in named if each.name == key]
    if len(exact) == 1:
        named = [each for each in named if each is exact[0] or (each.shape == exact[0].shape and not each.unusable)]
    if len(named) > 1:
        raise InputError(f"{key}: ambiguous: expected one such key, found {' and '.join(each.label for each in named)}")
    return named[0]


def _padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length 1."""
    while len(shape) > axes and shape[-1] == 1:
        shape = shape[:-1]
    return shape + (1,) * (axes - len(shape))


def _read(variable: Variable) -> np.ndarray:
    try:
        check_expansion(variable.stored_bytes, variable.expanded_bytes)
        return variable.read()
    except InputError as error:
        raise InputError(f"{variable.label}: {error}") from None


def _matrix(key: str, variable: Variable) -> np.ndarray:
    shape = _padded(variable.shape, 2)
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{variable.label}: expected shape {_SHAPES[key]}, got {variable.shape}")
    most_rows = {"Xi": limits.MAX_AXIS_LENGTH, "X": limits.MAX_SHORT_AXIS_LENGTH}.get(key, limits.MAX_ANTENNAS)
    if shape[0] > most_rows or shape[1] > limits.MAX_SHORT_AXIS_LENGTH:
        raise InputError(
            f"{variable.label}: shape {variable.shape} is past the limit of "
            f"({most_rows}, {limits.MAX_SHORT_AXIS_LENGTH}) for {_SHAPES[key]}"
        )
    return _read(variable).reshape(shape)


def _short_array(variable: Variable) -> np.ndarray:
    if math.prod(variable.shape) > 3 * limits.MAX_AXIS_LENGTH:
        raise InputError(f"{variable.label}: shape {variable.shape} is past the limit of {limits.MAX_AXIS_LENGTH} rows")
    values = _read(variable)
    return values if values.imag.any() else values.real


def _scalar(variable: Variable) -> float:
    if math.prod(variable.shape) != 1:
        raise InputError(f"{variable.label}: expected one number, got shape {variable.shape}")
    value = complex(_read(variable).item())
    if value.imag:
        raise InputError(f"{variable.label}: expected a real number, got {value}")
    return value.real


def _axes(y: Variable, link: LinkSetup, told: Variable | None) -> tuple[Literal[0, -1], tuple[int, ...], int]:
    """The axis of the subframes, the shape of one, and their count."""
    known, shape = link.tensor_shape[:2], _padded(y.shape, 5)
    first, last = shape[1:3] == known, shape[:2] == known
    if told is not None:
        if (wanted := _scalar(told)) not in (0, 1):
            raise InputError(f"{told.label}: expected 0 or 1, got {wanted:g}")
        first, last = first and not wanted, last and bool(wanted)
    elif len(y.shape) < 5:
        first = False  # (M, N_s·N_b, N_st, K) must not pass for M subframes of one slot
    if len(y.shape) > 5 or 0 in shape or not (first or last):
        raise InputError(
            f"{y.label}: expected shape ({known[0]}, {known[1]}, K, M), that is {_SHAPES['Y']} with N_s·N_b from X "
            f"and N_st from Xi, and any subframes on one more axis, first or last; got {y.shape}"
        )
    if first and last:
        raise InputError(
            f"{y.label}: ambiguous: in shape {y.shape} the subframes may be on the first axis or the last; "
            f"expected the key {_AXIS_KEY} (0 or 1) to say which"
        )
    return (0, shape[1:], shape[0]) if first else (-1, shape[:4], shape[4])


def _subframes(y: Variable, link: LinkSetup, axis: Literal[0, -1], count: int) -> Generator[Subframe, None, None]:
    try:
        for number, values in enumerate([y.read()] if count == 1 else y.slices(axis)):
            tensor = np.ascontiguousarray(values).reshape(link.tensor_shape)
            yield Subframe(number, number * link.slots * link.slot_period_s, tensor)
    except InputError as error:
        raise InputError(f"{y.label}: {error}") from None
