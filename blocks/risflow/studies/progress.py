"""How far a study's trials have come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from risflow.runtime import log
from risflow.studies.study import Study

_LOG_STEPS = 10


@contextmanager
def progress_of(study: Study, done: int, total: int, quiet: bool) -> Iterator[Callable[[], None]]:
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

    with nullcontext() if bar.disable else bar:
        yield advance
