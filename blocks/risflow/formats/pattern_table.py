"""RIS patterns as CSV: one row a pattern, and one column a cell. A header that names the cells is optional."""

import os
import re
from pathlib import Path

import numpy as np

from risflow.errors import InputError, warn
from risflow.formats.number_table import Column, counts, parse_number_table, read_text_of
from risflow.formats.output import check_writable, replacing
from risflow.formats.state_table import states_of_bits
from risflow.formats.stored import blaming


def write_pattern_table(path: Path, rows: np.ndarray, *, header: bool = False) -> None:
    """The numbers of states, or phases in degrees, (patterns, cells) or (cells,). The header counts cells from 0."""
    check_writable(path)
    with replacing(path) as file:
        file.write(pattern_text(rows, header=header).encode())


def pattern_text(rows: np.ndarray, *, header: bool = False) -> str:
    """What `write_pattern_table` writes."""
    rows = np.atleast_2d(rows)
    names = [[f"cell_{cell}" for cell in range(rows.shape[1])]] * header
    return "".join(",".join(map(str, row)) + "\n" for row in names + rows.tolist())


def read_pattern_table(
    path: str | os.PathLike[str], cells: int, states: np.ndarray | None = None, *, degrees: bool = False
) -> np.ndarray:
    """Ξ, complex (cells, patterns).

    The file holds the numbers of `states`, from 0, or phases in `degrees`. With neither it holds bits, of which 0
    stands for +1 and 1 for −1; or the reflections themselves, as ±1 or as complex numbers.
    """
    text = read_text_of(path)
    with blaming(os.fspath(path)):
        # A board may take a pattern as one word of digits.
        text = re.sub(rf"(?<![\w.])\d{{{max(cells, 4)}}}(?![\w.])", lambda word: _parted(word[0], text), text)
        columns, lines = parse_number_table(text)
        values, lines = _by_cell(columns, lines, cells)
        _refuse(~np.isfinite(values), values, lines, "expected a number, but it is empty")
        return _reflections(values, lines, states, degrees).T


def _parted(word: str, text: str) -> str:
    return next((each for each in ";\t," if each in text[: 4 * len(word) + 200]), ",").join(word)


def _by_cell(columns: list[Column], lines: list[int], cells: int) -> tuple[np.ndarray, list[int]]:
    """Without the numbers of the rows and of the columns, and in their order."""
    has_titles = any(each.title for each in columns)
    if (
        not has_titles
        and len(lines) > 1
        and cells > 4
        and counts(np.array([each.values[0] for each in columns[-cells:]]))
    ):
        columns, lines = [Column("", each.values[1:]) for each in columns], lines[1:]
    counter = next((each for each in columns if each.is_counter), None)
    if counter is None and len(columns) == cells + 1 and columns[0].counts and (len(lines) > 2 or has_titles):
        counter = columns[0]
    columns = [each for each in columns if each is not counter]
    stems = [re.sub(r"\d+", "0", each.name) for each in columns]
    if len(columns) > cells and stems.count(stem := max(set(stems), key=stems.count)) == cells and stem:
        columns = [each for each, own in zip(columns, stems, strict=True) if own == stem]
    if len(columns) != cells:
        hint = "; it has as many rows, so transpose it" * (len(lines) == cells)
        raise InputError(f"expected a column for each of the RIS's {cells} cells, got {len(columns)} columns{hint}")
    numbers = [re.fullmatch(r"\D*(\d+)\D*", each.name) for each in columns]
    if all(numbers) and counts(np.sort(places := [int(found[1]) for found in numbers if found])):
        columns = [columns[place] for place in np.argsort(places)]
    values = np.column_stack([each.values for each in columns])
    if counter is None:
        return values, lines
    if not (is_given := np.isfinite(counter.values)).all():
        raise InputError(f"line {lines[int(np.argmin(is_given))]}: {counter.title}: expected the pattern's number")
    order = np.argsort(counter.values, kind="stable")
    if (np.diff(counter.values[order]) == 0).any():
        raise InputError(f"{counter.title}: a number stands twice; expected one row a pattern, or no such column")
    return values[order], [lines[row] for row in order]


def _reflections(values: np.ndarray, lines: list[int], states: np.ndarray | None, degrees: bool) -> np.ndarray:
    if np.iscomplexobj(values):
        if degrees or states is not None:
            raise InputError("these are complex reflections already, so --bits, --states and --degrees do not apply")
        return values
    if degrees:
        if np.abs(values).max() < 2 * np.pi + 0.01:
            warn(f"no phase is past {np.abs(values).max():g} degrees, so these look like radians or states")
        return np.exp(1j * np.radians(values))
    is_signs = (values == -1).any() and np.isin(values, (-1, 1)).all()
    if is_signs and (states is None or len(states) == 2):
        values = (1 - values) / 2
    if states is None:
        hint = "expected 0 and 1, or −1 and 1; for more states give --bits or --states, and for phases --degrees"
        states = states_of_bits(1)
    else:
        hint = f"the table of states lacks it, and has the states 0 to {len(states) - 1}"
    _refuse(~np.isin(values, np.arange(len(states))), values, lines, hint)
    return states[values.astype(int)]


def _refuse(bad: np.ndarray, values: np.ndarray, lines: list[int], cause: str) -> None:
    if bad.any():
        row, cell = np.argwhere(bad)[0]
        found = f"state {values[row, cell]:g}: " * bool(np.isfinite(values[row, cell]))
        raise InputError(f"line {lines[row]}: cell {cell}: {found}{cause}")
