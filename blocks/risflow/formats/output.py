"""Output files that are checked before a run, and replaced only by a whole new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from risflow.errors import InputError, RunError
from risflow.inputs.run_files import note_output


def check_writable(path: Path, *, in_place: bool = False) -> None:
    """Refuse now what would fail at the end of a long run, or replace one of its inputs.

    What is written `in_place`, and not by `replacing`, may be a terminal or a pipe.
    """
    note_output(path)
    if in_place and path.is_dir():
        raise InputError(f"{path} is a directory")
    if not in_place and path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}")
    changed = [path] if in_place and path.exists() else [path, path.parent]
    if not all(os.access(each, os.W_OK) for each in changed if each.exists()):
        raise InputError(f"{path}: no permission to write")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any error of the system."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    note_output(path)
    target = path.resolve()
    draft = target.with_name(f".risflow-{os.getpid()}.part")
    with writing(path):
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
