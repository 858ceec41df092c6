"""Text for whatever terminal there is: warnings as plain lines, and symbols that its encoding lacks spelt out."""

import codecs
import io
import sys
import unicodedata
import warnings
from typing import Any

from risflow.errors import InputWarning

_SIGNS = {"≥": ">=", "≤": "<=", "−": "-", "–": "-", "·": "*", "×": "x", "→": "->", "±": "+-", "√": "sqrt", "°": " deg"}


def _spelt(character: str) -> str:
    name, decomposition = unicodedata.name(character, ""), unicodedata.decomposition(character)
    if name.startswith("GREEK") and " LETTER " in name:
        return name.split()[-1].title() if character.isupper() else name.split()[-1].lower()
    if decomposition.startswith(("<super>", "<sub>")) and (plain := unicodedata.normalize("NFKD", character)).isascii():
        return "^" * decomposition.startswith("<super>") + plain
    return _SIGNS.get(character) or ascii(character)[1:-1]


def _spell_out(error: Any) -> tuple[str, int]:
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def prepare_terminal() -> None:
    """For a command; a notebook keeps its own ways."""
    codecs.register_error("risflow.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="risflow.spell")
    usual = warnings.formatwarning

    def plain(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        is_ours = category is InputWarning
        return f"risflow: warning: {message}\n" if is_ours else usual(message, category, *place, **more)

    warnings.formatwarning = plain
