"""`risflow steer`: the pattern to load for the channel that the captures measure."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from risflow.cli.estimate import estimator_parameters, estimator_table, open_all
from risflow.cli.options import Assignments, Captures, LinkFile
from risflow.errors import InputError
from risflow.inputs.run_files import note_output

if TYPE_CHECKING:
    from risflow.model.channel import Channel
    from risflow.model.steering import Pattern

_PICTURES = ".png", ".pdf", ".svg"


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
    from risflow.formats.captures import read_matrices
    from risflow.formats.joining import piece_of
    from risflow.formats.pattern_file import check_pattern_path, write_pattern
    from risflow.formats.state_table import read_states
    from risflow.steering.call import steered
    from risflow.steering.states import described, given_states
    from risflow.studies.campaign import ready_estimator

    settings = estimator_parameters(assignments or [], None).settings(Path)
    table = given_states(bits, None if states is None else read_states(states))
    note_output(out, "--out")
    path, picture = check_pattern_path(out), None if plot is None else _picture_path(plot)
    captures = open_all([[file] for file in files], settings, link=link)
    codebook = None if among is None else read_matrices(among, captures[0].capture.link)["ris_patterns"]
    ready_estimator(settings)
    given = set(estimator_table(assignments or []))
    pattern, channel, table = steered([piece_of(*each) for each in captures], settings, given, table, codebook)
    write_pattern(path, pattern)
    if picture is not None:
        _draw(picture, pattern, channel)
    chosen = "" if pattern.index is None else f"column {pattern.index} of {among}, "
    print(f"wrote {path}: {chosen}expected gain {pattern.expected_gain_db:.1f} dB over the mean of the measurement")
    print(f"states: {described(table)}")


def _picture_path(name: str) -> Path:
    from risflow.formats.output import check_writable

    if (path := Path(name).expanduser()).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot: {name}: expected a name that ends in {', '.join(_PICTURES)}")
    note_output(path, "--plot")
    check_writable(path)
    return path


def _draw(path: Path, pattern: "Pattern", channel: "Channel") -> None:
    from matplotlib.figure import Figure

    from risflow.formats.output import replacing
    from risflow.steering.picture import draw_pattern

    with replacing(path) as file:
        draw_pattern(Figure(), pattern, channel).savefig(file, format=path.suffix[1:].lower(), dpi=110)
