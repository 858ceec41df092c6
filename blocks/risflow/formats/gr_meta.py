"""What GNU Radio's File Meta Sink writes: a header of PMTs for each segment, inline or detached in NAME.hdr."""

import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from risflow.errors import InputError, warn
from risflow.formats import pmt
from risflow.formats.datasets import Dataset, component_type
from risflow.formats.sigmf_files import Keys, Recording
from risflow.formats.sigmf_meta import Count, Global, Metadata, Segment
from risflow.formats.stamps import RATE_KEY, TIME_KEY, Stamps, uhd_time_s

DETACHED_SUFFIX = ".hdr"
_FIXED_BYTES = 149  # the tags' dict follows
_MOST_BYTES = 2**16
_DATATYPES = {0: "ci8", 1: "ci16", 2: "ci32", 3: "ci32", 5: "cf32", 6: "cf64"}


class _Header(msgspec.Struct, kw_only=True):
    version: Literal[0]
    rx_rate: Annotated[float, Meta(ge=0, le=1e15)]
    rx_time: tuple[Annotated[int, Meta(ge=0)], Annotated[float, Meta(ge=0, le=1e9)]]
    size: Annotated[int, Meta(ge=1)]  # of an item, in bytes
    type: Literal[0, 1, 2, 3, 5, 6]
    strt: Annotated[int, Meta(ge=_FIXED_BYTES)]  # the header's own bytes
    bytes: Count
    rx_freq: float | None = None


def is_header(head: bytes) -> bool:
    """Whether these bytes start with one. Up to GNU Radio 3.8, a dict is a list of pairs."""
    return head.startswith((b"\x09\x07\x02", b"\x07\x07\x02")) and b"\x02\0\x07rx_rate" in head[:_FIXED_BYTES]


def meta_sink_recording(path: Path, header_path: Path, rate_hz: float | None) -> Recording:
    """The two paths are the same for inline headers. `rate_hz` overrules theirs in telling a gap's length."""
    data, inline = Dataset.of(path), path == header_path
    headers = list(_headers(Dataset.of(header_path), inline))
    first = next((each for each in headers if each.bytes), headers[-1])
    datatype = _DATATYPES[first.type]
    channels, rest = divmod(first.size, sample_bytes := 2 * component_type(datatype, "type").itemsize)
    if rest:
        raise InputError(f"size: expected items of whole {datatype} samples ({sample_bytes} bytes), got {first.size}")
    rate_hz = rate_hz or first.rx_rate
    segments, stamps = list[Segment](), Stamps()
    start = offset = skipped = 0
    origin, counted_s = round(_time_s(first) * Fraction(rate_hz)), None
    for header in headers:
        skipped += header.strt * inline
        if not header.bytes and header is not headers[-1]:
            continue
        if (header.size, header.type, header.rx_rate) != (first.size, first.type, first.rx_rate):
            raise InputError(f"size, type, {RATE_KEY}: they change at sample {start}; expected one kind of samples")
        if header.bytes % header.size:
            raise InputError(f"bytes: expected whole items of {header.size} bytes, got {header.bytes}")
        # Without a tag, the sink repeats the last header's time or counts on from it, and so may fall behind.
        time_s = _time_s(header)
        if counted_s is None or min(abs(time_s - each) for each in counted_s) * first.rx_rate > 0.5:
            if (gap := stamps.gap(offset, time_s, rate_hz)) is None:
                warn(f"{TIME_KEY}: the clock was set at sample {start}; the samples count on from there")
            offset += gap or 0
        segments.append(
            Segment(start=start, global_index=origin + offset, header_bytes=skipped, frequency_hz=header.rx_freq)
        )
        items = header.bytes // header.size
        start, offset, skipped = start + items, offset + items, 0
        counted_s = time_s, time_s + items / Fraction(first.rx_rate or 1)
    # A sink that was killed has not written its last segment's length, so that segment runs to the end of the file.
    info = Global(datatype=datatype, channels=channels, sample_rate=first.rx_rate or None)
    used = start * first.size + sum(each.header_bytes for each in segments)
    if used > data.size:
        warn(f"the data is cut short: the headers tell of {used} bytes, and there are {data.size}")
    elif inline and headers[-1].bytes:
        info.trailing_bytes = data.size - used
    return Recording(Metadata(info, segments), data, path.parent, path.name, Keys("size", RATE_KEY, "rx_freq"))


def _time_s(header: _Header) -> Fraction:
    return uhd_time_s(header.rx_time) or Fraction()


def _headers(source: Dataset, inline: bool) -> Iterator[_Header]:
    at = 0
    with source.open() as file:
        while not at or at + _FIXED_BYTES <= source.size:
            file.seek(at)
            try:
                header = msgspec.convert(_table(file.read(_FIXED_BYTES)) | {"rx_freq": None}, _Header)
            except (InputError, msgspec.ValidationError) as error:
                raise InputError(f"the File Meta Sink's header at byte {at} is damaged: {error}") from None
            with suppress(InputError):  # other tags may hold anything
                tuned_hz = _table(file.read(min(header.strt - _FIXED_BYTES, _MOST_BYTES))).get("rx_freq")
                header.rx_freq = tuned_hz if isinstance(tuned_hz, float) and math.isfinite(tuned_hz) else None
            yield header
            at += header.strt + header.bytes * inline
            if inline and not header.bytes:
                file.seek(min(at, source.size))
                if not is_header(file.read(_FIXED_BYTES)):
                    return


def _table(data: bytes) -> dict[str, Any]:
    value = pmt.Reader(data).value()
    if isinstance(value, list):
        return {each.car: each.cdr for each in value if isinstance(each, pmt.Pair) and isinstance(each.car, str)}
    return {key: each for key, each in value.items() if isinstance(key, str)} if isinstance(value, dict) else {}
