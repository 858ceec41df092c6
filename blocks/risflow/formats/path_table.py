"""Path tables as ray tracers, scripts and spreadsheets save them."""

import os
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from risflow.errors import InputError
from risflow.formats.csv_cells import PLAIN, column_name, csv_text, decimal_marks, lines_of, number_in, split
from risflow.formats.output import check_writable, replacing
from risflow.inputs import limits
from risflow.inputs.naming import naming
from risflow.inputs.parameters import suggest
from risflow.inputs.text import read_bytes
from risflow.model.path_table import PathTable

REQUIRED_COLUMNS = ("time_s", "path", "gain_re", "gain_im", "delay_s", "doppler_hz", "aod_az_rad", "aoa_az_rad")
OPTIONAL_COLUMNS = ("aod_zenith_rad", "aoa_zenith_rad")

_COLUMNS = REQUIRED_COLUMNS + OPTIONAL_COLUMNS
_MAX_TITLE_LINES = 1000
_ABSENT = re.compile(r"\s*(?:[+-]?nan|na|#?n/a|)\s*", re.IGNORECASE)  # NaN, as NumPy, MATLAB, R and pandas save it
# Words for the angle out of the level. DeepMIMO's `el` counts from the zenith, and other tracers' from the horizon.
_UPRIGHT = re.compile(r"(?:^|_)(?:(?:[ad]o[ad])?(?:el|ele|elev|elevation|zen|zenith|theta)|[ze]o[ad])(?:_|$)")


@dataclass
class _Header:
    line: int
    delimiter: str
    names: list[str]


def read_path_table(path: str | os.PathLike[str]) -> PathTable:
    """The table in a CSV file. What is broken or ambiguous raises InputError with the line and the column.

    Args:
        path: The file, with one row for each path and snapshot.
    """
    return parse_path_table(read_bytes(os.path.expanduser(path), limits.MAX_TEXT_FILE_BYTES), os.fspath(path))


def write_path_table(path: str | os.PathLike[str], table: PathTable) -> None:
    """A CSV file from which `read_path_table` gets every digit back."""
    check_writable(path := Path(path).expanduser())
    columns = vars(table) | {"gain_re": table.gain.real, "gain_im": table.gain.imag}
    with replacing(path) as file:
        for row in [_COLUMNS, *zip(*(columns[name].tolist() for name in _COLUMNS), strict=True)]:
            file.write(f"{','.join(map(str, row))}\n".encode())


def parse_path_table(data: bytes, where: str = "path table") -> PathTable:
    """`read_path_table` for a file's content."""
    text = csv_text(data, where)
    with naming(where):
        return _parse(text)


def _parse(text: str) -> PathTable:
    header = _find_header(text)
    places = _place_columns(header)
    marks = _decimal_marks(text, header, places)
    numbers = array("d")
    for line, cells in _rows(text, header, places):
        is_padding = all(_ABSENT.fullmatch(cells[places[name]]) for name in ("delay_s", "gain_re", "gain_im"))
        for name, place in places.items():
            try:
                numbers.append(
                    np.nan if is_padding and _ABSENT.fullmatch(cells[place]) else number_in(cells[place], marks)
                )
            except InputError as error:
                raise InputError(f"line {line}: {name}: {error}") from None
    columns = dict(zip(places, np.asarray(numbers).reshape(-1, len(places)).T, strict=True))
    return PathTable(gain=columns.pop("gain_re") + 1j * columns.pop("gain_im"), **columns)


def _find_header(text: str) -> _Header:
    """The first line that names every column, or else the one that names most."""
    best, most = None, 0
    for number, line in enumerate(islice(lines_of(text), _MAX_TITLE_LINES), 1):
        if not re.search(r"time|gain|delay|doppler", line, re.IGNORECASE):
            continue
        for delimiter in ",;\t| ":
            _, cells = next(split(iter([line.removeprefix("#")]), delimiter))
            names = [column_name(cell) for cell in cells]
            if (known := len(set(REQUIRED_COLUMNS).intersection(names))) > most:
                best, most = _Header(number, delimiter, names), known
        if most == len(REQUIRED_COLUMNS):
            break
    if best is None or most < 2:
        raise InputError(f"no header found: expected a line with the columns {', '.join(REQUIRED_COLUMNS)}")
    return best


def _place_columns(header: _Header) -> dict[str, int]:
    others = [name for name in header.names if name and name not in _COLUMNS]
    for name in _COLUMNS:
        if header.names.count(name) > 1:
            raise InputError(f"line {header.line}: {name}: the column stands twice")
        if name in header.names:
            continue
        # To ignore aod_zenith_deg would flatten the street without a word.
        alike = [other for other in others if other.startswith(name.rpartition("_")[0] or name)]
        if name in REQUIRED_COLUMNS or alike:
            hint = suggest(name, alike or others).replace("did you mean", "is it").replace("valid", "other columns")
            hint = f"; {hint}" if others else ""
            raise InputError(f"line {header.line}: {name}: expected a column of this name, in that unit{hint}")
    given = tuple(name[:3] for name in OPTIONAL_COLUMNS if name in header.names)
    upright = [name for name in others if _UPRIGHT.search(name) and not (name.startswith(given) or name.endswith("_m"))]
    if upright and len(given) < len(OPTIONAL_COLUMNS):
        raise InputError(
            f"line {header.line}: {', '.join(upright)}: tracers count this angle in different ways, so it is not read; "
            f"expected {' and '.join(OPTIONAL_COLUMNS)}, in radians from straight up (π/2 − elevation)"
        )
    return {name: header.names.index(name) for name in _COLUMNS if name in header.names}


def _rows(text: str, header: _Header, places: dict[str, int]) -> Iterator[tuple[int, list[str]]]:
    width, least = len(header.names), 0
    for line, cells in split(islice(lines_of(text), header.line, None), header.delimiter):
        line += header.line
        if not "".join(cells).strip():
            continue
        # A whole row that starts with #N/A is an error and no comment.
        if cells[0].split()[:1] == ["#"] or (cells[0].startswith("#") and len(cells) < len(places)):
            continue
        if len(cells) == width and cells[places["path"]].strip().lower() == "path":  # tables joined end to end
            continue
        # Trailing remarks may be left out, but a row that lacks a number has been cut or shifted.
        least = least or 1 + max([*places.values(), *(i for i, c in enumerate(cells[:width]) if PLAIN.fullmatch(c))])
        if len(cells) < least or "".join(cells[width:]).strip():
            hint = "; with decimal commas, part the columns by semicolons" if len(cells) > width + 3 else ""
            raise InputError(f"line {line}: expected {width} values, as the header has, got {len(cells)}{hint}")
        yield line, cells


def _decimal_marks(text: str, header: _Header, places: dict[str, int]) -> set[str]:
    """The marks that the file uses where they cannot be separators of thousands."""
    if header.delimiter == "," and '"' not in text:
        return {"."}
    return decimal_marks(cells[place] for _, cells in _rows(text, header, places) for place in places.values())
