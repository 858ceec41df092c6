"""A flowgraph as its author wrote it, not yet checked, and its TOML form."""

import fnmatch
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from risflow.errors import InputError
from risflow.inputs import limits
from risflow.inputs.parameters import Parameters, convert, suggest
from risflow.inputs.text import check_version

GRAPH_VERSION = 1
DEFAULT_QUEUE = 8

_NAME = re.compile(r"\w[\w-]{0,63}")

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, Meta(ge=1, le=2**63 - 1)]
Queue = Annotated[int, Meta(ge=1, le=limits.MAX_QUEUE_MESSAGES)]


class Chain(Parameters, frozen=True, kw_only=True):
    """Edges in a row, ``a -> b.port -> c``, with their options."""

    path: str
    drop: bool = False
    queue: Queue | None = None

    def pairs(self) -> list[tuple[str, str]]:
        """The two ends of each edge."""
        ends = [end.strip() for end in re.split("->|→", self.path)]
        if len(ends) < 2 or not all(ends):
            raise InputError(f'{self.path!r} is not of the form "block -> block.port"')
        return list(pairwise(ends))


class Host(Parameters, frozen=True, kw_only=True):
    """Where a machine listens, and the file of its public key."""

    address: str
    key: str | None = None


class Spec(msgspec.Struct, kw_only=True):
    """The keys of a flowgraph file. A block's table holds ``type``, ``host`` and its parameters."""

    version: int = GRAPH_VERSION
    description: str = ""
    seed: Seed = 0
    subframes: Count | None = None
    queue: Queue = DEFAULT_QUEUE
    shared_memory: bool = True
    edges: list[str | Chain] = []
    blocks: dict[str, dict[str, Any]] = {}
    hosts: dict[str, Host] = {}


@dataclass
class Origin:
    """Where a flowgraph's text came from, for messages and for finding the files that it names."""

    where: str = "flowgraph"
    directory: Path | None = None
    file: Path | None = None
    overridden: tuple[str, ...] = ()
    """The ``BLOCK.PARAM`` that were set afterwards."""

    def error(self, cause: object) -> InputError:
        """``cause`` starts with the key at fault."""
        key = re.split(r"[:\[]", str(cause))[0]
        typed = any(f"{name}.".startswith(f"{key}.") for name in self.overridden if "." in key)
        return InputError(f"{self.where}{' with --set' if typed else ''}: {cause}")


def blocks_named(key: str, names: Collection[str]) -> list[str]:
    """Those that ``BLOCK.PARAM`` means, where BLOCK may hold a ``*``."""
    pattern, _, param = key.partition(".")
    if not (found := fnmatch.filter(names, pattern)):
        hint = suggest(pattern, names) if param else "write BLOCK.PARAM=VALUE"
        raise InputError(f"{key}: there is no block {pattern!r}; {hint}")
    if not param:
        raise InputError(f"{key}: write BLOCK.PARAM=VALUE")
    return found


def check_name(name: str, kind: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(f"{kind}: {name!r} is not a valid name; use up to 64 letters, digits, _ and -")


def spec_from_table(table: dict[str, Any], where: str) -> Spec:
    """The flowgraph in a parsed TOML file."""
    check_version(table.get("version", GRAPH_VERSION), GRAPH_VERSION, where)
    blocks = table.get("blocks")
    for name, block in blocks.items() if isinstance(blocks, dict) else ():
        if not isinstance(block, dict):
            raise InputError(f"{where}: blocks.{name}: expected a table, [blocks.{name}]")
        if "edges" not in table and "edges" in block:
            raise InputError(f"{where}: {name}.edges: write `edges` above the first [table] of the file")
    return convert(table, Spec, where)


def shipped_folder() -> Path:
    """Of the flowgraphs and drives that come with risflow: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "flowgraphs" if (package / "flowgraphs").is_dir() else package.parents[1] / "flowgraphs"


def shipped_flowgraphs() -> dict[str, Path]:
    """By name."""
    return {path.stem: path for path in sorted(shipped_folder().glob("*.toml"))}


def find_flowgraph(name: str | os.PathLike[str]) -> Path:
    """The file that ``name`` stands for: itself, or a shipped flowgraph."""
    path, shipped = os.path.expanduser(name), shipped_flowgraphs()
    if os.path.exists(path) and not (os.path.isdir(path) and path in shipped):
        return Path(path)
    if path in shipped:
        return shipped[path]
    raise InputError(f"{name}: there is no such file or shipped flowgraph; {suggest(Path(path).stem, shipped)}")
