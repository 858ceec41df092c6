"""`risflow estimate`: one record for each subframe of each capture, as JSON Lines."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from itertools import chain, islice
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from risflow.errors import InputError, warn
from risflow.inputs.run_files import note_output
from risflow.runtime.log import abandon_output, tell
from risflow.runtime.tuning import keep_freed_memory

_LINK_HELP = (
    "The link set-up (.npz or .mat) of a recording that has none. With cyclic_prefix_samples, the recording is raw "
    "samples."
)
_FILES_HELP = "Captures: .npz, MATLAB .mat, or SigMF. Raw samples also as WAV, or from GNU Radio's sinks."
_SET_HELP = "A parameter of the estimator or, for raw samples, of the synchroniser; see `risflow blocks NAME`."
_FORMAT_HELP = (
    "The files have no header, and are one recording, with one channel each or all in one: cf32, ci16, ci8, ... "
    "(UHD's fc32, sc16, sc8)."
)


def command(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=_FILES_HELP)],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="ml (the default), dlr4dtd, 4dstdce, cp-als-qr, or module:Class.")
    ] = None,
    paths: Annotated[str | None, typer.Option(metavar="N|auto", help="How many paths to fit; auto by default.")] = None,
    assignments: Annotated[list[str] | None, typer.Option("--set", metavar="PARAM=VALUE", help=_SET_HELP)] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Also save the estimates as arrays, in a .npz or .mat file.")
    ] = None,
    link: Annotated[str | None, typer.Option(metavar="SETUP", help=_LINK_HELP)] = None,
    sample_format: Annotated[str | None, typer.Option("--format", metavar="TYPE", help=_FORMAT_HELP)] = None,
    sample_rate_hz: Annotated[float | None, typer.Option("--rate", metavar="HZ", help="Their sample rate.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Estimate on this Dask scheduler's workers.")
    ] = None,
    join: Annotated[
        bool, typer.Option("--join", help="One record for all subframes of all files, of a channel that holds still.")
    ] = False,
) -> None:
    """Estimate the channel in capture files, and print one JSON record for each subframe.

    Every file is checked before the first is estimated. With --set track=true, each file is a track of its own.
    With --set replicas=N, that many processes share the work; the records and their order stay the same.
    """
    from risflow.cli.estimating import estimator_parameters, open_all, records_of, without_receivers
    from risflow.formats.captures import by_recording
    from risflow.formats.estimate_arrays import EstimateArrays
    from risflow.studies.workers import check_scheduler

    keep_freed_memory()
    note_output("/dev/stdout", "standard output")
    if out is not None:
        note_output(out, "--out")
    assignments, receiver = without_receivers(assignments or [])
    params, given = estimator_parameters(assignments, method, paths)
    # A worker may have another current directory.
    settings = params.settings(Path if scheduler is None else lambda name: Path(name).expanduser().absolute())
    if join and (scheduler is not None or params.replicas > 1 or params.track):
        raise InputError("--join: this gives one record, so --scheduler, replicas and track have no effect beside it")
    if scheduler is not None:
        if params.replicas > 1:
            raise InputError("replicas: this has no effect beside --scheduler, which has workers of its own")
        check_scheduler(scheduler)
    recordings = by_recording(files, link) if sample_format is None else [files]
    form = {"link": link, "sample_format": sample_format, "sample_rate_hz": sample_rate_hz, "receiver": receiver}
    captures = open_all(recordings, settings, **form)
    if receiver is not None and not any(each.capture.raw for each in captures):
        warn("--set: the synchroniser's parameters have no effect, for no file holds raw samples")
    run = records_of(captures, settings, given, join, params.replicas, scheduler)
    with nullcontext() if out is None else closing(EstimateArrays(out)) as arrays, closing(run):
        first = list(islice(run, 1))  # before the bar's thread starts, since workers are forked only without one
        with _progress(sum(len(each.capture) for each in captures)) as advance:
            for file, estimate in chain(first, run):
                if arrays is not None:
                    arrays.add(estimate, file)
                is_read = _print(msgspec.json.encode({"file": file, **msgspec.structs.asdict(estimate)}))
                if not is_read and arrays is None:
                    break
                advance()
        for file, capture in captures:
            if (report := capture.report()) is not None:
                tell(f"{file}: {report}")


@contextmanager
def _progress(subframes: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, unless the records go there and show the progress themselves."""
    if sys.stdout.isatty() or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("estimating", total=subframes)
        yield lambda: progress.advance(task)


def _print(line: bytes) -> bool:
    """False once the reader has left, as `head` does."""
    try:
        sys.stdout.buffer.write(line + b"\n")
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        abandon_output()
        return False
    return True
