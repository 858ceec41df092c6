"""`risflow patterns`: random RIS patterns to measure with."""

import math
from typing import Annotated

import numpy as np
import typer

from risflow.errors import InputError
from risflow.formats.cell_places import panel_size, read_places_m
from risflow.formats.output import with_ending
from risflow.formats.pattern_table import pattern_text, write_pattern_table
from risflow.formats.state_table import read_states, states_of_bits
from risflow.inputs import limits
from risflow.inputs.run_files import note_output
from risflow.runtime.log import tell

Panel = Annotated[str | None, typer.Option(metavar="COLUMNSxROWS", help="The size of a flat RIS, such as 16x16.")]
Positions = Annotated[
    str | None, typer.Option(metavar="CELLS.csv", help="In place of --panel: x, y and z of each cell, in metres.")
]
Bits = Annotated[int | None, typer.Option(metavar="N", help="The cells have 2^N states, evenly spaced in phase.")]
States = Annotated[
    str | None,
    typer.Option(metavar="LIST|FILE", help="Each state's reflection, as 1,-0.9+0.2j or 1@0,0.9@165, or a CSV file."),
]
Degrees = Annotated[bool, typer.Option("--degrees", help="The patterns are phases in degrees.")]


def command(
    count: Annotated[int, typer.Option(metavar="N", min=1, max=limits.MAX_PATTERNS, help="How many patterns.")],
    out: Annotated[str, typer.Option(metavar="PATTERNS.csv", help="Where to write them.")],
    panel: Panel = None,
    positions: Positions = None,
    bits: Bits = None,
    states: States = None,
    degrees: Degrees = False,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The same seed gives the same patterns.")] = 0,
    header: Annotated[bool, typer.Option("--header", help="Name the cells in a first row.")] = False,
) -> None:
    """Write random patterns to measure with: one row a pattern, and in it the state of each cell, from 0.

    Cells have one bit unless told otherwise. A larger count with the same seed starts with the same patterns.
    """
    check_one_ris(panel, positions)
    note_output(path := with_ending(out, ".csv", ".txt"))
    cells = math.prod(panel_size(panel)) if panel is not None else len(read_places_m(positions or ""))
    if count * cells > limits.MAX_PATTERN_VALUES:
        raise InputError(f"--count: {count} times {cells} cells is past the limit of {limits.MAX_PATTERN_VALUES}")
    table = states_of(bits, states, degrees)
    choices = 360 if degrees else 2 if table is None else len(table)
    rows = (np.random.default_rng(seed).random((count, cells)) * choices).astype(int)
    # Readings are worthless without the patterns that they were taken with.
    if path.is_file() and not pattern_text(rows, header=header).encode().startswith(path.read_bytes()):
        raise InputError(f"{path} holds something else, and would be overwritten; remove it, or choose another name")
    write_pattern_table(path, rows, header=header)
    tell(f"wrote {path}: {count} patterns of {cells} cells, " + ("in degrees" if degrees else f"with {choices} states"))


def check_one_ris(panel: str | None, positions: str | None) -> None:
    """Refuse both, and neither."""
    if (panel is None) == (positions is None):
        raise InputError("--panel, --positions: give one of them, such as --panel 16x16")


def states_of(bits: int | None, states: str | None, degrees: bool) -> np.ndarray | None:
    """The table that the options give, if any."""
    if (bits is not None) + (states is not None) + degrees > 1:
        raise InputError("--bits, --states, --degrees: give at most one of them")
    if states is not None:
        return read_states(states)
    return None if bits is None else states_of_bits(bits)
