"""Reads a SigMF recording of pilots one subframe at a time. The sigmf package would map the whole data file."""

import math
from bisect import bisect_right
from collections.abc import Generator
from contextlib import closing
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from risflow.errors import InputError, warn
from risflow.formats.sigmf_files import Recording
from risflow.formats.sigmf_stream import SampleStream
from risflow.formats.stored import Content, Subframe
from risflow.model.frame import samples_to_tensor
from risflow.model.link import LinkSetup


def verify(recording: Recording, stream: SampleStream, link: LinkSetup) -> None:
    """Check the checksum, before any sample is used, and that the radio was tuned to the carrier throughout."""
    sha512 = recording.meta.info.sha512
    if sha512 and recording.data.sha512() != sha512.lower():
        raise InputError("core:sha512: the data does not match its checksum; to read it all the same, delete that key")
    key, tunings = recording.keys.frequency, {each for run in stream.runs if (each := run.segment.frequency_hz)}
    if len(tunings) > 1:
        warn(f"{key}: the radio was tuned to {len(tunings)} frequencies, and the link has one carrier")
    elif tunings and abs((tuned_hz := tunings.pop()) - link.carrier_hz) > link.scs_hz / 2:
        warn(
            f"{key}: the radio was tuned to {tuned_hz:.10g} Hz, and the link's carrier_hz is {link.carrier_hz:.10g}; "
            "unless a mixer lies between them, the angles are wrong"
        )


def pilot_content(recording: Recording, link: LinkSetup) -> Content:
    """The whole subframes of which any sample is there."""
    info = recording.meta.info
    if info.channels not in (1, link.streams):
        raise InputError(f"core:num_channels: expected 1, or {link.streams} (one a stream), got {info.channels}")
    length = math.prod(link.tensor_shape) // info.channels
    stream = SampleStream(recording, length / link.subframe_period_s, length)
    for run in stream.runs:
        if run.segment.subframe is not None and (run.offset or run.segment.start - info.offset) % length:
            raise InputError(
                f"core:sample_start: expected a multiple of {length} (a subframe), got {run.segment.start}"
            )
    whole, rest = divmod(stream.end, length)
    gaps = ((-(-(run.offset + run.samples) // length), after.offset // length) for run, after in pairwise(stream.runs))
    count = whole - sum(max(stop - start, 0) for start, stop in gaps)
    is_short = count < (info.subframes or 0)
    if count < 1 or (is_short and info.sha512):
        raise InputError(
            f"the data is cut short: expected {info.subframes or 'one or more'} subframes of "
            f"{length * stream.sample_bytes} bytes ({info.datatype}), got {recording.data.size} bytes"
        )
    verify(recording, stream, link)
    if rest or is_short:
        promised = f" of the {info.subframes} that were recorded" if is_short else ""
        warn(f"the data stops after {count} whole subframes{promised}; {rest} samples are left over, and not used")
    return Content(link, count, partial(_subframes, stream, link, length))


def _subframes(stream: SampleStream, link: LinkSetup, length: int) -> Generator[Subframe, None, None]:
    def tensor(samples: np.ndarray) -> np.ndarray:
        if stream.channels > 1:
            samples = samples.reshape(-1, link.pilots, stream.channels).swapaxes(1, 2)
        return samples_to_tensor(samples, link).copy()

    numbered = [run for run in stream.runs if run.segment.subframe is not None]
    with closing(stream.pieces(length)) as pieces:
        for index, group in groupby(pieces, lambda piece: piece.offset // length):
            if index == stream.end // length:
                return
            parts = list(group)
            samples, missing = parts[0].values, None
            if len(samples) < length or parts[0].lost is not None:
                samples = np.zeros((length, stream.channels), samples.dtype)
                missing = np.ones(samples.shape, bool)
                for offset, values, lost, _ in parts:
                    place = slice(offset % length, offset % length + len(values))
                    samples[place], missing[place] = values, False if lost is None else lost[:, None]
            number, slot = index, index * link.slots
            if before := bisect_right(numbered, index * length, key=lambda run: run.offset):
                segment, since = numbered[before - 1].segment, index - numbered[before - 1].offset // length
                number, hop = (segment.subframe or 0) + since, segment.hop_slots or link.slots
                slot = number * hop if segment.first_slot is None else segment.first_slot + since * hop
            mask = tensor(missing) if missing is not None and missing.any() else None
            yield Subframe(number, slot * link.slot_period_s, tensor(samples), mask)
