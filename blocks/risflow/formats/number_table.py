"""A CSV file of numbers whose columns are not known beforehand, among titles, comments and remarks."""

import cmath
import math
import os
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from risflow.errors import InputError
from risflow.formats.csv_cells import (
    GROUPED,
    PLAIN,
    TYPOGRAPHY,
    column_name,
    csv_text,
    decimal_marks,
    lines_of,
    number_in,
    split,
)
from risflow.inputs import limits
from risflow.inputs.text import read_bytes

_DELIMITERS = ";\t|, "  # of two that fit alike, the first wins
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/]+[!?A]\b|[A-Z/0]+[!?])|!|%|//)")  # but #N/A and #DIV/0! are cells
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf", "+inf"}
_TRUTHS = {"false": 0.0, "true": 1.0}
_REAL = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:[+-]?{_REAL}(?=[+-]))?[+-]?(?:{_REAL}|nan)?\*?[ij]\)?")
_WITH_UNIT = re.compile(r"([^@∠]*\d)\s*(dbm|db|[kmg]?hz|[cm]?m|deg|°)", re.IGNORECASE)
_COUNTER = re.compile(
    r"(pattern|config(uration)?|index|idx|id|no|nr|number|n|sweep|trace|beam|unnamed_0)(_(id|idx|index|no|nr|number))?"
)
_MAX_LINE_CHARACTERS = 2**20
_SAMPLED_ROWS, _SAMPLED_CHARACTERS = 100, 2000

Row = tuple[int, list[str]]


class Column(NamedTuple):
    """Its values are complex if any cell is, and NaN where a cell is empty."""

    title: str  # as the header has it, with any unit that the cells carry; empty without a header
    values: np.ndarray

    @property
    def name(self) -> str:
        """The title's words in lower case, parted by underscores."""
        return column_name(self.title)

    @property
    def is_counter(self) -> bool:
        """Whether its title says that it numbers the rows or the patterns."""
        return self.title == "#" or bool(_COUNTER.fullmatch(self.name))

    @property
    def counts(self) -> bool:
        """Whether its values run 0, 1, 2, ... or 1, 2, 3, ..."""
        return counts(self.values)


class NumberTable(NamedTuple):
    """The columns of numbers; those of text are left out."""

    columns: list[Column]
    lines: list[int]  # of the rows, from 1


def counts(values: np.ndarray) -> bool:
    """Whether these run 0, 1, 2, ... or 1, 2, 3, ..."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def read_text_of(path: str | os.PathLike[str]) -> str:
    """The text of a CSV file, for `parse_number_table`."""
    return csv_text(read_bytes(os.path.expanduser(path), limits.MAX_TEXT_FILE_BYTES), os.fspath(path))


def parse_number_table(text: str) -> NumberTable:
    """What is broken or ambiguous raises InputError with the line and the column."""
    lines = [line.translate(TYPOGRAPHY) for line in lines_of(text, _MAX_LINE_CHARACTERS)]
    comments = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    body = ["\n" if number in comments else line for number, line in enumerate(lines, 1)]
    delimiter = _delimiter([line.strip() for line in body if line.strip()])
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in split(iter(body), delimiter)]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    width, places = _numeric_places(rows)
    first, last = (_first_of_numbers(each, width, places) for each in (rows, rows[::-1]))
    last = len(rows) - last
    remarks = [(n, next(split(iter([lines[n - 1].lstrip("#!%/ ")]), delimiter), (0, []))[1]) for n in comments]
    header = _header([*rows[:first], *(each for each in remarks if each[0] < rows[first][0])], comments, places)
    # A last row that is cut or spoilt is no footer.
    while last < len(rows) and _is_number(rows[last][1][0]):
        last += 1
    data = [(line, cells) for line, cells in rows[first:last] if cells != header]
    for line, cells in data:
        if len(cells) <= places[-1] or any(map(_is_number, cells[width:])):
            hint = "; with decimal commas, part the columns by semicolons" * (delimiter == "," and len(cells) > width)
            raise InputError(f"line {line}: expected {width} values, as the other rows have, got {len(cells)}{hint}")
    if any(header) and delimiter == "," and len(header) < places[-1]:
        raise InputError(
            f"line {data[0][0]}: {width} values under {len(header)} names; with decimal commas, part the columns by "
            "semicolons"
        )
    if len(header) == places[-1]:  # R leaves the column of the rows' names without a title
        header = ["", *header]
    header = header if len(header) > places[-1] else [""] * width
    marks = {"."}
    if delimiter != "," or '"' in text:
        marks = decimal_marks(map(_without_unit, {cells[place] for _, cells in data for place in places}))
    known: dict[str, complex] = {}
    columns = [_column(header[place].strip(), place, data, marks or _likely(delimiter), known) for place in places]
    return NumberTable(columns, [line for line, _ in data])


def _likely(delimiter: str) -> set[str]:
    """Where no number settles the decimal mark, only semicolons make a comma as likely as a point."""
    return set() if delimiter == ";" else {"."}


def complex_in(cell: str, marks: set[str]) -> complex:
    """A real number, or a complex one as NumPy, MATLAB and spreadsheets write it, or as MAGNITUDE@DEGREES."""
    if cell[-1:].isdigit() and "@" not in cell and cell.isascii():
        return number_in(cell, marks)
    text = cell.lower().replace(" ", "").replace("+-", "-")
    if len(polar := re.split("[@∠]", text)) == 2:
        return cmath.rect(number_in(polar[0], marks), math.radians(number_in(polar[1].rstrip("°"), marks)))
    if _COMPLEX.fullmatch(text):
        return complex(text.strip("()").replace("*", "").replace(",", ".").replace("i", "j"))
    return number_in(cell, marks)


def _without_unit(cell: str) -> str:
    return found[1] if not cell[-1:].isdigit() and (found := _WITH_UNIT.fullmatch(cell)) else cell


def _is_number(cell: str) -> bool:
    if PLAIN.fullmatch(cell) or GROUPED.fullmatch(cell) or (lower := cell.lower()) in _TRUTHS:
        return True
    if found := _WITH_UNIT.fullmatch(cell):
        return _is_number(found[1])
    if len(polar := re.split("[@∠]", cell)) == 2:
        return all(map(_is_number, polar))
    return lower not in "ij" and bool(_COMPLEX.fullmatch(lower.replace(" ", "").replace("+-", "-")))


def _sample(rows: list) -> list:
    return rows[:: max(len(rows) // _SAMPLED_ROWS, 1)]


def _delimiter(lines: list[str]) -> str:
    """The one that leaves most of the text in numbers."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in _sample(lines)]

    def score(delimiter: str) -> int:
        if 2 * sum(delimiter in line for line in sample) < len(sample):
            return 0
        cells = (cell.strip() for line in sample for cell in next(split(iter([line]), delimiter))[1])
        return sum(len(cell) + 1 for cell in cells if _is_number(cell))

    best = max(_DELIMITERS, key=score)
    is_one_column = 2 * sum(bool(re.fullmatch(r"-\d+(,\d+)?( ?dBm)?", line)) for line in sample) > len(sample)
    whole = sum(len(line) + 1 for line in sample if _is_number(line))
    return ";" if is_one_column or (best == " " and whole >= score(" ") and not GROUPED.fullmatch(sample[-1])) else best


