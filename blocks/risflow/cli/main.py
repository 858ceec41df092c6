"""Entry point: finds the subcommand, and turns errors into a message and an exit status."""

import atexit
import gc
import importlib
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperGroup

from risflow.cli.terminal import prepare_terminal
from risflow.errors import InputError, RunError, printable
from risflow.inputs.run_files import one_run

# Each is the function `command` of the module risflow.cli.NAME, imported only when it is asked for.
COMMANDS = {
    "run": "Run a flowgraph, one process a block.",
    "graph": "Draw a flowgraph.",
    "subscribe": "Print the estimates that a running flowgraph publishes.",
    "set": "Change live parameters of a running flowgraph.",
    "patterns": "Write RIS patterns to measure with, as CSV.",
    "capture": "Make a capture from Touchstone or CSV files and the patterns.",
    "estimate": "Estimate the channel in capture files.",
    "predict": "Predict what new RIS patterns would receive.",
    "steer": "Choose the RIS pattern to load.",
    "locate": "Locate the vehicle and the scatterers from stored estimates.",
    "calibrate": "Learn the gains of the cells and antennas from captures.",
    "sweep": "Run a Monte Carlo study and draw its figures.",
    "dataset": "Write a study's pilots and true channels as HDF5.",
    "blocks": "List the blocks with their ports and parameters.",
    "keygen": "Make a key pair for links that leave this machine.",
    "dashboard": "Show a running flowgraph's estimates in a browser.",
}

_NEW_OBJECTS = 50_000  # between collections. At the usual 700 they slow numba's import


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"risflow {version('risflow')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    """Channel estimates, patterns and positions for links over a RIS, as the samples stream in."""


@contextmanager
def _minding_the_terminal() -> Iterator[None]:
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` does
        from risflow.runtime.log import abandon_output

        abandon_output()
        raise typer.Exit from None
    except Exception as error:
        if isinstance(message := getattr(error, "message", None), str):  # a usage error, which repeats what was typed
            vars(error)["message"] = "\n".join(map(printable, message.split("\n")))
        raise


class _Commands(TyperGroup):
    def parse_args(self, *arguments: Any) -> Any:
        with _minding_the_terminal():
            return super().parse_args(*arguments)

    def invoke(self, *arguments: Any) -> Any:
        with _minding_the_terminal():
            return super().invoke(*arguments)


def _application(arguments: list[str]) -> typer.Typer:
    application = typer.Typer(
        cls=_Commands,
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


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit: 0 done, 1 failed while running, 2 bad input or usage."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # Before NumPy loads: the work is spread over processes, so threads would only compete.
    # Each BLAS obeys this variable, unless it has one of its own.
    if not os.environ.get("OMP_NUM_THREADS"):
        os.environ["OMP_NUM_THREADS"] = "1"
        os.environ.setdefault("NUMBA_NUM_THREADS", "1")
    prepare_terminal()
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)  # a last collection would take a third of a second over numba's objects
    try:
        with one_run():
            _application(arguments)(arguments, prog_name="risflow")
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"risflow: error: {printable(str(error)) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
