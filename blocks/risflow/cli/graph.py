"""``risflow graph``."""

from pathlib import Path
from typing import Annotated

import typer

from risflow.cli.run import Drops, GraphName, Settings, load_flowgraph
from risflow.errors import InputError
from risflow.formats.output import check_writable, replacing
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
    if (file_format := out.suffix.lower().removeprefix(".")) not in FORMATS:
        raise InputError(f"--out: {out}: expected a name that ends in .svg, .png or .pdf")
    flowgraph = load_flowgraph(graph, settings, drop)
    check_writable(out := out.expanduser())
    picture = flowgraph.picture(file_format)
    with replacing(out) as file:
        file.write(picture)
