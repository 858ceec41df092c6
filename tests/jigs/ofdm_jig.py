"""The blocks of ofdm/ in harnesses, one after the other, and the score of an estimate that is relative."""

import numpy as np

import risflow as rf
from risflow.frame_assembler import FrameAssembler
from risflow.model import packed
from risflow.model.metrics import to_db
from risflow.model.relative import aligned_rows
from risflow.model.timeline import Timeline
from risflow.ofdm.demodulator import Demodulator
from risflow.ofdm.modulator import Modulator
from risflow.ofdm.radio_channel import RadioChannel
from risflow.ofdm.synchroniser import Synchroniser
from risflow.source import NomaSource
from risflow.tensor_buffer import TensorBuffer

# The paper's dimensions, with pilots on every fourth subcarrier around the carrier.
LINK = {"physical": 1, "pilot_stride": 4, "pilot_offset": 62, "slot_period_s": 125e-6}
EQUAL_PREFIXES = {"cyclic_prefix_samples": 18, "slot_period_s": None}
SURVEY = {"ris_aoa_rad": -2.2, "bs_distance_m": 30}
CHANNEL = SURVEY | {"delay_range_s": (5e-9, 135e-9)}
RADIO = {"start_sample": "random", "phase_noise_db": 0, "dc_offset_db": -25, "bits": 12}
SUBFRAME_SAMPLES = 122880


class Transmitter:
    """source → modulator → channel."""

    def __init__(self, source=(), channel=(), radio=(), modulator=None, seed=0):
        self.source = rf.Harness(NomaSource, LINK | dict(source), seed=seed, name="source")
        self.modulator = rf.Harness(Modulator, modulator, streams={"in": self.source.descriptions["out"]})
        self.stream = self.modulator.descriptions["out"]
        self.link, params = self.stream.link, CHANNEL | dict(channel) | {"radio": dict(radio)}
        self.channel = rf.Harness(RadioChannel, params, streams={"in": self.stream}, seed=seed, name="channel")
        self.truths = self.channel.emitted["truth"]

    def waveform(self, subframes):
        return self.modulator.feed(*self.source.produce(subframes))

    def received(self, subframes):
        """All samples of so many subframes, (samples, channels)."""
        return np.concatenate([each.values for each in self.channel.run(self.waveform(subframes))])

    def score_db(self, estimate):
        return relative_nmse_db(self.link, self.truths[estimate.subframe].paths, estimate)

    def pieces(self, values, edges=()):
        """As messages, cut at these samples."""
        parts = zip([0, *edges], np.split(values, edges), strict=True)
        return [
            rf.Samples(link=self.link, layout=self.stream.layout, offset=int(at), values=part) for at, part in parts
        ]


class Receiver:
    """synchroniser → demodulator → assembler → buffer."""

    def __init__(self, stream, **params):
        self.synchroniser = rf.Harness(Synchroniser, params, streams={"in": stream}, copy=False)
        streams = {"in": self.synchroniser.descriptions["out"]}
        self.rest = [rf.Harness(each, streams=streams) for each in (Demodulator, FrameAssembler, TensorBuffer)]
        self.states = self.synchroniser.emitted["state"]

    def feed(self, messages):
        for harness in (self.synchroniser, *self.rest):
            messages = harness.feed(*messages)
        return messages

    def tensors(self, messages):
        for harness in (self.synchroniser, *self.rest):
            messages = harness.run(messages)
        return messages

    @property
    def lock(self):
        return rf.LockState(**self.synchroniser.metrics["lock"])


def locks_rightly(seed, source, survey):
    """On two subframes of samples at 0 dB, from a random start and up to 5 ppm off. None if there is no lock."""
    rng = np.random.default_rng(seed)
    ppm, start = rng.uniform(-5, 5), rng.uniform(0, SUBFRAME_SAMPLES)
    sender = Transmitter(source, {"snr_db": 0}, RADIO | {"reference_ppm": ppm, "start_sample": start}, seed=seed)
    receiver, timeline = Receiver(sender.stream, survey=survey), Timeline(sender.link)
    if not receiver.tensors(sender.pieces(sender.received(4)[: timeline.start(2 * timeline.subframe)])):
        return None
    # A slot starts within a prefix of where it should, and the offset leaves every path in the estimator's range.
    sent, period = receiver.lock.first_sample / (1 + ppm * 1e-6) + start, timeline.start(timeline.step)
    is_on_time = abs((sent + period / 2) % period - period / 2) < timeline.prefix
    return bool(
        is_on_time and abs(receiver.lock.offset_hz + ppm * 30e3) < 5e3 and abs(receiver.lock.offset_ppm - ppm) < 0.2
    )


def estimates(tensors, **settings):
    estimator = rf.make_estimator(**SURVEY | settings)
    return [estimator.estimate(t.y, t.link, subframe=t.subframe, time_s=t.time_s, missing=t.missing) for t in tensors]


def relative_nmse_db(link, truth, estimate):
    """Over the pilot band, once the common delay, Doppler and gain are set right."""
    rows = aligned_rows(link, packed.pack(truth), packed.pack_estimate(estimate))
    return to_db(rf.cascade_nmse(link, truth, packed.unpack(rows), pilot_band=True))


# A link that is quick to simulate. It has NR's prefixes: 9 samples, and 25 in each 112 symbols.
SMALL = {
    **{"scs_hz": 240e3, "subcarriers": 128, "pilots": 16, "pilot_stride": 3, "pilot_offset": 38, "slot_period_s": None},
    **{"streams": 3, "half_slots": 8, "slots": 4, "ris_cells": 64, "ris_radius_wavelengths": 5.0},
    **{"bs_antennas": 6, "ms_antennas": 5},
}
SMALL_CHANNEL = {"paths": 2, "speed_kmh": 40, "delay_range_s": (20e-9, 250e-9)}
SMALL_SAMPLES = 30720  # of a subframe


def small(source=(), channel=(), radio=(), **more):
    return Transmitter(SMALL | dict(source), SMALL_CHANNEL | dict(channel), radio, **more)


def random_edges(length, seed=0):
    """Where to cut a stream into pieces of any length, some of them empty or of one sample."""
    edges = np.random.default_rng(seed).integers(0, length, 12)
    return np.sort([*edges, edges[0], edges[1] + 1]).tolist()
