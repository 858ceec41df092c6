"""Check a flowgraph whole, before any process starts: names, parameters, ports, cycles, and each block's own check."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import msgspec

from risflow.catalogue import BLOCKS
from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import convert, load_class, suggest
from risflow.inputs.run_files import is_written_by
from risflow.runtime.block import Block, Context, Port
from risflow.runtime.driver import check_declaration, describe_outputs, failure_of
from risflow.runtime.graph.open_ports import open_input, widen
from risflow.runtime.graph.plan import Edge, Node, Plan
from risflow.runtime.graph.spec import Chain, Origin, Spec, check_name

_FEEDBACK_QUEUE = 1024  # a loop holds as many messages as its delay, and a full one would stop for good


def block_class(kind: Any, origin: Origin) -> type[Block]:
    """The class that a block's ``type`` stands for."""
    if not isinstance(kind, type):
        if not isinstance(kind, str):
            raise InputError(f"expected a block type or module:Class, got {kind!r}")
        if kind not in BLOCKS and ":" not in kind:
            raise InputError(f"there is no block type {kind!r}; {suggest(kind, BLOCKS)} (your own is module:Class)")
        kind = load_class(BLOCKS.get(kind, kind), origin.directory)
    return check_declaration(kind)


def make_node(name: str, table: Mapping[str, Any], spec: Spec, origin: Origin) -> Node:
    """A block with its parameters checked. With no ``type``, its name is its type; with no ``host``, the first."""
    values = dict(table)
    for key in values if "type" not in values and name not in BLOCKS else ():
        if "'type'" in suggest(key, ["type"]):
            raise InputError(f"{name}.{key}: unknown key; did you mean 'type'?")
    with prefixed(f"{name}.type"):
        cls = block_class(values.pop("type", name), origin)
    host = values.pop("host", next(iter(spec.hosts), ""))
    if "host" in table and (not isinstance(host, str) or host not in spec.hosts):
        raise InputError(f"{name}.host: there is no host {host!r} under [hosts]; {suggest(str(host), spec.hosts)}")
    node = Node(name, cls, convert(values, cls.Params, prefix=name), host)
    if type(node.replicas) is not int or not 1 <= node.replicas <= limits.MAX_PROCESSES:
        raise InputError(f"{name}.replicas: expected 1 to {limits.MAX_PROCESSES}, got {node.replicas!r}")
    return node


def find_port(end: str, side: str, nodes: Mapping[str, Node], *, passing: bool = False) -> tuple[Node, str]:
    """``block.port``, or ``block`` for its first port. Inside a chain (``passing``) the name may be of either side."""
    name, dot, port = end.partition(".")
    if name not in nodes:
        raise InputError(f"there is no block {name!r}; {suggest(name, nodes)}")
    cls = nodes[name].cls
    ports, others = (cls.inputs, cls.outputs) if side == "input" else (cls.outputs, cls.inputs)
    if not ports:
        raise InputError(f"{name} has no {side}")
    if not dot or (passing and port in others and port not in ports):
        port = next(iter(ports))
    if port not in ports:
        raise InputError(f"{name} has no {side} {port!r}; {suggest(port, ports)}")
    return nodes[name], port


def make_edges(spec: Spec, nodes: Mapping[str, Node]) -> list[Edge]:
    edges: list[Edge] = []
    for index, entry in enumerate(spec.edges):
        chain = Chain(path=entry) if isinstance(entry, str) else entry
        with prefixed(f"edges[{index}]"):
            pairs = chain.pairs()
            for step, (start, end) in enumerate(pairs):
                source = find_port(start, "output", nodes, passing=step > 0)
                target = find_port(end, "input", nodes, passing=step < len(pairs) - 1)
                target = _input_for(source[0].cls.outputs[source[1]].type, *target, named=end.endswith(f".{target[1]}"))
                usual = _FEEDBACK_QUEUE if target[0].cls.inputs[target[1]].feedback else spec.queue
                edges.append(Edge(*source, *target, chain.queue or usual, chain.drop))
                _check_edge(edges[-1], edges[:-1])
    return edges


def _input_for(sent: type, node: Node, port: str, *, named: bool) -> tuple[Node, str]:
    wide = open_input(node)
    if wide and (port == wide or not (named or issubclass(sent, node.cls.inputs[port].type))):
        return node, widen(node, wide, sent)
    return node, port


def _check_edge(edge: Edge, earlier: list[Edge]) -> None:
    sent, inputs = edge.port.type, edge.target.cls.inputs
    if not issubclass(sent, inputs[edge.input].type):
        fitting = [f"{edge.target.name}.{name}" for name, port in inputs.items() if issubclass(sent, port.type)]
        raise InputError(
            f"{edge.name}: the output carries {sent.__name__}, but the input takes {inputs[edge.input].type.__name__}"
            + (f"; did you mean {fitting[0]!r}?" if fitting else "")
        )
    if edge.source is edge.target:
        raise InputError(f"{edge.name}: a block cannot feed itself")
    for other in earlier:
        if other.target is edge.target and other.input == edge.input:
            raise InputError(f"{edge.name}: an input takes one edge, and there is {other.name} already")


def edge_into(port: str, nodes: Mapping[str, Node], edges: list[Edge]) -> Edge:
    with prefixed(f"--drop {port}"):
        target = find_port(port, "input", nodes)
        for edge in edges:
            if (edge.target, edge.input) == target:
                return edge
        raise InputError("this input is not connected")


