"""`risflow dataset`: write a study's trials to learn from."""

from typing import Annotated

import typer

from risflow.cli.sweep import Changes, Scheduler, Seed, StudyName, Trials, Workers, study_settings


def command(
    study: StudyName,
    out: Annotated[str, typer.Option(metavar="FILE.h5", help="Where to write.")],
    trials: Trials = None,
    seed: Seed = None,
    changes: Changes = None,
    dense: Annotated[bool, typer.Option("--dense", help="Add the cascade channel as an array to the labels.")] = False,
    subcarrier: Annotated[
        list[int] | None, typer.Option(metavar="K", help="A subcarrier of --dense; repeat it. [default: the pilots]")
    ] = None,
    slot: Annotated[
        list[int] | None, typer.Option(metavar="M", help="A slot of --dense; repeat it. [default: all]")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write the pilots, set-ups and true channels of a study's trials as HDF5.

    They are the very trials that `risflow sweep` measures. The study's methods are ignored.
    """
    from risflow.studies.dataset import write_dataset

    write_dataset(
        study,
        out,
        settings=study_settings(changes, trials, seed),
        dense=dense,
        subcarriers=subcarrier or (),
        slots=slot or (),
        workers=workers,
        scheduler=scheduler,
    )
