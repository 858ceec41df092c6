"""Text for a MATLAB v5 file, in UTF-16 as MATLAB writes it. Octave cuts the UTF-8 of `scipy.io.savemat` short."""

import struct
import sys
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL_CLASS, _CHAR_CLASS = 1, 4


def text_column(name: str, texts: Sequence[str]) -> bytes:
    """A variable that is a cell array of one column. Like the rest of the file, it has this machine's byte order."""
    cells = {text: _row_of_characters(text) for text in set(texts)}
    return _array(_CELL_CLASS, (len(texts), 1), name, b"".join(cells[text] for text in texts))


def _row_of_characters(text: str) -> bytes:
    # Readers disagree on whether a surrogate pair is one character or two.
    kind, bits = (_UTF16, 16) if max(text, default="") <= "\uffff" else (_UTF32, 32)
    data = text.encode(f"utf-{bits}-{sys.byteorder[0]}e", errors="replace")
    return _array(_CHAR_CLASS, (min(len(text), 1), len(text)), "", _element(kind, data))


def _array(array_class: int, shape: tuple[int, int], name: str, body: bytes) -> bytes:
    head = _element(_UINT32, struct.pack("=II", array_class, 0)) + _element(_INT32, struct.pack("=ii", *shape))
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + body)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
