"""What the measuring tools share. Importing it moves the script into the checkout's environment if need be."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path

Rows = Iterable[tuple[object, ...]]

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
_TOOLS = Path(__file__).resolve().parent
SHARED = _TOOLS.parents[1] / "shared"
"""The public data, if they lie beside the checkout."""
if not (find_spec("risflow") and find_spec("tensorly")):
    _SCRIPT = 'set -e; source "$0"; use_environment dev; exec python "$@"'
    os.execvp("bash", ["bash", "-c", _SCRIPT, str(_TOOLS / "environment.sh"), *sys.argv])


def markdown_table(rows: Rows) -> Iterator[str]:
    """Its lines. The first row is the header."""
    for number, row in enumerate(rows):
        yield f"| {' | '.join(map(str, row))} |\n" + ("|---" * len(row) + "|\n") * (number == 0)


def print_table(title: str, rows: Rows) -> None:
    """As Markdown, a row at a time."""
    print(f"\n## {title}\n")
    for line in markdown_table(rows):
        print(line, end="", flush=True)


def write_into_page(page: str, section: str, table: str) -> None:
    """In place of the table that follows the section's mark in a page of the docs."""
    mark, file = f"<!-- {section} -->\n", _TOOLS.parent / "docs" / page
    text = re.sub(rf"{mark}(\|.*\n)*", lambda _: mark + table, file.read_text(encoding="utf-8"))
    file.write_text(text, encoding="utf-8")
