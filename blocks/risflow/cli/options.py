"""The options of the commands that learn one thing from many captures."""

from typing import Annotated

import typer

Captures = Annotated[list[str], typer.Argument(metavar="FILE...", help="Captures: .npz, MATLAB .mat, or SigMF.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PARAM=VALUE", help="A parameter of the estimator, such as a survey."),
]
LinkFile = Annotated[
    str | None, typer.Option(metavar="SETUP", help="The link set-up of recordings that have none, as in estimate.")
]
