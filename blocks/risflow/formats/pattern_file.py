"""The pattern to load, as .npz or .mat with all that `steer` found, or as one row of states in a .csv."""

import os
from pathlib import Path

import msgspec

from risflow.formats.estimate_arrays import check_arrays_path, save_arrays
from risflow.formats.output import check_writable, with_ending
from risflow.formats.pattern_table import write_pattern_table
from risflow.model.steering import Pattern


def check_pattern_path(name: str | os.PathLike[str]) -> Path:
    """The file, if it has a known ending, can be written, and is no capture."""
    if (path := with_ending(name, ".npz", ".mat", ".csv")).suffix.lower() != ".csv":
        return check_arrays_path(path)
    check_writable(path)
    return path


def write_pattern(path: Path, pattern: Pattern) -> None:
    """An older file stays until the new one is whole."""
    if path.suffix.lower() == ".csv":
        write_pattern_table(path, pattern.states)
        return
    fields = msgspec.structs.asdict(pattern)
    save_arrays(path, {key: value for key, value in fields.items() if value is not None and key != "subframe"})
