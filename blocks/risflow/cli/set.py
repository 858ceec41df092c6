"""``risflow set``."""

from typing import Annotated

import msgspec
import typer
from typer import Option

from risflow.errors import InputError, RunError, printable
from risflow.runtime.log import tell
from risflow.runtime.transport.requests import ask


def command(
    endpoint: Annotated[str, typer.Argument(metavar="ENDPOINT", help="What the run was given as --control.")],
    assignments: Annotated[
        list[str], typer.Argument(metavar="BLOCK.PARAM=VALUE...", help="`risflow blocks` marks the live parameters.")
    ],
    timeout_s: Annotated[
        float, Option("--timeout", metavar="SECONDS", min=0, help="Fail if no run is found in this time.")
    ] = 3.0,
    key: Annotated[str | None, Option(metavar="FILE.key_secret", help="Your secret key.")] = None,
    server_key: Annotated[str | None, Option(metavar="FILE.key", help="The run's public key.")] = None,
) -> None:
    """Change live parameters of a running flowgraph. It returns when the blocks have taken the values."""
    reply = ask(endpoint, list(map(printable, assignments)), key, server_key, timeout_s)
    for change in reply.changes:
        since = "" if change.subframe is None else f" from subframe {change.subframe}"
        tell(f"{change.block}.{change.parameter} = {msgspec.json.encode(change.value).decode()}{since}")
    if reply.error is not None:
        raise (InputError if reply.bad_input else RunError)(reply.error)
