#!/usr/bin/env python3
"""Measure the receiver of raw samples, and print the tables of docs/radio.md as Markdown."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

from common import Rows, print_table

# isort: split
import numpy as np
import scipy.fft

import risflow as rf
from risflow.ofdm.demodulator import Demodulator
from risflow.ofdm.synchroniser import Synchroniser
from risflow.sinks.recorder import Recorder

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "jigs"))
import ofdm_jig as jig
from ofdm_jig import EQUAL_PREFIXES, RADIO, SURVEY, Receiver, Transmitter

DATA = {"data": True}


def count_of(usual: int, scale: float) -> int:
    return max(round(usual * scale), 2)


def accuracy(scale: float) -> Rows:
    yield "20 dB, ±1.5 ppm, 12 bits", "Records", "`ok`", "NMSE, median (dB)", "Worst (dB)"
    for name, source in (("NR's prefixes", DATA), ("Equal prefixes", DATA | EQUAL_PREFIXES)):
        scores, statuses = [], Counter[str]()
        for seed in range(count_of(30, scale)):
            ppm = np.random.default_rng(seed).uniform(-1.5, 1.5)
            sender = Transmitter(source, radio=RADIO | {"reference_ppm": ppm}, seed=seed)
            tensors = Receiver(sender.stream, survey=SURVEY).tensors(sender.pieces(sender.received(3)))
            records = jig.estimates(tensors)
            statuses.update(each.status for each in records)
            scores += [sender.score_db(each) for each in records]
        yield name, len(scores), statuses["ok"], f"{np.median(scores):.1f}", f"{max(scores):.1f}"


def lock(scale: float) -> Rows:
    yield "0 dB, ±100 ppm, half of them inverted", "Trials", "Right locks", "Wrong locks", "CPU a trial (s)"
    for name, source, survey, usual in (
        ("NR's prefixes", {}, {}, 200),
        ("Equal prefixes, with the survey", EQUAL_PREFIXES, SURVEY, 50),
        ("Pilots side by side", {"pilot_stride": 1, "pilot_offset": 112}, SURVEY, 50),
    ):
        outcomes, started = Counter[bool | None](), time.process_time()
        for seed in range(trials := count_of(usual, scale)):
            outcomes[jig.locks_rightly(seed, source | {"data": seed % 2 == 1}, survey, 100, seed % 4 > 1)] += 1
        yield name, trials, outcomes[True], outcomes[False], f"{(time.process_time() - started) / trials:.2f}"


def foreign(scale: float) -> Rows:
    yield "Recordings that do not hold the link", "Trials", "Locks"
    for kind in jig.FOREIGN:
        trials = count_of(40, scale)
        yield kind, trials, sum(jig.locks_on_foreign(kind, seed) for seed in range(trials))


def long_run(scale: float) -> Rows:
    yield "5 ppm, 80 km/h, tracked", "Records", "`ok`", "Locks", "Path ids", "Records with the first four", "NMSE (dB)"
    sender = Transmitter(DATA, radio=RADIO | {"reference_ppm": 5})
    receiver, estimator = Receiver(sender.stream), rf.make_estimator(track=True, **SURVEY)
    ids, statuses, scores, kept = set(), Counter[str](), [], 0
    for _ in range(count_of(2000, scale) + 1):
        for tensor in receiver.feed(sender.channel.feed(*sender.waveform(1))):
            record = estimator.estimate(tensor.y, tensor.link, subframe=tensor.subframe, missing=tensor.missing)
            ids |= (own := {path.id for path in record.paths})
            statuses[record.status], kept = statuses[record.status] + 1, kept + (own >= {0, 1, 2, 3})
            if record.subframe % 10 == 0:
                scores.append(sender.score_db(record))
        for harness in (sender.source, sender.modulator, sender.channel, receiver.synchroniser, *receiver.rest):
            for port in ("out", "sent"):
                harness.emitted.get(port, []).clear()
    locks, nmse = receiver.states[-1].locks, f"{np.median(scores):.1f}, worst {max(scores):.1f}"
    yield "NR's prefixes", statuses.total(), statuses["ok"], locks, len(ids), kept, nmse


def losses(scale: float) -> Rows:
    yield "Samples lost without notice", "Trials", "Most subframes not right", "Worst `ok` record (dB)"
    for name, source, lengths in (
        ("1000, NR's prefixes", DATA, (1000, 1000)),
        ("1000, equal prefixes", DATA | EQUAL_PREFIXES, (1000, 1000)),
        ("1 to 20,000, NR's prefixes", DATA, (1, 20_000)),
    ):
        most, worst_db = 0, -np.inf
        for seed in range(trials := count_of(30, scale)):
            rng = np.random.default_rng(seed)
            length, at = round(np.exp(rng.uniform(*np.log(lengths)))), rng.integers(250_000, 370_000)
            sender = Transmitter(source, radio=RADIO | {"reference_ppm": rng.uniform(-5, 5)}, seed=seed)
            samples = np.delete(sender.received(8), slice(at, at + length), axis=0)
            records = jig.estimates(Receiver(sender.stream, survey=SURVEY).tensors(sender.pieces(samples)))
            scores = [sender.score_db(each) for each in records if each.status == "ok"]
            most, worst_db = max(most, 7 - sum(score < -30 for score in scores)), max(worst_db, *scores)
        yield name, trials, most, f"{worst_db:.1f}"


def speed(scale: float) -> Rows:
    """The synchroniser and the demodulator in lock, in turn with scipy.fft of the same symbols."""
    yield "Synchroniser and demodulator, locked", "CPU a subframe (ms)", "`scipy.fft` (ms)", "Ratio"
    for name, source in (
        ("Pilots on every fourth subcarrier", {}),
        ("And the data of all others", DATA),
        ("Pilots side by side", {"pilot_stride": 1, "pilot_offset": 112}),
    ):
        sender = Transmitter(source, radio=RADIO | {"reference_ppm": 2})
        synchroniser = rf.Harness(Synchroniser, streams={"in": sender.stream}, copy=False)
        demodulator, own_s, peer_s, count = rf.Harness(Demodulator, copy=False), 0.0, 0.0, 0
        for number in range(8 * count_of(12, scale) + 4):
            samples, started = sender.channel.feed(*sender.waveform(1)), time.process_time()
            demodulator.feed(*(subframes := synchroniser.feed(*samples)))
            between = time.process_time()
            for subframe in subframes:
                scipy.fft.fft(subframe.windows, workers=1)
            if number >= 4:
                own_s, peer_s = own_s + between - started, peer_s + time.process_time() - between
                count += len(subframes)
            for harness in (sender.source, sender.modulator, sender.channel, synchroniser, demodulator):
                harness.emitted["out"].clear()
        yield name, f"{1e3 * own_s / count:.2f}", f"{1e3 * peer_s / count:.2f}", f"{own_s / peer_s:.1f}"


def length(scale: float) -> Rows:
    yield "A recording, read into pilots", "Subframes", "CPU (s)", "Peak memory (MB)"
    for subframes in (short := count_of(30, scale), 10 * short):
        with tempfile.TemporaryDirectory() as folder:
            sender, params = Transmitter(radio=RADIO), {"path": f"{folder}/r", "sample_format": "ci16"}
            recorder = rf.Harness(Recorder, params, unconnected=["in"])
            for _ in range(subframes + 1):
                recorder.feed(*sender.channel.feed(*sender.waveform(1)), port="raw")
                sender.modulator.emitted["out"].clear()
                sender.channel.emitted["out"].clear()
            recorder.finish()
            next(rf.open_capture(f"{folder}/r").subframes())
            subframes_read = rf.open_capture(f"{folder}/r").subframes()
            tracemalloc.start()
            started, count = time.process_time(), sum(1 for _ in subframes_read)
            cpu_s, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield (
                f"{Path(folder, 'r.sigmf-data').stat().st_size / 1e6:.0f} MB",
                count,
                f"{cpu_s:.2f}",
                f"{peak / 1e6:.0f}",
            )


def main() -> None:
    tables = {table.__name__: table for table in (accuracy, lock, foreign, long_run, losses, speed, length)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, nargs="+", default=list(tables))
    parser.add_argument("--scale", type=float, default=1.0, help="of every count; 0.1 gives a quick look")
    options = parser.parse_args()
    for name in options.only:
        print_table(name, tables[name](options.scale))


if __name__ == "__main__":
    main()
