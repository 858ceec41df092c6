"""``risflow graph``."""

from pathlib import Path
from typing import Annotated

import typer

from risflow.cli.run import Drops, GraphName, Settings, load_flowgraph
from risflow.formats.output import check_writable, replacing, with_ending
from risflow.inputs.naming import prefixed
from risflow.runtime.graph.picture import FORMATS


def command(
    graph: GraphName,
    out: Annotated[
        Path, typer.Option(metavar="PICTURE", help="The file to write: .svg, .png or .pdf.", readable=False)
    ],
    settings: Settings = None,
    drop: Drops = None,
) -> None:
    """Draw a flowgraph's blocks, ports, message types, replicas and hosts. Nothing is run."""
    with prefixed("--out"):
        out = with_ending(out, *(f".{each}" for each in FORMATS))
    flowgraph = load_flowgraph(graph, settings, drop)
    check_writable(out)
    picture = flowgraph.picture(out.suffix[1:].lower())
    with replacing(out) as file:
        file.write(picture)
