"""`risflow dashboard`."""

import importlib.util
import os
from typing import Annotated

from typer import Argument, Option

from risflow.errors import InputError

_NICENESS = 10


def command(
    endpoint: Annotated[str, Argument(metavar="ENDPOINT", help="What the run was given as --publish.")],
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="Of the page, on loopback; 0 takes any.")] = 5006,
    show: Annotated[bool, Option("--open", help="Open the page in your browser.")] = False,
    key: Annotated[str | None, Option(metavar="FILE.key_secret", help="Your secret key.")] = None,
    server_key: Annotated[str | None, Option(metavar="FILE.key", help="The publisher's public key.")] = None,
) -> None:
    """Serve a live page of the estimates that a flowgraph publishes. It outlasts any number of runs; Ctrl-C ends it."""
    if importlib.util.find_spec("bokeh") is None:
        raise InputError('the dashboard needs Bokeh: pip install bokeh, or pip install ".[dashboard]" in a clone')
    import asyncio
    import webbrowser

    from risflow.runtime.log import tell
    from risflow.subscriber import Subscriber

    def announce(address: str) -> None:
        tell(f"the dashboard of {endpoint} is at {address}")
        if show:
            webbrowser.open(address)
        os.nice(_NICENESS)  # where cores are short, the flowgraph comes first

    with Subscriber(endpoint, key=key, server_key=server_key, stats=True) as subscriber:
        from risflow.dashboard.server import serve

        asyncio.run(serve(subscriber, port, announce))
