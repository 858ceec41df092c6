"""`risflow estimate`: one record for each subframe of each capture, as JSON Lines."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from risflow.errors import InputError

if TYPE_CHECKING:
    from risflow.estimation.settings import EstimatorSettings
    from risflow.formats.captures import Capture
    from risflow.model.record import Estimate

_PATIENCE_S = 3.0


def command(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures: .npz, MATLAB .mat, or SigMF.")],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="ml (the default), dlr4dtd, 4dstdce, cp-als-qr, or module:Class.")
    ] = None,
    paths: Annotated[str | None, typer.Option(metavar="N|auto", help="How many paths to fit; auto by default.")] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="PARAM=VALUE", help="A parameter of the estimator; see `risflow blocks estimator`."
        ),
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also save the estimates as arrays, in a .npz or .mat file.")
    ] = None,
) -> None:
    """Estimate the channel in capture files, and print one JSON record for each subframe.

    Every file is checked before the first is estimated. With --set track=true, each file is a track of its own.
    """
    import msgspec

    from risflow.formats.estimate_arrays import EstimateArrays

    settings = _settings(method, paths, assignments or [])
    captures = _open_all(files, settings)
    arrays = None if out is None else EstimateArrays(out)
    try:
        for name, estimate in _estimates(captures, settings):
            if arrays is not None:
                arrays.add(estimate, name)
            if not _print(msgspec.json.encode({"file": name, **msgspec.structs.asdict(estimate)})) and arrays is None:
                break
    finally:
        if arrays is not None:
            if arrays.count:
                arrays.save()
            arrays.close()


def _settings(method: str | None, paths: str | None, assignments: list[str]) -> "EstimatorSettings":
    from risflow.estimation.settings import EstimatorSettings
    from risflow.estimator import EstimatorBlock
    from risflow.inputs.parameters import assign, convert, parse_assignment, parse_value

    table: dict[str, Any] = {}
    for key, value in map(parse_assignment, assignments):
        assign(table, key.removeprefix("estimator."), value)
    for key, value in (("method", method), ("paths", paths if paths is None else parse_value(paths))):
        if value is not None and table.setdefault(key, value) != value:
            raise InputError(f"{key}: --{key} says {value!r}, and --set says {table[key]!r}")
    params = convert(table, EstimatorBlock.Params)
    if params.replicas > 1:
        _warn("replicas: estimate runs in one process; `risflow run replay` can use more")
    return EstimatorSettings(**{name: getattr(params, name) for name in EstimatorSettings.__struct_fields__})


def _open_all(files: list[str], settings: "EstimatorSettings") -> list[tuple[str, "Capture"]]:
    from risflow.estimation.methods import estimator_for
    from risflow.formats.captures import open_capture

    # A name that is not UTF-8 cannot stand in JSON as it is.
    captures = [(os.fsencode(file).decode(errors="replace"), open_capture(file)) for file in files]
    estimator = estimator_for(settings)
    for name, capture in captures:
        try:
            estimator.check(capture.link)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return captures


def _estimates(
    captures: list[tuple[str, "Capture"]], settings: "EstimatorSettings"
) -> Iterator[tuple[str, "Estimate"]]:
    from rich.console import Console
    from rich.progress import Progress

    from risflow.estimation.methods import estimator_for

    estimator = estimator_for(settings)
    with _telling("loading the kernels; the first run compiles them"):
        estimator.warm_up()
    # On a terminal, the records themselves show the progress.
    hidden = sys.stdout.isatty() or not sys.stderr.isatty()
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False, disable=hidden) as progress:
        task = progress.add_task("estimating", total=sum(len(capture) for _, capture in captures))
        for name, capture in captures:
            if settings.track:
                estimator = estimator_for(settings)
            with capture:
                for number, time_s, y, missing in capture.subframes():
                    yield name, estimator.estimate(y, capture.link, subframe=number, time_s=time_s, missing=missing)
                    progress.advance(task)


@contextmanager
def _telling(text: str) -> Iterator[None]:
    timer = threading.Timer(_PATIENCE_S, print, [f"risflow: {text}"], {"file": sys.stderr})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _warn(text: str) -> None:
    print(f"risflow: warning: {text}", file=sys.stderr)


def _print(line: bytes) -> bool:
    """False once the reader has left, as `head` does."""
    try:
        sys.stdout.buffer.write(line + b"\n")
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True
