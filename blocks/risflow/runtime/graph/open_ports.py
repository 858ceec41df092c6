"""Inputs that take messages of any type, from any number of edges."""

from collections.abc import Mapping

from risflow.runtime.block import Port
from risflow.runtime.graph.plan import Node


class OpenPort(Port):
    """An edge that names no input, and does not fit the first one, leads here.

    In a graph each edge gets such a port to itself, which has that edge's type and is not optional.
    """


def open_input(node: Node) -> str | None:
    """The name of its open input, if it has one."""
    return next((name for name, port in node.cls.inputs.items() if isinstance(port, OpenPort)), None)


def taken_types(inputs: Mapping[str, Port]) -> list[type]:
    """What the edges into a block's open input carry."""
    return [port.type for port in inputs.values() if isinstance(port, OpenPort) and not port.optional]


def widen(node: Node, name: str, kind: type) -> str:
    """Make room at the open input `name` for one more edge. Returns that edge's port: `name`, `name2`, and so on."""
    cls, count = node.cls, len(taken_types(node.cls.inputs))
    own = f"{name}{count + 1}" if count else name
    members = {"inputs": {**cls.inputs, own: OpenPort(kind)}, f"on_{own}": getattr(cls, f"on_{name}")}
    node.cls = type(cls.__name__, (cls,), members | {"__module__": cls.__module__})
    return own
