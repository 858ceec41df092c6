"""The steps that every runner of blocks takes alike."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from risflow.errors import InputError
from risflow.parameters import suggest
from risflow.runtime.block import Block, Port, Source
from risflow.runtime.wire import Decoder


def check_declaration(cls: type) -> type[Block]:
    """Refuse a class that does not keep the block contract."""
    name = cls.__name__
    if not issubclass(cls, Block):
        raise InputError(f"{name} is not a subclass of risflow.Block")
    if not (isinstance(cls.Params, type) and issubclass(cls.Params, msgspec.Struct)):
        raise InputError(f"{name}.Params must be a subclass of risflow.Parameters")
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


class _Outlets(dict[str | None, Callable[[Any], None]]):
    def __missing__(self, port: str | None) -> Callable[[Any], None]:
        raise LookupError(f"there is no output {port!r}; {suggest(str(port), filter(None, self))}")


def _discard(message: Any) -> None:
    """The outlet of an unconnected port."""


def attach(block: Block, outlets: Mapping[str, Callable[[Any], None]]) -> None:
    """Say where the block's messages go."""
    block._outlets = _Outlets({port: outlets.get(port, _discard) for port in block.outputs})
    if block.outputs:
        block._outlets[None] = block._outlets[next(iter(block.outputs))]
