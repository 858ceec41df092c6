"""Captures: received pilots with their link set-up, in .npz, MATLAB or SigMF files."""

import os
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Self

from risflow.errors import InputError, RunError, about
from risflow.formats.capture_keys import KEYS, content_of
from risflow.formats.stored import Content, Subframe
from risflow.model.link import LinkSetup

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_EXPECTED = "expected a capture: .npz, MATLAB v5 to v7.3, or SigMF"
# What zipfile, zlib, tarfile and h5py raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, struct.error),
    *(EOFError, OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError),
)


class Capture:
    """An opened capture. Its `len` counts the subframes, which stay in the file until `subframes` reads them."""

    def __init__(self, name: str, content: Content) -> None:
        self.link: LinkSetup = content.link
        self._name, self._content = name, content
        self._reading: list[Generator[Subframe, None, None]] = []

    def __len__(self) -> int:
        return self._content.count

    def subframes(self) -> Iterator[Subframe]:
        """Each subframe in turn, in constant memory: its `number`, `time_s`, tensor `y` and `missing` mask or None."""
        self._reading = [reading for reading in self._reading if getattr(reading, "gi_frame", None)]
        self._reading.append(self._read())
        return self._reading[-1]

    def _read(self) -> Generator[Subframe, None, None]:
        with _blaming(self._name), closing(self._content.read()) as subframes:
            yield from subframes

    def close(self) -> None:
        """Release the files of any reading that has not reached its end."""
        while self._reading:
            self._reading.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_capture(path: str | os.PathLike[str]) -> Capture:
    """Read the link set-up and check the shapes. What is broken or ambiguous raises InputError; nothing is unpickled.

    The format is told by the content. A SigMF recording goes by either of its files, their common name, or its archive.
    """
    name = os.fspath(path)
    with _blaming(name), about(name):
        return Capture(name, _open(Path(name).expanduser()))


def _open(path: Path) -> Content:
    from risflow.formats import sigmf_reader

    if sigmf_reader.is_recording(path):
        return sigmf_reader.open_recording(path)
    if path.exists() and not path.is_file():
        raise InputError(f"this is {'a directory' if path.is_dir() else 'no regular file'}; {_EXPECTED}")
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"PK"):
        from risflow.formats.npz import npz_variables

        return content_of(npz_variables(path))
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        from risflow.formats.mat73 import mat73_variables

        return content_of(mat73_variables(path, KEYS))
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        from risflow.formats.mat5 import mat5_variables

        return content_of(mat5_variables(path, KEYS))
    if head[257:262] == b"ustar":
        return sigmf_reader.open_archive(path)
    raise InputError(f"{_describe(head)}; {_EXPECTED}")


def _describe(head: bytes) -> str:
    for start, what in (
        (b"MATLAB", "the file is cut short"),
        (b"\x93NUMPY", "this is one array (.npy); save Y, F, W, X and Xi together with numpy.savez"),
        (b"\x1f\x8b", "this is compressed with gzip; unpack it first"),
        (b"\xfd7zXZ", "this is compressed with xz; unpack it first"),
        (b"\x80", "this looks like a pickle, which is never loaded"),
        (b"# Created by Octave", "this is Octave's text format; use save -v7"),
    ):
        if head.startswith(start):
            return what
    return "the format is unknown" if head else "the file is empty"


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        raise type(error)(f"{name}: {error}") from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{name}: cannot read it: {os.strerror(error.errno)}") from None
        raise InputError(f"{name}: the file is cut short or damaged ({error})") from None
