"""The steps that every runner of blocks takes alike."""

import os
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from risflow.errors import InputError, RunError
from risflow.inputs.parameters import changed, suggest
from risflow.runtime.block import Block, Port, Source
from risflow.runtime.transport.wire import Decoder

Outlet = Callable[[Any, bool], None]
"""Takes a message, and whether its arrays are handed over."""


def check_declaration(cls: type) -> type[Block]:
    """Refuse a class that does not keep the block contract."""
    name = cls.__name__
    if not issubclass(cls, Block):
        raise InputError(f"{name} is not a subclass of risflow.Block")
    if not (isinstance(cls.Params, type) and issubclass(cls.Params, msgspec.Struct)):
        raise InputError(f"{name}.Params must be a subclass of risflow.Parameters")
    for key in {"type", "host"}.intersection(cls.Params.__struct_fields__):
        raise InputError(f"{name}.Params: the name {key!r} belongs to the flowgraph; choose another")
    for port_name, port in (*cls.inputs.items(), *cls.outputs.items()):
        if not (isinstance(port, Port) and isinstance(port.type, type) and issubclass(port.type, msgspec.Struct)):
            raise InputError(f"{name}: port {port_name!r} must be Port(T), where T is a msgspec.Struct")
        try:
            Decoder(port.type)
        except (TypeError, NameError) as error:
            raise InputError(f"{name}: port {port_name!r}: {port.type.__name__} cannot be sent: {error}") from None
    if issubclass(cls, Source) == bool(cls.inputs):
        raise InputError(f"{name} must either have inputs or be a subclass of risflow.Source")
    for method in ["produce"] if issubclass(cls, Source) else _handler_names(cls).values():
        if getattr(cls, method, None) in (None, Block.work, Source.produce):
            raise InputError(f"{name} needs a method {method}")
    if cls.restartable and len(cls.inputs) != 1:
        raise InputError(f"{name} is restartable, so it must have exactly one input")
    return cls


def _handler_names(cls: type[Block]) -> dict[str, str]:
    return {port: f"on_{port}" if index else "work" for index, port in enumerate(cls.inputs)}


def handlers_of(block: Block) -> dict[str, Callable[[Any], None]]:
    """The method that takes each input's messages."""
    return {port: getattr(block, method) for port, method in _handler_names(type(block)).items()}


def describe_outputs(block: Block, streams: Mapping[str, Any]) -> dict[str, Any]:
    """Run the block's check; returns a description for each of its outputs."""
    described = block.check(streams)
    if described is None:
        return dict.fromkeys(block.outputs, streams.get(next(iter(block.inputs), "")))
    return {port: described.get(port) for port in block.outputs}


def change(block: Block, values: Mapping[str, Any]) -> int | None:
    """Give the block new values of live parameters, unless it refuses them. Returns what `Block.change` does."""
    name, before = block.context.name, block.params
    params = changed(before, values, name)
    try:
        subframe = block.change(params)
    except InputError as error:
        block.params = before
        raise InputError(f"{name}{'.' if str(error).partition(':')[0] in values else ': '}{error}") from None
    block.params = params
    return subframe


class _Outlets(dict[str | None, Outlet]):
    def __missing__(self, port: str | None) -> Outlet:
        raise LookupError(f"there is no output {port!r}; {suggest(str(port), filter(None, self))}")


def _discard(message: Any, hand_over: bool) -> None:
    """The outlet of an unconnected port."""


def attach(block: Block, outlets: Mapping[str, Outlet]) -> None:
    """Say where the block's messages go."""
    block._outlets = _Outlets({port: outlets.get(port, _discard) for port in block.outputs})
    if block.outputs:
        block._outlets[None] = block._outlets[next(iter(block.outputs))]


def failure_of(name: str, error: BaseException) -> InputError | RunError:
    """What the user is told of an exception in a block: the block, the cause and, for a bug, its place."""
    if isinstance(error, InputError):
        return InputError(f"{name}: {error}")
    if isinstance(error, RunError):
        return RunError(f"block {name!r} failed: {error}")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(os.path.dirname(__file__))]
    own = [frame for frame in own if "site-packages" not in frame.filename] or own
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return RunError(f"block {name!r} failed: {type(error).__name__}: {' '.join(str(error).split())}{place}")
