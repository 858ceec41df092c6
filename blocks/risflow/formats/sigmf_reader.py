"""Reads SigMF recordings one subframe at a time. The sigmf package would hash and map the whole data file."""

import hashlib
import math
import re
import tarfile
from collections import deque
from collections.abc import Generator, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.formats.sigmf_meta import EXTENSION_VERSION, META_SUFFIX, Annotation, Metadata, recording_files
from risflow.formats.stored import Content, Subframe
from risflow.inputs import limits
from risflow.inputs.text import check_version, decode_text, read_bytes
from risflow.model.frame import samples_to_tensor
from risflow.model.link import LinkSetup

_DATATYPE = re.compile(r"c(?:(f32|f64|[iu]16|[iu]32)_([lb]e)|([iu]8)(?:_[lb]e)?)")
_MAX_ARCHIVE_MEMBERS = 1000


def is_recording(path: Path) -> bool:
    """Whether this is one of a recording's two files, or their common name."""
    files = recording_files(str(path))
    return str(path).lower() in map(str.lower, files) or (not path.exists() and Path(files[0]).exists())


def open_recording(path: Path) -> Content:
    """A .sigmf-meta file and the data beside it."""
    meta_path, data_path = map(Path, recording_files(str(path)))
    if not meta_path.is_file():
        raise InputError(f"the metadata file {meta_path.name} is missing")
    meta, link = _parse(read_bytes(meta_path, limits.MAX_TEXT_FILE_BYTES))
    if meta.info.dataset is not None:
        if Path(meta.info.dataset).name != meta.info.dataset:
            raise InputError(f"core:dataset: expected the name of a file in this directory, got {meta.info.dataset!r}")
        data_path = meta_path.parent / meta.info.dataset
    if not data_path.is_file():
        raise InputError(f"the data file {data_path.name} is missing")
    return _content(meta, link, data_path, 0, data_path.stat().st_size)


def open_archive(path: Path) -> Content:
    """A .sigmf archive, read in place."""
    with tarfile.open(path, "r:") as archive:
        members = {
            each.name: each for each in islice(archive, _MAX_ARCHIVE_MEMBERS) if each.isreg() and not each.sparse
        }
        # macOS adds a ._ file for each member.
        names = [name for name in members if name.endswith(META_SUFFIX) and not Path(name).name.startswith("._")]
        if len(names) != 1:
            raise InputError(f"expected one {META_SUFFIX} file in the archive, found {len(names)}")
        if (data := members.get(recording_files(names[0])[1])) is None:
            raise InputError(f"the data file {recording_files(names[0])[1]} is missing from the archive")
        if members[names[0]].size > limits.MAX_TEXT_FILE_BYTES:
            raise InputError(f"{names[0]} is past the limit of {limits.MAX_TEXT_FILE_BYTES // 2**20} MiB")
        file = archive.extractfile(members[names[0]])
        meta, link = _parse(file.read() if file else b"")
    return _content(meta, link, path, data.offset_data, min(data.size, path.stat().st_size - data.offset_data))


class _Versions(msgspec.Struct):
    extensions: list[dict[str, object]] = msgspec.field(name="core:extensions", default_factory=list)


class _Outline(msgspec.Struct):
    info: _Versions = msgspec.field(name="global")


def _parse(data: bytes) -> tuple[Metadata, LinkSetup]:
    text = decode_text(data, "the metadata", fallback="cp1252")
    try:
        # The version first: a later one may have changed the rest.
        for extension in msgspec.json.decode(text, type=_Outline).info.extensions:
            if extension.get("name") == "risflow":
                major = str(extension.get("version")).lstrip("v").partition(".")[0]
                check_version(int(major) if major.isdecimal() else major, EXTENSION_VERSION, "the risflow extension")
        meta = msgspec.json.decode(text, type=Metadata, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"the metadata is not as expected: {error}") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"the metadata is cut short or not valid JSON: {error}") from None
    if meta.info.link is None:
        raise InputError("risflow:link: this key is missing from `global`; expected the link set-up (F, W, X, Xi, ...)")
    try:
        return meta, meta.info.link.setup()
    except InputError as error:
        raise InputError(f"risflow:link: {error}") from None


def _component_type(datatype: str) -> np.dtype:
    if not (match := _DATATYPE.fullmatch(datatype)):
        raise InputError(f"core:datatype: expected complex samples, such as cf32_le or ci16_le, got {datatype[:40]!r}")
    kind = match[1] or match[3]
    return np.dtype(f"{'>' if match[2] == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}")


