"""The blocks of ofdm/ in harnesses, one after the other, and the score of an estimate that is relative."""

import numpy as np

import risflow as rf
from risflow.frame_assembler import FrameAssembler
from risflow.model import packed
from risflow.model.metrics import to_db
from risflow.model.timeline import Timeline
from risflow.ofdm.demodulator import Demodulator
from risflow.ofdm.modulator import Modulator
from risflow.ofdm.radio_channel import RadioChannel
from risflow.ofdm.synchroniser import Synchroniser
from risflow.sinks.relative import aligned_rows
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


def locks_rightly(seed, source, survey, most_ppm=5, inverted=False, snr_db=0):
    """On two subframes of samples, from a random start and with a random reference. None if there is no lock."""
    rng = np.random.default_rng(seed)
    ppm, start = rng.uniform(-most_ppm, most_ppm), rng.uniform(0, SUBFRAME_SAMPLES)
    sender = Transmitter(source, {"snr_db": snr_db}, RADIO | {"reference_ppm": ppm, "start_sample": start}, seed=seed)
    receiver, timeline = Receiver(sender.stream, survey=survey), Timeline(sender.link)
    values = sender.received(4)[: timeline.start(2 * timeline.subframe)]
    if not receiver.tensors(sender.pieces(values.conj() if inverted else values)):
        return None
    # A slot starts within a prefix of where it should, and the offset leaves every path in the estimator's range.
    lock = receiver.lock
    sent, period = lock.first_sample / (1 + ppm * 1e-6) + start, timeline.start(timeline.step)
    is_on_time = abs((sent + period / 2) % period - period / 2) < timeline.prefix
    is_in_tune = abs(lock.offset_hz + ppm * 30e3) < 5e3 and abs(lock.offset_ppm - ppm) < 0.2
    return bool(is_on_time and is_in_tune and lock.inverted == inverted)


FOREIGN = ("noise", "tones", "other link", "other grid", "misread")


def locks_on_foreign(kind, seed, make=Transmitter, length=SUBFRAME_SAMPLES):
    """Whether a receiver locks on a subframe's worth of samples that do not hold its link."""
    rng, own = np.random.default_rng([seed, 7]), make(seed=seed)
    values = rng.standard_normal((length, 2 * own.link.streams), np.float32).view(np.complex64)
    source, variant = {"data": seed % 2 == 1}, seed // 2
    air = {"snr_db": rng.uniform(-5, 30)}, RADIO | {"reference_ppm": rng.uniform(-20, 20), "start_sample": length / 2.3}
    if kind == "noise":  # white, in bursts, or of half the band
        bursts = 1 + 9 * (np.arange(length)[:, None] % 274 < 30)
        values = [values, values * bursts, values + np.roll(values, 1, axis=0)][seed % 3]
    elif kind == "tones":  # anywhere, or on the pilots themselves
        on_pilots = Timeline(own.link).bins(own.link.pilot_subcarriers) / own.link.subcarriers
        for turns in on_pilots[: 1 + variant * 5 % own.link.pilots] if seed % 2 else rng.random(1 + variant % 12):
            gains = 10 ** rng.uniform(-1, 1.5) * np.exp(2j * np.pi * rng.random(own.link.streams))
            values = values + np.outer(np.exp(2j * np.pi * turns * np.arange(length)), gains)
    elif kind == "other link":
        values = make(source, *air, seed=seed + 10**6).received(2)
    elif kind == "other grid":  # with the same X and patterns
        link = own.link
        prefix, sparse = min(link.cyclic_prefix_samples) * 2, {"pilots": link.pilots // 2, "pilot_stride": 7}
        grids = [{"cyclic_prefix_samples": prefix, "slot_period_s": None}, {"pilot_offset": link.pilot_offset + 2}]
        grids += [sparse, {"symbols": 14, "half_slots": 4}]
        values = make(source | grids[variant % 4], *air, seed=seed).received(2)
    else:
        values = _misread(make(source, *air, seed=seed).received(2), variant)
    (receiver := Receiver(own.stream)).tensors(own.pieces(values[:length].astype(np.complex64)))
    return receiver.lock.locks > 0


def _misread(values, variant):
    """Each channel's bytes from the wrong byte on, in the wrong order, or as the wrong type."""
    floats = np.ascontiguousarray(values.T).view(np.float32)
    shorts, skipped = np.rint(floats * 32767).astype(np.int16), 1 + variant // 5 % 3
    parts = [
        lambda: floats.view(np.uint8)[:, skipped : skipped - 8].copy().view(np.float32),
        lambda: floats[:, 1:-1],
        floats.byteswap,
        lambda: shorts.view(np.float32)[:, : shorts.shape[1] // 4 * 2],
        lambda: shorts.view(np.int8),
    ][variant % 5]()
    return np.ascontiguousarray(parts, np.float32).view(np.complex64).T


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
