"""`risflow steer`: the pattern to load for the channel that the captures measure."""

from pathlib import Path
from typing import Annotated

import typer

from risflow.cli.options import Assignments, Captures, LinkFile
from risflow.formats.captures import read_matrices
from risflow.formats.output import check_writable, replacing, with_ending
from risflow.formats.pattern_file import check_pattern_path, write_pattern
from risflow.formats.state_table import read_states
from risflow.inputs.naming import prefixed
from risflow.inputs.run_files import note_output


def command(
    files: Captures,
    out: Annotated[
        str, typer.Option(metavar="PATTERN.npz|.mat|.csv", help="Where to write it. A .csv has the states alone.")
    ],
    bits: Annotated[
        int | None,
        typer.Option(metavar="N", help="Of a cell's phase, or 0 for any phase. By default, the measured states."),
    ] = None,
    states: Annotated[
        str | None, typer.Option(metavar="LIST|FILE", help="Each state's reflection, as in capture.")
    ] = None,
    among: Annotated[
        str | None, typer.Option(metavar="CODEBOOK.npz", help="Choose one column of this file's Xi.")
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE.png", help="Draw the pattern on the cells, and where its power goes.")
    ] = None,
    assignments: Assignments = None,
    link: LinkFile = None,
) -> None:
    """Choose the RIS's pattern, and the beams at both ends, for the most power over the band.

    All subframes of all files are one measurement of a channel that holds still. No setting is needed.
    """
    from risflow.cli.estimating import estimator_parameters
    from risflow.prediction import pieces_of
    from risflow.steering.call import steered
    from risflow.steering.picture import draw_pattern
    from risflow.steering.states import described, given_states
    from risflow.studies.campaign import ready_estimator

    params, given = estimator_parameters(assignments)
    settings, table = params.settings(Path), given_states(bits, None if states is None else read_states(states))
    note_output(out, "--out")
    path, picture = check_pattern_path(out), None if plot is None else _picture_path(plot)
    pieces = pieces_of(files, settings, link)
    codebook = None if among is None else read_matrices(among, pieces[0].link)["ris_patterns"]
    ready_estimator(settings)
    pattern, channel, table = steered(pieces, settings, given, table, codebook)
    write_pattern(path, pattern)
    if picture is not None:
        from matplotlib.figure import Figure

        with replacing(picture) as file:
            draw_pattern(Figure(), pattern, channel).savefig(file, format=picture.suffix[1:].lower(), dpi=110)
    chosen = "" if pattern.index is None else f"column {pattern.index} of {among}, "
    print(f"wrote {path}: {chosen}expected gain {pattern.expected_gain_db:.1f} dB over the mean of the measurement")
    print(f"states: {described(table)}")


def _picture_path(name: str) -> Path:
    with prefixed("--plot"):
        path = with_ending(name, ".png", ".pdf", ".svg")
    note_output(path, "--plot")
    check_writable(path)
    return path