def _content(meta: Metadata, link: LinkSetup, path: Path, start: int, size: int) -> Content:
    info, component = meta.info, _component_type(meta.info.datatype)
    if info.channels not in (1, link.streams):
        raise InputError(f"core:num_channels: expected 1, or {link.streams} (one a stream), got {info.channels}")
    length = math.prod(link.tensor_shape) // info.channels
    for index, segment in enumerate(meta.captures):
        if index and segment.header_bytes:
            raise InputError("core:header_bytes: expected it in the first capture segment only")
        if segment.subframe is not None and (segment.start - info.offset) % length:
            raise InputError(f"core:sample_start: expected a multiple of {length} (a subframe), got {segment.start}")
    header = meta.captures[0].header_bytes if meta.captures else 0
    subframe_bytes = length * info.channels * 2 * component.itemsize
    count, rest = divmod(size - header - info.trailing_bytes, subframe_bytes)
    if rest or count < max(info.subframes or 0, 1):
        raise InputError(
            f"the data is cut short: expected {info.subframes or 'a whole number of'} subframes of {subframe_bytes} "
            f"bytes ({info.datatype}), got {size} bytes"
        )
    return Content(link, count, partial(_subframes, meta, link, path, start, header, count))


def _numbers(meta: Metadata, link: LinkSetup, length: int, count: int) -> Iterator[tuple[int, int]]:
    """The number and the first slot of each subframe."""
    starts = {(each.start - meta.info.offset) // length: each for each in meta.captures if each.subframe is not None}
    number, slot, hop = 0, 0, link.slots
    for index in range(count):
        if (segment := starts.get(index)) is not None:
            number, hop = segment.subframe or 0, segment.hop_slots or link.slots
            slot = number * hop if segment.first_slot is None else segment.first_slot
        yield number, slot
        number, slot = number + 1, slot + hop


def _masks(annotations: list[Annotation], first: int, length: int) -> Iterator[np.ndarray | None]:
    """For each subframe in turn, the samples that were lost."""
    ahead = deque(sorted((each for each in annotations if each.lost), key=lambda each: each.start))
    reach = first
    while True:
        mask = None
        if reach > first or (ahead and ahead[0].start < first + length):
            mask = np.arange(first, first + length) < reach
            while ahead and ahead[0].start < first + length:
                run = ahead.popleft()
                mask[max(run.start - first, 0) : max(run.start + run.count - first, 0)] = True
                reach = max(reach, run.start + run.count)
        yield mask
        first += length


def _subframes(
    meta: Metadata, link: LinkSetup, path: Path, start: int, header: int, count: int
) -> Generator[Subframe, None, None]:
    info, component = meta.info, _component_type(meta.info.datatype)
    length = math.prod(link.tensor_shape) // info.channels
    size = length * info.channels * 2 * component.itemsize
    checksum = hashlib.sha512() if info.sha512 and not header and not info.trailing_bytes else None

    def tensor(samples: np.ndarray) -> np.ndarray:
        if info.channels > 1:  # channels interleave sample by sample
            samples = samples.reshape(-1, link.pilots, info.channels).swapaxes(1, 2)
        return samples_to_tensor(samples, link).copy()

    with path.open("rb") as file:
        file.seek(start + header)
        masks = _masks(meta.annotations, info.offset, length)
        for index, (number, slot) in enumerate(_numbers(meta, link, length, count)):
            if len(data := file.read(size)) < size:
                raise InputError("the data is cut short")
            if checksum is not None:
                checksum.update(data)
                if index == count - 1 and checksum.hexdigest() != str(info.sha512).lower():
                    raise InputError("core:sha512: the data does not match its checksum")
            missing = None if (mask := next(masks)) is None else tensor(mask.repeat(info.channels))
            yield Subframe(number, slot * link.slot_period_s, tensor(_complex(data, component)), missing)


def _complex(data: bytes, component: np.dtype) -> np.ndarray:
    parts = np.frombuffer(data, component).astype(np.result_type(component, np.float32), copy=False)
    if component.kind != "f":
        full_scale = 2.0 ** (8 * component.itemsize - 1)
        parts = parts / full_scale - (component.kind == "u")
    return parts.view(np.result_type(parts, np.complex64))
