"""Where a SigMF recording's metadata and data lie: side by side, or in an archive that may be compressed."""

import tarfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from risflow.errors import InputError
from risflow.formats.datasets import Dataset
from risflow.formats.sigmf_meta import META_SUFFIX, Metadata, parse_metadata, recording_files
from risflow.formats.stored import check_expansion
from risflow.inputs import limits
from risflow.inputs.text import read_bytes

_MAX_ARCHIVE_MEMBERS = 1000
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh")


class Keys(NamedTuple):
    """What a file's own format calls these, for messages."""

    channels: str = "core:num_channels"
    rate: str = "core:sample_rate"
    frequency: str = "core:frequency"


class Recording(NamedTuple):
    """`beside` is the directory in which other files that the metadata names are sought; None in an archive."""

    meta: Metadata
    data: Dataset
    beside: Path | None = None
    name: str = ""
    keys: Keys = Keys()


def is_recording(path: Path) -> bool:
    """Whether this is one of a recording's two files, or their common name."""
    files = recording_files(str(path))
    return str(path).lower() in map(str.lower, files) or (not path.exists() and Path(files[0]).exists())


def in_pair(path: Path) -> Recording:
    """A .sigmf-meta file and the data beside it."""
    meta_path, data_path = map(Path, recording_files(str(path)))
    if not meta_path.is_file():
        raise InputError(f"the metadata file {meta_path.name} is missing")
    meta = parse_metadata(read_bytes(meta_path, limits.MAX_TEXT_FILE_BYTES))
    data_path = data_path.with_name(meta.info.dataset or data_path.name)
    if not data_path.is_file():
        raise InputError(f"the data file {data_path.name} is missing")
    return Recording(meta, Dataset.of(data_path), meta_path.parent, meta_path.name)


def in_archive(path: Path, head: bytes) -> Recording | None:
    """The recording in a tar or zip file that starts with `head`, read in place. None if it is no SigMF archive."""
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as zipped:
            sizes = {each.filename: each.file_size for each in zipped.infolist()[:_MAX_ARCHIVE_MEMBERS]}
        if not any(name.endswith(META_SUFFIX) for name in sizes):
            return None
        check_expansion(path.stat().st_size, sum(sizes.values()))
        return _among(sizes, partial(_zip_member, path))
    if head[257:262] != b"ustar" and not (head.startswith(_COMPRESSED) and tarfile.is_tarfile(path)):
        return None
    members, stored = {}, path.stat().st_size
    with tarfile.open(path, "r:" if head[257:262] == b"ustar" else "r:*") as archive:
        for each in islice(archive, _MAX_ARCHIVE_MEMBERS):
            check_expansion(stored, each.offset_data + each.size)  # before the next is sought behind it
            if each.isreg() and not each.sparse:
                members[each.name] = each
    return _among({name: each.size for name, each in members.items()}, lambda name: _tar_member(path, members[name]))


def _among(sizes: Mapping[str, int], member: Callable[[str], AbstractContextManager[IO[bytes]]]) -> Recording:
    # macOS adds a ._ file for each member.
    names = [name for name in sizes if name.endswith(META_SUFFIX) and not PurePosixPath(name).name.startswith("._")]
    if len(names) != 1:
        raise InputError(f"expected one {META_SUFFIX} file in the archive, found {len(names)}")
    if sizes[names[0]] > limits.MAX_TEXT_FILE_BYTES:
        raise InputError(f"{names[0]} is past the limit of {limits.MAX_TEXT_FILE_BYTES // 2**20} MiB")
    with member(names[0]) as file:
        meta = parse_metadata(file.read(limits.MAX_TEXT_FILE_BYTES))
    named = names[0].removesuffix(PurePosixPath(names[0]).name) + (meta.info.dataset or "")
    if (name := named if meta.info.dataset and named in sizes else recording_files(names[0])[1]) not in sizes:
        raise InputError(f"the data file {name} is missing from the archive")
    return Recording(meta, Dataset(sizes[name], partial(member, name)))


@contextmanager
def _zip_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


@contextmanager
def _tar_member(path: Path, member: tarfile.TarInfo) -> Iterator[IO[bytes]]:
    with tarfile.open(path) as archive:
        file = archive.extractfile(member)
        assert file is not None
        yield file
