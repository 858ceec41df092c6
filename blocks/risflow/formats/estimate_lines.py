"""Estimate records as JSON Lines: risflow's own, and a channel sounder's, which may leave out all that it lacks."""

import io
import math
import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from risflow.errors import InputError, warn
from risflow.formats.stored import blaming
from risflow.inputs import limits
from risflow.inputs.parameters import convert, suggest
from risflow.inputs.text import check_version, encoding_of
from risflow.model.record import RECORD_VERSION, Estimate, PathEstimate, PathStd

_MAX_LINE_CHARACTERS = 2**24
# Past these, a value is in another unit.
_LARGEST = dict.fromkeys(("ms_aoa_rad", "ris_aod_rad", "ris_elevation_rad"), (2 * math.tau, "radians"))
_LARGEST["delay_s"] = 1.0, "seconds"
_HINTS = {
    r"^PK\x03|^MATLAB|\0": "expected the text that `risflow estimate` prints",
    r"^[^{\[]": "each line must hold one record, with no title or comment",
    r"[:,\[]\s*-?(?i:nan|inf)": "write null for what is not known, not NaN or infinity",
    r"^\s*[\[{]\s*$|[^\]}\s]\s*$": "the line is cut short, or the record goes on; write each record on one line",
}


class StoredEstimate(NamedTuple):
    """A record, the capture that it names, and whether it goes on from the record before."""

    estimate: Estimate
    file: str | None
    follows: bool


def read_estimates(name: str) -> Iterator[StoredEstimate]:
    """The records of a file, or of standard input for `-`, as they come. One without `time_s` stands alone."""
    numbers, last = count(), None
    for where, line in _lines(name):
        decoded = _decoded(line, where)
        listed = isinstance(decoded, list)  # as MATLAB writes an array of structs
        for index, table in enumerate(decoded if listed else [decoded], 1):
            estimate = _estimate(table, next(numbers), f"{where}, record {index}" if listed else where)
            drive = None if table.get("time_s") in (None, []) else [table.get("file")]
            yield StoredEstimate(estimate, table.get("file"), drive is not None and drive == last)
            last = drive
    if not next(numbers):
        warn("there is no record in it")


def _lines(name: str) -> Iterator[tuple[str, str]]:
    shown = "standard input" if name == "-" else name
    source: Any
    with blaming(shown):
        source = nullcontext(sys.stdin.buffer) if name == "-" else Path(name).expanduser().open("rb")
    with source as file:
        # A byte that is not text can do harm only in a number or a key, where it is refused.
        text = io.TextIOWrapper(file, encoding_of(file.peek()), errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE_CHARACTERS), ""), 1):
            if len(line) == _MAX_LINE_CHARACTERS:
                raise InputError(f"{shown}: line {number}: longer than the limit of {len(line)} characters")
            if line := line.strip("\ufeff\x1a \t\n"):
                yield f"{shown}: line {number}", line


def _decoded(line: str, where: str) -> Any:
    try:
        return msgspec.json.decode(line)
    except (msgspec.DecodeError, RecursionError) as error:
        hint = next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{where}: not valid JSON: {str(error).removeprefix('JSON is malformed: ')}{hint}") from None


def _estimate(table: Any, number: int, where: str) -> Estimate:
    if not isinstance(table, dict) or (table.keys() - {*Estimate.__struct_fields__, "file"} and "paths" not in table):
        raise InputError(f'{where}: expected an estimate record, such as {{"paths": [{{"delay_s": ...}}]}}')
    check_version(table.get("version", RECORD_VERSION), RECORD_VERSION, where)
    # MATLAB writes [] for what is empty, and a list of one without its brackets.
    given = {key: table[key] for key in Estimate.__struct_fields__ if table.get(key) not in (None, [])}
    for key in ("paths", "bs_paths"):
        given[key] = [given[key]] if isinstance(given.get(key), dict) else given.get(key, [])
    if isinstance(paths := given["paths"], list):
        if len(paths) > limits.MAX_PATHS:
            raise InputError(f"{where}: paths: {len(paths)} is past the limit of {limits.MAX_PATHS}")
        given["paths"] = [_filled(path, index) for index, path in enumerate(paths)]
    given = {"subframe": number, "status": "ok" if paths else "no_signal"} | given
    try:
        estimate = msgspec.convert(given, Estimate)
    except msgspec.ValidationError:
        estimate = convert(given, Estimate, where)  # which is slower, takes 1.0 for 1, and words the error
    for index, path in enumerate(estimate.paths):
        _check(path, f"{where}: paths[{index}]")
    estimate.paths.sort(key=lambda path: -math.hypot(path.gain[0], path.gain[1] or 0.0))
    return estimate


def _known(table: Any, kind: type[msgspec.Struct], prefix: str) -> Any:
    """The table without the keys that `kind` lacks, and with None for MATLAB's []."""
    if not isinstance(table, dict):
        return table
    for key in sorted(table.keys() - kind.__struct_fields__):
        warn(f"{prefix}{key}: this key is ignored; {suggest(key, kind.__struct_fields__)}")
    return {key: None if table[key] == [] else table[key] for key in kind.__struct_fields__ if key in table}


def _filled(path: Any, index: int) -> Any:
    if not isinstance(path := _known(path, PathEstimate, "paths."), dict):
        return path
    usual: dict[str, Any] = {"id": index, "ms_aoa_rad": None, "doppler_hz": None, "gain": 1.0, "std": {}}
    path |= {key: value for key, value in usual.items() if path.get(key) is None}
    if isinstance(gain := path["gain"], int | float):
        if gain < 0:
            warn("paths.gain: a gain below 0 looks like dB, and is taken as an amplitude")
        path["gain"] = gain, 0.0
    return path | {"std": _known(path["std"], PathStd, "paths.std.")}


def _check(path: PathEstimate, where: str) -> None:
    for key, (largest, unit) in _LARGEST.items():
        if abs(value := getattr(path, key) or 0.0) > largest:
            raise InputError(f"{where}.{key}: expected {unit}, got {value:g}")
    for key in PathStd.__struct_fields__:
        if (std := getattr(path.std, key) or 0.0) < 0:
            raise InputError(f"{where}.std.{key}: expected a standard deviation, got {std:g}")
