"""The lines, names and numbers of CSV files, as instruments, scripts and spreadsheets write them."""

import csv
import math
import re
from collections.abc import Iterable, Iterator

from risflow.errors import InputError
from risflow.inputs.text import decode_text

TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)


def csv_text(data: bytes, where: str) -> str:
    """The text of a file's content."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{where}: this is a workbook or an archive; save the sheet as CSV")
    # Names and numbers are ASCII, so a wrong code page can only spoil text that is ignored.
    return decode_text(data, where, fallback="cp1252")


def lines_of(text: str, most_characters: int = 2**16) -> Iterator[str]:
    """Each with its line feed."""
    start = number = 0
    while start < len(text):
        stop, number = text.find("\n", start) + 1 or len(text), number + 1
        if stop - start > most_characters:
            raise InputError(f"line {number} is longer than the limit of {most_characters} characters")
        yield text[start:stop]
        start = stop


def split(lines: Iterator[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The number of each row's last line, and its cells."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def column_name(cell: str) -> str:
    """`Delay (s)`, `# delay_s` and `DELAY-S` are all delay_s."""
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these use where they cannot be separators of thousands."""
    marks = set()
    for cell in cells:
        cell = cell.translate(TYPOGRAPHY).strip()
        if grouped := GROUPED.fullmatch(cell):
            marks.add(grouped[2])
        elif plain := PLAIN.fullmatch(cell):
            marks.add(plain[1] or plain[2])
    return marks - {None}


def number_in(cell: str, marks: set[str]) -> float:
    """The finite number in a cell of a file that has these `decimal_marks`."""
    text = (cell if cell.isascii() else cell.translate(TYPOGRAPHY)).strip()
    plain, grouped = PLAIN.fullmatch(text), GROUPED.fullmatch(text)
    if plain and grouped and len(marks) != 1:
        raise InputError(f"{cell!r} may hold a decimal mark or a separator of thousands; write it with an exponent")
    if grouped and not (plain and grouped[1] in marks):
        text = text.replace(grouped[1], "")
    elif not plain:
        raise InputError(f"expected a number, got {cell[:40]!r}" if text else "expected a number, but it is empty")
    if not math.isfinite(value := float(text.replace(",", "."))):
        raise InputError(f"expected a finite number, got {cell[:40]!r}")
    return value
