"""Captures: received pilots with their link set-up, in .npz, MATLAB or SigMF files."""

import math
import os
import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from risflow.errors import InputError, hushed, warn
from risflow.formats import raw_files, sigmf_files
from risflow.formats.capture_keys import KEYS, MATRICES, content_of, link_of, matrices_of
from risflow.formats.link_file import of_known_version
from risflow.formats.sigmf_files import Recording
from risflow.formats.sigmf_reader import pilot_content
from risflow.formats.stored import Content, Subframe, Variable, blaming
from risflow.inputs.run_files import note_input, one_run
from risflow.model.link import LinkSetup

if TYPE_CHECKING:
    from risflow.estimation.settings import EstimatorSettings
    from risflow.formats.raw import RawContent
    from risflow.sync.state import SyncSettings

File = str | os.PathLike
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_EXPECTED = "expected a capture: .npz, MATLAB v5 to v7.3, or SigMF"
_ONE_FILE = "expected one file: only raw samples, whose link has cyclic_prefix_samples, may lie in one a channel"
_MAKE = (
    "Make one from the readings and the RIS's patterns: risflow capture FILE... --patterns PATTERNS.csv "
    "--panel COLUMNSxROWS --pitch METRES --out CAPTURE.npz"
)


class Capture:
    """An opened capture. Its `len` counts the subframes, which stay in the file until `subframes` reads them.

    Of raw samples it counts the most that there could be.
    """

    def __init__(self, name: str, content: Content) -> None:
        self.link: LinkSetup = content.link
        self._name, self._content = name, content
        self.raw: RawContent | None = content if hasattr(content, "samples") else None  # type: ignore[assignment]
        """A radio's samples as they were recorded, and the receiver's `state`; None for a capture of pilots."""
        self.sweeps = content.sweeps
        """Of a laboratory's sweeps: the `row_shape` of a pattern's readings, and any `power_dbm`; otherwise None."""
        self._reading: list[Generator[Subframe, None, None]] = []

    def __len__(self) -> int:
        return self._content.count

    def subframes(self) -> Iterator[Subframe]:
        """Each subframe in turn, in constant memory: its `number`, `time_s`, tensor `y` and `missing` mask or None."""
        self._reading = [reading for reading in self._reading if getattr(reading, "gi_frame", None)]
        self._reading.append(self._read())
        return self._reading[-1]

    def _read(self) -> Generator[Subframe, None, None]:
        with blaming(self._name):
            subframes = self._content.read()
        with closing(subframes):
            while True:
                with blaming(self._name):  # but not while the caller works
                    subframe = next(subframes, None)
                if subframe is None:
                    return
                yield subframe

    def report(self) -> str | None:
        """How the receiver locked to raw samples, after they have been read. None if there were none to report on."""
        return self.raw.report() if self.raw is not None and self.raw.state.subframes else None

    def close(self) -> None:
        """Release the files of any reading that has not reached its end."""
        while self._reading:
            self._reading.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_capture(
    path: File | Sequence[File],
    *,
    link: File | LinkSetup | None = None,
    sample_format: str | None = None,
    sample_rate_hz: float | None = None,
    settings: "EstimatorSettings | None" = None,
    receiver: "SyncSettings | None" = None,
) -> Capture:
    """Read the link set-up and check the shapes. What is broken or ambiguous raises InputError; nothing is unpickled.

    The format is told by the content. A SigMF recording goes by either of its files, their common name, or its archive.

    Args:
        path: The file. Raw samples may be a list, with one file for each channel, or a SigMF Collection.
        link: The set-up of a recording that has none, or a file for `read_link`. If it has cyclic prefixes, the
            recording is a radio's raw samples.
        sample_format, sample_rate_hz: Of raw samples in files without a header, such as "cf32" or "ci16".
        settings: The survey and the ranges, which help to find the start of a slot in raw samples.
        receiver: How the symbols are found in raw samples.
    """
    names = [os.fspath(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not names:
        raise InputError("path: expected a file, or a list of one or more")
    paths, given = [Path(name).expanduser() for name in names], read_link(link) if isinstance(link, File) else link
    name, found = names[0], list[Recording | Iterable[Variable]]()
    hint = " (for raw samples without a header, name their format and rate)" * (given is not None)
    for each, file in zip(names, paths, strict=True):
        with blaming(each):
            if sample_format is not None or sample_rate_hz is not None:
                channels = given.streams if given is not None and len(paths) == 1 else 1
                found.append(raw_files.as_told(file, sample_format, sample_rate_hz, channels))
            elif file.suffix.lower() == raw_files.COLLECTION_SUFFIX:
                found += map(_member, raw_files.collected(file))
            else:
                found.append(_open(file, hint))
    recordings = [each for each in found if isinstance(each, Recording)]
    with blaming(name):
        if given is not None and not (recordings and recordings[0].meta.info.link is None):
            warn("link: this has no effect, for the file has a link set-up of its own")
            given = None
        if len(recordings) == len(found):
            return Capture(name, _recorded(recordings, given, settings, receiver))
        if len(found) > 1 or isinstance(variables := found[0], Recording):
            raise InputError(_ONE_FILE)
        return Capture(name, content_of(variables))


def by_recording(names: Sequence[str], link: File | None) -> list[list[str]]:
    """Files that follow each other go together while they hold fewer channels of raw samples than their link has."""
    if len(names) == 1:
        return [list(names)]
    groups, lacking = list[list[str]](), 0
    for name in names:
        channels = streams = 0
        # What is wrong with a file is told when it is opened.
        with suppress(InputError), blaming(name), hushed():
            path = Path(name).expanduser()
            is_sigmf = sigmf_files.is_recording(path) or ".sigmf" in path.suffixes
            found = _open(path) if is_sigmf else path.is_file() and raw_files.with_header(path)
            if isinstance(found, Recording):
                own = _link_in(found) if link is None or found.meta.info.link else read_link(link)
                channels, streams = (found.meta.info.channels, own.streams) if _is_raw(found, own) else (0, 0)
        if lacking > 0 and channels <= lacking:
            groups[-1].append(name)
            lacking -= channels or 1
        else:
            groups.append([name])
            lacking = streams - channels
    return groups


def _member(path: Path) -> Recording:
    with blaming(path.name):
        return sigmf_files.in_pair(path)


def read_link(path: File) -> LinkSetup:
    """The link set-up of any capture or recording, or of a link file, which has `pilots` and `slots` in place of Y.

    Args:
        path: The file: .npz, MATLAB or SigMF.
    """
    with blaming(name := os.fspath(path)):
        found = _open(Path(name).expanduser())
        return _link_in(found) if isinstance(found, Recording) else link_of(of_known_version(found))


def read_matrices(path: File, link: LinkSetup) -> dict[str, np.ndarray]:
    """The file's Xi, and any F, W and X, for use on this link, by their names in a `LinkSetup`."""
    with blaming(name := os.fspath(path)):
        if isinstance(found := _open(Path(name).expanduser()), Recording):
            own = _link_in(found)
            return {key: getattr(own, key) for key in MATRICES.values()}
        return matrices_of(found, link)


def refuse_to_overwrite(path: Path) -> None:
    """`--out *.npz` must not cost the user a measurement or its set-up."""
    for kind, read in (("capture", open_capture), ("link file", read_link)):
        try:
            with hushed(), one_run(apart=True):
                read(path)
        except InputError:
            continue
        raise InputError(f"{path} is a {kind}, and would be overwritten; choose another name")


def _link_in(recording: Recording) -> LinkSetup:
    if (link := recording.meta.own_link()) is not None:
        return link
    if (name := recording.meta.info.link_file) is None or recording.beside is None:
        raise InputError(
            "risflow:link: this key is missing from `global`; expected the link set-up (F, W, X, Xi, ...), "
            "or a file that holds it, named by --link"
        )
    if sigmf_files.is_recording(recording.beside / name):
        raise InputError(f"risflow:link_file: expected a .npz or MATLAB file, got {name!r}")
    return read_link(recording.beside / name)


def _is_raw(recording: Recording, link: LinkSetup) -> bool:
    """A link with prefixes means raw samples. But pilots that were recorded with their link keep its prefixes too."""
    info = recording.meta.info
    is_foreign = info.link is None or (_has_raw_rate(recording, link) and info.recorder != "risflow")
    return link.cyclic_prefix_samples is not None and is_foreign


def _has_raw_rate(recording: Recording, link: LinkSetup) -> bool:
    return math.isclose(recording.meta.info.sample_rate or 0.0, link.subcarriers * link.scs_hz, rel_tol=1e-4)


def _recorded(
    recordings: list[Recording],
    given: LinkSetup | None,
    settings: "EstimatorSettings | None",
    receiver: "SyncSettings | None",
) -> Content:
    first = recordings[0]
    if first.keys != sigmf_files.Keys() and (given is None or given.cyclic_prefix_samples is None):
        raise InputError("link: raw samples need a link set-up that has cyclic_prefix_samples")
    if _is_raw(first, link := given or _link_in(first)):
        from risflow.formats.raw import RawContent

        return RawContent(recordings, link, receiver, settings)
    if len(recordings) > 1:
        raise InputError(_ONE_FILE)
    if _has_raw_rate(first, link) and first.meta.info.link is None and link.pilots < link.subcarriers:
        warn("cyclic_prefix_samples: the link has none, so these are taken for pilots; their rate suits raw samples")
    return pilot_content(first, link)


def _open(path: Path, hint: str = "") -> Recording | Iterable[Variable]:
    if sigmf_files.is_recording(path):
        return sigmf_files.in_pair(path)
    if path.exists() and not path.is_file():
        raise InputError(f"this is {'a directory' if path.is_dir() else 'no regular file'}; {_EXPECTED}")
    note_input(path)
    with path.open("rb") as file:
        head = file.read(520)
    if (recording := raw_files.with_header(path)) is not None:
        return recording
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        from risflow.formats.mat73 import mat73_variables

        return mat73_variables(path, KEYS)
    if head[124:128] in (b"\0\1IM", b"\1\0MI") and not head.startswith(b"PK"):
        from risflow.formats.mat5 import mat5_variables

        return mat5_variables(path, KEYS)
    if (recording := sigmf_files.in_archive(path, head)) is not None:
        return recording._replace(name=path.name)
    if head.startswith(b"PK"):
        from risflow.formats.npz import npz_variables

        return npz_variables(path)
    if (text := _text_form(head)) is not None:
        raise InputError(f"this is {text}, and no capture yet. {_MAKE}")
    raise InputError(f"{_describe(head)}; {_EXPECTED}{hint}")


def _text_form(head: bytes) -> str | None:
    if (
        head.startswith(b"# Created by Octave")
        or b"\0" in head
        or (not head.isascii() and not head.startswith((b"!", b"\xef\xbb\xbf")))
    ):
        return None
    if re.search(rb"(?im)^\s*(#.*\b[kMG]?Hz\b.*\b(RI|MA|DB)\b|\[Version\] 2)|\A!", head):
        return "a Touchstone file"
    return "a table of text" if re.search(rb"[,;\t] *[-+]?\d.*[\r\n]", head) else None


def _describe(head: bytes) -> str:
    for start, what in (
        (b"MATLAB", "the file is cut short"),
        (b"\x93NUMPY", "this is one array (.npy); save Y, F, W, X and Xi together with numpy.savez"),
        (b"\x1f\x8b", "this is compressed with gzip; unpack it first"),
        (b"\xfd7zXZ", "this is compressed with xz; unpack it first"),
        (b"\x80", "this looks like a pickle, which is never loaded"),
        (b"Octave-1-", "this is Octave's binary format; use save -v7"),
        (b"# Created by Octave", "this is Octave's text format; use save -v7"),
    ):
        if head.startswith(start):
            return what
    return "the format is unknown" if head else "the file is empty"
