"""Run a study to its end, or on from where it was stopped."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from risflow.errors import RunError
from risflow.inputs.run_files import note_output, one_run
from risflow.kernels.ahead import usable_cores
from risflow.runtime import log
from risflow.studies import workers as backends
from risflow.studies.job import run_job
from risflow.studies.journal import Journal
from risflow.studies.progress import progress_of
from risflow.studies.results import write_tables
from risflow.studies.study import load_study

_WORK = backends.Work(
    run_job,
    lambda job: (job.kind, *job.methods),
    in_order=False,
    what_is_kept="finished trials are kept, and the same command goes on from them",
)


@one_run()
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

    If a method raises in every trial, the results are written, and then `RunError` is raised.

    Args:
        study: The name of a shipped study, or a TOML file.
        out: The folder for the results; by default results/NAME.
        settings: Changes to the file's keys, such as ``{"trials": 10, "vary.snr_db": [0, 20]}``.
        add_methods: Estimators to compare besides the study's own, by name or as module:Class.
        workers: How many local processes share the trials; by default one for each core.
        scheduler: The address of a Dask scheduler whose workers run the trials instead.
        quiet: Show no progress.
    """
    backends.check_choice(workers, scheduler)
    loaded = load_study(study, settings, tuple(add_methods))
    directory = Path("results", loaded.name) if out is None else Path(out).expanduser()
    for name in "results.csv", "trials.csv", "trials.jsonl", "study.json":
        note_output(directory / name, "--out")
    tell: Callable[[str], None] = (lambda text: None) if quiet else log.tell
    with Journal(directory, loaded) as journal:
        total = len(loaded.points) * loaded.file.trials
        if journal.done:
            tell(f"{journal.done} of {total} trials are already in {directory}")
        if journal.done < total:
            if scheduler is None:
                tell("loading the kernels (the first time, compiling them takes a minute or two)")
                count = min(workers or usable_cores(), total - journal.done)
                backend = backends.local(count, loaded.estimators(), _WORK)
            else:
                backend = backends.cluster(scheduler, loaded.classes, tell, _WORK)
            try:
                with backend as run, progress_of(loaded, journal.done, total, quiet) as advance:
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
    tell(f"wrote to {directory}: {', '.join(['results.csv', 'trials.csv', *(path.name for path in figures)])}")
    broken = []
    for method, (raised, first) in errors.items():
        if raised == total:
            broken.append(f"{method} raised in every trial: {first}")
        else:
            log.tell(f"warning: {method} raised in {raised} of {total} trials, which count as failures; first: {first}")
    if broken:
        raise RunError("; ".join(broken))
    return directory / "results.csv"
