"""As much of a flowgraph as can be told without asking its blocks, which would look for their files."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from types import SimpleNamespace

from msgspec.structs import replace

from risflow.errors import InputError
from risflow.runtime.block import Block
from risflow.runtime.graph.check import (
    block_class,
    check_ports,
    edge_into,
    in_flow_order,
    make_edges,
    make_node,
    make_nodes,
)
from risflow.runtime.graph.plan import Node
from risflow.runtime.graph.spec import Chain, Origin, Spec

# The options of a run may yet give a file to replay, with --set, and take an output, with --out or --publish.
_LEFT_TO_THE_RUN = re.compile(r": this (key is required|output .* is not connected)$")


class Outline:
    """The blocks and the edges that make sense. `fault` is the first thing that does not."""

    def __init__(self, spec: Spec, origin: Origin, dropping: Iterable[str]) -> None:
        self._origin = origin
        self.fault: InputError | None = None
        with self._noting_a_fault():
            make_nodes(spec, origin)
        nodes = {name: self._node(name, spec) for name in spec.blocks}
        self.nodes = list(nodes.values())
        sound: list[str | Chain] = []
        for chain in spec.edges:
            with self._noting_a_fault():
                make_edges(replace(spec, edges=[*sound, chain]), {name: copy(node) for name, node in nodes.items()})
                sound.append(chain)
        self.edges = make_edges(replace(spec, edges=sound), nodes)
        with self._noting_a_fault():
            for port in dropping:
                edge_into(port, nodes, self.edges).drop = True
            self.nodes = in_flow_order(self.nodes, self.edges)
            check_ports(self.nodes, self.edges)

    def _node(self, name: str, spec: Spec) -> Node:
        table, cls = spec.blocks[name], Block
        with self._noting_a_fault():
            return make_node(name, table, spec, self._origin)
        with suppress(Exception):
            cls = block_class(table.get("type", name), self._origin)
        replicas = table["replicas"] if type(table.get("replicas")) is int else 1
        return Node(name, cls, SimpleNamespace(replicas=replicas), str(table.get("host", next(iter(spec.hosts), ""))))

    @contextmanager
    def _noting_a_fault(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a user's class may be as unfinished as the graph
            if not self.fault and not _LEFT_TO_THE_RUN.search(str(error)):
                self.fault = self._origin.error(error if isinstance(error, InputError) else repr(error))
