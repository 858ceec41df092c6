"""The flowgraph that users load or build, and run."""

import contextlib
import hashlib
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import msgspec

from risflow.catalogue import BLOCKS
from risflow.errors import InputError, warn
from risflow.inputs.parameters import Parameters, assign, convert
from risflow.inputs.run_files import note_input, one_run
from risflow.inputs.text import read_toml
from risflow.runtime.block import Block, Context
from risflow.runtime.graph.check import edge_into, make_edges, make_node, make_nodes, make_plan
from risflow.runtime.graph.open_ports import widen
from risflow.runtime.graph.outline import Outline
from risflow.runtime.graph.plan import Edge, Node, Plan
from risflow.runtime.graph.spec import (
    DEFAULT_QUEUE,
    Chain,
    Count,
    Origin,
    Seed,
    Spec,
    blocks_named,
    check_name,
    find_flowgraph,
    spec_from_table,
)
from risflow.runtime.launch.summary import Progress
from risflow.runtime.transport.keys import PathLike, read_access

if TYPE_CHECKING:
    from risflow.runtime.launch.control import Control

# The sinks that a run can add to any graph: the option, the block type, and the parameter that the option fills.
_TAPS = {"out": ("jsonl", "path"), "publish": ("publisher", "endpoint")}


class _Counts(Parameters, frozen=True, kw_only=True):
    subframes: Count | None
    seed: Seed
    wait_subscribers: Annotated[int, msgspec.Meta(ge=0)]


