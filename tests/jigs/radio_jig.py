"""The radio blocks in harnesses, one after the other, and the link multiplied out the slow way."""

import msgspec
import numpy as np

from risflow.frame_assembler import FrameAssembler
from risflow.model.link_settings import LinkSettings
from risflow.model.record import Estimate, bs_path_records, path_records
from risflow.ris_channel import RisChannel
from risflow.runtime import Harness
from risflow.source import NomaSource
from risflow.tensor_buffer import TensorBuffer
from slow_link import legs

# Every dimension differs, so that swapped axes show.
SMALL = {
    **{"bs_antennas": 9, "ms_antennas": 10, "ris_cells": 40, "ris_radius_wavelengths": 3.0, "streams": 3},
    **{"symbols": 2, "half_slots": 5, "slots": 4, "subcarriers": 16, "pilots": 6, "pilot_stride": 2},
    "slot_period_s": 125e-6,
}
SMALL_LINK = LinkSettings(**SMALL).draw(np.random.default_rng(0))


class Chain:
    """source → channel → assembler → buffer."""

    def __init__(self, source=SMALL, channel=None, buffer=None, seed=0):
        self.source = Harness(NomaSource, source, seed=seed, name="source")
        self.stream = self.source.descriptions["out"]
        self.link, streams = self.stream.link, {"in": self.stream}
        self.channel = Harness(
            RisChannel, channel, streams=streams, unconnected=["steering"], seed=seed, name="channel"
        )
        self.assembler = Harness(FrameAssembler, streams=streams)
        self.buffer = Harness(TensorBuffer, buffer, streams=streams)
        self.truths = self.channel.emitted["truth"]

    def bursts(self, subframes):
        return self.channel.run(self.source.produce(subframes))

    def tensors(self, subframes):
        return self.buffer.run(self.assembler.run(self.bursts(subframes)))


def listed(paths):
    """Paths as the channel's parameters."""
    records = [msgspec.to_builtins(record) for record in path_records(paths)]
    start = [{key: value for key, value in record.items() if key not in ("id", "std")} for record in records]
    from_bs = [
        {key: value for key, value in msgspec.to_builtins(each).items() if key != "std"}
        for each in bs_path_records(paths)
    ]
    return {"start_paths": start, "bs_paths": from_bs}


def record_of(paths, subframe=0, period_s=1e-3, status="ok"):
    """The record of an estimator that found exactly these paths."""
    return Estimate(
        subframe=subframe,
        time_s=subframe * period_s,
        method="exact",
        status=status,
        bs_aod_rad=paths.bs_aod_rad,
        ris_aoa_rad=paths.ris_aoa_rad,
        paths=path_records(paths),
        bs_paths=bs_path_records(paths) if paths.bs_curvature_per_m else [],
    )


def slow_channel(link, paths, pattern, subcarrier, slot):
    """H·diag(ψ)·G from whole matrices, (N_MS, N_BS)."""
    g, h = legs(link, paths, subcarrier, slot * link.slot_period_s)
    return h @ np.diag(pattern) @ g


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))
