"""Run a study to its end, or on from where it was stopped."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from risflow.errors import InputError
from risflow.kernels.ahead import usable_cores
from risflow.runtime import log
from risflow.studies import workers as backends
from risflow.studies.journal import Journal, user_modules
from risflow.studies.results import write_tables
from risflow.studies.study import Study, load_study

_LOG_STEPS = 10


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    add_methods: tuple[str, ...] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Path:
    """Run a study as `risflow sweep` does, and return the path of results.csv.

    Args:
        study: The name of a shipped study, or a TOML file.
        out: The folder for the results; by default results/NAME.
        settings: Changes to the file's keys, such as ``{"trials": 10, "vary.snr_db": [0, 20]}``.
        add_methods: Estimators to compare besides the study's own, by name or as module:Class.
        workers: How many local processes share the trials; by default one for each core.
        scheduler: The address of a Dask scheduler whose workers run the trials instead.
        quiet: Show no progress.
    """
    if workers is not None and (scheduler is not None or workers < 1):
        raise InputError("--workers: expected at least 1, and no --scheduler, which has workers of its own")
    loaded = load_study(study, settings, tuple(add_methods))
    directory = Path("results", loaded.name) if out is None else Path(out).expanduser()
    tell: Callable[[str], None] = (lambda text: None) if quiet else log.tell
    if scheduler is not None:
        backends.check_scheduler(scheduler)
    with Journal(directory, loaded) as journal:
        total = len(loaded.points) * loaded.file.trials
        if journal.done:
            tell(f"{journal.done} of {total} trials are already in {directory}")
        if journal.done < total:
            if scheduler is None:
                tell("loading the kernels (the first time, compiling them takes a minute or two)")
                backend = backends.local(min(workers or usable_cores(), total - journal.done), loaded.estimators())
            else:
                backend = backends.cluster(scheduler, user_modules(loaded), tell)
            try:
                with backend as run, _progress(loaded, journal.done, total, quiet) as advance:
                    for outcome in run(loaded.job(*pair) for pair in journal.missing()):
                        journal.add(outcome)
                        advance()
            except KeyboardInterrupt:
                tell(f"stopped after {journal.done} of {total} trials; the same command goes on from there")
                raise
        rows, errors = write_tables(loaded, journal, directory)
        figures: list[Path] = []
        if loaded.file.figures != []:
            from risflow.studies.figures import draw_figures

            figures = draw_figures(loaded, rows, directory)
    raised = Counter[str]()
    for (_, method), count in {
        (repr(row.place[bool(loaded.trial.step) :]), row.method): row.errors for row in rows
    }.items():
        raised[method] += count
    for method, error in errors.items():
        log.tell(
            f"warning: {method} raised in {raised[method]} of {total} trials, which count as failures; first: {error}"
        )
    tell(f"wrote to {directory}: {', '.join(['results.csv', 'trials.csv', *(path.name for path in figures)])}")
    return directory / "results.csv"


@contextmanager
def _progress(study: Study, done: int, total: int, quiet: bool) -> Iterator[Callable[[], None]]:
    """A bar with the time left on a terminal; in a log, a line for each tenth."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        disable=quiet or not console.is_terminal,
        refresh_per_second=2,
    )
    task, started = bar.add_task(study.name, total=total, completed=done), bar.get_time()

    def advance() -> None:
        bar.advance(task)
        now = int(bar.tasks[0].completed)
        if bar.disable and not quiet and now * _LOG_STEPS // total > (now - 1) * _LOG_STEPS // total:
            rate = (now - done) / max(bar.get_time() - started, 1e-9)
            log.tell(f"{study.name}: {now}/{total} trials, {rate:.1f} a second, {(total - now) / rate:.0f} s left")

    if not bar.disable:
        bar.start()
    try:
        yield advance
    finally:
        if not bar.disable:
            bar.stop()
