"""Output files that are checked before a run, and replaced only by a whole new one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from risflow.errors import InputError, RunError


def check_writable(path: Path) -> None:
    """Refuse now what would fail at the end of a long run."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}")
    if not all(os.access(each, os.W_OK) for each in (path, path.parent) if each.exists()):
        raise InputError(f"{path}: no permission to write")


def refuse_inputs(path: Path, inputs: Iterable[str | None]) -> None:
    """No output replaces an input of its run, under any name."""
    for name in filter(None, inputs):
        if path.exists() and (given := Path(name).expanduser()).exists() and path.samefile(given):
            raise InputError(f"{path} is the input {name}, and would be overwritten; choose another name")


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
    target = path.resolve()
    draft = target.with_name(f".risflow-{os.getpid()}.part")
    with writing(path):
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
