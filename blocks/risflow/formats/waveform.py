"""Writes raw samples as SigMF, one channel a stream, with the link set-up and the RIS's timetable beside it."""

import math
import os
from pathlib import Path
from typing import TextIO

import numpy as np

from risflow.formats import sigmf_meta as meta
from risflow.formats.datasets import as_parts, component_type
from risflow.formats.link_file import write_link
from risflow.formats.output import writing
from risflow.formats.recording import SigmfWriter
from risflow.model.link import LinkSetup
from risflow.model.timeline import Timeline


def files_beside(meta_path: Path) -> list[Path]:
    """The link file and the list of patterns that go with a recording of raw samples."""
    return [meta_path.with_name(meta_path.stem + end) for end in ("-link.npz", "-patterns.csv")]


class WaveformWriter(SigmfWriter):
    """Adds `path`-link.npz and, for a waveform that `is_sent`, `path`-patterns.csv."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        link: LinkSetup,
        sample_format: str = "cf32",
        description: str | None = None,
        checksum: bool = False,
        *,
        is_sent: bool = False,
    ) -> None:
        self._timeline, self._component = Timeline(link), component_type(sample_format, "sample_format")
        super().__init__(path, link, self._timeline.rate_hz, description, checksum)
        info = self._metadata.info
        info.datatype, info.channels = sample_format + "_le" * (self._component.itemsize > 1), link.streams
        self._link_path, self._patterns_path = files_beside(self._meta_path)
        info.link_file, info.patterns_file = self._link_path.name, self._patterns_path.name if is_sent else None
        self._patterns: TextIO | None = None
        self._count, self._next = 0, -1  # the samples in the file, and the offset that would follow them

    def write(self, offset: int, values: np.ndarray) -> float:
        """Add (samples, channels) from this offset of the stream on. Returns the greatest part's magnitude."""
        if not len(values):
            return 0.0
        self._append(as_parts(values, self._component))
        if offset != self._next:
            segment = meta.Segment(start=self._count, frequency_hz=self._carrier_hz, global_index=offset)
            self._metadata.captures.append(segment)
            self._stale = True
        if not self._count:
            write_link(self._link_path, self.link)
            self._write_metadata()
        if self._metadata.info.patterns_file:
            self._list_patterns(offset, len(values))
        self._count, self._next = self._count + len(values), offset + len(values)
        return float(max(np.abs(values.real).max(), np.abs(values.imag).max()))

    def _list_patterns(self, offset: int, count: int) -> None:
        """A pattern holds from the start of its half slot's first prefix."""
        timeline, link = self._timeline, self.link
        length = link.symbols * timeline.symbol_samples
        near = np.arange(max(math.floor(offset / length) - 2, 0), math.ceil((offset + count) / length) + 2)
        with writing(self._patterns_path):
            if self._patterns is None:
                self._patterns = self._patterns_path.open("w", encoding="ascii")
                self._patterns.write("sample,time_s,subframe,pattern\n")
            for half_slot, start in zip(near.tolist(), timeline.start(near * link.symbols).tolist(), strict=True):
                if offset <= start < offset + count:
                    sample, subframe = self._count + start - offset, half_slot // (link.half_slots * link.slots)
                    time_s = sample / timeline.rate_hz
                    self._patterns.write(f"{sample},{time_s:.12g},{subframe},{half_slot % link.half_slots}\n")
            self._patterns.flush()

    def close(self) -> None:
        """Complete the files."""
        if self._patterns is not None:
            self._patterns.close()
        super().close()
