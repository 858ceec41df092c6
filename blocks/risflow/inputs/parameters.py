"""Turn what a user typed into checked parameters, with errors that name the file, the key and the cause."""

import difflib
import importlib
import math
import os
import re
import reprlib
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec
import msgspec.inspect as types

from risflow.errors import InputError
from risflow.inputs.run_files import note_input

S = TypeVar("S", bound=msgspec.Struct)
T = TypeVar("T")

Live = Annotated[T, msgspec.Meta(extra={"live": True})]
"""Marks a parameter that may change while its block runs: ``gain_db: Live[float] = 0.0``. See `Block.change`."""

_MAX_DEPTH = 32


class Parameters(msgspec.Struct, frozen=True, kw_only=True):
    """Base of a block's ``Params``. Annotate each field with ``msgspec.Meta(description=..., ge=...)``."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of an error message: the nearest valid name, or else all of them."""
    names = {each.lower(): each for each in valid}
    wanted = name.lower()[:100]
    nearest = difflib.get_close_matches(wanted, names, n=1) or [each for each in names if wanted and wanted in each]
    if nearest:
        return f"did you mean {names[nearest[0]]!r}?"
    return f"valid: {', '.join(names.values())}" if names else "there are none"


def convert(values: Mapping[str, Any], cls: type[S], where: str = "", prefix: str = "") -> S:
    """Build ``cls`` from a table. Errors read ``where: prefix.key: cause``."""
    try:
        plain = _prepare(values, types.type_info(cls), prefix, 0)
        return msgspec.convert(plain, cls)
    except msgspec.ValidationError as error:
        cause = _explain(str(error), plain, cls, prefix)
    except InputError as error:
        cause = str(error)
    raise InputError(f"{where}: {cause}" if where else cause)


def changed(params: S, values: Mapping[str, Any], prefix: str) -> S:
    """A block's parameters with new values for live ones, whose keys may be dotted."""
    live = {row.name.partition(".")[0]: None for row in describe(type(params)) if row.is_live}
    fields = {field.encode_name: field for field in msgspec.structs.fields(params)}
    table = {key: own for key, field in fields.items() if (own := getattr(params, field.name)) is not field.default}
    for key, value in values.items():
        if (first := key.partition(".")[0]) not in {*fields, "type", "host"}:
            raise InputError(f"{prefix}.{key}: unknown key; {suggest(first, fields)}")
        if first not in live:
            others = f"those that can are {', '.join(live)}" if live else f"no parameter of {prefix} can"
            raise InputError(f"{prefix}.{key}: this cannot change in a run; {others}")
        assign(table, key, value)
    new, names = convert(table, type(params), prefix=prefix), [fields[key.partition(".")[0]].name for key in values]
    # The others stay the objects that they were, so that a block can tell which were given.
    return msgspec.structs.replace(params, **{name: getattr(new, name) for name in names})


def refuse_changed(settings: object, usual: object, names: Iterable[str], reason: str, prefix: str = "") -> None:
    """Refuse settings that would silently be overruled."""
    for name in names:
        if getattr(settings, name) != getattr(usual, name):
            raise InputError(f"{_join(prefix, name)}: this has no effect {reason}")


def _join(prefix: str, key: str) -> str:
    return f"{prefix}.{key}" if prefix and key else prefix or key


def _options(kind: types.Type | None) -> Iterator[types.Type]:
    """The alternatives of a type, without their annotations."""
    if isinstance(kind, types.Metadata):
        yield from _options(kind.type)
    elif isinstance(kind, types.UnionType):
        for each in kind.types:
            yield from _options(each)
    elif kind is not None:
        yield kind


def _prepare(value: Any, kind: types.Type | None, key: str, depth: int) -> Any:
    """Refuse unknown keys and NaN, and accept the harmless spellings that msgspec would refuse."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{key}: nested too deeply")
    options = list(_options(kind))
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value) if len(options) == 1 and depth == 0 else value
    elif isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif type(value).__module__ == "numpy" and not any(isinstance(each, types.CustomType) for each in options):
        value = value.tolist()
    if isinstance(value, Mapping):
        return _prepare_table(value, options, key, depth)
    if isinstance(value, list | tuple):
        item = next((each.item_type for each in options if isinstance(each, types.CollectionType)), None)
        return [_prepare(each, item, f"{key}[{index}]", depth + 1) for index, each in enumerate(value)]
    if isinstance(value, float):
        if math.isnan(value):
            raise InputError(f"{key}: expected a number, got nan")
        wanted = {type(each) for each in options}
        if types.IntType in wanted and types.FloatType not in wanted and value.is_integer():
            return int(value)
    if isinstance(value, str) and options and not any(isinstance(each, types.StrType) for each in options):
        words = [word for each in options if isinstance(each, types.LiteralType) for word in each.values]
        if words and value not in words:
            raise InputError(f"{key}: {reprlib.repr(value)} is not a valid value; {suggest(value, map(str, words))}")
    return value


def _prepare_table(table: Mapping[str, Any], options: list[types.Type], key: str, depth: int) -> dict[str, Any]:
    structs = [each for each in options if isinstance(each, types.StructType | types.DataclassType)]
    if len(structs) != 1:
        item = next((each.value_type for each in options if isinstance(each, types.DictType)), None)
        return {name: _prepare(each, item, _join(key, str(name)), depth + 1) for name, each in table.items()}
    fields = {field.encode_name: field.type for field in structs[0].fields}
    for name in table:
        if name not in fields:
            raise InputError(f"{_join(key, str(name))}: unknown key; {suggest(str(name), fields)}")
    return {name: _prepare(each, fields[name], _join(key, name), depth + 1) for name, each in table.items()}


def _explain(error: str, values: Any, cls: type[msgspec.Struct], prefix: str) -> str:
    """Reword msgspec's error, and add the value that it refused."""
    cause, _, location = error.partition(" - at `$")
    path = location.rstrip("`").lstrip(".")
    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"{_join(_join(prefix, path), missing[1])}: this key is required"
    if cause.startswith("Expected"):
        cause = re.sub(r", got `.*`$| \| null", "", cause).replace("`", "").replace("object", "a table")
        cause = "e" + cause[1:]
        try:
            for name, index in re.findall(r"([^.\[\]]+)|\[(\d+)\]", re.sub(r"\[\.\.\.\].*", "", path)):
                values = values[name or int(index)]
            cause += f", got {reprlib.repr(values)}"
        except (LookupError, TypeError):
            pass
    key = _join(prefix, path)
    return f"{key}: {cause}" if key else cause


