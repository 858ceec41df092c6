"""`risflow capture`: a capture from an instrument's files, the patterns and the RIS's geometry."""

from enum import StrEnum
from glob import glob
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from risflow.cli.patterns import Bits, Degrees, Panel, Positions, States, check_one_ris, states_of
from risflow.errors import InputError, warn
from risflow.formats.cell_places import panel_places_m, read_places_m
from risflow.formats.estimate_arrays import check_arrays_path
from risflow.formats.pattern_table import read_pattern_table
from risflow.formats.readings import Readings, in_natural_order, read_readings
from risflow.formats.sweep_file import write_sweeps
from risflow.inputs.units import HERTZ, quantity
from risflow.runtime.log import tell


class Order(StrEnum):
    """In which a panel's cells are counted."""

    ROWS = "rows"
    COLUMNS = "columns"


class Form(StrEnum):
    """Of the values in columns without titles."""

    DBM = "dbm"
    RE_IM = "re-im"
    DB_DEG = "db-deg"
    MAG_DEG = "mag-deg"


def command(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="The readings: Touchstone files, one a pattern, or CSV.")
    ],
    patterns: Annotated[str, typer.Option(metavar="PATTERNS.csv", help="One row a pattern, one column a cell.")],
    out: Annotated[str, typer.Option(metavar="CAPTURE.npz|.mat", help="Where to write the capture.")],
    panel: Panel = None,
    pitch: Annotated[
        str | None, typer.Option(metavar="METRES", help="From cell to cell: 0.043, 43mm, or across and down, 20x13mm.")
    ] = None,
    order: Annotated[
        Order | None, typer.Option(help="How the cells count from the top left, seen from the front; by default rows.")
    ] = None,
    positions: Positions = None,
    bits: Bits = None,
    states: States = None,
    degrees: Degrees = False,
    frequency: Annotated[
        str | None,
        typer.Option(metavar="HZ|FIRST:LAST", help="Of readings that name none: 5.5GHz, or 3.4e9:3.6e9 in even steps."),
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The S-parameter (S21), or a word in the columns' titles.")
    ] = None,
    values: Annotated[Form | None, typer.Option(help="What the columns hold, if their titles do not say.")] = None,
) -> None:
    """Make a capture from complex readings or strengths in dBm, and the patterns that they were taken with.

    Files whose names differ only in their numbers are taken in the order of those, and others as they are given.
    """
    files = in_natural_order(_expanded(files))
    path, places_m = check_arrays_path(out), _places_m(panel, pitch, order, positions)
    table = states_of(bits, states, degrees)
    xi = read_pattern_table(patterns, len(places_m), table, degrees=degrees)
    readings = read_readings(files, parameter, values and values.value)
    name = files[0] if len(files) == 1 else f"{files[0]} to {files[-1]}"
    if len(readings.values) != xi.shape[1]:
        hint = "; if its rows are frequencies, give it a column of those" * (readings.values.shape[1] == xi.shape[1])
        raise InputError(
            f"{name}: there are readings for {len(readings.values)} patterns, and {patterns} has {xi.shape[1]}; "
            f"expected one for each{hint * (readings.frequencies_hz is None)}"
        )
    if (xi == xi[:, :1]).all():
        raise InputError(f"{patterns}: the patterns never change, so the readings say nothing of the RIS")
    frequencies_hz = _frequencies_hz(readings, frequency, name)
    write_sweeps(path, readings.values, xi, places_m, frequencies_hz, name, table)
    band = " to ".join(f"{each / 1e9:.6g}" for each in sorted({frequencies_hz.min(), frequencies_hz.max()}))
    tell(
        f"wrote {path}: {xi.shape[1]} patterns of {len(xi)} cells, each with {len(frequencies_hz)} "
        f"{'sample' if readings.values.dtype.kind == 'c' else 'strength'}{'s' * (len(frequencies_hz) > 1)} "
        f"at {band} GHz, from {name}"
    )


def _expanded(names: list[str]) -> list[str]:
    """Windows' shells leave wildcards to the program."""
    files = [file for name in names for file in ([name] if Path(name).exists() else sorted(glob(name)) or [name])]
    if len(set(files)) < len(files):
        warn(f"{next(file for file in files if files.count(file) > 1)} is given twice")
    return files


def _places_m(panel: str | None, pitch: str | None, order: Order | None, positions: str | None) -> np.ndarray:
    check_one_ris(panel, positions)
    if positions is not None:
        if pitch is not None or order is not None:
            raise InputError("--pitch, --order: these have no effect beside --positions")
        return read_places_m(positions)
    if panel is None or pitch is None:
        raise InputError("--pitch: a panel needs the distance from cell to cell, such as 0.043 or 43mm")
    return panel_places_m(panel, pitch, by_columns=order == Order.COLUMNS)


def _frequencies_hz(readings: Readings, given: str | None, name: str) -> np.ndarray:
    count = readings.values.shape[1]
    if readings.frequencies_hz is not None:
        if given is not None:
            warn(f"--frequency: this has no effect, for {name} has frequencies of its own")
        return readings.frequencies_hz
    ends = [] if given is None else [quantity(each, HERTZ, "--frequency") for each in given.split(":")]
    if len(ends) != min(count, 2):
        wanted = "--frequency HZ" if count == 1 else f"--frequency FIRST:LAST for its {count} readings a pattern"
        raise InputError(f"{name}: it names no frequencies; give {wanted}")
    return np.linspace(ends[0], ends[-1], count)