def _numeric_places(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual number of cells in a row, and the columns that hold numbers."""
    sample = [[_is_number(cell) for cell in cells] for _, cells in _sample(rows)]
    if not (sample := [row for row in sample if any(row)]):
        raise InputError("expected rows of numbers, and found none")
    # Of equally common widths the last wins, as an instrument's settings stand above its readings.
    width = Counter(len(row) for row in reversed(sample)).most_common(1)[0][0]
    usual = np.array([row for row in sample if len(row) == width])
    shares = usual.mean(axis=0)
    return width, np.flatnonzero(shares >= shares.max() / 2).tolist()


def _first_of_numbers(rows: list[Row], width: int, places: list[int]) -> int:
    for index, (_, cells) in enumerate(rows):
        if _holds_numbers(cells, width, places):
            return index
    raise InputError("expected rows of numbers, and found only their titles")


def _holds_numbers(cells: list[str], width: int, places: list[int]) -> bool:
    """Whether this is a row of values, however spoilt, and no title, header or footer."""
    own = [cells[place] for place in places[:_SAMPLED_ROWS] if place < len(cells)]
    numbers = [cell for cell in own if _is_number(cell)]
    texts = [cell for cell in own if not _is_number(cell) and cell.lower() not in _MISSING]
    if 2 * len(cells) <= width or not own or (not numbers and (texts or "-" in own)):
        return False
    if sum(cell.lower().endswith("hz") for cell in numbers) >= min(2, len(own)):
        return False
    if _is_number(own[0]) or not numbers:
        return True
    # The corner of a header whose other titles are numbers: those of the columns, or their frequencies.
    is_word = own[0] in texts and not re.search(r"^#.|\d", own[0])
    are_titles = all(re.fullmatch(r"\d{7,}([.,]\d*)?|.*e\+?\d+|\d+(\D\d{3}){2,}", cell.lower()) for cell in numbers)
    are_counted = len(numbers) > 2 and all(map(str.isdecimal, numbers)) and counts(np.array(numbers, float))
    return not (is_word or are_titles or are_counted or 2 * len(texts) > len(own))


def _header(above: list[Row], comments: set[int], places: list[int]) -> list[str]:
    """The nearest row above the numbers that has titles for them. A row of units below it is joined to it."""
    rows = [
        cells
        for line, cells in sorted(above)
        if len(cells) > places[-1] or (line not in comments and sum(map(bool, cells)) > 1)
    ]
    if len(rows) > 1 and all(cell in ("", "-") or _WITH_UNIT.fullmatch("1" + cell.strip("[]()")) for cell in rows[-1]):
        return [f"{title} {unit.strip('-')}" for title, unit in zip(rows[-2], rows[-1], strict=False)]
    return rows[-1] if rows else []


def _column(title: str, place: int, rows: list[Row], marks: set[str], known: dict[str, complex]) -> Column:
    for line, cells in rows:
        if (cell := cells[place]) in known:
            continue
        try:
            if (lower := cell.lower()) in _MISSING or lower in _TRUTHS:
                known[cell] = _TRUTHS.get(lower, math.nan)
            else:
                known[cell] = complex_in(_without_unit(cell), marks)
        except InputError as error:
            raise InputError(f"line {line}: {title or f'column {place + 1}'}: {error}") from None
    worded = {cells[place] for _, cells in rows if not cells[place][-1:].isdigit()}
    units = {found[2].lower() for cell in worded if (found := _WITH_UNIT.fullmatch(cell))}
    if len(units) > 1:
        raise InputError(f"{title or f'column {place + 1}'}: expected one unit, got {' and '.join(sorted(units))}")
    return Column(" ".join([title, *units]).strip(), np.array([known[cells[place]] for _, cells in rows]))
