"""Any message as JSON and back, to the last bit. docs/streams.md gives the form."""

import json
import math
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.inputs.text import check_version
from risflow.runtime.transport.wire import split_fields

MESSAGE_VERSION = 1

Message = TypeVar("Message", bound=msgspec.Struct)


def topic_of(kind: type) -> str:
    """The class's `topic`, or else its name in lower case."""
    return topic if isinstance(topic := getattr(kind, "topic", None), str) else kind.__name__.lower()


class MessageEncoder:
    """Without `repeat_shared`, a `Shared` field is written only when it changes."""

    def __init__(self, *, repeat_shared: bool) -> None:
        self._repeat_shared = repeat_shared
        self._shared_names: dict[type, set[str]] = {}
        self._last: dict[tuple[type, str], tuple[Any, msgspec.Raw]] = {}

    def encode(self, message: msgspec.Struct) -> bytes:
        kind = type(message)
        if kind not in self._shared_names:
            self._shared_names[kind] = set(split_fields(kind)[1])
        table: dict[str, Any] = {"version": MESSAGE_VERSION}
        for name, key in zip(kind.__struct_fields__, kind.__struct_encode_fields__, strict=True):
            value, last = getattr(message, name), self._last.get((kind, name))
            if name not in self._shared_names[kind]:
                table[key] = _plain(value)
            elif last is None or last[0] is not value:
                table[key] = msgspec.Raw(msgspec.json.encode(_plain(value)))
                self._last[kind, name] = value, table[key]
            elif self._repeat_shared:
                table[key] = last[1]
        return msgspec.json.encode(table | getattr(message, "_for_other_programs", dict)())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        numbers = np.stack([value.real, value.imag], -1) if value.dtype.kind == "c" else value
        data = numbers.tolist() if np.isfinite(numbers).all() else _plain(numbers.tolist())
        return {"dtype": value.dtype.name, "shape": value.shape, "data": data}
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if value is None or isinstance(value, str | int):
        return value
    return _plain(msgspec.to_builtins(value, builtin_types=(np.ndarray, complex), enc_hook=_plain))


class MessageDecoder(Generic[Message]):
    """Raises `ValueError` for what is no such message, and `InputError` for a later release's."""

    def __init__(self, kind: type[Message], where: str) -> None:
        if not (isinstance(kind, type) and issubclass(kind, msgspec.Struct)):
            raise InputError(f"kind: expected the class of the messages, a msgspec.Struct, got {kind!r}")
        self._kind, self._where = kind, where
        self._fields = msgspec.structs.fields(kind)
        self._shared_names = set(split_fields(kind)[1])
        self._shared: dict[str, Any] = {}
        own = next((field for field in self._fields if field.encode_name == "version"), None)
        # What a user's own field `version` counts is the user's affair.
        self._version = MESSAGE_VERSION if own is None else own.default if kind.__module__.startswith("risflow.") else 0

    def decode(self, text: bytes) -> Message:
        try:
            table = json.loads(text, object_hook=_array)
        except (RecursionError, TypeError, OverflowError) as error:
            raise ValueError(str(error)) from None
        if not isinstance(table, dict):
            raise ValueError("expected a JSON object")
        if self._version and type(version := table.get("version")) is int and version > self._version:
            check_version(version, self._version, self._where)
        values = dict(self._shared)
        for field in self._fields:
            if field.encode_name in table:
                try:
                    values[field.name] = msgspec.convert(
                        table[field.encode_name], field.type, strict=False, str_keys=True, dec_hook=_restore
                    )
                except (msgspec.ValidationError, OverflowError) as error:
                    raise ValueError(f"{field.encode_name}: {error}") from None
            elif field.required and field.name not in values:
                raise ValueError(f"{field.encode_name}: this key is missing")
        self._shared = {name: values[name] for name in self._shared_names if name in values}
        try:
            return self._kind(**values)
        except TypeError as error:  # from its own __post_init__
            raise ValueError(str(error)) from None


def _array(table: dict[str, Any]) -> Any:
    if table.keys() != {"dtype", "shape", "data"}:
        return table
    if (dtype := np.dtype(table["dtype"])).kind not in "biufc":
        raise ValueError(f"an array cannot be of the type {dtype}")
    if dtype.kind == "c":
        return np.array(table["data"], np.finfo(dtype).dtype).reshape(-1).view(dtype).reshape(table["shape"])
    return np.array(table["data"], dtype).reshape(table["shape"])


def _restore(kind: type, value: Any) -> Any:
    """msgspec checks that what this returns is of the declared type."""
    if kind is complex and isinstance(value, list):
        real, imaginary = map(float, value)
        return complex(real, imaginary)
    if kind is np.ndarray and isinstance(value, list):  # a vector, as the topic `pattern` has them
        return np.array([_restore(complex, each) for each in value])
    return value
