"""The files that radios write, each as a SigMF recording: File Sinks, File Meta Sinks, WAV, and Collections."""

import hashlib
import math
from pathlib import Path, PurePath

import msgspec
import numpy as np

from risflow.errors import InputError, warn
from risflow.formats import gr_meta, sigmf_files, wav
from risflow.formats.datasets import Dataset, component_type
from risflow.formats.sigmf_files import Keys, Recording
from risflow.formats.sigmf_meta import Global, Metadata, recording_files
from risflow.inputs import limits
from risflow.inputs.text import decode_text, read_bytes

COLLECTION_SUFFIX = ".sigmf-collection"
HEADERLESS = Keys("the files, one a channel", "rate", "")
_HEAD_BYTES = 2**14


class _Stream(msgspec.Struct):
    name: str
    hash: str = ""


class _Streams(msgspec.Struct):
    # SigMF 1.0 has pairs, and later versions objects.
    streams: list[_Stream | tuple[str, str]] = msgspec.field(name="core:streams")


class _Collection(msgspec.Struct):
    collection: _Streams


def collected(path: Path) -> list[Path]:
    """The metadata files that a SigMF Collection lists, in its order."""
    text = decode_text(read_bytes(path, limits.MAX_TEXT_FILE_BYTES), "the collection", fallback="cp1252")
    try:
        streams = msgspec.json.decode(text, type=_Collection).collection.streams
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"the collection is not as expected: {error}") from None
    if not 0 < len(streams) <= limits.MAX_ANTENNAS:
        raise InputError(f"core:streams: expected 1 to {limits.MAX_ANTENNAS} recordings, got {len(streams)}")
    paths = []
    for stream in streams:
        name, sha512 = stream if isinstance(stream, tuple) else (stream.name, stream.hash)
        if PurePath(name).is_absolute() or ".." in PurePath(name).parts:
            raise InputError(f"core:streams: expected a recording in or below this directory, got {name[:80]!r}")
        if not (member := path.parent / recording_files(name)[0]).is_file():
            raise InputError(f"core:streams: the metadata file {recording_files(name)[0][:80]} is missing")
        if sha512 and hashlib.sha512(read_bytes(member, limits.MAX_TEXT_FILE_BYTES)).hexdigest() != sha512.lower():
            warn(f"core:streams: {member.name} has changed since the collection was made")
        paths.append(member)
    return paths


def with_header(path: Path, rate_hz: float | None = None) -> Recording | None:
    """A WAV file, or a File Meta Sink's by either of its names. None for any other."""
    head, detached = _head(path), path.with_name(path.name + gr_meta.DETACHED_SUFFIX)
    if wav.is_wav(head):
        return wav.wav_recording(path)
    if gr_meta.is_header(head):
        data = path.with_suffix("") if path.suffix == gr_meta.DETACHED_SUFFIX else path
        return gr_meta.meta_sink_recording(_regular(data), path, rate_hz)
    if detached.is_file() and gr_meta.is_header(_head(detached)):
        return gr_meta.meta_sink_recording(path, detached, rate_hz)
    return None


def as_told(path: Path, sample_format: str | None, rate_hz: float | None, channels: int) -> Recording:
    """A file whose format or rate the user names. A header knows the format better, but its rate is typed by hand."""
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError(f"rate: expected samples a second, got {rate_hz}")
    component = None if sample_format is None else component_type(sample_format, "format")
    if sigmf_files.is_recording(path) or path.suffix.lower() == COLLECTION_SUFFIX:
        found = None
    elif (found := with_header(_regular(path), rate_hz)) is None and sample_format is not None:
        info = Global(datatype=sample_format, channels=channels, sample_rate=rate_hz)
        return Recording(Metadata(info), Dataset.of(path), path.parent, path.name, HEADERLESS)
    if found is None:
        raise InputError("format, rate: expected both for files without a header, and neither for any other")
    info = found.meta.info
    if component is not None and component != component_type(info.datatype, ""):
        warn(f"format: this has no effect, for the file's header says {info.datatype}")
    if rate_hz is not None and info.sample_rate is not None and not math.isclose(rate_hz, info.sample_rate):
        warn(f"rate: {rate_hz:.10g} is taken, though the file's header says {info.sample_rate:.10g}")
    info.sample_rate = rate_hz or info.sample_rate
    return found


def format_hint(recording: Recording) -> str:
    """For a file without a header in which nothing was found."""
    with recording.data.open() as file:
        head = file.read(_HEAD_BYTES)
    info = recording.meta.info
    # Other bytes that are read as floats have exponents of any size.
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.frombuffer(head, "<f4", len(head) // 4))
        are_floats = np.all((sizes == 0) | ((sizes > 1e-20) & (sizes < 1e10)))
    if are_floats == (component_type(info.datatype, "") == "<f4"):
        guess = "check --format and --rate"
    else:
        guess = f"they look like {'cf32' if are_floats else 'integers, such as ci16 or ci8'}, so check --format"
    layout = f", with {info.channels} channels interleaved" if info.channels > 1 else ""
    return f"format: the samples were read as {info.datatype}{layout}; {guess}"


def _regular(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"the data file {path} is {'no regular file' if path.exists() else 'missing'}")
    return path


def _head(path: Path) -> bytes:
    with Dataset.of(path).open() as file:
        return file.read(256)
