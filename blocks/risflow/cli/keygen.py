"""``risflow keygen``."""

from typing import Annotated

import typer

from risflow.runtime.transport.keys import write_key_pair


def command(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="The files are NAME.key and NAME.key_secret.")
    ] = "risflow",
) -> None:
    """Make a CURVE key pair for a host or a subscriber. Existing files are never replaced."""
    public, secret = write_key_pair(name)
    print(f"{public}\tpublic: hand it to the other side, for --allow, --server-key or a host's `key`")
    print(f"{secret}\tsecret: keep it on this machine, for --key")
