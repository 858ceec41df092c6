"""A flowgraph that has passed its check, and how it is spread over processes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from risflow.runtime.block import Block, Port


@dataclass(eq=False)
class Node:
    """A block of the graph. ``host`` is empty in a graph without hosts."""

    name: str
    cls: type[Block]
    params: Any
    host: str = ""
    block: Block = field(init=False)

    @property
    def replicas(self) -> int:
        return getattr(self.params, "replicas", 1) if self.cls.restartable else 1


@dataclass(eq=False)
class Edge:
    """One output joined to one input."""

    source: Node
    output: str
    target: Node
    input: str
    queue: int
    drop: bool = False

    @property
    def name(self) -> str:
        return f"{self.source.name}.{self.output} -> {self.target.name}.{self.input}"

    @property
    def port(self) -> Port:
        return self.source.cls.outputs[self.output]

    @property
    def feedback(self) -> bool:
        return self.target.cls.inputs[self.input].feedback

    @property
    def window(self) -> int:
        """How many messages may be on their way or in work, over all replicas."""
        return self.queue * max(self.source.replicas, self.target.replicas)


class Seat(NamedTuple):
    """One process: a replica of a block."""

    number: int
    node: Node
    replica: int

    @property
    def name(self) -> str:
        return self.node.name if self.node.replicas == 1 else f"{self.node.name}[{self.replica}]"


class Plan:
    """``nodes`` are in the order of the flow. Every host of a run arrives at the same numbers for edges and seats."""

    def __init__(self, nodes: list[Node], edges: list[Edge], host: str, shared_memory: bool) -> None:
        self.nodes, self.edges, self.host, self.shared_memory = nodes, edges, host, shared_memory
        replicas = [(node, replica) for node in nodes for replica in range(node.replicas)]
        self.seats = [Seat(number, *each) for number, each in enumerate(replicas)]
        self.measured = self._measured_edges()
        """The edges at whose end the summary counts and times the subframes."""

    def seats_of(self, node: Node) -> list[Seat]:
        return [seat for seat in self.seats if seat.node is node]

    def edges_into(self, node: Node) -> list[Edge]:
        """In the order of the block's inputs."""
        return [edge for port in node.cls.inputs for edge in self.edges if edge.target is node and edge.input == port]

    def edges_from(self, node: Node) -> list[Edge]:
        return [edge for edge in self.edges if edge.source is node]

    def neighbours(self, node: Node) -> list[Seat]:
        """The processes that this block exchanges messages with."""
        names = {edge.source.name for edge in self.edges_into(node)}
        names.update(edge.target.name for edge in self.edges_from(node))
        return [seat for seat in self.seats if seat.node.name in names]

    def acknowledge_every(self, edge: Edge) -> int:
        """Half a window, so that both ends stay busy.

        A restartable block passes acknowledgements on, so the windows before it count too.
        """
        step = max(edge.window // 2, 1)
        if edge.source.cls.restartable:
            return min(step, self.acknowledge_every(self.edges_into(edge.source)[0]))
        return step

    def route_to(self, edge: Edge) -> list[Edge]:
        """The edges from a source up to this one, along each block's first input."""
        route = [edge]
        while before := [each for each in self.edges_into(route[0].source) if not each.feedback]:
            route.insert(0, before[0])
        return route

    def _measured_edges(self) -> list[Edge]:
        forward = [edge for edge in self.edges if not edge.feedback]
        results = [edge for node in self.nodes for edge in forward if edge.source is node and edge.port.result]
        if not results:
            ends = [node for node in self.nodes if not any(edge.source is node for edge in forward)]
            return [edges[0] for node in ends if (edges := [e for e in self.edges_into(node) if not e.feedback])]
        first = results[0].source, results[0].output
        # Further down too, since a subframe that is dropped on its way to a sink has not come out.
        return [edge for edge in results if any((step.source, step.output) == first for step in self.route_to(edge))]
