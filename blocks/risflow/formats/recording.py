"""Writes SigMF recordings: the pilots of each subframe in stream order, with the link set-up in the metadata."""

import hashlib
import io
import math
import os
import time
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from risflow.errors import InputError
from risflow.formats import sigmf_meta as meta
from risflow.formats.output import append_whole, check_writable, replacing, writing
from risflow.model.link import LinkSetup

_MAX_HZ = 1e12  # SigMF's schema allows no more


def check_recording_path(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The metadata file and the data file that `path` stands for, if they can be written."""
    name = os.path.expanduser(path).removesuffix(".sigmf")
    if not os.path.basename(name):
        raise InputError(f"{name}: expected a name for the recording, not a directory")
    meta_path, data_path = map(Path, meta.recording_files(name))
    check_writable(meta_path)
    check_writable(data_path)
    return meta_path, data_path


class SigmfWriter:
    """The two files of a recording. Files of those names are replaced at the first samples."""

    def __init__(
        self, path: str | os.PathLike[str], link: LinkSetup, rate_hz: float, description: str | None, checksum: bool
    ) -> None:
        from sigmf import __specification__

        self.link = link
        self._meta_path, self._data_path = check_recording_path(path)
        info = meta.Global(
            datatype="cf32_le",
            version=__specification__,
            sample_rate=rate_hz if 1 <= rate_hz <= _MAX_HZ else None,
            recorder="risflow",
            description=description,
            extensions=[{"name": "risflow", "version": f"{meta.EXTENSION_VERSION}.0.0", "optional": True}],
        )
        self._metadata = meta.Metadata(info)
        self._carrier_hz = link.carrier_hz if link.carrier_hz <= _MAX_HZ else None
        self._checksum = hashlib.sha512() if checksum else None
        self._file: io.FileIO | None = None
        self._bytes, self._stale, self._next_flush = 0, False, 0.0

    def _append(self, values: np.ndarray) -> None:
        with writing(self._data_path):
            if self._file is None:
                # A new file, so that a source which is replaying the old one reads on undisturbed.
                self._data_path.resolve().unlink(missing_ok=True)
                self._file = io.FileIO(self._data_path, "w")
            append_whole(self._file, data := values.data.cast("B"))
        self._bytes += len(data)
        if self._checksum is not None:
            self._checksum.update(data)

    def flush(self) -> None:
        """Bring the metadata up to date, so that a crash loses little. It takes at most 2% of the time."""
        if self._stale and (started := time.monotonic()) >= self._next_flush:
            self._write_metadata()
            self._next_flush = started + 50 * (time.monotonic() - started)

    def _write_metadata(self) -> None:
        with replacing(self._meta_path) as file:
            file.write(msgspec.json.format(msgspec.json.encode(self._metadata), indent=1) + b"\n")
        self._stale = False

    def close(self) -> None:
        """Complete the metadata. Without a sample, no file is made."""
        if self._file is None or self._file.closed:
            return
        with writing(self._data_path):
            self._file.close()
        if self._bytes:
            self._metadata.info.sha512 = self._checksum.hexdigest() if self._checksum else None
            self._write_metadata()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class RecordingWriter(SigmfWriter):
    """Writes a SigMF recording of tensors, in the precision of the first.

    Args:
        path: The name without .sigmf-meta and .sigmf-data. Files of those names are replaced at the first `write`.
        link: The link set-up.
        description: Any text, for `core:description`.
        checksum: Add `core:sha512`.
    """

    def __init__(
        self, path: str | os.PathLike[str], link: LinkSetup, *, description: str | None = None, checksum: bool = False
    ) -> None:
        self._length = math.prod(link.tensor_shape)
        super().__init__(path, link, self._length / link.subframe_period_s, description, checksum)
        self._metadata.info.link = meta.Link.of(link)
        self._count = self._segment_count = 0
        self._last = (0, 0)

    def write(
        self,
        y: np.ndarray,
        *,
        subframe: int | None = None,
        time_s: float | None = None,
        missing: np.ndarray | None = None,
    ) -> None:
        """Add one tensor.

        Args:
            y: The received pilots, complex, (N_s·N_b, N_st, K, M).
            subframe: Its number; by default it follows the last.
            time_s: Its start in seconds, which is kept to the nearest slot; by default `subframe` periods.
            missing: True where samples were lost; it broadcasts to the shape of `y`.
        """
        link = self.link
        if np.shape(y) != link.tensor_shape:
            raise InputError(f"Y: expected shape {link.tensor_shape} (N_s·N_b, N_st, K, M), got {np.shape(y)}")
        number = (self._last[0] + 1 if self._count else 0) if subframe is None else int(subframe)
        slot = number * link.slots if time_s is None else round(time_s / link.slot_period_s)
        if min(number, slot) < 0:
            raise InputError(f"subframe, time_s: expected 0 or more, got {subframe}, {time_s}")
        if not self._count:
            self._dtype = np.dtype("<c8" if np.can_cast(np.asarray(y).dtype, np.complex64) else "<c16")
            self._metadata.info.datatype = f"cf{4 * self._dtype.itemsize}_le"
        self._append(np.ascontiguousarray(np.transpose(y, (3, 1, 0, 2)), self._dtype))
        self._number(number, slot)
        if missing is not None and missing.any():
            self._mark_lost(np.broadcast_to(missing, link.tensor_shape).transpose(3, 1, 0, 2).ravel())
        self._count += 1
        if self._count == 1:
            self._write_metadata()

    def _number(self, number: int, slot: int) -> None:
        segments, hop = self._metadata.captures, slot - self._last[1]
        follows = bool(segments) and number == self._last[0] + 1 and hop > 0
        if follows and self._segment_count == 1 and hop != self.link.slots:
            segments[-1].hop_slots, self._stale = hop, True
        if not follows or hop != (segments[-1].hop_slots or self.link.slots):
            start = self._count * self._length
            segments.append(meta.Segment(start=start, frequency_hz=self._carrier_hz, subframe=number, first_slot=slot))
            self._segment_count, self._stale = 0, True
        self._last, self._segment_count = (number, slot), self._segment_count + 1

    def _mark_lost(self, mask: np.ndarray) -> None:
        edges = np.flatnonzero(np.diff(mask.astype(bool), prepend=False, append=False)) + self._count * self._length
        self._metadata.annotations += [
            meta.Annotation(start=start, count=stop - start, label=meta.LOST_LABEL, lost=True)
            for start, stop in edges.reshape(-1, 2).tolist()
        ]
        self._stale = True

    def close(self) -> None:
        """Complete the metadata. Without a subframe, no file is made."""
        self._metadata.info.subframes = self._count
        super().close()
