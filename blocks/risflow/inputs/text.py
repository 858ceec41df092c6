"""Read a text file as editors and spreadsheets save it, and parse TOML."""

import codecs
import os
import re
import tomllib
import unicodedata
from typing import Any

import msgspec

from risflow.errors import InputError
from risflow.inputs.limits import MAX_TEXT_FILE_BYTES
from risflow.inputs.run_files import note_input

DECODING_ERRORS = (msgspec.MsgspecError, ValueError, RecursionError)
"""All that msgspec raises for bytes that are not the message."""

MAX_TOML_BYTES = 2**20

_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{64}}")

_TOML_HINTS = {
    "```": "remove the Markdown fences around it",
    r",\d": "a number has a decimal point, not a comma",
    r"\.\d": "a number starts with a digit, as in 0.5",
    "True|False|TRUE|FALSE": "true and false are in lower case",
}

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def encoding_of(data: bytes) -> str:
    """The codec of a text that starts with ``data``."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by the zero half of each Latin character.
    head = data[:256]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"


def decode_text(data: bytes, where: str, *, fallback: str | None = None) -> str:
    """The text in ``data``, with line feeds as line ends.

    ``fallback`` names a code page for bytes that are not Unicode. Give one only where a wrong guess can do no harm.
    """
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8":
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{where}: line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
        text = data.decode(fallback, errors="replace")
    if "\0" in text:
        raise InputError(f"{where}: this is not a text file (it holds zero bytes)")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str], limit_bytes: int) -> bytes:
    """The content of a file that may be at most ``limit_bytes`` long."""
    note_input(path)
    try:
        with open(path, "rb") as file:
            too_long = os.fstat(file.fileno()).st_size > limit_bytes
            data = b"" if too_long else file.read(limit_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from None
    if too_long or len(data) > limit_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {limit_bytes / 2**20:g} MiB")
    return data


def read_text(path: str | os.PathLike[str], *, limit_bytes: int = MAX_TEXT_FILE_BYTES) -> str:
    """The text of a user's file; see `decode_text`."""
    return decode_text(read_bytes(path, limit_bytes), str(path))


def parse_toml(text: str, where: str) -> dict[str, Any]:
    """The table that ``text`` spells."""
    try:
        if _DEEP_KEY.search(text):  # tomllib's time and memory grow with the square of a key's length
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{where}: not valid TOML: values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{where}: not valid TOML: {error}{_toml_hint(text, str(error))}") from None


def _toml_hint(text: str, error: str) -> str:
    """The likely cause, for what comes of pasting from a web page, a word processor or another language."""
    if "\\" in text and any(word in error for word in ("Unescaped", "hex value", "Escaped")):
        return "; write a Windows path in 'single quotes'"
    if not (place := re.search(r"line (\d+), column (\d+)", error)):
        return ""
    rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :]
    if not rest[:1].isascii():
        return f"; the character there is {unicodedata.name(rest[0], ascii(rest[0]))}, so type a plain one in its place"
    return next((f"; {hint}" for pattern, hint in _TOML_HINTS.items() if re.match(pattern, rest)), "")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The table in a user's TOML file."""
    return decode_toml(read_bytes(path, MAX_TOML_BYTES), str(path))


def decode_toml(data: bytes, where: str) -> dict[str, Any]:
    """Bytes of a legacy code page are let pass in comments: there, two different guesses give the same table."""
    try:
        text = decode_text(data, where)
    except InputError:
        first, second = (parse_toml(decode_text(data, where, fallback=page), where) for page in ("latin-1", "cp866"))
        if repr(first) != repr(second):
            raise
        return first
    return parse_toml(text, where)


def check_version(version: object, supported: int, where: str) -> None:
    """Refuse a stored format that a later release wrote."""
    if type(version) is not int or version < 1:
        raise InputError(f"{where}: version: expected a whole number from 1, got {version!r}")
    if version > supported:
        raise InputError(f"{where}: version {version} is newer than this risflow reads ({supported}); upgrade risflow")