def parse_value(text: str) -> Any:
    """The VALUE of ``--set``: a TOML value, or else a bare string."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text
    return table["value"] if len(table) == 1 else text


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split ``KEY=VALUE``."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: expected NAME=VALUE")
    return key.strip(), parse_value(value.strip())


def assign(table: dict[str, Any], dotted_key: str, value: Any) -> None:
    """Set ``a.b.c`` in nested tables. Inner tables are replaced by copies, never changed."""
    *parents, last = dotted_key.split(".")
    for name in parents:
        inner = table.get(name, {})
        if isinstance(inner, msgspec.Struct):
            inner = msgspec.structs.asdict(inner)
        if not isinstance(inner, Mapping):
            raise InputError(f"{dotted_key}: {name} is not a table")
        table[name] = dict(inner)
        table = table[name]
    table[last] = value


def search_in(directory: str | os.PathLike[str]) -> None:
    """Let `load_class` find modules in ``directory``, after the installed ones."""
    if (name := os.path.abspath(directory)) not in sys.path:
        sys.path.append(name)
    importlib.invalidate_caches()


def load_class(spec: str, directory: str | os.PathLike[str] | None = None) -> type:
    """Import ``module:Class``: an installed module, one in ``directory``, or one in the current directory."""
    module_name, _, class_name = spec.partition(":")
    module_name = module_name.removesuffix(".py")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise InputError(f"{spec!r} is not of the form module:Class")
    if not module_name.startswith("risflow."):
        if directory is not None:
            search_in(directory)
        search_in(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"cannot import {module_name!r}: {type(error).__name__}: {error}") from error
    note_input(getattr(module, "__file__", None) or "")
    found = getattr(module, class_name, None)
    if not isinstance(found, type):
        classes = [name for name, each in vars(module).items() if isinstance(each, type)]
        raise InputError(f"{module_name} has no class {class_name!r}; {suggest(class_name, classes)}")
    return found


class ParameterHelp(NamedTuple):
    """One row of a reference table."""

    name: str
    type: str
    default: str
    description: str
    is_live: bool


def describe(cls: type[msgspec.Struct], prefix: str = "", is_live: bool | None = None) -> Iterator[ParameterHelp]:
    """The parameters that ``cls`` declares; those of a nested table get dotted names, and are live if it is."""
    info = types.type_info(cls)
    assert isinstance(info, types.StructType)
    for field in info.fields:
        name, options = _join(prefix, field.encode_name), list(_options(field.type))
        is_marked = isinstance(field.type, types.Metadata) and "live" in (field.type.extra or {})
        live = is_marked if is_live is None else is_live
        if len(options) == 1 and isinstance(options[0], types.StructType):
            yield from describe(options[0].cls, name, live)
            continue
        default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
        shown = "required" if field.required else "unset" if default is None else _spell_value(default)
        yield ParameterHelp(name, _spell_type(field.type), shown, _description(field.type), live)


def _spell_value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spell_value, value))}]"
    return msgspec.json.encode(value, enc_hook=str).decode()


def _description(kind: types.Type) -> str:
    if isinstance(kind, types.Metadata):
        return str((kind.extra_json_schema or {}).get("description", ""))
    return next(filter(None, map(_description, kind.types)), "") if isinstance(kind, types.UnionType) else ""


def _spell_type(kind: types.Type) -> str:
    words = []
    for each in _options(kind):
        if isinstance(each, types.IntType | types.FloatType):
            bounds = ((">", each.gt), ("≥", each.ge), ("<", each.lt), ("≤", each.le))
            limits = ", ".join(f"{sign} {bound:.8g}" for sign, bound in bounds if bound is not None)
            words.append(f"{'int' if isinstance(each, types.IntType) else 'float'} {limits}".strip())
        elif isinstance(each, types.LiteralType):
            words.extend(map(_spell_value, each.values))
        elif isinstance(each, types.TupleType):
            words.append(f"[{', '.join(map(_spell_type, each.item_types))}]")
        elif isinstance(each, types.CollectionType):
            words.append(f"list of {_spell_type(each.item_type)}")
        elif isinstance(each, types.StructType | types.DataclassType):
            words.append(f"{{{', '.join(field.encode_name for field in each.fields)}}}")
        elif not isinstance(each, types.NoneType):
            words.append(type(each).__name__.removesuffix("Type").lower())
    return " or ".join(words)
