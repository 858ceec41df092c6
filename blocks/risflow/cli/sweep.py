"""`risflow sweep`: run a Monte Carlo study."""

from pathlib import Path
from typing import Annotated, Any

import typer

from risflow.inputs.parameters import parse_assignment

_SHIPPED = sorted(path.stem for path in (Path(__file__).parents[1] / "studies" / "shipped").glob("*.toml"))

StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help=f"A TOML file, or a shipped study: {', '.join(_SHIPPED)}.")
]
Trials = Annotated[int | None, typer.Option(metavar="N", help="Trials a point, in place of the study's.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="Seed, in place of the study's.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as link.pilots=64.")
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Processes. [default: one a core]")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask scheduler's workers.")
]


def study_settings(changes: list[str] | None, trials: int | None, seed: int | None) -> dict[str, Any]:
    """What the options change in the study's file."""
    settings = dict(map(parse_assignment, changes or ()))
    return settings | {key: value for key, value in (("trials", trials), ("seed", seed)) if value is not None}


def command(
    study: StudyName,
    trials: Trials = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Where to write. [default: results/STUDY]")] = None,
    seed: Seed = None,
    add: Annotated[
        list[str] | None, typer.Option(metavar="METHOD", help="Add a method, such as your own module:Class.")
    ] = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a Monte Carlo study, and write results.csv, trials.csv and its figures (PNG and PDF) into DIR.

    Every method sees the same trials. Run the same command again to go on after an interruption, or with a larger
    --trials to add to it.
    """
    from risflow.studies.sweep import run_study

    settings = study_settings(changes, trials, seed)
    run_study(study, out, settings=settings, add_methods=tuple(add or ()), workers=workers, scheduler=scheduler)
