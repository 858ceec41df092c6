"""As much of a flowgraph as can be told without asking its blocks, which would look for their files."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import msgspec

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
from risflow.runtime.graph.plan import Edge, Node
from risflow.runtime.graph.spec import Chain, Origin, Spec


class Outline:
    """The blocks and the edges that make sense. `fault` is the first thing that does not."""

    def __init__(self, spec: Spec, origin: Origin, dropping: Iterable[str]) -> None:
        self._origin = origin
        self.fault: InputError | None = None
        self.edges: list[Edge] = []
        with self._noting_a_fault():
            make_nodes(spec, origin)
        nodes = {name: self._node(name, spec) for name in spec.blocks}
        self.nodes = list(nodes.values())
        sound: list[str | Chain] = []
        for chain in spec.edges:
            with self._noting_a_fault():
                self.edges = make_edges(msgspec.structs.replace(spec, edges=[*sound, chain]), nodes)
                sound.append(chain)
        with self._noting_a_fault():
            for port in dropping:
                edge_into(port, nodes, self.edges).drop = True
            check_ports(self.nodes, self.edges)
            self.nodes = in_flow_order(self.nodes, self.edges)

    def _node(self, name: str, spec: Spec) -> Node:
        table, cls = spec.blocks[name], Block
        with self._noting_a_fault():
            return make_node(name, table, spec, self._origin)
        with suppress(InputError):
            cls = block_class(table.get("type", name), self._origin)
        replicas = table["replicas"] if type(table.get("replicas")) is int else 1
        return Node(name, cls, SimpleNamespace(replicas=replicas), str(table.get("host", next(iter(spec.hosts), ""))))

    @contextmanager
    def _noting_a_fault(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            # What is left to `--set`, such as the file to replay, is needed only by a run.
            if not self.fault and not str(error).endswith("this key is required"):
                self.fault = self._origin.error(error)
