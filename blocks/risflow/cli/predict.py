"""`risflow predict`: what other patterns would receive of the channel that the captures measure."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from risflow.cli.estimate import estimator_parameters, estimator_table, open_all
from risflow.cli.options import Assignments, Captures, LinkFile
from risflow.errors import InputError, about, warn
from risflow.runtime.log import tell

if TYPE_CHECKING:
    import numpy as np

    from risflow.formats.stored import Sweeps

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
    from risflow.formats.captures import read_matrices
    from risflow.formats.estimate_arrays import check_arrays_path, save_arrays
    from risflow.formats.joining import piece_of
    from risflow.prediction import channel_in
    from risflow.studies.campaign import ready_estimator

    settings = estimator_parameters(assignments or [], method).settings(Path)
    path = check_arrays_path(out)
    captures = open_all([[file] for file in files], settings, link=link)
    matrices = read_matrices(new, captures[0].capture.link)
    ready_estimator(settings)
    pieces = [piece_of(*each) for each in captures]
    channel = channel_in(pieces, settings, set(estimator_table(assignments or [])))
    try:
        with about(new):
            y, expected_error_db = channel.predict(**matrices)
    except InputError as error:
        raise InputError(f"{new}: {error}") from None
    save_arrays(
        path, {"version": _VERSION, **_as_captured(y, pieces[0].sweeps), "expected_error_db": expected_error_db}
    )
    if not len(channel.paths) and channel.dense is None:
        warn(f"{files[0]}: Y: nothing above the noise changes with the patterns, so this predicts only the background")
    tell(f"wrote {path}: {y.shape[1]} patterns, with an expected error of {expected_error_db:.1f} dB")


def _as_captured(y: "np.ndarray", sweeps: "Sweeps | None") -> dict[str, "np.ndarray"]:
    """Y in the layout of the capture's readings, and as strengths too if it had those."""
    import numpy as np

    if sweeps is None:
        return {"Y": y}
    if sweeps.row_shape is not None and len(y) == 1:
        y = y.reshape(-1, *sweeps.row_shape)
    if sweeps.power_dbm is None:
        return {"Y": y}
    return {"Y": y, "power_dbm": 20 * np.log10(np.maximum(np.abs(y), np.finfo(np.float32).tiny))}
