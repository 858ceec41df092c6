"""The files of a run. No output replaces an input or another output, under any name or link.

Readers call `note_input` and writers `note_output`, before anything is written. Whichever comes second is refused.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from risflow.errors import InputError

File = str | os.PathLike[str]
_Identity = tuple[int, int] | str


class _Files(NamedTuple):
    inputs: dict[_Identity, File]
    outputs: dict[_Identity, tuple[File, str]]


_FILES: ContextVar[_Files | None] = ContextVar("files", default=None)


@contextmanager
def one_run(*, apart: bool = False) -> Iterator[None]:
    """What is noted within belongs together, and to any run around it unless it stands `apart`."""
    token = _FILES.set((None if apart else _FILES.get()) or _Files({}, {}))
    try:
        yield
    finally:
        _FILES.reset(token)


def note_input(name: File) -> None:
    """The run reads this file."""
    if (files := _FILES.get()) and isinstance(identity := _identity(name), tuple):
        files.inputs.setdefault(identity, name)
        _refuse_overlap(files, identity)


def note_output(name: File, writer: str = "") -> None:
    """The run will write this file. Where it has several outputs, `writer` names the option or the block."""
    if (files := _FILES.get()) and (identity := _identity(name)):
        other_name, other = files.outputs.get(identity, (name, ""))
        if writer and other and (writer, os.fspath(name)) != (other, os.fspath(other_name)):
            raise InputError(f"{name} is also written by {other}, and would be overwritten; choose another name")
        files.outputs[identity] = (other_name, other) if other else (name, writer)
        _refuse_overlap(files, identity)


def is_written_by(name: File, writer: str) -> bool:
    """Whether that writer has noted this file."""
    files = _FILES.get()
    return files is not None and files.outputs.get(_identity(name) or "", (name, ""))[1] == writer


def _refuse_overlap(files: _Files, identity: _Identity) -> None:
    if identity in files.inputs and identity in files.outputs:
        output, source = files.outputs[identity][0], files.inputs[identity]
        raise InputError(f"{output} is the input {source}, and would be overwritten; choose another name")


def _identity(name: File) -> _Identity | None:
    """A file's inode, or the place where it will be made. None for a terminal or a pipe, which can be shared."""
    path = os.path.expanduser(name)
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    except ValueError:  # no file can have this name
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
