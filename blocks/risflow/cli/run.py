"""``risflow run``."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from risflow.errors import InputError, RunError
from risflow.formats.output import check_writable, writing
from risflow.inputs.naming import prefixed
from risflow.inputs.parameters import parse_assignment
from risflow.inputs.run_files import note_output
from risflow.runtime.graph.flowgraph import Flowgraph
from risflow.runtime.graph.spec import shipped_flowgraphs
from risflow.runtime.log import tell

_GRAPH_HELP = f"A TOML file, or a shipped flowgraph: {', '.join(shipped_flowgraphs())}."

GraphName = Annotated[str, typer.Argument(metavar="GRAPH", help=_GRAPH_HELP)]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="BLOCK.PARAM=VALUE", help="Change a parameter; see `risflow blocks`. BLOCK may hold a *."),
]
Drops = Annotated[
    list[str] | None, Option(metavar="BLOCK[.INPUT]", help="Drop messages when the queue of this input is full.")
]


def load_flowgraph(name: str, settings: Settings, drops: Drops) -> Flowgraph:
    flowgraph = Flowgraph.load(name)
    for setting in settings or ():
        flowgraph.set(*parse_assignment(setting))
    for port in drops or ():
        flowgraph.drop(port)
    return flowgraph


def command(
    graph: GraphName,
    subframes: Annotated[int | None, Option(metavar="N", help="Stop after N subframes.")] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="One seed gives one result; by default the file's, or 0.")
    ] = None,
    settings: Settings = None,
    out: Annotated[str | None, Option(metavar="FILE.jsonl", help="Write the estimates as JSON Lines.")] = None,
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Publish the estimates, as on tcp://127.0.0.1:5555.")
    ] = None,
    wait_subscribers: Annotated[int, Option(metavar="N", help="Hold the source until N subscribers have joined.")] = 0,
    summary: Annotated[Path | None, Option(metavar="FILE.json", help="Write the run summary.", readable=False)] = None,
    control: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Take changes of live parameters from `risflow set` there.")
    ] = None,
    drop: Drops = None,
    host: Annotated[str | None, Option(metavar="NAME", help="Run this host's share of a graph with [hosts].")] = None,
    key: Annotated[str | None, Option(metavar="FILE.key_secret", help="This machine's secret key.")] = None,
    allow: Annotated[
        list[str] | None, Option(metavar="FILE.key", help="A client's public key, or a directory of them.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Bind beyond loopback without keys.")] = False,
    in_process: Annotated[bool, Option("--in-process", help="Run all blocks in one process, for debugging.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="No progress and no summary on standard error.")] = False,
) -> None:
    """Run a flowgraph, one process a block, until its source ends or Ctrl-C drains it."""
    flowgraph = load_flowgraph(graph, settings, drop)
    if summary is not None:
        with prefixed("--summary"):
            note_output(summary := summary.expanduser(), "--summary")
            check_writable(summary, in_place=True)
    try:
        result = flowgraph.run(
            subframes,
            seed=seed,
            out=out,
            publish=publish,
            wait_subscribers=wait_subscribers,
            in_process=in_process,
            host=host,
            key=key,
            allow=allow or (),
            insecure=insecure,
            quiet=quiet,
            control=control,
        )
    except (InputError, RunError) as error:
        if summary is not None and hasattr(error, "summary"):
            try:
                _write_summary(summary, error.summary)
            except RunError as second:
                tell(f"error: {second}")
        raise
    if not quiet:
        tell(*summary_lines(result))
    if summary is not None and (result["duration_s"] or not summary.exists()):
        _write_summary(summary, result)


def _write_summary(path: Path, summary: dict[str, Any]) -> None:
    with writing(path):
        path.write_text(json.dumps(summary, indent=2) + "\n")


def _spell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_spell(each)}" for name, each in value.items()) or "none"
    if isinstance(value, list):
        return f"[{', '.join(map(_spell, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else "unknown" if value is None else str(value)


def summary_lines(summary: dict[str, Any]) -> list[str]:
    """The summary for a person."""
    head = f"{summary['subframes_in']} subframes in, {summary['subframes_out']} out, {summary['dropped']} dropped"
    if summary["subframes_per_s"] is not None:
        head += f"; {summary['subframes_per_s']:.1f} subframes/s"
        if summary["subframes_in"] != summary["subframes_out"]:
            head += f" out, {summary['subframes_in_per_s']:.1f} in"
    if summary["latency_s"]["p50"] is not None:
        head += "; latency " + ", ".join(f"{name} {value * 1e3:.1f} ms" for name, value in summary["latency_s"].items())
    lines, width = [head], max(map(len, summary["blocks"]))
    for name, block in summary["blocks"].items():
        events = ({"restarts": block["restarts"]} if block["restarts"] else {}) | block["counters"]
        line = f"{name:<{width}}  busy {block['busy_fraction']:4.0%}"
        if block["cpu_s"] is not None and summary["subframes_in"]:
            line += f"  CPU {block['cpu_s'] / summary['subframes_in'] * 1e3:7.3f} ms a subframe"
        lines.append(f"{line}  {_spell(events)}" if events else line)
    lines += [f"{name}: dropped {edge['dropped']}" for name, edge in summary["edges"].items() if edge["dropped"]]
    lines += [f"{name}: {_spell(value)}" for name, value in summary["metrics"].items()]
    return lines
