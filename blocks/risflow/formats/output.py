"""Output files that are checked before a run, and replaced only by a whole new one."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from risflow.errors import InputError, RunError
from risflow.inputs.run_files import note_output


def with_ending(name: str | os.PathLike[str], *endings: str) -> Path:
    """The path of an output whose ending tells its format."""
    if (path := Path(name).expanduser()).suffix.lower() not in endings:
        raise InputError(f"{path}: expected a name that ends in {', '.join(endings[:-1])} or {endings[-1]}")
    return path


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


def append_whole(file: io.FileIO, data: bytearray | memoryview) -> None:
    """All or nothing: a full disk takes part of the data, and that is cut off again."""
    done = 0
    try:
        while done < len(data):
            done += file.write(data[done:])
    except OSError:
        with suppress(OSError):
            file.truncate(file.seek(-done, os.SEEK_CUR))
        raise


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
