"""WAV and RF64 files, with I and Q of each channel as two tracks.

Only the header is read here: scipy's reader loads 24 bits whole, and cannot map a file whose recorder was killed.
"""

import struct
from pathlib import Path

from risflow.errors import InputError, warn
from risflow.formats.datasets import Dataset
from risflow.formats.sigmf_files import Keys, Recording
from risflow.formats.sigmf_meta import Global, Metadata, Segment

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_DATATYPES = {(_PCM, 8): "cu8", (_PCM, 16): "ci16", (_PCM, 24): "ci24", (_PCM, 32): "ci32"}
_DATATYPES |= {(_FLOAT, 32): "cf32", (_FLOAT, 64): "cf64"}
_MAX_CHUNKS = 1000
_UNKNOWN = 2**32 - 1


def is_wav(head: bytes) -> bool:
    """Whether a file that starts so is one."""
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def wav_recording(path: Path) -> Recording:
    """Its samples, where they lie."""
    data, chunks, at = Dataset.of(path), dict[bytes, bytes](), 12
    with data.open() as file:
        for _ in range(_MAX_CHUNKS):
            file.seek(at)
            name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
            if name == b"data" or at >= data.size:
                break
            chunks[name], at = file.read(min(size, 40)), at + 8 + size + size % 2
    if name != b"data" or at + 8 > data.size or len(form := chunks.get(b"fmt ", b"")) < 16:
        raise InputError("the WAV file is cut short or damaged: expected the chunks fmt and data")
    code, tracks, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", form)
    code = int.from_bytes(form[24:26], "little") if code == _EXTENSIBLE else code
    if (code, bits) not in _DATATYPES:
        raise InputError(f"fmt: expected PCM of 8 to 32 bits, or floats, got format {code} with {bits} bits")
    if tracks % 2 or not tracks:
        raise InputError(f"fmt: expected two tracks, I and Q, for each channel, got {tracks}")
    if size == _UNKNOWN:
        size = int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little")
    there = data.size - at - 8
    if size > there:
        warn(f"the data is cut short: the header tells of {size} bytes, and there are {there}")
    # A recorder that was killed leaves the size at 0, and one that passes 4 GiB lets it wrap.
    trailing = max(there - size, 0) % 2**32 if size else 0
    info = Global(
        datatype=_DATATYPES[code, bits], channels=tracks // 2, sample_rate=rate_hz or None, trailing_bytes=trailing
    )
    keys = Keys("the pairs of tracks", "the WAV file's rate", "")
    return Recording(Metadata(info, [Segment(start=0, header_bytes=at + 8)]), data, path.parent, path.name, keys)
