"""The picture of a flowgraph. Graphviz, which comes inside the wheel of pygraphviz, lays it out and draws it."""

import ctypes
import html
import os
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from pathlib import Path

import matplotlib
import msgspec
from pygraphviz import AGraph, _graphviz

from risflow.catalogue import BLOCKS
from risflow.errors import InputError, printable
from risflow.inputs.parameters import suggest
from risflow.runtime.block import Block, Port
from risflow.runtime.graph.outline import Outline
from risflow.runtime.graph.plan import Edge, Node

FORMATS = ("svg", "png", "pdf")

_INK, _GREY, _PALE, _BLUE, _RED = "#222222", "#767676", "#DCE9F5", "#0072B2", "#C44E00"
_FONT = {"fontname": "DejaVu Sans,sans-serif", "fontsize": 10}
_PNG_DPI = 144
_STRAIGHT = 40  # the weight of an edge between first ports, which keeps the main chain in line
_TYPE_NAMES = {place: name for name, place in BLOCKS.items()}


def draw(outline: Outline, file_format: str) -> bytes:
    """The bytes of the file. A fault of the graph is written beneath it."""
    if file_format not in FORMATS:
        raise InputError(f"there is no picture format {file_format!r}; {suggest(file_format, FORMATS)}")
    _load_fonts()
    graph = AGraph(
        name="flowgraph", directed=True, strict=False, rankdir="LR", ranksep=0.6, nodesep=0.45, pad=0.1, **_FONT
    )
    # The margin keeps edges off the boxes' corners.
    graph.node_attr.update(shape="none", width=0, height=0, margin=0.05, **_FONT)
    graph.edge_attr.update(arrowsize=0.7, **_FONT)
    if file_format == "png":
        graph.graph_attr["dpi"] = _PNG_DPI
    if outline.fault:
        lines = [_text(line, _RED) for line in textwrap.wrap(str(outline.fault), 80)]
        graph.graph_attr["label"] = f"<{'<br/>'.join(lines)}>"
    for node in outline.nodes:
        graph.add_node(node.name, label=_box(node, outline.edges))
    for number, host in enumerate(dict.fromkeys(node.host for node in outline.nodes if node.host)):
        names = [node.name for node in outline.nodes if node.host == host]
        label = f"<{_text(f'host {host}')}>"
        graph.add_subgraph(names, f"cluster{number}", label=label, labelloc="t", style="rounded", color=_GREY)
    for edge in outline.edges:
        _add_edge(graph, edge, crowded=sum(each.target is edge.target for each in outline.edges) > 1)
    return graph.draw(format=file_format, prog="dot")


@cache
def _load_fonts() -> None:
    """Add matplotlib's fonts to the system's, since a container may have none."""
    standard_error = os.dup(2)
    try:
        # The wheel's Fontconfig complains of the settings of any newer one, and of having none.
        with open(os.devnull, "wb") as nowhere, suppress(AttributeError):  # a Graphviz built without Fontconfig
            os.dup2(nowhere.fileno(), 2)
            folder = os.fsencode(Path(matplotlib.get_data_path(), "fonts", "ttf"))
            ctypes.CDLL(_graphviz.__file__).FcConfigAppFontAddDir(None, folder)
    finally:
        os.dup2(standard_error, 2)
        os.close(standard_error)


def _text(text: str, colour: str = _INK, size_pt: int = 10) -> str:
    # Graphviz has escapes of its own within its HTML, such as \N for the node's name.
    literal = html.escape(printable(str(text))).replace("\\", "\\\\")
    return f'<font color="{colour}" point-size="{size_pt}">{literal or " "}</font>'


def _box(node: Node, edges: list[Edge]) -> str:
    """The name, the type and the replicas; inputs on the left, outputs on the right, and feedback from below."""
    kind = _TYPE_NAMES.get(f"{node.cls.__module__}:{node.cls.__name__}", node.cls.__name__)
    kind = "unknown type" if node.cls is Block else kind
    head = [f"<b>{_text(node.name, size_pt=12)}</b>"]
    head += [_text(kind)] * (kind != node.name) + [_text(f"{node.replicas} replicas", _RED)] * (node.replicas > 1)
    fed = {edge.input for edge in edges if edge.target is node}
    used = {edge.output for edge in edges if edge.source is node}
    left, below = list[str](), list[str]()
    for name, port in node.cls.inputs.items():
        side, align = (below, "center") if port.feedback else (left, "left")
        side.append(_cell(_anchor("in", node.cls.inputs, name), name, port, name in fed, align))
    right = [
        _cell(_anchor("out", node.cls.outputs, name), name, port, name in used, "right")
        for name, port in node.cls.outputs.items()
    ]
    rows = [f'<td colspan="2" height="42" bgcolor="{_PALE}">{_lines(head, "center")}</td>']
    rows += map("".join, zip_longest(left, right, fillvalue="<td></td>"))
    if below:
        rows.append(f'<td colspan="2" cellpadding="0">{_table(["".join(below)], border=0)}</td>')
    return f"<{_table(rows, border=1)}>"


def _table(rows: list[str], border: int) -> str:
    look = f'border="{border}" color="{_INK}" cellborder="0" cellspacing="0" cellpadding="3"'
    return f"<table {look}>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _anchor(side: str, ports: Mapping[str, Port], name: str) -> str:
    """Graphviz's name for a port, whose own may hold any character."""
    return f"{side}{list(ports).index(name)}"


def _cell(anchor: str, name: str, port: Port, connected: bool, align: str) -> str:
    message = "any" if port.type is msgspec.Struct else port.type.__name__
    lines = [_text(name, _INK if connected else _GREY), _text(message, _BLUE if connected else _GREY, 9)]
    return f'<td port="{anchor}" cellpadding="2">{_lines(lines, align)}</td>'


def _lines(lines: list[str], align: str) -> str:
    """In rows of their own, since lines that Graphviz breaks touch each other."""
    return _table([f'<td cellpadding="1" align="{align}">{line}</td>' for line in lines], border=0)


def _add_edge(graph: AGraph, edge: Edge, crowded: bool) -> None:
    output = _anchor("out", edge.source.cls.outputs, edge.output)
    input_ = _anchor("in", edge.target.cls.inputs, edge.input)
    # Edges that meet at a block need room to reach its ports in their order.
    look: dict[str, object] = {"color": _INK, "minlen": 2 if crowded else 1}
    if marks := ", ".join(["feedback"] * edge.feedback + ["drops"] * edge.drop):
        look |= {"color": _RED, "style": "dashed", "label": f"<{_text(marks, _RED, 9)}>"}
    if edge.feedback:  # laid out the other way round, so that the flow still runs from left to right
        graph.add_edge(
            edge.target.name, edge.source.name, tailport=f"{input_}:s", headport=f"{output}:e", dir="back", **look
        )
    else:
        look["weight"] = _STRAIGHT if (output, input_) == ("out0", "in0") else 1
        graph.add_edge(edge.source.name, edge.target.name, tailport=f"{output}:e", headport=f"{input_}:w", **look)
