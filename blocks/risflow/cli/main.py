"""Entry point: finds the subcommand, and turns errors into a message and an exit status."""

import importlib
import os
import signal
import sys
import warnings
from typing import Any

import typer

from risflow.errors import InputError, InputWarning, RunError

# Each is the function `command` of the module risflow.cli.NAME, imported only when it is asked for.
COMMANDS = {
    "run": "Run a flowgraph, one process a block.",
    "subscribe": "Print the estimates that a running flowgraph publishes.",
    "estimate": "Estimate the channel in capture files.",
    "sweep": "Run a Monte Carlo study and draw its figures.",
    "blocks": "List the blocks with their ports and parameters.",
    "keygen": "Make a key pair for links that leave this machine.",
    "dashboard": "Show a running flowgraph's estimates in a browser.",
}

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"risflow {version('risflow')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    """Streaming channel estimation for circular-RIS mmWave MIMO-NOMA links."""


def _application(arguments: list[str]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_root)
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        function = importlib.import_module(f"risflow.cli.{name}").command if name == chosen else lambda: None
        application.command(name, short_help=summary)(function)
    return application


def _show_warnings_plainly() -> None:
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        return (
            f"risflow: warning: {message}\n" if category is InputWarning else usual(message, category, *place, **more)
        )

    warnings.formatwarning = plain


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit: 0 done, 1 failed while running, 2 bad input or usage."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # Before NumPy loads: the work is spread over processes, so threads would only compete.
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    _show_warnings_plainly()
    try:
        _application(arguments)(arguments, prog_name="risflow")
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"risflow: error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