def _connected(node: Node, edges: list[Edge]) -> tuple[set[str], set[str]]:
    return {e.input for e in edges if e.target is node}, {e.output for e in edges if e.source is node}


def check_ports(nodes: list[Node], edges: list[Edge]) -> None:
    # Inputs first: a forgotten edge leaves two ports open, and the input's message can name both.
    for node in nodes:
        for name, port in node.cls.inputs.items():
            if not port.optional and name not in _connected(node, edges)[0]:
                offers = [
                    (output in _connected(other, edges)[1], f"{other.name}.{output} -> {node.name}.{name}")
                    for other in nodes
                    for output, offered in other.cls.outputs.items()
                    if other is not node and issubclass(offered.type, port.type)
                ]
                hint = f'; did you mean to add "{min(offers)[1]}" to edges?' if offers else ""
                raise InputError(f"{node.name}.{name}: this input ({port.type.__name__}) is not connected{hint}")
    for node in nodes:
        for name, port in node.cls.outputs.items():
            if not port.optional and name not in _connected(node, edges)[1]:
                raise InputError(f"{node.name}.{name}: this output ({port.type.__name__}) is not connected")
        if node.cls.inputs and not any(edge.target is node and not edge.feedback for edge in edges):
            raise InputError(f"{node.name}: no input is connected, feedback aside, so it would never end")


def in_flow_order(nodes: list[Node], edges: list[Edge]) -> list[Node]:
    """Upstream first, and otherwise as written."""
    ordered: list[Node] = []
    while left := [node for node in nodes if node not in ordered]:
        blocked = {edge.target for edge in edges if not edge.feedback and edge.source not in ordered}
        if (free := next((node for node in left if node not in blocked), None)) is None:
            names = ", ".join(node.name for node in left)
            raise InputError(f"edges: there is a cycle among {names}; only a feedback input may close one")
        ordered.append(free)
    return ordered


def _relay_for(edge: Edge) -> Node:
    class Relay(Block):
        """Puts a restartable block's output in order, once each, so that what is dropped after it is counted right."""

        inputs: ClassVar = {"in": Port(edge.port.type)}
        outputs: ClassVar = {"out": edge.port}

        def work(self, message: Any) -> None:
            self.emit(message)

    return Node(f"relay:{edge.target.name}.{edge.input}", Relay, Relay.Params(), edge.source.host)


def _run_check(node: Node, edges: list[Edge], described: dict[tuple[Node, str], Any], host: str) -> None:
    streams = {e.input: described.get((e.source, e.output)) for e in edges if e.target is node and not e.feedback}
    try:
        for port, description in describe_outputs(node.block, streams).items():
            described[node, port] = description
        _note_named_files(node)
    except InputError as error:
        # Another machine has other files, and checks its own blocks.
        if node.host == host:
            key = re.split(r"[:.\[]", str(error))[0]
            is_key = key in (*node.cls.Params.__struct_fields__, *node.cls.inputs, *node.cls.outputs)
            raise InputError(f"{node.name}{'.' if is_key else ': '}{error}") from None


def _note_named_files(node: Node) -> None:
    """A user's block may open a file without `Context.find`, or late. So what it names is kept, unless claimed."""
    for value in () if node.cls.__module__.startswith("risflow.") else msgspec.structs.astuple(node.params):
        for name in value if isinstance(value, list | tuple) else [value]:
            if isinstance(name, str) and not is_written_by(name, node.name):
                node.block.context.find(name)


def make_nodes(spec: Spec, origin: Origin) -> dict[str, Node]:
    if not 0 < len(spec.blocks) <= limits.MAX_PROCESSES:
        raise InputError(f"blocks: expected 1 to {limits.MAX_PROCESSES} tables such as [blocks.source]")
    for name in spec.blocks:
        check_name(name, "blocks")
    return {name: make_node(name, table, spec, origin) for name, table in spec.blocks.items()}


def make_plan(nodes: list[Node], edges: list[Edge], context: Context, host: str, shared_memory: bool) -> Plan:
    """Check the graph's shape, then make each block and let it check what it will be given."""
    check_ports(nodes, edges)
    nodes, edges = list(nodes), list(edges)
    for edge in [edge for edge in edges if edge.drop and edge.source.cls.restartable]:
        nodes.append(relay := _relay_for(edge))
        edges[edges.index(edge)] = replace(edge, source=relay, output="out")
        edges.append(Edge(edge.source, edge.output, relay, "in", edge.queue))
    if (processes := sum(node.replicas for node in nodes)) > limits.MAX_PROCESSES:
        raise InputError(f"blocks: {processes} processes are past the limit of {limits.MAX_PROCESSES}")
    nodes = in_flow_order(nodes, edges)
    described: dict[tuple[Node, str], Any] = {}
    for node in nodes:
        connected = frozenset().union(*_connected(node, edges))
        try:
            node.block = node.cls(node.params, replace(context, name=node.name, connected=connected, ended=set()))
            if node.host == host or node.cls.outputs:
                _run_check(node, edges, described, host)
        except InputError:
            raise
        except Exception as error:
            raise failure_of(node.name, error) from error
    return Plan(nodes, edges, host, shared_memory)
