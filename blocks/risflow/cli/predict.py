"""`risflow predict`: what other patterns would receive of the channel that the captures measure."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from risflow.cli.options import Assignments, Captures, LinkFile
from risflow.errors import warn
from risflow.formats.captures import read_matrices
from risflow.formats.estimate_arrays import check_arrays_path, save_arrays
from risflow.formats.stored import Sweeps
from risflow.inputs.naming import naming
from risflow.runtime.log import tell

_VERSION = 1


def command(
    files: Captures,
    new: Annotated[
        str, typer.Option("--for", metavar="NEW.npz", help="The patterns Xi to predict, and any other F, W and X.")
    ],
    out: Annotated[str, typer.Option(metavar="PREDICTED.npz", help="Where to write Y and expected_error_db.")],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="ml (the default), ls, lmmse, omp, or another of estimate's.")
    ] = None,
    assignments: Assignments = None,
    link: LinkFile = None,
) -> None:
    """Predict what new RIS patterns would receive, with the background and without noise.

    All subframes of all files are one measurement of a channel that holds still. No setting is needed.
    """
    from risflow.cli.estimating import estimator_parameters
    from risflow.prediction import channel_in, pieces_of
    from risflow.studies.campaign import ready_estimator

    params, given = estimator_parameters(assignments, method)
    settings, path = params.settings(Path), check_arrays_path(out)
    pieces = pieces_of(files, settings, link)
    matrices = read_matrices(new, pieces[0].link)
    ready_estimator(settings)
    channel = channel_in(pieces, settings, given)
    with naming(new):
        y, expected_error_db = channel.predict(**matrices)
    save_arrays(
        path, {"version": _VERSION, **_as_captured(y, pieces[0].sweeps), "expected_error_db": expected_error_db}
    )
    if not len(channel.paths) and channel.dense is None:
        warn(f"{files[0]}: Y: nothing above the noise changes with the patterns, so this predicts only the background")
    tell(f"wrote {path}: {y.shape[1]} patterns, with an expected error of {expected_error_db:.1f} dB")


def _as_captured(y: np.ndarray, sweeps: Sweeps | None) -> dict[str, np.ndarray]:
    """Y in the layout of the capture's readings, and as strengths too if it had those."""
    if sweeps is None:
        return {"Y": y}
    if sweeps.row_shape is not None and len(y) == 1:
        y = y.reshape(-1, *sweeps.row_shape)
    if sweeps.power_dbm is None:
        return {"Y": y}
    return {"Y": y, "power_dbm": 20 * np.log10(np.maximum(np.abs(y), np.finfo(np.float32).tiny))}
