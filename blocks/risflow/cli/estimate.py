"""`risflow estimate`: one record for each subframe of each capture, as JSON Lines."""

import difflib
import os
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from risflow.errors import InputError, about, warn
from risflow.inputs.run_files import note_output
from risflow.runtime.log import abandon_output, tell
from risflow.runtime.tuning import keep_freed_memory

if TYPE_CHECKING:
    from risflow.estimation.settings import EstimatorSettings
    from risflow.estimator import EstimatorBlock
    from risflow.formats.captures import Capture
    from risflow.studies.campaign import NamedCapture, OwnSettings, Record
    from risflow.sync.state import SyncSettings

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
    import msgspec

    from risflow.formats.captures import by_recording
    from risflow.formats.estimate_arrays import EstimateArrays
    from risflow.studies.workers import check_scheduler

    keep_freed_memory()
    note_output("/dev/stdout", "standard output")
    if out is not None:
        note_output(out, "--out")
    assignments, receiver = _without_receivers(assignments or [])
    params = estimator_parameters(assignments, method, paths)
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
    own = _own_settings(captures, settings, set(estimator_table(assignments)))
    if not join:
        _check_all(captures, settings, own)
    arrays = None if out is None else EstimateArrays(out)
    try:
        run = (
            _joined(captures, settings, own)
            if join
            else _one_by_one(captures, settings, own, params.replicas, scheduler)
        )
        first = list(islice(run, 1))  # before the bar's thread starts, since workers are forked only without one
        with closing(run), _progress(captures) as advance:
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
    finally:
        if arrays is not None:
            if arrays.count:
                arrays.save()
            arrays.close()


def _without_receivers(assignments: list[str]) -> tuple[list[str], "SyncSettings | None"]:
    """The estimator's assignments, and the settings that the others make. A block's name and a dot may come first."""
    from risflow.estimator import EstimatorBlock
    from risflow.inputs.parameters import convert, parse_assignment
    from risflow.sync.state import SyncSettings

    estimators, receivers = EstimatorBlock.Params.__struct_fields__, SyncSettings.__struct_fields__
    rest, others = list[str](), list[str]()
    for text in assignments:
        block, dot, _ = parse_assignment(text)[0].partition(".")
        if dot and block in ("synchroniser", "receiver"):
            others.append(text.partition(".")[2])
        else:
            # A misspelt name goes to the one that can suggest the right name.
            nearest = difflib.get_close_matches(block, estimators + receivers, 1)
            (others if nearest and nearest[0] not in estimators else rest).append(text)
    return rest, convert(estimator_table(others), SyncSettings) if others else None


def estimator_parameters(
    assignments: list[str], method: str | None = None, paths: str | None = None
) -> "EstimatorBlock.Params":
    """From what was typed after --set, --method and --paths."""
    from risflow.estimator import EstimatorBlock
    from risflow.inputs.parameters import convert, parse_value

    table = estimator_table(assignments)
    for key, value in (("method", method), ("paths", paths if paths is None else parse_value(paths))):
        if value is not None and table.setdefault(key, value) != value:
            raise InputError(f"{key}: --{key} says {value!r}, and --set says {table[key]!r}")
    return convert(table, EstimatorBlock.Params)


def estimator_table(assignments: list[str]) -> dict[str, Any]:
    """What was typed after --set, unchecked."""
    from risflow.inputs.parameters import assign, parse_assignment

    table: dict[str, Any] = {}
    for key, value in map(parse_assignment, assignments):
        assign(table, key.removeprefix("estimator."), value)
    return table


def open_all(recordings: list[list[str]], settings: "EstimatorSettings", **form: Any) -> list["NamedCapture"]:
    """Each recording's files as one capture."""
    from risflow.formats.captures import open_capture
    from risflow.studies.campaign import NamedCapture

    # A name that is not UTF-8 cannot stand in JSON as it is.
    return [
        NamedCapture(os.fsencode(files[0]).decode(errors="replace"), open_capture(files, settings=settings, **form))
        for files in recordings
    ]


def _own_settings(captures: list["NamedCapture"], settings: "EstimatorSettings", given: set[str]) -> "OwnSettings":
    """A laboratory's sweeps need no setting."""
    from risflow.prediction import sweep_settings

    return {each: sweep_settings(each.link, settings, given) for _, each in captures if each.sweeps is not None}


def _check_all(captures: list["NamedCapture"], settings: "EstimatorSettings", own: "OwnSettings") -> None:
    from risflow.estimation.methods import estimator_for
    from risflow.formats.joining import joined, piece_of

    estimator = estimator_for(settings)
    for file, capture in captures:
        try:
            with about(file):
                (estimator_for(own[capture]) if capture in own else estimator).check(capture.link)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        if _has_strengths(capture):
            joined([piece_of(file, capture)], settings)  # which refuses those that never change


def _has_strengths(capture: "Capture") -> bool:
    return capture.sweeps is not None and capture.sweeps.power_dbm is not None


def _one_by_one(
    captures: list["NamedCapture"],
    settings: "EstimatorSettings",
    own: "OwnSettings",
    replicas: int,
    scheduler: str | None,
) -> Generator["Record", None, None]:
    """A file of strengths is one measurement, and is estimated in this process when its turn comes."""
    from risflow.studies.campaign import campaign

    for are_strengths, files in groupby(captures, lambda each: _has_strengths(each.capture)):
        if are_strengths:
            for each in files:
                yield from _joined([each], settings, own)
        else:
            with campaign(list(files), settings, replicas, scheduler, own) as records:
                yield from records


def _joined(
    captures: list["NamedCapture"], settings: "EstimatorSettings", own: "OwnSettings"
) -> Generator["Record", None, None]:
    from risflow.formats.joining import piece_of
    from risflow.prediction import record_of
    from risflow.studies.campaign import Record, ready_estimator

    ready_estimator(settings)
    file, first = captures[0]
    yield Record(file, record_of([piece_of(*each) for each in captures], own.get(first, settings)))


@contextmanager
def _progress(captures: list["NamedCapture"]) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, unless the records go there and show the progress themselves."""
    if sys.stdout.isatty() or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("estimating", total=sum(len(each.capture) for each in captures))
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
