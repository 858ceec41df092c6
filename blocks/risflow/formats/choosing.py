"""Which of a file's variables stand for which keys, among strays of the same name and structs within structs."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from risflow.errors import InputError
from risflow.formats.stored import Variable

_MAX_HELD = 20


def choose(variables: Sequence[Variable], required: Mapping[str, str], optional: Iterable[str]) -> dict[str, Variable]:
    """The variable of each key that the file has. `required` says what is expected of the keys that it must have.

    A struct that holds all required keys is the capture's home, and its fields win. Then come the top level and the
    fields of its structs, and last the structs within those.
    """
    keys = (*required, *optional)
    names, structs = {key.lower() for key in keys}, {variable.struct for variable in variables}
    # A struct named x or y is a container, not a key.
    keyed = [each for each in variables if each.name.lower() in names and each.label not in structs]
    home = _home(keyed, required)
    chosen = {}
    for key in keys:
        named = [each for each in keyed if each.name.lower() == key.lower()]
        named = (
            [each for each in named if each.struct == home]
            or [each for each in named if not _is_deep(each.struct)]
            or [each for each in named if not each.unusable]
        )
        if named:
            chosen[key] = _one_of(key, named)
        elif key in required:
            raise InputError(f"{key}: this key is missing; expected {required[key]}. {_held(key, variables)}")
    return chosen


def _is_deep(struct: str) -> bool:
    return "." in struct


def _home(keyed: list[Variable], required: Collection[str]) -> str | None:
    fields: dict[str, set[str]] = {}
    for each in keyed:
        fields.setdefault(each.struct, set()).add(each.name.lower())
    homes = [struct for struct, names in fields.items() if all(key.lower() in names for key in required)]
    homes = [struct for struct in homes if not _is_deep(struct)] or homes
    if len(homes) > 1:
        places = " and in ".join(f"the struct {home}" if home else "the top level" for home in homes)
        raise InputError(f"{next(iter(required))}: ambiguous: there is a capture in {places}; expected one a file")
    return homes[0] if homes else None


def _one_of(key: str, named: list[Variable]) -> Variable:
    """A workspace may hold an x beside X. Only one that could pass for it makes the file ambiguous."""
    exact = [each for each in named if each.name == key]
    if len(exact) == 1:
        named = [each for each in named if each is exact[0] or (each.shape == exact[0].shape and not each.unusable)]
    if len(named) > 1 and not (all(map(is_scalar, named)) and len({each.whole().item() for each in named}) == 1):
        raise InputError(f"{key}: ambiguous: expected one such key, found {' and '.join(each.label for each in named)}")
    return named[0]


def is_scalar(variable: Variable) -> bool:
    """Whether this is one number."""
    return not variable.unusable and math.prod(variable.shape) == 1


def _held(key: str, variables: Sequence[Variable]) -> str:
    held = [f"{each.label} ({each.unusable})" if each.unusable else each.label for each in variables[:_MAX_HELD]]
    text = f"The file holds: {', '.join(held) or 'nothing'}"
    named = {each.name.lower().replace("_", ""): each.label for each in variables}
    for suffixes in (("re", "im"), ("real", "imag"), ("r", "i"), ("i", "q")):
        real, imaginary = (named.get(key.lower() + suffix) for suffix in suffixes)
        if real and imaginary:
            return f"{text}. Join the parts: {key} = {real} + 1j*{imaginary}"
    return text