class Flowgraph:
    """Blocks and the edges between them. Nothing is checked until `check` or `run`.

    Args:
        queue: How many messages an edge holds.
        shared_memory: With False, large arrays go through the sockets on one machine too.
    """

    def __init__(self, *, queue: int = DEFAULT_QUEUE, shared_memory: bool = True) -> None:
        self._spec, self._origin = convert({"queue": queue, "shared_memory": shared_memory}, Spec), Origin()
        self._dropping: list[str] = []
        self._typed: set[str] = set()
        self._control: Control | None = None  # during a run

    @classmethod
    def load(cls, name: PathLike, settings: Mapping[str, Any] | None = None) -> Self:
        """Read a flowgraph.

        Args:
            name: A TOML file, or the name of a shipped flowgraph.
            settings: What to `set`, such as ``{"channel.snr_db": 10}``.
        """
        path, graph = find_flowgraph(name), cls()
        where = str(path) if os.path.exists(name) and not os.path.isdir(name) else path.name
        graph._spec = spec_from_table(read_toml(path), where)
        graph._origin = Origin(where, path.absolute().parent, path.absolute())
        for key, value in (settings or {}).items():
            graph.set(key, value)
        return graph

    def add(self, name: str, block: type[Block] | str | None = None, /, **params: Any) -> Self:
        """Add a block.

        Args:
            name: Its name in the graph.
            block: A class, a built-in type, or ``module:Class``. By default its name is its type.
            params: Its parameters.
        """
        check_name(name, "blocks")
        if name in self._spec.blocks:
            raise self._origin.error(f"{name}: there is a block of this name already")
        self._spec.blocks[name] = params if block is None else {"type": block, **params}
        return self

    def connect(self, *paths: str, drop: bool = False, queue: int | None = None) -> Self:
        """Add edges.

        Args:
            paths: Each is written ``"a -> b.port -> c"``.
            drop: When the queue is full, drop the message rather than make the sender wait.
            queue: How many messages each of these edges holds; by default the graph's number.
        """
        for path in paths:
            self._spec.edges.append(convert({"path": path, "drop": drop, "queue": queue}, Chain, "connect"))
        return self

    def set(self, key: str, value: Any) -> Self:
        """Change a parameter. In a run, from ``watch`` or another thread, it must be a live one, and this returns when
        the blocks have taken it.

        Args:
            key: ``BLOCK.PARAM``. With a ``*``, as in ``channel*.snr_db``, in every block whose name fits.
            value: Its new value.
        """
        if self._control is not None:
            self._control.request([(key, value)])
        try:
            names, param = blocks_named(key, self._spec.blocks), key.partition(".")[2]
        except InputError as error:
            raise self._origin.error(f"--set {error}") from None
        for name in names:
            assign(self._spec.blocks, f"{name}.{param}", value)
            self._origin.overridden += (f"{name}.{param}",)
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str | os.PathLike):
                self._typed.add(os.fspath(each))
        return self

    def drop(self, port: str) -> Self:
        """Make an edge drop messages when its queue is full.

        Args:
            port: The ``BLOCK`` or ``BLOCK.INPUT`` that it leads into.
        """
        self._dropping.append(port)
        return self

    def picture(self, file_format: str = "svg") -> bytes:
        """The file that ``risflow graph`` writes. A notebook shows the same, also of a graph that is unfinished.

        Args:
            file_format: ``svg``, ``png`` or ``pdf``.
        """
        from risflow.runtime.graph.picture import draw

        if (outline := Outline(self._spec, self._origin, self._dropping)).fault:
            raise outline.fault
        return draw(outline, file_format)

    def _repr_svg_(self) -> str:
        from risflow.runtime.graph.picture import draw

        return draw(Outline(self._spec, self._origin, self._dropping), "svg").decode()

    @one_run()
    def check(self) -> None:
        """Raise `InputError` if the graph cannot run. A graph with hosts is checked as the first of them."""
        self._plan(Context(run_seed=self._spec.seed), next(iter(self._spec.hosts), ""), {}, 0)

    @one_run()
    def run(
        self,
        subframes: int | None = None,
        *,
        seed: int | None = None,
        out: PathLike | None = None,
        publish: str | None = None,
        wait_subscribers: int = 0,
        in_process: bool = False,
        host: str | None = None,
        key: PathLike | None = None,
        allow: Iterable[PathLike] = (),
        insecure: bool = False,
        quiet: bool = False,
        watch: Callable[[Progress], bool | None] | None = None,
        control: str | None = None,
    ) -> dict[str, Any]:
        """Run until the sources end, have made ``subframes``, or are stopped by Ctrl-C. Returns the summary.

        A failure raises `RunError`, or `InputError` for bad input; if the stream had started, the error has the
        ``summary`` so far.

        Args:
            subframes, seed, out, publish, wait_subscribers, in_process, host, key, allow, insecure, quiet, control: As
                the options of ``risflow run`` that have these names.
            watch: Called with the counts and pids ten times a second. It stops the stream by returning True.
        """
        from risflow.runtime.launch.control import Control
        from risflow.runtime.launch.hosts import Meeting, check_host
        from risflow.runtime.launch.in_process import run_in_process
        from risflow.runtime.launch.supervisor import Supervisor

        spec = self._spec
        given = {"subframes": spec.subframes if subframes is None else subframes}
        given |= {"seed": spec.seed if seed is None else seed, "wait_subscribers": wait_subscribers}
        counts, access = convert(given, _Counts), read_access(key, allow, insecure)
        context = Context(run_seed=counts.seed, subframes=counts.subframes, access=access)
        here = check_host(spec, self._origin, host, in_process)
        options = {name: os.fspath(value) for name, value in (("out", out), ("publish", publish)) if value is not None}
        with Control() as changes, contextlib.ExitStack() as stack:
            stack.callback(setattr, self, "_control", self._control)
            self._control, meeting = changes, None
            plan = self._plan(context, here, {here: options}, counts.wait_subscribers)
            if spec.hosts:
                meeting = stack.enter_context(Meeting(spec, self._origin, here, access))
                fingerprint = self._fingerprint(counts.seed)
                context.subframes, taps = meeting.gather(fingerprint, counts.subframes, options, quiet)
                plan = self._plan(context, here, taps, counts.wait_subscribers)
            changes.open(plan, control, access)
            if in_process:
                return run_in_process(plan, changes, watch)
            return Supervisor(plan, changes, quiet, watch, meeting).run()

    def _plan(self, context: Context, host: str, taps: Mapping[str, Mapping[str, str]], subscribers: int) -> Plan:
        context = replace(context, directory=self._origin.directory, typed=frozenset(self._typed))
        try:
            note_input(self._origin.file or "")
            nodes = make_nodes(self._spec, self._origin)
            edges = make_edges(self._spec, nodes)
            _warn_of_twins(self._origin.overridden, nodes)
            for port in self._dropping:
                edge_into(port, nodes, edges).drop = True
            for where in sorted(taps):
                for option in [option for option in _TAPS if option in taps[where]]:
                    self._add_tap(option, taps[where][option], where, nodes, edges)
            if subscribers:
                _hold_for_subscribers([node for node in nodes.values() if node.host == host], subscribers)
            return make_plan(list(nodes.values()), edges, context, host, self._spec.shared_memory)
        except InputError as error:
            for option, (_, param) in _TAPS.items():
                head, _, cause = str(error).partition(f".{param}: ")
                if cause and head.rstrip("_").partition("@")[0] == option and head not in self._spec.blocks:
                    raise InputError(f"--{option}: {cause}") from None
            raise self._origin.error(error) from None

    def _add_tap(self, option: str, value: str, host: str, nodes: dict[str, Node], edges: list[Edge]) -> None:
        (kind, param), name = _TAPS[option], f"{option}@{host}" if host else option
        while name in nodes:
            name += "_"
        tap = make_node(name, {"type": kind, param: value}, self._spec, self._origin)
        tap.host = host
        # The first output of estimates and, to publish, the first of each `topic`. Results come before the others.
        offers = [(node, output, port) for node in nodes.values() for output, port in node.cls.outputs.items()]
        estimates, taken = tap.cls.inputs["in"].type, dict[str, Edge]()
        for node, output, port in sorted(offers, key=lambda offer: not offer[2].result):
            if issubclass(port.type, estimates) and "estimate" not in taken:
                taken["estimate"] = Edge(node, output, tap, "in", self._spec.queue)
            topic = getattr(port.type, "topic", None)
            if option == "publish" and isinstance(topic, str) and topic not in taken:
                into = topic if topic == "position" else widen(tap, "message", port.type)
                taken[topic] = Edge(node, output, tap, into, self._spec.queue)
        if not taken:
            others = ", or of one with a `topic`" * (option == "publish")
            raise InputError(f"--{option}: no block has an output of type {estimates.__name__}{others}")
        edges += taken.values()
        nodes[name] = tap

    def _fingerprint(self, seed: int) -> str:
        """Equal on two hosts if they were told to run the same thing."""
        spec = self._spec
        parts = seed, list(spec.blocks), spec.blocks, spec.edges, spec.queue, sorted(self._dropping), list(spec.hosts)
        return hashlib.sha256(msgspec.json.encode(parts, enc_hook=str, order="sorted")).hexdigest()


def _warn_of_twins(changed: Collection[str], nodes: Mapping[str, Node]) -> None:
    """``channel_near`` is a twin of ``channel``, and a user who sets the one may well mean both."""
    for key in changed:
        name, _, param = key.partition(".")
        twins = [twin for twin, node in nodes.items() if twin.startswith(f"{name}_") and node.cls is nodes[name].cls]
        if left := [twin for twin in twins if f"{twin}.{param}" not in changed]:
            warn(f"--set {key} leaves {', '.join(left)} unchanged; to reach all, write '{name}*.{param}'")


def _hold_for_subscribers(nodes: list[Node], subscribers: int) -> None:
    publishers = [node for node in nodes if f"{node.cls.__module__}:{node.cls.__name__}" == BLOCKS["publisher"]]
    if not publishers:
        raise InputError("--wait-subscribers: nothing is published; add --publish ENDPOINT")
    publishers[-1].params = msgspec.structs.replace(publishers[-1].params, wait_subscribers=subscribers)
