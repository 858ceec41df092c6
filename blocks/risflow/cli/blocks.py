"""``risflow blocks``."""

import inspect
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import Annotated

import msgspec
import typer

from risflow.catalogue import BLOCKS
from risflow.inputs.parameters import ParameterHelp, describe
from risflow.runtime.block import Block
from risflow.runtime.graph.check import block_class
from risflow.runtime.graph.spec import Origin

_PAGE_HEAD = """# Block reference

The built-in block types, as `risflow blocks --markdown` prints them. An edge that names no port takes a block's first
input or output. [Flowgraphs](flowgraphs.md) says how to set parameters; a live one can also
[change in a run](flowgraphs.md#changing-a-parameter-in-a-run).
"""


def command(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[TYPE]...", help="Block types or module:Class; by default all.")
    ] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print Markdown tables.")] = False,
) -> None:
    """List the blocks with their ports and parameters."""
    classes = {name: block_class(name, Origin()) for name in names or BLOCKS}
    spell = as_markdown if markdown else _as_text
    if markdown and not names:
        print(_PAGE_HEAD)
    print("\n\n".join("\n".join(spell(name, cls)) for name, cls in classes.items()))


def _purpose(cls: type[Block]) -> str:
    return " ".join(inspect.cleandoc(cls.__doc__ or "").split("\n\n")[0].split())


def _ports(cls: type[Block]) -> Iterator[tuple[str, str, str, str]]:
    for side, ports in (("input", cls.inputs), ("output", cls.outputs)):
        for name, port in ports.items():
            marks = ", optional" * port.optional + ", feedback" * port.feedback
            yield name, side + marks, "any" if port.type is msgspec.Struct else port.type.__name__, port.description


def _kind(parameter: ParameterHelp) -> str:
    return parameter.type + "; live" * parameter.is_live


def _as_text(name: str, cls: type[Block]) -> Iterator[str]:
    width = max(shutil.get_terminal_size((120, 0)).columns, 60)
    yield from textwrap.wrap(f"{name}: {_purpose(cls)}", width, subsequent_indent="  ")
    rows = [(port, f"{text} ({side}: {kind})") for port, side, kind, text in _ports(cls)]
    rows += [(f"{row.name} = {row.default}", f"{row.description} ({_kind(row)})") for row in describe(cls.Params)]
    indent = min(max(len(head) for head, _ in rows), 32) + 4 if rows else 0
    for head, text in rows:
        yield from textwrap.wrap(f"  {head}  ".ljust(indent) + text.strip(), width, subsequent_indent=" " * indent)


def as_markdown(name: str, cls: type[Block]) -> Iterator[str]:
    """A block's section of docs/reference.md."""

    def table(heading: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> Iterator[str]:
        if rows:
            yield ""
            for row in (heading, ("---",) * len(heading), *rows):
                yield "| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |"

    yield from (f"## {name}", "", _purpose(cls))
    yield from table(("Port", "Kind", "Message", "Meaning"), [(f"`{port}`", *rest) for port, *rest in _ports(cls)])
    parameters = [(f"`{row.name}`", _kind(row), row.default, row.description) for row in describe(cls.Params)]
    yield from table(("Parameter", "Type", "Default", "Meaning"), parameters)
